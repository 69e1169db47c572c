"""Judging a trajectory against all that a job asks for."""

import numpy as np

from komo_ros.planning.goals.resolve import pose_error
from komo_ros.planning.job import Job, PoseTarget
from komo_ros.planning.task_check import task_fault
from komo_ros.safety.trajectory import Trajectory
from komo_ros.safety.validator import MOST_CLEARANCE, POSITION_ROUNDING, Verdict, limit_fault, prove_free


def _end_fault(job: Job, trajectory: Trajectory) -> str:
    first = trajectory.positions[0], trajectory.velocities[0], trajectory.accelerations[0]
    if not np.array_equal(first, job.start):
        return "it does not begin with the start state"
    if trajectory.velocities[-1].any() or trajectory.accelerations[-1].any():
        return "it does not end at rest"
    if job.parameters.duration and abs(trajectory.duration - job.parameters.duration) > 1e-4:
        return f"it takes {trajectory.duration:.6g} s instead of {job.parameters.duration:.6g}"
    if isinstance(job.goal, PoseTarget):
        metres, radians = pose_error(job, job.goal, trajectory.positions[-1])
        if not (metres <= job.parameters.position_tolerance and radians <= job.parameters.orientation_tolerance):
            return f"'{job.goal.frame}' ends {metres:.3g} m and {radians:.3g} rad from the goal"
    elif job.goal is not None and not (miss := np.abs(trajectory.positions[-1] - job.goal)).max() <= POSITION_ROUNDING:
        return f"'{trajectory.joint_names[miss.argmax()]}' ends {miss.max():.3g} from the goal"
    return ""


def validate(job: Job, trajectory: Trajectory) -> Verdict:
    """Judge a trajectory against everything that the job asks for."""
    if fault := _end_fault(job, trajectory):
        return Verdict("goal", fault)
    if fault := limit_fault(trajectory, job.limits):
        return Verdict("limit", fault)
    if fault := task_fault(job, trajectory):
        return Verdict("task", fault)
    return prove_free(job.world, trajectory, job.watch.check, max(MOST_CLEARANCE, job.parameters.collision_margin))
