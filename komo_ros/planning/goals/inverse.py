"""Inverse kinematics of one frame: to poses, to within their tolerances, and along a straight stretch."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData, strictest_first, without_depth
from komo_ros.approx.probes import Probe
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.rules import travel_in_contact
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.vectors import pack
from komo_ros.planning.goals.ik_kernel import ANY_SPREAD, Wanted, solve_from
from komo_ros.planning.goals.ik_lanes import bring_near
from komo_ros.planning.goals.ik_steps import ALL_AXES, LEVER, NO_AXIS, Aim
from komo_ros.planning.job import Job
from komo_ros.planning.parameters import DECLARATIONS
from komo_ros.safety.stretch import Stretch
from komo_ros.safety.targets import SINGLE_AXES, PoseChoices

FINEST = Probe(2 * TOUCHING, 0.0, 0.0)
_WIDEST = 0.95  # share of a tolerance that a widened goal may use
_NARROWER = (0.0, 0.25, 0.5, 0.75)
_SPACING, _MOST_POINTS = 0.015, 100  # metres between the states along a stretch
_JUMP = 0.5  # radians or metres between two of those, past which the arm has changed its posture


def tight_tolerances(job: Job) -> tuple[float, float]:
    """Return the metres and radians within which a pose counts as exact. Wider tolerances do not change them."""
    metres, radians = (
        min(getattr(job.parameters, name), DECLARATIONS[name].default)
        for name in ("position_tolerance", "orientation_tolerance")
    )
    return metres, radians


class Solved(NamedTuple):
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


def _wanted(poses: Array, slacks: Array | None = None, spread: float = ANY_SPREAD) -> Wanted:
    slacks = np.zeros((len(poses), 2)) if slacks is None else slacks
    return Wanted(pack(poses).copy(), slacks, np.ones(len(poses), bool), spread)


class Inverse:
    """Solves for one frame. A goal keeps the robot's own limits, even if the start is past them."""

    def __init__(self, job: Job, frame: str, axes: int) -> None:
        self._job, self._frame, world = job, frame, job.world
        carrier, T_carrier_frame = world.skeleton.mount(frame)
        axis = SINGLE_AXES.get(axes, ALL_AXES if axes else NO_AXIS)
        margin = min(max(job.parameters.collision_margin, 1e-3), 0.01)
        space = job.start.position, world.limits.lower, world.limits.upper, world.skeleton.periodic
        self._aim = Aim(carrier, pack(T_carrier_frame).copy(), axis, *space, job.rates, margin)
        metres, radians = tight_tolerances(job)
        self._exact = min(metres, LEVER * radians)
        self._views = strictest_first(job.approx)

    def _solve(
        self, views: list[ApproxData], aim: Aim, probe: Probe, starts: Array, wanted: Wanted, near_enough: float
    ) -> tuple[Solved, ApproxData]:
        """Return what the first approx gives in which any state is free, or else the last."""
        for approx in views:
            states = np.minimum(np.maximum(starts, aim.lower), aim.upper)
            errors, free = solve_from(approx, aim, probe, states, wanted, near_enough)
            if True in free.tolist() or errors.min(initial=np.inf) > near_enough:
                break
        if len(views) > 1 and approx is views[-1] and self._job.parameters.required_clearance:
            free[free] = [not self._job.world.contact(q) for q in states[free]]  # too near is not yet resting
        return Solved(states, errors, errors <= near_enough, free), approx

    def exactly(self, probe: Probe, starts: Array, poses: Array, spread: float = ANY_SPREAD) -> Solved:
        """Move each start (K, n) to its pose (K, 4, 4). `spread` is as in `Wanted`."""
        spread = spread if len(self._views) == 1 or not self._job.parameters.required_clearance else ANY_SPREAD
        aim, wanted = self._aim, _wanted(poses, None, spread)
        if len(starts) > 1:
            starts = np.minimum(np.maximum(starts, aim.lower), aim.upper)
            wanted.hopeful[:] = bring_near(self._views[0], aim, starts, wanted.poses)
        return self._solve(self._views, aim, probe, starts, wanted, 0.5 * self._exact)[0]

    def within(self, probe: Probe, starts: Array, poses: Array, goal: PoseChoices, turn: float) -> tuple[Solved, Array]:
        """Move each start to within the goal's tolerances, and then as near to its pose as it stays free.

        Only the share `turn` of the orientation's tolerance is used. Also return the shares (K,) that were needed.
        """
        tolerances = np.array([goal.position_tolerance, turn * goal.orientation_tolerance])
        shares, near_enough = np.full((len(starts), 2), _WIDEST), 0.5 * (1 - _WIDEST) * self._exact
        wanted = _wanted(poses, shares * tolerances)
        solved, approx = self._solve(self._views, self._aim, probe, starts, wanted, near_enough)
        roomy = probe._replace(clearance=max(min(2e-3, 0.1 * goal.position_tolerance), probe.clearance))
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

    def follow(self, probe: Probe, states: Array, stretch: Stretch) -> Followed:
        """Move the frame along a stretch from each of `states` (K, n), which are at the end that it belongs to."""
        job, count = self._job, min(max(math.ceil(stretch.distance / _SPACING), 2), _MOST_POINTS)
        aim = self._aim._replace(axis=ALL_AXES, periodic=np.zeros_like(self._aim.periodic))
        if not stretch.arrives:
            aim = aim._replace(lower=job.limits.lower, upper=job.limits.upper)
        at, poses = job.world.frame(self._frame, states), np.zeros((len(states), 4, 4))
        poses[:, :3, :3], stride = at.rotation, stretch.outward(at.rotation) * stretch.distance / count
        ways, rows = np.repeat(states[:, None], count + 1, axis=1), np.arange(len(states))
        good, blocked = np.zeros(len(states), np.int64), np.zeros(len(states), bool)
        resting, slide = self._views[-1], travel_in_contact(job.parameters.resting_depth)
        lifted = without_depth(resting)
        for point in range(1, count + 1):
            poses[:, :3, 3], last = at.position + point * stride, ways[rows, point - 1]
            view = lifted if point * stretch.distance / count > slide else resting
            solved, _ = self._solve([view], aim, probe, last, _wanted(poses[rows]), 0.25 * self._exact)
            ways[rows, point], blocked[rows] = solved.states, solved.reached & ~solved.free
            rows = rows[solved.free & (np.abs(solved.states - last).max(axis=1) < _JUMP)]
            good[rows] = point
            if not len(rows):
                break
        return Followed(ways, good, blocked)
