"""What the validator makes of a draft. Every strategy's motions pass through `judge`."""

from typing import NamedTuple

from komo_ros.planning.job import Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.optimize import Draft
from komo_ros.safety.validator import Invalid, Valid, validate


class Accepted(NamedTuple):
    """A draft that is valid."""

    draft: Draft
    verdict: Valid


class Rejected(NamedTuple):
    """A draft that is not, and why."""

    draft: Draft
    verdict: Invalid


Candidate = Accepted | Rejected


def judge(job: Job, problem: Problem, draft: Draft) -> Candidate:
    """Validate a draft against all that its problem requires."""
    job.watch.enter("validate")
    verdict = validate(problem.specification, draft.trajectory, job.watch.check)
    return Accepted(draft, verdict) if isinstance(verdict, Valid) else Rejected(draft, verdict)
