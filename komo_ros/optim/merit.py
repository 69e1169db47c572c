"""The function that Newton's method descends: the cost, plus what the constraints add under each method.

An inequality adds `penalty * max(0, g + multiplier / (2 penalty))^2` and an equality the same without the max.
Up to a constant this is the Augmented Lagrangian, in the form that stays smooth as a row turns inactive.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.common.jit import kernel
from komo_ros.optim.banded import Banded, multiply
from komo_ros.optim.problem import ConstrainedProblem, Evaluation, Mode
from komo_ros.optim.step import Squares

_COST, _INEQUALITY, _EQUALITY, _HINGE = map(int, Mode)
_NO_QUADRATIC = Banded(np.zeros((0, 1)), np.zeros((0, 0)))


class Point(NamedTuple):
    """An evaluation, with its optional parts filled in."""

    x: Array
    evaluation: Evaluation
    keys: IntArray
    quadratic: Banded
    pull: Array  # Q x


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
    quadratic, pull = _NO_QUADRATIC, np.zeros(len(x))
    if evaluation.quadratic is not None:
        if len(evaluation.quadratic) != columns:
            raise InvalidInput(f"the problem's quadratic term must have {columns} rows")
        quadratic = Banded(evaluation.quadratic, _NO_QUADRATIC.border)
        multiply(quadratic, x, pull)
    return Point(x, evaluation, keys, quadratic, pull)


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

    def forces(self) -> Array:
        """Return the merit's derivative by each residual. For a constraint this is its next multiplier."""
        residuals, weights, one_sided = self.squares
        return 2 * weights * np.where(one_sided, np.maximum(residuals, 0), residuals)


@kernel
def _score(values: Array, modes: IntArray, keys: IntArray, merit: Merit) -> tuple[float, float, float, Squares]:
    squares = Squares(values.copy(), np.empty(len(values)), np.empty(len(values), np.bool_))
    total, cost, violation, known = 0.0, 0.0, 0.0, 0
    for i in range(len(values)):
        value, mode = values[i], modes[i]
        squares.one_sided[i] = mode in (_INEQUALITY, _HINGE)
        excess = 0.0 if squares.one_sided[i] and value < 0.0 else abs(value)
        if mode in (_COST, _HINGE):
            cost += excess**2
            squares.weights[i] = merit.cost_weight
            continue
        violation = max(violation, excess)
        while known < len(merit.keys) and merit.keys[known] < keys[i]:
            known += 1
        has_multiplier = known < len(merit.keys) and merit.keys[known] == keys[i]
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
    return total, cost, violation, squares


def score(point: Point, merit: Merit) -> Score:
    """Weigh a point. Its merit is not finite where the problem or the barrier is undefined."""
    total, cost, violation, squares = _score(point.evaluation.values, point.evaluation.modes, point.keys, merit)
    if point.evaluation.quadratic is not None:
        cost += float(point.x @ point.pull)
    return Score(total + merit.cost_weight * cost, cost, violation, squares)
