"""Which run of the optimizer comes next, given what the validator said of the last."""

from collections.abc import Callable
from dataclasses import replace

from komo_ros.motion.spline import Spline
from komo_ros.optim.records import Iteration, SolverOptions
from komo_ros.planning.job import SLACK, Job
from komo_ros.planning.problem import Problem, is_held_throughout
from komo_ros.planning.refinement.candidates import Accepted, Candidate, Rejected
from komo_ros.planning.refinement.formulation import Effort
from komo_ros.planning.refinement.optimize import Round
from komo_ros.planning.refinement.own_terms import MOST_STEP
from komo_ros.planning.seeds.seeds import Seed
from komo_ros.planning.timing import at_task_pace, longest_and_whole, tidied, unobstructed

_ROUNDS = 4
_SWEEP = 0.6  # radians that one sweep may cover
_MOST_STEPS = 400  # past these a repair does not double them

_THOROUGH = SolverOptions(
    method="aula",
    max_evaluations=100,
    max_step=MOST_STEP,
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
_HELD = replace(_THOROUGH, max_evaluations=60, cost_tolerance=1e-2, inner_steps=4, step_passes=12, penalty=0.5)
# In a plain move the margin absorbs what is left, and the duration is fitted afterwards.
ROUGH = replace(_HELD, max_evaluations=20, cost_tolerance=3e-2, penalty=1.0, max_penalty=5.0)
# A seed that goes far round has more to gain. Under a low penalty it cuts corners first, and is pushed out afterwards.
_ROUNDABOUT = replace(ROUGH, cost_tolerance=1.5e-2, inner_steps=3, penalty=0.03)
_DIRECT = 1.3  # times the unobstructed duration, up to which a seed does not go far round


Run = Callable[[Round], Candidate]


def options_for(job: Job, problem: Problem, goes_far_round: bool = False) -> SolverOptions:
    """Return how hard the optimizer tries."""
    method = job.parameters.method
    if method == "barrier" or not problem.can_retime:
        options = _THOROUGH
    elif problem.is_plain:
        options = _ROUNDABOUT if goes_far_round else ROUGH
    else:
        options = _HELD if is_held_throughout(problem) else _THOROUGH
    return options if method == options.method else replace(options, method=method)


def _first_round(seed: Seed, options: SolverOptions, trace: tuple[Iteration, ...] = ()) -> Round:
    stride = longest_and_whole(seed.spline.points())[0]
    effort = Effort(min(int(stride / _SWEEP) + 1, 8), seed.tolerance, 1.0)
    return Round(seed.spline, effort, seed.spline.tau, options, trace)


def _repair(job: Job, seed: Spline, refused: Rejected, second: bool, steps_are_fixed: bool) -> Round:
    """Return the round that answers a refusal. After the `second`, it changes more."""
    draft, kind = refused.draft, refused.verdict.kind
    guess, (_, effort, natural_tau, options, _) = draft.spline, draft.round
    if kind == "goal" and max(job.parameters.position_precision, job.parameters.alignment_precision) >= 0:
        # The margin outweighs a goal that is only a cost, and would do so all the more with finer steps.
        return Round(guess, effort._replace(stiffness=effort.stiffness / 4), natural_tau, options, draft.trace)
    if kind == "collision":
        effort = Effort(min(2 * effort.substeps, 16), effort.tolerance / 2, 2 * effort.stiffness, effort.inset)
        if second:  # it went astray, so stay nearer to the seed, which is free
            guess, natural_tau = seed, seed.tau
            options = replace(options, max_step=0.15, max_evaluations=2 * options.max_evaluations)
    elif kind == "task":
        effort = effort._replace(inset=3 * effort.inset + 2)
    if (kind != "collision" or second) and not steps_are_fixed and 2 * len(guess.controls) <= _MOST_STEPS:
        guess, natural_tau = guess.halved(), natural_tau / 2
        effort = effort._replace(substeps=max(1, effort.substeps // 2))
    return Round(guess, effort, natural_tau, options, draft.trace)


def _repaired(job: Job, first: Round, steps_are_fixed: bool, run: Run) -> Candidate:
    """Return the first valid result of up to a few rounds, or the last invalid one."""
    candidate = run(first)
    for count in range(_ROUNDS - 1):
        if isinstance(candidate, Accepted):
            break
        candidate = run(_repair(job, first.guess, candidate, count == 1, steps_are_fixed))
    return candidate


def refine(job: Job, problem: Problem, seed: Seed, run: Run) -> Candidate:
    """Return a valid result, or the last invalid one. For many fixed steps, a solution with few is subdivided."""
    seed = seed._replace(spline=at_task_pace(job, seed.spline, problem.tasks))
    goes_far_round = problem.is_plain and seed.spline.duration > _DIRECT * unobstructed(job, seed.spline)
    steps, options = problem.steps, options_for(job, problem, goes_far_round)
    if steps <= len(seed.spline.controls):
        return _repaired(job, _first_round(seed, options), bool(steps), run)
    coarse = _repaired(job, _first_round(seed, options), False, run)
    if isinstance(coarse, Rejected):
        return coarse
    draft = coarse.draft
    finer = Seed(
        tidied(job, draft.spline.resampled(steps), problem.can_retime, problem.tasks), draft.round.effort.tolerance
    )
    first = _first_round(finer, options, draft.trace)
    unchanged = run(first._replace(options=replace(options, max_evaluations=1)))
    return _repaired(job, first, True, run) if isinstance(unchanged, Rejected) else unchanged


def polish(job: Job, problem: Problem, valid: Accepted, run: Run) -> Accepted:
    """Solve again from a valid result, to a tighter tolerance. Return the new one if it is valid and no costlier."""
    options = replace(
        options_for(job, problem), cost_tolerance=1e-5, constraint_tolerance=SLACK / 10, max_evaluations=100
    )
    old = valid.draft
    again = run(old.round._replace(guess=old.spline, options=options, trace=old.trace))
    better = again.draft.spline.duration <= old.spline.duration or again.draft.report().cost <= old.report().cost
    return again if better and isinstance(again, Accepted) else valid
