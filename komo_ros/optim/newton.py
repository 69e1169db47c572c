"""Gauss-Newton with a backtracking line search and Levenberg-Marquardt damping, and the Augmented Lagrangian around it.

These functions are generic. Python runs them as they stand on a problem that it must evaluate itself. A kernel that can
evaluate its problem gets them compiled, and so makes a whole run without returning to Python.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import generic_kernel
from komo_ros.optim.merit import Iterate, MeritFunction, Score, Step, forces_of, newton_step, score
from komo_ros.optim.problem import Iteration, SolverOptions
from komo_ros.optim.tuning import TUNING


class Objective(NamedTuple):
    """A problem as the solver calls it. Both functions get `data` first."""

    linearize: Callable[[Any, Array], Iterate]
    accept: Callable[[Any, Iteration, Array], bool]  # hears of each step and its end, and stops the run with True
    data: Any


class RunSettings(NamedTuple):
    """`SolverOptions` as a kernel can read them."""

    max_evaluations: int
    inner_steps: int
    step_passes: int
    max_step: float
    step_tolerance: float
    cost_tolerance: float
    constraint_tolerance: float
    damping: float
    penalty: float
    max_penalty: float
    is_penalty_method: bool
    foreseen: float  # share of the merit; a step that misses its promise by less is the last, if the constraints hold


def settings_of(options: SolverOptions, foreseen: float = 0.0) -> RunSettings:
    """Return the options as plain numbers. `foreseen` is here a share of their cost tolerance."""
    inner_steps = min(options.inner_steps, TUNING.anytime_steps) if options.method == "anytime" else options.inner_steps
    tolerances = options.step_tolerance, options.cost_tolerance, options.constraint_tolerance
    numbers = map(float, (options.max_step, *tolerances, options.damping, options.penalty, options.max_penalty))
    counts = options.max_evaluations, inner_steps, options.step_passes
    return RunSettings._make((*counts, *numbers, options.method == "penalty", foreseen * options.cost_tolerance))


class RunState(NamedTuple):
    """Where a run stands. This outlasts a change of the merit function."""

    point: Iterate
    damping: float
    evaluations: int
    steps: int  # that were accepted
    stopped: bool


@generic_kernel
def begin(problem: Objective, x: Array, settings: RunSettings) -> RunState:
    """Evaluate the initial point."""
    return RunState(problem.linearize(problem.data, x), settings.damping, 1, 0, settings.max_evaluations <= 1)


@generic_kernel
def _line_search(
    problem: Objective, settings: RunSettings, run: RunState, merit: MeritFunction, current: Score, step: Step
) -> tuple[RunState, Score]:
    """Shorten the step until it pays, and move there. If no share of it does, stay."""
    (point, _, evaluations, steps, stopped), damping = run, step.damping
    capped = min(1.0, settings.max_step / step.size)
    share = first = min(capped, step.feasible)
    while not stopped:
        moved = problem.linearize(problem.data, point.x + share * step.direction)
        trial, evaluations = score(moved, merit), evaluations + 1
        stopped = evaluations >= settings.max_evaluations
        gain = (current.merit - trial.merit) / (share * step.promised)
        if gain > TUNING.sufficient_decrease:
            if capped * share / first < 1 or gain < 0.25:
                damping = max(2 * damping, TUNING.curvature_damping * step.promised / step.squared)
            elif gain > 0.75:
                damping *= 0.2
            iteration = Iteration(evaluations, trial.cost, trial.violation, share * step.size, damping, merit.penalty)
            stopped |= problem.accept(problem.data, iteration, moved.x)
            return RunState(moved, damping, evaluations, steps + 1, stopped), trial
        share *= 0.3
        if share * step.size <= settings.step_tolerance or share < 1e-12:
            break
    return RunState(point, damping, evaluations, steps, stopped), current


@generic_kernel
def descend(
    problem: Objective, settings: RunSettings, run: RunState, merit: MeritFunction, most_steps: int
) -> tuple[RunState, Score, bool]:
    """Take up to `most_steps` steps on one merit. Also return the last score, and whether no useful step is left."""
    current = score(run.point, merit)
    for taken in range(most_steps):
        if run.stopped:
            break
        step = newton_step(run.point, current.squares, merit.cost_weight, run.damping, settings.step_passes)
        small = step.size <= settings.step_tolerance or step.promised <= settings.cost_tolerance * abs(current.merit)
        if merit.barrier:  # near a wall, a step below any tolerance still changes the multipliers
            small = step.promised <= max(TUNING.centred * merit.barrier, 1e-14 * abs(current.merit))
        # A first step is taken however small, since it may be what a constraint still lacks.
        if not step.promised > 0 or (small and (taken > 0 or current.violation <= settings.constraint_tolerance)):
            return run, current, True
        before, expected = run.steps, current.merit - step.promised
        run, current = _line_search(problem, settings, run, merit, current, step)
        if run.steps == before:
            return run, current, not run.stopped
        # A whole step goes to the model's minimum. If the model held that far, the next would promise too little.
        doubt = abs(current.merit - expected) + step.last_gain
        if doubt < settings.foreseen * current.merit and current.violation <= settings.constraint_tolerance:
            return run, current, True
    return run, current, False


@generic_kernel
def standard_multipliers(point: Iterate, current: Score, forces: Array) -> Array:
    """Return the next multipliers of the standard method, which are the merit's derivatives by the residuals."""
    return forces


@generic_kernel
def augmented_lagrangian(
    problem: Objective, settings: RunSettings, run: RunState, update: Callable[[Iterate, Score, Array], Array]
) -> tuple[RunState, Score, bool]:
    """Descend and `update` the multipliers in turn. Also return the last score, and whether the tolerances are met."""
    merit = MeritFunction(settings.penalty, np.empty(0, np.int64), np.empty(0), 0.0, 1.0, 0.0)
    last_error, idle = math.inf, 0
    while True:
        before = run.steps
        run, current, settled = descend(problem, settings, run, merit, settings.inner_steps)
        idle = idle + 1 if run.steps == before else 0
        forces, keys, slack = forces_of(run.point.linear.rows, current.squares)
        error, penalty = max(current.violation, slack), merit.penalty
        converged = settled and error <= settings.constraint_tolerance
        if converged or run.stopped or idle > TUNING.idle_rounds:
            return run, current, converged
        if error > settings.constraint_tolerance and (settings.is_penalty_method or error > 0.25 * last_error):
            penalty = min((10.0 if settled else 2.0) * penalty, settings.max_penalty)
        merit, last_error = MeritFunction(penalty, keys, update(run.point, current, forces), 0.0, 1.0, 0.0), error
