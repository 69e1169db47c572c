"""The damped least-squares step (Levenberg-Marquardt), for any number of rows.

A caller clears the equations, adds a row for each entry of its error, and advances. For a one-sided constraint it adds
a row only while that is violated. The damping that grows with the squared error is from Sugihara,
"Solvability-unconcerned inverse kinematics by the Levenberg-Marquardt method" (2011).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel
from komo_ros.jit.simd import LANES, item, lanes_from, plus_times, set_lanes_from
from komo_ros.optim.banded import Banded, reset, solve_in_place

# The lower and the upper limits, and which joints may make a full turn to get back within them.
JointBounds = tuple[Array, Array, NDArray[np.bool_]]

_PINNED = 1e9  # a damping that leaves a joint where it is


class NormalEquations(NamedTuple):
    """`J^T J step = J^T wanted`, for n joints."""

    matrix: Banded
    step: Array  # (n,): the right-hand side, and after a solve the solution
    jacobian: Array  # (6, n + LANES): scratch for the caller's rows, which ends in zeros


@kernel
def make_equations(n: int) -> NormalEquations:
    """Allocate them."""
    matrix = Banded(np.zeros((n, n + LANES)), np.zeros((0, 0)), np.zeros(n + LANES))
    return NormalEquations(matrix, np.zeros(n), np.zeros((6, n + LANES)))


@inner_kernel
def clear(equations: NormalEquations) -> None:
    """Remove all rows, and zero the scratch."""
    reset(equations.matrix, 0.0)
    for j in range(len(equations.step)):
        equations.step[j] = 0.0
        for k in range(6):
            equations.jacobian[k, j] = 0.0


@inner_kernel
def add_row(equations: NormalEquations, row: Array, wanted: float) -> None:
    """Ask that `row @ step` be as wanted. The row must be followed by `LANES` zeros."""
    n, band = len(equations.step), equations.matrix.band
    for i in range(n):
        equations.step[i] += item(row, i) * wanted
        for k in range(0, n - i, LANES):
            set_lanes_from(band, (i, k), plus_times(lanes_from(band, (i, k)), item(row, i), lanes_from(row, i + k)))


@inline_kernel
def damp(equations: NormalEquations, joint: int, weight: float, preferred: float) -> None:
    """Add the cost `weight * (step[joint] - preferred)^2`."""
    equations.matrix.band[joint, 0] += weight
    equations.step[joint] += weight * preferred


@inline_kernel
def solve_step(equations: NormalEquations) -> bool:
    """Write the step, which uses up the equations. Return False if they are singular or not finite."""
    return solve_in_place(equations.matrix, equations.step)


@inner_kernel
def advance(equations: NormalEquations, q: Array, bounds: JointBounds, damping: float, longest: float) -> None:
    """Solve, and move `q` within the bounds, no joint by more than `longest`.

    A joint that pushes against its limit stays out of the step.
    """
    (lower, upper, periodic), step, largest = bounds, equations.step, longest
    for j in range(len(q)):
        pinned = (q[j] <= lower[j] and step[j] < 0.0) or (q[j] >= upper[j] and step[j] > 0.0)
        damp(equations, j, _PINNED if pinned else damping, 0.0)
    if not solve_step(equations):
        return
    for j in range(len(q)):
        largest = max(largest, abs(step[j]))
    for j in range(len(q)):
        value = q[j] + step[j] * longest / largest
        if periodic[j] and not lower[j] <= value <= upper[j]:
            around = value + (2.0 * np.pi if value < lower[j] else -2.0 * np.pi)
            value = around if lower[j] <= around <= upper[j] else value
        q[j] = min(max(value, lower[j]), upper[j])
