"""The frame that a goal is given `relative_to`, where planned joints can move it away from under that goal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.residuals import Mode
from komo_ros.kinematics.kinematics import Limits
from komo_ros.motion.joint_maps import JointState
from komo_ros.motion.task import Task
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.job import Job

_STILL = 1e-4  # radians or metres


class ReferenceFrame(NamedTuple):
    """The masks are over the planned joints."""

    name: str
    locked: NDArray[np.bool_]  # those that keep their start values, as a positioner's do
    shared: NDArray[np.bool_]  # those that also carry the goal's frame, as a torso does, and so may be needed

    def locked_names(self, job: Job) -> list[str]:
        """Return the names of the locked joints."""
        return [job.world.joint_names[j] for j in np.flatnonzero(self.locked)]

    def task(self, job: Job) -> Task:
        """Return the constraint that the locked joints, of which there must be one, have their start values."""
        joints, values = JointState(joints=self.locked_names(job)), job.start.position[None, self.locked]
        return Task(joints, mode=Mode.EQUALITY, target=values, tolerance=_STILL, name="relative_to")


def _joints_moving(job: Job, frame: str) -> NDArray[np.bool_]:
    skeleton, moving = job.world.skeleton, np.zeros(len(job.start.position), bool)
    carrier = skeleton.mount(frame).carrier
    while carrier:
        if (joint := skeleton.carriers["variable"][carrier]) >= 0:
            moving[joint] = True
        carrier = skeleton.carriers["parent"][carrier]
    return moving


def reference_frame(job: Job, goal: PoseGoal, may_lock: bool) -> ReferenceFrame | None:
    """Return None if the frame cannot move, or moves as one with the goal's frame, which makes a relative move."""
    if goal.relative_to is None:
        return None
    reference, tool = _joints_moving(job, goal.relative_to), _joints_moving(job, goal.frame)
    if not reference.any() or (reference == tool).all():
        return None
    lockable = reference & (may_lock and (tool & ~reference).any())
    return ReferenceFrame(goal.relative_to, lockable & ~tool, lockable & tool)


def with_locked(job: Job, joints: NDArray[np.bool_]) -> Job:
    """Return the job with the position limits of some joints closed on their start values."""
    if not joints.any():
        return job

    def closed(limits: Limits) -> Limits:
        lower, upper = (np.where(joints, job.start.position, side) for side in (limits.lower, limits.upper))
        return limits._replace(lower=lower, upper=upper)

    return replace(job, world=job.world.within(closed(job.world.limits)), limits=closed(job.limits))
