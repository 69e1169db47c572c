"""What the picture and the dragged goal need to know of a robot, and may ask of it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.execution.orders import Outcome as Ending
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result
from komo_ros.safety.trajectory import Trajectory
from komo_ros.view.drawing import Outcome

_MOVED = 0.005  # radians or metres


class Asked(Protocol):
    """A client's request."""

    @property
    def planner(self) -> Planner: ...

    @property
    def request(self) -> Request: ...

    @property
    def own_obstacles(self) -> tuple[Obstacle, ...]:
        """Those that it adds to the scene."""


class Motion(NamedTuple):
    """A trajectory that is being executed, or once it has an `ending` the last that was."""

    asked: Asked
    trajectory: Trajectory
    ending: Ending | None = None


class Situation(NamedTuple):
    """How things stand. `state` is empty while the robot is not measured."""

    scene: Scene
    state: Mapping[str, float]
    planned: tuple[Asked, Result] | None = None  # the last plan that a client asked for
    motion: Motion | None = None
    executing: bool = False


class Cell(Protocol):
    """A robot in its scene. Any thread may call it, and only `present` may block."""

    def situation(self) -> Situation:
        """Return how things stand."""

    def present(self, group: str) -> tuple[Planner, Request]:
        """Return a group's planner, and a request with no goal from the measured state in the present scene."""

    def is_busy(self) -> bool:
        """Return whether a client is being served."""

    def why_not_execute(self) -> str:
        """Return why the dragged goal may not move the robot, or nothing."""

    def execute(self, plan: Outcome, done: Callable[[Ending], None]) -> None:
        """Begin to run a plan's trajectory as it is."""

    def stop(self) -> None:
        """Stop whatever is being executed."""


def is_at(state: Mapping[str, float], other: Mapping[str, float]) -> bool:
    """Return whether two states agree in the joints that both have, but for a sensor's noise."""
    return all(abs(value - other.get(name, value)) <= _MOVED for name, value in state.items())
