"""Free configurations that reach a pose goal, the quickest to get to first."""

import math
from typing import NamedTuple

import numpy as np

from komo_ros.approx.probes import Probe
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.reach import beyond_reach
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.chance import dice_from
from komo_ros.planning.goals.candidates import keep_distinct, scatter, write_times
from komo_ros.planning.goals.ik_kernel import ANY_SPREAD
from komo_ros.planning.goals.ik_steps import LEVER
from komo_ros.planning.goals.inverse import FINEST, Inverse, Solved
from komo_ros.planning.goals.long_axes import long_axes, slid_along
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
_AS_NEAR = 0.3  # share of the tolerances by which a kept solution may be further off than the nearest
_TOLERANCES = (0.02, 0.004, 0.0)
_DETOUR = 2.0  # times as long as the start's own posture would take, past which that posture gets an exact check


class End(NamedTuple):
    """A state that a motion may end at."""

    way: Array  # (M, n): along the approach to the state, which is the last row, and without one the only row
    choice: int  # the index into `any_of`, or zero
    miss: float = 0.0  # the shares of the two tolerances that it uses, summed
    seconds: float = 0.0  # about what the motion to it takes, if nothing is in the way

    @property
    def q(self) -> Array:
        """The state."""
        return np.asarray(self.way[-1])


def _other_turns(job: Job, q: Array) -> Array:
    """Return copies of a state in which joints turn the other way round from the start, if their limits allow that.

    Each such joint does so alone, and then a random choice of them together.
    """
    other, limits = q - np.copysign(2 * np.pi, q - job.start.position), job.world.limits
    able = job.world.skeleton.periodic & (limits.lower <= other) & (other <= limits.upper)
    turned = np.vstack([np.diag(able), able & (job.random.random(len(q)) < 0.5)])
    return np.where(turned[turned.any(axis=1)], other, q)


def _is_same_posture(a: Array, b: Array, turns: Array) -> bool:
    return bool(((a == b) | np.isclose(np.abs(a - b), turns, rtol=0.0, atol=1e-9)).all())


class GoalSet:
    """Collects solutions from batches of starts: the start state, states near it, and random ones.

    The batches go round the choices, those nearest to the frame first. `turn` is as in `Inverse.within`.
    """

    def __init__(
        self, job: Job, goal: PoseChoices, hint: Array | None, approach: Stretch | None = None, turn: float = 1.0
    ) -> None:
        self._job, self._goal, self._approach, self._turn, world = job, goal, approach, turn, job.world
        self._inverse, self._setbacks = Inverse(job, goal.frame, goal.axes), Setbacks(job, goal)
        self._order, self._hint = np.zeros(1, np.int64), hint  # the hint is one more start
        if len(goal.poses) > 1:
            metres, radians = pose_errors(world.transform(goal.frame, job.start.position), goal.poses, goal.axes)
            self._order = (metres + LEVER * radians).argsort(kind="stable")
        self._size = min(_BATCH * math.ceil(math.sqrt(len(goal.poses))), _LARGEST_BATCH)
        self._batches, self._room, self._is_wide = 0, _KEPT, False
        self._own_posture: tuple[Array, IntArray] | None = None  # the solutions from the start state, and their choices
        self.found: list[End] = []

    def _starts(self) -> tuple[Array, IntArray]:
        job, start, size, count = self._job, self._job.start.position, self._size, len(self._order)
        states, skeleton, done = np.empty((size, len(start))), job.world.skeleton, self._batches * size
        # Now and then the other joints move too, since they may be what is in the way.
        carrier = -1 if self._batches % 4 == 3 else int(skeleton.mount(self._goal.frame).carrier)
        scatter(states, start, job.bounds, skeleton.carriers, carrier, dice_from(job.draw_seed()))
        states[: max(count - done, 0)] = start
        choices = self._order.take(np.arange(done, done + size), mode="wrap")
        if self._batches == 0 and self._hint is not None:
            row = min(count, size - 1)
            states[row], choices[row] = self._hint, self._goal.nearest(job.world, self._hint)
        if long_axes(job).any():
            at = job.world.frame(self._goal.frame, states)
            states = slid_along(job, states, at.linear, at.position - self._goal.poses[choices, :3, 3])
        return states, choices

    def _extend(self, spread: float = ANY_SPREAD) -> None:
        """Try one more batch of starts. `spread` is as in `Wanted`."""
        (starts, choices), found = self._starts(), self.found
        level = min(self._batches, len(_TOLERANCES) - 1) if not found else 1
        probe = Probe(2e-3 if self._batches == 0 else 2 * TOUCHING, _TOLERANCES[level], 0.0)
        poses, misses = self._goal.poses[choices], np.zeros(len(starts))
        if self._batches >= _EXACT_BATCHES and self._batches % 3 == 1 and (not found or found[0].miss):
            solved, misses = self._inverse.within(probe, starts, poses, self._goal, self._turn)
        else:
            solved = self._inverse.exactly(probe, starts, poses, spread)
            self._setbacks.solved(solved, choices)
        self._batches += 1
        self._add(probe, solved, choices, misses)
        if self._batches == 1:
            rows = solved.reached[: len(self._order)].nonzero()[0]
            self._own_posture = (solved.states[rows], choices[rows]) if len(rows) else None
        if self.found and self._own_posture is not None:
            self._check_own_posture(*self._own_posture)
            self._own_posture = None

    def _check_own_posture(self, states: Array, choices: IntArray) -> None:
        """Check on the true shapes what the start state itself led to, if all that looks free is far slower to reach.

        The first batch asks for a clearance on coarse shapes, which the robot may lack where it stands.
        """
        rows = (_DETOUR * self._job.time_bound(states) < self.found[0].seconds).nonzero()[0]
        if len(rows):
            solved = self._inverse.exactly(FINEST, states[rows], self._goal.poses[choices[rows]])
            self._add(FINEST, solved, choices[rows], np.zeros(len(rows)))

    def _add(self, probe: Probe, solved: Solved, choices: IntArray, misses: Array) -> None:
        """Keep the solutions that look free, and whose approach does."""
        rows = solved.free.nonzero()[0]
        ways = solved.states[rows, None]
        if self._approach is not None and len(rows):
            followed = self._inverse.follow(probe._replace(clearance=2 * TOUCHING), ways[:, 0], self._approach)
            self._setbacks.followed(self._approach, followed, choices[rows])
            rows, ways = rows[followed.whole], followed.ways[followed.whole, ::-1]
        if len(rows):
            self._keep(np.ascontiguousarray(ways), choices[rows], misses[rows])

    def _keep(self, ways: Array, choices: IntArray, misses: Array) -> None:
        """Add solutions, and rank them all."""
        if self.found:
            old = list(zip(*self.found, strict=True))
            ways, choices, misses = (np.concatenate(both) for both in zip(old, (ways, choices, misses), strict=False))
        write_times(ways, self._job.start.position, self._job.rates, times := np.empty((2, len(ways))))
        order, shares, seconds = times[1].argsort(kind="stable"), misses.tolist(), times[0].tolist()
        if max(shares):
            order = order[misses[order] <= (min(shares) and min(shares) + _AS_NEAR)]
        count = keep_distinct(order, ways, choices * (self._room > _KEPT))  # a listing wants every choice
        kept = order[: min(count, self._room)].tolist()
        self.found = [End(ways[i], int(choices[i]), shares[i], seconds[i]) for i in kept]

    def states(self, attempt: int, only_best: bool) -> Array:
        """Return the solutions so far. Each attempt after the first adds a batch."""
        self._job.watch.enter("goal")
        if attempt or not self._batches:
            self._extend(_SPREAD if only_best and not attempt and self._approach is None else ANY_SPREAD)
        self._find()
        if self._is_wide:
            return np.vstack([[end.q for end in self.found], *(_other_turns(self._job, end.q) for end in self.found)])
        best = [end for end in self.found if end.seconds <= _SPREAD * self.found[0].seconds][:_BEST]
        return np.array([end.q for end in (best if only_best else self.found)])

    def confirm(self, q: Array) -> bool:
        """Return whether a solution is free on the true shapes, and drop it if not."""
        if not self._job.world.contact(q):
            return True
        self._setbacks.touched(q, self._goal.nearest(self._job.world, q))
        turns = 2 * np.pi * self._job.world.skeleton.periodic
        self.found = [end for end in self.found if not _is_same_posture(end.q, q, turns)]
        return False

    def widen(self) -> None:
        """From now on, also offer each solution with joints that turn the long way round."""
        self._is_wide = True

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

    def _is_out_of_reach(self) -> bool:
        """Return whether the lengths of the links alone rule out every pose."""
        gaps = beyond_reach(self._job.world.kinematics, self._goal.frame, self._goal.poses[:, :3, 3])
        return bool(gaps.min() > self._goal.position_tolerance)

    def _find(self, patience: int = _MOST_BATCHES) -> None:
        """Extend until there is a solution, or raise a failure that says how near it got or what blocks it."""
        if not self.found and self._batches and self._is_out_of_reach():
            raise self._setbacks.failure()
        try:
            while not self.found and self._batches < patience:
                self._extend()
                self._job.watch.check()
        except OutOfTime:
            if self.found:
                raise
        if not self.found:
            raise self._setbacks.failure()
