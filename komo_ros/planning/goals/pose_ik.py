"""Inverse kinematics of one frame: to poses, to within their tolerances, and along a linear approach or departure.

A *long axis* is a sliding joint whose travel is far longer than an arm, as on a rail, a gantry or a mobile base. The
solvers and the search take steps of an arm's size, so these joints get longer ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData, strictest_first, without_depth
from komo_ros.approx.motion_check import MotionCheckOptions
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.geometries import beyond_reach
from komo_ros.collision.model import travel_in_contact
from komo_ros.common.arrays import Array, IntArray
from komo_ros.ik.batch import batch_presolve
from komo_ros.ik.pose import ALL_AXES, ANY_SPREAD, NO_AXIS, IkSetup, IkTargets, scatter, solve_from
from komo_ros.ik.tuning import TUNING
from komo_ros.jit.vectors import pack, rng_state_from
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.planning.goals.goal import joints_moving
from komo_ros.tasks.frame_maps import relative_states
from komo_ros.validation.path_checks import LinearSegmentConstraint
from komo_ros.validation.requirements import SINGLE_AXES, PoseSetConstraint

FINEST = MotionCheckOptions(2 * TOUCHING, 0.0, 0.0)


def tight_tolerances(context: PlanningContext) -> tuple[float, float]:
    """Return the metres and radians within which a pose counts as exact. Wider tolerances do not change them."""
    metres, radians = (
        min(getattr(context.parameters, name), DECLARATIONS[name].default)
        for name in ("position_tolerance", "orientation_tolerance")
    )
    return metres, radians


class IkSolutions(NamedTuple):
    """Where each start ended."""

    states: Array
    errors: Array  # metres, and radians times the tuning's `lever`
    reached: NDArray[np.bool_]
    free: NDArray[np.bool_]


class SegmentPaths(NamedTuple):
    """The joint path from each of K states along a linear segment, away from the start or the goal."""

    paths: Array  # (K, M + 1, n); the row after the last good one is where it failed
    good: IntArray  # how many of the M points were reached, and free
    blocked: NDArray[np.bool_]  # whether it failed at a point that it reached

    @property
    def whole(self) -> NDArray[np.bool_]:
        """Which got all the way."""
        return np.asarray(self.good == self.paths.shape[1] - 1)


class PoseIk:
    """Solves for one frame, to poses in `base` or the root. A goal keeps the limits, even if the start is past them.

    A state in which a held part rests on something is only a second choice, unless resting is `as_good`.
    """

    def __init__(
        self, context: PlanningContext, frame: str, axes: int, base: str | None = None, *, as_good: bool = False
    ) -> None:
        self._context, self._frame, self._base, world = context, frame, base, context.world
        body, T_body_frame = world.kinematic_tree.placement(frame)
        self._base_placement = placed = None if base is None else world.kinematic_tree.placement(base)
        axis = SINGLE_AXES.get(axes, ALL_AXES if axes else NO_AXIS)
        margin = min(max(context.parameters.collision_margin, 1e-3), 0.01)
        space = context.start.position, world.limits.lower, world.limits.upper, world.kinematic_tree.periodic
        self._setup = IkSetup(
            body, pack(T_body_frame).copy(), axis, *space, context.rates, margin, placed.body if placed else 0
        )
        metres, radians = tight_tolerances(context)
        self._exact = min(metres, TUNING.lever * radians)
        self._views = [context.approx] if as_good else strictest_first(context.approx)

    def _targets(self, poses: Array, slacks: Array | None = None, spread: float = ANY_SPREAD) -> IkTargets:
        poses = self._base_placement.T_body_frame @ poses if self._base_placement else poses
        slacks = np.zeros((len(poses), 2)) if slacks is None else slacks
        return IkTargets(pack(poses).copy(), slacks, np.ones(len(poses), bool), spread)

    def _solve(
        self,
        views: list[ApproxData],
        setup: IkSetup,
        options: MotionCheckOptions,
        starts: Array,
        targets: IkTargets,
        near_enough: float,
    ) -> tuple[IkSolutions, ApproxData]:
        """Solve in each view of the collisions in turn until a state is free. Return the last solutions and view."""
        for approx in views:
            states = np.minimum(np.maximum(starts, setup.lower), setup.upper)
            errors, free = solve_from(approx, setup, options, states, targets, near_enough)
            if True in free.tolist() or errors.min(initial=np.inf) > near_enough:
                break
        if len(views) > 1 and approx is views[-1] and self._context.parameters.required_clearance:
            free[free] = [not self._context.world.contact(q) for q in states[free]]  # too near is not yet resting
        return IkSolutions(states, errors, errors <= near_enough, free), approx

    def exactly(
        self, options: MotionCheckOptions, starts: Array, poses: Array, spread: float = ANY_SPREAD
    ) -> IkSolutions:
        """Move each start (K, n) to its pose (K, 4, 4). `spread` is as in `IkTargets`."""
        spread = spread if len(self._views) == 1 or not self._context.parameters.required_clearance else ANY_SPREAD
        return self._presolved(options, starts, self._targets(poses, None, spread))

    def first_free(self, options: MotionCheckOptions, starts: Array, poses: Array, pushed: int) -> IkSolutions:
        """Move the starts (P, K, n) of each of P poses, and check each pose's states only until one is free.

        The solutions have P K rows. `pushed` is as in `IkTargets`.
        """
        _, rivals, n = starts.shape
        targets = self._targets(poses.repeat(rivals, axis=0), None, 0.0)._replace(rivals=rivals, pushed=pushed)
        return self._presolved(options, starts.reshape(-1, n), targets)

    def _presolved(self, options: MotionCheckOptions, starts: Array, targets: IkTargets) -> IkSolutions:
        setup = self._setup
        if len(starts) > 1 and not setup.base:
            starts = np.minimum(np.maximum(starts, setup.lower), setup.upper)
            targets.converged[:] = batch_presolve(self._views[0], setup, starts, targets.poses)
        return self._solve(self._views, setup, options, starts, targets, 0.5 * self._exact)[0]

    def within(
        self, options: MotionCheckOptions, starts: Array, poses: Array, goal: PoseSetConstraint, turn: float
    ) -> tuple[IkSolutions, Array]:
        """Move each start to within the goal's tolerances, and then as near to its pose as it stays free.

        Only the share `turn` of the orientation's tolerance is used. Also return the shares (K,) that were needed.
        """
        tolerances = np.array([goal.position_tolerance, turn * goal.orientation_tolerance])
        shares = np.full((len(starts), 2), TUNING.widest_share)
        near_enough = 0.5 * (1 - TUNING.widest_share) * self._exact
        targets = self._targets(poses, shares * tolerances)
        solved, approx = self._solve(self._views, self._setup, options, starts, targets, near_enough)
        roomy = options._replace(clearance=max(min(2e-3, 0.1 * goal.position_tolerance), options.clearance))
        for part in (1, 0):
            for share in TUNING.narrower_shares:
                rows = np.flatnonzero(solved.free & (shares[:, part] > share))
                tried = shares[rows]
                tried[:, part] = share
                targets = self._targets(poses[rows], tried * tolerances)
                nearer, _ = self._solve([approx], self._setup, roomy, solved.states[rows], targets, near_enough)
                solved.states[rows[nearer.free]] = nearer.states[nearer.free]
                shares[rows[nearer.free]] = tried[nearer.free]
        return solved, shares.sum(axis=1)

    def follow(self, options: MotionCheckOptions, states: Array, segment: LinearSegmentConstraint) -> SegmentPaths:
        """Move the frame along a segment from each of `states` (K, n): back from a goal, or on from the start."""
        context, count = self._context, min(max(math.ceil(segment.distance / TUNING.spacing), 2), TUNING.most_points)
        setup = self._setup._replace(axis=ALL_AXES, periodic=np.zeros_like(self._setup.periodic))
        if not segment.arrives:
            setup = setup._replace(lower=context.limits.lower, upper=context.limits.upper)
        at = relative_states(context.world, self._frame, self._base, states)
        poses = np.tile(np.eye(4), (len(states), 1, 1))
        poses[:, :3, :3], stride = at.rotation, segment.outward(at.rotation) * segment.distance / count
        paths, rows = np.repeat(states[:, None], count + 1, axis=1), np.arange(len(states))
        good, blocked = np.zeros(len(states), np.int64), np.zeros(len(states), bool)
        resting, slide = self._views[-1], travel_in_contact(context.parameters.resting_depth)
        lifted = without_depth(resting)
        for point in range(1, count + 1):
            poses[:, :3, 3], last = at.position + point * stride, paths[rows, point - 1]
            view = lifted if point * segment.distance / count > slide else resting
            solved, _ = self._solve([view], setup, options, last, self._targets(poses[rows]), 0.25 * self._exact)
            paths[rows, point], blocked[rows] = solved.states, solved.reached & ~solved.free
            rows = rows[solved.free & (np.abs(solved.states - last).max(axis=1) < TUNING.jump)]
            good[rows] = point
            if not len(rows):
                break
        return SegmentPaths(paths, good, blocked)


def random_starts(
    context: PlanningContext, goal: PoseSetConstraint, around: Array, count: int, moves_all: bool
) -> Array:
    """Return states that differ from `around` in the joints that move the goal's frame, or in all.

    The first half stay nearer to it.
    """
    states, tree = np.empty((count, len(around))), context.world.kinematic_tree
    body = -1 if moves_all or goal.base is not None else int(tree.placement(goal.frame).body)
    scatter(states, around, context.bounds, tree.bodies, body, rng_state_from(context.rng.draw_seed()))
    if goal.base is None or moves_all:
        return states
    return np.where(joints_moving(context, goal.frame) ^ joints_moving(context, goal.base), states, around)


def slid_to_poses(context: PlanningContext, goal: PoseSetConstraint, states: Array, choices: IntArray) -> Array:
    """Return the states with their long axes moved most of the way to the goal's poses with these numbers."""
    if not long_axes(context).any():
        return states
    at = relative_states(context.world, goal.frame, goal.base, states)
    return slid_along(context, states, at.linear, at.position - goal.poses[choices, :3, 3])


def out_of_reach(context: PlanningContext, goal: PoseSetConstraint) -> NDArray[np.bool_]:
    """Return which of a goal's poses the lengths of the links alone rule out."""
    poses = goal.poses
    if goal.base is not None:
        if joints_moving(context, goal.base).any():
            return np.zeros(len(poses), bool)
        poses = context.world.transform(goal.base, context.start.position) @ poses
    return beyond_reach(context.world.kinematics, goal.frame, poses[:, :3, 3]) > goal.position_tolerance


def long_axes(context: PlanningContext) -> NDArray[np.bool_]:
    """Return which of the planned joints are long axes."""
    travels = context.bounds[1] - context.bounds[0]
    return np.asarray((travels > TUNING.long_travel) & ~context.world.kinematic_tree.periodic)


def slid_along(context: PlanningContext, states: Array, jacobians: Array, errors: Array) -> Array:
    """Return states (S, n) after one whole Newton step of their long axes, where that step is long.

    `errors` (S, d) are the values less their targets, and `jacobians` (S, d, n) their derivatives.
    """
    steps = -(np.linalg.pinv(jacobians * long_axes(context), 1e-3) @ errors[:, :, None])[:, :, 0]
    is_far = np.linalg.norm(steps, axis=1, keepdims=True) > TUNING.near_travel
    return np.asarray(np.where(is_far, np.clip(states + steps, *context.bounds[:2]), states))
