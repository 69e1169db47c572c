"""What the supervisor needs of the node: the robot's state, the scene, the controllers, and threads."""

import threading
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol, TypeVar

from komo_ros.collision.scene import Scene
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.execution import ControllerHandle, Execution
from komo_ros.execution.executor import TrajectoryExecutor
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.trajectory.trajectory import Trajectory

_T = TypeVar("_T")


class StateSource(Protocol):
    """The measured joints."""

    def now(self) -> float:
        """Return the node's time."""

    def positions(self) -> dict[str, float]:
        """Return all joints, or raise NO_ROBOT_STATE if one is missing or stale."""

    def outside(self, joint_names: Sequence[str]) -> dict[str, float]:
        """Return the last positions of all other joints, however old."""


class SceneSource(Protocol):
    """The planning scene. An update replaces `scene` whole."""

    scene: Scene

    def current_and_pending(self) -> tuple[Scene, Scene]:
        """Return at once the scene, and what the updates that still wait will make of it."""

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one that has all the same things in it, and perhaps more."""


class ExecutionManager(Protocol):
    """The controllers."""

    def wait_until_ready(
        self, group: ControlledGroup, trajectory: Trajectory, active: ActiveRequest
    ) -> Sequence[ControllerHandle]:
        """Return the controllers of a trajectory, once they listen and the robot rests."""

    def running(
        self,
        group: ControlledGroup,
        handles: Sequence[ControllerHandle],
        trajectory: Trajectory,
        active: ActiveRequest,
        replans: bool,
    ) -> AbstractContextManager[tuple[Execution, threading.Event]]:
        """Begin an execution, and give it with an event that is set at its end. Leaving the block waits for that."""

    def tell(self, news: Callable[[TrajectoryExecutor], None]) -> None:
        """From any thread: tell the running executor something, and let it act at once."""


class Worker(Protocol):
    """A thread with a queue."""

    def submit(self, work: Callable[[], object]) -> object:
        """Queue `work`. A full queue raises BUSY."""

    def run(self, work: Callable[[], _T]) -> Awaitable[_T]:
        """Queue `work` now. Awaiting gives what it returns or raises."""
