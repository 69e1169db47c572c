"""The states at which a sequence may stop, goal by goal: a beam search that plans no free motion.

Each goal is tried from the best few stops of the goal before. Where those lead nowhere, as with a grasp that cannot be
put down, the next best are drawn.
"""

import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.chance import Chance
from komo_ros.common.interrupt import Interruptible
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.destination import Destination
from komo_ros.planning.goals.joint_goal import JointDestination
from komo_ros.planning.goals.pose_goal import PoseDestination
from komo_ros.planning.job import Job
from komo_ros.planning.problem import make_problem
from komo_ros.planning.search import Found, find
from komo_ros.planning.seeds.stretches import Stretches
from komo_ros.planning.sequences.script import Leg, Script, Stand, StepFailed, blaming
from komo_ros.planning.shortcuts import require_enough_time

_WIDTH = 5  # stops that a goal is reached from, before the best way on is chosen
_POSTURES = 3  # kept of one pose
_SAME_POSE = 0.15  # seconds by which each further posture of a pose ranks lower
_LENGTH = 0.1  # weight of all joints' travel, since the slowest joint alone leaves many ties
_POSES_PER_BATCH = 150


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
class Stop:
    """Where one motion ends, and the stops that lead there."""

    script: Script
    leg: Leg
    before: "Stop | None"
    chance: Chance  # of the job that leads here. That holds the whole scene, so no stop keeps one
    goal: Destination
    q: Array
    seconds: float  # about, from the start of the sequence
    rank: int = 0  # among the postures of one pose
    found: Found | None = None  # the motion, once it has been looked for

    @property
    def job(self) -> Job:
        """The motion's start, world and limits."""
        return self.script.job_of(self.leg, self.before.stand if self.before else self.script.first, self.chance)

    @functools.cached_property
    def stand(self) -> Stand:
        """How things stand for the next goal."""
        return self.script.after(self.leg, self.before.stand if self.before else self.script.first, self.q)

    def chain(self) -> list["Stop"]:
        """Return the stops from the first to this one."""
        return [*self.before.chain(), self] if self.before else [self]

    def is_cut_off(self) -> bool:
        """Return whether a motion on the way here was looked for in vain."""
        return any(stop.found and not stop.found.result.success for stop in self.chain())


def _seconds(job: Job, first: Array, last: Array) -> float:
    return float(job.limits.time_bound(last - first) + _LENGTH * np.linalg.norm((last - first) / job.limits.velocity))


class Stops:
    """One round of the search. `setback` is why the furthest goal that was tried has no stop, if it has none."""

    def __init__(self, script: Script, breadth: Breadth) -> None:
        self._script, self._breadth = script, breadth
        self._misses: Counter[tuple[int, bytes]] = Counter()
        self._passed = -1
        self.setback: StepFailed | None = None
        self.first_choice = np.inf  # the first step that could have ended otherwise

    def ends(self, through: Stop | None = None) -> Iterator[Stop]:
        """Yield the last stops of whole sequences, about the quickest first. With `through`, all pass that stop."""
        stops = iter([through]) if through else self._onward(self._script.legs[0], iter([None]))
        for leg in self._script.legs[len(through.chain()) if through else 1 :]:
            stops = self._onward(leg, stops)
        return stops

    def is_short_of(self, earlier: StepFailed | None) -> bool:
        """Return whether an earlier round failed at a step that this one has not come to."""
        return earlier is not None and earlier.step > (self.setback.step if self.setback else self._passed)

    def _onward(self, leg: Leg, starts: Iterator[Stop | None]) -> Iterator[Stop]:
        left = self._breadth.stops
        while left:
            reached: list[list[Stop]] = []
            for before in starts:
                if (some := self._tried(leg, before)) is not None:
                    reached, left = [*reached, some] if some else reached, left - 1
                if len(reached) == _WIDTH or not left:
                    break
            if not reached:
                return
            stops = sorted((stop for some in reached for stop in some), key=lambda s: s.seconds + _SAME_POSE * s.rank)
            yield from (stop for stop in stops if not stop.is_cut_off())

    def _situation(self, leg: Leg, before: Stop | None) -> tuple[int, bytes]:
        """Return what decides whether a pose can be reached at all, whatever the posture: where the objects are."""
        poses = [each.pose.matrix for each in before.stand.moved.values()] if before else []
        return leg.step, np.rint(1e3 * np.array(poses)).astype(np.int64).tobytes()

    def _tried(self, leg: Leg, before: Stop | None) -> list[Stop] | None:
        """Return the stops that follow one, or None if the goal was missed too often in the same situation."""
        try:
            with blaming(leg.step, leg.group, self._script.watch):
                self._script.watch.check()
                if self._misses[self._situation(leg, before)] > self._breadth.number:
                    return None
                with Interruptible(self._script.watch.check):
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

    def _stops(self, leg: Leg, before: Stop | None) -> list[Stop]:
        script, breadth, so_far = self._script, self._breadth, before.seconds if before else 0.0
        job, goal = script.posed(leg, before.stand if before else script.first)
        if breadth.number:
            job = replace(job, chance=Chance(job.parameters.seed, breadth.number))
        stop, start = functools.partial(Stop, script, leg, before, script.keep(job).chance), job.start.position
        if isinstance(goal, JointDestination):
            require_enough_time(job, make_problem(job, goal, ()))
            return [stop(goal, goal.target.q, so_far + _seconds(job, start, goal.target.q))]
        had_choice = self.first_choice < leg.step
        if not isinstance(goal, PoseDestination) or _has_path(leg) or goal.is_reached(job):
            found = find(job, make_problem(job, goal, ()), None, breadth.attempts if had_choice else None)
            if (motion := found.result.trajectory) is None:
                raise StepFailed(leg.step, found.result)
            return [stop(goal, motion.positions[-1], so_far + motion.duration, found=found)]
        job.watch.enter("goal")
        Stretches(job, goal)  # refuses a depart that is blocked
        goal_set, batches = goal.goal_set(job), 1 + min(breadth.number, 3) + len(goal.choices.poses) // _POSES_PER_BATCH
        situation = self._situation(leg, before)
        self._misses[situation] += 1
        ends = goal_set.listed(batches, breadth.stops, breadth.patience if had_choice else None)
        self._misses[situation] -= 1
        self.first_choice = min(self.first_choice, leg.step)
        stops, ranks = list[Stop](), Counter[int]()
        for end in ends:
            if ranks[end.choice] < _POSTURES + breadth.number and goal_set.confirm(end.q):
                seconds = _seconds(job, start, end.way[0]) + 0.5 * _seconds(job, end.way[0], end.q)
                stops.append(stop(goal.ending_at(end), end.q, so_far + seconds, ranks[end.choice]))
                ranks[end.choice] += 1
        if not stops:
            q = goal_set.quickest()
            end = next(end for end in goal_set.found if (end.q == q).all())
            stops.append(stop(goal.ending_at(end), q, so_far + _seconds(job, start, q)))
        return stops


def _telling(leg: Leg, failure: StepFailed) -> int:
    """Rank why a goal was missed from one stop. A part that touches there most likely does so with any grasp."""
    contact = failure.contact
    return 0 if contact is None else 1 + (isinstance(leg.goal, PoseGoal) and leg.goal.frame in contact)


def _has_path(leg: Leg) -> bool:
    """Return whether the way there decides the state at the goal."""
    return isinstance(leg.goal, PoseGoal) and bool(leg.goal.cartesian or leg.goal.through or leg.goal.straight_line)
