"""A robot behind the planner's controllers, with parameters that make it misbehave as real ones do."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64
from trajectory_msgs.msg import JointTrajectory

from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Controller
from komo_ros.execution.commands import sharing_none
from komo_ros.execution.progress import short_way
from komo_ros.execution.simulated import PERIOD, Points, SimulatedController
from komo_ros.execution.stream import BLENDS_PARAMETER, SPEED_SCALING_TOPIC
from komo_ros.ros.base.declarations import FAKE_FIXED, FAKE_TROUBLES
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.runtime import node_time, wall_timer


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
    """A simulated controller whose commands may be lost. The rest take effect in the first cycle after their delay."""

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

    def _is_listed(self, parameter: str) -> bool:
        return not {"all", self.controller.name}.isdisjoint(self._settings[parameter].replace(",", " ").split())

    def cycle(self, now: float) -> None:
        """Advance to `now`."""
        self.simulated.speed_scaling = self._settings["speed_scaling"] if self._is_listed("scaled") else 1.0
        self.simulated.replacement = self._settings["replacement"]
        self.simulated.max_points = self._settings["max_points"]
        self.simulated.active = not self._is_listed("inactive")
        self.simulated.advance(now)
        while self._waiting and self._waiting[0][0] <= now:
            self._waiting.popleft()[1]()
        self.after_cycle()


class FakeRobot:
    """Serves the controllers that a planner with the same parameters commands, and publishes all joints."""

    def __init__(self, node: Any) -> None:
        self._node, self._settings = node, (settings := Settings(node, FAKE_FIXED, FAKE_TROUBLES))
        if not (description := settings.file("urdf") or settings["robot_description"]):
            raise InvalidInput("set urdf or robot_description")
        robot, wanted = settings.robot(description), settings["initial_state"]
        states, joints = robot.states.get(settings["group"], {}), {joint.name: joint for joint in robot.joints}
        if wanted and wanted not in states:
            raise InvalidInput(unknown("named state of the group", wanted, states))
        names = list(dict.fromkeys([*robot.group_joints(settings["group"]), *robot.group_joints()]))
        self._values = {name: min(max(0.0, joints[name].lower), joints[name].upper) for name in names}
        self._values |= states.get(wanted or next(iter(states), ""), {})
        self._wraps = np.array([joints[name].kind == "continuous" for name in self._values])
        self._mimics = {joint.name: joint.mimic for joint in robot.joints if joint.mimic and joint.kind != "fixed"}
        self.drives, self._random = [], np.random.default_rng(0)
        for controller in sharing_none(settings.controllers(robot), names):
            self.drives.append(
                drive := Drive(node, settings, controller, [self._values.get(name, 0.0) for name in controller.joints])
            )
            if controller.topic:
                topic = controller.topic.replace("~", "komo_planner")
                qos = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
                node.create_subscription(JointTrajectory, topic, drive.hear, qos)
        self._unsent: deque[tuple[float, Any]] = deque()
        self._publisher = node.create_publisher(JointState, "joint_states", 10)
        self._scaling = node.create_publisher(Float64, SPEED_SCALING_TOPIC, 10)
        wall_timer(node, PERIOD, self._cycle)

    def _show_controller(self) -> None:
        """Tell of the speed scaling as a driver does, and of blending by the parameter that later controllers have."""
        if self._scaling.get_subscription_count():
            self._scaling.publish(Float64(data=100 * self._settings["speed_scaling"]))
        if (blends := self._settings["replacement"] == "blend") != self._node.has_parameter(BLENDS_PARAMETER):
            if blends:
                self._node.declare_parameter(BLENDS_PARAMETER, True, ParameterDescriptor(dynamic_typing=True))
            else:
                self._node.undeclare_parameter(BLENDS_PARAMETER)

    def _cycle(self) -> None:
        self._show_controller()
        settings, time, speeds = self._settings, self._node.get_clock().now(), dict[str, float]()
        now = time.nanoseconds / 1e9
        for drive in self.drives:
            drive.cycle(now)
            for name, position, speed in zip(
                drive.controller.joints, drive.simulated.position, drive.simulated.velocity, strict=True
            ):
                if name in self._values:
                    self._values[name], speeds[name] = position, float(speed)
        positions = np.array([*self._values.values()]) + self._random.normal(
            0, settings["state_noise"], len(self._values)
        )
        message = JointState(name=list(self._values), velocity=[speeds.get(name, 0.0) for name in self._values])
        message.header.stamp = time.to_msg()
        message.position = (
            short_way(positions, self._wraps) if settings["reports"] == "wrapped" else positions
        ).tolist()
        for name, mimic in self._mimics.items():  # a driver reports these too, and some clients wait for them
            source = message.name.index(mimic.source)
            message.name.append(name)
            message.position.append(mimic.multiplier * message.position[source] + mimic.offset)
            message.velocity.append(mimic.multiplier * message.velocity[source])
        if settings["reports"] != "nothing":
            self._unsent.append((now + settings["state_delay"], message))
        while self._unsent and self._unsent[0][0] <= now:
            self._publisher.publish(self._unsent.popleft()[1])
