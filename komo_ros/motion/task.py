"""When, at which order and how strictly a map applies."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.jit import kernel
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.kinematics.gauges import Gauges, read_along
from komo_ros.motion.forms import gauges_for
from komo_ros.motion.task_map import Motion, Rows, TaskMap, is_one_sided, plain_part, quaternion_in, rows_of, values_of
from komo_ros.optim.problem import Mode

MODES = {"cost": Mode.COST, "inequality": Mode.INEQUALITY, "equality": Mode.EQUALITY}
_SMALL = 1000  # entries of a table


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
    """A task laid on a number of steps."""

    def __init__(self, task: Task, count: int) -> None:
        self.task, self.count = task, count
        begin, end = task.window
        self.span = round(begin * count, 9), round(end * count, 9)  # the window in steps; step t ends at t + 1
        first, last = max(math.ceil(self.span[0]), 1), math.floor(self.span[1])
        if first > last:
            first = last = max(round((begin + end) / 2 * count), 1)
        self.steps: IntArray = np.arange(first - 1, last)
        self.mode = Mode.HINGE if task.mode == Mode.COST and task.order == 0 and is_one_sided(task.map) else task.mode
        self._simple = (
            isinstance(task.precision, float)
            and task.precision != 0
            and task.target is None
            and quaternion_in(task.map) is None
        )
        self._tables: tuple[Array, Array] | None = None
        self._plain = None if task.order else plain_part(task.map)
        self._gauges: tuple[object, tuple[Records, Gauges] | None] = None, None  # with their engine
        self._wanted: Array | None = None

    def _table(self, value: Array | float, size: int, what: str) -> Array:
        array = np.asarray(value)
        if array.ndim == 1 and len(array) == self.count != size:
            array = array[:, None]
        try:
            if array.ndim <= 2 and self.count * size <= _SMALL:  # filling is quicker than making a view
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
        return self._tables

    def wanted(self, size: int) -> Array:
        """Return both tables at the task's own steps, (2, S, size)."""
        if self._wanted is None:
            own = slice(self.steps[0], self.steps[-1] + 1)
            self._wanted = np.array([table[own] for table in self.tables(size)], dtype=float, order="C")
        return self._wanted

    def gauges(self, engine: KinematicEngine) -> tuple[Records, Gauges] | None:
        """Return the carriers and gauges from which kernels can read a task of order zero, if there are any."""
        if self._plain and self._gauges[0] is not engine:
            self._gauges = engine, gauges_for(self._plain[0], engine)
        return self._gauges[1]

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

    def _plain_residuals(self, motion: Motion, task_map: TaskMap, weights: Array | None) -> Rows:
        motion = motion if weights is None else motion._replace(knot=weights)
        read, path = self.gauges(motion.engine), motion.configurations(self.steps)
        values, jacobian = read_along(*read, path) if read else values_of(task_map, motion.engine, path)
        wanted = self.wanted(values.shape[1])
        if values.shape != wanted.shape[1:]:
            raise InvalidInput("its map's number of dimensions changes")
        at = quaternion_in(self.task.map)
        parts = _weighed(values, jacobian, wanted, self.steps, motion.knot, -1 if at is None else at)
        return Rows(*parts, values.shape[1])

    def residuals(self, motion: Motion) -> Rows:
        """Return `precision * (y - target)` where the precision is not zero."""
        task = self.task
        try:
            if self._plain:
                return self._plain_residuals(motion, *self._plain)
            rows = rows_of(task.map, motion, self.steps, task.order)
        except InvalidInput as error:
            raise InvalidInput(f"task '{task.name}': {error}") from None
        if self._simple:
            return rows if task.precision == 1 else _scaled(rows, task.precision, task.precision)
        precisions, targets = self.tables(rows.size)
        if quaternion_in(task.map) is not None and task.order == 0:
            signs = nearest_signs(task.map, rows.values.reshape(-1, rows.size), targets[self.steps]).ravel()
            rows = _scaled(rows, signs, signs[:, None, None])
        precision = precisions[rows.steps, rows.dimensions]
        rows = _scaled(
            rows._replace(values=rows.values - targets[rows.steps, rows.dimensions]),
            precision,
            precision[:, None, None],
        )
        return rows.only(precision != 0)


@kernel
def _weighed(
    values: Array, jacobian: Array, wanted: Array, steps: IntArray, knot: Array, quaternion: int
) -> tuple[IntArray, IntArray, Array, Array, Array]:
    """Return the residuals of a map of one configuration, as the arrays of `Rows`."""
    count, size, n = jacobian.shape
    places, out, blocks = (
        np.empty((2, count * size), np.int64),
        np.zeros((2, count * size)),
        np.empty((count * size, len(knot), n)),
    )
    r = 0
    for s in range(count):
        alike = 0.0
        for d in range(quaternion, quaternion + 4 if quaternion >= 0 else -1):
            alike += values[s, d] * wanted[1, s, d]
        for d in range(size):
            precision, sign = wanted[0, s, d], -1.0 if alike < 0.0 and quaternion <= d < quaternion + 4 else 1.0
            if precision != 0.0:
                places[0, r], places[1, r], out[0, r] = steps[s], d, precision * (sign * values[s, d] - wanted[1, s, d])
                for w in range(len(knot)):
                    for j in range(n):
                        blocks[r, w, j] = precision * sign * knot[w] * jacobian[s, d, j]
                r += 1
    return places[0, :r], places[1, :r], out[0, :r], blocks[:r], out[1, :r]


def _scaled(rows: Rows, factor: Array | float, block_factor: Array | float) -> Rows:
    return Rows(
        rows.steps, rows.dimensions, rows.values * factor, rows.jacobian * block_factor, rows.by_tau * factor, rows.size
    )


def nearest_signs(task_map: TaskMap, values: Array, targets: Array) -> Array:
    """Return the factors (S, d) that give the map's quaternion, if it has one, the sign nearest to the target's."""
    signs = np.ones(values.shape)
    if (first := quaternion_in(task_map)) is not None:
        part = slice(first, first + 4)
        signs[:, part] = np.where((values[:, part] * targets[..., part]).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    return signs
