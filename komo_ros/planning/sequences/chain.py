"""One motion after the other through the best stops, and through others where a motion is not found."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

from komo_ros.common.errors import Failure, Status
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
        watch, is_last = stop.job.watch, stop.leg is stop.script.legs[-1]
        try:
            with blaming(stop.leg.step, stop.leg.group, watch), _sparing(watch, 0.0 if is_last else _SPARED):
                stop.found = find(stop.job, make_problem(stop.job, stop.goal, ()), None, attempts)
        except StepFailed as error:
            if error.is_final:
                raise
            stop.found = Found(error.result)
    return stop.found


def _noting(reason: StepFailed, note: str) -> StepFailed:
    return StepFailed(reason.step, replace(reason.result, message=f"{reason.result.message}; {note}"))


def chained(script: Script) -> list[Stop]:
    """Return a stop for each goal, each with a valid motion, or raise the failure of the step that is in the way."""
    lost: StepFailed | None = None  # the last motion that was not found, between stops that are sound
    setback: StepFailed | None = None
    number = 0
    while True:
        stops, breadth = Stops(script, Breadth(number)), Breadth(number)
        try:
            for last in itertools.islice(stops.ends(), _CHAINS):
                for stop in (chain := last.chain()):
                    if not (result := _connect(stop, breadth.attempts).result).success:
                        lost = StepFailed(stop.leg.step, result)
                        break
                else:
                    return chain
        except StepFailed as error:
            if error.is_late and (reason := lost or (setback if stops.is_short_of(setback) else stops.setback)):
                raise _noting(reason, f"no other way was found within {script.watch.deadline:g} s") from None
            raise
        setback, number = setback if stops.is_short_of(setback) else stops.setback, number + 1
        reason, seeds_may_help = lost or setback, lost and lost.result.status == Status.NO_SOLUTION
        had_choice = reason is not None and reason.step > stops.first_choice
        if reason and not seeds_may_help and (number >= _ROUNDS or not had_choice):
            raise _noting(reason, "other postures and grasps before it were tried too") if had_choice else reason
