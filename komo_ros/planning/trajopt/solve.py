"""Trajectory optimization with KOMO (Toussaint, 2014): optimize a spline, time it, validate it, and repair it.

What the validator has against one run decides how the next differs: finer collision checks, more steps, or tighter
constraints.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from komo_ros.common import sizes
from komo_ros.jit.interrupt import Interruptible
from komo_ros.motion.problem import Report
from komo_ros.motion.spline_problem import SplineProblem, SplineTerms
from komo_ros.optim.problem import Iteration, SolverOptions
from komo_ros.optim.solver import Newton, minimize
from komo_ros.planning.base.context import SLACK, PlanningContext, Timeout
from komo_ros.planning.base.parameters import most_steps
from komo_ros.planning.goals.path_tasks import SegmentError
from komo_ros.planning.goals.problem import Problem, has_only_path_constraints
from komo_ros.planning.search.initial_guess import InitialGuess
from komo_ros.planning.search.timing import at_task_speed, clamp_and_rescale, longest_and_whole, unobstructed
from komo_ros.planning.trajopt.formulation import CollisionResolution, formulate
from komo_ros.planning.trajopt.plain_move import is_compiled, optimize_compiled
from komo_ros.planning.tuning import TRAJOPT
from komo_ros.timing.limits import TimingLimits
from komo_ros.timing.retime import time_optimal
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import Trajectory, from_spline
from komo_ros.validation.validator import Invalid, Valid

_THOROUGH = SolverOptions(
    method="aula",
    max_evaluations=100,
    max_step=TRAJOPT.max_step,
    step_tolerance=1e-9,
    cost_tolerance=1e-3,
    constraint_tolerance=SLACK,
    inner_steps=10,
    step_passes=30,
    damping=3e-3,
    penalty=0.1,
    max_penalty=1e8,
)
# Under constraints that hold unchanged throughout, a rough optimum will do, but those must be met in the end.
_CONSTRAINED = replace(_THOROUGH, max_evaluations=60, cost_tolerance=1e-2, inner_steps=4, step_passes=12, penalty=0.5)
# The lines of an approach or a departure are met within a few steps, and later ones gain next to nothing.
_WITH_LINES = replace(_THOROUGH, cost_tolerance=1e-2, inner_steps=4, step_passes=20, penalty=0.15)
# In an unconstrained move the margin absorbs what is left, and the duration is fitted afterwards.
ROUGH = replace(_CONSTRAINED, max_evaluations=20, cost_tolerance=3e-2, penalty=1.0, max_penalty=5.0)
# A long detour has more to gain. Under a low penalty it cuts corners first, and is pushed out afterwards.
_DETOUR = replace(ROUGH, cost_tolerance=1.5e-2, inner_steps=3, penalty=0.02)


class SolveSetup(NamedTuple):
    """What one run starts from, and how hard it tries."""

    guess: Spline
    resolution: CollisionResolution
    natural_dt: float  # seconds of a step at which the initial guess would just keep the limits
    options: SolverOptions
    trace: tuple[Iteration, ...] = ()  # of the runs that led to it


class UnvalidatedTrajectory(NamedTuple):
    """What a run made. Nothing has judged it."""

    spline: Spline
    trajectory: Trajectory
    trace: tuple[Iteration, ...]
    setup: SolveSetup
    terms: SplineTerms
    slowdown: float = 1.0  # by which the optimizer's own timing was scaled to keep the limits

    def report(self) -> Report:
        """Return the costs and violations of the timed curve."""
        return self.terms.report(self.spline)


def _rescaling(context: PlanningContext, problem: Problem) -> TimingLimits | None:
    return problem.timing(context) if problem.can_retime else None


def optimize(context: PlanningContext, problem: Problem, setup: SolveSetup) -> UnvalidatedTrajectory:
    """Run the optimizer once, and time what it made."""
    context.clock.enter("optimize")
    guess, options = setup.guess, setup.options
    duration, share = context.parameters.duration, TRAJOPT.usual_steps / len(guess.controls)
    guess = guess._replace(dt=duration / len(guess.controls)) if duration else guess
    if share < 1:
        passes = min(options.step_passes, max(TRAJOPT.pass_budget // guess.controls.size, 4))
        options = replace(options, penalty=share * options.penalty, damping=share * options.damping, step_passes=passes)
    with Interruptible(context.clock.check):
        terms = formulate(context, problem, guess, setup.resolution, setup.natural_dt)
        if problem.is_plain and is_compiled(terms, options):
            optimized, trace = optimize_compiled(terms, options)
            for iteration in trace:
                context.clock.step(iteration)
        else:
            posed = SplineProblem([terms], free_end=problem.free_end, free_duration=not duration)
            minimize(
                run := Newton(posed.at, posed.initial, options, lambda iteration, _: context.clock.step(iteration))
            )
            (optimized,), trace = posed.splines(run.point.x), run.trace
    spline = clamp_and_rescale(context, optimized, _rescaling(context, problem))
    trajectory = from_spline(context.world.joint_names, spline)
    return UnvalidatedTrajectory(spline, trajectory, (*setup.trace, *trace), setup, terms, spline.dt / optimized.dt)


class ValidMotion(NamedTuple):
    """A trajectory that the validator passed, and the optimizer's run that made it, or made its path."""

    valid: Valid
    solution: UnvalidatedTrajectory
    problem: Problem | None = None  # as it was optimized, if it came from an initial guess; another may then beat it


class InvalidMotion(NamedTuple):
    """The same of a trajectory that the validator refused."""

    invalid: Invalid
    solution: UnvalidatedTrajectory


Candidate = ValidMotion | InvalidMotion


def judge(context: PlanningContext, problem: Problem, solution: UnvalidatedTrajectory) -> Candidate:
    """Validate a trajectory against all that its problem requires."""
    result = problem.validate(context, solution.trajectory)
    return ValidMotion(result, solution) if isinstance(result, Valid) else InvalidMotion(result, solution)


Run = Callable[[SolveSetup], Candidate]


def _has_only_lines(context: PlanningContext, problem: Problem) -> bool:
    """Return whether an approach or a departure is all that is asked of the way, and the joints alone set the pace."""
    is_bare = any(problem.straight) and all(isinstance(task.map, SegmentError) for task in problem.tasks)
    return is_bare and not problem.timing(context).need_samples


def options_for(context: PlanningContext, problem: Problem, is_detour: bool = False) -> SolverOptions:
    """Return how hard the optimizer tries."""
    method = context.parameters.method
    if method == "barrier" or not problem.can_retime:
        options = _THOROUGH
    elif problem.is_plain:
        options = _DETOUR if is_detour else ROUGH
    elif _has_only_lines(context, problem):
        options = _WITH_LINES
    else:
        options = _CONSTRAINED if has_only_path_constraints(problem) else _THOROUGH
    return options if method == options.method else replace(options, method=method)


def _first_run(initial: InitialGuess, options: SolverOptions, trace: tuple[Iteration, ...] = ()) -> SolveSetup:
    stride = longest_and_whole(initial.spline.points())[0]
    resolution = CollisionResolution(min(int(stride / TRAJOPT.sweep) + 1, 8), initial.tolerance, 1.0)
    return SolveSetup(initial.spline, resolution, initial.spline.dt, options, trace)


def _repair(
    context: PlanningContext, initial: Spline, refused: InvalidMotion, second: bool, steps_are_fixed: bool
) -> SolveSetup:
    """Return the run that answers a refusal. After the `second` refusal, it changes more."""
    last, kind = refused.solution, refused.invalid.kind
    guess, (_, resolution, nominal_dt, options, _) = last.spline, last.setup
    if kind == "goal" and max(context.parameters.position_precision, context.parameters.alignment_precision) >= 0:
        # The margin outweighs a goal that is only a cost, and would do so all the more with finer steps.
        softer = resolution._replace(stiffness=resolution.stiffness / 4)
        return SolveSetup(guess, softer, nominal_dt, options, last.trace)
    if kind == "collision":
        substeps, tolerance, stiffness, inset = resolution
        resolution = CollisionResolution(min(2 * substeps, 16), tolerance / 2, 2 * stiffness, inset)
        if second:  # it went astray, so stay nearer to the initial guess, which is free
            guess, nominal_dt = initial, initial.dt
            options = replace(options, max_step=0.15, max_evaluations=2 * options.max_evaluations)
    elif kind == "task":
        resolution = resolution._replace(inset=3 * resolution.inset + 2)
    if (kind != "collision" or second) and not steps_are_fixed and 2 * len(guess.controls) <= TRAJOPT.max_steps:
        guess, nominal_dt = guess.halved(), nominal_dt / 2
        resolution = resolution._replace(substeps=max(1, resolution.substeps // 2))
    return SolveSetup(guess, resolution, nominal_dt, options, last.trace)


def _repaired(context: PlanningContext, first: SolveSetup, steps_are_fixed: bool, run: Run) -> Candidate:
    """Return the first valid result of up to a few rounds, or the last invalid one."""
    candidate = run(first)
    for count in range(TRAJOPT.rounds - 1):
        if isinstance(candidate, ValidMotion):
            break
        candidate = run(_repair(context, first.guess, candidate, count == 1, steps_are_fixed))
    return candidate


def refine(context: PlanningContext, problem: Problem, initial: InitialGuess, run: Run) -> Candidate:
    """Return a valid result, or the last invalid one. For many fixed steps, a solution with few is subdivided."""
    initial = initial._replace(spline=at_task_speed(context, initial.spline, problem.tasks))
    is_detour = problem.is_plain and initial.spline.duration > TRAJOPT.detour * unobstructed(context, initial.spline)
    steps, options = problem.steps, options_for(context, problem, is_detour)
    if steps <= len(initial.spline.controls):
        motion = _repaired(context, _first_run(initial, options), bool(steps), run)
        # Where gravity takes most of a torque, a small excess slows the whole motion by much.
        is_slowed = (
            context.timing.dynamics and problem.is_plain and motion.solution.slowdown > TRAJOPT.tolerable_slowdown
        )
        return polish(context, problem, motion, run) if is_slowed and isinstance(motion, ValidMotion) else motion
    coarse = _repaired(context, _first_run(initial, options), False, run)
    if isinstance(coarse, InvalidMotion):
        return coarse
    finer = clamp_and_rescale(context, coarse.solution.spline.resampled(steps), _rescaling(context, problem))
    first = _first_run(InitialGuess(finer, coarse.solution.setup.resolution.tolerance), options, coarse.solution.trace)
    unchanged = run(first._replace(options=replace(options, max_evaluations=1)))
    return _repaired(context, first, True, run) if isinstance(unchanged, InvalidMotion) else unchanged


def time_optimally(context: PlanningContext, problem: Problem, spline: Spline) -> Trajectory | None:
    """Return a quicker motion on a spline's path, if an effort or a tool's limit slows it all, and TOPP finds one."""
    if not problem.takes_any_timing or not (limits := problem.timing(context)).need_samples:
        return None
    max_steps = most_steps(points) if (points := context.parameters.max_points) else sizes.STEPS
    if (timed := time_optimal(spline, limits, max_steps, context.clock.check)) is None:
        return None
    timed = clamp_and_rescale(context, timed, limits)
    return from_spline(context.world.joint_names, timed) if timed.duration < spline.duration else None


def with_optimal_timing(context: PlanningContext, problem: Problem, motion: ValidMotion) -> ValidMotion:
    """Return a motion with the trajectory of `time_optimally`, if there is time to find one and it is valid."""
    with contextlib.suppress(Timeout):
        quicker = time_optimally(context, problem, motion.solution.spline)
        if quicker and isinstance(valid := problem.validate(context, quicker), Valid):
            return motion._replace(valid=valid)
    return motion


def polish(context: PlanningContext, problem: Problem, valid: ValidMotion, run: Run) -> ValidMotion:
    """Solve again from a valid result, to a tighter tolerance. Return the new one if it is valid and no costlier."""
    options = replace(
        options_for(context, problem), cost_tolerance=1e-5, constraint_tolerance=SLACK / 10, max_evaluations=100
    )
    old = valid.solution
    again = run(old.setup._replace(guess=old.spline, options=options, trace=old.trace))
    new = again.solution
    better = new.spline.duration <= old.spline.duration or new.report().cost <= old.report().cost
    return again if better and isinstance(again, ValidMotion) else valid
