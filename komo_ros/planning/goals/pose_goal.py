"""Goals that are a pose of a frame."""

import math
from dataclasses import dataclass

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.motion.frame_maps import Axis, Position
from komo_ros.motion.task import Task
from komo_ros.optim.problem import Mode
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.goal_set import GoalSet
from komo_ros.planning.goals.path_tasks import path_tasks
from komo_ros.planning.job import SLACK, Job
from komo_ros.safety.targets import PoseTarget


@dataclass(frozen=True, eq=False)
class PoseDestination:
    """A pose in the root frame, and the constraints on the way to it."""

    target: PoseTarget
    path_tasks: tuple[Task, ...]

    def end_tasks(self, job: Job, has_tasks: bool) -> list[Task] | None:
        position, alignment = job.parameters.position_precision, job.parameters.alignment_precision
        if position < 0 and alignment < 0 and not has_tasks:
            return None
        frame, T, axes, metres, radians = self.target
        tasks = [_end_task(Position(frame), T[:3, 3], position, metres, "goal_position")]
        for axis in (axis for axis in range(3) if axes >> axis & 1):
            along = Axis(frame, axis=np.eye(3)[axis].tolist())
            tasks.append(_end_task(along, T[:3, axis], alignment, radians, f"goal_axis_{'xyz'[axis]}"))
        return tasks

    def ends(self, job: Job, hint: Array | None) -> GoalSet:
        return GoalSet(job, self.target, hint)

    def is_reached(self, job: Job) -> bool:
        target = self.target
        metres, radians = target.error(job.world, job.start.position)
        return metres <= min(0.1 * target.position_tolerance, 1e-4) and radians <= min(
            0.1 * target.orientation_tolerance, 1e-3
        )

    def least_time(self, job: Job) -> float:
        return 0.0


def _end_task(task_map: Position | Axis, target: Array, weight: float, tolerance: float, name: str) -> Task:
    mode, precision = (Mode.EQUALITY, 3 * SLACK / tolerance) if weight < 0 else (Mode.COST, math.sqrt(weight))
    return Task(task_map, mode=mode, window=(1.0, 1.0), precision=precision, target=target, name=name)


def pose_destination(job: Job, goal: PoseGoal) -> PoseDestination:
    """Put the pose into the root frame, and turn its path constraints into tasks."""
    world, start, parameters, T = job.world, job.start.position, job.parameters, goal.pose.matrix
    world.skeleton.mount(goal.frame)
    if goal.relative_to is not None:
        T = world.transform(goal.relative_to, start) @ T
    target = PoseTarget(goal.frame, T, goal.align_axes, parameters.position_tolerance, parameters.orientation_tolerance)
    tasks = path_tasks(job, goal, target)
    if goal.keep_orientation and not goal.align_axes:
        kept = world.transform(goal.frame, start)
        kept[:3, 3] = T[:3, 3]
        target = target._replace(T_root_target=kept, axes=7)
    return PoseDestination(target, tuple(tasks))
