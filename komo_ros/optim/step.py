"""The Gauss-Newton step.

The linearised merit is a sum of squares, some of them one-sided. The step minimises that exactly, letting rows
switch on and off, so a constraint that is about to bind does not cost another evaluation of the problem.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.common.jit import kernel, lean_kernel
from komo_ros.optim.banded import Banded, add_diagonal, dot, factorize, multiply, substitute, zeros
from komo_ros.optim.row_shifted import RowShifted, add_outer_product, add_row, compress, multiply_rows

_ENOUGH = 1e-2  # a pass that adds less than this share of the decrease is the last


class Squares(NamedTuple):
    """The model sum of `weights * (residuals + J d)^2`, in which a one-sided row counts only while positive."""

    residuals: Array
    weights: Array
    one_sided: NDArray[np.bool_]


@lean_kernel
def _sum(squares: Squares, residuals: Array) -> float:
    total = 0.0
    for i in range(len(residuals)):
        if residuals[i] > 0.0 or not squares.one_sided[i]:
            total += squares.weights[i] * residuals[i] ** 2
    return total


@lean_kernel
def _line_search(squares: Squares, residuals: Array, rates: Array, slope: float, curvature: float) -> float:
    """Minimise along a direction. `slope` and `curvature` are those of the part that is not in `squares`."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(20):
        first, second = slope + length * curvature, curvature
        for i in range(len(residuals)):
            value = residuals[i] + length * rates[i]
            weighted = squares.weights[i] * rates[i] * ((value > 0.0) | (not squares.one_sided[i]))
            first += weighted * value
            second += weighted * rates[i]
        if not abs(first) > 1e-3 * length * second:
            break
        low, high = (low, length) if first > 0.0 else (length, high)
        length -= first / second
        if not low < length < high:
            length = 0.5 * (low + min(high, 4.0 * low + 1.0))
    return length


@kernel
def minimize_squares(
    jacobian: RowShifted, squares: Squares, quadratic: Banded, linear: Array, damping: float, passes: int
) -> tuple[Array, float]:
    """Minimise squares + d'Qd + 2 linear'd + damping |d|^2.

    Return d and the decrease of that sum, which is NaN if the damping is too small to make it convex.
    """
    size, shared = jacobian.columns, jacobian.border.shape[1]
    width = max(jacobian.values.shape[1], quadratic.band.shape[1])
    rows, residuals = compress(jacobian), squares.residuals.copy()
    hessian, factor = zeros(size, width, shared), zeros(size, width, shared)
    for i in range(len(quadratic.band)):
        for k in range(quadratic.band.shape[1]):
            hessian.band[i, k] = quadratic.band[i, k]
    add_diagonal(hessian, damping)
    active = np.zeros(len(residuals), np.bool_)
    step, direction, bent = np.zeros(size + shared), np.zeros(size + shared), np.zeros(size + shared)
    pull, rates = linear.copy(), np.empty(len(residuals))  # pull: half the gradient of all but the squares
    initial, rest, decrease = _sum(squares, residuals), 0.0, 0.0
    length = 0.0
    for _ in range(passes):
        changed = False
        for j in range(len(step)):
            direction[j] = -pull[j]
        for i in range(len(residuals)):
            counts = squares.weights[i] > 0.0 and (residuals[i] > 0.0 or not squares.one_sided[i])
            if counts:
                add_row(rows, i, -squares.weights[i] * residuals[i], direction)
            if counts != active[i]:
                add_outer_product(rows, i, squares.weights[i] if counts else -squares.weights[i], hessian)
                active[i] = counts
                changed = True
        if length > 0.0 and not changed:
            break
        factor = Banded(hessian.band.copy(), hessian.border.copy())
        if not factorize(factor):
            return step, decrease if decrease > 0.0 else np.nan
        substitute(factor, direction)
        multiply_rows(rows, direction, rates)
        multiply(quadratic, direction, bent)
        for j in range(len(step)):
            bent[j] += damping * direction[j]
        slope, curvature = dot(pull, direction), dot(bent, direction)
        length = _line_search(squares, residuals, rates, slope, curvature)
        for j in range(len(step)):
            step[j] += length * direction[j]
            pull[j] += length * bent[j]
        for i in range(len(residuals)):
            residuals[i] += length * rates[i]
        rest += length * (2.0 * slope + length * curvature)
        before, decrease = decrease, initial - _sum(squares, residuals) - rest
        if length > 0.5 and decrease - before < _ENOUGH * decrease:
            break
    return step, decrease
