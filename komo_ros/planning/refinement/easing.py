"""Constraints that an end of the motion meets only to within their tolerance.

Held exactly from the first step on, such a constraint asks for a jump. A spline that jumps in one step swings wider in
each next one, and the duration that fits those swings is absurd. So the optimizer gets a band that holds the end, and
narrows away from it.
"""

from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.residuals import Mode
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.kinematics.gauges import Form
from komo_ros.motion.forms import FORMS, form_of, reader_of
from komo_ros.motion.spline import Spline
from komo_ros.motion.task import ScheduledTask, Task, nearest_signs
from komo_ros.motion.task_map import TaskMap, is_pointwise, quaternion_in, values_of
from komo_ros.planning.job import SLACK, Job

_NEGLIGIBLE = 0.02  # share of the tolerance, which the optimizer's own slack absorbs
_INNER = 0.4  # share of the tolerance that an equality's band keeps away from the ends
_FADE = 0.4  # share of the duration over which the band narrows
_LEAST_ROOM = 0.02


class _Signed(TaskMap):
    """Entries of another map, each with a sign. A quaternion takes the sign nearest to `target`."""

    def __init__(self, task_map: TaskMap, target: Array, entries: IntArray, signs: Array) -> None:
        self._map, self._target, self._entries, self._signs = task_map, target, entries, signs

    def form(self) -> Form | None:
        """Return the same entries of the other map's form."""
        if (form := form_of(self._map)) is None:
            return None
        table, at = self._signs[:, None] * form.table[self._entries], quaternion_in(self._map)
        table[:, -2:].sort()  # a dead zone's two ends change places with the sign
        return form._replace(table=table, near=form.near if at is None else self._target[at : at + 4])

    def of(self, values: Array) -> Array:
        """Return this map's values, given the other's."""
        return self._signs * (nearest_signs(self._map, values, self._target) * values)[:, self._entries]

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        values, jacobian = values_of(self._map, engine, q)
        flips = nearest_signs(self._map, values, self._target)
        rates = (flips[:, :, None] * jacobian)[:, self._entries]
        return self.of(values), self._signs[:, None] * rates


FORMS[_Signed] = _Signed.form


def eased(job: Job, task: Task, guess: Spline, inset: float, end_is_given: bool) -> Task | None:
    """Return the band that stands in for a constraint, scaled for the optimizer, or None if it needs none."""
    covered = np.array([task.window[0] == 0, task.window[1] == 1 and end_is_given])
    if task.order or not is_pointwise(task.map) or not covered.any() or task.window[0] == task.window[1]:
        return None
    steps, tolerance = len(guess.controls), job.tolerance_of(task)
    ends, scheduled = np.array([job.start.position, guess.controls[-1]]), ScheduledTask(task, steps)
    values = reader_of(task.map, job.world)(ends)[0]
    size = values.shape[1]
    precisions, targets = scheduled.wanted(size)
    if task.mode == Mode.EQUALITY and np.abs(values - targets[[0, -1]]).max(initial=0) <= _NEGLIGIBLE * tolerance:
        return None
    moves = (targets != targets[0]).any()
    if (np.sign(precisions) != np.sign(precisions[0])).any() or (moves and quaternion_in(task.map) is not None):
        return None
    entries = np.flatnonzero(precisions[0])
    signs, inner = np.sign(precisions[0, entries]), -inset
    if task.mode == Mode.EQUALITY:
        entries, signs, inner = np.tile(entries, 2), np.concatenate([signs, -signs]), _INNER / (1 + inset)
    signed = _Signed(task.map, targets[0], entries, signs)
    centres = signs * targets[np.clip(np.arange(steps) - scheduled.steps[0], 0, len(targets) - 1)][:, entries]
    misses = np.where(covered[:, None], (signed.of(values) - centres[[0, -1]]) / tolerance, -np.inf)
    misses[misses.max(axis=1, initial=0) > 1] = -np.inf  # an end that the optimizer has yet to move
    if misses.max(initial=-np.inf) <= (_INNER if moves else min(inner, 0) + _NEGLIGIBLE):
        return None
    done = np.arange(1, steps + 1) / steps
    away = np.minimum(np.array([done, 1 - done]) / _FADE, 1.0)
    fades = 1 - away**2 * (3 - 2 * away)
    band = inner + (fades[:, :, None] * np.maximum(misses - inner, 0)[:, None]).max(axis=0)
    room = np.clip(1 - band, _LEAST_ROOM, 1.0) * tolerance
    return replace(
        task, map=signed, mode=Mode.INEQUALITY, precision=2 * SLACK / room, target=centres + band * tolerance
    )
