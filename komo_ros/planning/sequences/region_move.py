"""A step of a sequence that asks for what only MoveIt's requests can."""

from dataclasses import dataclass, replace

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.description.limits import CartesianLimits
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.request import Move
from komo_ros.planning.goals.goal import ResolvedGoal
from komo_ros.planning.goals.path_tasks import rate_task
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.pipeline.regions import RegionRequest
from komo_ros.timing.limits import FrameLimits
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.requirements import GoalConstraint
from komo_ros.validation.task_checks import TaskConstraint


@dataclass(frozen=True, kw_only=True)
class RegionMove(Move):
    """The motion of a `request`, but from where the step before ends. A joint goal's blend radius is of `tip`."""

    request: RegionRequest
    tip: str

    def bounded(self, context: PlanningContext, goal: ResolvedGoal) -> ResolvedGoal:
        """Return a pose goal with the request's regions, and on a Cartesian path with its limits on frames."""
        if not isinstance(goal, ResolvedPoseGoal):
            return goal
        request, constraints, limits = self.request, list(goal.constraints), []
        if request.target is not None and not self.blend_radius:
            constraints.append(_AtEnd(request.target))
        if request.frame_limits:
            limits.append(FrameLimits(request.frame_limits[0], request.frame_limits[1].scaled(context.parameters)))
        if request.speed and not request.is_point_to_point:
            limits.append(FrameLimits(request.speed.frame, CartesianLimits(request.speed.limit)))
            constraints.append(TaskConstraint(rate_task(request.speed, "max_cartesian_speed"), 0.0))
        return replace(goal, constraints=tuple(constraints), frame_limits=tuple(limits))


@dataclass(frozen=True)
class _AtEnd:
    """Holds the last configuration to a second goal."""

    target: GoalConstraint

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        return self.target.violation(world, trajectory.positions[-1])
