"""The solver: Gauss-Newton inside an Augmented Lagrangian, its any-time version, a squared penalty or a log barrier.

Gauss-Newton has a backtracking line search and Levenberg-Marquardt damping. The any-time update is from Toussaint, "A
novel Augmented Lagrangian approach for inequalities and convergent any-time non-central updates", 2014.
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
from komo_ros.optim.merit import Iterate, MeritFunction, Score, Step, Stepper, evaluate_at, forces_of, score
from komo_ros.optim.problem import ConstrainedProblem, Iteration, KKTResiduals, Solution, SolverOptions
from komo_ros.optim.residuals import SparseResiduals, add_gram, add_rows, multiply_rows
from komo_ros.optim.tuning import TUNING

Callback = Callable[[Iteration, Array], bool | None]
Linearize = Callable[[Array], Iterate]

_MOST_DAMPING = 1e30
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
    """One run: the current point, the damping and the trace, which outlast a change of merit."""

    def __init__(self, problem: Linearize, x: Array, options: SolverOptions, callback: Callback | None) -> None:
        self.problem, self.options, self.callback = problem, options, callback
        self.point = problem(x)
        self.evaluations = 1
        self.damping = options.damping
        self.trace: list[Iteration] = []
        self.stopped = options.max_evaluations <= 1
        self._stepper = Stepper(options.step_passes)
        if not _is_finite(self.point.linear):
            raise InvalidInput("the problem's values or Jacobian are not finite at the initial point")

    def descend(self, merit: MeritFunction, most_steps: int) -> tuple[Score, bool]:
        """Take up to `most_steps` steps. Return the last score, and whether no useful step is left."""
        current, options = score(self.point, merit), self.options
        for taken in range(most_steps):
            if self.stopped:
                break
            _, size, _, promised = step = self._direction(current, merit)
            small = size <= options.step_tolerance or promised <= options.cost_tolerance * abs(current.merit)
            if merit.barrier:  # near a wall, a step below any tolerance still changes the multipliers
                small = promised <= max(TUNING.centred * merit.barrier, 1e-14 * abs(current.merit))
            # A first step is taken however small, since it may be what a constraint still lacks.
            if not promised > 0 or (small and (taken or current.violation <= options.constraint_tolerance)):
                return current, True
            accepted = self._search(current, merit, step)
            if accepted is None:
                return current, not self.stopped
            current = accepted
        return current, False

    def _direction(self, current: Score, merit: MeritFunction) -> Step:
        linear, quadratic = self.point.linear, self.point.quadratic
        if merit.cost_weight != 1:
            quadratic = merit.cost_weight * quadratic[0], merit.cost_weight * quadratic[1]
        while True:
            step = self._stepper.step(linear, current.squares, quadratic, self.damping)
            if math.isfinite(step.promised) or self.damping > _MOST_DAMPING:
                return step
            self.damping = max(10 * self.damping, 1e-14)

    def _feasible_share(self, direction: Array, current: Score) -> float:
        """Return how much of a step keeps the barrier's linearised rows inside."""
        rows = self.point.linear.rows
        multiply_rows(self.point.linear, direction, rates := np.empty(len(rows)))
        closing = (rows["mode"] == Mode.INEQUALITY) & ~current.squares.one_sided & (rates > 0)
        return float((-TUNING.to_boundary * rows["value"][closing] / rates[closing]).min(initial=1.0))

    def _search(self, current: Score, merit: MeritFunction, step: Step) -> Score | None:
        """Shorten the step until it pays, and move there. Return None if none does."""
        direction, size, squared, promised = step
        capped = min(1.0, self.options.max_step / size)
        share = first = min(capped, self._feasible_share(direction, current)) if merit.barrier else capped
        while not self.stopped:
            point = self.problem(self.point.x + share * direction)
            self.evaluations += 1
            self.stopped = self.evaluations >= self.options.max_evaluations
            trial = score(point, merit)
            gain = (current.merit - trial.merit) / (share * promised)
            if gain > TUNING.sufficient_decrease:
                if capped * share / first < 1 or gain < 0.25:
                    self.damping = max(2 * self.damping, TUNING.curvature_damping * promised / squared)
                else:
                    self.damping *= 0.2 if gain > 0.75 else 1.0
                self.point = point
                self._record(
                    Iteration(self.evaluations, trial.cost, trial.violation, share * size, self.damping, merit.penalty)
                )
                return trial
            share *= 0.3
            if share * size <= self.options.step_tolerance or share < 1e-12:
                break
        return None

    def _record(self, iteration: Iteration) -> None:
        self.trace.append(iteration)
        if self.callback is not None and self.callback(iteration, self.point.x):
            self.stopped = True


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
