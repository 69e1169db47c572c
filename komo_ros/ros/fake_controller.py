"""A robot that does as it is told, behind the rules of joint_trajectory_controller on Jazzy."""

from typing import Any

import numpy as np
from rclpy.clock import Clock, ClockType
from scipy.interpolate import BPoly
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.planning.parameters import Declaration
from komo_ros.ros.declarations import ROBOT
from komo_ros.ros.from_messages import seconds
from komo_ros.ros.settings import Settings

_PERIOD = 0.01  # seconds
_FASTEST_END = float(np.finfo(np.float32).eps)
_PARAMETERS = {
    **ROBOT,
    "initial_state": Declaration("", (), "A named state to start in. Empty means the group's first, or zero."),
}


def refusal(message: Any, joints: tuple[str, ...], now: float) -> str:
    """Return why the controller would drop a trajectory, or nothing."""
    times, stamp = [seconds(point.time_from_start) for point in message.points], seconds(message.header.stamp)
    if sorted(message.joint_names) != sorted(joints):
        return f"its joints must be exactly {', '.join(joints)}"
    if not times:
        return "it has no points"
    if any(abs(velocity) > _FASTEST_END for velocity in message.points[-1].velocities):
        return "its last point is not at rest"
    if stamp and stamp + times[-1] < now:
        return "it ends in the past"
    if (np.diff(times) <= 0).any():
        return "its times do not strictly increase"
    for point in message.points:
        if len(point.positions) != len(joints) or {len(point.velocities), len(point.accelerations)} - {0, len(joints)}:
            return "a point has the wrong number of values"
        if point.effort:
            return "it has efforts"
    return ""


class FakeController:
    """Follows trajectories for the group's joints, and publishes all joints."""

    def __init__(self, node: Any) -> None:
        self._node, settings = node, Settings(node, _PARAMETERS, {})
        if not (description := settings.file("urdf") or settings["robot_description"]):
            raise InvalidInput("set urdf or robot_description")
        robot, wanted = settings.robot(description), settings["initial_state"]
        self._joints, states = robot.group_joints(settings["group"]), robot.states.get(settings["group"], {})
        if wanted and wanted not in states:
            raise InvalidInput(unknown("named state of the group", wanted, states))
        values = {j.name: min(max(0.0, j.lower), j.upper) for j in robot.joints if j.name in robot.group_joints()}
        values |= states.get(wanted or next(iter(states), ""), {})
        self._state = np.array([[values.pop(name) for name in self._joints], *np.zeros((2, len(self._joints)))])
        self._others, self._began = values, 0.0
        self._curve: BPoly | None = None
        self._publisher = node.create_publisher(JointState, "joint_states", 10)
        node.create_subscription(JointTrajectory, "komo_planner/joint_trajectory", self._receive, 10)
        node.create_timer(_PERIOD, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _advance(self) -> Any:
        now = self._node.get_clock().now()
        if self._curve is not None:
            elapsed, end = max(now.nanoseconds / 1e9 - self._began, self._curve.x[0]), self._curve.x[-1]
            self._state = np.array(
                [self._curve(min(elapsed, end), order) * (order == 0 or elapsed < end) for order in range(3)]
            )
        return now

    def _receive(self, message: Any) -> None:
        now = self._advance().nanoseconds / 1e9
        if reason := refusal(message, self._joints, now):
            self._node.get_logger().error(f"dropped a trajectory, since {reason}")
            return
        order = [message.joint_names.index(name) for name in self._joints]
        given = min(
            1 + bool(point.velocities) + bool(point.velocities and point.accelerations) for point in message.points
        )
        rows = [
            np.array([point.positions, point.velocities, point.accelerations][:given])[:, order]
            for point in message.points
        ]
        times, self._began = (
            [seconds(point.time_from_start) for point in message.points],
            seconds(message.header.stamp) or now,
        )
        if (lead_in := now - self._began) < times[0] or len(times) == 1:  # it goes from where it is to the first point
            times, rows = [min(lead_in, times[0] - 1e-6), *times], [self._state[:given], *rows]
        self._curve = BPoly.from_derivatives(times, rows)

    def _tick(self) -> None:
        stamp, message = self._advance().to_msg(), JointState(name=[*self._joints, *self._others])
        message.header.stamp = stamp
        message.position = [*self._state[0].tolist(), *self._others.values()]
        message.velocity = self._state[1].tolist() + [0.0] * len(self._others)
        self._publisher.publish(message)
