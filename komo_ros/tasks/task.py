"""Tasks, as in KOMO (Toussaint, 2014): when, at which order and how strictly a task map applies."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.numerics import Mode
from komo_ros.tasks.task_map import TaskMap, is_one_sided, quaternion_in
from komo_ros.tasks.tuning import TUNING

MODES = {"cost": Mode.COST, "inequality": Mode.INEQUALITY, "equality": Mode.EQUALITY}


@dataclass(frozen=True, eq=False)
class Task:
    """The residual `precision * (y - target)`, where y is the map's `order`-th time derivative.

    `mode` is "cost", "inequality" (at most zero) or "equality". `window` is a span of fractions of the duration;
    (1, 1) is the last step alone. `precision` and `target` may each be a number, one for each dimension (d,), one
    for each step (steps, 1), or both (steps, d). A flat list that can only be by step is taken so. Doubling a cost's
    precision makes its error count four times as much, and a zero adds no row. The default target is zero, or no
    rotation. `tolerance` is how far, in the map's units, a planner's final trajectory may miss a constraint.
    """

    map: TaskMap
    _: KW_ONLY
    mode: Any = Mode.COST
    order: int = 0
    window: Sequence[float] = (0.0, 1.0)
    precision: Any = 1.0
    target: Any = None
    tolerance: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.map, TaskMap):
            raise InvalidInput(f"a task needs a TaskMap, not {type(self.map).__name__}")
        name = self.name or re.sub(r"(?<=.)([A-Z])", r"_\1", type(self.map).__name__).lower()
        values: dict[str, Any] = {"name": checks.text(name, "a task's name")}
        if isinstance(self.mode, str) and self.mode in MODES:
            values["mode"] = MODES[self.mode]
        elif not isinstance(self.mode, Mode):
            raise InvalidInput(f"task '{name}': {unknown('mode', self.mode, MODES)}")
        values["order"] = checks.integer(self.order, f"the order of task '{name}'", 0, sizes.ORDER)
        values["window"] = begin, end = checks.vector(self.window, 2, f"the window of task '{name}'")
        if not 0 <= begin <= end <= 1:
            raise InvalidInput(f"the window of task '{name}' must rise within [0, 1], not be [{begin:g}, {end:g}]")
        for part in ("precision", "target"):
            value, what = getattr(self, part), f"the {part} of task '{name}'"
            if value is not None or part == "precision":
                values[part] = (
                    checks.array(value, what, 1e12)
                    if isinstance(value, list | tuple | np.ndarray)
                    else checks.number(value, what, -1e12, 1e12)
                )
        if self.tolerance is not None:
            values["tolerance"] = checks.positive(self.tolerance, f"the tolerance of task '{name}'")
        vars(self).update(values)


def is_constraint(task: Task) -> bool:
    """Return whether a validator must see the task hold."""
    return task.mode in (Mode.INEQUALITY, Mode.EQUALITY)


class ScheduledTask:
    """A task on a motion of `count` steps: which steps it applies to, with the precision and target of each."""

    def __init__(self, task: Task, count: int) -> None:
        self.task, self.count = task, count
        begin, end = task.window
        self.span = round(begin * count, 9), round(end * count, 9)  # the window in steps; step t ends at t + 1
        first, last = max(math.ceil(self.span[0]), 1), math.floor(self.span[1])
        if first > last:
            first = last = max(round((begin + end) / 2 * count), 1)
        self.steps: IntArray = np.arange(first - 1, last)
        self.mode = Mode.HINGE if task.mode == Mode.COST and task.order == 0 and is_one_sided(task.map) else task.mode
        self._tables: tuple[Array, Array] | None = None

    @property
    def is_steady(self) -> bool:
        """Whether the precision and the target are not given by step."""
        shapes = (getattr(table, "shape", ()) for table in (self.task.precision, self.task.target))
        return all(len(shape) < 2 and shape != (self.count,) for shape in shapes)

    def _table(self, value: Array | float, size: int, what: str) -> Array:
        array = np.asarray(value)
        if array.ndim == 1 and len(array) == self.count != size:
            array = array[:, None]
        try:
            if array.ndim <= 2 and self.count * size <= TUNING.small_table:
                return np.full((self.count, size), array)
            return np.broadcast_to(array, (self.count, size))
        except ValueError:
            raise InvalidInput(
                f"the {what} of task '{self.task.name}' has shape {array.shape}, which does not fit "
                f"{self.count} steps of {size} dimension(s)"
            ) from None

    def tables(self, size: int) -> tuple[Array, Array]:
        """Return the precision and the target, each (steps, size)."""
        if self._tables is None:
            task, at = self.task, quaternion_in(self.task.map) if self.task.order == 0 else None
            target = self._table(0.0 if task.target is None else task.target, size, "target")
            if at is not None:
                target = target.copy()
                target[:, at + 3] += task.target is None
                lengths = np.linalg.norm(target[self.steps, at : at + 4], axis=1, keepdims=True)
                wanted = self._table(task.precision, size, "precision")[self.steps].any(axis=1)
                if (lengths[wanted] < 1e-9).any():
                    raise InvalidInput(f"the target orientation of task '{task.name}' must not be zero")
                target[self.steps, at : at + 4] /= np.maximum(lengths, 1e-9)
            self._tables = self._table(task.precision, size, "precision"), target
        if self._tables[0].shape[1] != size:
            raise InvalidInput(f"task '{self.task.name}': its map's number of dimensions changes")
        return self._tables

    def wanted(self, size: int) -> Array:
        """Return both tables at the task's own steps, (2, S, size)."""
        own = slice(self.steps[0], self.steps[-1] + 1)
        return np.array([table[own] for table in self.tables(size)], dtype=float, order="C")

    def held_at_edges(self, size: int) -> list[tuple[Array, Array]]:
        """Return the precision and target (size,) that hold before the first step, and after the last.

        They are that step's, but an entry that changes towards the next step says nothing of the time beyond.
        """
        (precisions, targets), held = self.tables(size), []
        for steps in (self.steps[:2], self.steps[::-1][:2]):
            outer, inner = steps[0], steps[-1]
            steady = (targets[outer] == targets[inner]) & (np.sign(precisions[outer]) == np.sign(precisions[inner]))
            held.append((precisions[outer] * steady, targets[outer]))
        return held


def nearest_signs(task_map: TaskMap, values: Array, targets: Array) -> Array:
    """Return the factors (S, d) that give the map's quaternion, if it has one, the sign nearest to the target's."""
    signs = np.ones(values.shape)
    if (first := quaternion_in(task_map)) is not None:
        part = slice(first, first + 4)
        signs[:, part] = np.where((values[:, part] * targets[..., part]).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    return signs
