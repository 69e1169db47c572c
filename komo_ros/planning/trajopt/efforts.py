"""The optimizer's terms for the effort limits: each joint's torque at each step, in motion and to hold the robot still.

Only a torque that is near its limit has a row. The rows of a step share one pass of forward differences.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.numerics import Mode
from komo_ros.jit.decorators import inner_kernel, lean_kernel
from komo_ros.kinematics.dynamics import Dynamics, write_torques
from komo_ros.motion.problem import TaskReport
from komo_ros.motion.spline_problem import knot_stencils
from komo_ros.optim.residuals import RowWriter, SparseResiduals, VariableIndex, put
from komo_ros.planning.tuning import TRAJOPT

_INEQUALITY = int(Mode.INEQUALITY)
_NUDGE = 1e-6  # of a position, a velocity or an acceleration


class _TorqueWorkspace(NamedTuple):
    scratch: Array
    state: Array  # (3, n)
    torques: Array  # (2, n): at the state, and at a nudged one
    blocks: Array  # (n, 3, n): of each torque, by the three control points
    by_scale: Array  # (n,): the same by the logarithm of the step's duration


@inner_kernel
def _differentiate(dynamics: Dynamics, stencils: Array, work: _TorqueWorkspace) -> None:
    """Fill the derivatives, over as many orders as there are `stencils`."""
    n = len(work.by_scale)
    for i in range(n):
        work.by_scale[i] = 0.0
        for j in range(n):
            work.blocks[i, 0, j] = work.blocks[i, 1, j] = work.blocks[i, 2, j] = 0.0
    for order in range(len(stencils)):
        for j in range(n):
            value = work.state[order, j]
            work.state[order, j] = value + _NUDGE
            write_torques(dynamics, work.state, work.scratch, work.torques[1])
            work.state[order, j] = value
            for i in range(n):
                slope = (work.torques[1, i] - work.torques[0, i]) / _NUDGE
                work.by_scale[i] -= order * value * slope
                for w in range(3):
                    work.blocks[i, w, j] += stencils[order, w] * slope


@lean_kernel
def _put_efforts(
    out: SparseResiduals,
    index: VariableIndex,
    key: int,
    dynamics: Dynamics,
    allowed: Array,
    points: Array,
    stencils: Array,
    time_scale: float,
    work: _TorqueWorkspace,
) -> None:
    n = points.shape[1]
    for step in range(len(points) - 3):
        for still in range(2):
            used, is_known = stencils[: 3 - 2 * still], False
            for j in range(n):
                for order in range(3):
                    work.state[order, j] = 0.0
                    for w in range(3 if order < len(used) else 0):
                        work.state[order, j] += used[order, w] * points[step + 1 + w, j]
            write_torques(dynamics, work.state, work.scratch, work.torques[0])
            for i in range(n):
                share = abs(work.torques[0, i]) / dynamics.limits[i]
                if share < TRAJOPT.effort_lookahead:
                    continue
                if not is_known:
                    _differentiate(dynamics, used, work)
                is_known, factor = True, TRAJOPT.effort_weight * share / work.torques[0, i]
                if out.border.shape[1]:
                    out.border[out.filled[0], index.shared] = factor * work.by_scale[i] / time_scale
                row = put(out, index, step, work.blocks[i], 0, factor)
                row.value, row.mode = TRAJOPT.effort_weight * (share - allowed[still, i]), _INEQUALITY
                row.key = key + 2 * ((2 * step + still) * n + i) + (factor < 0.0)


class EffortTerms:
    """The terms of one run between two `ends` (2, n), in which the torques aim for a `share` of their limits."""

    def __init__(self, dynamics: Dynamics, ends: Array, share: float) -> None:
        n, self._dynamics = ends.shape[1], dynamics
        at_ends = dynamics.holding_shares(ends).max(axis=0)  # no row may ask for less than an end takes
        self._allowed = np.maximum(
            [[share], [TRAJOPT.holding_share]], (1 + 2 * at_ends) / 3 * (abs(at_ends - 0.95) < 0.05)
        )
        self._work = _TorqueWorkspace(dynamics.scratch(), *(np.empty(size) for size in ((3, n), (2, n), (n, 3, n), n)))

    def source(self, points: Array, nominal_dt: float, time_scale: float) -> RowWriter:
        """Return the rows, given the control points from three before the first step."""
        stencils, rows = knot_stencils(nominal_dt * time_scale), 2 * points.size

        def write(out: SparseResiduals, index: VariableIndex, key: int) -> None:
            _put_efforts(out, index, key, self._dynamics, self._allowed, points, stencils, time_scale, self._work)

        return RowWriter(rows, rows * 3 * points.shape[1], 3, write)

    def reporter(self, points: Array, dt: float) -> Callable[[], list[TaskReport]]:
        """Return what makes the share by which each step is past a limit."""
        return functools.partial(_reports, self._dynamics, points, dt)


def _reports(dynamics: Dynamics, points: Array, dt: float) -> list[TaskReport]:
    states = np.tensordot(knot_stencils(dt), [points[1:-2], points[2:-1], points[3:]], 1)
    excess = np.maximum((np.abs(dynamics.torques(*states)) / dynamics.limits).max(axis=1) - 1, 0.0)
    return [TaskReport("effort_limits", Mode.INEQUALITY, np.zeros(len(excess)), excess)]
