"""The check of a task's constraint over its whole window: at every instant if its map has a bound, else at samples.

Time is counted here in the task's steps, and such a value is called a `phase`. Step t ends at phase t + 1.
"""

import math
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.numerics import Mode
from komo_ros.tasks.frame_maps import FrameRateLimit, OnCartesianPath
from komo_ros.tasks.joint_maps import Time
from komo_ros.tasks.task import ScheduledTask, Task, nearest_signs
from komo_ros.tasks.task_map import Motion, is_pointwise, quaternion_in, reach_of, rows_of, values_of
from komo_ros.trajectory.spline import KNOT
from komo_ros.trajectory.trajectory import Trajectory, start_of
from komo_ros.validation.interval_bounds import (
    PARTS,
    Curvature,
    Violation,
    chord_error,
    curvature_of,
    find_violation,
    higher_end,
)
from komo_ros.validation.path_checks import CartesianPathConstraint, rate_violation
from komo_ros.validation.tuning import TUNING


def _bounds_at_step(mode: Mode, precisions: Array, targets: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value that each entry may have."""
    has_low, has_high = (precisions != 0,) * 2 if mode == Mode.EQUALITY else (precisions < 0, precisions > 0)
    return np.where(has_low, targets, -np.inf), np.where(has_high, targets, np.inf)


class AllowedRange:
    """The values that a constraint allows at any phase.

    Between two steps, it is all that either allows and all between. Out to the window's edges, it is what is held
    there.
    """

    def __init__(self, scheduled: ScheduledTask, size: int) -> None:
        task, steps = scheduled.task, scheduled.steps
        self._first, self._last, self._mode = steps[0], steps[-1], task.mode
        self._precisions, self._targets = scheduled.tables(size)
        self._head, self._tail = (precision != 0 for precision, _ in scheduled.held_at_edges(size))
        if task.order == 0 and quaternion_in(task.map) is not None:
            # Each target takes the sign nearest to the one before, so that what lies between them is a short turn.
            signs = np.cumprod(nearest_signs(task.map, self._targets, np.roll(self._targets, 1, axis=0)), axis=0)
            self._precisions, self._targets = signs * self._precisions, signs * self._targets

    def _step(self, phases: Array) -> IntArray:
        return np.minimum(np.maximum(phases.astype(np.int64) - 1, self._first), self._last)

    def target(self, phases: Array) -> Array:
        """Return the target (K, d) of the step before each phase."""
        return self._targets[self._step(phases)]

    def bounds(self, phases: Array, dimensions: IntArray) -> tuple[Array, Array]:
        """Return the least and the greatest value of `dimensions` at `phases`, which broadcast together."""
        steps = np.array([self._step(phases), self._step(np.ceil(phases))])
        precisions, targets = self._precisions[steps, dimensions], self._targets[steps, dimensions]
        held = self._head[dimensions] | (phases >= self._first + 1)
        held = held & (self._tail[dimensions] | (phases <= self._last + 1))
        low, high = _bounds_at_step(self._mode, held * precisions, targets)
        return low.min(axis=0), high.max(axis=0)


def _excess(values: Array, low: Array, high: Array) -> Array:
    """Return how far values lie outside their bounds, which is negative inside. An entry with none may be anything."""
    if (is_free := np.isinf(low) & np.isinf(high)).any():
        values = np.where(is_free, 0.0, values)
    return np.maximum(values - high, low - values)


class TaskConstraint(NamedTuple):
    """A task that must hold to within `tolerance`, in its map's units. The steps must be equal, from time zero."""

    task: Task
    tolerance: float
    parts: int = 1  # of the trajectory's steps to each of the task's

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return by how much and when it is missed, or nothing."""
        task, tolerance, parts = self
        if isinstance(task.map, OnCartesianPath):
            return CartesianPathConstraint(task.map).violation(world, trajectory, check_cancel)
        if isinstance(task.map, FrameRateLimit):
            return rate_violation(world, trajectory, task.map, check_cancel)
        scheduled = ScheduledTask(task, max((len(trajectory.times) - 1) // parts, 1))
        curvature = curvature_of(world, trajectory, task.map, task.order)
        if curvature or (task.order == 0 and (is_pointwise(task.map) or isinstance(task.map, Time))):
            misses = _Misses(world, trajectory, scheduled, curvature)
            found = find_violation(misses.spans, misses.sample, tolerance, check_cancel)
        else:
            found = _worst_sample(world, trajectory, scheduled, check_cancel)
        if found is None or found.value <= tolerance:
            return ""
        miss, when = found
        return f"task '{task.name}' is missed by {miss:.3g} at {when:.3g} s, and its tolerance is {tolerance:.3g}"


class _Misses:
    """How far a map that can be read at any instant is outside its range. With no `curvature`, only samples count."""

    def __init__(
        self, world: CollisionWorld, trajectory: Trajectory, scheduled: ScheduledTask, curvature: Curvature | None
    ):
        self._world, self._trajectory, self._task, self._curvature = world, trajectory, scheduled.task, curvature
        (begin, end), knots = scheduled.span, scheduled.steps + 1.0
        points = np.arange(len(trajectory.times)) * scheduled.count / (len(trajectory.times) - 1)
        inner = points if len(points) == scheduled.count + 1 else np.union1d(points, knots)
        breaks = np.concatenate([[begin], inner[(begin < inner) & (inner < end)], [end]])
        first, last = breaks[:-1], breaks[1:]
        if not scheduled.is_steady:  # a step may ask more than its two sides
            first, last = np.concatenate([first, knots]), np.concatenate([last, knots])
        self._scheduled, self._phases = scheduled, (first + last) / 2
        self._pieces = points[1:-1].searchsorted(self._phases, "right")
        self._range: AllowedRange | None = None
        self.spans = np.interp(np.array([first, last]).T, points, trajectory.times)

    def _allowed(self, which: IntArray, size: int) -> tuple[Array, Array, Array]:
        """Return the target, the least and the greatest value of some spans, each of which broadcasts to (K, 1, d)."""
        scheduled, phases = self._scheduled, self._phases[which]
        if scheduled.is_steady:
            precision, target = (table[scheduled.steps[0]] for table in scheduled.tables(size))
            return target, *_bounds_at_step(self._task.mode, precision, target)
        self._range = self._range or AllowedRange(scheduled, size)
        low, high = self._range.bounds(phases[:, None], np.arange(size))
        return self._range.target(phases)[:, None], low[:, None], high[:, None]

    def _values(self, times: Array) -> Array:
        if isinstance(self._task.map, Time):
            return times[:, None]
        values, jacobian = values_of(self._task.map, self._world, self._trajectory.sample(times))
        return (jacobian @ self._trajectory.sample(times, 1)[:, :, None])[:, :, 0] if self._task.order else values

    def sample(self, which: IntArray, times: Array) -> tuple[Array, Array]:
        """Return the miss at `times`, and the most that it can be between them."""
        values, at = self._values(times.ravel()).reshape(*times.shape, -1), quaternion_in(self._task.map)
        targets, low, high = self._allowed(which, values.shape[2])
        if at is not None:
            part = slice(at, at + 4)
            alike = (values[:, :, part] * targets[..., part]).sum(axis=2, keepdims=True)
            values[:, :, part] *= np.where(alike < 0, -1.0, 1.0)
        misses = _excess(values, low, high)
        bounds = higher_end(misses)
        if self._curvature is not None:
            chord_errors = chord_error(self._curvature(self._pieces[which], times), times)
            if at is not None:
                # The quaternion's speed is at most the root of its curvature, so this is the most that it turns.
                turns = np.sqrt(8 * chord_errors[:, :, -1:])
                flipped = higher_end(_excess(-values, low, high))[:, :, part]
                may_flip = -higher_end(-np.abs(alike)) <= turns
                bounds[:, :, part] = np.maximum(bounds[:, :, part], np.where(may_flip, flipped, -np.inf))
            bounds += chord_errors
        return misses.max(axis=2), bounds.max(axis=2)


def _resampled(world: CollisionWorld, trajectory: Trajectory, lead: int) -> Motion:
    """Return the curve as a spline with `PARTS` times the steps, rebuilt from the published points."""
    count = PARTS * (len(trajectory.times) - 1)
    dt = trajectory.duration / count
    times = np.arange(2, count + 2) * dt
    controls = trajectory.sample(times) - dt**2 / 6 * trajectory.sample(times, 2)
    return Motion(world, np.concatenate([start_of(trajectory).prefix(lead, dt)[0], controls]), lead, dt, dt, KNOT)


def _worst_sample(
    world: CollisionWorld, trajectory: Trajectory, scheduled: ScheduledTask, check_cancel: CancelCheck
) -> Violation:
    """Return the largest miss of a map that reads several steps, at samples that cover the window."""
    task, (begin, end), worst = scheduled.task, scheduled.span, Violation(0.0, 0.0)
    motion = _resampled(world, trajectory, reach_of(task.map, len(KNOT), task.order) + len(KNOT))
    each = PARTS * (len(trajectory.times) - 1) / scheduled.count  # samples to a step of the task
    samples = np.arange(max(math.floor(begin * each), 1) - 1, max(math.ceil(end * each), 1))
    for chunk in np.split(samples, range(TUNING.samples_per_check, len(samples), TUNING.samples_per_check)):
        check_cancel()
        rows = rows_of(task.map, motion, chunk, task.order)
        low, high = AllowedRange(scheduled, rows.size).bounds((rows.steps + 1) / each, rows.dimensions)
        misses = _excess(rows.values, low, high)
        misses[np.isnan(misses)] = np.inf
        if misses.max(initial=0) > worst.value:
            worst = Violation(float(misses.max()), float(rows.steps[misses.argmax()] + 1) * motion.dt)
    return worst
