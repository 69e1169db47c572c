"""What a pose goal asks of the way there, as tasks."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.description.pose import Pose
from komo_ros.motion.frame_maps import Axis, Orientation, Position, Segment
from komo_ros.motion.task import Task
from komo_ros.optim.problem import Mode
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.tool_tasks import tool_tasks
from komo_ros.planning.job import Job
from komo_ros.safety.targets import SINGLE_AXES, PoseTarget


def _straight_line(target: PoseTarget, here: Array) -> Task:
    there, tolerance = target.T_root_target[:3, 3], target.position_tolerance / np.sqrt(3)
    if np.linalg.norm(there - here) < 0.1 * target.position_tolerance:
        return Task(Position(target.frame), mode=Mode.EQUALITY, target=here, tolerance=tolerance, name="straight_line")
    segment = Segment(target.frame, first=here, last=there)
    return Task(segment, mode=Mode.EQUALITY, tolerance=tolerance, name="straight_line")


def _keep_orientation(target: PoseTarget, T_root_kept: Array) -> Task:
    """A tolerance holds for each entry, so it is the chord of the angle over the root of their number."""
    held: Axis | Orientation
    angle = min(target.orientation_tolerance, np.pi)
    if (axis := SINGLE_AXES.get(target.axes)) is not None:
        held, value = Axis(target.frame, axis=np.eye(3)[axis].tolist()), T_root_kept[:3, axis].tolist()
        tolerance = 2 * np.sin(angle / 2) / np.sqrt(3)
    else:
        held, value, tolerance = Orientation(target.frame), Pose.from_matrix(T_root_kept).orientation, np.sin(angle / 4)
    return Task(held, mode=Mode.EQUALITY, target=value, tolerance=tolerance, name="keep_orientation")


def path_tasks(job: Job, goal: PoseGoal, target: PoseTarget) -> list[Task]:
    """Return the constraints of `straight_line`, `keep_orientation`, a Cartesian path and a tool speed."""
    world, start, tasks = job.world, job.start.position, []
    if goal.straight_line:
        tasks.append(_straight_line(target, world.transform(goal.frame, start)[:3, 3]))
    if goal.keep_orientation:
        if (angle := target.error(world, start)[1]) > target.orientation_tolerance / 2:
            raise InvalidInput(
                f"the orientation of '{goal.frame}' cannot be kept: at the start it is {angle:.3g} rad from the goal's"
            )
        kept = target.T_root_target if target.axes else world.transform(goal.frame, start)
        tasks.append(_keep_orientation(target, kept))
    return tasks + tool_tasks(job, goal, target)
