"""The shapes that take part in a world, which are checked against which, and the records that kernels read of them.

Such a record is a *geometry*: a shape, or a part of a concave obstacle, with its pose on a body and the addresses of
its bounding volume hierarchy.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.culling import travel_of
from komo_ros.collision.geometry.bvh_cache import SHAPE_BOUNDS, CancelCheck, joined, outline, pose_of, prepared
from komo_ros.collision.geometry.convex import ADDRESSES, BVH_REF, CYLINDER, MOST_PARTS, NODE, bvh_at, surface_bits_at
from komo_ros.collision.geometry.obb_tree import MOST_DEPTH
from komo_ros.collision.geometry.point_queries import is_inside, is_within
from komo_ros.collision.scene import Obstacle, SceneIndex
from komo_ros.collision.tuning import TUNING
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
        ("root", "i8"),  # the node that is this geometry: all of its shape, or a part
        ("owner", "i8"),  # the number of its shape
        *ADDRESSES,
        ("in_scene", "?"),  # whether it is an obstacle, held or not
        ("is_first", "?"),  # whether it is the first geometry of its shape
    ],
    align=True,
)
_PRIMITIVE = bytes(BVH_REF.itemsize)


class _Memory(bytearray):
    """Holds geometries, and keeps alive the trees that they point to."""

    pointed_to: object


@inner_kernel
def _fill_primitive(node: Record, shape: Record) -> None:
    node.kind, node.rounding = shape.kind, shape.rounding
    for k in range(3):
        node.box[k, k], node.half[k] = 1.0, shape.half[k]
    across = node.half[0] ** 2 + (0.0 if node.kind == CYLINDER else node.half[1] ** 2)
    node.radius = np.sqrt(across + node.half[2] ** 2) + node.rounding


@inner_kernel
def _matters(ref: Record, part: int, T: Transform, spheres: Array, stack: IntArray) -> bool:
    """Return whether a part of a fixed mesh or cloud meets one of the spheres, or may help to enclose one."""
    for b in range(len(spheres)):
        if is_within(bvh_at(ref), part, apply_back(T, row(spheres, b)), spheres[b, 3], stack):
            return True
    for b in range(len(spheres) if part == ref.parts[0] else 0):
        if is_inside(bvh_at(ref), surface_bits_at(ref.surface_bits), apply_back(T, row(spheres, b)), stack):
            return True
    return False


@kernel
def _fill(
    geometries: Records, primitives: Records, shapes: tuple[Records, Records, IntArray], links: int, spheres: Array
) -> int:
    (bounds, refs, bodies), count, stack = shapes, 0, np.empty(MOST_DEPTH, np.int64)
    for i in range(len(bounds)):
        ref, T, first = refs[i], pose_of(bounds[i]), count
        if not ref.nodes:
            _fill_primitive(primitives[i], bounds[i])
        for part in range(max(ref.part_count, 1) if i >= links else 1):
            root, geometry = ref.parts[part] if i >= links else 0, geometries[count]
            culls = ref.nodes and i >= len(bodies) and len(spheres) <= TUNING.most_reach_spheres
            if culls and not _matters(ref, root, T, spheres, stack):
                continue
            geometry.nodes = ref.nodes or np.int64(primitives[i:].ctypes.data)
            geometry.points, geometry.adjacency, geometry.surface_bits = ref.points, ref.adjacency, ref.surface_bits
            geometry.piece_points, geometry.piece_count = ref.piece_points, ref.piece_count
            geometry.body, geometry.root, geometry.owner = bodies[i] if i < len(bodies) else 0, root, i
            node = bvh_at(geometry).nodes[root]
            geometry.radius, geometry.in_scene, geometry.is_first = node.radius, i >= links, count == first
            for k in range(3):
                geometry.half[k] = node.half[k] + node.rounding
            store(geometry.pose, T)
            store(geometry.box, compose(T, load(node.box)))
            count += 1
    return count


class GeometrySet(NamedTuple):
    """The shapes of the links, then those that the robot holds, then fixed obstacles."""

    names: list[str]
    shapes: list[Shape]
    bounds: Records  # the bounding box and pose of each
    bodies: IntArray  # the body of each shape that is on the robot

    def holding(self, held: Sequence[Obstacle], frames: Mapping[str, FramePlacement]) -> "GeometrySet":
        """Return these, which must all be on the robot, and the held obstacles."""
        if not held:
            return self
        placed = [frames[obstacle.name] for obstacle in held]
        bounds = [outline(o.shape, frame.T_body_frame) for o, frame in zip(held, placed, strict=True)]
        bodies = np.array([*self.bodies, *(frame.body for frame in placed)], np.int64)
        return self._with(held, bounds)._replace(bodies=bodies)

    def among(self, index: SceneIndex, numbers: Sequence[int]) -> "GeometrySet":
        """Return these, and some of a scene's fixed obstacles."""
        return self._with([index.fixed[i] for i in numbers], [index.fixed_bounds[i] for i in numbers])

    def _with(self, obstacles: Sequence[Obstacle], bounds: list[bytes]) -> "GeometrySet":
        return GeometrySet(
            self.names + [obstacle.name for obstacle in obstacles],
            self.shapes + [obstacle.shape for obstacle in obstacles],
            joined([self.bounds.tobytes(), *bounds], SHAPE_BOUNDS),
            self.bodies,
        )

    def geometries(self, links: int, spheres: Array, check_cancel: CancelCheck) -> Records:
        """Return the shapes' geometries, once their trees are built. Only that array and its views keep those alive.

        The first `links` shapes are one geometry each. Any other that is far from convex becomes several, of which a
        fixed shape keeps those that meet the `spheres` (B, 4).
        """
        trees = [prepared(s, check_cancel) if isinstance(s, (Mesh, PointCloud)) else None for s in self.shapes]
        refs = joined([tree.ref if tree else _PRIMITIVE for tree in trees], BVH_REF)
        split = len(trees) - links - trees[links:].count(None)
        memory, primitives = _Memory(GEOMETRY.itemsize * (len(trees) + MOST_PARTS * split)), np.zeros(len(trees), NODE)
        memory.pointed_to, geometries = (trees, primitives), np.frombuffer(memory, GEOMETRY)
        return geometries[: _fill(geometries, primitives, (self.bounds, refs, self.bodies), links, spheres)]


class RobotGeometry:
    """The robot's part of a world, which is made once: its links' shapes, and which are checked against which."""

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str]) -> None:
        self.skipped = skipped  # the disabled pairs of links, and why
        self.travel = travel_of(kinematics)
        self.bounded = bool(np.isfinite(self.travel).any())  # whether its reach depends on any limit
        parts = [(link.name, collision) for link in kinematics.robot.links for collision in link.collisions]
        frames = [kinematics.kinematic_tree.placement(name) for name, _ in parts]
        bounds = [
            outline(part.shape, frame.T_body_frame @ part.T_link_shape)
            for frame, (_, part) in zip(frames, parts, strict=True)
        ]
        self.links = GeometrySet(
            [name for name, _ in parts],
            [part.shape for _, part in parts],
            joined(bounds, SHAPE_BOUNDS),
            np.array([frame.body for frame in frames], np.int64),
        )
        self._checked = self.links.bodies[:, None] != self.links.bodies
        _uncheck(self._checked, self.links.names, [(min(pair), max(pair)) for pair in skipped])

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.links = self.links._replace(bounds=self.links.bounds.view(SHAPE_BOUNDS).copy())

    def checked(self, shapes: GeometrySet, allowed: Sequence[tuple[str, str]]) -> NDArray[np.bool_]:
        """Return a row for each shape that is on the robot, which marks the shapes that it must not touch."""
        sizes.require_at_most(len(shapes.bodies) * len(shapes.names), sizes.PAIRS, "pairs of shapes")
        checked, own = np.ones((len(shapes.bodies), len(shapes.names)), bool), len(self._checked)
        checked[:own, :own] = self._checked
        _uncheck(checked, shapes.names, allowed)
        return checked


def _uncheck(checked: NDArray[np.bool_], names: Sequence[str], allowed: Sequence[tuple[str, str]]) -> None:
    spans: dict[str, slice] = {}  # the shapes of one name follow each other
    for number, name in enumerate(names if allowed else ()):
        spans[name] = slice(spans[name].start if name in spans else number, number + 1)
    for first, second in allowed:
        if first in spans and second in spans:
            checked[spans[first], spans[second]] = checked[spans[second], spans[first]] = False
