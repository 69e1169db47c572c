"""The residuals of a task, as an optimizer reads them.

For a built-in map of order zero, one kernel evaluates the rows and writes them straight into the optimizer's matrix.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.errors import InvalidInput
from komo_ros.jit.decorators import lean_kernel
from komo_ros.kinematics.kinematics import KinematicEngine, Kinematics
from komo_ros.motion.compiled_maps import (
    AffinePoseMap,
    CompiledMaps,
    compile_maps,
    form_of,
    has_kernels,
    read_along,
    read_maps,
)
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
    """Tasks of order zero that share their steps and their mode, and whose entries follow each other, with scratch."""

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

    def residuals(self, motion: Motion) -> Iterator[Rows]:
        """Yield each task's rows for a report, which needs no Jacobian."""
        path, end = motion._replace(knot=self.weights).configurations(self.steps), 0
        values = self.wanted[0] * (read_along(self.bodies, self.compiled_maps, path)[0] - self.wanted[1])
        for count in self.compiled_maps.frames["count"].tolist():
            own = np.s_[:, end : (end := end + count)]
            rows = dense_rows(self.steps, values[own], np.empty((len(values), count, 0, 0)))
            yield rows.only(self.wanted[0][own].ravel() != 0)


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


class _CompiledTask(NamedTuple):
    scheduled: ScheduledTask
    form: AffinePoseMap
    weights: Array
    wanted: Array


def _compiled_task(scheduled: ScheduledTask, engine: KinematicEngine, knot: Array) -> _CompiledTask | None:
    """Return None unless a kernel can read the task's map, and any quaternion in it has one target throughout."""
    task = scheduled.task
    if task.order or not has_kernels(engine) or not (plain := plain_part(task.map)) or not (form := form_of(plain[0])):
        return None
    try:
        for frame in filter(None, (form.frame, form.base)):
            engine.kinematic_tree.placement(frame)
        wanted = scheduled.wanted(len(form.table))
    except InvalidInput as error:
        raise InvalidInput(f"task '{task.name}': {error}") from None
    if (at := quaternion_in(task.map)) is not None:
        if ((turns := wanted[1, :, at : at + 4]) != turns[0]).any():
            return None
        form = form._replace(near=turns[0])
    return _CompiledTask(scheduled, form, knot if plain[1] is None else plain[1], wanted)


def _rows_together(engine: Kinematics, tasks: Sequence[_CompiledTask]) -> CompiledTaskRows:
    (scheduled, _, weights, _), bodies = tasks[0], engine.kinematic_tree.bodies
    compiled_maps = compile_maps(engine, [each.form for each in tasks])
    wanted, size = np.concatenate([each.wanted for each in tasks], axis=2), len(compiled_maps.table)
    scratch = (
        np.empty((len(bodies), 4, 3)),
        np.empty((size + len(weights) + 1, len(engine.joint_names))),
        np.empty(size),
    )
    return CompiledTaskRows(bodies, compiled_maps, scheduled.steps, weights, wanted, int(scheduled.mode), *scratch)


def compile_tasks(
    tasks: Sequence[ScheduledTask], engine: KinematicEngine, knot: Array
) -> tuple[list[tuple[list[ScheduledTask], CompiledTaskRows]], list[ScheduledTask]]:
    """Return the tasks that a kernel can read, in groups that take one call each, and then the others."""
    groups, others = dict[tuple[object, ...], list[_CompiledTask]](), []
    for scheduled in tasks:
        if task := _compiled_task(scheduled, engine, knot):
            key = scheduled.steps[0], len(scheduled.steps), scheduled.mode, task.weights.tobytes()
            groups.setdefault(key, []).append(task)
        else:
            others.append(scheduled)
    own = cast(Kinematics, engine)
    return [([each.scheduled for each in group], _rows_together(own, group)) for group in groups.values()], others
