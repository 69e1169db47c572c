"""Reachability and base placement: which poses a robot reaches from each of some base poses, and how comfortably.

The scene and the poses are given in the *cell* frame, which is the robot's root frame before it is moved. To move the
base is to move all of those the other way.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.contacts import Contact
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import quaternions_of
from komo_ros.description.shapes import Pose
from komo_ros.ik.tuning import BASE_PLACEMENT, TUNING
from komo_ros.planning.base.context import split_values, within_ranges
from komo_ros.planning.base.request import JointValues, PoseGoal, Request
from komo_ros.planning.goals.batch_request import IkBatchResult
from komo_ros.planning.planner import Planner
from komo_ros.validation.requirements import SINGLE_AXES


class BasePose(NamedTuple):
    """Of the robot's root in the cell: metres, and radians about z."""

    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    yaw: float = 0.0

    @property
    def inverse(self) -> Array:
        """T_root_cell."""
        turn = 0.0, 0.0, math.sin(self.yaw / 2), math.cos(self.yaw / 2)
        return np.asarray(np.linalg.inv(Pose(self[:3], turn).matrix), float)


def _moved(scene: Scene, base: BasePose) -> Scene:
    """Return the scene in the root frame of a robot at `base`. What a link holds stays on the link."""
    T = base.inverse
    moved = [o if o.link else replace(o, pose=Pose.from_matrix(T @ o.pose.matrix)) for o in scene.obstacles]
    return replace(scene, obstacles=moved)


def margins(world: CollisionWorld, frame: str, axes: int, states: Array) -> Array:
    """Return (S, 2): how far states are from a joint limit, and from a singularity. Each runs from zero to one.

    The first is the least distance to a limit, as a share of half that joint's range. The second is the least singular
    value of the frame's Jacobian over the largest. Only the joints that move the frame count, and only aligned axes.
    """
    at, (lower, upper) = world.frame(frame, states), world.limits[:2]
    spin = TUNING.lever * at.rotation.swapaxes(1, 2) @ at.angular
    turns = [k for k in range(3) if axes and k != SINGLE_AXES.get(axes)]
    jacobians = np.concatenate([at.linear, spin[:, turns]], axis=1)
    moves = np.abs(np.concatenate([at.linear, spin], axis=1)).max(axis=(0, 1), initial=0.0) > 0
    bounded = moves & np.isfinite(upper - lower) & (lower < upper)
    shares = 2 * np.minimum(states - lower, upper - states)[:, bounded] / (upper - lower)[bounded]
    values = np.linalg.svd(jacobians[:, :, moves], compute_uv=False) if moves.any() else np.ones((len(states), 1))
    return np.column_stack([shares.min(axis=1, initial=1.0), values[:, -1] / np.maximum(values[:, 0], 1e-12)])


class ReachedPoses(NamedTuple):
    """What one problem's poses have from one base pose. The rows of a pose that is not solved are NaN."""

    found: IkBatchResult
    margins: Array  # (n, 2), as `margins` gives them


class ReachProblem:
    """The `poses` (n, 4, 4) of a request's goal in the cell: those of `through`, then its own or those of `any_of`."""

    def __init__(self, planner: Planner, request: Request) -> None:
        if not isinstance(goal := request.goal, PoseGoal) or goal.workpiece:
            raise InvalidInput("reach needs a pose goal, and takes no sequence or workpiece; list the poses in any_of")
        self._planner, self.request, self.goal = planner, request, goal
        self._start, self._locked = split_values(planner.kinematics, request.start, "the start")
        self._world = within_ranges(
            planner.world(request.scene, self._locked), self._start, request.joint_ranges, np.inf
        )
        self.poses = np.array([pose.matrix for pose in (*goal.through, *(goal.any_of or [goal.pose]))])
        if goal.relative_to is not None:
            self.poses = self._world.transform(goal.relative_to, self._start) @ self.poses

    def base_contact(self, base: BasePose) -> Contact | None:
        """Return an obstacle and what hits it, of all that no planned joint moves. The robot may stand on one."""
        scene = _moved(self.request.scene, base._replace(z=base.z + BASE_PLACEMENT.standing_depth))
        fixed = {obstacle.name for obstacle in scene.obstacles if not obstacle.link}
        contacts = self._planner.world(scene, self._locked).fixed_contacts()
        return next((contact for contact in contacts if fixed.intersection(contact)), None)

    def _solve(self, scene: Scene, poses: Array, start: JointValues) -> IkBatchResult:
        request, rows = self.request, np.hstack([poses[:, :3, 3], quaternions_of(poses[:, :3, :3])])
        parameters = {name: value for name, value in request.parameters.items() if name != "deadline"}
        return self._planner.inverse_kinematics_batch(
            self.goal.frame,
            rows,
            start,
            scene=scene,
            align_axes=self.goal.align_axes,
            parameters=parameters,
            joint_ranges=request.joint_ranges,
        )

    def solve(self, base: BasePose) -> IkBatchResult:
        """Return a state for each pose."""
        return self._solve(_moved(self.request.scene, base), base.inverse @ self.poses, self.request.start)

    def _other_starts(self) -> list[Mapping[str, float]]:
        """They are the same for every base pose, and have the frame's joints within a half turn of their middle."""
        lower, upper = self._world.limits[:2]
        middle = np.where(np.isfinite(upper - lower), 0.5 * np.nan_to_num(lower) + 0.5 * np.nan_to_num(upper), 0.0)
        shifts = np.random.default_rng(0).uniform(-1, 1, (BASE_PLACEMENT.postures, len(lower)))
        shifts[0] = 0.0
        states = (middle + shifts * np.minimum(np.pi, (upper - lower) / 2)).clip(lower, upper)
        at = self._world.frame(self.goal.frame, self._start)
        states = np.where(at.linear[0].any(axis=0) | at.angular[0].any(axis=0), states, self._start)
        return [self._locked | dict(zip(self._world.joint_names, q.tolist(), strict=True)) for q in states]

    def most_comfortable(self, base: BasePose) -> ReachedPoses:
        """As `solve`, but of several states for each solved pose, keep the one whose margins' product is largest."""
        found, goal = self.solve(base), (self.goal.frame, int(self.goal.align_axes))
        rows, best = np.flatnonzero(found.solved), np.full((len(self.poses), 2), np.nan)
        best[rows] = margins(self._world, *goal, found.positions[rows])
        scene, poses = _moved(self.request.scene, base), base.inverse @ self.poses[rows]
        for start in self._other_starts() if len(rows) else ():
            other = self._solve(scene, poses, start)
            solved, states = rows[other.solved], other.positions[other.solved]
            theirs = margins(self._world, *goal, states)
            is_better = theirs.prod(axis=1) > best[solved].prod(axis=1)
            best[solved[is_better]], found.positions[solved[is_better]] = theirs[is_better], states[is_better]
        return ReachedPoses(found, best)


class BaseRating(NamedTuple):
    """How well one base pose serves all problems."""

    base: BasePose
    contact: Contact | None  # which rules it out
    reached: int = 0  # poses
    margin: float | None = None  # the least product of a pose's two margins; only for those that reach the most


def _rating(problems: Sequence[ReachProblem], base: BasePose) -> BaseRating:
    if contact := next(filter(None, (problem.base_contact(base) for problem in problems)), None):
        return BaseRating(base, contact)
    return BaseRating(base, None, sum(int(problem.solve(base).solved.sum()) for problem in problems))


def rank_bases(problems: Sequence[ReachProblem], bases: Sequence[BasePose]) -> list[BaseRating]:
    """Return the best first: by the poses reached, then by the margin at the worst of those, then by nearness."""
    ratings = [_rating(problems, base) for base in bases]
    most = max(rating.reached for rating in ratings)
    for i, rating in enumerate(ratings):
        if rating.reached == most > 0:
            each = np.vstack([problem.most_comfortable(rating.base).margins for problem in problems])
            ratings[i] = rating._replace(margin=float(np.nanmin(each.prod(axis=1))))
    return sorted(ratings, key=lambda r: (bool(r.contact), -r.reached, -(r.margin or 0.0), math.hypot(*r.base)))
