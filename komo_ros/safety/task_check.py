"""Checking the constraints among a request's tasks on the timed trajectory: at the steps, and between them."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.motion.spline import KNOT
from komo_ros.motion.task import ScheduledTask, Task, nearest_signs
from komo_ros.motion.task_map import Motion, quaternion_in, reach_of, rows_of
from komo_ros.optim.problem import Mode
from komo_ros.safety.specification import Pause
from komo_ros.safety.trajectory import Trajectory, start_of

SAMPLES = 8  # within each step
_CHUNK = 256  # samples between two looks at the clock


def _resampled(world: World, trajectory: Trajectory, lead: int) -> Motion:
    """Return the curve as a spline with `SAMPLES` times the steps, rebuilt from the published points."""
    count = SAMPLES * (len(trajectory.times) - 1)
    tau = trajectory.duration / count
    times = np.arange(2, count + 2) * tau
    controls = trajectory.sample(times) - tau**2 / 6 * trajectory.sample(times, 2)
    return Motion(world, np.concatenate([start_of(trajectory).prefix(lead, tau)[0], controls]), lead, tau, tau, KNOT)


def _worst_miss(scheduled: ScheduledTask, motion: Motion, pause: Pause) -> tuple[float, float]:
    """Return the largest miss and its time. Between two steps, anything between their two targets is no miss."""
    task, worst, when = scheduled.task, 0.0, 0.0
    first = scheduled.steps[0] * SAMPLES + (0 if task.window[0] == 0 < task.window[1] else SAMPLES - 1)
    end = (scheduled.steps[-1] + 1) * SAMPLES
    for begin in range(first, end, _CHUNK):
        pause()
        samples = np.arange(begin, min(begin + _CHUNK, end))
        rows = rows_of(task.map, motion, samples, task.order)
        precisions, targets = scheduled.tables(rows.size)
        after, at = rows.steps // SAMPLES, rows.dimensions
        before = np.where(rows.steps % SAMPLES == SAMPLES - 1, after, np.maximum(after - 1, 0))
        misses: list[Array] = []
        for steps in (before, after):
            values = rows.values
            if task.order == 0 and quaternion_in(task.map) is not None:
                values = (
                    values
                    * nearest_signs(task.map, values.reshape(-1, rows.size), targets[steps[:: rows.size]]).ravel()
                )
            misses.append((values - targets[steps, at]) * np.sign(precisions[steps, at]))
        miss = np.minimum(*misses)
        if task.mode == Mode.EQUALITY:
            miss = np.maximum(miss, -np.maximum(*misses))
        # A target that varies says nothing of the time before the first step.
        unset = (rows.steps < SAMPLES - 1) & (targets[0, at] != targets[min(1, len(targets) - 1), at])
        miss = np.where(
            (precisions[before, at] == 0) | (precisions[after, at] == 0) | unset, 0.0, np.nan_to_num(miss, nan=np.inf)
        )
        if miss.max(initial=0) > worst:
            worst, when = float(miss.max()), float(rows.steps[miss.argmax()] + 1) * motion.tau
    return worst, when


class TaskConstraint(NamedTuple):
    """A task that must hold to within `tolerance`, in its map's units."""

    task: Task
    tolerance: float

    def fault(self, world: World, trajectory: Trajectory, pause: Pause) -> str:
        """Return by how much and when it is missed, or nothing."""
        task, tolerance = self
        motion = _resampled(world, trajectory, reach_of(task.map, len(KNOT), task.order) + len(KNOT))
        miss, when = _worst_miss(ScheduledTask(task, len(trajectory.times) - 1), motion, pause)
        if miss > tolerance:
            return f"task '{task.name}' is missed by {miss:.3g} at {when:.3g} s, and its tolerance is {tolerance:.3g}"
        return ""
