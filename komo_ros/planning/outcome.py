"""Which candidate is best, whether it is good enough, and what to say of it or of having none."""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import strictest_first
from komo_ros.approx.probes import Probe, state_is_free
from komo_ros.common.errors import Failure, Status
from komo_ros.planning.job import Blocked, Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.candidates import Accepted, Candidate, Rejected
from komo_ros.planning.request import Result, amended
from komo_ros.planning.seeds.seeds import Seeds
from komo_ros.planning.timing import unobstructed
from komo_ros.safety.validator import Valid

_SECOND_THOUGHTS = 1  # attempts after a valid result that is not good enough
_ABSURD, _MORE_THOUGHTS = 3.0, 6  # times its seed's duration, and the attempts after such a result
_MOST_GOAL_MISSES = 3  # a goal that is only a cost is missed by every seed alike
_GRAZING = 0.1  # share of the margin


class Tally(NamedTuple):
    """What the attempts so far have given."""

    best: Accepted | None = None
    last: Rejected | None = None
    since_valid: int = 0
    goal_misses: int = 0

    def after(self, job: Job, new: Candidate | None) -> "Tally":
        """Count one more attempt, which may have found no seed."""
        valid = [each for each in (self.best, new) if isinstance(each, Accepted)]
        if len(valid) > 1:
            valid.sort(key=lambda each: (_grazes(job, each), each.draft.spline.duration))
        rejected = new if isinstance(new, Rejected) else None
        missed = rejected is not None and rejected.verdict.kind == "goal"
        best = valid[0] if valid else None
        return Tally(best, rejected or self.last, self.since_valid + bool(valid), self.goal_misses + missed)

    def is_final(self, job: Job, problem: Problem) -> bool:
        """Return whether more attempts are not worth their time."""
        if self.best and _is_absurd(problem, self.best):
            return self.since_valid > _MORE_THOUGHTS
        if self.best and (_is_good(job, problem, self.best) or self.since_valid > _SECOND_THOUGHTS):
            return True
        return self.goal_misses >= _MOST_GOAL_MISSES


def _grazes(job: Job, candidate: Accepted) -> bool:
    """Return whether a valid trajectory passes far nearer to something than its two ends make necessary."""
    clearance, margin = candidate.verdict.clearance, job.parameters.collision_margin
    if not 0 < clearance < _GRAZING * margin or job.parameters.collision_precision >= 0:
        return False
    approx, roomy = strictest_first(job.approx)[0], Probe(clearance / _GRAZING, 0.0, 0.0)
    return all(state_is_free(approx, roomy, q) for q in candidate.draft.trajectory.positions[[0, -1]])


def _is_absurd(problem: Problem, candidate: Accepted) -> bool:
    """Return whether fitting the duration to the optimized curve made it far slower than the seed that it came from."""
    return problem.can_retime and candidate.draft.spline.tau > _ABSURD * candidate.draft.round.natural_tau


def _is_good(job: Job, problem: Problem, candidate: Accepted) -> bool:
    if _grazes(job, candidate):
        return False
    if problem.tasks or job.start.moving or job.parameters.duration:
        return True
    return candidate.draft.spline.duration <= job.parameters.good_enough * unobstructed(job, candidate.draft.spline)


def no_solution(job: Job, problem: Problem, seeds: Seeds, last: Rejected | None) -> Result:
    """Say what was in the way."""
    opening = f"no valid trajectory was found in {job.watch.elapsed():.3g} s"
    if job.watch.elapsed() >= job.parameters.deadline:
        opening += ", which is the deadline"
    if last is not None:
        verdict = last.verdict
        state = None if verdict.q is None else job.by_name(verdict.q)
        message = f"{opening}; in the last one tried, {verdict.fault}"
        return Result(
            status=Status.NO_SOLUTION,
            message=message,
            report=last.draft.report(),
            trace=last.draft.trace,
            contact=verdict.contact,
            state=state,
        )
    for q in np.linspace(*seeds.obstruction, 40) if seeds.obstruction and not seeds.found else ():
        if contact := job.world.contact(q):
            message = f"{opening}: there seems to be no free path; on the straight one, {contact}"
            raise Blocked(Status.NO_SOLUTION, message, contact, q)
    names = ", ".join(f"'{task.name}'" for task in problem.tasks[:5])
    raise Failure(
        Status.NO_SOLUTION,
        f"{opening}: "
        + (f"no path was found that serves {names}" if names and not seeds.found else "the deadline came first"),
    )


def clearance_words(clearance: float) -> str:
    """Say what a valid motion keeps from things. It has no clearance only if an end touches."""
    return f"with a clearance of at least {1e3 * clearance:.3g} mm" if clearance > 0 else "with a touch at an end only"


def succeeded(valid: Valid, message: str = "") -> Result:
    """Return the result of a trajectory that the validator passed. No other result has a trajectory."""
    trajectory, clearance = valid.trajectory, valid.signed_clearance
    message = message or f"a motion of {trajectory.duration:.3g} s {clearance_words(clearance)}"
    return Result(status=Status.SUCCESS, message=message, trajectory=trajectory, clearance=clearance)


def success(accepted: Accepted) -> Result:
    """As `succeeded`, with the optimizer's report and trace."""
    return amended(succeeded(accepted.verdict), report=accepted.draft.report(), trace=accepted.draft.trace)
