"""What goes into a step of the servo, and what comes out."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from komo_ros.common.arrays import Array
from komo_ros.planning.base.request import JointGoal, PoseGoal
from komo_ros.trajectory.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Twist:
    """Move the origin of `frame` at `linear` metres a second, and turn it at `angular` radians a second.

    Both are in the root's axes. The servo checks the values, and stops for one that is not finite.
    """

    frame: str
    linear: Sequence[float] | Array = (0.0, 0.0, 0.0)
    angular: Sequence[float] | Array = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Jog:
    """Move joints, by name, at these radians or metres a second. The others stand still."""

    speeds: Mapping[str, float]


ServoTarget = PoseGoal | JointGoal | Twist | Jog | None


class ServoStatus(enum.IntEnum):
    """What limits the servo's motion, or why it stops."""

    OK = 0
    VELOCITY_LIMIT = 1
    ACCELERATION_LIMIT = 2
    EFFORT_LIMIT = 3
    JOINT_LIMIT = 4
    SINGULARITY = 5
    COLLISION = 6
    PLANNING = 7
    GOING_ROUND = 8
    NO_TARGET = 9
    BAD_TARGET = 10
    STALE_TARGET = 11
    UNPROVEN = 12


class Reason(NamedTuple):
    """A status with its sentence, and the pair or the joint that it is about."""

    status: ServoStatus
    message: str
    contact: tuple[str, str] | None = None
    joint: str | None = None


@dataclass(frozen=True, eq=False)
class ServoCommand:
    """The result of a step. Its trajectory begins at time zero, lasts at least one period, and ends at rest."""

    trajectory: Trajectory
    status: ServoStatus
    message: str
    contact: tuple[str, str] | None = None  # the links or obstacles that limit the motion
    joint: str | None = None  # the joint whose limit does
    reached: bool = False  # whether the robot is at a pose or joint target, within the tolerances

    @property
    def proven(self) -> bool:
        """Whether the validator passed the trajectory in the present scene. If not, it is the quickest stop."""
        return self.status != ServoStatus.UNPROVEN

    @property
    def moving(self) -> bool:
        """Whether the trajectory moves at all."""
        return bool((self.trajectory.positions != self.trajectory.positions[0]).any())
