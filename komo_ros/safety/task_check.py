"""Judging a task's constraint over its whole window: at every instant where its map has a bound, else at samples."""

import math
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, IntArray
from komo_ros.motion.joint_maps import Time
from komo_ros.motion.spline import KNOT
from komo_ros.motion.task import ScheduledTask, Task, nearest_signs
from komo_ros.motion.task_map import Motion, is_pointwise, quaternion_in, reach_of, rows_of, values_of
from komo_ros.motion.tool_maps import FrameSpeed, OnRoute
from komo_ros.safety.band import Band, excess
from komo_ros.safety.between import PARTS, Breach, find_breach, higher_end, stray
from komo_ros.safety.frame_rates import Curvature, curvature_of
from komo_ros.safety.route_check import RouteConstraint
from komo_ros.safety.speed_check import speed_fault
from komo_ros.safety.trajectory import Trajectory, start_of

_CHUNK = 256  # samples between two looks at the clock


class TaskConstraint(NamedTuple):
    """A task that must hold to within `tolerance`, in its map's units. The steps must be equal, from time zero."""

    task: Task
    tolerance: float
    parts: int = 1  # of the trajectory's steps to each of the task's

    def fault(self, world: World, trajectory: Trajectory, pause: Pause) -> str:
        """Return by how much and when it is missed, or nothing."""
        task, tolerance, parts = self
        if isinstance(task.map, OnRoute):
            return RouteConstraint(task.map).fault(world, trajectory, pause)
        if isinstance(task.map, FrameSpeed):
            return speed_fault(world, trajectory, task.map, pause)
        scheduled = ScheduledTask(task, max((len(trajectory.times) - 1) // parts, 1))
        curvature = curvature_of(world, trajectory, task.map, task.order)
        if curvature or (task.order == 0 and (is_pointwise(task.map) or isinstance(task.map, Time))):
            misses = _Misses(world, trajectory, scheduled, curvature)
            breach = find_breach(misses.spans, misses.look, tolerance, pause)
        else:
            breach = _worst_sample(world, trajectory, scheduled, pause)
        if breach is None or breach.value <= tolerance:
            return ""
        miss, when = breach
        return f"task '{task.name}' is missed by {miss:.3g} at {when:.3g} s, and its tolerance is {tolerance:.3g}"


class _Misses:
    """A map that can be read at any instant, against its band. With no `curvature`, only the samples count."""

    def __init__(self, world: World, trajectory: Trajectory, scheduled: ScheduledTask, curvature: Curvature | None):
        self._world, self._trajectory, self._task, self._curvature = world, trajectory, scheduled.task, curvature
        size = self._values(trajectory.times[:1]).shape[1]
        precisions, targets = scheduled.wanted(size)
        (begin, end), knots = scheduled.span, scheduled.steps + 1.0
        points = np.arange(len(trajectory.times)) * scheduled.count / (len(trajectory.times) - 1)
        inner = points if len(points) == scheduled.count + 1 else np.union1d(points, knots)
        marks = np.concatenate([[begin], inner[(begin < inner) & (inner < end)], [end]])
        spans = np.column_stack([marks[:-1], marks[1:]])
        if (np.sign(precisions) != np.sign(precisions[0])).any() or (targets != targets[0]).any():
            spans = np.vstack([spans, np.column_stack([knots, knots])])  # a step asks more than its two sides
        places, band = spans.mean(axis=1), Band(scheduled, size)
        self._pieces, self._targets = points[1:-1].searchsorted(places, "right"), band.target(places)
        self._low, self._high = band.bounds(places[:, None], np.arange(size))
        self.spans = np.interp(spans, points, trajectory.times)

    def _values(self, times: Array) -> Array:
        if isinstance(self._task.map, Time):
            return times[:, None]
        values, jacobian = values_of(self._task.map, self._world, self._trajectory.sample(times))
        return (jacobian @ self._trajectory.sample(times, 1)[:, :, None])[:, :, 0] if self._task.order else values

    def look(self, which: IntArray, times: Array) -> tuple[Array, Array]:
        """Return the miss at `times`, and the most that it can be between them."""
        task_map, flat, at = self._task.map, self._values(times.ravel()), quaternion_in(self._task.map)
        if at is not None:
            flat = flat * nearest_signs(task_map, flat, np.repeat(self._targets[which], PARTS + 1, axis=0))
        values, low, high = flat.reshape(*times.shape, -1), self._low[which, None], self._high[which, None]
        misses = excess(values, low, high)
        bounds = higher_end(misses)
        if self._curvature is not None:
            strays = stray(self._curvature(self._pieces[which], times), times)
            if at is not None:
                part = slice(at, at + 4)
                # The quaternion's speed is at most the root of its curvature, so this is the most that it turns.
                turns = np.sqrt(8 * strays[:, :, -1:])
                alike = (values[:, :, part] * self._targets[which, None, part]).sum(axis=2, keepdims=True)
                flipped = higher_end(excess(-values, low, high))[:, :, part]
                may_flip = -higher_end(-alike) <= turns
                bounds[:, :, part] = np.maximum(bounds[:, :, part], np.where(may_flip, flipped, -np.inf))
            bounds += strays
        return misses.max(axis=2), bounds.max(axis=2)


def _resampled(world: World, trajectory: Trajectory, lead: int) -> Motion:
    """Return the curve as a spline with `PARTS` times the steps, rebuilt from the published points."""
    count = PARTS * (len(trajectory.times) - 1)
    tau = trajectory.duration / count
    times = np.arange(2, count + 2) * tau
    controls = trajectory.sample(times) - tau**2 / 6 * trajectory.sample(times, 2)
    return Motion(world, np.concatenate([start_of(trajectory).prefix(lead, tau)[0], controls]), lead, tau, tau, KNOT)


def _worst_sample(world: World, trajectory: Trajectory, scheduled: ScheduledTask, pause: Pause) -> Breach:
    """Return the largest miss of a map that reads several steps, at samples that cover the window."""
    task, (begin, end), worst = scheduled.task, scheduled.span, Breach(0.0, 0.0)
    motion = _resampled(world, trajectory, reach_of(task.map, len(KNOT), task.order) + len(KNOT))
    each = PARTS * (len(trajectory.times) - 1) / scheduled.count  # samples to a step of the task
    samples = np.arange(max(math.floor(begin * each), 1) - 1, max(math.ceil(end * each), 1))
    for chunk in np.split(samples, range(_CHUNK, len(samples), _CHUNK)):
        pause()
        rows = rows_of(task.map, motion, chunk, task.order)
        misses = excess(rows.values, *Band(scheduled, rows.size).bounds((rows.steps + 1) / each, rows.dimensions))
        misses[np.isnan(misses)] = np.inf
        if misses.max(initial=0) > worst.value:
            worst = Breach(float(misses.max()), float(rows.steps[misses.argmax()] + 1) * motion.tau)
    return worst
