"""Fits what stands for a robot's shapes where a guess will do, once, and builds the approximate view of a world on it.

As in cuRobo (Sundaralingam et al., 2023), a few *collision spheres* stand for each shape. Together the *outer* spheres
hold its surface, and each has an *inner* sphere about the same centre that lies inside the shape.

Links that only one or two planned joints move against each other are often built a centimetre or two apart, too near
for their spheres to separate them. A *sampled distance table* is a grid over those joints, and spares a search and the
optimizer the links' hulls. It is a sample and no proof, so the validator never reads it.

Close-fitting links, like a shaft in its housing, have no clearance to gain and cost the most to measure. A first,
coarse attempt at a plan leaves them to the validator.
"""

import functools
import itertools
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ALLOWANCE, CELLS, CLOSE_FITTING, TABLE, ApproxData, Fitted, make_approx
from komo_ros.approx.tuning import TUNING
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.distance import DistanceRequest, pair_distance
from komo_ros.collision.geometries import RobotGeometry
from komo_ros.collision.geometry.bvh import ConvexBvh, box_corners
from komo_ros.collision.geometry.bvh_cache import CancelCheck, bounding_box, joined, never_cancelled, prepared
from komo_ros.collision.geometry.convex import CYLINDER, cell_directions
from komo_ros.collision.geometry.point_queries import depths
from komo_ros.collision.model import QUERY_COUNT, CollisionData
from komo_ros.collision.scene import Scene, index_of
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, Records
from komo_ros.description.shapes import Mesh, PointCloud, Shape
from komo_ros.jit.decorators import kernel
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import forward_kinematics

# A sphere is its centre in the shape's frame, its outer radius, and its inner radius, which is negative if it has none.
COLLISION_SPHERES = np.dtype([("count", "i4"), ("spheres", "f4", (TUNING.most_spheres, 5))])

_TRIAL_CENTERS = np.random.default_rng(0).triangular(-1, 0, 1, (400, 3))  # in the unit box
_DIRECTIONS = cell_directions() / np.linalg.norm(cell_directions(), axis=1, keepdims=True)
_FITTED: "weakref.WeakKeyDictionary[Shape, bytes]" = weakref.WeakKeyDictionary()
_UNFITTED = np.zeros(0, COLLISION_SPHERES), np.zeros(0, TABLE), np.zeros((0, 0), np.int32)
_ROBOTS: "weakref.WeakKeyDictionary[RobotGeometry, Fitted]" = weakref.WeakKeyDictionary()


def _packed(centers: Array, radii: Array, inner: Array) -> bytes:
    record = np.zeros((), COLLISION_SPHERES)
    record["count"], record["spheres"][: len(centers)] = len(centers), np.column_stack([centers, radii, inner])
    return record.tobytes()


@functools.lru_cache(maxsize=1024)
def _of_primitive(shape: Shape) -> bytes:
    """Cut the shape's box into cells that are about cubes, and put a sphere around each."""
    core = bounding_box(shape)
    half, rounding, counts = core["half"].tolist(), float(core["rounding"]), [1, 1, 1]
    while True:
        cell = [length / count for length, count in zip(half, counts, strict=True)]
        longest = cell.index(max(cell))
        more = counts[0] * counts[1] * counts[2] // counts[longest] * (counts[longest] + 1)
        if more > TUNING.most_spheres or max(cell) < max(TUNING.sphere_error, 0.7 * (min(half) + rounding)):
            break
        counts[longest] += 1
    ticks = ([(2 * k + 1 - count) * side for k in range(count)] for side, count in zip(cell, counts, strict=True))
    centers, across = np.array(list(itertools.product(*ticks))), np.hypot(*cell[:2])
    inner = (half - np.abs(centers)).min(axis=1)
    if core["kind"] == CYLINDER:
        off_axis = np.hypot(centers[:, 0], centers[:, 1])
        across, inner = np.minimum(across, half[0] + off_axis), np.minimum(inner, half[0] - off_axis)
    return _packed(centers, np.hypot(across, cell[2]) + np.full(len(centers), rounding), inner + rounding)


def _pieces(tree: ConvexBvh) -> Array:
    """Return the corners (P, 8, 3) of small convex pieces that hold the elements."""
    nodes, below = tree.arrays.nodes, np.zeros(1, np.int64)
    size = 2 * nodes["radius"][0] / TUNING.pieces_across
    while len(below) < TUNING.most_pieces and (large := (nodes["half"][below].max(axis=1) > size / 2)).any():
        if not (large := large & (nodes["child"][below] > 0)).any():
            break
        children = nodes["child"][below[large]]
        below = np.concatenate([below[~large], children, children + 1])
    leaves = (nodes["child"][below] == 0) & (tree.elements.shape[1] == 3)
    triangles = tree.arrays.points[nodes["first"][below[leaves], None] + np.arange(3)]
    while len(triangles) < 2 * TUNING.most_pieces:
        lengths = np.linalg.norm(triangles - np.roll(triangles, -1, axis=1), axis=2)
        if not len(rows := np.flatnonzero(lengths.max(axis=1, initial=0) > size)):
            break
        a, b, c = (triangles[rows, (lengths[rows].argmax(axis=1) + k) % 3] for k in range(3))
        triangles[rows] = np.stack([a, (a + b) / 2, c], axis=1)
        triangles = np.concatenate([triangles, np.stack([(a + b) / 2, b, c], axis=1)])
    return np.concatenate([box_corners(nodes, below[~leaves]), triangles[:, [0, 1, 2, 0, 1, 2, 0, 1]]])


def _cross_distances(a: Array, b: Array) -> Array:
    squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * np.einsum("ik,kj->ij", a, b.T.copy())
    return np.sqrt(np.maximum(squares, 0.0))


def _of_tree(tree: ConvexBvh, rounding: float) -> bytes:
    """Add spheres greedily, each where it takes most off how far the worst of them must stand out."""
    pieces, root = _pieces(tree), tree.arrays.nodes[0]
    judged = pieces[:: len(pieces) // TUNING.judged_points + 1, 0]
    in_box = root["box"][3] + (_TRIAL_CENTERS * root["half"]) @ root["box"][:3]
    centers = np.vstack([in_box, judged[:: len(judged) // 40 + 1]])
    inner = depths(tree.arrays, tree.surface_bits, centers)
    in_hull = np.einsum("pk,dk->pd", judged, _DIRECTIONS).max(axis=0) - np.einsum("pk,dk->pd", centers, _DIRECTIONS)
    deep = inner if len(tree.surface_bits) else np.minimum(np.abs(inner), in_hull.min(axis=1))
    usable = (deep > 0) | (np.arange(len(centers)) >= len(_TRIAL_CENTERS))  # those on the surface serve a thin shape
    centers, deep, inner = centers[usable], np.maximum(deep[usable], 0.0), inner[usable]
    badness, chosen = np.maximum(_cross_distances(centers, judged) - deep[:, None], 0.0) ** 4, list[int]()
    worst = np.full(len(judged), np.inf)
    while len(chosen) < TUNING.most_spheres and worst.max() > (2 * TUNING.sphere_error) ** 4:
        chosen.append(int(np.minimum(badness, worst).sum(axis=1).argmin()))
        worst = np.minimum(worst, badness[chosen[-1]])
    for k in range(len(chosen)):  # the first were placed as if they were alone
        others = np.delete(badness[chosen], k, axis=0).min(axis=0, initial=np.inf)
        chosen[k] = int(np.minimum(badness, others).sum(axis=1).argmin())
    reaches = _cross_distances(centers[chosen], pieces.reshape(-1, 3)).reshape(len(chosen), -1, 8).max(axis=2)
    owners = (reaches - deep[chosen, None]).argmin(axis=0)
    used = np.unique(owners)
    radii = np.array([reaches[k, owners == k].max() for k in used]) + rounding + 1e-7
    return _packed(centers[chosen][used], radii, inner[chosen][used])


def collision_spheres(shape: Shape, check_cancel: CancelCheck) -> bytes:
    """Return a shape's record of COLLISION_SPHERES."""
    if not isinstance(shape, Mesh | PointCloud):
        return _of_primitive(shape)
    if shape not in _FITTED:
        _FITTED[shape] = _of_tree(prepared(shape, check_cancel), shape.radius if isinstance(shape, PointCloud) else 0.0)
    return _FITTED[shape]


@kernel
def _distances(data: CollisionData, index: int, states: Array, tolerance: float) -> Array:
    distances = np.empty(len(states))
    request = DistanceRequest(0.0, TUNING.table_reach, tolerance, max(tolerance, 1e-5), np.bool_(False), 0.0)  # type: ignore[arg-type]
    for s in range(len(states)):
        forward_kinematics(data.bodies, states[s], data.poses[0])
        distances[s] = pair_distance(data, index, request)[0]
    return distances


def _make_table(data: CollisionData, index: int, joints: list[int], spans: Array, wraps: NDArray[np.bool_]) -> bytes:
    """Each cell holds the least distance at the corners of the cells around it, which covers a sweep's ends too."""
    table, both = np.zeros((), TABLE), [joints[0], joints[-1]]
    low, high = spans[:, both]
    table["joints"], table["wraps"], table["low"], table["scale"] = both, wraps[both], low, CELLS / (high - low)
    grid = np.meshgrid(*np.linspace(low, high, CELLS + 1).T[: len(joints)], indexing="ij")
    states = np.zeros((grid[0].size, len(wraps)))
    states[:, joints] = np.reshape(grid, (len(joints), -1)).T
    gaps = _distances(data, index, states, TUNING.table_tolerance).reshape(CELLS + 1, -1)
    gaps = np.broadcast_to(gaps, table["gaps"].shape)
    for axis in range(2):
        around = np.arange(CELLS)[:, None] + np.arange(-1, 3)
        around = around % CELLS if table["wraps"][axis] else around.clip(0, CELLS)
        gaps = gaps.take(around, axis).min(axis=axis + 1)
    table["gaps"], table["gaps"][:CELLS, :CELLS] = -np.inf, gaps
    return table.tobytes()


def nearby_link_pairs(data: CollisionData) -> Iterator[tuple[int, tuple[int, int], list[int]]]:
    """Yield the number, the shapes and the joints of each pair that one or two planned joints move.

    A locked joint may be anywhere in a later request, so it rules a pair out.
    """
    bodies, geometries = data.bodies[["parent", "variable"]].tolist(), data.geometries[["body", "owner"]].tolist()
    for index, pair in enumerate(data.pairs[["a", "b"]].tolist()):
        (a, first), (b, second), joints = geometries[pair[0]], geometries[pair[1]], set()
        while a != b:
            (a, variable), b = bodies[max(a, b)], min(a, b)
            joints.add(variable)
        if 0 < len(joints) <= 2 and min(joints) >= 0:
            yield index, (first, second), sorted(joints)


def _make_tables(kinematics: Kinematics, data: CollisionData) -> tuple[Records, NDArray[np.int32]]:
    """Return tables for the pairs that are mostly near, and their numbers by shapes, given the robot's data alone."""
    lower, upper = kinematics.limits[:2]
    wraps = kinematics.kinematic_tree.periodic & (upper - lower > 2 * np.pi)
    spans = np.where(wraps, [[-np.pi], [np.pi]], [lower - 1e-3, upper + 1e-3])
    low, high = spans.clip(-10, 10)
    samples = np.random.default_rng(0).uniform(low, high, (TUNING.close_fit_samples, len(lower)))
    numbers, tables = np.full((len(data.geometries),) * 2, -1, np.int32), list[bytes]()
    for index, shapes, joints in nearby_link_pairs(data):
        if (before := data.work[QUERY_COUNT]) > TUNING.table_queries or not np.isfinite(spans[:, joints]).all():
            continue
        distances = _distances(data, index, samples[: TUNING.table_samples], TUNING.table_tolerance)
        is_near = data.work[QUERY_COUNT] - before >= TUNING.table_threshold * TUNING.table_samples
        if distances.max() < TUNING.close_fit:
            distances = _distances(data, index, samples, 0.0)
        if distances.min() > TOUCHING and distances.max() < TUNING.close_fit:
            numbers[shapes] = CLOSE_FITTING
        elif is_near:
            numbers[shapes] = len(tables)
            tables.append(_make_table(data, index, joints, spans, wraps))
    return joined(tables, TABLE), numbers


def fit_approximation(kinematics: Kinematics, robot: RobotGeometry) -> None:
    """Fit a robot's spheres and tables, which may take a second. Without them, GJK measures every near pair."""
    spheres = joined((collision_spheres(shape, never_cancelled) for shape in robot.links.shapes), COLLISION_SPHERES)
    tables = _make_tables(kinematics, CollisionWorld(kinematics, robot, Scene()).data)
    _ROBOTS[robot] = spheres, *tables


def approximation_of(robot: RobotGeometry) -> Fitted:
    """Return what was fitted to a robot."""
    return _ROBOTS[robot]


def adopt_approximation(robot: RobotGeometry, fitted: Fitted) -> None:
    """Use what another process has fitted to the same robot."""
    _ROBOTS[robot] = fitted


def approximate(world: CollisionWorld) -> ApproxData:
    """Return a new approximate view of a world, under its rules."""
    model, held = world.model, index_of(world.scene).held
    fitted = _ROBOTS.get(world.robot_geometry, _UNFITTED)
    allowances = np.zeros(len(model.pairs), ALLOWANCE)
    if held:
        first, second = model.shape_numbers()
        is_padded = (np.array(world.link_padding)[first] > 0) & (second >= len(world.link_padding))
        are_objects = np.minimum(first, second) >= len(world.robot_geometry.links.names)
        allowances["resting"] = world.rules.resting_depth * (are_objects & ~is_padded)
        if fitted is not _UNFITTED:
            of_held = (collision_spheres(obstacle.shape, world.check_cancel) for obstacle in held)
            fitted = joined([fitted[0].tobytes(), *of_held], COLLISION_SPHERES), *fitted[1:]
    return make_approx(model, fitted, allowances)
