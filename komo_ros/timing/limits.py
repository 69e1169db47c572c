"""The limits that a motion is timed within: the robot's own, lowered by what a request asks for.

They are at least as strict as those that the validator checks.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.description.limits import CartesianLimits, Scalings
from komo_ros.kinematics.kinematics import Limits
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.tasks.task import Task
from komo_ros.trajectory.spline import Start


class TimingLimits(NamedTuple):
    """Limits on the joints and on named frames, with the robot that they are about and the objects that it holds."""

    world: CollisionWorld
    joints: Limits
    frames: tuple[tuple[str, CartesianLimits], ...] = ()

    def with_frame(self, frame: str, limits: CartesianLimits) -> "TimingLimits":
        """Return these limits and those of one more frame."""
        return self._replace(frames=(*self.frames, (frame, limits)))

    def with_tasks(self, tasks: Iterable[Task]) -> "TimingLimits":
        """Return these limits and the tool speeds among `tasks`."""
        speeds = [
            (task.map.frame, CartesianLimits(task.map.limit)) for task in tasks if isinstance(task.map, FrameSpeed)
        ]
        return self._replace(frames=(*self.frames, *speeds)) if speeds else self


def scaled_limits(own: Limits, scalings: Scalings, start: Start | None = None) -> Limits:
    """Return the robot's limits under the scaling factors, widened so that `start` keeps them."""
    lower, upper = own.lower, own.upper
    velocity, acceleration = own.velocity * scalings.velocity_scaling, own.acceleration * scalings.acceleration_scaling
    if start is not None:
        lower, upper = np.minimum(lower, start.position), np.maximum(upper, start.position)
        if start.moving:  # a start that is too fast keeps its own speed as the limit, with room to level off
            speed, gain = np.abs(start.velocity), np.abs(start.acceleration)
            velocity = np.clip(speed + gain * scalings.ramp_time, velocity, own.velocity)
            acceleration = np.maximum(acceleration, gain)
    return Limits(lower, upper, velocity, acceleration, own.jerk, own.effort)


def timing_limits(world: CollisionWorld, limits: Limits, ramp_time: float) -> TimingLimits:
    """Return `limits` with a jerk so low that no joint reaches full acceleration in less than `ramp_time` seconds."""
    if ramp_time:
        limits = limits._replace(jerk=np.minimum(limits.jerk, limits.acceleration / ramp_time))
    return TimingLimits(world, limits)
