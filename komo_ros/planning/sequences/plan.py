"""The way of a sequence through the planner."""

from collections.abc import Iterator
from dataclasses import replace

from komo_ros.common.errors import Status
from komo_ros.motion.collision_maps import Distance
from komo_ros.planning.goals.motion_warnings import motion_warnings
from komo_ros.planning.groups import Groups
from komo_ros.planning.input_warnings import fixed_contact_warnings
from komo_ros.planning.outcome import clearance_words
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.request import Request, Result
from komo_ros.planning.sequences.chain import chained
from komo_ros.planning.sequences.script import Script, StepFailed, describe
from komo_ros.planning.sequences.stops import Stop
from komo_ros.planning.sequences.together import together
from komo_ros.planning.steps import Attach
from komo_ros.planning.watch import Watch

_GRASPED = 0.05  # metres


def _far_holds(stop: Stop) -> Iterator[str]:
    """Yield a sentence for each object that is attached after a motion, to links that are nowhere near it."""
    for step in (change for change in stop.leg.changes if isinstance(change, Attach)):
        world = stop.job.world
        links = {link.name for link in world.robot.links if link.collisions} & {step.link, *step.touch_links}
        gaps = [Distance(link, step.object).evaluate(world, stop.q[None])[0].min() for link in links]
        if (gap := min(gaps, default=0.0)) > _GRASPED:
            yield f"'{step.object}' is attached to '{step.link}' from {gap:.2g} m away"


def _segments(script: Script, warnings: list[str]) -> list[Result]:
    if not script.legs:
        return []
    chain = chained(script)
    warnings += fixed_contact_warnings(chain[0].job.world.fixed_contacts()) if chain[0].leg.group is script.own else []
    warnings += [doubt for stop in chain for doubt in _far_holds(stop)]
    segments = [replace(found.result, parameters=script.parameters) for found in together(script, chain)]
    for stop, segment in zip(chain, segments, strict=True):
        warnings += [
            f"step {stop.leg.step}: {text}" for text in motion_warnings(stop.job, stop.goal, segment.trajectory)
        ]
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
        return _success(_segments(Script(groups, request, parameters, watch), warnings))
    except StepFailed as error:
        message = f"step {error.step} ({describe(request.sequence[error.step])}): {error.result.message}"
        return replace(error.result, message=message, step=error.step)
