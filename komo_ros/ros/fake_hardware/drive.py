"""One simulated controller behind a link that delays and loses commands."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from komo_ros.common.errors import InvalidInput
from komo_ros.description.controllers import Controller
from komo_ros.execution.simulated import Points, SimulatedController
from komo_ros.ros.base.entities import node_time
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.base.parameters import Settings


def points_of(message: Any, joints: tuple[str, ...]) -> Points:
    """Return a JointTrajectory in the order of `joints`, or say why the controller would drop it."""
    if sorted(message.joint_names) != sorted(joints):
        raise InvalidInput(f"its joints must be exactly {', '.join(joints)}")
    if not message.points:
        raise InvalidInput("it has no points")
    for point in message.points:
        if len(point.positions) != len(joints) or {len(point.velocities), len(point.accelerations)} - {0, len(joints)}:
            raise InvalidInput("a point has the wrong number of values")
        if point.effort:
            raise InvalidInput("it has efforts")
    orders = min(
        1 + bool(point.velocities) + bool(point.velocities and point.accelerations) for point in message.points
    )
    rows = np.array([[point.positions, point.velocities, point.accelerations][:orders] for point in message.points])
    times = np.array([seconds(point.time_from_start) for point in message.points])
    return Points(
        seconds(message.header.stamp), times, rows[:, :, [message.joint_names.index(name) for name in joints]]
    )


class Drive:
    """Commands take effect in the first cycle after their delay."""

    def __init__(self, node: Any, settings: Settings, controller: Controller, start: list[float]) -> None:
        self._node, self._settings, self.controller = node, settings, controller
        self.simulated = SimulatedController(start, node_time(node))
        self.after_cycle: Callable[[], None] = lambda: None
        self._waiting: deque[tuple[float, Callable[[], None]]] = deque()
        self._heard = 0

    def later(self, work: Callable[[], None]) -> None:
        """Do something once a command's delay has passed."""
        self._waiting.append((node_time(self._node) + self._settings["command_delay"], work))

    def hear(self, message: Any) -> None:
        """Take a message on the topic."""
        self._heard += 1
        if (every := self._settings["lose_every"]) == 0 or self._heard % every:
            self.later(lambda: self._run(message))

    def _run(self, message: Any) -> None:
        try:
            reason = self.simulated.accept(points_of(message, self.controller.joints))
        except InvalidInput as error:
            reason = str(error)
        if reason:
            self._node.get_logger().error(f"dropped a trajectory, since {reason}")

    def cycle(self, now: float) -> None:
        """Advance to `now`."""
        inactive = self._settings["inactive"].replace(",", " ").split()
        self.simulated.speed_scaling = self._settings["speed_scaling"]
        self.simulated.replacement = self._settings["replacement"]
        self.simulated.max_points = self._settings["max_points"]
        self.simulated.active = "all" not in inactive and self.controller.name not in inactive
        self.simulated.advance(now)
        while self._waiting and self._waiting[0][0] <= now:
            self._waiting.popleft()[1]()
        self.after_cycle()
