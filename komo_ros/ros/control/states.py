"""The robot's measured state. Each process listens itself, so either can see the arm rest without the other."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState

from komo_ros.common import sizes
from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.base.runtime import node_time
from komo_ros.ros.tuning import TUNING


class SettingValues(Protocol):
    """The node's parameters as they are now."""

    def __getitem__(self, name: str, /) -> Any: ...


class _JointReading(NamedTuple):
    position: float
    stamp: float
    received: float


class _StateMessage(NamedTuple):
    stamp: float
    received: float
    positions: dict[str, float]
    all_joints: dict[str, _JointReading]  # once this had come


class CurrentStateMonitor:
    """The robot's state, merged by name from whoever publishes `joint_states`. Its age is judged on the node's clock.

    Threads may share it. `listeners` get each message's stamp, arrival and positions, on the node's thread.
    """

    def __init__(
        self, node: Any, topic: str, settings: SettingValues, planned: Sequence[str], outside: Collection[str]
    ) -> None:
        self._settings, self._planned, self._node, self._topic = settings, planned, node, topic
        unmeasured = settings["unmeasured_joints"].replace(",", " ").split()
        for name in unmeasured:
            if name not in outside:
                raise InvalidInput(f"unmeasured_joints names an {unknown('joint outside the group', name, outside)}")
        self._needed = [*self._planned, *(name for name in outside if name not in unmeasured)]
        self._known = {*self._planned, *outside}
        self._joints: dict[str, _JointReading] = {}
        self._history: deque[_StateMessage] = deque(maxlen=TUNING.state_history)
        self._lock = threading.Lock()
        self.listeners: list[Callable[[float, float, Mapping[str, float]], None]] = []
        qos = QoSProfile(depth=20, reliability=ReliabilityPolicy.BEST_EFFORT)  # which hears both kinds of publisher
        self._node.create_subscription(JointState, self._topic, lambda m: self._take(m.header, m.name, m.position), qos)

    def now(self) -> float:
        """Return the node's time, which stands still while a simulator is paused."""
        return node_time(self._node)

    def _take(self, header: Any, names: Sequence[str], values: Sequence[float]) -> None:
        if len(values) != len(names):
            return
        received = self.now()
        stamp = seconds(header.stamp) or received
        news = {
            name: value
            for name, value in zip(names, values, strict=True)
            if name in self._known and abs(value) <= sizes.MAGNITUDE
        }
        if not news:
            return
        with self._lock:
            self._joints = self._joints | {name: _JointReading(value, stamp, received) for name, value in news.items()}
            self._history.append(_StateMessage(stamp, received, news, self._joints))
        for listener in self.listeners:
            listener(stamp, received, news)

    def take_feedback(self, feedback: Any) -> None:
        """Take a FollowJointTrajectory feedback where it is newer than `joint_states`, whose gaps it then bridges."""
        stamp, joints = seconds(feedback.header.stamp), self._joints
        if all(stamp > joints[name].stamp for name in feedback.joint_names if name in joints):
            self._take(feedback.header, feedback.joint_names, feedback.actual.positions)

    def _fresh(self, also: Sequence[str]) -> dict[str, _JointReading]:
        joints, timeout, now = self._joints, self._settings["state_timeout"], self.now()
        needed = list(dict.fromkeys([*self._needed, *also]))
        if missing := [name for name in needed if name not in joints]:
            is_planned = set(missing) & {*self._planned, *also}
            hint = "" if is_planned else "; if nothing measures it, list it in unmeasured_joints"
            raise Failure(
                Status.NO_ROBOT_STATE, f"no position has come on {self._topic} for {', '.join(missing)}{hint}"
            )
        if silent := [name for name in needed if abs(now - joints[name].received) > timeout]:
            age = now - joints[silent[0]].received
            raise Failure(
                Status.NO_ROBOT_STATE, f"the state of {', '.join(silent)} is stale: the last came {age:.3g} s ago"
            )
        if late := [name for name in needed if joints[name].received - joints[name].stamp > timeout]:
            behind = joints[late[0]].received - joints[late[0]].stamp
            how = f"it is stamped {behind:.3g} s in the past; check use_sim_time and the clocks"
            raise Failure(Status.NO_ROBOT_STATE, f"the state of {', '.join(late)} is stale: {how}")
        return joints

    def positions(self, stamp: float = 0.0, also: Sequence[str] = ()) -> dict[str, float]:
        """Return all measured joints, now or nearest to `stamp`.

        A missing or stale joint raises NO_ROBOT_STATE, unless it is listed as unmeasured and not `also` needed.
        """
        joints = self._fresh(also)
        if stamp:
            with self._lock:
                history = list(self._history)
            joints = joints | min(history, key=lambda message: abs(message.stamp - stamp)).all_joints
        return {name: joint.position for name, joint in joints.items()}

    def last(self) -> dict[str, float]:
        """Return the last position of each joint, however old."""
        return {name: joint.position for name, joint in self._joints.items()}

    def outside(self, joint_names: Sequence[str]) -> dict[str, float]:
        """Return the last positions of the joints outside a group, however old."""
        return {name: value for name, value in self.last().items() if name not in joint_names}

    def readings(self, group: ControlledGroup) -> JointStateBuffer:
        """Return the recent positions of a group."""
        self._fresh(group.joint_names)
        now, recent = self.now(), list[_StateMessage]()
        with self._lock:
            history = list(self._history)
        for message in reversed(history):
            age = abs(now - message.received)
            is_enough = age > TUNING.rest_history_time and len(recent) >= TUNING.rest_history_count
            if is_enough or age > TUNING.rest_history_time + 3 * self._settings["state_timeout"]:
                break
            if not message.positions.keys().isdisjoint(group.joint_names):
                recent.append(message)
        readings = JointStateBuffer(group.joint_names, group.wraps)
        for message in reversed(recent):
            readings.add(message.stamp, message.received, message.positions)
        return readings
