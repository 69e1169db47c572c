"""MoveIt Servo's topics, in the control process. It needs moveit_msgs and control_msgs."""

import functools
from collections.abc import Callable
from typing import Any

import moveit_msgs.msg as moveit
import numpy as np
from control_msgs.msg import JointJog
from geometry_msgs.msg import PoseStamped, TwistStamped
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from komo_ros.common.arrays import Array
from komo_ros.execution.events import StopRobot
from komo_ros.execution.stop import StopReason
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.from_messages import joint_values, seconds
from komo_ros.ros.base.runtime import drop_event_handlers, wall_timer
from komo_ros.ros.control.messages import STOP_TOPIC
from komo_ros.ros.control.server import ControlServer
from komo_ros.ros.moveit.servo_commands import (
    TOPICS,
    AutoStart,
    CommandType,
    ListenToServo,
    ServoMode,
    StartRefused,
    StartWanted,
    code_of,
)
from komo_ros.ros.servo import control
from komo_ros.ros.servo.messages import TargetSource
from komo_ros.ros.servo.scaling import NEWEST
from komo_ros.ros.servo.targets import TargetReader, pose_in_root, vectors_of
from komo_ros.ros.tuning import TUNING
from komo_ros.servo.commands import Jog
from komo_ros.supervisor.servo_stream import Aim, ServoReport, StreamState


def _asks_for_motion(kind: CommandType, message: Any) -> bool:
    """A joystick at rest goes on sending zeros."""
    if kind == CommandType.POSE:
        return True
    return bool(np.any(vectors_of(message.twist) if kind == CommandType.TWIST else message.velocities))


class ServoTopics:
    """The servo is asked for when commands come, and ended when they cease."""

    _mode: ServoMode  # these two are there from the `ListenToServo` on
    _status: Any

    def __init__(self, server: ControlServer, servo: control.ServoControl) -> None:
        self._server, self._servo, self._node, self._auto = server, servo, server.node, AutoStart()
        self._last: tuple[CommandType, Any] | None = None
        self._report = ServoReport(StreamState.STOPPED, "no command has come")
        self._is_ending = False  # whether the stream was ended from here, and not by a stop
        server.on(ListenToServo, self._listen)
        server.on(ServoMode, self._set_mode)
        server.on(StartRefused, self._take_refusal)

    def _listen(self, listen: ListenToServo) -> None:
        *inputs, status = (listen.topics[name] for name in TOPICS)
        self._mode, node = listen.mode, self._node
        for kind, form, topic in zip(CommandType, (JointJog, TwistStamped, PoseStamped), inputs, strict=True):
            node.create_subscription(form, topic, functools.partial(self._hear, kind), NEWEST)
        node.create_subscription(String, listen.topics[STOP_TOPIC], self._hear_event, 10)
        self._status = node.create_publisher(moveit.ServoStatus, status, 10)
        self._servo.on_begin, self._servo.on_report = self._begin, self._follow
        wall_timer(node, TUNING.servo_status_period, self._tick)
        drop_event_handlers(node)

    def _hear_event(self, event: Any) -> None:
        """The server stops a servo that runs. This keeps one that does not from being started by the next command."""
        if event.data == "stop":
            self._auto.stop(self._server.states.now())

    def _take_refusal(self, refused: StartRefused) -> None:
        if refused.was_stopped:
            self._auto.stop(self._server.states.now())
        self._publish(ServoReport(StreamState.FAILED, refused.why))

    def _set_mode(self, mode: ServoMode) -> None:
        before, self._mode = self._mode, mode
        if mode.paused or mode.start_options != before.start_options:
            self._end("the servo was paused" if mode.paused else "the servo's parameters have changed")
        if mode[1:] != before[1:]:
            self._last, self._auto = None, AutoStart() if mode.paused else self._auto
            if running := self._servo.running_for(TargetSource.MOVEIT):
                running.stream.aim(None, None)

    def _end(self, why: str) -> None:
        if running := self._servo.running_for(TargetSource.MOVEIT):
            self._is_ending = self._is_ending or not running.stream.is_stopping
            running.stream.tick(StopRobot(StopReason.CANCELLED, why))

    def _warn(self, why: str) -> None:
        self._node.get_logger().warning(f"ignoring a servo command, since {why}", throttle_duration_sec=5.0)

    def _hear(self, kind: CommandType, message: Any) -> None:
        mode, now = self._mode, self._server.states.now()
        if mode.paused:
            return
        if kind != mode.command_type:
            self._warn(f"it is a {kind.name}, and switch_command_type has chosen {mode.command_type.name}")
        elif now - seconds(message.header.stamp) >= mode.values["incoming_command_timeout"]:
            self._warn("its stamp is older than incoming_command_timeout")
        else:
            self._last, running = (kind, message), self._servo.running_for(TargetSource.MOVEIT)
            if running:
                self._take(running.reader)
            if _asks_for_motion(kind, message) and self._auto.wants_start(now, is_running=bool(running)):
                self._server.send(StartWanted())

    def _begin(self) -> None:
        if running := self._servo.running_for(TargetSource.MOVEIT):
            self._set_mode(self._mode)  # which may have been paused meanwhile
            self._take(running.reader)

    def _take(self, reader: TargetReader) -> None:
        if self._last is not None:
            kind, message = self._last
            make: Callable[..., Aim] = (self._jog, self._twist, self._pose)[kind]
            reader.take(
                message.header, functools.partial(make, reader, message), has_frame=kind != CommandType.JOINT_JOG
            )

    def _jog(self, reader: TargetReader, message: Any, _: Array) -> Aim:
        state = JointState(name=message.joint_names, velocity=message.velocities)
        speeds = joint_values(state, "velocity", "the jog")
        return Jog({name: self._mode.jog_factor * speed for name, speed in speeds.items()}) if speeds else None

    def _twist(self, reader: TargetReader, message: Any, T_root_frame: Array) -> Aim:
        first = next(joint for joint in reader.kinematics.robot.joints if joint.name in reader.kinematics.joint_names)
        lever = T_root_frame[:3, 3] - reader.transform(first.parent)[:3, 3]
        return self._mode.twist(reader.order.frame, *vectors_of(message.twist), T_root_frame[:3, :3], lever)

    def _pose(self, reader: TargetReader, message: Any, T_root_frame: Array) -> Aim:
        pose, tip, mode = pose_in_root(message, T_root_frame), reader.order.frame, self._mode
        kinematics = reader.kinematics.holding(self._server.states.outside(reader.kinematics.joint_names))
        return lambda q: mode.towards(tip, kinematics.transform(tip, q), pose)

    def _follow(self) -> None:
        if self._servo.running_for(TargetSource.MOVEIT):
            report = self._servo.report
            if report.code in (StreamState.STOPPED, StreamState.FAILED):
                if not self._is_ending:
                    self._auto.stop(self._server.states.now())
                self._is_ending = False
            self._publish(report)

    def _tick(self) -> None:
        timeout = self._mode.values["incoming_command_timeout"]
        if not self._report.moving and self._auto.is_idle(self._server.states.now(), timeout):
            self._end("no more commands have come")
        self._publish(self._report)

    def _publish(self, report: ServoReport) -> None:
        self._report = report
        if not self._mode.paused and self._status.get_subscription_count():
            text = to_messages.text(report.message)
            self._status.publish(moveit.ServoStatus(code=int(code_of(report)), message=text))


def attach(server: ControlServer) -> None:
    """Add the servo to the control process, with MoveIt Servo's topics besides its own."""
    ServoTopics(server, control.attach(server))
