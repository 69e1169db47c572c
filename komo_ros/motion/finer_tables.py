"""Tasks whose targets are given by step, laid on several steps for each of theirs.

A spline that starts and ends at rest cannot pass through targets that begin or end at speed, or turn a corner, with
one step for each: what it lacks there swings wider with every step. With a few steps for each target it can.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.task import ScheduledTask, Task, nearest_signs
from komo_ros.motion.task_map import is_pointwise, values_of

_JUMP, _KINK = 1.5, 8.0  # tolerances, of a first difference at an end and of a fourth anywhere, that one step absorbs
_MOST_PARTS = 8


def _is_by_step(task: Task, steps: int) -> bool:
    return any(np.ndim(table) and len(table) == steps for table in (task.precision, task.target))


def _tables(task: Task, engine: KinematicEngine, start: Array, steps: int) -> tuple[ScheduledTask, Array, Array]:
    """Return the precisions and targets in the window. The targets follow the value at the start, and keep its sign."""
    scheduled, first = ScheduledTask(task, steps), values_of(task.map, engine, start[None])[0]
    precisions, targets = (table[scheduled.steps] for table in scheduled.tables(first.shape[1]))
    targets = np.vstack([first if scheduled.span[0] == 0 and not task.order else targets[:1], targets])
    if not task.order:
        targets[1:] *= np.cumprod(nearest_signs(task.map, targets[1:], targets[:-1]), axis=0)
    return scheduled, precisions, targets


def parts_needed(
    equalities: Sequence[tuple[Task, float]], others: Sequence[Task], engine: KinematicEngine, start: Array, steps: int
) -> int:
    """Return into how many steps to cut each, for equalities with their tolerances, among `others`."""
    if not all(is_pointwise(task.map) for task in others if _is_by_step(task, steps)):
        return 1
    parts = 1
    for task, tolerance in equalities:
        if task.order or not _is_by_step(task, steps):
            continue
        scheduled, precisions, targets = _tables(task, engine, start, steps)
        moves = np.diff(np.where(np.vstack([precisions[:1], precisions]) != 0, targets, np.nan), axis=0) / tolerance
        jump, kink, stride = (
            np.nan_to_num(np.abs(part)).max(initial=0)
            for part in (moves[[0, -1 if scheduled.span[1] == steps else 0]], np.diff(moves, 3, axis=0), moves)
        )
        if jump > _JUMP or kink > _KINK:
            parts = max(parts, math.ceil(math.sqrt(1.5 * stride)))
    return min(parts, _MOST_PARTS, sizes.STEPS // steps)


def finer(task: Task, engine: KinematicEngine, start: Array, steps: int, parts: int) -> Task:
    """Return the task for `parts` times the steps. Its targets run smoothly, and never outside those given."""
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    if not _is_by_step(task, steps):
        return task
    scheduled, precisions, targets = _tables(task, engine, start, steps)
    head, tail = (precision for precision, _ in scheduled.held_at_edges(targets.shape[1]))
    rows = np.arange(1, parts * steps + 1) / parts - scheduled.steps[0]  # of `targets`
    resting = np.vstack([targets[:1], targets, targets[-1:]])
    values = PchipInterpolator(np.arange(-1, len(targets) + 1), resting)(np.clip(rows, 0, len(precisions)))
    padded = np.vstack([head, precisions, tail])
    before, after = (
        padded[np.clip(row, 0, len(padded) - 1).astype(np.int64)] for row in (np.floor(rows), np.ceil(rows))
    )
    values = np.where((rows < 1)[:, None] & (head != 0), targets[1], values)
    return replace(task, precision=np.where(np.sign(before) == np.sign(after), after, 0.0), target=values)
