"""The values that a constraint allows, at any place along a trajectory. Step t ends at place t + 1."""

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.residuals import Mode
from komo_ros.motion.task import ScheduledTask, nearest_signs
from komo_ros.motion.task_map import quaternion_in


class Band:
    """Between two steps, all that either allows and all between. Out to the window's edges, what is held there."""

    def __init__(self, scheduled: ScheduledTask, size: int) -> None:
        task, steps = scheduled.task, scheduled.steps
        self._first, self._last, self._both_sides = steps[0], steps[-1], task.mode == Mode.EQUALITY
        self._precisions, self._targets = scheduled.tables(size)
        self._head, self._tail = (precision != 0 for precision, _ in scheduled.held_at_edges(size))
        if task.order == 0 and quaternion_in(task.map) is not None:
            # Each target takes the sign nearest to the one before, so that what lies between them is a short turn.
            signs = np.cumprod(nearest_signs(task.map, self._targets, np.roll(self._targets, 1, axis=0)), axis=0)
            self._precisions, self._targets = signs * self._precisions, signs * self._targets

    def _step(self, places: Array) -> IntArray:
        return np.minimum(np.maximum(places.astype(np.int64) - 1, self._first), self._last)

    def target(self, places: Array) -> Array:
        """Return the target (K, d) of the step before each place."""
        return self._targets[self._step(places)]

    def bounds(self, places: Array, dimensions: IntArray) -> tuple[Array, Array]:
        """Return the least and the greatest value of `dimensions` at `places`, which broadcast together."""
        steps = np.array([self._step(places), self._step(np.ceil(places))])
        precisions, targets = self._precisions[steps, dimensions], self._targets[steps, dimensions]
        held = (self._head[dimensions] | (places >= self._first + 1)) & (
            self._tail[dimensions] | (places <= self._last + 1)
        )
        both = self._both_sides & (precisions != 0)
        low = np.where(held & (both | (precisions < 0)), targets, -np.inf)
        high = np.where(held & (both | (precisions > 0)), targets, np.inf)
        return low.min(axis=0), high.max(axis=0)


def excess(values: Array, low: Array, high: Array) -> Array:
    """Return how far values lie outside their bounds, which is negative inside. An entry with none may be anything."""
    values = np.where(np.isinf(low) & np.isinf(high), 0.0, values)
    return np.maximum(values - high, low - values)
