"""A goal's `min_tool_speed`: the speeds to time a path at, and where and why a motion falls below it.

The validator has the last word. This only tells the planner to try something else, and the user what is in the way.
"""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.request import Result, amended
from komo_ros.planning.cartesian.problem import CartesianFailure, CartesianProblem, place_on
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.tuning import CARTESIAN, GOALS
from komo_ros.tasks.frame_maps import FrameAcceleration, FrameSpeed, OnCartesianPath
from komo_ros.trajectory.cartesian_path import CartesianPath, subdivided
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import Trajectory, from_spline
from komo_ros.trajectory.tuning import TUNING as PATH_TUNING
from komo_ros.trajectory.usage import LimitName
from komo_ros.validation.path_checks import RAMP_SHARE, MinSpeedConstraint


def min_speed_of(problem: Problem) -> MinSpeedConstraint | None:
    """Return the goal's constraint, if it has one."""
    return next((each for each in problem.goal.constraints if isinstance(each, MinSpeedConstraint)), None)


def _tool_speed(problem: Problem) -> float:
    return next((task.map.limit for task in problem.tasks if isinstance(task.map, FrameSpeed)), np.inf)


def speeds_to_try(context: PlanningContext, problem: Problem, path: CartesianPath, s: Array) -> list[float]:
    """Return the tool's top speed, and then an even one for the path through `s`, in case that dips less.

    A quick motion that is slowed to a `duration` is mostly ramps, so the even speed nearly fills that.
    """
    most, duration = _tool_speed(problem), context.parameters.duration
    if (least := min_speed_of(problem)) is None:
        return [most]
    length = float(np.linalg.norm(np.diff(path.at(s)[0], axis=0), axis=1).sum())
    even = length / max(duration - least.ramp, duration / 2) if duration else CARTESIAN.even_speed * least.speed
    return [most, even] if even < most else [most]


def stop_on_the_way(context: PlanningContext, problem: Problem, path: OnCartesianPath) -> Result | None:
    """Return the failure of a path that has a corner to stop at, which no posture changes. It has no state."""
    if (least := min_speed_of(problem)) is None or len(stops := path.cartesian_path.stops) <= 2:
        return None
    cause = f"min_tool_speed is {least.speed:g}, but it must stop at a sharp corner, for want of a blend"
    return amended(CartesianFailure(stops[1], context.start.position, cause).result(context, path), state=None)


def _tightest_limit(context: PlanningContext, problem: Problem, trajectory: Trajectory, times: Array) -> LimitName:
    """Return the limit that a quicker motion would pass first within these times, apart from the tool's speed."""
    limits = context.timing.with_tasks(task for task in problem.tasks if isinstance(task.map, FrameAcceleration))
    states = [trajectory.sample(times, order) for order in range(4)]
    ratios = {name: ratio.max() for name, ratio in limits.sampled_ratios(states[:3]).items()}
    for order, kind in enumerate(("velocity", "acceleration", "jerk"), 1):
        shares = np.abs(states[order]).max(axis=0) / getattr(limits.joints, kind)
        ratios |= {(kind, name): share ** (1 / order) for name, share in context.by_name(shares).items()}
    return max(ratios, key=ratios.__getitem__)


def _cause(cartesian: CartesianProblem, s: float, q: Array, limit: LimitName, at_ramp: bool) -> str:
    (kind, name), path = limit, cartesian.path
    words = "tool_acceleration allows no more" if kind == "tool_acceleration" else f"'{name}' is at its {kind} limit"
    if np.linalg.svd(cartesian.jacobians(q[None])[0], compute_uv=False)[cartesian.rank - 1] < CARTESIAN.near_singular:
        return f"near a singularity, {words}"
    if kind == "velocity":
        return words
    if at_ramp:
        return f"{words}, so a ramp takes too long or more than {100 * RAMP_SHARE:g} % of the path"
    is_corner = (np.abs(path.corners[1:-1] - s) <= max(path.blend, PATH_TUNING.widest_window)).any()
    return f"in a corner, {words}; a wider blend may help" if is_corner else words


def too_slow(
    context: PlanningContext, problem: Problem, cartesian: CartesianProblem, spline: Spline, s: Array, stretch: float
) -> CartesianFailure | None:
    """Return where and why a spline, with `s` at its knots, is too slow. A `duration` has slowed it by `stretch`."""
    if (least := min_speed_of(problem)) is None:
        return None
    trajectory = from_spline(context.world.joint_names, spline)
    first, last = least.between_ramps(context.world, trajectory)
    times = subdivided(trajectory.times, np.full(len(spline.controls), GOALS.speed_samples)).clip(first, last)
    speeds = least.speeds(context.world, trajectory, times)
    if (speed := speeds.min()) >= least.speed:
        return None
    when = times[speeds.argmin()]
    here, q = float(np.interp(when, trajectory.times, s)), trajectory.sample(when)
    if speed * stretch >= least.speed or (context.parameters.duration and speeds.max() < least.speed):
        cause = "duration slows the whole motion"
    elif speed >= (1 - GOALS.speed_tolerance) * _tool_speed(problem):
        cause = "tool_speed leaves too little room above it"
    else:
        around = times[np.abs(times - when) <= 2 * spline.dt + context.parameters.ramp_time]
        cause = _cause(cartesian, here, q, _tightest_limit(context, problem, trajectory, around), when in (first, last))
    where = place_on(cartesian.path, here, cartesian.tool.relative_to)
    return CartesianFailure(
        None, q, f"min_tool_speed is {least.speed:g}, but it runs at {speed:.3g} m/s at {where}: {cause}"
    )
