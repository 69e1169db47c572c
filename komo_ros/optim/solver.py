"""The outer loops: Augmented Lagrangian, its any-time version, squared penalty and log barrier."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.optim.banded import add_diagonal, factorize, substitute
from komo_ros.optim.merit import Merit, Point, Score, score
from komo_ros.optim.newton import Callback, Newton
from komo_ros.optim.problem import ConstrainedProblem, Mode
from komo_ros.optim.records import KKTResiduals, Solution, SolverOptions

_ANYTIME_STEPS = 2
_ANYTIME_RIDGE = 1e-6
_BARRIER_GAP = 1e-5  # the barrier ends when the cost is within this share of the optimum
_MOST_IDLE_ROUNDS = 30


def _constraints(point: Point) -> NDArray[np.bool_]:
    modes = point.evaluation.modes
    return (modes == Mode.INEQUALITY.value) | (modes == Mode.EQUALITY.value)


def _gradient(point: Point, forces: Array) -> Array:
    return point.evaluation.jacobian.transpose_dot(forces) + 2 * point.pull


def _anytime_multipliers(point: Point, current: Score) -> Array:
    """Correct the standard update for the gradient that an unfinished Newton run left.

    (A A' + e I)^-1 A equals A (A' A + e I)^-1, which is banded, and defined when rows depend on each other.
    """
    forces, jacobian = current.forces(), point.evaluation.jacobian
    active = _constraints(point) & ((forces > 0) | ~current.squares.one_sided)
    gram, gradient = jacobian.gram(active.astype(float)), _gradient(point, forces)
    add_diagonal(gram, _ANYTIME_RIDGE)
    if factorize(gram):
        substitute(gram, gradient)
        forces -= active * jacobian.dot(gradient)
    return np.where(current.squares.one_sided, np.maximum(forces, 0), forces)


def _multiplier_methods(run: Newton) -> tuple[Score, bool]:
    options = run.options
    merit = Merit(float(options.penalty), run.point.keys[:0], np.zeros(0))
    steps = min(options.inner_steps, _ANYTIME_STEPS) if options.method == "anytime" else options.inner_steps
    last_violation, idle = math.inf, 0
    while True:
        before = run.point
        current, settled = run.descend(merit, steps)
        idle = idle + 1 if run.point is before else 0
        multipliers = current.forces()
        # An inequality that still pushes must also be tight.
        slack = -run.point.evaluation.values[(multipliers > 0) & _constraints(run.point)].min(initial=0)
        if settled and max(current.violation, slack) <= options.constraint_tolerance:
            return current, True
        if run.stopped or idle > _MOST_IDLE_ROUNDS:
            return current, False
        if options.method == "anytime":
            multipliers = _anytime_multipliers(run.point, current)
        if options.method != "penalty":
            merit = merit._replace(keys=run.point.keys, multipliers=multipliers)
        error = max(current.violation, slack)
        if error > options.constraint_tolerance and (options.method == "penalty" or error > 0.25 * last_violation):
            merit = merit._replace(penalty=min((10.0 if settled else 2.0) * merit.penalty, float(options.max_penalty)))
        last_violation = error


def _find_interior(run: Newton) -> None:
    """Move to where every inequality holds strictly, if there is such a place."""
    for inset in 10.0 ** -np.arange(1, 8):
        for _ in range(10):
            evaluation = run.point.evaluation
            if run.stopped or (evaluation.values[evaluation.modes == Mode.INEQUALITY] < 0).all():
                return
            if run.descend(Merit(1.0, run.point.keys[:0], np.zeros(0), cost_weight=1e-3 * inset, inset=inset), 2)[1]:
                break


def _barrier(run: Newton) -> tuple[Score, bool]:
    """Equalities keep their multipliers. So does an inequality that has no interior, such as a locked joint's."""
    options = run.options
    _find_interior(run)
    values, modes = run.point.evaluation.values, run.point.evaluation.modes
    keys = run.point.keys[(modes == Mode.EQUALITY) | ((modes == Mode.INEQUALITY) & (values >= 0))]
    merit = Merit(float(options.penalty), keys, np.zeros(len(keys)))
    count = max(1, int((modes == Mode.INEQUALITY).sum()))
    # Unmet equalities count: a barrier that is weak beside their pull lets the point jam against a curved wall.
    first_gap = 0.1 * abs(score(run.point, merit).merit) or 1e-3
    merit, last_violation = merit._replace(barrier=first_gap / count), math.inf
    for _ in range(options.max_evaluations):
        current, settled = run.descend(merit, options.inner_steps)
        closed = count * merit.barrier <= max(_BARRIER_GAP * abs(current.cost), 1e-13 * first_gap)
        if settled and closed and current.violation <= options.constraint_tolerance:
            return current, True
        if run.stopped or (closed and settled and merit.penalty >= options.max_penalty):
            break
        kept = np.isin(run.point.keys, keys)
        multipliers = np.zeros(len(keys))
        multipliers[np.isin(keys, run.point.keys)] = current.forces()[kept]
        slow = current.violation > max(options.constraint_tolerance, 0.25 * last_violation)
        penalty = min(merit.penalty * (10.0 if slow else 1.0), float(options.max_penalty))
        merit = Merit(penalty, keys, multipliers, merit.barrier * (1.0 if closed else 0.1))
        last_violation = current.violation
    return current, False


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
    run = Newton(problem, x.reshape(-1), options or SolverOptions(), callback)
    current, converged = (_barrier if run.options.method == "barrier" else _multiplier_methods)(run)
    point, forces = run.point, current.forces()
    multipliers = np.where(_constraints(point), forces, 0.0)
    kkt = KKTResiduals(
        float(np.abs(_gradient(point, forces)).max(initial=0)),
        current.violation,
        float(
            np.abs(multipliers * point.evaluation.values)[point.evaluation.modes == Mode.INEQUALITY.value].max(
                initial=0
            )
        ),
    )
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
