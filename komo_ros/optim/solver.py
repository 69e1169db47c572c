"""The solver: Gauss-Newton inside an Augmented Lagrangian, its any-time version, a squared penalty or a log barrier.

The any-time update is from Toussaint, "A novel Augmented Lagrangian approach for inequalities and convergent any-time
non-central updates", 2014.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import Mode
from komo_ros.jit.decorators import lean_kernel
from komo_ros.optim.banded import reset, solve_in_place, zeros
from komo_ros.optim.merit import Iterate, MeritFunction, Score, evaluate_at, forces_of, score
from komo_ros.optim.newton import Objective, augmented_lagrangian, begin, descend, settings_of, standard_multipliers
from komo_ros.optim.problem import ConstrainedProblem, Iteration, KKTResiduals, Solution, SolverOptions
from komo_ros.optim.residuals import SparseResiduals, add_gram, add_rows, multiply_rows
from komo_ros.optim.tuning import TUNING

Callback = Callable[[Iteration, Array], bool | None]
Linearize = Callable[[Array], Iterate]

_NO_MULTIPLIERS = np.zeros(0, np.int64), np.zeros(0)


@lean_kernel
def _is_finite(linear: SparseResiduals) -> bool:
    total = 0.0
    for row in linear.rows:
        total += abs(row.value)
    for entry in linear.entries:
        total += abs(entry)
    return total < np.inf


class Newton:
    """One run on a problem that Python evaluates, with its trace."""

    def __init__(self, problem: Linearize, x: Array, options: SolverOptions, callback: Callback | None) -> None:
        def accept(trace: list[Iteration], iteration: Iteration, x: Array) -> bool:
            trace.append(iteration)
            return callback is not None and bool(callback(iteration, x))

        self.options, self.settings, self.trace = options, settings_of(options), list[Iteration]()
        self.objective = Objective(lambda _, x: problem(x), accept, self.trace)
        self.state = begin(self.objective, x, self.settings)
        if not _is_finite(self.point.linear):
            raise InvalidInput("the problem's values or Jacobian are not finite at the initial point")

    @property
    def point(self) -> Iterate:
        """Where it stands."""
        return self.state.point

    def descend(self, merit: MeritFunction, most_steps: int) -> tuple[Score, bool]:
        """Take up to `most_steps` steps. Return the last score, and whether no useful step is left."""
        self.state, current, settled = descend(self.objective, self.settings, self.state, merit, most_steps)
        return current, settled


def _constraints(point: Iterate) -> NDArray[np.bool_]:
    modes = point.linear.rows["mode"]
    return (modes == Mode.INEQUALITY.value) | (modes == Mode.EQUALITY.value)


def _gradient(point: Iterate, forces: Array) -> Array:
    gradient = 2 * point.quadratic[1] if len(point.quadratic[1]) else np.zeros(len(point.x))
    add_rows(point.linear, forces, gradient)
    return gradient


def _anytime_multipliers(point: Iterate, current: Score, forces: Array) -> Array:
    """Correct the standard update for the gradient that an unfinished Newton run left.

    (A A' + e I)^-1 A equals A (A' A + e I)^-1, which is banded, and defined when rows depend on each other.
    """
    linear = point.linear
    active = _constraints(point) & ((forces > 0) | ~current.squares.one_sided)
    gram, gradient = zeros(linear.columns, linear.width, linear.border.shape[1]), _gradient(point, forces)
    reset(gram, TUNING.anytime_ridge)
    add_gram(linear, active.astype(float), gram)
    if solve_in_place(gram, gradient):
        multiply_rows(linear, gradient, rates := np.empty(len(forces)))
        forces -= active * rates
    return np.where(current.squares.one_sided, np.maximum(forces, 0), forces)


_UPDATES = {
    "aula": standard_multipliers,
    "anytime": _anytime_multipliers,
    "penalty": lambda point, current, forces: np.zeros_like(forces),
}


def _find_interior(run: Newton) -> None:
    """Move to where every inequality holds strictly, if there is such a point."""
    for inset in 10.0 ** -np.arange(1, 8):
        for _ in range(10):
            rows = run.point.linear.rows
            if run.state.stopped or (rows["value"][rows["mode"] == Mode.INEQUALITY] < 0).all():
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
        if run.state.stopped or (closed and settled and merit.penalty >= options.max_penalty):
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
    if run.options.method == "barrier":
        return _barrier(run)
    run.state, current, converged = augmented_lagrangian(
        run.objective, run.settings, run.state, _UPDATES[run.options.method]
    )
    return current, converged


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
    point, rows = run.point, run.point.linear.rows
    forces = forces_of(rows, current.squares)[0]
    multipliers = np.where(_constraints(point), forces, 0.0)
    kkt = KKTResiduals(
        float(np.abs(_gradient(point, forces)).max(initial=0)),
        current.violation,
        float(np.abs(multipliers * rows["value"])[rows["mode"] == Mode.INEQUALITY.value].max(initial=0)),
    )
    return Solution(
        point.x.reshape(x.shape),
        current.cost,
        current.violation,
        converged,
        run.state.evaluations,
        multipliers,
        kkt,
        tuple(run.trace),
        point.origin,
    )
