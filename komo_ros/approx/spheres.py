"""Making a robot's proxies, once, and from them the approximate view of each world.

A few balls that stand for a shape on the robot. Together they hold its surface, and each has a core inside it.

A motion whose balls meet nothing is free, and one in which a core meets something is not. Hulls decide the rest.
"""

import functools
import itertools
import weakref

import numpy as np

from komo_ros.approx.data import ALLOWANCE, ApproxData, Proxies, make_approx
from komo_ros.approx.sampled_tables import CHART, make_charts
from komo_ros.collision.geometries import RobotGeometry
from komo_ros.collision.geometry.bvh import ConvexBvh, box_corners
from komo_ros.collision.geometry.bvh_cache import OUTLINE, CancelCheck, never_cancelled, outline, prepared
from komo_ros.collision.geometry.convex import CYLINDER, cell_directions
from komo_ros.collision.geometry.point_queries import depths
from komo_ros.collision.scene import Scene, index_of
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Mesh, PointCloud, Shape
from komo_ros.kinematics.kinematics import Kinematics

_MOST_BALLS = 12
# Each ball is its centre in the shape's frame, its radius, and that of its core, which is negative if it has none.
COLLISION_SPHERES = np.dtype([("count", "i4"), ("balls", "f4", (_MOST_BALLS, 5))])

_TIGHT = 0.008  # metres by which a ball may stand out before one more is worth its time
_PIECES_ACROSS, _MOST_PIECES, _JUDGED = 10, 3000, 500
_PLACES = np.random.default_rng(0).triangular(-1, 0, 1, (400, 3))  # in a box, at which balls are tried
_DIRECTIONS = cell_directions() / np.linalg.norm(cell_directions(), axis=1, keepdims=True)
_COVERS: "weakref.WeakKeyDictionary[Shape, bytes]" = weakref.WeakKeyDictionary()


_NO_PROXIES = Proxies(np.zeros(0, COLLISION_SPHERES), np.zeros(0, CHART), np.zeros((0, 0), np.int32))
_proxies: "weakref.WeakKeyDictionary[RobotGeometry, Proxies]" = weakref.WeakKeyDictionary()


def _packed(centers: Array, radii: Array, cores: Array) -> bytes:
    cover = np.zeros((), COLLISION_SPHERES)
    cover["count"], cover["balls"][: len(centers)] = len(centers), np.column_stack([centers, radii, cores])
    return cover.tobytes()


@functools.lru_cache(maxsize=1024)
def _of_primitive(shape: Shape) -> bytes:
    """Cut its box into cells that are about cubes."""
    core = np.frombuffer(outline(shape, np.eye(4)), OUTLINE)[0]
    half, rounding, counts = core["half"].tolist(), float(core["rounding"]), [1, 1, 1]
    while True:
        cell = [length / count for length, count in zip(half, counts, strict=True)]
        longest = cell.index(max(cell))
        more = counts[0] * counts[1] * counts[2] // counts[longest] * (counts[longest] + 1)
        if more > _MOST_BALLS or max(cell) < max(_TIGHT, 0.7 * (min(half) + rounding)):
            break
        counts[longest] += 1
    marks = ([(2 * k + 1 - count) * side for k in range(count)] for side, count in zip(cell, counts, strict=True))
    centers, across = np.array(list(itertools.product(*marks))), np.hypot(*cell[:2])
    cores = (half - np.abs(centers)).min(axis=1)
    if core["kind"] == CYLINDER:
        off_axis = np.hypot(centers[:, 0], centers[:, 1])
        across, cores = np.minimum(across, half[0] + off_axis), np.minimum(cores, half[0] - off_axis)
    return _packed(centers, np.hypot(across, cell[2]) + np.full(len(centers), rounding), cores + rounding)


def _pieces(tree: ConvexBvh) -> Array:
    """Return the corners (P, 8, 3) of small convex pieces that hold the elements."""
    nodes, below = tree.pool.nodes, np.zeros(1, np.int64)
    size = 2 * nodes["radius"][0] / _PIECES_ACROSS
    while len(below) < _MOST_PIECES and (large := (nodes["half"][below].max(axis=1) > size / 2)).any():
        if not (large := large & (nodes["child"][below] > 0)).any():
            break
        children = nodes["child"][below[large]]
        below = np.concatenate([below[~large], children, children + 1])
    leaves = (nodes["child"][below] == 0) & (tree.elements.shape[1] == 3)
    triangles = tree.pool.points[nodes["first"][below[leaves], None] + np.arange(3)]
    while len(triangles) < 2 * _MOST_PIECES:
        lengths = np.linalg.norm(triangles - np.roll(triangles, -1, axis=1), axis=2)
        if not len(rows := np.flatnonzero(lengths.max(axis=1, initial=0) > size)):
            break
        a, b, c = (triangles[rows, (lengths[rows].argmax(axis=1) + k) % 3] for k in range(3))
        triangles[rows] = np.stack([a, (a + b) / 2, c], axis=1)
        triangles = np.concatenate([triangles, np.stack([(a + b) / 2, b, c], axis=1)])
    return np.concatenate([box_corners(nodes, below[~leaves]), triangles[:, [0, 1, 2, 0, 1, 2, 0, 1]]])


def _distances(a: Array, b: Array) -> Array:
    squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * np.einsum("ik,kj->ij", a, b.T.copy())
    return np.sqrt(np.maximum(squares, 0.0))


def _of_tree(tree: ConvexBvh, rounding: float) -> bytes:
    """Add one ball after the other, each where it takes most off how far the worst of them must stand out."""
    pieces, root = _pieces(tree), tree.pool.nodes[0]
    judged = pieces[:: len(pieces) // _JUDGED + 1, 0]
    places = np.vstack([root["box"][3] + (_PLACES * root["half"]) @ root["box"][:3], judged[:: len(judged) // 40 + 1]])
    cores = depths(tree.pool, tree.walls, places)
    in_hull = np.einsum("pk,dk->pd", judged, _DIRECTIONS).max(axis=0) - np.einsum("pk,dk->pd", places, _DIRECTIONS)
    deep = cores if len(tree.walls) else np.minimum(np.abs(cores), in_hull.min(axis=1))
    usable = (deep > 0) | (np.arange(len(places)) >= len(_PLACES))  # those on the surface serve a thin shape
    places, deep, cores = places[usable], np.maximum(deep[usable], 0.0), cores[usable]
    badness, chosen = np.maximum(_distances(places, judged) - deep[:, None], 0.0) ** 4, list[int]()
    worst = np.full(len(judged), np.inf)
    while len(chosen) < _MOST_BALLS and worst.max() > (2 * _TIGHT) ** 4:
        chosen.append(int(np.minimum(badness, worst).sum(axis=1).argmin()))
        worst = np.minimum(worst, badness[chosen[-1]])
    for k in range(len(chosen)):  # the first were placed as if they were alone
        others = np.delete(badness[chosen], k, axis=0).min(axis=0, initial=np.inf)
        chosen[k] = int(np.minimum(badness, others).sum(axis=1).argmin())
    reaches = _distances(places[chosen], pieces.reshape(-1, 3)).reshape(len(chosen), -1, 8).max(axis=2)
    owners = (reaches - deep[chosen, None]).argmin(axis=0)
    used = np.unique(owners)
    radii = np.array([reaches[k, owners == k].max() for k in used]) + rounding + 1e-7
    return _packed(places[chosen][used], radii, cores[chosen][used])


def collision_spheres(shape: Shape, check_cancel: CancelCheck) -> bytes:
    """Return a COVER."""
    if not isinstance(shape, Mesh | PointCloud):
        return _of_primitive(shape)
    if (cover := _COVERS.get(shape)) is None:
        cover = _COVERS[shape] = _of_tree(
            prepared(shape, check_cancel), shape.radius if isinstance(shape, PointCloud) else 0.0
        )
    return cover


def equip(kinematics: Kinematics, robot: RobotGeometry) -> None:
    """Make the proxies of a robot's links, which may take a second. Without them, every near pair goes to the hulls."""
    covers = np.frombuffer(
        bytearray().join(collision_spheres(shape, never_cancelled) for shape in robot.members.shapes), COLLISION_SPHERES
    )
    _proxies[robot] = Proxies(covers, *make_charts(kinematics, CollisionWorld(kinematics, robot, Scene()).data))


def approximate(world: CollisionWorld) -> ApproxData:
    """Return a new approximate view of a world, under its rules."""
    model, held, proxies = world.model, index_of(world.scene).held, _proxies.get(world.robot_geometry, _NO_PROXIES)
    allowances = np.zeros(len(model.pairs), ALLOWANCE)
    if held:
        first, second = (model.geometries["owner"][model.pairs[side]] for side in "ab")
        is_padded = (np.array(world.link_padding)[first] > 0) & (second >= len(world.link_padding))
        are_objects = np.minimum(first, second) >= len(world.robot_geometry.members.names)
        allowances["resting"] = world.rules.resting_depth * (are_objects & ~is_padded)
    if held and proxies is not _NO_PROXIES:
        covers = [
            proxies.covers.tobytes(),
            *(collision_spheres(obstacle.shape, world.check_cancel) for obstacle in held),
        ]
        proxies = proxies._replace(covers=np.frombuffer(bytearray().join(covers), COLLISION_SPHERES))
    return make_approx(model, proxies, allowances)
