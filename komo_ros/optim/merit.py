"""The merit function that Newton's method descends, and the Gauss-Newton step on it.

The merit is the cost, plus `penalty * max(0, g + multiplier / (2 penalty))^2` for each inequality g <= 0, and the same
without the max for each equality. Up to a constant this is the Augmented Lagrangian (Nocedal and Wright, "Numerical
Optimization", chapter 17), in the form that stays smooth as a row turns inactive.

Linearised, it is a sum of squares, some of them one-sided. The step minimises that by active-set passes, in which rows
switch on and off, so a constraint that is about to bind does not cost another evaluation of the problem.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import Mode
from komo_ros.jit.decorators import allocating_kernel, generic_kernel, inline_kernel, inner_kernel, shared_kernel
from komo_ros.jit.vectors import assign, inner
from komo_ros.optim.banded import factorize, multiply, reset, substitute, zeros
from komo_ros.optim.problem import ConstrainedProblem, compressed
from komo_ros.optim.residuals import SparseResiduals, add_gram, add_rows, row_product
from komo_ros.optim.tuning import TUNING

_COST, _INEQUALITY, _EQUALITY, _HINGE = map(int, Mode)
_NO_QUADRATIC = np.zeros((0, 1)), np.zeros(0)
_MOST_DAMPING = 1e30


class Squares(NamedTuple):
    """The model sum of `weights * (residuals + J d)^2`, in which a one-sided row counts only while positive."""

    residuals: Array
    weights: Array
    one_sided: NDArray[np.bool_]


# A one-sided row that may change sides within a pass. Its weight is negative if it counts now.
_CROSSING = np.dtype([("residual", "f8"), ("rate", "f8"), ("weight", "f8"), ("row", "i8")])


@inline_kernel
def _crossed(crossing: Record, length: float) -> float:
    """Return the weight that a row has gained at this length."""
    return float(crossing.weight * ((crossing.residual + length * crossing.rate > 0.0) != (crossing.residual > 0.0)))


@inner_kernel
def _line_search(crossings: Records, decrease: float) -> float:
    """Minimise along a direction. Were no row to change sides, a length of one would bring this decrease."""
    low, high, length = 0.0, TUNING.longest_pass, 1.0
    for _ in range(20):
        first, second = (length - 1.0) * decrease, decrease
        for crossing in crossings:
            weighted = _crossed(crossing, length) * crossing.rate
            first += weighted * (crossing.residual + length * crossing.rate)
            second += weighted * crossing.rate
        if not abs(first) > 1e-3 * length * second:
            break
        low, high = (low, length) if first > 0.0 else (length, high)
        length -= first / second
        if not low < length < high:
            length = 0.5 * (low + high)
    return length


class Iterate(NamedTuple):
    """A problem at one value of its variables."""

    x: Array
    linear: SparseResiduals
    quadratic: tuple[Array, Array] = _NO_QUADRATIC  # the band of Q, and Q x
    origin: Any = None  # what it was made from, if the problem wants that back


class Step(NamedTuple):
    """A direction, with its largest entry and its squared length, and how much less the model is at its end."""

    direction: Array
    size: float
    squared: float
    promised: float  # NaN if no damping makes the model convex
    damping: float  # that it took
    last_gain: float  # of the last pass, or zero if that reached the model's minimum
    feasible: float  # the share of it that keeps a barrier's linearised rows inside


@inner_kernel
def _feasible_share(linear: SparseResiduals, squares: Squares, direction: Array) -> float:
    share = 1.0
    for i in range(len(linear.rows)):
        if linear.rows[i].mode == _INEQUALITY and not squares.one_sided[i]:
            rate = row_product(linear, i, direction)
            share = min(share, -TUNING.to_boundary * linear.rows[i].value / rate) if rate > 0.0 else share
    return share


@allocating_kernel
def _minimize(
    linear: SparseResiduals,
    squares: Squares,
    quadratic: tuple[Array, Array],
    weight: float,
    damping: float,
    passes: int,
    step: Array,
) -> tuple[float, float, float, float, float]:
    """Each pass solves for the rows that count now. The matrix and gradient then change only by those that cross."""
    count, size = len(linear.rows), linear.columns + linear.border.shape[1]
    shape = linear.columns, max(linear.width, quadratic[0].shape[1]), linear.border.shape[1]
    hessian, factor = zeros(*shape), zeros(*shape)
    by_row, by_column, crossings = np.empty((4, count)), np.zeros((2, size)), np.empty(count, _CROSSING)
    residuals, rates, changes, forces = by_row[0], by_row[1], by_row[2], by_row[3]
    direction, descent = by_column[0], by_column[1]  # the last is minus half the gradient
    reset(hessian, damping)
    for i in range(len(quadratic[0])):
        descent[i] = -weight * quadratic[1][i]
        for k in range(quadratic[0].shape[1]):
            hessian.band[i, k] += weight * quadratic[0][i, k]
    for i in range(count):
        changes[i] = squares.weights[i] if (squares.residuals[i] > 0.0) | (not squares.one_sided[i]) else 0.0
        residuals[i], forces[i], rates[i] = squares.residuals[i], -changes[i] * squares.residuals[i], 0.0
    decrease, gain, length, unchanged = 0.0, 0.0, 0.0, np.int64(0)
    for _ in range(passes):
        add_gram(linear, changes, hessian)
        add_rows(linear, forces, descent)
        if not factorize(hessian, factor, unchanged):  # type: ignore[arg-type]
            decrease = decrease if decrease > 0.0 else np.nan
            break
        assign(direction, descent)
        substitute(factor, direction)
        promised, found = inner(descent, direction), 0
        for i in range(count):
            changes[i] = forces[i] = 0.0
            if squares.one_sided[i]:
                residual = residuals[i] = residuals[i] + length * rates[i]
                rate = rates[i] = row_product(linear, i, direction)
                crossing = crossings[found]
                crossing.residual, crossing.rate, crossing.row = residual, rate, i
                crossing.weight = -squares.weights[i] if residual > 0.0 else squares.weights[i]
                found += (residual > 0.0) != (residual + TUNING.longest_pass * rate > 0.0)
        length, unchanged = _line_search(crossings[:found], promised), size
        gain = promised * length * (2.0 - length)
        for crossing in crossings[:found]:
            gained = _crossed(crossing, length)
            if gained:
                residual = crossing.residual + length * crossing.rate
                changes[crossing.row], forces[crossing.row] = gained, -gained * residual
                gain, unchanged = gain - gained * residual**2, min(unchanged, linear.rows[crossing.row].first)
        for j in range(size):
            step[j] += length * direction[j]
            descent[j] *= 1.0 - length
        decrease += gain
        if unchanged == size or (length > 0.5 and gain < TUNING.last_pass_gain * decrease):
            break
    largest = 0.0
    for j in range(size):
        largest = max(largest, abs(step[j]))
    return (
        largest,
        inner(step, step),
        decrease,
        0.0 if unchanged == size else gain,
        _feasible_share(linear, squares, step),
    )


@generic_kernel
def newton_step(point: Iterate, squares: Squares, weight: float, damping: float, passes: int) -> Step:
    """Minimise squares + weight (d'Qd + 2 x'Qd) + damping |d|^2. The damping is raised until that is convex."""
    while True:
        direction = np.zeros(len(point.x))
        size, squared, promised, last_gain, feasible = _minimize(
            point.linear, squares, point.quadratic, weight, damping, passes, direction
        )
        if math.isfinite(promised) or damping > _MOST_DAMPING:
            return Step(direction, size, squared, promised, damping, last_gain, feasible)
        damping = max(10 * damping, 1e-14)


def evaluate_at(problem: ConstrainedProblem, x: Array) -> Iterate:
    """Evaluate, and refuse shapes that a kernel would read past."""
    evaluation = problem.evaluate(x)
    values, shifts, columns, border = evaluation.jacobian
    rows = len(evaluation.values)
    keys = np.arange(rows) if evaluation.keys is None else evaluation.keys
    if not rows == len(values) == len(shifts) == len(border) == len(keys) == len(evaluation.modes):
        raise InvalidInput("the problem's values, Jacobian, modes and keys differ in their number of rows")
    if columns + border.shape[1] != len(x) or shifts.min(initial=0) < 0:
        raise InvalidInput(f"the problem's Jacobian does not fit its {len(x)} variables")
    linear, quadratic = compressed(evaluation.jacobian), _NO_QUADRATIC
    linear.rows["value"], linear.rows["key"], linear.rows["mode"] = evaluation.values, keys, evaluation.modes
    if evaluation.quadratic is not None:
        if len(evaluation.quadratic) != columns:
            raise InvalidInput(f"the problem's quadratic term must have {columns} rows")
        quadratic = np.require(evaluation.quadratic, float, ["C", "W"]), np.zeros(len(x))
        multiply(quadratic[0], x, quadratic[1])
    return Iterate(x, linear, quadratic, evaluation)


class MeritFunction(NamedTuple):
    """The weights of one Newton run."""

    penalty: float
    keys: IntArray  # the rows that have a multiplier
    multipliers: Array
    barrier: float = 0.0  # if positive, the inequalities not in `keys` add -barrier * log(-g) instead
    cost_weight: float = 1.0
    inset: float = 0.0  # inequalities ask for g <= -inset


class Score(NamedTuple):
    """The value of a merit function at an iterate, and its model there."""

    merit: float
    cost: float
    violation: float
    squares: Squares


@shared_kernel
def _write_forces(rows: Records, squares: Squares, forces: Array, keys: IntArray) -> float:
    slack = 0.0
    for i in range(len(rows)):
        residual, row = squares.residuals[i], rows[i]
        forces[i] = 2.0 * squares.weights[i] * (max(residual, 0.0) if squares.one_sided[i] else residual)
        keys[i] = row.key
        if forces[i] > 0.0 and (row.mode == _INEQUALITY or row.mode == _EQUALITY):
            slack = max(slack, -row.value)
    return slack


@generic_kernel
def forces_of(rows: Records, squares: Squares) -> tuple[Array, IntArray, float]:
    """Return the merit's derivative by each residual, which for a constraint is its next multiplier, and the keys.

    Also return how far the slackest constraint that still pushes is from being tight.
    """
    forces, keys = np.empty(len(rows)), np.empty(len(rows), np.int64)
    return forces, keys, _write_forces(rows, squares, forces, keys)


@shared_kernel
def _score(rows: Records, merit: MeritFunction, squares: Squares) -> tuple[float, float, float]:
    total, cost, violation, known = 0.0, 0.0, 0.0, 0
    for i in range(len(rows)):
        value, mode, key = rows[i].value, rows[i].mode, rows[i].key
        squares.residuals[i] = value
        squares.one_sided[i] = (mode == _INEQUALITY) | (mode == _HINGE)
        excess = 0.0 if squares.one_sided[i] and value < 0.0 else abs(value)
        if (mode == _COST) | (mode == _HINGE):
            cost += excess**2
            squares.weights[i] = merit.cost_weight
            continue
        violation = max(violation, excess)
        while known < len(merit.keys) and merit.keys[known] < key:
            known += 1
        has_multiplier = known < len(merit.keys) and merit.keys[known] == key
        if merit.barrier > 0.0 and mode == _INEQUALITY and not has_multiplier:
            total += -merit.barrier * np.log(-value) if value < 0.0 else np.inf
            squares.residuals[i], squares.one_sided[i] = -value, False
            squares.weights[i] = 0.5 * merit.barrier / value**2
            continue
        value += merit.inset if mode == _INEQUALITY else 0.0
        value += merit.multipliers[known] / (2.0 * merit.penalty) if has_multiplier else 0.0
        squares.residuals[i], squares.weights[i] = value, merit.penalty
        total += 0.0 if mode == _INEQUALITY and value < 0.0 else merit.penalty * value**2
    return total, cost, violation


@shared_kernel
def _product(a: Array, b: Array) -> float:
    return inner(a, b)


@generic_kernel
def score(point: Iterate, merit: MeritFunction) -> Score:
    """Weigh a point. Its merit is not finite where the problem or the barrier is undefined."""
    count = len(point.linear.rows)
    squares = Squares(np.empty(count), np.empty(count), np.empty(count, np.bool_))
    total, cost, violation = _score(point.linear.rows, merit, squares)
    if len(point.quadratic[1]):
        cost += _product(point.quadratic[1], point.x)
    return Score(total + merit.cost_weight * cost, cost, violation, squares)
