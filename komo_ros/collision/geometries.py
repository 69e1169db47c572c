"""Shapes as the kernels read them. A body points to the tree of its shape, so no tree is ever copied.

The shapes that take part in a world, and which of them are checked against which.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.culling import travel_of
from komo_ros.collision.geometry.bvh_cache import OUTLINE, CancelCheck, outline, pose_of, prepared
from komo_ros.collision.geometry.convex import ADDRESSES, CYLINDER, HANDLE, MOST_PARTS, NODE, pool_at, walls_at
from komo_ros.collision.geometry.obb_tree import MOST_DEPTH
from komo_ros.collision.geometry.point_queries import is_inside, is_within
from komo_ros.collision.scene import Obstacle, SceneIndex
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.description.shapes import Mesh, PointCloud, Shape
from komo_ros.jit.decorators import inner_kernel, kernel
from komo_ros.jit.vectors import Transform, apply_back, compose, load, row, store
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import FramePlacement

GEOMETRY = np.dtype(
    [
        ("pose", "f8", (4, 3)),  # of the shape, in its body's frame
        ("box", "f8", (4, 3)),  # of its bounding box, likewise
        ("half", "f8", (3,)),  # of that box, rounding included
        ("radius", "f8"),
        ("body", "i8"),
        ("root", "i8"),  # the node that is this body: all of its shape, or a part
        ("owner", "i8"),  # the number of its shape
        *ADDRESSES,
        ("in_scene", "?"),
        ("leads", "?"),  # whether it is the first body of its shape
    ],
    align=True,
)
_PRIMITIVE = bytes(HANDLE.itemsize)
_MOST_BALLS = 16  # with more, it costs more to look for parts that are out of reach than to keep them


class _Memory(bytearray):
    """Holds bodies, and keeps alive what they point to."""

    pointed_to: object


@inner_kernel
def _fill_primitive(node: Record, shape: Record) -> None:
    node.kind, node.rounding = shape.kind, shape.rounding
    for k in range(3):
        node.box[k, k], node.half[k] = 1.0, shape.half[k]
    across = node.half[0] ** 2 + (0.0 if node.kind == CYLINDER else node.half[1] ** 2)
    node.radius = np.sqrt(across + node.half[2] ** 2) + node.rounding


@inner_kernel
def _matters(handle: Record, part: int, T: Transform, balls: Array, stack: IntArray) -> bool:
    """Return whether a part of a fixed mesh or cloud meets a ball, or may help to enclose one."""
    for b in range(len(balls)):
        if is_within(pool_at(handle), part, apply_back(T, row(balls, b)), balls[b, 3], stack):
            return True
    for b in range(len(balls) if part == handle.parts[0] else 0):
        if is_inside(pool_at(handle), walls_at(handle.walls), apply_back(T, row(balls, b)), stack):
            return True
    return False


@kernel
def _fill(
    geometries: Records, primitives: Records, shapes: tuple[Records, Records, IntArray], links: int, balls: Array
) -> int:
    (outlines, handles, placements), count, stack = shapes, 0, np.empty(MOST_DEPTH, np.int64)
    for i in range(len(outlines)):
        handle, T, first = handles[i], pose_of(outlines[i]), count
        if not handle.nodes:
            _fill_primitive(primitives[i], outlines[i])
        for part in range(max(handle.part_count, 1) if i >= links else 1):
            root, geometry = handle.parts[part] if i >= links else 0, geometries[count]
            culls = handle.nodes and i >= len(placements) and len(balls) <= _MOST_BALLS
            if culls and not _matters(handle, root, T, balls, stack):
                continue
            geometry.nodes = handle.nodes or np.int64(primitives[i:].ctypes.data)
            geometry.points, geometry.links, geometry.walls = handle.points, handle.links, handle.walls
            geometry.probes, geometry.probe_count = handle.probes, handle.probe_count
            geometry.body, geometry.root, geometry.owner = placements[i] if i < len(placements) else 0, root, i
            node = pool_at(geometry).nodes[root]
            geometry.radius, geometry.in_scene, geometry.leads = node.radius, i >= links, count == first
            for k in range(3):
                geometry.half[k] = node.half[k] + node.rounding
            store(geometry.pose, T)
            store(geometry.box, compose(T, load(node.box)))
            count += 1
    return count


def make_geometries(
    shapes: Sequence[Shape],
    outlines: Records,
    placements: IntArray,
    *,
    links: int,
    balls: Array,
    check_cancel: CancelCheck,
) -> Records:
    """Return the bodies of shapes, once these are prepared. The first are on the bodies `placements`, the rest fixed.

    The first `links` shapes are one body each. Any other that is far from convex becomes several, of which a fixed
    shape keeps those that meet the `balls`. Only the returned array, and views of it, keep the trees alive.
    """
    trees = [prepared(shape, check_cancel) if isinstance(shape, (Mesh, PointCloud)) else None for shape in shapes]
    handles = np.frombuffer(bytearray().join([tree.handle if tree else _PRIMITIVE for tree in trees]), HANDLE)
    split = len(trees) - links - trees[links:].count(None)
    memory, primitives = _Memory(GEOMETRY.itemsize * (len(trees) + MOST_PARTS * split)), np.zeros(len(trees), NODE)
    memory.pointed_to, geometries = (trees, primitives), np.frombuffer(memory, GEOMETRY)
    return geometries[: _fill(geometries, primitives, (outlines, handles, placements), links, balls)]


class GeometrySet(NamedTuple):
    """The shapes of the links, then those that the robot holds, then fixed obstacles."""

    names: list[str]
    shapes: list[Shape]
    outlines: Records
    placements: IntArray  # the body of each shape that is on the robot

    def holding(self, held: Sequence[Obstacle], frames: Mapping[str, FramePlacement]) -> "GeometrySet":
        """Return these, which must all be on the robot, and the held obstacles."""
        if not held:
            return self
        placements = [frames[obstacle.name] for obstacle in held]
        outlines = [outline(o.shape, placement.T_body_frame) for o, placement in zip(held, placements, strict=True)]
        bodies = np.array([*self.placements, *(placement.body for placement in placements)], np.int64)
        return self._with(held, outlines)._replace(placements=bodies)

    def among(self, index: SceneIndex, numbers: Sequence[int]) -> "GeometrySet":
        """Return these, and some of a scene's fixed obstacles."""
        return self._with([index.fixed[i] for i in numbers], [index.fixed_outlines[i] for i in numbers])

    def _with(self, obstacles: Sequence[Obstacle], outlines: list[bytes]) -> "GeometrySet":
        return GeometrySet(
            self.names + [obstacle.name for obstacle in obstacles],
            self.shapes + [obstacle.shape for obstacle in obstacles],
            np.frombuffer(bytearray().join([self.outlines.tobytes(), *outlines]), OUTLINE),
            self.placements,
        )


class RobotGeometry:
    """The robot's share of a world, which is made once: its shapes, and which are checked against which."""

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str]) -> None:
        self.skipped = skipped  # pairs of links, and why
        self.travel = travel_of(kinematics)
        self.bounded = bool(np.isfinite(self.travel).any())  # whether its reach depends on any limit
        parts = [(link.name, collision) for link in kinematics.robot.links for collision in link.collisions]
        placements = [kinematics.kinematic_tree.placement(name) for name, _ in parts]
        outlines = [
            outline(part.shape, placement.T_body_frame @ part.T_link_shape)
            for placement, (_, part) in zip(placements, parts, strict=True)
        ]
        self.members = GeometrySet(
            [name for name, _ in parts],
            [part.shape for _, part in parts],
            np.frombuffer(bytearray().join(outlines), OUTLINE),
            np.array([placement.body for placement in placements], np.int64),
        )
        self._checked = self.members.placements[:, None] != self.members.placements
        _uncheck(self._checked, self.members.names, [(min(pair), max(pair)) for pair in skipped])

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.members = self.members._replace(outlines=self.members.outlines.view(OUTLINE).copy())

    def checked(self, members: GeometrySet, allowed: Sequence[tuple[str, str]]) -> NDArray[np.bool_]:
        """Return a row for each shape that is on the robot, which marks the shapes that it must not touch."""
        sizes.require_at_most(len(members.placements) * len(members.names), sizes.PAIRS, "pairs of shapes")
        checked, own = np.ones((len(members.placements), len(members.names)), bool), len(self._checked)
        checked[:own, :own] = self._checked
        _uncheck(checked, members.names, allowed)
        return checked


def _uncheck(checked: NDArray[np.bool_], names: Sequence[str], allowed: Sequence[tuple[str, str]]) -> None:
    spans: dict[str, slice] = {}  # the shapes of one name follow each other
    for number, name in enumerate(names if allowed else ()):
        spans[name] = slice(spans[name].start if name in spans else number, number + 1)
    for first, second in allowed:
        if first in spans and second in spans:
            checked[spans[first], spans[second]] = checked[spans[second], spans[first]] = False
