"""compute_cartesian_path: as much of a tool path as is valid."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, Status
from komo_ros.description.shapes import Pose, compose
from komo_ros.planning.base.request import JointGoal, PoseGoal, Result
from komo_ros.ros.base.workers import ActiveRequest
from komo_ros.ros.moveit.objects import pose_of
from komo_ros.ros.moveit.pace import held_to, speed_limit, validated
from komo_ros.ros.moveit.records import PathQuery
from komo_ros.ros.moveit.request import RequestScene, path_tasks
from komo_ros.timing.retime import with_more_points
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import Trajectory

_TURN_LENGTH = 0.1  # metres that a radian counts for
_FINEST, _COARSEST = 0.002, 0.01  # metres to within which the end of the valid part is found
_MOST_WAYPOINTS, _SAMPLES = 5000, 8
_ON_THE_WAY = (Status.NO_SOLUTION, Status.GOAL_UNREACHABLE, Status.GOAL_IN_COLLISION)


def _gaps(positions: Array, rotations: Rotation) -> Array:
    turns = (rotations[:-1].inv() * rotations[1:]).magnitude()
    return np.maximum(np.linalg.norm(np.diff(positions, axis=0), axis=1), _TURN_LENGTH * turns)


class _Legs:
    """Straight legs from the first of some poses. A place is a distance along them."""

    def __init__(self, poses: Sequence[Pose]) -> None:
        self._poses, self._positions = poses, np.array([pose.position for pose in poses])
        self._rotations = Rotation.from_quat([pose.orientation for pose in poses])
        self.corners = np.r_[0.0, np.cumsum(_gaps(self._positions, self._rotations))]
        self.length = float(self.corners[-1])

    def count(self, places: Array) -> Array:
        """Return how many legs lie before each place, with the share of the one that it is on."""
        return np.asarray(np.interp(places, self.corners, np.arange(len(self.corners))))

    def at(self, places: Array) -> tuple[Array, Rotation]:
        counts = self.count(places)
        legs = np.minimum(counts.astype(np.int64), len(self.corners) - 2)
        shares, first = (counts - legs)[:, None], self._rotations[legs]
        turned = first * Rotation.from_rotvec(shares * (first.inv() * self._rotations[legs + 1]).as_rotvec())
        return (1 - shares) * self._positions[legs] + shares * self._positions[legs + 1], turned

    def up_to(self, place: float) -> list[Pose]:
        """Return the waypoints before a place, and the pose there."""
        (position,), rotation = self.at(np.array([place]))
        passed = self._poses[1 : max(int(self.corners.searchsorted(place)), 1)]
        return [*passed, Pose(position.tolist(), rotation.as_quat()[0].tolist())]

    def place_of(self, T: Array, before: float) -> float:
        """Return the last place before another at which the legs come nearest to a pose."""
        places = np.linspace(0, before, min(int(4 * before / _FINEST) + 2, 20_000))
        positions, rotations = self.at(places)
        misses = np.linalg.norm(positions - T[:3, 3], axis=1)
        misses += _TURN_LENGTH * (rotations * Rotation.from_matrix(T[:3, :3]).inv()).magnitude()
        return float(places[misses <= misses.min() + places[1] / 2][-1])


def _legs(here: RequestScene, query: PathQuery, link: str) -> _Legs:
    """Waypoints in the link's own frame each start from the one before, as in MoveIt."""
    sizes.require_at_most(len(query.waypoints), _MOST_WAYPOINTS, "waypoints")
    start, given = here.places.pose(link), list(map(pose_of, query.waypoints))
    if query.frame.removeprefix("/") == link:
        return _Legs(list(itertools.accumulate(given, compose, initial=start)))
    base = here.places.pose(query.frame)
    return _Legs([start, *(compose(base, pose) for pose in given)])


def _travel(here: RequestScene, link: str, motion: Trajectory) -> tuple[Array, Array]:
    """Return times, `_SAMPLES` to each piece, and the places that the link has reached by then."""
    times = subdivided(motion.times, np.full(len(motion.times) - 1, _SAMPLES))
    states = here.world.frame(link, motion.sample(times))
    return times, np.r_[0.0, np.cumsum(_gaps(states.position, Rotation.from_matrix(states.rotation)))]


def _first_jump(here: RequestScene, query: PathQuery, link: str, motion: Trajectory) -> float | None:
    """Return the place from which a step of `max_step` moves the joints by more than a threshold."""
    relative, prismatic, revolute = (value if value > 0 else np.inf for value in query.jumps)
    if min(relative, prismatic, revolute) == np.inf:
        return None
    times, travel = _travel(here, link, motion)
    places = np.linspace(0, travel[-1], min(int(travel[-1] / query.max_step) + 2, 10 * sizes.STEPS))
    steps = np.abs(np.diff(motion.sample(np.interp(places, travel, times)), axis=0))
    kinds = {joint.name: joint.kind for joint in here.planner.robot.joints}
    most = [prismatic if kinds[name] == "prismatic" else revolute for name in motion.joint_names]
    jumps = (steps > most).any(axis=1) | (steps.sum(axis=1) / relative > steps.sum(axis=1).mean())
    return float(places[jumps.argmax()]) if jumps.any() else None


def _valid_part(
    legs: _Legs, follow: Callable[[float], Result], where: Callable[[Result], Array | None], step: float, end: float
) -> tuple[float, Result]:
    """Return the furthest place that was reached. A failure says where it was stopped, and else the gap is halved."""
    good, best, bad, place, back = 0.0, None, legs.length, legs.length, step
    while True:
        if (result := follow(place)).success:
            good, best = place, result
        elif result.status not in _ON_THE_WAY:
            return 0.0, result
        else:
            bad = place if (T := where(result)) is None else min(legs.place_of(T, place), place)
            bad = bad if bad > good + step or not best else place
        if bad - good <= 1.01 * step or time.monotonic() > end:
            return good, best or follow(0.0)
        place, back = max(bad - back, (good + bad) / 2) if not best else (good + bad) / 2, 3 * back


def cartesian_path(here: RequestScene, query: PathQuery, call: ActiveRequest) -> tuple[float, Result]:
    """Return the share of the waypoints that is valid, and a motion along exactly that share."""
    if not query.max_step > 0:
        raise InvalidInput(f"max_step must be positive, not {query.max_step:g}")
    if not query.waypoints:
        raise InvalidInput("there is no waypoint")
    checks.vector(list(query.jumps), 3, "the jump thresholds")
    link, limit, planner = here.frame(query.link), speed_limit(here, query.pace), here.planner
    legs, troubles = _legs(here, query, link), list[str]()
    base = replace(here.request(query.pace.velocity, query.pace.acceleration), tasks=path_tasks(here, query.path))
    speed = limit.limit if limit and limit.frame == link else None

    def follow(place: float) -> Result:
        if place <= 0:
            return planner.plan(replace(base, goal=JointGoal(here.q), tasks=()), cancel=call.event)
        *through, last = legs.up_to(place)
        goal = PoseGoal(link, last, cartesian=True, through=through, tool_speed=speed)
        result = planner.plan(replace(base, goal=goal), cancel=call.event, progress=call.note)
        troubles.extend([] if result.success else [result.message])
        return result

    def where(result: Result) -> Array | None:
        if result.state is None:
            return None
        return here.world.transform(link, [result.state[name] for name in planner.joint_names])

    step = min(max(query.max_step, _FINEST), _COARSEST)
    place, result = _valid_part(legs, follow, where, step, time.monotonic() + 2 * planner.parameters.deadline)
    while place and result.trajectory and (jump := _first_jump(here, query, link, result.trajectory)) is not None:
        troubles.insert(0, "the joints move by more than a jump threshold in the next step")
        result, query = follow(place := min(jump, place - _FINEST)), query._replace(jumps=(0.0, *query.jumps[1:]))
    if (motion := (result := held_to(here, limit, result)).trajectory) is None:
        return 0.0, result
    longest = np.diff(_travel(here, link, motion)[1]).reshape(-1, _SAMPLES).max(axis=1) * _SAMPLES
    counts = np.ceil(1.05 * longest / max(query.max_step, legs.length / sizes.STEPS)).astype(np.int64)
    result = validated(here, result, with_more_points(motion, counts))
    if not result.success or not troubles:
        return float(result.success), result
    ignored = "" if query.avoid_collisions else "; collisions are avoided even without avoid_collisions"
    fraction = float(legs.count(np.array(max(place, 0.0)))) / len(query.waypoints)
    return fraction, replace(result, message=f"{100 * fraction:.1f} % of the path is valid: {troubles[0]}{ignored}")
