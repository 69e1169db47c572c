"""The way of a sequence through the planner."""

from dataclasses import replace

from komo_ros.common.errors import Status
from komo_ros.planning.goals.resolve import resolve
from komo_ros.planning.groups import Groups
from komo_ros.planning.input_warnings import fixed_contact_warnings
from komo_ros.planning.outcome import clearance_words
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.problem import make_problem
from komo_ros.planning.request import Request, Result
from komo_ros.planning.search import search
from komo_ros.planning.sequences.script import Script, StepFailed, blaming, describe
from komo_ros.planning.watch import Watch


def _chained(script: Script, warnings: list[str]) -> list[Result]:
    stand, segments = script.first, []
    for leg in script.legs:
        with blaming(leg.step, leg.group, script.watch):
            job = script.job(leg, stand)
            if leg is script.legs[0]:
                warnings += fixed_contact_warnings(job.world.fixed_contacts(script.watch.check))
            result = search(job, make_problem(job, resolve(job, script.request(leg, stand)), ()), None)
            if result.trajectory is None:
                raise StepFailed(leg.step, result)
            segments.append(replace(result, parameters=job.parameters))
            stand = script.after(leg, stand, result.trajectory.positions[-1])
    return segments


def _success(segments: list[Result]) -> Result:
    if not segments:
        return Result(status=Status.SUCCESS, message="the sequence has no motion")
    duration = sum(segment.trajectory.duration for segment in segments if segment.trajectory)
    clearance = min(segment.clearance or 0.0 for segment in segments)
    count = f"{len(segments)} motions" if len(segments) > 1 else "1 motion"
    message = f"{count} of {duration:.3g} s in all, {clearance_words(clearance)}"
    return Result(status=Status.SUCCESS, message=message, clearance=clearance, segments=tuple(segments))


def plan_sequence(
    groups: Groups, request: Request, watch: Watch, parameters: Parameters, warnings: list[str]
) -> Result:
    """Return a validated motion for each goal, or the failure of one step."""
    try:
        return _success(_chained(Script(groups, request, parameters, watch), warnings))
    except StepFailed as error:
        message = f"step {error.step} ({describe(request.sequence[error.step])}): {error.result.message}"
        return replace(error.result, message=message, step=error.step)
