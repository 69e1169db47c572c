"""Laying tasks on a spline's steps: finer tables of targets, and constraints at the edges of a window.

A spline that starts and ends at rest cannot pass through targets that begin or end at speed, or turn a corner, with
one step for each: what it lacks there swings wider with every step. With a few steps for each target it can.
A window's edge may fall between two steps, and then gets a constraint of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.numerics import Mode
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.tuning import TUNING
from komo_ros.tasks.joint_maps import Time
from komo_ros.tasks.task import ScheduledTask, Task, nearest_signs
from komo_ros.tasks.task_map import (
    Motion,
    Rows,
    TaskMap,
    is_pointwise,
    plain_part,
    quaternion_in,
    reach_of,
    rows_of,
    spline_motion,
    values_of,
)
from komo_ros.trajectory.spline import KNOT, Spline, basis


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
        if jump > TUNING.target_jump or kink > TUNING.target_kink:
            parts = max(parts, math.ceil(math.sqrt(1.5 * stride)))
    return min(parts, TUNING.most_parts, sizes.STEPS // steps)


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


class _Earlier(TaskMap):
    """Another map, `lag` steps before the end of each step."""

    def __init__(self, task_map: TaskMap, lag: float) -> None:
        self._map, self._lag, self._quaternion = task_map, lag, quaternion_in(task_map)
        self._weights = basis(np.array([1 - lag]))[0]

    def _reach(self, knot: int, order: int) -> int:
        return len(self._weights) - 1 + order

    def _plain(self) -> tuple[TaskMap, Array | None] | None:
        return (self._map, self._weights) if plain_part(self._map) == (self._map, None) else None

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        rows = rows_of(self._map, motion._replace(knot=self._weights), steps, 0)
        if isinstance(self._map, Time):
            return rows._replace(values=rows.values - self._lag * motion.dt, by_dt=rows.by_dt - self._lag)
        return rows


def _halfway(task: Task, scheduled: ScheduledTask) -> list[Task]:
    """Return a held velocity again, half a step earlier. Between whole steps alone, it may ring about its mean."""
    if not (task.order == 1 and task.mode == Mode.EQUALITY and scheduled.is_steady and is_pointwise(task.map)):
        return []
    window = (scheduled.steps[0] + 2) / scheduled.count, min((scheduled.steps[-1] + 2) / scheduled.count, 1.0)
    halfway = _Earlier(task.map, 0.5)
    return [replace(task, map=halfway, window=window, name=f"{task.name} (halfway)")] if window[0] <= window[1] else []


def with_edges(task: Task, engine: KinematicEngine, spline: Spline) -> list[Task]:
    """Return tasks that hold a constraint at its steps, and at both edges of its window.

    A map that can be read at any instant is held exactly at the edge. Others are held at the step beyond it.
    """
    count = len(spline.controls)
    scheduled = ScheduledTask(task, count)
    begin, end = scheduled.span
    has_steps = begin <= scheduled.steps[0] + 1 <= end
    if has_steps and begin % 1 == end % 1 == 0:
        return [task, *_halfway(task, scheduled)]
    motion = spline_motion(spline, engine, len(KNOT) + reach_of(task.map, len(KNOT), task.order))
    head, tail = scheduled.held_at_edges(rows_of(task.map, motion, scheduled.steps[:1], task.order).size)
    if task.order == 0 and (is_pointwise(task.map) or isinstance(task.map, Time)):
        edges = {begin: head, end: tail}
    else:
        edges = {math.floor(begin): head, max(math.ceil(end), 1): tail}
    tasks, name = ([task, *_halfway(task, scheduled)], f"{task.name} (edge)") if has_steps else ([], task.name)
    for edge, (precision, target) in edges.items():
        if edge and precision.any() and not (has_steps and edge - 1 in scheduled.steps):
            step = math.ceil(edge)
            task_map = task.map if step == edge else _Earlier(task.map, step - edge)
            window = step / count, step / count
            tasks.append(replace(task, map=task_map, window=window, precision=precision, target=target, name=name))
    return tasks
