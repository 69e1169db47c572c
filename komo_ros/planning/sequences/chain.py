"""One motion after the other through the best stops, and through others where a motion is not found."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.goals.pose_goal import PoseDestination
from komo_ros.planning.problem import make_problem
from komo_ros.planning.search import Found, find
from komo_ros.planning.sequences.script import Script, StepFailed, blaming
from komo_ros.planning.sequences.stops import Breadth, Stop, Stops
from komo_ros.planning.watch import OutOfTime, Watch

_SPARED = 0.3  # share of the time left that a motion leaves to those after it
_CHAINS = 6  # tried in one round
_ROUNDS = 3  # unless more seeds may help, which go on until the deadline


@contextlib.contextmanager
def _sparing(watch: Watch, share: float) -> Iterator[None]:
    """Hold back a share of the time that is left, so that bettering one valid motion cannot cost the whole sequence."""
    deadline = watch.deadline
    watch.deadline -= share * max(deadline - watch.elapsed(), 0.0)
    try:
        yield
    except OutOfTime:
        if watch.elapsed() > deadline:
            raise
        raise Failure(Status.NO_SOLUTION, f"no valid trajectory was found in {watch.elapsed():.3g} s") from None
    finally:
        watch.deadline = deadline


def _connect(stop: Stop, attempts: int) -> Found:
    """Look for the motion to a stop, once."""
    if stop.found is None:
        watch, is_last = stop.script.watch, stop.leg is stop.script.legs[-1]
        try:
            with blaming(stop.leg.step, stop.leg.group, watch), _sparing(watch, 0.0 if is_last else _SPARED):
                stop.found = find(stop.job, make_problem(stop.job, stop.goal, ()), None, attempts)
        except StepFailed as error:
            if error.is_final:
                raise
            stop.found = Found(error.result)
    return stop.found


def _first_failure(last: Stop, breadth: Breadth) -> tuple[Stop, StepFailed] | None:
    """Plan the motions up to a stop, until one is not found.

    Under a path constraint many stops have no path at all, so the first round gives each of those only one search.
    """
    for stop in last.chain():
        attempts = 1 if stop.goal.path_tasks and not breadth.number else breadth.attempts
        if not (result := _connect(stop, attempts).result).success:
            return stop, StepFailed(stop.leg.step, result)
    return None


def _as_if_alone(stop: Stop, attempts: int) -> Stop | None:
    """Plan a stop's motion to any state at its pose goal, as a request of its own would. Return where that ends.

    Stops are ranked with no path in hand. The quickest may all need a turn of a joint that an obstacle or a path
    constraint forbids.
    """
    if not isinstance(stop.goal, PoseDestination) or stop.goal.end is None:
        return None
    other = replace(stop, goal=replace(stop.goal, end=None), found=None)
    motion = _connect(other, attempts).result.trajectory
    return None if motion is None else replace(other, q=motion.positions[-1])


def _noting(reason: StepFailed, note: str) -> StepFailed:
    return StepFailed(reason.step, replace(reason.result, message=f"{reason.result.message}; {note}"))


def chained(script: Script) -> list[Stop]:
    """Return a stop for each goal, each with a valid motion, or raise the failure of the step that is in the way."""
    lost: StepFailed | None = None  # the last motion that was not found, between stops that are sound
    setback: StepFailed | None = None
    number = 0
    while True:
        stops, breadth, tried_alone = Stops(script, Breadth(number)), Breadth(number), list[Stop | None]()
        try:
            last: Stop | None
            for last in itertools.islice(stops.ends(), _CHAINS):
                while last is not None:
                    if (failure := _first_failure(last, breadth)) is None:
                        return last.chain()
                    (stop, new), last = failure, None
                    # A pair that was in the way of a later step says more than that the time ran short.
                    lost = lost if lost and lost.contact and not new.contact and new.step < lost.step else new
                    if stop.before not in tried_alone:
                        tried_alone.append(stop.before)
                        other = _as_if_alone(stop, breadth.attempts)
                        last = other and next(stops.ends(other), None)
        except StepFailed as error:
            if error.is_late and (reason := lost or (setback if stops.is_short_of(setback) else stops.setback)):
                raise _noting(reason, f"no other way was found within {script.watch.deadline:g} s") from None
            raise
        setback, number = setback if stops.is_short_of(setback) else stops.setback, number + 1
        reason, seeds_may_help = lost or setback, lost and lost.result.status == Status.NO_SOLUTION
        had_choice = reason is not None and reason.step > stops.first_choice
        if reason and not seeds_may_help and (number >= _ROUNDS or not had_choice):
            raise _noting(reason, "other postures and grasps before it were tried too") if had_choice else reason
