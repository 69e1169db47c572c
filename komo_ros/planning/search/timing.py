"""From paths to a first spline, and from an optimized spline to the quickest one that keeps the limits."""

import math
from collections.abc import Sequence

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.residuals import Mode
from komo_ros.jit.decorators import inner_kernel, lean_kernel
from komo_ros.jit.vectors import assign, mix
from komo_ros.planning.base.context import PlanningContext
from komo_ros.tasks.task import ScheduledTask, Task
from komo_ros.tasks.task_map import is_pointwise, values_of
from komo_ros.timing.limits import TimingLimits, timing_limits
from komo_ros.timing.rescale import shortest_dt, with_dt
from komo_ros.timing.tuning import TUNING as TIMING
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import from_spline

SHORTEST_STEP = TIMING.min_dt
_PACED = 1.0  # seconds, at least, of a seed whose pace a task sets; it may stand still
_STRIDE = 0.3  # radians of path for each step
_FEWEST, _CRUISING, _MOST = 16, 21, 48
_EASED = 1.002  # were a seed exactly at its limits, rounding would choose which of them the first step minds


def limits_of(context: PlanningContext, tasks: Sequence[Task] = ()) -> TimingLimits:
    """Return the limits to time a request within, with the tool speeds among `tasks`."""
    return timing_limits(context.world, context.limits, context.parameters.ramp_time).with_tasks(tasks)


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
    path, rates = np.array(path, order="C"), context.bounds[2:]
    ramps = _ramps(path, rates, context.parameters.ramp_time)
    return min(max(math.ceil(longest_and_whole(path)[1] / _STRIDE), _FEWEST, int(min(ramps, _CRUISING))), _MOST)


@inner_kernel
def _seconds(path: Array, edge: int, limits: Array) -> float:
    most = 0.0
    for j in range(len(limits)):
        most = max(most, abs(path[edge + 1, j] - path[edge, j]) / limits[j])
    return most


@lean_kernel
def _ramps(path: Array, rates: Array, ramp_time: float) -> float:
    """Return how many times as long as it takes to gather speed the path takes at full speed."""
    cruise, push = 0.0, 0.0
    for edge in range(len(path) - 1):
        cruise, push = cruise + _seconds(path, edge, rates[0]), push + _seconds(path, edge, rates[1])
    return cruise / (push / cruise + ramp_time) if cruise > 0.0 else 0.0


@lean_kernel
def _traverse(path: Array, rates: Array, states: Array) -> float:
    cruise, push, ease = 0.0, 0.0, 0.0  # the first is the seconds at full speed
    for edge in range(len(path) - 1):
        cruise += _seconds(path, edge, rates[0])
        push, ease = push + _seconds(path, edge, rates[1]), ease + _seconds(path, edge, rates[2])
    ramp = min(push / cruise, np.sqrt(push))
    duration, edge, passed = push / ramp + ramp, 0, 0.0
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
    return max(duration, (32 * ease) ** (1 / 3)) if cruise >= 1e-12 else 0.0


def traverse(context: PlanningContext, path: Array, intervals: int) -> tuple[Array, float]:
    """Run along a path from rest to rest. Return the states after each of equal intervals, and the time it takes."""
    states = np.empty((intervals, path.shape[1]))
    return states, _traverse(np.array(path, order="C"), context.bounds[2:], states)


def unobstructed(context: PlanningContext, spline: Spline) -> float:
    """Return about the seconds in which a spline's end could be reached from rest, were nothing in the way."""
    return float(context.time_bound(spline.controls[-1])) + 2 * context.parameters.ramp_time


def braking_time(context: PlanningContext) -> float:
    """Return the seconds in which all joints stop together, with some to spare."""
    return (
        1.1 * float((np.abs(context.start.velocity) / context.limits.acceleration).max())
        + context.parameters.ramp_time
        + SHORTEST_STEP
    )


def first_spline(context: PlanningContext, legs: list[tuple[Array, int]], brake_first: bool = False) -> Spline:
    """Join paths, each of which takes its number of steps. The first begins where a moving start comes to rest."""
    parts, tau = [], SHORTEST_STEP
    stop = braking_time(context) if context.start.moving else 0.0
    for index, (path, steps) in enumerate(legs):
        # Control point t acts most on step t + 1, and the last three are equal.
        count = steps - (index == 0) - (index == len(legs) - 1)
        if count < 1:
            continue
        states, duration = traverse(context, path, count)
        if index == 0 and brake_first and (waiting := min(round(count * stop / (stop + duration + 1e-9)), count - 1)):
            states, duration = (
                np.vstack([path[:1]] * waiting + [traverse(context, path, count - waiting)[0]]),
                duration + stop,
            )
        parts.append(states)
        tau = max(tau, (duration + stop * (index == 0 and not brake_first)) / count)
    total, end = sum(steps for _, steps in legs), legs[-1][0][-1:]
    controls = np.concatenate([*parts, end, end])[:total]
    controls[-3:] = end
    if stop:
        left = np.maximum(1 - np.arange(2, total - 1) * tau / stop, 0)
        controls[:-3] += left[:, None] ** 2 * (context.start.position - legs[0][0][0])
    return Spline(context.start, controls, _EASED * tau)


def sets_pace(task: Task) -> bool:
    """Return whether a task holds a speed for half the motion or more. The rest is then no place for a dash."""
    holds = task.order == 1 and task.mode == Mode.EQUALITY and task.target is not None and is_pointwise(task.map)
    return bool(holds and task.window[1] - task.window[0] >= 0.5 and np.any(task.target))


def at_task_pace(context: PlanningContext, seed: Spline, tasks: Sequence[Task]) -> Spline:
    """Return a seed slowed down to the speeds that the tasks allow or hold."""
    limits = limits_of(context, tasks)
    tau = max(seed.tau, shortest_dt(seed, limits)) if limits.frames else seed.tau
    for task in filter(sets_pace, tasks):
        scheduled = ScheduledTask(task, len(seed.controls))
        values = values_of(task.map, context.world, from_spline(context.world.joint_names, seed).positions)[0]
        precisions, targets = (table[scheduled.steps] for table in scheduled.tables(values.shape[1]))
        way = np.linalg.norm(np.diff(values, axis=0)[scheduled.steps] * (precisions != 0), axis=1).sum()
        tau = max(
            tau,
            _PACED / len(seed.controls),
            float(way / max(np.linalg.norm(targets * (precisions != 0), axis=1).sum(), 1e-6)),
        )
    return seed._replace(tau=tau)


def clamp_and_rescale(context: PlanningContext, spline: Spline, retime: bool, tasks: Sequence[Task] = ()) -> Spline:
    """Clip the control points to the position limits, and give the spline a step of whole nanoseconds."""
    spline = spline._replace(
        controls=np.minimum(np.maximum(spline.controls, context.limits.lower), context.limits.upper)
    )
    return with_dt(spline, shortest_dt(spline, limits_of(context, tasks)) if retime else spline.tau)
