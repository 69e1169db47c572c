"""Gauss-Newton with a backtracking line search and Levenberg-Marquardt damping."""

import math
from collections.abc import Callable

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.residuals import Mode
from komo_ros.jit.decorators import lean_kernel
from komo_ros.optim.merit import Iterate, MeritFunction, Score, Step, Stepper, score
from komo_ros.optim.problem import Iteration, SolverOptions
from komo_ros.optim.residuals import SparseResiduals, multiply_rows
from komo_ros.optim.tuning import TUNING

Callback = Callable[[Iteration, Array], bool | None]
Linearize = Callable[[Array], Iterate]

_MOST_DAMPING = 1e30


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
