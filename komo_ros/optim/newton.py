"""Gauss-Newton with an adaptive step size and damping."""

import math
from collections.abc import Callable

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.optim.merit import Merit, Score, evaluate_at, score
from komo_ros.optim.problem import ConstrainedProblem, Mode
from komo_ros.optim.records import Iteration, SolverOptions
from komo_ros.optim.step import minimize_squares

Callback = Callable[[Iteration, Array], bool | None]

_SUFFICIENT = 1e-3  # share of the promised decrease that a step must deliver
_TO_BOUNDARY = 0.99
_CENTRED = 1e-6
_MOST_DAMPING = 1e30


class Newton:
    """One run: the current point, the damping and the trace, which outlast a change of merit."""

    def __init__(
        self, problem: ConstrainedProblem, x: Array, options: SolverOptions, callback: Callback | None
    ) -> None:
        self.problem, self.options, self.callback = problem, options, callback
        self.point = evaluate_at(problem, x)
        self.evaluations = 1
        self.damping = options.damping
        self.trace: list[Iteration] = []
        self.stopped = options.max_evaluations <= 1
        if not (
            np.isfinite(self.point.evaluation.values).all() and np.isfinite(self.point.evaluation.jacobian.values.sum())
        ):
            raise InvalidInput("the problem's values or Jacobian are not finite at the initial point")

    def descend(self, merit: Merit, most_steps: int) -> tuple[Score, bool]:
        """Take up to `most_steps` steps. Return the last score, and whether no useful step is left."""
        current, options = score(self.point, merit), self.options
        for taken in range(most_steps):
            if self.stopped:
                break
            direction, promised = self._direction(current, merit)
            size = float(np.abs(direction).max(initial=0))
            small = size <= options.step_tolerance or promised <= options.cost_tolerance * abs(current.merit)
            if merit.barrier:  # near a wall, a step below any tolerance still changes the multipliers
                small = promised <= max(_CENTRED * merit.barrier, 1e-14 * abs(current.merit))
            # A first step is taken however small, since it may be what a constraint still lacks.
            if not promised > 0 or (small and (taken or current.violation <= options.constraint_tolerance)):
                return current, True
            accepted = self._search(current, merit, direction, promised, size)
            if accepted is None:
                return current, not self.stopped
            current = accepted
        return current, False

    def _direction(self, current: Score, merit: Merit) -> tuple[Array, float]:
        point = self.point
        quadratic, pull = point.quadratic, point.pull
        if merit.cost_weight != 1:
            quadratic, pull = quadratic._replace(band=merit.cost_weight * quadratic.band), merit.cost_weight * pull
        while True:
            direction, promised = minimize_squares(
                point.evaluation.jacobian, current.squares, quadratic, pull, self.damping, self.options.step_passes
            )
            if math.isfinite(promised) or self.damping > _MOST_DAMPING:
                return direction, promised
            self.damping = max(10 * self.damping, 1e-14)

    def _feasible_share(self, direction: Array, current: Score) -> float:
        """Return how much of a step keeps the barrier's linearised rows inside."""
        evaluation = self.point.evaluation
        rates = evaluation.jacobian.dot(direction)
        closing = (evaluation.modes == Mode.INEQUALITY) & ~current.squares.one_sided & (rates > 0)
        return float((-_TO_BOUNDARY * evaluation.values[closing] / rates[closing]).min(initial=1.0))

    def _search(self, current: Score, merit: Merit, direction: Array, promised: float, size: float) -> Score | None:
        """Shorten the step until it pays, and move there. Return None if none does."""
        capped = min(1.0, self.options.max_step / size)
        share = first = min(capped, self._feasible_share(direction, current)) if merit.barrier else capped
        while not self.stopped:
            point = evaluate_at(self.problem, self.point.x + share * direction)
            self.evaluations += 1
            self.stopped = self.evaluations >= self.options.max_evaluations
            trial = score(point, merit)
            gain = (current.merit - trial.merit) / (share * promised)
            if gain > _SUFFICIENT:
                if capped * share / first < 1 or gain < 0.25:
                    # The second term is damping of the size of the curvature along this direction.
                    self.damping = max(2 * self.damping, 0.3 * promised / float(direction @ direction))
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
