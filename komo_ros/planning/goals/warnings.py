"""Sentences about a valid motion that does not do all that its goal's author probably expects."""

from collections.abc import Iterator

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.goal import ResolvedGoal
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.tuning import GOALS
from komo_ros.tasks.frame_maps import FrameAcceleration, FrameSpeed, OnCartesianPath, relative_transform
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.path_checks import rates_at
from komo_ros.validation.requirements import pose_errors

_USE_WORKPIECE = "to follow that frame as it moves, name it as the workpiece in place of relative_to"


def reference_warnings(context: PlanningContext, goal: ResolvedPoseGoal, start: Array, states: Array) -> Iterator[str]:
    """Say how far the `relative_to` frame has moved from where it was at `start`, at the worst of `states` (S, n)."""
    if (reference := goal.reference) is None:
        return
    frame = goal.choices.frame
    T_root_start = context.world.transform(reference.name, start)
    T_root_reference, T_root_tool = np.tile(np.eye(4), (2, len(states), 1, 1))
    for T, name in ((T_root_reference, reference.name), (T_root_tool, frame)):
        placed = context.world.frame(name, states)
        T[:, :3, :3], T[:, :3, 3] = placed.rotation, placed.position
    errors = pose_errors(T_root_reference @ np.linalg.inv(T_root_start) @ T_root_tool, T_root_tool, 7)
    metres, radians = np.max(errors, axis=1)
    if np.greater((metres, radians), tight_tolerances(context)).any():
        yield (
            f"the goal is relative to '{reference.name}' as it stood at the start, but a planned joint moves that "
            f"frame: measured in it, '{frame}' is off by {metres:.2g} m and {radians:.2g} rad; {_USE_WORKPIECE}"
        )


def _longest_ramp(context: PlanningContext, trajectory: Trajectory) -> float:
    """Return the seconds in which the joints can easily reach their highest speeds of this motion from rest."""
    fastest, (acceleration, jerk) = np.abs(trajectory.velocities).max(axis=0), context.bounds[3:]
    seconds = (fastest / acceleration).max() + 2 * (acceleration / jerk).max()
    return float(seconds + 4 * trajectory.times[1])


def _lost_speed(
    context: PlanningContext, speed: FrameSpeed, trajectory: Trajectory, has_stops: bool, limits: str
) -> Iterator[str]:
    times = subdivided(trajectory.times, np.full(len(trajectory.times) - 1, GOALS.speed_samples))
    actual, ramp = rates_at(context.world, trajectory, speed, times), _longest_ramp(context, trajectory)
    at_speed = times[actual >= GOALS.kept_speed * speed.limit]
    between = np.flatnonzero((times >= at_speed.min(initial=ramp)) & (times <= at_speed.max(initial=times[-1] - ramp)))
    if not len(at_speed):
        what = f"reaches only {actual.max():.3g} m/s"
    elif actual[slowest := between[actual[between].argmin()]] < GOALS.kept_speed * speed.limit:
        q = trajectory.sample(times[slowest])
        x, y, z = relative_transform(context.world, speed.frame, speed.relative_to, q)[:3, 3]
        what = f"slows to {actual[slowest]:.3f} m/s at {times[slowest]:.3g} s (at [{x:.3f}, {y:.3f}, {z:.3f}])"
    else:
        return
    if context.parameters.duration:
        why = "duration slows the whole motion"
    elif has_stops and len(at_speed):
        why = "it stops at sharp corners, for want of a blend"
    else:
        why = f"{limits} allow no more"
    yield f"tool_speed is {speed.limit:g} m/s, but '{speed.frame}' {what}: {why}"


def motion_warnings(context: PlanningContext, goal: ResolvedGoal, trajectory: Trajectory | None) -> list[str]:
    """Return what became of the frame that a goal is relative to, and of the speed along its Cartesian path."""
    if not isinstance(goal, ResolvedPoseGoal):
        return []
    maps, warnings = [task.map for task in goal.path_tasks], list[str]()
    path = next((each for each in maps if isinstance(each, OnCartesianPath)), None)
    if path and goal.reference and goal.reference.locked.any():
        names = ", ".join(f"'{name}'" for name in goal.reference.locked_names(context))
        warnings.append(
            f"the path is relative to '{goal.reference.name}', so the joints that move it stay still: {names}; "
            f"{_USE_WORKPIECE}"
        )
    if trajectory is None:
        return warnings
    states = trajectory.positions
    warnings += reference_warnings(context, goal, states[0], states if path else states[-1:])
    limits = "tool_acceleration and " * any(isinstance(each, FrameAcceleration) for each in maps) + "the joints' limits"
    for speed in maps:
        if path and isinstance(speed, FrameSpeed):
            warnings += _lost_speed(context, speed, trajectory, len(path.cartesian_path.stops) > 2, limits)
    return warnings
