"""Constraints for the edges of a window that fall between two steps of a spline."""

import math
from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.residuals import Mode
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.joint_maps import Time
from komo_ros.motion.spline import KNOT, Spline, basis
from komo_ros.motion.task import ScheduledTask, Task
from komo_ros.motion.task_map import (
    Motion,
    Rows,
    TaskMap,
    is_pointwise,
    plain_part,
    quaternion_in,
    reach_of,
    rows_of,
    spline_motion,
)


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
            return rows._replace(values=rows.values - self._lag * motion.tau, by_tau=rows.by_tau - self._lag)
        return rows


def _halfway(task: Task, scheduled: ScheduledTask) -> list[Task]:
    """Return a held velocity again, half a step earlier. Between whole steps alone, it may ring about its mean."""
    steady = all(np.ndim(table) < 2 and np.size(table) != scheduled.count for table in (task.precision, task.target))
    if not (task.order == 1 and task.mode == Mode.EQUALITY and steady and is_pointwise(task.map)):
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
    for place, (precision, target) in edges.items():
        if place and precision.any() and not (has_steps and place - 1 in scheduled.steps):
            step = math.ceil(place)
            task_map = task.map if step == place else _Earlier(task.map, step - place)
            window = step / count, step / count
            tasks.append(replace(task, map=task_map, window=window, precision=precision, target=target, name=name))
    return tasks
