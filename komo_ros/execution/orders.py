"""What a follower is given, what it tells the controller, and how it ends."""

from typing import NamedTuple

from komo_ros.common.errors import Status
from komo_ros.execution.handover import Handover
from komo_ros.safety.trajectory import Trajectory


class Tolerances(NamedTuple):
    """The node's parameters of these names: three in radians or metres, and two in seconds."""

    arrival_tolerance: float
    path_tolerance: float
    jump_tolerance: float
    lag_tolerance: float
    state_timeout: float


class Command(NamedTuple):
    """A trajectory starts on arrival. One with a `handover` has the times of the curve that it replaces."""

    trajectory: Trajectory | None
    handover: Handover | None = None


# The controller's topic has no stop. But the controller draws a line from wherever the arm is to a trajectory's first
# point, so a single position that is due in this many seconds, three years, holds the arm where it is.
HOLD_TIME = 1e8
HOLD = Command(None)  # the controller's own stop: stay wherever the arm is when this arrives


class Outcome(NamedTuple):
    """SUCCESS, CANCELLED or EXECUTION_FAILED, with its sentence."""

    status: Status
    message: str
