"""The way of a sequence through the planner."""

from dataclasses import replace

from komo_ros.common.errors import Status
from komo_ros.planning.groups import Groups
from komo_ros.planning.input_warnings import fixed_contact_warnings
from komo_ros.planning.outcome import clearance_words
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.request import Request, Result
from komo_ros.planning.sequences.chain import chained
from komo_ros.planning.sequences.script import Script, StepFailed, describe
from komo_ros.planning.sequences.together import together
from komo_ros.planning.watch import Watch


def _segments(script: Script, warnings: list[str]) -> list[Result]:
    if not script.legs:
        return []
    chain = chained(script)
    warnings += fixed_contact_warnings(chain[0].job.world.fixed_contacts()) if chain[0].leg.group is script.own else []
    return [replace(found.result, parameters=script.parameters) for found in together(script, chain)]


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
        return _success(_segments(Script(groups, request, parameters, watch), warnings))
    except StepFailed as error:
        message = f"step {error.step} ({describe(request.sequence[error.step])}): {error.result.message}"
        return replace(error.result, message=message, step=error.step)
