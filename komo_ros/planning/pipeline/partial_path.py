"""As much of a Cartesian path as is valid, as MoveIt's compute_cartesian_path gives it.

A point of the path is given by its distance from the start, measured as in `CartesianPath`.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.collision.world import CollisionWorld
from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.request import JointGoal, PoseGoal, Request, Result, amended
from komo_ros.planning.pipeline.regions import RegionRequest, along_lines
from komo_ros.planning.tuning import PIPELINE
from komo_ros.timing.retime import with_more_points
from komo_ros.trajectory.cartesian_path import CartesianPath, subdivided
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.trajectory.tuning import TUNING as PATH_TUNING

_TURN_LENGTH = PATH_TUNING.metres_per_radian
_SHARP = 1e-5, 1e-4  # metres and radians, so small that the path keeps its corners
_ON_THE_WAY = (Status.NO_SOLUTION, Status.GOAL_UNREACHABLE, Status.GOAL_IN_COLLISION)


class JumpThresholds(NamedTuple):
    """The most that the joints may move while the frame moves by one step. Infinity sets no limit."""

    relative: float = np.inf  # times the mean of all steps
    prismatic: float = np.inf  # metres
    revolute: float = np.inf  # radians


class PartialPath:
    """Straight lines of a frame from where it stands in `world` at `start`, through waypoints in the root frame."""

    def __init__(
        self, world: CollisionWorld, start: Array, frame: str, waypoints: Sequence[Pose], max_step: float
    ) -> None:
        self._world, self._start, self._frame, self._waypoints = world, start, frame, waypoints
        self._max_step = max_step
        poses = np.array([world.transform(frame, start), *(pose.matrix for pose in waypoints)])
        self._path = CartesianPath(poses, 0.0, *_SHARP)

    def _request(self, base: RegionRequest, distance: float) -> Request:
        """Return the request for the path up to a distance."""
        if distance <= 0:
            return replace(base, goal=JointGoal(self._start), tasks=(), speed=None)
        *through, last = self._waypoints
        if distance < self._path.length:
            T, through = np.eye(4), through[: self._path.corners.searchsorted(distance) - 1]
            (T[:3, 3],), (T[:3, :3],) = self._path.at(np.array([distance]))
            last = Pose.from_matrix(T)
        return along_lines(replace(base, goal=PoseGoal(self._frame, last, through=through), ends_at_dead_end=True))

    def _stopped_at(self, failure: Result, tried: float) -> float:
        """Return the last distance up to `tried` at which the path comes nearest to where a plan failed."""
        if failure.state is None:
            return tried
        T = self._world.transform(self._frame, list(failure.state.values()))
        distances = np.linspace(0, tried, min(int(4 * tried / PIPELINE.finest_cut) + 2, 20_000))
        positions, rotations = self._path.at(distances)
        turns = Rotation.from_matrix(rotations @ T[:3, :3].T).magnitude()
        misses = np.linalg.norm(positions - T[:3, 3], axis=1) + _TURN_LENGTH * turns
        return float(distances[misses <= misses.min() + distances[1] / 2][-1])

    def _travel(self, motion: Trajectory) -> tuple[Array, Array]:
        """Return some times in each piece, and the distance that the frame has covered by each."""
        times = subdivided(motion.times, np.full(len(motion.times) - 1, PIPELINE.travel_samples))
        states = self._world.frame(self._frame, motion.sample(times))
        turns = Rotation.from_matrix(states.rotation[:-1].transpose(0, 2, 1) @ states.rotation[1:]).magnitude()
        steps = np.maximum(np.linalg.norm(np.diff(states.position, axis=0), axis=1), _TURN_LENGTH * turns)
        return times, np.r_[0.0, np.cumsum(steps)]

    def _first_jump(self, motion: Trajectory, most: JumpThresholds) -> float | None:
        """Return the distance from which one step moves the joints by more than a threshold."""
        if min(most) == np.inf:
            return None
        times, travel = self._travel(motion)
        distances = np.linspace(0, travel[-1], min(int(travel[-1] / self._max_step) + 2, 10 * sizes.STEPS))
        steps = np.abs(np.diff(motion.sample(np.interp(distances, travel, times)), axis=0))
        kinds = {joint.name: joint.kind for joint in self._world.robot.joints}
        each = [most.prismatic if kinds[name] == "prismatic" else most.revolute for name in motion.joint_names]
        jumps = (steps > each).any(axis=1) | (steps.sum(axis=1) / most.relative > steps.sum(axis=1).mean())
        return float(distances[jumps.argmax()]) if jumps.any() else None

    def _longest_part(self, follow: Callable[[float], Result], seconds: float) -> tuple[float, Result, str]:
        """Bisect for the furthest distance that can be reached. Return it, its motion, and what stops the whole path.

        Until a part is valid, each try ends a little before where the last one failed, which mostly saves the rest.
        """
        step, end = min(max(self._max_step, PIPELINE.finest_cut), PIPELINE.coarsest_cut), time.monotonic() + seconds
        good, best, bad, distance, back, cause = 0.0, None, self._path.length, self._path.length, step, ""
        while True:
            if (result := follow(distance)).success:
                good, best = distance, result
            elif result.status not in _ON_THE_WAY or not distance:
                return 0.0, result, cause
            else:
                bad, cause = self._stopped_at(result, distance), cause or result.message
                bad = bad if bad > good + step or not best else distance
            if bad - good <= 1.01 * step or time.monotonic() > end:
                return good, best or follow(0.0), cause
            distance, back = (good + bad) / 2 if best else max(bad - back, (good + bad) / 2), 3 * back

    def plan(
        self,
        base: RegionRequest,
        jumps: JumpThresholds,
        plan: Callable[[Request], Result],
        validate: Callable[[Trajectory], Result],
        seconds: float,
    ) -> tuple[float, Result]:
        """Return the share of the waypoints that is valid, and a motion along it with points `max_step` apart at most.

        `plan` and `validate` are a planner's, and `seconds` is its deadline.
        """

        def follow(distance: float) -> Result:
            return plan(self._request(base, distance))

        distance, result, cause = self._longest_part(follow, PIPELINE.partial_deadlines * seconds)
        while distance > 0 and result.trajectory and (jump := self._first_jump(result.trajectory, jumps)) is not None:
            distance, jumps = min(jump, distance - PIPELINE.finest_cut), jumps._replace(relative=np.inf)
            result, cause = follow(distance), "the joints move by more than a jump threshold in the next step"
        if (motion := result.trajectory) is None:
            return 0.0, result
        samples = PIPELINE.travel_samples
        longest = np.diff(self._travel(motion)[1]).reshape(-1, samples).max(axis=1) * samples
        counts = np.ceil(1.05 * longest / max(self._max_step, self._path.length / sizes.STEPS)).astype(np.int64)
        if not (dense := validate(with_more_points(motion, counts))).success:
            return 0.0, dense
        corners = self._path.corners
        fraction = float(np.interp(distance, corners, np.linspace(0, 1, len(corners)))) if cause else 1.0
        message = f"{100 * fraction:.1f} % of the path is valid: {cause}" if cause else result.message
        return fraction, amended(dense, message=message, warnings=result.warnings, parameters=result.parameters)
