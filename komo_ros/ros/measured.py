"""The robot's state, merged by name from whoever publishes `joint_states`."""

import math
import threading
import time
from collections import deque
from typing import Any, NamedTuple

from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState

from komo_ros.common import sizes
from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.planning.planner import Planner
from komo_ros.ros.from_messages import seconds
from komo_ros.ros.settings import Settings

_HISTORY, _HISTORY_STEP = 400, 0.005  # states kept for matching point clouds, and the seconds between them


class _Reading(NamedTuple):
    position: float
    velocity: float
    received: float  # on the monotonic clock
    behind: float  # seconds by which its stamp was behind the node's clock


class Measured:
    """Threads may share it."""

    def __init__(self, node: Any, settings: Settings, planner: Planner) -> None:
        self._node, self._settings, self._planned = node, settings, planner.joint_names
        outside, unmeasured = planner.kinematics.skeleton.held, settings["unmeasured_joints"].replace(",", " ").split()
        for name in unmeasured:
            if name not in outside:
                raise InvalidInput(f"unmeasured_joints names an {unknown('joint outside the group', name, outside)}")
        self._needed = [*self._planned, *(name for name in outside if name not in unmeasured)]
        self._known = {*self._planned, *outside}
        self._readings: dict[str, _Reading] = {}
        self._history: deque[tuple[float, dict[str, _Reading]]] = deque(maxlen=_HISTORY)
        self._lock = threading.Lock()
        # A best-effort subscription hears both kinds of publisher.
        self._topic = node.create_subscription(
            JointState, "joint_states", self._receive, QoSProfile(depth=20, reliability=ReliabilityPolicy.BEST_EFFORT)
        ).topic_name

    def _clock(self) -> float:
        return float(self._node.get_clock().now().nanoseconds) / 1e9

    def _receive(self, message: Any) -> None:
        if len(message.position) != len(message.name):
            return
        now, received = self._clock(), time.monotonic()
        stamp = seconds(message.header.stamp) or now
        velocities = message.velocity if len(message.velocity) == len(message.name) else [0.0] * len(message.name)
        news = {
            name: _Reading(position, velocity if math.isfinite(velocity) else 0.0, received, now - stamp)
            for name, position, velocity in zip(message.name, message.position, velocities, strict=True)
            if name in self._known and abs(position) <= sizes.MAGNITUDE
        }
        with self._lock:
            self._readings = {**self._readings, **news}
            if news and (not self._history or abs(stamp - self._history[-1][0]) >= _HISTORY_STEP):
                self._history.append((stamp, self._readings))

    def _fresh(self) -> dict[str, _Reading]:
        readings, timeout, now = self._readings, self._settings["state_timeout"], time.monotonic()
        if missing := [name for name in self._needed if name not in readings]:
            hint = "" if set(missing) & set(self._planned) else "; if nothing measures it, list it in unmeasured_joints"
            raise Failure(
                Status.NO_ROBOT_STATE, f"no position has come on {self._topic} for {', '.join(missing)}{hint}"
            )
        if silent := [name for name in self._needed if now - readings[name].received > timeout]:
            age = now - readings[silent[0]].received
            raise Failure(
                Status.NO_ROBOT_STATE, f"the state of {', '.join(silent)} is stale: the last came {age:.3g} s ago"
            )
        if late := [name for name in self._needed if readings[name].behind > timeout]:
            how = f"it is stamped {readings[late[0]].behind:.3g} s in the past; check use_sim_time and the clocks"
            raise Failure(Status.NO_ROBOT_STATE, f"the state of {', '.join(late)} is stale: {how}")
        return readings

    def positions(self, stamp: float = 0.0) -> dict[str, float]:
        """Return all measured joints, now or nearest to `stamp`. A missing or stale joint raises NO_ROBOT_STATE."""
        readings = self._fresh()
        if stamp:
            with self._lock:
                readings = {**readings, **min(self._history, key=lambda entry: abs(entry[0] - stamp))[1]}
        return {name: reading.position for name, reading in readings.items()}

    def velocities(self) -> dict[str, float]:
        """Return the planned joints' velocities, which are zero where none is published."""
        readings = self._fresh()
        return {name: readings[name].velocity for name in self._planned}

    def outside_group(self) -> dict[str, float]:
        """Return the last readings of joints outside the group, for a request that brings its own start."""
        return {name: reading.position for name, reading in self._readings.items() if name not in self._planned}

    def controller_time(self) -> float:
        """Return the present on the clock that stamps the planned joints, which is the controller's."""
        return self._clock() - self._readings[self._planned[0]].behind
