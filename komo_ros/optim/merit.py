"""The function that Newton's method descends: the cost, plus what the constraints add under each method.

An inequality adds `penalty * max(0, g + multiplier / (2 penalty))^2` and an equality the same without the max.
Up to a constant this is the Augmented Lagrangian, in the form that stays smooth as a row turns inactive.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.errors import InvalidInput
from komo_ros.common.jit import kernel, lean_kernel
from komo_ros.common.residuals import Mode
from komo_ros.optim.banded import multiply
from komo_ros.optim.linear import Linear
from komo_ros.optim.problem import ConstrainedProblem, Evaluation
from komo_ros.optim.row_shifted import compressed
from komo_ros.optim.step import Squares

_COST, _INEQUALITY, _EQUALITY, _HINGE = map(int, Mode)
_NO_QUADRATIC = np.zeros((0, 1)), np.zeros(0)


class Point(NamedTuple):
    """A problem at one value of its variables."""

    x: Array
    linear: Linear
    quadratic: tuple[Array, Array] = _NO_QUADRATIC  # the band of Q, and Q x
    evaluation: Evaluation | None = None  # that it was made from


def evaluate_at(problem: ConstrainedProblem, x: Array) -> Point:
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
    return Point(x, linear, quadratic, evaluation)


class Merit(NamedTuple):
    """The weights of one Newton run."""

    penalty: float
    keys: IntArray  # the rows that have a multiplier
    multipliers: Array
    barrier: float = 0.0  # if positive, the inequalities not in `keys` add -barrier * log(-g) instead
    cost_weight: float = 1.0
    inset: float = 0.0  # inequalities ask for g <= -inset


class Score(NamedTuple):
    """A point under a merit."""

    merit: float
    cost: float
    violation: float
    squares: Squares


@kernel
def forces_of(rows: Records, squares: Squares) -> tuple[Array, IntArray, float]:
    """Return the merit's derivative by each residual, which for a constraint is its next multiplier, and the keys.

    Also return how far the slackest constraint that still pushes is from being tight.
    """
    forces, keys, slack = np.empty(len(rows)), np.empty(len(rows), np.int64), 0.0
    for i in range(len(rows)):
        residual, row = squares.residuals[i], rows[i]
        forces[i], keys[i] = (
            2.0 * squares.weights[i] * (max(residual, 0.0) if squares.one_sided[i] else residual),
            row.key,
        )
        if forces[i] > 0.0 and (row.mode == _INEQUALITY or row.mode == _EQUALITY):
            slack = max(slack, -row.value)
    return forces, keys, slack


@lean_kernel
def _score(rows: Records, merit: Merit, squares: Squares) -> tuple[float, float, float]:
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
            squares.residuals[i], squares.weights[i], squares.one_sided[i] = (
                -value,
                0.5 * merit.barrier / value**2,
                False,
            )
            continue
        value += merit.inset if mode == _INEQUALITY else 0.0
        value += merit.multipliers[known] / (2.0 * merit.penalty) if has_multiplier else 0.0
        squares.residuals[i], squares.weights[i] = value, merit.penalty
        total += 0.0 if mode == _INEQUALITY and value < 0.0 else merit.penalty * value**2
    return total, cost, violation


def score(point: Point, merit: Merit) -> Score:
    """Weigh a point. Its merit is not finite where the problem or the barrier is undefined."""
    count = len(point.linear.rows)
    squares = Squares(np.empty(count), np.empty(count), np.empty(count, np.bool_))
    total, cost, violation = _score(point.linear.rows, merit, squares)
    if point.quadratic is not _NO_QUADRATIC:
        cost += float(point.x @ point.quadratic[1])
    return Score(total + merit.cost_weight * cost, cost, violation, squares)
