"""Which goals of a run are passed in which way, and at which the robot stops all the same.

The optimizer finds the quicker motions, since it may move spare joints anew. But it keeps no least speed, follows no
path with corners and knows no blend radius, so those goals are passed by rounding. Where either way fails, the run is
split by a stop, and tried again.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from komo_ros.common.errors import InvalidInput, Status
from komo_ros.jit.interrupt import Interruptible
from komo_ros.planning.base.context import Timeout
from komo_ros.planning.base.parameters import most_steps
from komo_ros.planning.base.request import PoseGoal, Result
from komo_ros.planning.sequences.blending import optimized_as_one
from komo_ros.planning.sequences.resolve import StepFailed
from komo_ros.planning.sequences.rounding import blend_spheres, rounded
from komo_ros.planning.sequences.runs import Refusal, RestingMotion, point_limit, step_count
from komo_ros.trajectory.trajectory import start_of

OUT_OF_TIME = "the deadline came first"

Stops = dict[int, str]  # why the robot stops at the goal of a step


def _needs_rounding(before: RestingMotion, after: RestingMotion) -> bool:
    goals = (motion.item.goal for motion in (before, after) if motion.path)
    is_unsuited = any(isinstance(goal, PoseGoal) and (goal.through or goal.min_tool_speed) for goal in goals)
    return is_unsuited or before.item.blend_radius > 0


def _stretches(motions: Sequence[RestingMotion], ends: Sequence[bool]) -> Iterator[Sequence[RestingMotion]]:
    """Yield the motions in parts. `ends` tells for each goal between two whether a part ends there."""
    for first, last in itertools.pairwise([0, *(np.flatnonzero(ends) + 1), len(motions)]):
        yield motions[first:last]


def _attempt(
    way: Callable[[Sequence[RestingMotion]], list[Result] | Refusal], motions: Sequence[RestingMotion]
) -> list[Result] | Refusal | None:
    """Return what comes of passing all goals in one way, or None if the time is up."""
    try:
        with Interruptible(motions[0].context.clock.check):
            return way(motions)
    except Timeout:
        return None
    except InvalidInput as error:  # together, they may be past a limit on the size of a problem
        return Refusal(len(motions) // 2, str(error))


def _optimized(motions: Sequence[RestingMotion], stops: Stops) -> list[Result]:
    if len(motions) == 1:
        return [motions[0].result]
    if (outcome := _attempt(optimized_as_one, motions)) is None:
        stops |= {motion.item.step: OUT_OF_TIME for motion in motions[:-1]}
        return [motion.result for motion in motions]
    if not isinstance(outcome, Refusal):
        return outcome
    cut = max(outcome.number, 1)
    later = _optimized(motions[cut:], stops)
    if outcome.number and len(later) > 1 and motions[cut].item.step in stops:  # its end may be all that is in the way
        return _optimized(motions[: cut + 1], stops) + later[1:]
    stops[motions[cut - 1].item.step] = outcome.why
    return _optimized(motions[:cut], stops) + later


def _rounded(motions: Sequence[RestingMotion], stops: Stops, growth: float) -> list[Result]:
    """Pass the goals at which the motions still rest. One with a blend radius is the last to be given up."""
    resting = [k for k in range(1, len(motions)) if not start_of(motions[k].trajectory).moving]
    if not resting or (outcome := _attempt(partial(rounded, growth=growth), motions)) is None:
        stops |= {motions[k - 1].item.step: OUT_OF_TIME for k in resting}
        return [motion.result for motion in motions]
    if not isinstance(outcome, Refusal):
        return outcome
    at_fault = outcome.number + 0.5
    cut = min(resting, key=lambda k: (abs(k - at_fault), bool(motions[k - 1].item.blend_radius)))
    stops[motions[cut - 1].item.step] = outcome.why
    if motions[cut - 1].item.blend_radius:  # the sequence has failed
        return [motion.result for motion in motions]
    return _rounded(motions[:cut], stops, growth) + _rounded(motions[cut:], stops, growth)


def _require_room_to_blend(motions: Sequence[RestingMotion]) -> None:
    """Refuse a blend radius that a motion beside it never leaves, or that overlaps the one before."""
    earlier = None
    for pair in itertools.pairwise(motions):
        spheres, why = blend_spheres(*pair), ""
        for motion, sphere in zip(pair, spheres, strict=False):
            if sphere.distances(motion.context.world, motion.trajectory.positions).max() <= sphere.radius:
                why = f"in step {motion.item.step}, '{sphere.frame}' never leaves that sphere"
        if earlier and spheres and earlier[:2] == spheres[0][:2]:
            gap = np.linalg.norm(earlier.center - spheres[0].center)
            if gap <= earlier.radius + spheres[0].radius:
                why = f"it overlaps the one of {earlier.radius:g} m before it, whose goal is {gap:.3g} m away"
        if why:
            message = f"the blend_radius of {spheres[0].radius:g} m is too large: {why}"
            raise StepFailed(pair[0].item.step, Result(status=Status.INVALID_REQUEST, message=message))
        earlier = spheres[1] if spheres else None


def passed(motions: Sequence[RestingMotion], stops: Stops) -> list[Result]:
    """Return the results of a run. Where the robot stops at a goal all the same, note why."""
    _require_room_to_blend(motions)
    to_round = [_needs_rounding(*pair) for pair in itertools.pairwise(motions)]
    results = [result for stretch in _stretches(motions, to_round) for result in _optimized(stretch, stops)]
    motions = [
        motion._replace(trajectory=result.trajectory or motion.trajectory, result=result)
        for motion, result in zip(motions, results, strict=True)
    ]
    stopping = [motion.item.step in stops for motion in motions[:-1]]
    points = point_limit([motion.item for motion in motions])
    growth = most_steps(points) / step_count(motions) if points else np.inf
    return [result for stretch in _stretches(motions, stopping) for result in _rounded(stretch, stops, growth)]
