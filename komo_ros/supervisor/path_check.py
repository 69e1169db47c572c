"""Where the rest of a trajectory is blocked, by the validator's checks of collisions and efforts, and a bisection.

A moving robot cannot wait until a large mesh or cloud is prepared, so a stand-in is checked meanwhile. The bounding box
of a scan often holds the whole robot. So the shape is first cropped to what lies near the rest of the path. That is
mostly little enough to be prepared at once, and then no robot is stopped without cause.
"""

import itertools
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.bvh_cache import bounding_box, is_prepared
from komo_ros.collision.model import ContactRules
from komo_ros.collision.penetration import too_near
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.collision.self_filter import cell_centers, cell_radius
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.description.shapes import Box, Mesh, PointCloud, Pose, Shape, Sphere, compose, mass_distribution
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.planning.base.context import rules_of
from komo_ros.planning.base.parameters import Parameters
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory, pieces_of, sub_trajectory
from komo_ros.validation.efforts import Overload, peak_torques
from komo_ros.validation.separation import ContactExemption, contact_exemptions
from komo_ros.validation.validator import Invalid, prove_free

_Fault = TypeVar("_Fault")
_ROUNDING = 1e-6  # seconds

_THIN = 1e-6  # metres
_SIGNS = np.array(list(itertools.product((-1, 1), repeat=3)))


class PathBlocked(NamedTuple):
    """A trajectory is known to be free only up to its own time `s`. After it, `pair` comes too near, if it has one."""

    s: float
    why: str
    pair: tuple[str, ...]


class AcceptedContacts(NamedTuple):
    """What a motion was accepted under: the request's rules, and the pairs that touch at its ends."""

    rules: ContactRules = ContactRules()
    touching: frozenset[frozenset[str]] = frozenset()
    lead_in: float = 0.0  # seconds that were put before it, to reach its start from where the arm stood


_NO_CONTACTS = AcceptedContacts()


def accepted_contacts(planned: CollisionWorld, parameters: Parameters, trajectory: Trajectory) -> AcceptedContacts:
    """Return the contacts of a trajectory that is valid in the world `planned`."""
    world, (first, last) = planned.with_rules(rules_of(parameters)), trajectory.positions[[0, -1]]
    allowed = world.allowed_contacts(first, at_start=True) + world.allowed_contacts(last)
    return AcceptedContacts(world.rules, frozenset(frozenset(contact.pair) for contact in allowed))


def _exemptions(
    world: CollisionWorld, trajectory: Trajectory, accepted: AcceptedContacts, check_cancel: Callable[[], None]
) -> list[ContactExemption]:
    """Check the accepted contacts anew, since what is touched may have moved. No other contact is exempt."""
    if not accepted.touching:
        return []
    planned = sub_trajectory(trajectory, accepted.lead_in + _ROUNDING, trajectory.times[-1])
    found = contact_exemptions(world, planned, check_cancel)
    known = [each for each in found if frozenset(each.pair) in accepted.touching]
    return [each if each.begin > planned.times[0] else each._replace(begin=trajectory.times[0]) for each in known]


def earliest_fault(
    fault_in: Callable[[Trajectory], _Fault | None], trajectory: Trajectory, free: float, blocked: float, fault: _Fault
) -> tuple[float, _Fault]:
    """Return the time until which a trajectory has no fault, and the first, given one between `free` and `blocked`."""
    while blocked - free > TUNING.block_precision:
        middle = (free + blocked) / 2
        if (earlier := fault_in(sub_trajectory(trajectory, free, middle))) is not None:
            blocked, fault = middle, earlier
        else:
            free = middle
    return free, fault


def first_block(
    world: CollisionWorld,
    trajectory: Trajectory,
    since: float,
    check_cancel: Callable[[], None],
    accepted: AcceptedContacts = _NO_CONTACTS,
) -> PathBlocked | None:
    """Return where a trajectory, from its own time `since` on, first comes nearer to something than was accepted."""
    world = world.with_rules(accepted.rules).unculled_for(pieces_of(trajectory), TUNING.enough_clearance)
    rest = sub_trajectory(trajectory, since, trajectory.times[-1])
    exemptions = _exemptions(world, trajectory, accepted, check_cancel)

    def collision_in(part: Trajectory) -> Invalid | None:
        found = prove_free(world, part, check_cancel, TUNING.enough_clearance, exemptions=exemptions)
        return found if isinstance(found, Invalid) else None

    others = world.without(world.pairs_of([each.pair for each in exemptions])) if exemptions else world
    if contact := others.contact(rest.positions[0], check_cancel):
        return PathBlocked(since, too_near(world, contact), contact)
    if (collision := collision_in(rest)) is None:
        return None
    free, collision = earliest_fault(collision_in, trajectory, float(rest.times[0]), float(rest.times[-1]), collision)
    return PathBlocked(free, collision.violation, collision.contact or ())


def first_overload(
    world: CollisionWorld, dynamics: Dynamics, trajectory: Trajectory, since: float, check_cancel: Callable[[], None]
) -> PathBlocked | None:
    """Return where a trajectory, from its own time `since` on, first asks a joint for more than its effort limit."""

    def overload_in(part: Trajectory) -> Overload | None:
        found = peak_torques(dynamics, part, since, check_cancel)
        return found if isinstance(found, Overload) else None

    if (worst := overload_in(trajectory)) is None:  # uncut, it has the very samples that the validator passed
        return None
    free, first = earliest_fault(overload_in, trajectory, since, float(worst.time), worst)
    load = sum(each.mass for each in world.loads)
    return PathBlocked(free, f"with {load:.4g} kg held, at {first.time:.3g} s, {first.words(world)}", ())


def _size(shape: Mesh | PointCloud) -> int:
    return len(shape.faces if isinstance(shape, Mesh) else shape.points)


def _points(shape: Shape) -> Array:
    assert isinstance(shape, Mesh | PointCloud)
    return shape.vertices if isinstance(shape, Mesh) else shape.points


def slow_shapes(obstacles: Iterable[Obstacle]) -> set[Mesh | PointCloud]:
    """Return the shapes that are not prepared yet, less the smallest, which together are quick to prepare."""
    shapes = {o.shape: None for o in obstacles if isinstance(o.shape, (Mesh, PointCloud)) and not is_prepared(o.shape)}
    by_size = sorted(shapes, key=_size)
    totals = itertools.accumulate(map(_size, by_size))
    return {shape for shape, total in zip(by_size, totals, strict=True) if total > TUNING.quick_shape_size}


def _replacing(scene: Scene, slow: Collection[Shape], stand_in: Callable[[Obstacle], Obstacle]) -> Scene:
    return replace(scene, obstacles=[stand_in(o) if o.shape in slow else o for o in scene.obstacles]) if slow else scene


def _at(obstacle: Obstacle, shape: Shape, center: Array) -> Obstacle:
    return replace(obstacle, shape=shape, pose=compose(obstacle.pose, Pose(center.tolist())))


def _corners(shape: Shape, T: Array) -> Array:
    """Return the corners (8, 3) of a shape's bounding box, transformed by `T`."""
    box = bounding_box(shape)
    return np.asarray((box["center"] + _SIGNS * (box["half"] + box["rounding"])) @ T[:3, :3].T + T[:3, 3])


def _boxed(obstacle: Obstacle, points: Array) -> Obstacle:
    low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
    return _at(obstacle, Box((high - low + _THIN).tolist()), (low + high) / 2)


def _placeholder(obstacle: Obstacle) -> Obstacle:
    if obstacle.link:
        corners = _corners(obstacle.shape, np.eye(4))
        center = obstacle.center_of_mass or (mass_distribution(obstacle.shape)[0] if obstacle.mass else np.zeros(3))
        return replace(_boxed(obstacle, corners), center_of_mass=np.subtract(center, corners.mean(axis=0)).tolist())
    shape = obstacle.shape
    return _at(obstacle, Sphere(_THIN), _points(shape)[shape.faces[0, 0] if isinstance(shape, Mesh) else 0])


def with_placeholders(scene: Scene, slow: Collection[Shape]) -> Scene:
    """Return the scene with each slow shape cut down to one of its points, or if it is held to its bounding box.

    All names stay, and so do the pairs and markers that use them. A held mass keeps its centre.
    """
    return _replacing(scene, slow, _placeholder)


class _SweptVolume:
    """The cells of a grid that the robot's bounding boxes pass through. The outermost cells are empty."""

    def __init__(self, world: CollisionWorld, path: Trajectory, margin: float) -> None:
        times = np.linspace(path.times[0], path.times[-1], TUNING.swept_samples)
        states = path.sample(np.union1d(path.times, times))
        boxes = []
        for name, (shape, T_root_shape) in world.robot_shapes(states[0]):
            if world.kinematic_tree.moves(world.kinematic_tree.placements[name].body):
                corners = _corners(shape, np.linalg.inv(world.transform(name, states[0])) @ T_root_shape)
                frame = world.frame(name, states)
                placed = frame.position[:, None] + corners @ frame.rotation.transpose(0, 2, 1)
                swept = np.concatenate([placed[:-1], placed[1:]], axis=1)
                boxes.append(np.stack([swept.min(axis=1) - margin, swept.max(axis=1) + margin], axis=1))
        bounds = np.concatenate(boxes) if boxes else np.zeros((1, 2, 3))
        self._cell = max(float(np.ptp(bounds, axis=(0, 1)).max()), TUNING.swept_margin) / TUNING.swept_cells
        self._origin = bounds.min(axis=(0, 1)) - 1.5 * self._cell
        inside = np.zeros((TUNING.swept_cells + 3,) * 3, np.int32)
        for x, y, z, x_end, y_end, z_end in np.unique(self._cells(bounds).reshape(-1, 6), axis=0).tolist():
            inside[x : x_end + 1, y : y_end + 1, z : z_end + 1] = 1
        self._sums = np.pad(inside.cumsum(0).cumsum(1).cumsum(2), (1, 0)).astype(np.int32)  # a summed-volume table

    def _cells(self, points: Array) -> NDArray[np.int8]:
        return np.asarray(np.clip((points - self._origin) / self._cell, 0, TUNING.swept_cells + 2).astype(np.int8))

    def meets(self, points: Array, groups: IntArray) -> NDArray[np.bool_]:
        """Return whether the bounding box of each group of points, which is a row of indices, meets the volume."""
        cells = self._cells(points).take(groups.T, axis=0)
        ends, count = (cells.min(axis=0), cells.max(axis=0) + 1), np.zeros(len(groups), np.int32)
        for x, y, z in itertools.product((0, 1), repeat=3):
            count -= (-1) ** (x + y + z) * self._sums[ends[x][:, 0], ends[y][:, 1], ends[z][:, 2]]
        return count > 0


def coarser(points: Array, radius: float) -> PointCloud:
    """Return a cloud that holds these spheres, and is quick to prepare."""
    size, cloud = radius, PointCloud(points, radius)
    while len(cloud.points) > TUNING.quick_shape_size:
        size *= 2
        cloud = PointCloud(cell_centers(points, size), radius + cell_radius(size))
    return cloud


def near_the_path(scene: Scene, slow: Collection[Shape], world: CollisionWorld, path: Trajectory) -> Scene:
    """Return a scene that is quick to prepare, and has all of the slow shapes that the path could meet.

    Where too much of a mesh is near the path, a box around that part stands in. `world` has the scene
    `with_placeholders`.
    """
    radius = max((shape.radius for shape in slow if isinstance(shape, PointCloud)), default=0.0)
    volume = _SweptVolume(world, path, TUNING.swept_margin + radius + world.most_clearance)
    room = TUNING.quick_shape_size

    def cropped(obstacle: Obstacle) -> Obstacle:
        nonlocal room
        shape, T = obstacle.shape, obstacle.pose.matrix
        if obstacle.link or not volume.meets(_corners(shape, T), np.arange(8)[None])[0]:
            return _placeholder(obstacle)
        points = _points(shape)
        groups = shape.faces if isinstance(shape, Mesh) else np.arange(len(points))[:, None]
        near = points[groups[volume.meets(points @ T[:3, :3].T + T[:3, 3], groups)].ravel()]
        if not len(near):
            return _placeholder(obstacle)
        if isinstance(shape, PointCloud):
            return replace(obstacle, shape=coarser(near, shape.radius))
        if len(near) // 3 > room:
            return _boxed(obstacle, near)
        room -= len(near) // 3
        return replace(obstacle, shape=Mesh(near, np.arange(len(near)).reshape(-1, 3)))

    return _replacing(scene, slow, cropped)


def boxed_names(scene: Scene, stand_ins: Scene) -> list[str]:
    """Return the obstacles of a scene for which a box stands in."""
    pairs = zip(scene.obstacles, stand_ins.obstacles, strict=True)
    return [new.name for old, new in pairs if isinstance(new.shape, Box) and new.shape is not old.shape]
