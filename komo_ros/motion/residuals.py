"""The residuals of a task, as an optimizer reads them.

For a built-in map of order zero, one kernel evaluates the rows and writes them straight into the optimizer's matrix.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.errors import InvalidInput
from komo_ros.jit.decorators import kernel, lean_kernel
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.compiled_maps import CompiledMaps, compiled_maps_for, read_along, read_maps
from komo_ros.optim.residuals import RowWriter, SparseResiduals, VariableIndex, put
from komo_ros.tasks.task import ScheduledTask, Task, nearest_signs
from komo_ros.tasks.task_map import Motion, Rows, TaskMap, plain_part, quaternion_in, rows_of, values_of


class TaskResiduals(ScheduledTask):
    """A scheduled task that can be evaluated, by a kernel where its map allows that."""

    def __init__(self, task: Task, count: int) -> None:
        super().__init__(task, count)
        self._simple = (
            isinstance(task.precision, float)
            and task.precision != 0
            and task.target is None
            and quaternion_in(task.map) is None
        )
        self._plain = None if task.order else plain_part(task.map)
        self._compiled_maps: tuple[object, tuple[Records, CompiledMaps] | None] = None, None  # with their engine

    def compiled_maps(self, engine: KinematicEngine) -> tuple[Records, CompiledMaps] | None:
        """Return the bodies and the compiled map from which kernels can read a task of order zero, if there are any."""
        if self._plain and self._compiled_maps[0] is not engine:
            self._compiled_maps = engine, compiled_maps_for(self._plain[0], engine)
        return self._compiled_maps[1]

    def _plain_residuals(self, motion: Motion, task_map: TaskMap, weights: Array | None) -> Rows:
        motion = motion if weights is None else motion._replace(knot=weights)
        read, path = self.compiled_maps(motion.engine), motion.configurations(self.steps)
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
    indices, out, blocks = (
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
                indices[0, r], indices[1, r] = steps[s], d
                out[0, r] = precision * (sign * values[s, d] - wanted[1, s, d])
                for w in range(len(knot)):
                    for j in range(n):
                        blocks[r, w, j] = precision * sign * knot[w] * jacobian[s, d, j]
                r += 1
    return indices[0, :r], indices[1, :r], out[0, :r], blocks[:r], out[1, :r]


def _scaled(rows: Rows, factor: Array | float, block_factor: Array | float) -> Rows:
    return Rows(
        rows.steps, rows.dimensions, rows.values * factor, rows.jacobian * block_factor, rows.by_dt * factor, rows.size
    )


class CompiledTaskRows(NamedTuple):
    """A task of order zero, with scratch for one step."""

    bodies: Records
    compiled_maps: CompiledMaps
    steps: IntArray
    weights: Array  # of the last controls in a step's configuration
    wanted: Array  # (2, S, d): the precisions and the targets
    mode: int
    poses: Array
    scratch: Array  # (d + W + 1, n): the Jacobian, one row's block, and the configuration
    values: Array

    def source(self, states: Array) -> RowWriter:
        """Return the rows at these states of a path."""
        count, width = self.wanted.size // 2, len(self.weights)
        entries = count * width * states.shape[1]
        return RowWriter(count, entries, width, lambda out, index, key: _put_rows(out, index, key, self, states))


@lean_kernel
def _put_rows(out: SparseResiduals, index: VariableIndex, key: int, task: CompiledTaskRows, states: Array) -> None:
    size, width = len(task.values), len(task.weights)
    jacobian, block, q = task.scratch[:size], task.scratch[size:-1], task.scratch[-1]
    for s in range(len(task.steps)):
        step = task.steps[s]
        for j in range(len(q)):
            q[j] = 0.0
            for w in range(width):
                q[j] += task.weights[w] * states[index.lead + step - width + 1 + w, j]
        read_maps(task.bodies, task.compiled_maps, q, task.poses, task.values, jacobian)
        for d in range(size):
            precision = task.wanted[0, s, d]
            if precision != 0.0:
                for w in range(width):
                    for j in range(len(q)):
                        block[w, j] = task.weights[w] * jacobian[d, j]
                row = put(out, index, step, block, 0, precision)
                row.value, row.key = precision * (task.values[d] - task.wanted[1, s, d]), key + step * size + d
                row.mode = task.mode


def compiled_task_rows(scheduled: TaskResiduals, engine: KinematicEngine, knot: Array) -> CompiledTaskRows | None:
    """Return None unless a kernel can read the task's map, and any quaternion in it has one target throughout."""
    task, n = scheduled.task, len(engine.joint_names)
    try:
        if (read := scheduled.compiled_maps(engine)) is None or (plain := plain_part(task.map)) is None:
            return None
        (bodies, compiled_maps), weights = read, knot if plain[1] is None else plain[1]
        wanted = scheduled.wanted(size := len(compiled_maps.table))
    except InvalidInput as error:
        raise InvalidInput(f"task '{task.name}': {error}") from None
    if (at := quaternion_in(task.map)) is not None:
        if ((turns := wanted[1, :, at : at + 4]) != turns[0]).any():
            return None
        compiled_maps.frames["near"] = turns[0]
    scratch = np.empty((len(bodies), 4, 3)), np.empty((size + len(weights) + 1, n)), np.empty(size)
    return CompiledTaskRows(bodies, compiled_maps, scheduled.steps, weights, wanted, int(scheduled.mode), *scratch)
