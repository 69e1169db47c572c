"""What a pose goal asks of the way there, as tasks."""

import numpy as np

from komo_ros.common.errors import InvalidInput
from komo_ros.description.pose import Pose
from komo_ros.motion.frame_maps import Axis, Line, Orientation, Position
from komo_ros.motion.task import Task
from komo_ros.optim.problem import Mode
from komo_ros.planning.job import Job
from komo_ros.planning.request import PoseGoal
from komo_ros.safety.targets import SINGLE_AXES, PoseTarget


def path_tasks(job: Job, goal: PoseGoal, target: PoseTarget) -> list[Task]:
    """Return the constraints of `straight_line` and `keep_orientation`."""
    tasks, parameters = list[Task](), job.parameters
    if not (goal.straight_line or goal.keep_orientation):
        return tasks
    T_root_start = job.world.transform(goal.frame, job.start.position)
    if goal.straight_line:
        here, way = T_root_start[:3, 3], target.T_root_target[:3, 3] - T_root_start[:3, 3]
        on_spot = np.linalg.norm(way) < 0.1 * parameters.position_tolerance
        line = Position(goal.frame) if on_spot else Line(goal.frame, point=here.tolist(), direction=way.tolist())
        tolerance = parameters.position_tolerance / np.sqrt(3)
        tasks.append(
            Task(line, mode=Mode.EQUALITY, target=here if on_spot else None, tolerance=tolerance, name="straight_line")
        )
    if goal.keep_orientation:
        if (angle := target.error(job.world, job.start.position)[1]) > parameters.orientation_tolerance / 2:
            raise InvalidInput(
                f"the orientation of '{goal.frame}' cannot be kept: at the start it is {angle:.3g} rad from the goal's"
            )
        kept, tolerance = (
            target.T_root_target if goal.align_axes else T_root_start,
            parameters.orientation_tolerance / np.sqrt(3),
        )
        if (axis := SINGLE_AXES.get(goal.align_axes)) is not None:
            held: Axis | Orientation = Axis(goal.frame, axis=np.eye(3)[axis].tolist())
            value = kept[:3, axis].tolist()
        else:
            held, value, tolerance = Orientation(goal.frame), Pose.from_matrix(kept).orientation, tolerance / 2
        tasks.append(Task(held, mode=Mode.EQUALITY, target=value, tolerance=tolerance, name="keep_orientation"))
    return tasks
