"""Free configurations that reach a pose goal, the quickest to get to first."""

import math
from typing import NamedTuple

import numpy as np

from komo_ros.collision.probes import Probe
from komo_ros.collision.proof import TOUCHING
from komo_ros.common.arrays import Array, IntArray
from komo_ros.planning.goals.ik_kernel import LEVER
from komo_ros.planning.goals.inverse import Inverse
from komo_ros.planning.goals.refusals import Setbacks
from komo_ros.planning.job import Job
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.stretch import Stretch
from komo_ros.safety.targets import PoseChoices, pose_errors

_BATCH, _LARGEST_BATCH = 24, 192
_MOST_BATCHES = 400
_EXACT_BATCHES = 40  # that must fail before every third one may use the tolerances
_KEPT = 24
_BEST, _SPREAD = 4, 1.25  # how many count as the best, and how much slower than the first they may be
_DISTINCT = 0.2  # radians or metres in some joint
_AS_NEAR = 0.3  # share of the tolerances by which a kept solution may be further off than the nearest
_TOLERANCES = (0.02, 0.004, 0.0)


class End(NamedTuple):
    """A state that a motion may end at."""

    way: Array  # (M, n): along the approach to the state, which is the last row, and without one the only row
    choice: int  # the index into `any_of`, or zero
    miss: float = 0.0  # the shares of the two tolerances that it uses, summed

    @property
    def q(self) -> Array:
        """The state."""
        return np.asarray(self.way[-1])


class GoalSet:
    """Collects solutions from batches of starts: the start state, states near it, and random ones.

    The batches go round the choices, those nearest to the frame first. `turn` is as in `Inverse.within`.
    """

    def __init__(
        self, job: Job, goal: PoseChoices, hint: Array | None, approach: Stretch | None = None, turn: float = 1.0
    ) -> None:
        self._job, self._goal, self._approach, self._turn, world = job, goal, approach, turn, job.world
        self._inverse, self._setbacks = Inverse(job, goal.frame, goal.axes), Setbacks(job, goal)
        self._moving = np.zeros(len(job.start.position), bool)  # the joints that carry the frame
        carrier = world.skeleton.mount(goal.frame).carrier
        while carrier:
            variable = world.skeleton.carriers["variable"][carrier]
            self._moving[variable] |= variable >= 0
            carrier = world.skeleton.carriers["parent"][carrier]
        self._order, self._hint = np.zeros(1, np.int64), hint  # the hint is one more start
        if len(goal.poses) > 1:
            metres, radians = pose_errors(world.transform(goal.frame, job.start.position), goal.poses, goal.axes)
            self._order = (metres + LEVER * radians).argsort(kind="stable")
        self._size = min(_BATCH * math.ceil(math.sqrt(len(goal.poses))), _LARGEST_BATCH)
        self._batches, self._room = 0, _KEPT
        self.found: list[End] = []

    def _starts(self) -> tuple[Array, IntArray]:
        job, start, size, count = self._job, self._job.start.position, self._size, len(self._order)
        states = job.random.uniform(*job.sampling_box(start[None], 2 * np.pi), (size, len(start)))
        states[: size // 2] += 0.5 * (start - states[: size // 2])
        if self._batches % 4 != 3:  # now and then the other joints move too, since they may be what is in the way
            states = np.where(self._moving, states, start)
        turns = self._batches * size + np.arange(size)
        choices, states[turns < count] = self._order[turns % count], start
        if self._batches == 0 and self._hint is not None:
            row = min(count, size - 1)
            states[row], choices[row] = self._hint, self._goal.nearest(job.world, self._hint)
        return states, choices

    def _extend(self) -> None:
        """Try one more batch of starts."""
        (starts, choices), found = self._starts(), self.found
        level = min(self._batches, len(_TOLERANCES) - 1) if not found else 1
        probe = Probe(2e-3 if self._batches == 0 else 2 * TOUCHING, _TOLERANCES[level], 0.0)
        poses, misses = self._goal.poses[choices], np.zeros(len(starts))
        if self._batches >= _EXACT_BATCHES and self._batches % 3 == 1 and (not found or found[0].miss):
            solved, misses = self._inverse.within(probe, starts, poses, self._goal, self._turn)
        else:
            solved = self._inverse.exactly(probe, starts, poses)
            self._setbacks.solved(solved, choices)
        self._batches += 1
        rows, ways = np.flatnonzero(solved.free), solved.states[solved.free, None]
        if self._approach is not None and len(rows):
            followed = self._inverse.follow(probe._replace(clearance=2 * TOUCHING), ways[:, 0], self._approach)
            self._setbacks.followed(self._approach, followed, choices[rows])
            rows, ways = rows[followed.whole], followed.ways[followed.whole, ::-1]
        if len(rows):
            self._keep([*found, *map(End, ways, choices[rows].tolist(), misses[rows].tolist())])

    def _seconds(self, ends: list[End]) -> Array:
        """Return about how long the motion to each takes, if nothing is in the way."""
        job, ways = self._job, np.array([end.way for end in ends])
        return job.time_bound(ways[:, 0]) + 0.5 * job.limits.time_bound(np.abs(np.diff(ways, axis=1)).sum(axis=1))

    def _keep(self, ends: list[End]) -> None:
        least = min(end.miss for end in ends)
        ends = [end for end in ends if end.miss <= (least and least + _AS_NEAR)]
        job, states = self._job, np.array([end.q for end in ends])
        lengths = np.linalg.norm((states - job.start.position) / job.limits.velocity, axis=1)
        order = (self._seconds(ends) + 0.1 * lengths).argsort(kind="stable")
        alike = np.abs(states[order, None] - states[order]).max(axis=2) < _DISTINCT
        if self._room > _KEPT:  # a listing wants every choice
            choices = np.array([ends[i].choice for i in order])
            alike &= choices[:, None] == choices
        self.found = [ends[i] for i in order[~np.tril(alike, -1).any(axis=1)][: self._room]]

    def states(self, attempt: int, only_best: bool) -> Array:
        """Return the solutions so far. Each attempt after the first adds a batch."""
        self._job.watch.enter("goal")
        if attempt:
            self._extend()
        self._find()
        states = np.array([end.q for end in self.found])
        if not only_best:
            return states
        seconds = self._seconds(self.found)
        return np.asarray(states[seconds <= _SPREAD * seconds[0]][:_BEST])

    def confirm(self, q: Array) -> bool:
        """Return whether a solution is free on the true shapes, and drop it if not."""
        if not self._job.world.contact(q):
            return True
        self._setbacks.touched(q, self._goal.nearest(self._job.world, q))
        self.found = [end for end in self.found if (end.q != q).any()]
        return False

    def quickest(self) -> Array:
        """Return the free solution of a few batches that is quickest to reach."""
        for _ in range(2):
            self._extend()
        while True:
            self._find()
            if self.confirm(q := self.found[0].q):
                return q

    def listed(self, batches: int, most: int, patience: int | None = None) -> list[End]:
        """Try more batches, and return up to `most` solutions, the quickest first. Raise if there is none.

        They look free, and `confirm` decides. While there is none, it goes on to `patience` batches in all.
        """
        self._room = max(most, _KEPT + 1)
        for _ in range(batches):
            self._extend()
            self._job.watch.check()
        self._find(patience or _MOST_BATCHES)
        return self.found[:most]

    def _find(self, patience: int = _MOST_BATCHES) -> None:
        """Extend until there is a solution, or raise a failure that says how near it got or what blocks it."""
        try:
            while not self.found and self._batches < patience:
                self._extend()
                self._job.watch.check()
        except OutOfTime:
            if self.found:
                raise
        if not self.found:
            raise self._setbacks.failure()
