"""The timing of an initial guess, and of a spline that the optimizer has made.

A guess runs along its path with a trapezoidal velocity profile that ignores the corners. The optimizer does the rest.
"""

import math
from collections.abc import Sequence

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.numerics import Mode
from komo_ros.jit.decorators import inner_kernel, lean_kernel, shared_kernel
from komo_ros.jit.vectors import assign, mix
from komo_ros.kinematics.kinematics import seconds_between
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.tuning import SEARCH
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.tasks.task import ScheduledTask, Task
from komo_ros.tasks.task_map import is_pointwise, values_of
from komo_ros.timing.limits import TimingLimits
from komo_ros.timing.rescale import sampled_dt, shortest_dt, with_dt
from komo_ros.timing.tuning import TUNING as TIMING
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import from_spline


@lean_kernel
def longest_and_whole(path: Array) -> tuple[float, float]:
    """Return the length of a path's longest edge, and of all."""
    longest, whole = 0.0, 0.0
    for i in range(1, len(path)):
        total = 0.0
        for j in range(path.shape[1]):
            total += (path[i, j] - path[i - 1, j]) ** 2
        longest, whole = max(longest, np.sqrt(total)), whole + np.sqrt(total)
    return longest, whole


def steps_for(context: PlanningContext, path: Array) -> int:
    """Return a number of steps that suits a path's length.

    A spline loses two steps in starting and stopping, so a motion that mostly cruises gets a few more.
    """
    path = np.array(path, order="C")
    cruise, by_acceleration, _ = _totals(path, context.bounds[2:])
    ramps = cruise / (by_acceleration / cruise + context.parameters.ramp_time) if cruise else 0.0  # of gathering speed
    by_length, by_ramps = math.ceil(longest_and_whole(path)[1] / SEARCH.step_length), min(ramps, SEARCH.cruising_steps)
    return min(max(by_length, SEARCH.fewest_steps, int(by_ramps)), SEARCH.most_steps)


@inner_kernel
def _seconds(path: Array, edge: int, limits: Array) -> float:
    most = 0.0
    for j in range(len(limits)):
        most = max(most, abs(path[edge + 1, j] - path[edge, j]) / limits[j])
    return most


@shared_kernel
def _totals(path: Array, rates: Array) -> tuple[float, float, float]:
    """Return the path's length in units of the limits of velocity (so in seconds), acceleration and jerk."""
    cruise, by_acceleration, by_jerk = 0.0, 0.0, 0.0
    for edge in range(len(path) - 1):
        cruise += _seconds(path, edge, rates[0])
        by_acceleration += _seconds(path, edge, rates[1])
        by_jerk += _seconds(path, edge, rates[2])
    return cruise, by_acceleration, by_jerk


@lean_kernel
def _traverse(path: Array, rates: Array, states: Array) -> float:
    cruise, by_acceleration, by_jerk = _totals(path, rates)
    ramp = min(by_acceleration / cruise, np.sqrt(by_acceleration))
    duration, edge, passed = by_acceleration / ramp + ramp, 0, 0.0
    for i in range(len(states)):
        if i == len(states) - 1 or cruise < 1e-12:
            assign(states[i], path[-1])
            continue
        t, blend = (i + 1) / len(states), ramp / duration
        covered = (min(t, blend) ** 2 - max(t - 1 + blend, 0.0) ** 2) / (2 * blend) + max(t - blend, 0.0)
        covered *= cruise / (1 - blend)
        while edge < len(path) - 2 and passed + _seconds(path, edge, rates[0]) <= covered:
            edge, passed = edge + 1, passed + _seconds(path, edge, rates[0])
        share = (covered - passed) / (_seconds(path, edge, rates[0]) + 1e-300)
        mix(path[edge], path[edge + 1], min(share, 1.0), states[i])
    return max(duration, (32 * by_jerk) ** (1 / 3)) if cruise >= 1e-12 else 0.0


def traverse(context: PlanningContext, path: Array, intervals: int) -> tuple[Array, float]:
    """Run along a path from rest to rest. Return the states after each of equal intervals, and the time it takes."""
    states = np.empty((intervals, path.shape[1]))
    return states, _traverse(np.array(path, order="C"), context.bounds[2:], states)


def unobstructed(context: PlanningContext, spline: Spline) -> float:
    """Return about the seconds in which a spline's end could be reached from rest, were nothing in the way."""
    ends = context.start.position.copy(), spline.controls[-1].copy()
    return seconds_between(*ends, context.rates) + 2 * context.parameters.ramp_time


def braking_time(context: PlanningContext) -> float:
    """Return the seconds in which all joints stop together, with some to spare."""
    least = float((np.abs(context.start.velocity) / context.limits.acceleration).max())
    return 1.1 * least + context.parameters.ramp_time + TIMING.min_dt


def first_spline(context: PlanningContext, paths: list[tuple[Array, int]], brake_first: bool = False) -> Spline:
    """Join paths, each of which takes its number of steps. The first begins where a moving start comes to rest."""
    parts, dt = [], TIMING.min_dt
    stop = braking_time(context) if context.start.moving else 0.0
    for index, (path, steps) in enumerate(paths):
        # Control point t acts most on step t + 1, and the last three are equal.
        count = steps - (index == 0) - (index == len(paths) - 1)
        if count < 1:
            continue
        states, duration = traverse(context, path, count)
        if index == 0 and brake_first and (waiting := min(round(count * stop / (stop + duration + 1e-9)), count - 1)):
            states = np.vstack([path[:1]] * waiting + [traverse(context, path, count - waiting)[0]])
            duration += stop
        parts.append(states)
        dt = max(dt, (duration + stop * (index == 0 and not brake_first)) / count)
    total, end = sum(steps for _, steps in paths), paths[-1][0][-1:]
    controls = np.concatenate([*parts, end, end])[:total]
    controls[-3:] = end
    if stop:
        left = np.maximum(1 - np.arange(2, total - 1) * dt / stop, 0)
        controls[:-3] += left[:, None] ** 2 * (context.start.position - paths[0][0][0])
    return Spline(context.start, controls, SEARCH.guess_slowdown * dt)


def holds_speed(task: Task) -> bool:
    """Return whether a task holds a speed for half the motion or more. Its duration is then not minimized."""
    holds = task.order == 1 and task.mode == Mode.EQUALITY and task.target is not None and is_pointwise(task.map)
    return bool(holds and task.window[1] - task.window[0] >= 0.5 and np.any(task.target))


def at_task_speed(context: PlanningContext, guess: Spline, tasks: Sequence[Task]) -> Spline:
    """Return an initial guess slowed down to the speeds that the tasks allow or hold."""
    if not tasks:
        return guess
    speeds = TimingLimits(*context.timing[:2]).with_tasks(task for task in tasks if isinstance(task.map, FrameSpeed))
    dt = max(guess.dt, sampled_dt(guess, speeds))
    for task in filter(holds_speed, tasks):
        scheduled = ScheduledTask(task, len(guess.controls))
        values = values_of(task.map, context.world, from_spline(context.world.joint_names, guess).positions)[0]
        precisions, targets = (table[scheduled.steps] for table in scheduled.tables(values.shape[1]))
        travel = np.linalg.norm(np.diff(values, axis=0)[scheduled.steps] * (precisions != 0), axis=1).sum()
        wanted = max(np.linalg.norm(targets * (precisions != 0), axis=1).sum(), 1e-6)
        dt = max(dt, SEARCH.min_task_duration / len(guess.controls), float(travel / wanted))
    return guess._replace(dt=dt)


def clamp_and_rescale(context: PlanningContext, spline: Spline, limits: TimingLimits | None) -> Spline:
    """Clip the control points to the position limits. With `limits`, make the spline as quick as those allow."""
    lower, upper = context.limits[:2]
    spline = Spline(spline.start, np.minimum(np.maximum(spline.controls, lower), upper), spline.dt)
    return with_dt(spline, spline.dt if limits is None else shortest_dt(spline, limits))
