"""Inverse kinematics of one frame: to poses, to within their tolerances, and along a straight stretch.

Sliding joints whose travel is far longer than an arm, as on a rail, a gantry or a mobile base.

The solvers and the search take steps of an arm's size, so these joints get longer ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData, strictest_first, without_depth
from komo_ros.approx.motion_check import MotionCheckOptions
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.model import travel_in_contact
from komo_ros.common.arrays import Array, IntArray
from komo_ros.ik.batch import batch_presolve
from komo_ros.ik.dls import ALL_AXES, LEVER, NO_AXIS, IkSetup
from komo_ros.ik.multi_start import ANY_SPREAD, IkTargets, solve_from
from komo_ros.jit.vectors import pack
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.validation.path_checks import LinearSegmentConstraint
from komo_ros.validation.requirements import SINGLE_AXES, PoseSetConstraint

FINEST = MotionCheckOptions(2 * TOUCHING, 0.0, 0.0)
_WIDEST = 0.95  # share of a tolerance that a widened goal may use
_NARROWER = (0.0, 0.25, 0.5, 0.75)
_SPACING, _MOST_POINTS = 0.015, 100  # metres between the states along a stretch
_JUMP = 0.5  # radians or metres between two of those, past which the arm has changed its posture


_LONG = 2 * np.pi  # metres; a shorter travel is sampled whole, as a revolute joint's is
_NEAR = 3.0  # metres that the solvers' short steps cover with ease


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
    errors: Array  # metres, and radians times `LEVER`
    reached: NDArray[np.bool_]
    free: NDArray[np.bool_]


class Followed(NamedTuple):
    """The way of each state along a stretch, away from the end that the stretch belongs to."""

    ways: Array  # (K, M + 1, n); the row after the last good one is where it failed
    good: IntArray  # how many of the M points were reached, and free
    blocked: NDArray[np.bool_]  # whether it failed at a point that it reached

    @property
    def whole(self) -> NDArray[np.bool_]:
        """Which got all the way."""
        return np.asarray(self.good == self.ways.shape[1] - 1)


def _wanted(poses: Array, slacks: Array | None = None, spread: float = ANY_SPREAD) -> IkTargets:
    slacks = np.zeros((len(poses), 2)) if slacks is None else slacks
    return IkTargets(pack(poses).copy(), slacks, np.ones(len(poses), bool), spread)


class PoseIk:
    """Solves for one frame. A goal keeps the robot's own limits, even if the start is past them."""

    def __init__(self, context: PlanningContext, frame: str, axes: int) -> None:
        self._context, self._frame, world = context, frame, context.world
        body, T_body_frame = world.kinematic_tree.placement(frame)
        axis = SINGLE_AXES.get(axes, ALL_AXES if axes else NO_AXIS)
        margin = min(max(context.parameters.collision_margin, 1e-3), 0.01)
        space = context.start.position, world.limits.lower, world.limits.upper, world.kinematic_tree.periodic
        self._aim = IkSetup(body, pack(T_body_frame).copy(), axis, *space, context.rates, margin)
        metres, radians = tight_tolerances(context)
        self._exact = min(metres, LEVER * radians)
        self._views = strictest_first(context.approx)

    def _solve(
        self,
        views: list[ApproxData],
        aim: IkSetup,
        check_options: MotionCheckOptions,
        starts: Array,
        wanted: IkTargets,
        near_enough: float,
    ) -> tuple[IkSolutions, ApproxData]:
        """Return what the first approx gives in which any state is free, or else the last."""
        for approx in views:
            states = np.minimum(np.maximum(starts, aim.lower), aim.upper)
            errors, free = solve_from(approx, aim, check_options, states, wanted, near_enough)
            if True in free.tolist() or errors.min(initial=np.inf) > near_enough:
                break
        if len(views) > 1 and approx is views[-1] and self._context.parameters.required_clearance:
            free[free] = [not self._context.world.contact(q) for q in states[free]]  # too near is not yet resting
        return IkSolutions(states, errors, errors <= near_enough, free), approx

    def exactly(
        self, check_options: MotionCheckOptions, starts: Array, poses: Array, spread: float = ANY_SPREAD
    ) -> IkSolutions:
        """Move each start (K, n) to its pose (K, 4, 4). `spread` is as in `IkTargets`."""
        spread = spread if len(self._views) == 1 or not self._context.parameters.required_clearance else ANY_SPREAD
        aim, wanted = self._aim, _wanted(poses, None, spread)
        if len(starts) > 1:
            starts = np.minimum(np.maximum(starts, aim.lower), aim.upper)
            wanted.hopeful[:] = batch_presolve(self._views[0], aim, starts, wanted.poses)
        return self._solve(self._views, aim, check_options, starts, wanted, 0.5 * self._exact)[0]

    def within(
        self, check_options: MotionCheckOptions, starts: Array, poses: Array, goal: PoseSetConstraint, turn: float
    ) -> tuple[IkSolutions, Array]:
        """Move each start to within the goal's tolerances, and then as near to its pose as it stays free.

        Only the share `turn` of the orientation's tolerance is used. Also return the shares (K,) that were needed.
        """
        tolerances = np.array([goal.position_tolerance, turn * goal.orientation_tolerance])
        shares, near_enough = np.full((len(starts), 2), _WIDEST), 0.5 * (1 - _WIDEST) * self._exact
        wanted = _wanted(poses, shares * tolerances)
        solved, approx = self._solve(self._views, self._aim, check_options, starts, wanted, near_enough)
        roomy = check_options._replace(clearance=max(min(2e-3, 0.1 * goal.position_tolerance), check_options.clearance))
        for part in (1, 0):
            for share in _NARROWER:
                rows = np.flatnonzero(solved.free & (shares[:, part] > share))
                tried = shares[rows]
                tried[:, part] = share
                wanted = _wanted(poses[rows], tried * tolerances)
                nearer, _ = self._solve([approx], self._aim, roomy, solved.states[rows], wanted, near_enough)
                solved.states[rows[nearer.free]], shares[rows[nearer.free]] = (
                    nearer.states[nearer.free],
                    tried[nearer.free],
                )
        return solved, shares.sum(axis=1)

    def follow(self, check_options: MotionCheckOptions, states: Array, stretch: LinearSegmentConstraint) -> Followed:
        """Move the frame along a stretch from each of `states` (K, n), which are at the end that it belongs to."""
        context, count = self._context, min(max(math.ceil(stretch.distance / _SPACING), 2), _MOST_POINTS)
        aim = self._aim._replace(axis=ALL_AXES, periodic=np.zeros_like(self._aim.periodic))
        if not stretch.arrives:
            aim = aim._replace(lower=context.limits.lower, upper=context.limits.upper)
        at, poses = context.world.frame(self._frame, states), np.zeros((len(states), 4, 4))
        poses[:, :3, :3], stride = at.rotation, stretch.outward(at.rotation) * stretch.distance / count
        ways, rows = np.repeat(states[:, None], count + 1, axis=1), np.arange(len(states))
        good, blocked = np.zeros(len(states), np.int64), np.zeros(len(states), bool)
        resting, slide = self._views[-1], travel_in_contact(context.parameters.resting_depth)
        lifted = without_depth(resting)
        for point in range(1, count + 1):
            poses[:, :3, 3], last = at.position + point * stride, ways[rows, point - 1]
            view = lifted if point * stretch.distance / count > slide else resting
            solved, _ = self._solve([view], aim, check_options, last, _wanted(poses[rows]), 0.25 * self._exact)
            ways[rows, point], blocked[rows] = solved.states, solved.reached & ~solved.free
            rows = rows[solved.free & (np.abs(solved.states - last).max(axis=1) < _JUMP)]
            good[rows] = point
            if not len(rows):
                break
        return Followed(ways, good, blocked)


def long_axes(context: PlanningContext) -> NDArray[np.bool_]:
    """Mark them among the planned joints."""
    return np.asarray((context.bounds[1] - context.bounds[0] > _LONG) & ~context.world.kinematic_tree.periodic)


def slid_along(context: PlanningContext, states: Array, jacobians: Array, errors: Array) -> Array:
    """Return states (S, n) after one whole Newton step of their long axes, where that step is long.

    `errors` (S, d) are the values less their targets, and `jacobians` (S, d, n) their derivatives.
    """
    steps = -(np.linalg.pinv(jacobians * long_axes(context), 1e-3) @ errors[:, :, None])[:, :, 0]
    is_far = np.linalg.norm(steps, axis=1, keepdims=True) > _NEAR
    return np.asarray(np.where(is_far, np.clip(states + steps, *context.bounds[:2]), states))
