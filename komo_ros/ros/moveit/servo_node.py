"""MoveIt Servo's node, with its parameters and services, in the planner's process. It needs moveit_msgs."""

import contextlib
import importlib.util
from collections.abc import Mapping
from typing import Any

import rclpy
from moveit_msgs.srv import ServoCommandType
from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from std_srvs.srv import SetBool

from komo_ros.common.errors import Failure, InvalidInput, KomoError, Status
from komo_ros.ros.base.parameters import descriptor_of
from komo_ros.ros.base.runtime import WorkerThread, call_on
from komo_ros.ros.control.messages import STOP_TOPIC
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.ros.moveit.servo_commands import (
    MEANINGS,
    PREFIX,
    TOPICS,
    CommandType,
    ListenToServo,
    ServoMode,
    StartRefused,
    StartWanted,
)
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.servo.manager import ServoManager, ServoSession
from komo_ros.ros.servo.messages import ServoOrder, TargetSource

NAME = "servo_node"
_DECLARED = TOPICS | MEANINGS
# With any other value, MoveIt Servo would do what this does not.
_EXPECTED = {"command_out_type": "trajectory_msgs/JointTrajectory", "check_collisions": True}


def _checked(parameters: Mapping[str, object]) -> dict[str, Any]:
    own = {name: parameters[PREFIX + name] for name in _DECLARED if PREFIX + name in parameters}
    return {name: _DECLARED[name].check(PREFIX + name, value) for name, value in own.items()}


class ServoNode:
    """It spins on the side thread, so that no large message holds up a pause."""

    def __init__(self, parts: NodeParts, servo: ServoManager, context: RobotContext) -> None:
        self._parts, self._servo, self._context, self._link = parts, servo, context, parts.link
        self._session: ServoSession | None = None
        self._node = node = rclpy.create_node(
            NAME,
            namespace=parts.process.node.get_namespace(),
            cli_args=["--ros-args", "-r", f"__node:={NAME}"],
            enable_rosout=False,
            automatically_declare_parameters_from_overrides=True,
        )
        values = self._declare()
        self._topics = {name: node.resolve_topic_name(values[name]) for name in TOPICS}
        self._topics[STOP_TOPIC] = parts.control_setup.resolved[STOP_TOPIC]
        self._mode = ServoMode(values)
        node.add_on_set_parameters_callback(self._take_parameters)
        (executor := parts.process.side_node.executor).add_node(node)
        self._worker, group = WorkerThread("servo node", 100, executor.wake), ReentrantCallbackGroup()
        node.create_service(ServoCommandType, "~/switch_command_type", self._switch, callback_group=group)
        node.create_service(SetBool, "~/pause_servo", self._pause, callback_group=group)
        self._link.on(StartWanted, self._want_start)
        servo.module = "komo_ros.ros.moveit.servo_control"
        servo.on_prepared = lambda: self._link.ask(ListenToServo(self._topics, self._mode))
        parts.process.on_shutdown.append(lambda: call_on(node, self._leave))

    def _declare(self) -> dict[str, Any]:
        node = self._node
        given = {PREFIX + name: each.value for name, each in node.get_parameters_by_prefix(PREFIX[:-1]).items()}
        values = {name: declaration.default for name, declaration in _DECLARED.items()} | _checked(given)
        for name, declaration in _DECLARED.items():
            if PREFIX + name in given:
                node.undeclare_parameter(PREFIX + name)
            descriptor = descriptor_of(declaration, name in TOPICS)
            node.declare_parameter(PREFIX + name, values[name], descriptor, ignore_override=True)
        for name in (name for name, usual in _EXPECTED.items() if given.get(PREFIX + name, usual) != usual):
            why = "the servo always checks for collisions, and commands the group's trajectory controller"
            self._parts.process.node.get_logger().warning(f"ignoring {PREFIX}{name}: {why}")
        return values

    def _leave(self) -> None:
        self._node.executor.remove_node(self._node)
        self._node.destroy_node()

    def _take_parameters(self, parameters: list[Any]) -> Any:
        try:
            values = {**self._mode.values, **_checked({each.name: each.value for each in parameters})}
            self._parts.planners.default.robot.group_joints(ServoMode(values).start_options[0] or None)
            self._set(self._mode._replace(values=values))
        except InvalidInput as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _set(self, mode: ServoMode) -> None:
        """Return once the control process knows. One that is only starting is told with its topics."""
        self._mode = mode
        if self._servo.is_prepared:
            with contextlib.suppress(Failure):
                self._link.ask(mode)

    def _switch(self, request: Any, response: Any) -> Any:
        response.success = request.command_type in list(CommandType)
        if response.success:
            self._set(self._mode._replace(command_type=CommandType(request.command_type)))
        return response

    async def _pause(self, request: Any, response: Any) -> Any:
        """A pause is answered once the robot rests, and its group is free for a goal."""
        self._set(self._mode._replace(paused=request.data))
        if request.data:
            await self._worker.run(lambda: self._session and self._session.released.wait())
        response.success, response.message = True, f"the servo is {'paused' if request.data else 'not paused'}"
        return response

    def _want_start(self, _: StartWanted) -> None:
        if not self._worker:  # or a start or a pause is under way, and the next command will ask again
            self._worker.submit(self._start)

    def _start(self) -> None:
        group, timeout, scaling = self._mode.start_options
        if self._mode.paused or (self._session and not self._session.ended.done()):
            return
        try:
            if self._session:
                self._session.released.wait()
            tip = self._context.tip(self._parts.planners.named(group))
            parameters = {"velocity_scaling": scaling} if scaling else {}
            order = ServoOrder(TargetSource.MOVEIT, group, tip, go_round=False, parameters=parameters, timeout=timeout)
            self._session = self._servo.start(order, lambda _, frame, stamp: self._context.lookup(frame, stamp))
            self._session.started.result()
        except KomoError as error:
            self._session = None
            self._link.send(StartRefused(str(error), error.status == Status.CANCELLED))
            self._parts.process.node.get_logger().warning(
                f"ignoring a servo command: {error}", throttle_duration_sec=5.0
            )


def offer_servo(parts: NodeParts, servo: ServoManager, context: RobotContext) -> None:
    """Serve MoveIt Servo's interface, if the messages of its jogs are installed."""
    if importlib.util.find_spec("control_msgs") is None:
        parts.process.node.get_logger().warning("control_msgs is not installed, so MoveIt Servo's node is not served")
    else:
        ServoNode(parts, servo, context)
