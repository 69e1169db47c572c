"""The controllers' speed scaling. It does not slow a stream, so it cannot be measured, and must be heard of."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from std_msgs.msg import Float64

try:
    from control_msgs.msg import JointTrajectoryControllerState
except ImportError:
    JointTrajectoryControllerState = None

NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)  # which hears both kinds of publisher


class _ScalingTopic:
    """Messages may come at a kilohertz, so one is only decoded when it is asked for."""

    def __init__(self, node: Any, kind: Any, topic: str, read: Callable[[Any], float]) -> None:
        self._node, self._kind, self._topic, self._read = node, kind, topic, read
        self._data: bytes | None = None
        self._factor: float | None = None
        node.create_subscription(kind, topic, self._hear, NEWEST, raw=True)

    def _hear(self, data: bytes) -> None:
        self._data = data

    def begin(self) -> None:
        """Until a publisher has been heard, the robot rests."""
        if not self._node.count_publishers(self._topic):
            self._data, self._factor = None, 1.0
        elif self._data is None:
            self._factor = None

    def factor(self) -> float:
        if self._data is not None:
            factor, self._data = self._read(deserialize_message(self._data, self._kind)), None
            self._factor = min(max(factor, 0.0), 1.0) if math.isfinite(factor) else 0.0
        return self._factor or 0.0


class SpeedScaling:
    """The least of a topic in percent, and of what each controller's `controller_state` says, where it says so."""

    def __init__(self, node: Any, percent_topic: str) -> None:
        self._node, self._percent_topic = node, percent_topic
        self._topics: dict[str, _ScalingTopic] = {}  # they are kept, since finding a publisher takes time
        self._used: list[_ScalingTopic] = []

    def listen_for(self, command_topics: Sequence[str]) -> None:
        """Follow the controllers that are commanded on these topics."""
        wanted = {self._percent_topic: (Float64, lambda message: message.data / 100)}
        if hasattr(JointTrajectoryControllerState, "speed_scaling_factor"):
            source = JointTrajectoryControllerState, lambda message: message.speed_scaling_factor
            wanted |= {f"{topic.rpartition('/')[0]}/controller_state": source for topic in command_topics}
        for topic in wanted.keys() - self._topics.keys():
            self._topics[topic] = _ScalingTopic(self._node, wanted[topic][0], topic, wanted[topic][1])
        self._used = [self._topics[topic] for topic in wanted]
        for each in self._used:
            each.begin()

    def factor(self) -> float:
        """Return the scaling, from zero to one."""
        return min(each.factor() for each in self._used)
