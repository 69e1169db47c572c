"""The goal sampler of a pose goal: free states that reach it, the quickest to get to first.

If there is none, its failure says what stopped each of the goal's poses, and which parameter would help.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.contacts import Contact
from komo_ros.collision.penetration import slides
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import Failure, Status
from komo_ros.ik.pose import ANY_SPREAD, keep_distinct, write_times
from komo_ros.ik.tuning import BATCH_IK, TUNING
from komo_ros.planning.base.context import JointOutOfLimits, PlanningContext, StateInCollision, Timeout, narrowed_joints
from komo_ros.planning.goals.batch_ik import BatchIk
from komo_ros.planning.goals.pose_ik import (
    FINEST,
    IkSolutions,
    PoseIk,
    SegmentPaths,
    out_of_reach,
    random_starts,
    slid_to_poses,
)
from komo_ros.planning.tuning import GOALS
from komo_ros.validation.efforts import Overload, heaviest
from komo_ros.validation.path_checks import LinearSegmentConstraint
from komo_ros.validation.requirements import POSTURE_RANGE, PoseSetConstraint, PostureConstraint, pose_errors

_UNTRIED, _FAR, _TOUCHING, _STUCK, _HEAVY = range(5)  # how far one of the goal's poses has got
_WORDS = ("not tried before the deadline", "out of reach", "in collision", "without a free approach", "too heavy")


def segment_failure(
    context: PlanningContext, segment: LinearSegmentConstraint, followed: SegmentPaths, row: int, opening: str = ""
) -> Failure:
    """Say how far along a segment one state got, and what stopped it."""
    path, good = followed.paths[row], int(followed.good[row])
    q, metres = path[good + 1], segment.distance * (good + 1) / (len(path) - 1)
    end = "before the goal" if segment.arrives else "from the start"
    opening += f"the {segment.name} of '{segment.frame}' fails within {metres:.3g} m {end}: "
    if followed.blocked[row] and (contact := context.world.contact(q)):
        status = Status.GOAL_IN_COLLISION if segment.arrives else Status.NO_SOLUTION
        return StateInCollision(status, f"{opening}{contact}", contact, q)
    for pair, out in context.world.allowed_contacts(q) if followed.blocked[row] else ():
        if out.depth > 0:
            status = Status.GOAL_IN_COLLISION if segment.arrives else Status.NO_SOLUTION
            return StateInCollision(status, opening + slides(pair, out.depth, leaving=not segment.arrives), pair, q)
    limits = context.world.limits
    if followed.blocked[row]:
        cause = "it passes too near to something"
    elif (pinned := ((q <= limits.lower) | (q >= limits.upper)) & (limits.lower < limits.upper)).any():
        cause = f"'{context.world.joint_names[pinned.argmax()]}' is at its limit"
    else:
        cause = "the line leaves the arm's reach, or meets a singularity"
    return Failure(Status.GOAL_UNREACHABLE if segment.arrives else Status.NO_SOLUTION, opening + cause)


class IkFailures:
    """What the search for goal states has met so far."""

    def __init__(self, context: PlanningContext, goal: PoseSetConstraint) -> None:
        self._context, self._goal = context, goal
        self._stages = np.full(len(goal.poses), _UNTRIED)
        self._batches: list[tuple[IkSolutions, IntArray]] = []
        self._touching: list[tuple[Array, int]] = []
        self._stuck: tuple[LinearSegmentConstraint, SegmentPaths, int, int] | None = None
        self._lightest: tuple[float, Overload, int] | None = None  # of the overloads, with its share and its choice

    def solved(self, solved: IkSolutions, choices: IntArray) -> None:
        """Note a batch of starts."""
        if len(self._stages) > 1:
            np.maximum.at(self._stages, choices, np.where(solved.reached, _TOUCHING, _FAR))
        self._batches.append((solved, choices))

    def touched(self, q: Array, choice: int) -> None:
        """Note a state that looked free, and is not."""
        self._touching.insert(0, (q, choice))

    def followed(self, approach: LinearSegmentConstraint, followed: SegmentPaths, choices: IntArray) -> None:
        """Note the approaches to some free states, and keep the longest that failed."""
        if len(rows := np.flatnonzero(~followed.whole)):
            self._stages[choices[rows]], row = _STUCK, int(rows[followed.good[rows].argmax()])
            if self._stuck is None or followed.good[row] >= self._stuck[1].good[self._stuck[2]]:
                self._stuck = approach, followed, row, int(choices[row])

    def overloaded(self, overload: Overload, choice: int) -> None:
        """Note a free state in which, or on whose approach, the robot cannot hold its load. Keep the least such."""
        self._stages[choice], share = _HEAVY, overload.torque / overload.limit
        if self._lightest is None or share < self._lightest[0]:
            self._lightest = share, overload, choice

    def _opening(self, choice: int) -> str:
        if len(self._stages) == 1:
            return ""
        counts = zip(np.bincount(self._stages, minlength=len(_WORDS)), _WORDS, strict=True)
        summary = ", ".join(f"{count} {words}" for count, words in counts if count)
        return f"none of the {len(self._stages)} poses of any_of serves ({summary}); at pose {choice}, "

    def _touching_words(self, contact: Contact, choice: int) -> str:
        return (
            f"{self._opening(choice)}every state found for the goal of '{self._goal.frame}' is in collision: "
            f"{contact}; a wider position_tolerance or orientation_tolerance would let it end nearby{self._narrowed()}"
        )

    def _narrowed(self) -> str:
        names = ", ".join(f"'{name}'" for name in narrowed_joints(self._context.world))
        return f"; joint_ranges or the posture narrow the limits of {names}" if names else ""

    def failure(self) -> Failure:
        """Return the refusal, told by the choice that got furthest."""
        context, frame = self._context, self._goal.frame
        if self._lightest is not None:
            _, overload, choice = self._lightest
            opening = f"{self._opening(choice)}no state found for the goal of '{frame}' has the torque to move in"
            message = f"{opening}: in the best, {overload.words(context.world)}"
            return JointOutOfLimits(Status.GOAL_OUT_OF_LIMITS, message, context.world.joint_names[overload.joint])
        if self._stuck is not None:
            return segment_failure(context, *self._stuck[:3], self._opening(self._stuck[3]))
        blocked = [
            (solved.states[row], int(choices[row]))
            for solved, choices in self._batches
            for row in np.flatnonzero(solved.reached & ~solved.free)[:1]
        ]
        for q, choice in self._touching + blocked[: TUNING.most_blamed]:
            if contact := context.world.contact(q):
                words = functools.partial(self._touching_words, contact, choice)
                return StateInCollision(Status.GOAL_IN_COLLISION, words, contact, q)
        least, q, choice = np.inf, context.start.position, 0
        for solved, choices in self._batches:
            if solved.errors[row := solved.errors.argmin()] < least:
                least, q, choice = solved.errors[row], solved.states[row], int(choices[row])
        tried = sum(len(choices) for _, choices in self._batches)
        metres, radians = self._goal.one(choice).error(context.world, q)
        return Failure(
            Status.GOAL_UNREACHABLE,
            f"{self._opening(choice)}'{frame}' came no nearer to the goal than {metres:.3g} m and {radians:.3g} rad, "
            f"from {tried} starts; position_tolerance is {self._goal.position_tolerance:g} "
            f"and orientation_tolerance is {self._goal.orientation_tolerance:g}{self._narrowed()}",
        )


class GoalState(NamedTuple):
    """A state that a motion may end at."""

    way: Array  # (M, n): along the approach to the state, which is the last row, and without one the only row
    choice: int  # the index into `any_of`, or zero
    miss: float = 0.0  # the shares of the two tolerances that it uses, summed
    seconds: float = 0.0  # about what the motion to it takes, if nothing is in the way, and its `penalty`
    penalty: float = 0.0  # seconds that it counts for more, as `Preferences` has it

    @property
    def q(self) -> Array:
        """The state."""
        return np.asarray(self.way[-1])


class Preferences(NamedTuple):
    """What ranks a goal's states besides the time to reach them."""

    posture: PostureConstraint | None
    penalties: Array  # seconds for each choice, by which its score is below the best

    def seconds(self, states: Array, choices: IntArray) -> Array:
        """Return what each of the states (K, n) counts for more than its time."""
        distances = np.linalg.norm(self.posture.distances(states), axis=1) if self.posture else 0.0
        return np.asarray(self.penalties[choices] + GOALS.posture_weight * distances)


def _within_posture(context: PlanningContext, posture: PostureConstraint) -> PlanningContext:
    """Return the context in which inverse kinematics keeps to a posture's range."""
    limits, reach = context.world.limits, POSTURE_RANGE - GOALS.limit_inset
    lower, upper = limits.lower.copy(), limits.upper.copy()
    lower[posture.joints] = np.maximum(lower[posture.joints], posture.values - reach)
    upper[posture.joints] = np.minimum(upper[posture.joints], posture.values + reach)
    return replace(context, world=context.world.within(limits._replace(lower=lower, upper=upper)))


def _other_turns(context: PlanningContext, q: Array) -> Array:
    """Return copies of a state in which joints turn the other way round from the start, if their limits allow that.

    Each such joint does so alone, and then a random choice of them together.
    """
    other, limits = q - np.copysign(2 * np.pi, q - context.start.position), context.world.limits
    able = context.world.kinematic_tree.periodic & (limits.lower <= other) & (other <= limits.upper)
    turned = np.vstack([np.diag(able), able & (context.rng.generator.random(len(q)) < 0.5)])
    return np.where(turned[turned.any(axis=1)], other, q)


def _is_same_posture(a: Array, b: Array, turns: Array) -> bool:
    return bool(((a == b) | np.isclose(np.abs(a - b), turns, rtol=0.0, atol=1e-9)).all())


class IkGoalSampler:
    """Collects solutions from batches of starts: the start state, states near it, and random ones.

    The batches go round the choices, those nearest to the frame first. If there are many and the first batch finds
    nothing, batch inverse kinematics of them all supplies starts too. `turn` is as in `PoseIk.within`.
    """

    def __init__(
        self,
        context: PlanningContext,
        goal: PoseSetConstraint,
        hint: Array | None,
        approach: LinearSegmentConstraint | None = None,
        turn: float = 1.0,
        preferences: Preferences | None = None,
    ) -> None:
        self._preferences, self._around = preferences, context.start.position  # the state that starts are drawn around
        if preferences and (posture := preferences.posture):
            context, self._around = _within_posture(context, posture), self._around.copy()
            self._around[posture.joints] = posture.values
        self._context, self._goal, self._approach, self._turn, world = context, goal, approach, turn, context.world
        self._ik, self._failures = PoseIk(context, goal.frame, goal.axes, goal.base), IkFailures(context, goal)
        self._order, self._hint = np.zeros(1, np.int64), hint  # the hint is one more start
        if len(goal.poses) > 1:
            metres, radians = pose_errors(goal.transform(world, context.start.position), goal.poses, goal.axes)
            self._order = np.lexsort(
                [metres + TUNING.lever * radians, *([preferences.penalties] if preferences else [])]
            )
        self._size = min(TUNING.starts * math.ceil(math.sqrt(len(goal.poses))), TUNING.most_starts)
        self._batches, self._most_kept, self._is_wide = 0, TUNING.kept, False
        self._own_posture: tuple[Array, IntArray] | None = None  # the solutions from the start state, and their choices
        self.found: list[GoalState] = []

    def _starts(self) -> tuple[Array, IntArray]:
        context, start, size, count = self._context, self._around, self._size, len(self._order)
        # Now and then the other joints move too, since they may be what is in the way.
        states, done = random_starts(context, self._goal, start, size, self._batches % 4 == 3), self._batches * size
        states[: max(count - done, 0)] = start
        choices = self._order.take(np.arange(done, done + size), mode="wrap")
        if self._batches == 0 and self._hint is not None:
            row = min(count, size - 1)
            states[row], choices[row] = self._hint, self._goal.nearest(context.world, self._hint)
        if self._batches and not self.found and count >= BATCH_IK.many_poses:
            solved = self._order[np.isin(self._order, self._all_poses.next_round())][:size]
            states[: len(solved)], choices[: len(solved)] = self._all_poses.positions[solved], solved
        return slid_to_poses(context, self._goal, states, choices), choices

    @functools.cached_property
    def _all_poses(self) -> BatchIk:
        return BatchIk(self._context, self._goal, exact=False)

    def _extend(self, spread: float = ANY_SPREAD) -> None:
        """Try one more batch of starts. `spread` is as in `IkTargets`."""
        (starts, choices), found = self._starts(), self.found
        level = min(self._batches, len(TUNING.collision_tolerances) - 1) if not found else 1
        options = MotionCheckOptions(
            2e-3 if self._batches == 0 else 2 * TOUCHING, TUNING.collision_tolerances[level], 0.0
        )
        poses, misses = self._goal.poses[choices], np.zeros(len(starts))
        if self._batches >= TUNING.exact_batches and self._batches % 3 == 1 and (not found or found[0].miss):
            solved, misses = self._ik.within(options, starts, poses, self._goal, self._turn)
        else:
            solved = self._ik.exactly(options, starts, poses, spread)
            self._failures.solved(solved, choices)
        self._batches += 1
        self._add(options, solved, choices, misses)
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
        rows = (TUNING.detour * self._context.time_bound(states) < self.found[0].seconds).nonzero()[0]
        if len(rows):
            solved = self._ik.exactly(FINEST, states[rows], self._goal.poses[choices[rows]])
            self._add(FINEST, solved, choices[rows], np.zeros(len(rows)))

    def _add(self, options: MotionCheckOptions, solved: IkSolutions, choices: IntArray, misses: Array) -> None:
        """Keep the solutions that look free, and whose approach does."""
        rows = solved.free.nonzero()[0]
        paths = solved.states[rows, None]
        if self._approach is not None and len(rows):
            followed = self._ik.follow(options._replace(clearance=2 * TOUCHING), paths[:, 0], self._approach)
            self._failures.followed(self._approach, followed, choices[rows])
            rows, paths = rows[followed.whole], followed.paths[followed.whole, ::-1]
        if (dynamics := self._context.timing.dynamics) and len(rows):
            shares = dynamics.holding_shares(paths.reshape(-1, paths.shape[2])).max(axis=1).reshape(len(rows), -1)
            is_light = shares.max(axis=1) <= GOALS.holdable
            for k in np.flatnonzero(~is_light):
                self._failures.overloaded(heaviest(dynamics, paths[k, shares[k].argmax()]), int(choices[rows[k]]))
            rows, paths = rows[is_light], paths[is_light]
        if len(rows):
            self._keep(np.ascontiguousarray(paths), choices[rows], misses[rows])

    def _keep(self, paths: Array, choices: IntArray, misses: Array) -> None:
        """Add solutions, and rank them all."""
        if self.found:
            old = list(zip(*self.found, strict=True))
            paths, choices, misses = (np.concatenate(both) for both in zip(old, (paths, choices, misses), strict=False))
        write_times(paths, self._context.start.position, self._context.rates, times := np.empty((2, len(paths))))
        penalties = [0.0] * len(paths)
        if self._preferences:
            times += (penalties := self._preferences.seconds(paths[:, -1], choices).tolist())
        order, shares, seconds = times[1].argsort(kind="stable"), misses.tolist(), times[0].tolist()
        if max(shares):
            order = order[misses[order] <= (min(shares) and min(shares) + TUNING.as_near)]
        count = keep_distinct(order, paths, choices * (self._most_kept > TUNING.kept))  # a listing wants every choice
        kept = order[: min(count, self._most_kept)].tolist()
        self.found = [GoalState(paths[i], int(choices[i]), shares[i], seconds[i], penalties[i]) for i in kept]

    def states(self, attempt: int, only_best: bool) -> Array:
        """Return the solutions so far. Each attempt after the first adds a batch."""
        self._context.clock.enter("goal")
        if attempt or not self._batches:
            is_plain = self._approach is None and self._preferences is None
            self._extend(TUNING.best_spread if only_best and not attempt and is_plain else ANY_SPREAD)
        self._find()
        if self._preferences and attempt < 2 and not self._is_wide:
            self._look_for_better()
            return np.array([end.q for end in self.found if end.seconds <= self.found[0].seconds + GOALS.as_preferred])
        if self._is_wide:
            return np.vstack(
                [[end.q for end in self.found], *(_other_turns(self._context, end.q) for end in self.found)]
            )
        best = [end for end in self.found if end.seconds <= TUNING.best_spread * self.found[0].seconds][: TUNING.best]
        return np.array([end.q for end in (best if only_best else self.found)])

    def _look_for_better(self) -> None:
        """Try more starts for the poses whose scores could beat the best state so far."""
        assert self._preferences is not None
        everything = self._order
        self._order = everything[self._preferences.penalties[everything] <= self.found[0].seconds]
        for _ in range(2):
            self._extend()
        self._order = everything

    def confirm(self, q: Array) -> bool:
        """Return whether a solution is free on the true shapes, and drop it if not."""
        if not self._context.world.contact(q):
            return True
        self._failures.touched(q, self._goal.nearest(self._context.world, q))
        turns = 2 * np.pi * self._context.world.kinematic_tree.periodic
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

    def listed(self, batches: int, most: int, patience: int | None = None) -> list[GoalState]:
        """Try more batches, and return up to `most` solutions, the quickest first. Raise if there is none.

        They look free, and `confirm` decides. While there is none, it goes on to `patience` batches in all.
        """
        self._most_kept = max(most, TUNING.kept + 1)
        for _ in range(batches):
            self._extend()
            self._context.clock.check()
        self._find(patience or TUNING.most_batches)
        return self.found[:most]

    def _find(self, patience: int = TUNING.most_batches) -> None:
        """Extend until there is a solution, or raise a failure that says how near it got or what blocks it."""
        if not self.found and self._batches and out_of_reach(self._context, self._goal).all():
            raise self._failures.failure()
        try:
            while not self.found and self._batches < patience:
                self._extend()
                self._context.clock.check()
        except Timeout:
            if self.found:
                raise
        if not self.found:
            raise self._failures.failure()
