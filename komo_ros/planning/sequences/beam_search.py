"""The states at which a sequence may stop, goal by goal: a beam search that plans no free motion.

Each goal is tried from the best few stops of the goal before. Where those lead nowhere, as with a grasp that cannot be
put down, the next best are drawn.

One motion after the other through the best stops, and through others where a motion is not found.
"""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.jit.interrupt import Interruptible
from komo_ros.jit.vectors import Rng
from komo_ros.planning.base.context import PlanningContext, RequestClock, Timeout
from komo_ros.planning.base.request import PoseGoal
from komo_ros.planning.goals.goal import ResolvedGoal, ResolvedJointGoal
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.problem import make_problem
from komo_ros.planning.pipeline.pipeline import PlanOutcome, find, require_enough_time
from komo_ros.planning.search.approach import LinearSegments
from komo_ros.planning.sequences.resolve import ResolvedSequence, SequenceItem, SequenceState, StepFailed, blaming

_WIDTH = 5  # stops that a goal is reached from, before the best way on is chosen
_POSTURES = 3  # kept of one pose
_SAME_POSE = 0.15  # seconds by which each further posture of a pose ranks lower
_LENGTH = 0.1  # weight of all joints' travel, since the slowest joint alone leaves many ties
_POSES_PER_BATCH = 150


_SPARED = 0.3  # share of the time left that a motion leaves to those after it
_CHAINS = 6  # tried in one round
_ROUNDS = 3  # unless more seeds may help, which go on until the deadline


class Breadth(NamedTuple):
    """How hard one round looks."""

    number: int

    @property
    def stops(self) -> int:
        """Listed for one goal, and tried as the start of the next."""
        return min(48 << 2 * self.number, 1000)

    @property
    def patience(self) -> int:
        """Batches of inverse kinematics before a goal is given up from one stop. The last allows for tolerances."""
        return (2, 10, 60)[min(self.number, 2)]

    @property
    def attempts(self) -> int:
        """Seeds for one motion."""
        return 3 << min(self.number, 10)


@dataclass(eq=False)
class BeamNode:
    """Where one motion ends, and the stops that lead there."""

    script: ResolvedSequence
    leg: SequenceItem
    before: "BeamNode | None"
    rng: Rng  # of the job that leads here. That holds the whole scene, so no stop keeps one
    goal: ResolvedGoal
    q: Array
    seconds: float  # about, from the start of the sequence
    rank: int = 0  # among the postures of one pose
    found: PlanOutcome | None = None  # the motion, once it has been looked for

    @property
    def context(self) -> PlanningContext:
        """The motion's start, world and limits."""
        return self.script.context_of(self.leg, self.before.stand if self.before else self.script.first, self.rng)

    @functools.cached_property
    def stand(self) -> SequenceState:
        """How things stand for the next goal."""
        return self.script.after(self.leg, self.before.stand if self.before else self.script.first, self.q)

    def chain(self) -> list["BeamNode"]:
        """Return the stops from the first to this one."""
        return [*self.before.chain(), self] if self.before else [self]

    def is_cut_off(self) -> bool:
        """Return whether a motion on the way here was looked for in vain."""
        return any(stop.found and not stop.found.result.success for stop in self.chain())


def _seconds(context: PlanningContext, first: Array, last: Array) -> float:
    return float(
        context.limits.time_bound(last - first) + _LENGTH * np.linalg.norm((last - first) / context.limits.velocity)
    )


class BeamSearch:
    """One round of the search. `setback` is why the furthest goal that was tried has no stop, if it has none."""

    def __init__(self, script: ResolvedSequence, breadth: Breadth) -> None:
        self._script, self._breadth = script, breadth
        self._misses: Counter[tuple[int, bytes]] = Counter()
        self._passed = -1
        self.setback: StepFailed | None = None
        self.first_choice = np.inf  # the first step that could have ended otherwise

    def ends(self, through: BeamNode | None = None) -> Iterator[BeamNode]:
        """Yield the last stops of whole sequences, about the quickest first. With `through`, all pass that stop."""
        stops = iter([through]) if through else self._onward(self._script.legs[0], iter([None]))
        for leg in self._script.legs[len(through.chain()) if through else 1 :]:
            stops = self._onward(leg, stops)
        return stops

    def is_short_of(self, earlier: StepFailed | None) -> bool:
        """Return whether an earlier round failed at a step that this one has not come to."""
        return earlier is not None and earlier.step > (self.setback.step if self.setback else self._passed)

    def _onward(self, leg: SequenceItem, starts: Iterator[BeamNode | None]) -> Iterator[BeamNode]:
        left = self._breadth.stops
        while left:
            reached: list[list[BeamNode]] = []
            for before in starts:
                if (some := self._tried(leg, before)) is not None:
                    reached, left = [*reached, some] if some else reached, left - 1
                if len(reached) == _WIDTH or not left:
                    break
            if not reached:
                return
            stops = sorted((stop for some in reached for stop in some), key=lambda s: s.seconds + _SAME_POSE * s.rank)
            yield from (stop for stop in stops if not stop.is_cut_off())

    def _situation(self, leg: SequenceItem, before: BeamNode | None) -> tuple[int, bytes]:
        """Return what decides whether a pose can be reached at all, whatever the posture: where the objects are."""
        poses = [each.pose.matrix for each in before.stand.moved.values()] if before else []
        return leg.step, np.rint(1e3 * np.array(poses)).astype(np.int64).tobytes()

    def _tried(self, leg: SequenceItem, before: BeamNode | None) -> list[BeamNode] | None:
        """Return the stops that follow one, or None if the goal was missed too often in the same situation."""
        try:
            with blaming(leg.step, leg.group, self._script.clock):
                self._script.clock.check()
                if self._misses[self._situation(leg, before)] > self._breadth.number:
                    return None
                with Interruptible(self._script.clock.check):
                    stops = self._stops(leg, before)
        except StepFailed as error:
            if error.is_final:
                raise
            if leg.step > self._passed and (self.setback is None or _telling(leg, error) > _telling(leg, self.setback)):
                self.setback = error
            return []
        if stops and leg.step > self._passed:
            self._passed, self.setback = leg.step, None
        return stops

    def _stops(self, leg: SequenceItem, before: BeamNode | None) -> list[BeamNode]:
        script, breadth, so_far = self._script, self._breadth, before.seconds if before else 0.0
        context, goal = script.posed(leg, before.stand if before else script.first)
        if breadth.number:
            context = replace(context, rng=Rng(context.parameters.seed, breadth.number))
        stop, start = functools.partial(BeamNode, script, leg, before, script.keep(context).rng), context.start.position
        if isinstance(goal, ResolvedJointGoal):
            require_enough_time(context, make_problem(context, goal, ()))
            return [stop(goal, goal.target.q, so_far + _seconds(context, start, goal.target.q))]
        had_choice = self.first_choice < leg.step
        if not isinstance(goal, ResolvedPoseGoal) or _has_path(leg) or goal.is_reached(context):
            found = find(context, make_problem(context, goal, ()), None, breadth.attempts if had_choice else None)
            if (motion := found.result.trajectory) is None:
                raise StepFailed(leg.step, found.result)
            return [stop(goal, motion.positions[-1], so_far + motion.duration, found=found)]
        context.clock.enter("goal")
        LinearSegments(context, goal)  # refuses a depart that is blocked
        goal_set, batches = (
            goal.goal_set(context),
            1 + min(breadth.number, 3) + len(goal.choices.poses) // _POSES_PER_BATCH,
        )
        situation = self._situation(leg, before)
        self._misses[situation] += 1
        ends = goal_set.listed(batches, breadth.stops, breadth.patience if had_choice else None)
        self._misses[situation] -= 1
        self.first_choice = min(self.first_choice, leg.step)
        stops, ranks = list[BeamNode](), Counter[int]()
        for end in ends:
            if ranks[end.choice] < _POSTURES + breadth.number and goal_set.confirm(end.q):
                seconds = _seconds(context, start, end.way[0]) + 0.5 * _seconds(context, end.way[0], end.q)
                stops.append(stop(goal.ending_at(end), end.q, so_far + seconds, ranks[end.choice]))
                ranks[end.choice] += 1
        if not stops:
            q = goal_set.quickest()
            end = next(end for end in goal_set.found if (end.q == q).all())
            stops.append(stop(goal.ending_at(end), q, so_far + _seconds(context, start, q)))
        return stops


def _telling(leg: SequenceItem, failure: StepFailed) -> int:
    """Rank why a goal was missed from one stop. A part that touches there most likely does so with any grasp."""
    contact = failure.contact
    return 0 if contact is None else 1 + (isinstance(leg.goal, PoseGoal) and leg.goal.frame in contact)


def _has_path(leg: SequenceItem) -> bool:
    """Return whether the way there decides the state at the goal."""
    return isinstance(leg.goal, PoseGoal) and bool(leg.goal.cartesian or leg.goal.through or leg.goal.straight_line)


@contextlib.contextmanager
def _sparing(clock: RequestClock, share: float) -> Iterator[None]:
    """Hold back a share of the time that is left, so that bettering one valid motion cannot cost the whole sequence."""
    deadline = clock.deadline
    clock.deadline -= share * max(deadline - clock.elapsed(), 0.0)
    try:
        yield
    except Timeout:
        if clock.elapsed() > deadline:
            raise
        raise Failure(Status.NO_SOLUTION, f"no valid trajectory was found in {clock.elapsed():.3g} s") from None
    finally:
        clock.deadline = deadline


def _connect(stop: BeamNode, attempts: int) -> PlanOutcome:
    """Look for the motion to a stop, once."""
    if stop.found is None:
        clock, is_last = stop.script.clock, stop.leg is stop.script.legs[-1]
        try:
            with blaming(stop.leg.step, stop.leg.group, clock), _sparing(clock, 0.0 if is_last else _SPARED):
                stop.found = find(stop.context, make_problem(stop.context, stop.goal, ()), None, attempts)
        except StepFailed as error:
            if error.is_final:
                raise
            stop.found = PlanOutcome(error.result)
    return stop.found


def _first_failure(last: BeamNode, breadth: Breadth) -> tuple[BeamNode, StepFailed] | None:
    """Plan the motions up to a stop, until one is not found.

    Under a path constraint many stops have no path at all, so the first round gives each of those only one search.
    """
    for stop in last.chain():
        attempts = 1 if stop.goal.path_tasks and not breadth.number else breadth.attempts
        if not (result := _connect(stop, attempts).result).success:
            return stop, StepFailed(stop.leg.step, result)
    return None


def _as_if_alone(stop: BeamNode, attempts: int) -> BeamNode | None:
    """Plan a stop's motion to any state at its pose goal, as a request of its own would. Return where that ends.

    Stops are ranked with no path in hand. The quickest may all need a turn of a joint that an obstacle or a path
    constraint forbids.
    """
    if not isinstance(stop.goal, ResolvedPoseGoal) or stop.goal.end is None:
        return None
    other = replace(stop, goal=replace(stop.goal, end=None), found=None)
    motion = _connect(other, attempts).result.trajectory
    return None if motion is None else replace(other, q=motion.positions[-1])


def _noting(reason: StepFailed, note: str) -> StepFailed:
    return StepFailed(reason.step, replace(reason.result, message=f"{reason.result.message}; {note}"))


def plan_in_turn(script: ResolvedSequence) -> list[BeamNode]:
    """Return a stop for each goal, each with a valid motion, or raise the failure of the step that is in the way."""
    lost: StepFailed | None = None  # the last motion that was not found, between stops that are sound
    setback: StepFailed | None = None
    number = 0
    while True:
        stops, breadth, tried_alone = BeamSearch(script, Breadth(number)), Breadth(number), list[BeamNode | None]()
        try:
            last: BeamNode | None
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
                raise _noting(reason, f"no other way was found within {script.clock.deadline:g} s") from None
            raise
        setback, number = setback if stops.is_short_of(setback) else stops.setback, number + 1
        reason, seeds_may_help = lost or setback, lost and lost.result.status == Status.NO_SOLUTION
        had_choice = reason is not None and reason.step > stops.first_choice
        if reason and not seeds_may_help and (number >= _ROUNDS or not had_choice):
            raise _noting(reason, "other postures and grasps before it were tried too") if had_choice else reason
