"""From a seed to a validated trajectory: optimize, time, validate, and repair what the validator finds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.motion.report import Report
from komo_ros.motion.spline import Spline, SplineProblem
from komo_ros.optim.records import Iteration, SolverOptions
from komo_ros.optim.solver import solve
from komo_ros.planning.job import Job
from komo_ros.planning.refinement.formulation import MOST_STEP, SLACK, Effort, can_retime, formulate, has_free_end
from komo_ros.planning.seeds.seeds import Seed, fixed_steps
from komo_ros.planning.timing import tidied
from komo_ros.planning.validator import validate
from komo_ros.safety.trajectory import Trajectory, from_spline
from komo_ros.safety.validator import Verdict

_ROUNDS = 4
_SWEEP = 0.35  # radians that one sweep may cover
_MOST_STEPS = 400  # past these a repair does not double them
_USUAL_STEPS = 48  # the penalty is a sum over the steps, so past these it starts lower
_PASS_BUDGET = 600_000  # of passes times variables in one Newton step, which cannot be interrupted

# A plain move needs only a rough optimum: the margin absorbs what is left, and the duration is fitted afterwards.
_ROUGH = SolverOptions(
    method="aula",
    max_evaluations=14,
    max_step=MOST_STEP,
    step_tolerance=1e-9,
    cost_tolerance=1e-2,
    constraint_tolerance=SLACK,
    inner_steps=4,
    step_passes=12,
    damping=3e-3,
    penalty=0.5,
    max_penalty=5.0,
)
_THOROUGH = replace(
    _ROUGH, max_evaluations=100, cost_tolerance=1e-3, inner_steps=10, step_passes=30, penalty=0.1, max_penalty=1e8
)


class Candidate(NamedTuple):
    """A trajectory with the validator's verdict."""

    spline: Spline
    trajectory: Trajectory
    verdict: Verdict
    problem: SplineProblem
    trace: tuple[Iteration, ...]
    effort: Effort
    natural_tau: float

    def report(self) -> Report:
        """Return the costs and violations of the timed curve."""
        return self.problem.report(self.spline)


def _options(job: Job) -> SolverOptions:
    rough = can_retime(job) and not job.tasks and not has_free_end(job) and job.parameters.method != "barrier"
    options = _ROUGH if rough else _THOROUGH
    return options if job.parameters.method == options.method else replace(options, method=job.parameters.method)


def optimize(job: Job, guess: Spline, effort: Effort, natural_tau: float, options: SolverOptions) -> Candidate:
    """Run the optimizer once, and judge what it made."""

    def watch(iteration: Iteration, _: Array) -> None:
        job.watch.step(iteration)

    job.watch.enter("optimize")
    duration, share = job.parameters.duration, _USUAL_STEPS / len(guess.controls)
    guess = guess._replace(tau=duration / len(guess.controls)) if duration else guess
    if share < 1:
        passes = min(options.step_passes, max(_PASS_BUDGET // guess.controls.size, 4))
        options = replace(options, penalty=share * options.penalty, damping=share * options.damping, step_passes=passes)
    tasks = formulate(job, guess, effort, natural_tau)
    problem = SplineProblem(
        job.world, tasks, guess, free_end=has_free_end(job), free_duration=not duration, pause=job.watch.check
    )
    solution = solve(problem.k_order, problem.initial, options, watch)
    spline = tidied(job, problem.spline(solution.x), can_retime(job))
    job.watch.enter("validate")
    trajectory = from_spline(job.world.joint_names, spline)
    return Candidate(spline, trajectory, validate(job, trajectory), problem, solution.trace, effort, natural_tau)


def _first_effort(guess: Spline, tolerance: float) -> Effort:
    stride = float(np.linalg.norm(np.diff(guess.points(), axis=0), axis=1).max())
    return Effort(min(int(stride / _SWEEP) + 1, 8), tolerance, 1.0)


def _repaired(job: Job, seed: Seed, steps_are_fixed: bool) -> Candidate:
    """Return the first valid result of up to a few rounds, or the last invalid one."""
    guess, natural_tau, options = seed.spline, seed.spline.tau, _options(job)
    effort, trace = _first_effort(guess, seed.tolerance), tuple[Iteration, ...]()
    for count in range(_ROUNDS):
        candidate = optimize(job, guess, effort, natural_tau, options)
        trace, kind = trace + candidate.trace, candidate.verdict.kind
        if not kind:
            break
        guess = candidate.spline
        if kind == "collision":
            effort = Effort(min(2 * effort.substeps, 16), effort.tolerance / 2, 2 * effort.stiffness, effort.inset)
            if count == 1:  # it went astray, so stay nearer to the seed, which is free
                guess, natural_tau, options = (
                    seed.spline,
                    seed.spline.tau,
                    replace(options, max_step=0.15, max_evaluations=2 * options.max_evaluations),
                )
        elif kind == "task":
            effort = effort._replace(inset=3 * effort.inset + 2)
        if (kind != "collision" or count == 1) and not steps_are_fixed and 2 * len(guess.controls) <= _MOST_STEPS:
            guess, natural_tau, effort = (
                guess.halved(),
                natural_tau / 2,
                effort._replace(substeps=max(1, effort.substeps // 2)),
            )
    return candidate._replace(trace=trace)


def refine(job: Job, seed: Seed) -> Candidate:
    """Return a valid result, or the last invalid one. For many fixed steps, a solution with few is subdivided."""
    steps = fixed_steps(job)
    if steps <= len(seed.spline.controls):
        return _repaired(job, seed, bool(steps))
    coarse = _repaired(job, seed, False)
    if coarse.verdict.kind:
        return coarse
    spline = tidied(job, coarse.spline.resampled(steps), can_retime(job))
    unchanged = replace(_options(job), max_evaluations=1)
    fine = optimize(job, spline, _first_effort(spline, coarse.effort.tolerance), spline.tau, unchanged)
    if fine.verdict.kind:
        fine = _repaired(job, Seed(spline, coarse.effort.tolerance), True)
    return fine._replace(trace=coarse.trace + fine.trace)


def polish(job: Job, valid: Candidate) -> Candidate:
    """Solve again from a valid result, to a tighter tolerance. Return the new one if it is valid and no costlier."""
    options = replace(_options(job), cost_tolerance=1e-5, constraint_tolerance=SLACK / 10, max_evaluations=100)
    again = optimize(job, valid.spline, valid.effort, valid.natural_tau, options)
    better = again.spline.duration <= valid.spline.duration or again.report().cost <= valid.report().cost
    return again._replace(trace=valid.trace + again.trace) if better and not again.verdict.kind else valid
