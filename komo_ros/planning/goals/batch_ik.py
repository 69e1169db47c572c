"""Inverse kinematics of many poses at once: one free state for each, or the reason why there is none.

The work goes in rounds. Each gives the poses that are still open more starts than the last, so an easy pose costs a
start or two. A round is cut into chunks, each with its own scratch data and random numbers. So threads may take the
chunks in any order, and the result is the same.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.motion_check import MotionCheckOptions, state_is_free
from komo_ros.collision.many_states import are_free
from komo_ros.common.arrays import Array, IntArray, read_only
from komo_ros.common.errors import Status
from komo_ros.ik.tuning import BATCH_IK, TUNING, IkRound
from komo_ros.jit.interrupt import Interruptible
from komo_ros.jit.vectors import Rng
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.pose_ik import (
    FINEST,
    IkSolutions,
    PoseIk,
    out_of_reach,
    random_starts,
    slid_to_poses,
    tight_tolerances,
)
from komo_ros.planning.tuning import GOALS
from komo_ros.tasks.frame_maps import relative_states
from komo_ros.validation.locked_joints import locked_carriers
from komo_ros.validation.requirements import SINGLE_AXES, PoseSetConstraint, pose_errors

# How far a pose has got, which only ever rises, and the status of each stage.
_FAR, _TOUCHING, _HEAVY, _SOLVED = range(4)
_STATUSES = np.array(
    [Status.GOAL_UNREACHABLE, Status.GOAL_IN_COLLISION, Status.GOAL_OUT_OF_LIMITS, Status.SUCCESS], np.uint8
)


class BatchIk:
    """Solves each of a goal's poses. Unless it is `exact`, its states only look free, and the caller must check."""

    def __init__(self, context: PlanningContext, goal: PoseSetConstraint, *, exact: bool = True) -> None:
        self._context, self._goal, self._exact, self._rounds = context, goal, exact, iter(BATCH_IK.rounds)
        self._dynamics = dynamics = context.timing.dynamics
        self._carriers = dynamics and locked_carriers(context.world, dynamics)
        self._slack = goal.position_tolerance + TUNING.lever * goal.orientation_tolerance * bool(goal.axes)
        self._stages, self._errors = np.full(len(goal.poses), _FAR), np.full(len(goal.poses), np.inf)
        self.positions = np.full((len(goal.poses), len(context.start.position)), np.nan)
        self.is_open = ~out_of_reach(context, goal)  # whether a later round will try the pose

    @property
    def statuses(self) -> NDArray[np.uint8]:
        """SUCCESS for each pose that is solved, and for the others what has stopped them so far."""
        return _STATUSES[self._stages]

    def next_round(self) -> IntArray:
        """Try more starts for the open poses, and return the numbers of those that are now solved."""
        rows = np.flatnonzero(self.is_open)
        if not len(rows):
            return rows
        context, this = self._context, next(self._rounds)
        pairs = -(-len(rows) * this.starts // (2 * BATCH_IK.chunk))  # an even count of chunks suits two threads
        count = min(2 * pairs, len(rows)) if len(rows) * this.starts >= BATCH_IK.least_shared else 1
        chunks = [(part, Rng(context.rng.draw_seed())) for part in np.array_split(rows, count)]
        threads = min(context.clock.threads or len(os.sched_getaffinity(0)), count, BATCH_IK.most_threads)

        def work(chunk: tuple[IntArray, Rng]) -> None:
            context.clock.check()
            with Interruptible(context.clock.check):
                self._try(replace(context, world=context.world.with_fresh_data(), rng=chunk[1]), this, chunk[0])

        with ThreadPoolExecutor(threads, "komo-ik") as pool:
            list((pool.map if threads > 1 else map)(work, chunks))
        return rows[self._stages[rows] == _SOLVED]

    def _starts(self, context: PlanningContext, this: IkRound, rows: IntArray) -> Array:
        """Return (P, K, n). The first round has only the start state."""
        start, count = context.start.position, this.starts * len(rows)
        if this is BATCH_IK.rounds[0]:
            states = np.tile(start, (count, 1))
        else:
            states = random_starts(context, self._goal, start, count, this.moves_all)
        states = slid_to_poses(context, self._goal, states, np.tile(rows, this.starts))
        return states.reshape(this.starts, len(rows), -1).swapaxes(0, 1)

    def _try(self, context: PlanningContext, this: IkRound, rows: IntArray) -> None:
        """Do one chunk of a round. It writes only the `rows` of its own poses."""
        goal, options = self._goal, MotionCheckOptions(this.clearance, this.tolerance, 0.0)
        ik, is_new = PoseIk(context, goal.frame, goal.axes, goal.base, as_good=True), self._stages[rows] == _FAR
        tried = ik.first_free(options, self._starts(context, this, rows), goal.poses[rows], this.pushed)
        best = np.where(tried.free, -1.0, tried.errors).reshape(len(rows), -1).argmin(axis=1)
        best = IkSolutions(*(part[best + this.starts * np.arange(len(rows))] for part in tried))
        self._accept(context, rows, best)

        self._errors[rows] = errors = np.fmin(self._errors[rows], best.errors)
        gives_up = errors > this.farthest + self._slack
        suspects = is_new & best.reached & ~best.free
        gives_up[suspects] = self._hand_collides(context, best.states[suspects])
        is_left = self._stages[rows] != _SOLVED
        if (near := is_left & (best.errors <= self._slack) & (gives_up | this.widens)).any():
            options = FINEST._replace(tolerance=BATCH_IK.widening_tolerance)
            widened, _ = ik.within(options, best.states[near], goal.poses[rows[near]], goal, 1.0)
            self._accept(context, rows[near], widened)
        self.is_open[rows] = (self._stages[rows] != _SOLVED) & ~gives_up & (this is not BATCH_IK.rounds[-1])

    def _hand_collides(self, context: PlanningContext, states: Array) -> list[bool] | bool:
        """Return whether what moves as one with the frame hits what stands still, which no other posture would mend."""
        goal, approx, tree = self._goal, context.approx, context.world.kinematic_tree
        is_tight = (goal.position_tolerance, goal.orientation_tolerance) == tight_tolerances(context)
        fixes_hand = is_tight and goal.axes and goal.axes not in SINGLE_AXES and goal.base is None
        if not (fixes_hand and len(states)):
            return False
        driven = np.array([tree.driven(body) for body in range(len(tree.bodies))])
        batches, hand = approx.data.batches.copy(), driven[tree.placement(goal.frame).body]
        firsts, seconds = approx.data.geometries["body"][batches["geometry"]], batches["body"]
        batches["moves"] &= (driven[firsts] == hand) & (driven[seconds] == 0)
        only_hand = approx._replace(data=approx.data._replace(batches=read_only(batches)))
        return [not state_is_free(only_hand, FINEST, q) for q in states]

    def _accept(self, context: PlanningContext, rows: IntArray, found: IkSolutions) -> None:
        """Keep the states that pass every check, and note how far the others got."""
        stages, states = np.where(found.reached, _TOUCHING, _FAR), found.states
        good = np.flatnonzero(found.free)
        if self._exact and len(good):
            good = good[self._meets_pose(context, states[good], rows[good])]
            good = good[are_free(context.world, states[good], context.clock.check)]
        stages[good] = _HEAVY
        good = good[self._is_holdable(context, states[good])]
        stages[good] = _SOLVED
        self.positions[rows[good]], self._stages[rows] = states[good], np.maximum(self._stages[rows], stages)

    def _meets_pose(self, context: PlanningContext, states: Array, rows: IntArray) -> NDArray[np.bool_]:
        """Measure the states against the limits and the tolerances, whatever the solver says."""
        goal, (lower, upper) = self._goal, context.world.limits[:2]
        at = relative_states(context.world, goal.frame, goal.base, states)
        metres, radians = pose_errors(np.dstack([at.rotation, at.position]), goal.poses[rows], goal.axes)
        is_within = ((lower <= states) & (states <= upper)).all(axis=1)
        return np.asarray(is_within & (metres <= goal.position_tolerance) & (radians <= goal.orientation_tolerance))

    def _is_holdable(self, context: PlanningContext, states: Array) -> NDArray[np.bool_]:
        if not self._dynamics:
            return np.ones(len(states), bool)
        is_light = self._dynamics.holding_shares(states).max(axis=1) <= GOALS.holdable
        if carriers := self._carriers:
            locked = context.world.kinematic_tree.locked
            is_light[is_light] = [not carriers.holding_violation(locked | context.by_name(q)) for q in states[is_light]]
        return np.asarray(is_light)
