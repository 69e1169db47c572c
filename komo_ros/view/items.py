"""What a picture is made of, whatever shows it: solids, lines and labels, and simplified meshes and clouds."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from komo_ros.collision.scene import Obstacle
from komo_ros.collision.self_filter import cell_centers
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape, Sphere
from komo_ros.kinematics.kinematics import Kinematics

Color = tuple[float, float, float, float]
Key = tuple[str, str, int]  # an item's group and name, and how many of both came before it

ROBOT: Color = (0.2, 0.45, 0.8, 1.0)
PLAN: Color = (0.35, 0.6, 0.9, 1.0)
OBSTACLE: Color = (0.72, 0.66, 0.56, 1.0)
CLOUD: Color = (0.42, 0.39, 0.33, 1.0)  # darker, since points are drawn with no shade
TOUCHED: Color = (1.0, 0.7, 0.2, 0.55)
HELD: Color = (0.55, 0.3, 0.7, 1.0)
PATH: Color = (1.0, 0.55, 0.0, 1.0)
GREEN: Color = (0.1, 0.85, 0.25, 1.0)
RED: Color = (1.0, 0.15, 0.12, 1.0)
AMBER: Color = (1.0, 0.6, 0.0, 1.0)
GREY: Color = (0.65, 0.65, 0.65, 1.0)

_GHOST_INSET, PREVIEW_INSET = 0.004, 0.0025  # metres
_LEAST_SCALE = 0.8  # to which an inset may shrink a shape
_BITS = 20  # of a cell's or a cluster's number
_LEAST_GROWTH = 1.1
_RIBBON = 0.3  # share of a cell that a part thinner than a cell is drawn as wide as


class Solid(NamedTuple):
    """A shape at a pose (4, 4) in the root frame, or in that of the `link` which it moves with."""

    group: str
    name: str  # of its link or obstacle
    shape: Shape
    pose: Array
    color: Color
    inset: float = 0.0  # metres by which it is drawn smaller, so that no face of it lies in one of the robot's
    link: str | None = None


class Polyline(NamedTuple):
    """Points (P, 3) in the root frame."""

    group: str
    points: Array
    color: Color
    width: float = 0.008  # metres


class Label(NamedTuple):
    """A sentence about a position (3,) in the root frame."""

    group: str
    text: str
    position: Array
    color: Color


Item = Solid | Polyline | Label


def faded(color: Color, opacity: float) -> Color:
    """Return a colour with another opacity."""
    return (*color[:3], opacity)


def shrinking(shape: Shape, inset: float) -> tuple[Array, Array]:
    """Return the factors (3,) and then the shift (3,) that take `inset` off each side of a shape."""
    center = np.zeros(3)
    if isinstance(shape, Box):
        size = np.array(shape.size)
    elif isinstance(shape, Sphere | Cylinder | Capsule):
        size = np.array([2 * shape.radius, 2 * shape.radius, getattr(shape, "height", 2 * shape.radius)])
    elif isinstance(shape, Mesh) and inset:
        low, high = shape.vertices.min(axis=0), shape.vertices.max(axis=0)
        center, size = (low + high) / 2, np.maximum(high - low, 1e-9)
    else:
        return np.ones(3), center
    factors = np.maximum(1 - 2 * inset / size, _LEAST_SCALE)
    return factors, (1 - factors) * center


def _alike(first: Item, second: Item) -> bool:
    return first is second or all(
        np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b  # type: ignore[arg-type]
        for a, b in zip(first, second, strict=True)
    )


class Changes:
    """`shown` is the last picture. An item keeps its key from one to the next."""

    def __init__(self) -> None:
        self.shown: dict[Key, Item] = {}
        self._items: Iterable[Item] = ()

    def to(self, items: Iterable[Item]) -> tuple[dict[Key, Item], list[Key]]:
        """Take the next picture. Return what is new or different in it, and what is gone."""
        if items is self._items:
            return {}, []
        old, counts = self.shown, Counter[tuple[str, str]]()
        self.shown, self._items = {}, items
        for item in items:
            kind = item.group, f"'{item.name}'" if isinstance(item, Solid) else type(item).__name__
            self.shown[(*kind, counts[kind])] = item
            counts[kind] += 1
        changed = {key: item for key, item in self.shown.items() if key not in old or not _alike(old[key], item)}
        return changed, [key for key in old if key not in self.shown]


def robot_solids(world: CollisionWorld, q: Array, group: str, color: Color, inset: float = 0.0) -> list[Solid]:
    """Return the links' collision shapes and the held objects at one configuration. Threads may share `world`."""
    solids = []
    for link in world.robot.links:
        T = world.transform(link.name, q) if link.collisions else np.eye(4)
        solids += [Solid(group, link.name, c.shape, T @ c.T_link_shape, color, inset) for c in link.collisions]
    held = [obstacle for obstacle in world.scene.obstacles if obstacle.link is not None]
    tint = faded(HELD, color[3])
    return solids + [Solid(group, o.name, o.shape, world.transform(o.name, q), tint, inset) for o in held]


def ghost(world: CollisionWorld, q: Array, group: str, color: Color, also: Collection[str] = ()) -> list[Solid]:
    """Return what the planned joints move, and the parts named in `also`, a little smaller than they are."""
    tree, solids = world.kinematic_tree, robot_solids(world, q, group, color, _GHOST_INSET)
    return [solid for solid in solids if solid.name in also or tree.moves(tree.placement(solid.name).body)]


def obstacle_solids(obstacles: Iterable[Obstacle], touching: Collection[str] = ()) -> list[Solid]:
    """Return the obstacles. One can see into those `touching`, where a contact is marked; a cloud stays as it is."""
    solids = []
    for each in obstacles:
        if each.link is not None:
            solids.append(Solid("held", each.name, each.shape, each.pose.matrix, HELD, link=each.link))
        else:
            color = CLOUD if isinstance(each.shape, PointCloud) else TOUCHED if each.name in touching else OBSTACLE
            solids.append(Solid("obstacles", each.name, each.shape, each.pose.matrix, color))
    return solids


def tool_frames(kinematics: Kinematics) -> list[str]:
    """Return the links that are fixed to the last planned joint, less a gripper's. The last is taken for the tool."""
    joints = {joint.name: joint for joint in kinematics.robot.joints}
    fingers = {joint.mimic.source for joint in joints.values() if joint.mimic}
    last = [name for name in kinematics.joint_names if name not in fingers] or kinematics.joint_names
    placement = kinematics.kinematic_tree.placement
    body = placement(joints[last[-1]].child).body
    return [link.name for link in kinematics.robot.links if placement(link.name).body == body]


def _codes(rows: IntArray) -> IntArray:
    """Return one number for each row, whatever the order within it."""
    return np.sort(rows, axis=1) @ (1 << (_BITS * np.arange(rows.shape[1])))


def _ribbons(ends: Array, width: float) -> Array:
    """Return two crossed triangles along each segment (S, 2, 3), so that it shows from all sides."""
    along = ends[:, 1] - ends[:, 0]
    first = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    ribbons = []
    for across, (base, tip) in ((first, (0, 1)), (np.cross(along, first), (1, 0))):
        half = across * (width / 2 / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300))
        ribbons.append(np.stack([ends[:, base] - half, ends[:, base] + half, ends[:, tip]], axis=1))
    return np.concatenate(ribbons)


def _clustered(mesh: Mesh, cell: float) -> Array:
    """Simplify by vertex clustering (Rossignac and Borrel, 1993). What shrinks to a line or a point is kept."""
    cells = ((mesh.vertices - mesh.vertices.min(axis=0)) / cell).astype(np.int64)
    cluster = np.unique(cells @ (1 << (_BITS * np.arange(3))), return_inverse=True)[1]
    centers = np.stack([np.bincount(cluster, column) for column in mesh.vertices.T], 1) / np.bincount(cluster)[:, None]
    faces = cluster[mesh.faces]
    whole = (faces != np.roll(faces, 1, axis=1)).all(axis=1)
    kept = faces[whole][np.unique(_codes(faces[whole]), return_index=True)[1]]
    lines = np.stack([faces[~whole].min(axis=1), faces[~whole].max(axis=1)], axis=1)
    codes, firsts = np.unique(_codes(lines), return_index=True)
    sides = kept[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    lines = lines[firsts[~np.isin(codes, _codes(sides))]]
    lines, specks = lines[lines[:, 0] != lines[:, 1]], lines[lines[:, 0] == lines[:, 1], 0]
    specks = np.setdiff1d(specks, np.r_[kept.ravel(), lines.ravel()])
    ends = np.concatenate([centers[lines], centers[specks, None] + _RIBBON * cell / 2 * np.array([[-1.0], [1.0]])])
    return np.concatenate([centers[kept], _ribbons(ends, _RIBBON * cell)])


def triangles_of(mesh: Mesh, most: int) -> Array:
    """Return the corners (F, 3, 3) of at most so many triangles that follow all of a mesh."""
    corners = mesh.vertices[mesh.faces]
    if len(corners) <= most:
        return corners
    twice_area = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1).sum()
    cell = max(np.sqrt(twice_area / most), np.ptp(mesh.vertices, axis=0).max() / most, 1e-9)
    while len(corners := _clustered(mesh, cell)) > most:
        cell *= max(np.sqrt(len(corners) / most), _LEAST_GROWTH)
    return corners


def spheres_of(cloud: PointCloud, most: int) -> tuple[Array, float]:
    """Return the centres of at most so many spheres that hold all of a cloud's points, and their radius."""
    points, radius = cloud.points, cloud.radius
    cell = max(radius * 2 / 3**0.5, np.abs(points).max() / 2 ** (_BITS - 1))
    while len(points) > most:
        cell *= max((len(points) / most) ** (1 / 3), _LEAST_GROWTH)
        points, radius = cell_centers(cloud.points, cell), cell * 3**0.5 / 2
    return points, radius
