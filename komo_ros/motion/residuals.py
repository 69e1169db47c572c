"""The residuals of a task, as an optimizer reads them.

For a built-in map of order zero, one kernel evaluates the rows and writes them straight into the optimizer's matrix.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.errors import InvalidInput
from komo_ros.jit.decorators import lean_kernel
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.compiled_maps import CompiledMaps, compiled_maps_for, read_along, read_maps
from komo_ros.optim.residuals import RowWriter, SparseResiduals, VariableIndex, put
from komo_ros.tasks.task import ScheduledTask, nearest_signs
from komo_ros.tasks.task_map import Motion, Rows, dense_rows, plain_part, quaternion_in, rows_of


def residuals_of(scheduled: ScheduledTask, motion: Motion) -> Rows:
    """Return `precision * (y - target)` where the precision is not zero."""
    task, steps = scheduled.task, scheduled.steps
    try:
        rows = rows_of(task.map, motion, steps, task.order)
    except InvalidInput as error:
        raise InvalidInput(f"task '{task.name}': {error}") from None
    precisions, targets = scheduled.tables(rows.size)
    precision, signs = precisions[rows.steps, rows.dimensions], np.ones(len(rows.values))
    if quaternion_in(task.map) is not None and task.order == 0:
        signs = nearest_signs(task.map, rows.values.reshape(-1, rows.size), targets[steps]).ravel()
    values, factors = precision * (signs * rows.values - targets[rows.steps, rows.dimensions]), precision * signs
    scaled = rows._replace(values=values, jacobian=rows.jacobian * factors[:, None, None], by_dt=rows.by_dt * factors)
    return scaled.only(precision != 0)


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

    def residuals(self, motion: Motion) -> Rows:
        """Return the rows for a report, which needs no Jacobian."""
        path = motion._replace(knot=self.weights).configurations(self.steps)
        values = self.wanted[0] * (read_along(self.bodies, self.compiled_maps, path)[0] - self.wanted[1])
        return dense_rows(self.steps, values, np.empty((*values.shape, 0, 0))).only(self.wanted[0].ravel() != 0)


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


def compiled_task_rows(scheduled: ScheduledTask, engine: KinematicEngine, knot: Array) -> CompiledTaskRows | None:
    """Return None unless a kernel can read the task's map, and any quaternion in it has one target throughout."""
    task, n = scheduled.task, len(engine.joint_names)
    try:
        if task.order or not (plain := plain_part(task.map)) or not (read := compiled_maps_for(plain[0], engine)):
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
