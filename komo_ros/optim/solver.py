"""The outer loops: Augmented Lagrangian, its any-time version, squared penalty and log barrier.

The any-time update is from Toussaint, "A novel Augmented Lagrangian approach for inequalities and convergent any-time
non-central updates", 2014.
"""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.residuals import Mode
from komo_ros.optim.banded import reset, solve_in_place, zeros
from komo_ros.optim.merit import Iterate, MeritFunction, Score, evaluate_at, forces_of, score
from komo_ros.optim.newton import Callback, Newton
from komo_ros.optim.problem import ConstrainedProblem, KKTResiduals, Solution, SolverOptions
from komo_ros.optim.residuals import add_gram, add_rows, multiply_rows
from komo_ros.optim.tuning import TUNING

_NO_MULTIPLIERS = np.zeros(0, np.int64), np.zeros(0)


def _constraints(point: Iterate) -> NDArray[np.bool_]:
    modes = point.linear.rows["mode"]
    return (modes == Mode.INEQUALITY.value) | (modes == Mode.EQUALITY.value)


def _forces(point: Iterate, current: Score) -> Array:
    return forces_of(point.linear.rows, current.squares)[0]


def _gradient(point: Iterate, forces: Array) -> Array:
    gradient = 2 * point.quadratic[1] if len(point.quadratic[1]) else np.zeros(len(point.x))
    add_rows(point.linear, forces, gradient)
    return gradient


def _anytime_multipliers(point: Iterate, current: Score) -> Array:
    """Correct the standard update for the gradient that an unfinished Newton run left.

    (A A' + e I)^-1 A equals A (A' A + e I)^-1, which is banded, and defined when rows depend on each other.
    """
    forces, linear = _forces(point, current), point.linear
    active = _constraints(point) & ((forces > 0) | ~current.squares.one_sided)
    gram, gradient = zeros(linear.columns, linear.width, linear.border.shape[1]), _gradient(point, forces)
    reset(gram, TUNING.anytime_ridge)
    add_gram(linear, active.astype(float), gram)
    if solve_in_place(gram, gradient):
        multiply_rows(linear, gradient, rates := np.empty(len(forces)))
        forces -= active * rates
    return np.where(current.squares.one_sided, np.maximum(forces, 0), forces)


def _multiplier_methods(run: Newton) -> tuple[Score, bool]:
    options = run.options
    merit = MeritFunction(float(options.penalty), *_NO_MULTIPLIERS)
    steps = min(options.inner_steps, TUNING.anytime_steps) if options.method == "anytime" else options.inner_steps
    last_violation, idle = math.inf, 0
    while True:
        before = run.point
        current, settled = run.descend(merit, steps)
        idle = idle + 1 if run.point is before else 0
        multipliers, keys, slack = forces_of(run.point.linear.rows, current.squares)
        if settled and max(current.violation, slack) <= options.constraint_tolerance:
            return current, True
        if run.stopped or idle > TUNING.idle_rounds:
            return current, False
        if options.method == "anytime":
            multipliers = _anytime_multipliers(run.point, current)
        if options.method != "penalty":
            merit = MeritFunction(merit.penalty, keys, multipliers)
        error = max(current.violation, slack)
        if error > options.constraint_tolerance and (options.method == "penalty" or error > 0.25 * last_violation):
            merit = merit._replace(penalty=min((10.0 if settled else 2.0) * merit.penalty, float(options.max_penalty)))
        last_violation = error


def _find_interior(run: Newton) -> None:
    """Move to where every inequality holds strictly, if there is such a point."""
    for inset in 10.0 ** -np.arange(1, 8):
        for _ in range(10):
            rows = run.point.linear.rows
            if run.stopped or (rows["value"][rows["mode"] == Mode.INEQUALITY] < 0).all():
                return
            if run.descend(MeritFunction(1.0, *_NO_MULTIPLIERS, cost_weight=1e-3 * inset, inset=inset), 2)[1]:
                break


def _barrier(run: Newton) -> tuple[Score, bool]:
    """Equalities keep their multipliers. So does an inequality that has no interior, such as a locked joint's."""
    options = run.options
    _find_interior(run)
    values, modes = run.point.linear.rows["value"], run.point.linear.rows["mode"]
    keys = run.point.linear.rows["key"][(modes == Mode.EQUALITY) | ((modes == Mode.INEQUALITY) & (values >= 0))]
    merit = MeritFunction(float(options.penalty), keys, np.zeros(len(keys)))
    count = max(1, int((modes == Mode.INEQUALITY).sum()))
    # Unmet equalities count: a barrier that is weak beside their pull lets the point jam against a curved wall.
    first_gap = 0.1 * abs(score(run.point, merit).merit) or 1e-3
    merit, last_violation = merit._replace(barrier=first_gap / count), math.inf
    for _ in range(options.max_evaluations):
        current, settled = run.descend(merit, options.inner_steps)
        closed = count * merit.barrier <= max(TUNING.barrier_gap * abs(current.cost), 1e-13 * first_gap)
        if settled and closed and current.violation <= options.constraint_tolerance:
            return current, True
        if run.stopped or (closed and settled and merit.penalty >= options.max_penalty):
            break
        forces, present, _ = forces_of(run.point.linear.rows, current.squares)
        multipliers = np.zeros(len(keys))
        multipliers[np.isin(keys, present)] = forces[np.isin(present, keys)]
        slow = current.violation > max(options.constraint_tolerance, 0.25 * last_violation)
        penalty = min(merit.penalty * (10.0 if slow else 1.0), float(options.max_penalty))
        merit = MeritFunction(penalty, keys, multipliers, merit.barrier * (1.0 if closed else 0.1))
        last_violation = current.violation
    return current, False


def minimize(run: Newton) -> tuple[Score, bool]:
    """Carry a run through to its end. Return its last score, and whether it met its tolerances."""
    return (_barrier if run.options.method == "barrier" else _multiplier_methods)(run)


def solve(
    problem: ConstrainedProblem,
    initial: ArrayLike,
    options: SolverOptions | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Find a local optimum near `initial`, whose shape the solution keeps.

    `callback(iteration, x)` is called after each accepted step, and stops the run by returning True.
    """
    x = checks.array(initial, "the initial point", largest=1e100)
    run = Newton(functools.partial(evaluate_at, problem), x.reshape(-1), options or SolverOptions(), callback)
    current, converged = minimize(run)
    point, forces, rows = run.point, _forces(run.point, current), run.point.linear.rows
    multipliers = np.where(_constraints(point), forces, 0.0)
    kkt = KKTResiduals(
        float(np.abs(_gradient(point, forces)).max(initial=0)),
        current.violation,
        float(np.abs(multipliers * rows["value"])[rows["mode"] == Mode.INEQUALITY.value].max(initial=0)),
    )
    assert point.evaluation is not None
    return Solution(
        point.x.reshape(x.shape),
        current.cost,
        current.violation,
        converged,
        run.evaluations,
        multipliers,
        kkt,
        tuple(run.trace),
        point.evaluation,
    )
