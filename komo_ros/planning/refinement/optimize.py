"""One run of the optimizer, and the timed trajectory that it gives."""

from dataclasses import replace
from typing import NamedTuple

from komo_ros.common.arrays import Array
from komo_ros.common.interrupt import Interruptible
from komo_ros.motion.report import Report
from komo_ros.motion.spline import Spline
from komo_ros.motion.spline_problem import SplineProblem, SplineTerms
from komo_ros.optim.newton import Newton
from komo_ros.optim.records import Iteration, SolverOptions
from komo_ros.optim.solver import minimize
from komo_ros.planning.job import Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.formulation import Effort, formulate
from komo_ros.planning.timing import tidied
from komo_ros.safety.trajectory import Trajectory, from_spline

_USUAL_STEPS = 48  # the penalty is a sum over the steps, so past these it starts lower
_PASS_BUDGET = 600_000  # of passes times variables in one Newton step, which cannot be interrupted


class Round(NamedTuple):
    """What one run starts from, and how hard it tries."""

    guess: Spline
    effort: Effort
    natural_tau: float  # at which the seed would just keep the limits
    options: SolverOptions
    trace: tuple[Iteration, ...] = ()  # of the runs that led to it


class Draft(NamedTuple):
    """What a run made. Nothing has judged it."""

    spline: Spline
    trajectory: Trajectory
    trace: tuple[Iteration, ...]
    round: Round
    terms: SplineTerms

    def report(self) -> Report:
        """Return the costs and violations of the timed curve."""
        return self.terms.report(self.spline)


def optimize(job: Job, problem: Problem, this: Round) -> Draft:
    """Run the optimizer once, and time what it made."""

    def watch(iteration: Iteration, _: Array) -> None:
        job.watch.step(iteration)

    job.watch.enter("optimize")
    guess, options = this.guess, this.options
    duration, share = job.parameters.duration, _USUAL_STEPS / len(guess.controls)
    guess = guess._replace(tau=duration / len(guess.controls)) if duration else guess
    if share < 1:
        passes = min(options.step_passes, max(_PASS_BUDGET // guess.controls.size, 4))
        options = replace(options, penalty=share * options.penalty, damping=share * options.damping, step_passes=passes)
    with Interruptible(job.watch.check):
        terms = formulate(job, problem, guess, this.effort, this.natural_tau)
        posed = SplineProblem(terms, free_end=problem.free_end, free_duration=not duration)
        minimize(run := Newton(posed.at, posed.initial, options, watch))
    spline = tidied(job, posed.spline(run.point.x), problem.can_retime, problem.tasks)
    return Draft(spline, from_spline(job.world.joint_names, spline), (*this.trace, *run.trace), this, terms)
