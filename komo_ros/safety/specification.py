"""What was asked of a trajectory. The validator judges against this, and knows nothing else of a request."""

from typing import NamedTuple, Protocol

from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.kinematics.kinematics import Limits
from komo_ros.motion.spline import Start
from komo_ros.safety.trajectory import Trajectory

MOST_CLEARANCE = 0.02  # metres; more is not looked for


class Target(Protocol):
    """Where a motion must end."""

    def fault(self, world: World, q: Array) -> str:
        """Return how the last configuration misses it, or nothing."""


class Constraint(Protocol):
    """What must hold on the way."""

    def fault(self, world: World, trajectory: Trajectory, pause: Pause) -> str:
        """Return how and when the curve breaks it, or nothing."""


class Specification(NamedTuple):
    """One motion from `start` to rest, within `limits` and free in `world`."""

    world: World
    start: Start
    limits: Limits
    target: Target | None = None
    constraints: tuple[Constraint, ...] = ()
    duration: float = 0.0  # seconds; zero leaves it open
    enough_clearance: float = MOST_CLEARANCE
