"""The shapes that take part in a world, which are checked against which, and the records that kernels read of them.

Such a record is a *geometry*: a shape, or a part of a concave obstacle, with its pose on a body and the addresses of
its bounding volume hierarchy.

Obstacles that the robot can never come near are *culled*. Each shape on the robot gets a sphere that holds it at any
angle of any planned joint, whatever the limits say. Only prismatic joints are taken to stay near their limits, so
`CollisionWorld.unculled_for` checks that of the states given.
"""

import weakref
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.bvh import ConvexBvh
from komo_ros.collision.geometry.bvh_cache import SHAPE_BOUNDS, CancelCheck, joined, packed_bounds, pose_of, prepared
from komo_ros.collision.geometry.convex import ADDRESSES, BVH_REF, CYLINDER, MOST_PARTS, NODE, bvh_at, surface_bits_at
from komo_ros.collision.geometry.obb_tree import MOST_DEPTH
from komo_ros.collision.geometry.point_queries import is_inside, is_within
from komo_ros.collision.scene import Obstacle
from komo_ros.collision.tuning import TUNING
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.description.shapes import Mesh, PointCloud, Shape
from komo_ros.jit.decorators import inner_kernel, kernel, shared_kernel
from komo_ros.jit.simd import simd_function, size
from komo_ros.jit.vectors import (
    ZERO,
    Transform,
    Vector,
    add_scaled,
    apply,
    apply_back,
    compose,
    load,
    norm,
    rotate,
    row,
    set_row,
    store,
    sub,
    vector,
)
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import KinematicTree, moved

HORIZON = 0.1  # metres; an obstacle that is left out is further than this from the robot
EVERYWHERE = np.array([[0.0, 0.0, 0.0, np.inf]])  # spheres that cull nothing

_OVERTRAVEL = 0.05  # past a limit, for a start that lies there and for the control points of a curve
_ROUNDING = 1e-6
_ENDLESS = 1e30  # metres; unlike infinity, it may be multiplied by zero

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


def _travel_of(kinematics: Kinematics) -> Array:
    """Return the least and the greatest value (2, n) of each planned joint that the spheres allow for."""
    bodies, limits = kinematics.kinematic_tree.bodies, kinematics.limits
    slides = np.isin(np.arange(len(limits.lower)), bodies["variable"][bodies["slides"]])
    return np.where(slides, [limits.lower - _OVERTRAVEL, limits.upper + _OVERTRAVEL], [[-np.inf], [np.inf]])


@simd_function
def _sizes(a: Vector) -> Vector:
    return size(a[0]), size(a[1]), size(a[2])


@shared_kernel
def _swept_point(bodies: Records, travel: Array, c: int, center: Vector) -> tuple[Vector, Vector, float]:
    """Return a rounded box in the root frame that a point on a body never leaves: centre, half lengths, rounding."""
    slid, radius = ZERO, 0.0
    while c > 0:
        body, T = bodies[c], load(bodies[c].origin)
        if body.variable < 0 or body.multiplier == 0.0:
            T = moved(T, body.slides, body.offset)
        elif body.slides:
            low, high = travel[0, body.variable], travel[1, body.variable]
            middle = 0.5 * (low + high) if high - low < np.inf else 0.0
            center = add_scaled(center, (0.0, 0.0, 1.0), body.offset + body.multiplier * middle)
            slid = add_scaled(slid, (0.0, 0.0, 1.0), 0.5 * abs(body.multiplier) * min(high - low, _ENDLESS))
        else:
            radius += norm((center[0], center[1], 0.0)) + norm((slid[0], slid[1], 0.0))
            center, slid = (0.0, 0.0, center[2]), (0.0, 0.0, slid[2])
        center, c = apply(T, center), body.parent
        slid = rotate((_sizes(T[0]), _sizes(T[1]), _sizes(T[2]), ZERO), slid)
    return center, slid, radius


def beyond_reach(kinematics: Kinematics, frame: str, points: Array) -> Array:
    """Return a lower bound on the metres by which a frame's origin misses each of `points` (K, 3), in any state."""
    body, T = kinematics.kinematic_tree.placement(frame)
    origin = float(T[0, 3]), float(T[1, 3]), float(T[2, 3])
    center, half, radius = _swept_point(kinematics.kinematic_tree.bodies, _travel_of(kinematics), int(body), origin)
    return np.asarray(np.linalg.norm(np.maximum(np.abs(points - center) - half, 0.0), axis=1) - radius)


@kernel
def _reach_spheres(bodies: Records, travel: Array, bounds: Records, on: IntArray) -> Array:
    """Return spheres (B, 4), as centre and radius, that hold all within `HORIZON` of shapes on the bodies `on`."""
    spheres, count = np.empty((len(bounds), 4)), 0
    for i in range(len(bounds)):
        shape = bounds[i]
        center, slid, radius = _swept_point(bodies, travel, on[i], apply(pose_of(shape), vector(shape.center)))
        radius += norm(slid) + norm(vector(shape.half)) + shape.rounding + HORIZON + _ROUNDING
        kept, wanted = 0, True
        for b in range(count):  # a sphere within another says nothing more
            apart = norm(sub(row(spheres, b), center))
            if apart + spheres[b, 3] > radius:
                wanted &= apart + radius > spheres[b, 3]
                set_row(spheres, kept, row(spheres, b))
                spheres[kept, 3], kept = spheres[b, 3], kept + 1
        set_row(spheres, kept, center)
        spheres[kept, 3], count = radius, kept + wanted
    return spheres[:count]


@kernel
def in_reach(bounds: Records, spheres: Array) -> IntArray:
    """Return the numbers of the bounding boxes, given in the root frame, that meet one of the spheres."""
    numbers, count = np.empty(len(bounds), np.int64), 0
    for i in range(len(bounds)):
        shape = bounds[i]
        for b in range(len(spheres)):
            center, total = sub(apply_back(pose_of(shape), row(spheres, b)), vector(shape.center)), 0.0
            for k in range(3):
                total += max(abs(center[k]) - shape.half[k], 0.0) ** 2
            if total <= (spheres[b, 3] + shape.rounding) ** 2:
                numbers[count], count = i, count + 1
                break
    return numbers[:count]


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


def _trees_of(shapes: Sequence[Shape], check_cancel: CancelCheck) -> list[ConvexBvh | None]:
    return [prepared(shape, check_cancel) if isinstance(shape, (Mesh, PointCloud)) else None for shape in shapes]


class GeometrySet(NamedTuple):
    """The shapes of the links, then those that the robot holds, then fixed obstacles."""

    names: list[str]
    shapes: list[Shape]
    bounds: list[bytes]  # the SHAPE_BOUNDS of each
    bodies: IntArray  # the body of each shape that is on the robot

    def plus(self, obstacles: Sequence[Obstacle], bounds: list[bytes], bodies: IntArray) -> "GeometrySet":
        """Return these and some obstacles with their bounds, given the `bodies` of all that are then on the robot."""
        names, shapes = [each.name for each in obstacles], [each.shape for each in obstacles]
        return GeometrySet(self.names + names, self.shapes + shapes, self.bounds + bounds, bodies)

    def geometries(
        self, links: int, spheres: Array, check_cancel: CancelCheck, known: Sequence[ConvexBvh | None] = ()
    ) -> Records:
        """Return the shapes' geometries, once their trees are built. Only that array and its views keep those alive.

        The first `links` shapes are one geometry each. Any other that is far from convex becomes several, of which a
        fixed shape keeps those that meet the `spheres` (B, 4). The trees of the first shapes may be `known`.
        """
        trees = [*known, *_trees_of(self.shapes[len(known) :], check_cancel)]
        refs = joined([tree.ref if tree else _PRIMITIVE for tree in trees], BVH_REF)
        split = len(trees) - links - trees[links:].count(None)
        memory, primitives = _Memory(GEOMETRY.itemsize * (len(trees) + MOST_PARTS * split)), np.zeros(len(trees), NODE)
        memory.pointed_to, geometries = (trees, primitives), np.frombuffer(memory, GEOMETRY)
        shapes = joined(self.bounds, SHAPE_BOUNDS), refs, self.bodies
        return geometries[: _fill(geometries, primitives, shapes, links, spheres)]


class RobotGeometry:
    """The robot's part of a world, which is made once: its links' shapes, their reach, and the pairs to check."""

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str]) -> None:
        self.skipped = skipped  # the disabled pairs of links, and why
        self._travel = _travel_of(kinematics)
        self._is_bounded = bool(np.isfinite(self._travel).any())  # whether its reach depends on any limit
        tree = kinematics.kinematic_tree
        parts = [(link.name, collision) for link in kinematics.robot.links for collision in link.collisions]
        frames = [tree.placement(name) for name, _ in parts]
        bounds = [
            packed_bounds(part.shape, frame.T_body_frame @ part.T_link_shape)
            for frame, (_, part) in zip(frames, parts, strict=True)
        ]
        self.links = GeometrySet(
            [name for name, _ in parts],
            [part.shape for _, part in parts],
            bounds,
            np.array([frame.body for frame in frames], np.int64),
        )
        self._locked, self._reach = tree.locked, self._reach_of(self.links, tree)  # serves most requests
        self._checked = self.links.bodies[:, None] != self.links.bodies
        _uncheck(self._checked, self.links.names, [(min(pair), max(pair)) for pair in skipped])

    def _reach_of(self, shapes: GeometrySet, tree: KinematicTree) -> Array:
        return _reach_spheres(tree.bodies, self._travel, joined(shapes.bounds, SHAPE_BOUNDS), shapes.bodies)

    def link_trees(self, check_cancel: CancelCheck) -> list[ConvexBvh | None]:
        """Return the tree of each of the links' shapes, or None for a primitive."""
        return _LINK_TREES.get(self) or _LINK_TREES.setdefault(self, _trees_of(self.links.shapes, check_cancel))

    def holding(self, held: Sequence[Obstacle], tree: KinematicTree) -> tuple[GeometrySet, Array]:
        """Return the shapes of the links and the held obstacles, and spheres (B, 4) that hold all in their reach."""
        if not held and tree.locked == self._locked:
            return self.links, self._reach
        frames = [tree.placements[obstacle.name] for obstacle in held]
        bounds = [packed_bounds(o.shape, frame.T_body_frame) for o, frame in zip(held, frames, strict=True)]
        shapes = self.links.plus(held, bounds, np.array([*self.links.bodies, *(f.body for f in frames)], np.int64))
        return shapes, self._reach_of(shapes, tree)

    def allows_for(self, states: Array | None) -> bool:
        """Return whether the spheres of `holding` are valid at all of `states` (..., n); with none, in any state."""
        if not self._is_bounded:
            return True
        return states is not None and bool(((self._travel[0] <= states) & (states <= self._travel[1])).all())

    def checked(self, shapes: GeometrySet, allowed: Sequence[tuple[str, str]]) -> NDArray[np.bool_]:
        """Return a row for each shape that is on the robot, which marks the shapes that it must not touch."""
        sizes.require_at_most(len(shapes.bodies) * len(shapes.names), sizes.PAIRS, "pairs of shapes")
        checked, own = np.ones((len(shapes.bodies), len(shapes.names)), bool), len(self._checked)
        checked[:own, :own] = self._checked
        _uncheck(checked, shapes.names, allowed)
        return checked


# Not attributes, since a tree's addresses must not be pickled.
_LINK_TREES: "weakref.WeakKeyDictionary[RobotGeometry, list[ConvexBvh | None]]" = weakref.WeakKeyDictionary()


def _uncheck(checked: NDArray[np.bool_], names: Sequence[str], allowed: Sequence[tuple[str, str]]) -> None:
    spans: dict[str, slice] = {}  # the shapes of one name follow each other
    for number, name in enumerate(names if allowed else ()):
        spans[name] = slice(spans[name].start if name in spans else number, number + 1)
    for first, second in allowed:
        if first in spans and second in spans:
            checked[spans[first], spans[second]] = checked[spans[second], spans[first]] = False
