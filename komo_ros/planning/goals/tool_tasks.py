"""What `cartesian`, `through`, `blend` and `tool_speed` ask of the way, as tasks."""

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.common.residuals import Mode
from komo_ros.motion.route import Route
from komo_ros.motion.task import Task
from komo_ros.motion.tool_maps import FrameSpeed, OnRoute, ToolPose
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.inverse import tight_tolerances
from komo_ros.planning.job import Job
from komo_ros.safety.targets import SINGLE_AXES, PoseTarget

_SPEED_SLACK = 0.02  # share of the speed by which the optimizer may miss it; the validator allows nothing
_MOST_STOPS = sizes.STEPS // 10


def _require_plain(job: Job, goal: PoseGoal) -> None:
    for key in ("any_of", "approach", "depart"):
        if getattr(goal, key):
            raise InvalidInput(f"a Cartesian path cannot have {key}: give each of its legs in through")
    if goal.through and goal.straight_line:
        raise InvalidInput("a path through other poses cannot be a straight_line")
    if job.start.moving:
        raise InvalidInput("a Cartesian path must start at rest")


def route_to(job: Job, target: PoseTarget, through: list[Array], blend: float) -> OnRoute:
    """Return the route from where the frame stands, through poses in the root frame, to the target."""
    poses = np.array([job.world.transform(target.frame, job.start.position), *through, target.T_root_target])
    if not target.axes:
        poses[:, :3, :3] = np.eye(3)
    tolerances = tight_tolerances(job)  # those that widen a goal do not widen its path
    route = Route(poses, blend, *tolerances, SINGLE_AXES.get(target.axes))
    return OnRoute(ToolPose(target.frame, target.axes), route, *tolerances)


def _cartesian(job: Job, goal: PoseGoal, target: PoseTarget) -> OnRoute:
    _require_plain(job, goal)
    world, start = job.world, job.start.position
    T_root_base = np.eye(4) if goal.relative_to is None else world.transform(goal.relative_to, start)
    poses = [T_root_base @ pose.matrix for pose in goal.through] + [target.T_root_target.copy()]
    if goal.keep_orientation and not goal.align_axes:
        target, kept = target._replace(axes=7), world.transform(goal.frame, start)[:3, :3]
        for T in poses:
            T[:3, :3] = kept
    path = route_to(job, target._replace(T_root_target=poses[-1]), poses[:-1], goal.blend)
    sizes.require_at_most(len(path.route.stops) - 2, _MOST_STOPS, "sharp corners to stop at, for want of a blend")
    return path


def tool_tasks(job: Job, goal: PoseGoal, target: PoseTarget) -> list[Task]:
    """Return the constraints of a Cartesian path and of a tool speed."""
    tasks = []
    if (goal.cartesian or goal.through) and (path := _cartesian(job, goal, target)).route.length:
        tasks.append(Task(path, mode=Mode.EQUALITY, name="tool_path"))
    if goal.tool_speed is not None:
        speed = np.linalg.norm(job.world.frame(goal.frame, job.start.position).linear[0] @ job.start.velocity)
        if speed > goal.tool_speed:
            raise InvalidInput(f"'{goal.frame}' starts at {speed:.3g} m/s, and tool_speed is {goal.tool_speed:g}")
        way = np.linalg.norm(job.world.transform(goal.frame, job.start.position)[:3, 3] - target.T_root_target[:3, 3])
        least = 0.0 if goal.any_of else (way - target.position_tolerance) / goal.tool_speed
        if 0 < (duration := job.parameters.duration) < least:
            message = f"the duration of {duration:g} s is too short: tool_speed needs more than {least:.3g} s"
            raise Failure(Status.NO_SOLUTION, message)
        limit = FrameSpeed(goal.frame, goal.tool_speed)
        tasks.append(Task(limit, mode=Mode.INEQUALITY, tolerance=_SPEED_SLACK, name="tool_speed"))
    return tasks
