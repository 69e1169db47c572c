"""The rows of a task on a gauge, which one kernel reads and writes straight into the optimizer's matrix."""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.errors import InvalidInput
from komo_ros.common.jit import lean_kernel
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.kinematics.gauges import Gauges, read_gauges
from komo_ros.motion.residuals import TaskResiduals
from komo_ros.motion.task_map import plain_part, quaternion_in
from komo_ros.optim.linear import Linear, Places, Source, put


class GaugeRows(NamedTuple):
    """A task of order zero, with scratch for one step."""

    carriers: Records
    gauges: Gauges
    steps: IntArray
    weights: Array  # of the last controls in a step's configuration
    wanted: Array  # (2, S, d): the precisions and the targets
    mode: int
    poses: Array
    scratch: Array  # (d + W + 1, n): the Jacobian, one row's block, and the configuration
    values: Array

    def source(self, states: Array) -> Source:
        """Return the rows at these states of a path."""
        count, width = self.wanted.size // 2, len(self.weights)
        entries = count * width * states.shape[1]
        return Source(count, entries, width, lambda out, places, key: _put_rows(out, places, key, self, states))


@lean_kernel
def _put_rows(out: Linear, places: Places, key: int, task: GaugeRows, states: Array) -> None:
    size, width = len(task.values), len(task.weights)
    jacobian, block, q = task.scratch[:size], task.scratch[size:-1], task.scratch[-1]
    for s in range(len(task.steps)):
        step = task.steps[s]
        for j in range(len(q)):
            q[j] = 0.0
            for w in range(width):
                q[j] += task.weights[w] * states[places.lead + step - width + 1 + w, j]
        read_gauges(task.carriers, task.gauges, q, task.poses, task.values, jacobian)
        for d in range(size):
            precision = task.wanted[0, s, d]
            if precision != 0.0:
                for w in range(width):
                    for j in range(len(q)):
                        block[w, j] = task.weights[w] * jacobian[d, j]
                row = put(out, places, step, block, 0, precision)
                row.value, row.key = precision * (task.values[d] - task.wanted[1, s, d]), key + step * size + d
                row.mode = task.mode


def gauge_rows(scheduled: TaskResiduals, engine: KinematicEngine, knot: Array) -> GaugeRows | None:
    """Return None unless the task is on a gauge, and any quaternion in it has one target throughout."""
    task, n = scheduled.task, len(engine.joint_names)
    try:
        if (read := scheduled.gauges(engine)) is None or (plain := plain_part(task.map)) is None:
            return None
        (carriers, gauges), weights = read, knot if plain[1] is None else plain[1]
        wanted = scheduled.wanted(size := len(gauges.table))
    except InvalidInput as error:
        raise InvalidInput(f"task '{task.name}': {error}") from None
    if (at := quaternion_in(task.map)) is not None:
        if ((turns := wanted[1, :, at : at + 4]) != turns[0]).any():
            return None
        gauges.frames["near"] = turns[0]
    scratch = np.empty((len(carriers), 4, 3)), np.empty((size + len(weights) + 1, n)), np.empty(size)
    return GaugeRows(carriers, gauges, scheduled.steps, weights, wanted, int(scheduled.mode), *scratch)
