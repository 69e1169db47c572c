"""A controller of the robot, as its files describe it."""

from typing import NamedTuple

FOLLOWS, GRIPS, GRIPS_PARALLEL = KINDS = ("FollowJointTrajectory", "GripperCommand", "ParallelGripperCommand")


class Controller(NamedTuple):
    """One that has no `action` is only heard on its `topic`. A gripper is sent the sum of its joints' goals."""

    name: str
    joints: tuple[str, ...]
    topic: str = ""
    action: str = ""
    kind: str = FOLLOWS
    max_effort: float = 0.0
    max_velocity: float = 0.0
    allow_failure: bool = False  # a gripper that gives up against an object has done its job
