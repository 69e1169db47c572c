"""The Gauss-Newton step.

The linearised merit is a sum of squares, some of them one-sided. The step minimises that exactly, letting rows
switch on and off, so a constraint that is about to bind does not cost another evaluation of the problem.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.common.jit import inner_kernel, kernel
from komo_ros.common.states import inner
from komo_ros.optim.banded import Banded, factorize, multiply, reset, substitute, zeros
from komo_ros.optim.linear import Linear, add_gram, add_rows, multiply_rows

_ENOUGH = 2e-2  # a pass that adds less than this share of the decrease is the last


class Squares(NamedTuple):
    """The model sum of `weights * (residuals + J d)^2`, in which a one-sided row counts only while positive."""

    residuals: Array
    weights: Array
    one_sided: NDArray[np.bool_]


@inner_kernel
def _sum(squares: Squares, residuals: Array) -> float:
    total = 0.0
    for i in range(len(residuals)):
        if residuals[i] > 0.0 or not squares.one_sided[i]:
            total += squares.weights[i] * residuals[i] ** 2
    return total


@inner_kernel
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


class Step(NamedTuple):
    """A direction, with its largest entry and its squared length, and how much less the model is at its end."""

    direction: Array
    size: float
    squared: float
    promised: float  # NaN if the damping is too small to make the model convex


class Workspace(NamedTuple):
    """The matrices of one run's steps."""

    hessian: Banded
    factor: Banded


@kernel
def _minimize(
    linear: Linear, squares: Squares, quadratic: tuple[Array, Array], damping: float, passes: int, room: Workspace
) -> tuple[Array, float, float, float]:
    (hessian, factor), count, size = room, len(linear.rows), linear.columns + linear.border.shape[1]
    by_row, by_column = np.zeros((5, count)), np.zeros((4, size))
    residuals, rates, counted, changes, forces = by_row[0], by_row[1], by_row[2], by_row[3], by_row[4]
    step, direction, bent, pull = by_column[0], by_column[1], by_column[2], by_column[3]
    reset(hessian, damping)
    for i in range(len(quadratic[0])):
        pull[i] = quadratic[1][i]  # half the gradient of all but the squares
        for k in range(quadratic[0].shape[1]):
            hessian.band[i, k] += quadratic[0][i, k]
    for i in range(count):
        residuals[i] = squares.residuals[i]
    initial, rest, decrease, length = _sum(squares, residuals), 0.0, 0.0, 0.0
    for _ in range(passes):
        changed = 0
        for i in range(count):
            weight = squares.weights[i] if (residuals[i] > 0.0) | (not squares.one_sided[i]) else 0.0
            changed += weight != counted[i]
            changes[i], counted[i], forces[i] = weight - counted[i], weight, -weight * residuals[i]
        if length > 0.0 and not changed:
            break
        add_gram(linear, changes, hessian)
        if not factorize(hessian, factor):
            decrease = decrease if decrease > 0.0 else np.nan
            break
        for j in range(size):
            direction[j] = -pull[j]
        add_rows(linear, forces, direction)
        substitute(factor, direction)
        multiply_rows(linear, direction, rates)
        multiply(quadratic[0], direction, bent)
        for j in range(size):
            bent[j] += damping * direction[j]
        slope, curvature = inner(pull, direction), inner(bent, direction)
        length = _line_search(squares, residuals, rates, slope, curvature)
        for j in range(size):
            step[j] += length * direction[j]
            pull[j] += length * bent[j]
        for i in range(count):
            residuals[i] += length * rates[i]
        rest += length * (2.0 * slope + length * curvature)
        before, decrease = decrease, initial - _sum(squares, residuals) - rest
        if length > 0.5 and decrease - before < _ENOUGH * decrease:
            break
    largest = 0.0
    for j in range(size):
        largest = max(largest, abs(step[j]))
    return step, largest, inner(step, step), decrease


class Stepper:
    """Finds the steps of one run, and keeps its matrices between them."""

    def __init__(self, passes: int) -> None:
        self._passes, self._shape = passes, (0, 0, 0)
        self._room: Workspace | None = None

    def step(self, linear: Linear, squares: Squares, quadratic: tuple[Array, Array], damping: float) -> Step:
        """Minimise squares + d'Qd + 2 p'd + damping |d|^2, given the band of Q and p, which may have no rows."""
        shape = linear.columns, max(linear.width, quadratic[0].shape[1]), linear.border.shape[1]
        if self._room is None or shape != self._shape:
            self._shape, self._room = shape, Workspace(zeros(*shape), zeros(*shape))
        return Step(*_minimize(linear, squares, quadratic, float(damping), self._passes, self._room))
