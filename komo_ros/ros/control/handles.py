"""The ways to a controller: its action where control_msgs is installed, or else its topic."""

import importlib.util
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from komo_ros.description.model import Controller
from komo_ros.execution.commands import HOLD_TIME
from komo_ros.execution.execution import ControllerHandle, Execution
from komo_ros.ros.base import to_messages
from komo_ros.trajectory.trajectory import Trajectory


class TopicHandle:
    """A `ControllerHandle` for joint_trajectory_controller's topic, on which it never answers."""

    answers = False

    def __init__(self, node: Any, controller: Controller, topic: str) -> None:
        self.controller = controller
        self._publisher: Any = node.create_publisher(JointTrajectory, topic, 10)

    def missing(self) -> str:
        if self._publisher.get_subscription_count():
            return ""
        why = (
            "install control_msgs to use its action"
            if self.controller.action
            else "name the controller, or remap this to its topic"
        )
        return f"nothing listens on {self._publisher.topic_name}; {why}"

    def send(self, trajectory: Trajectory, stamp: float, execution: Execution) -> None:
        self.publish(trajectory, stamp)

    def publish(self, trajectory: Trajectory, stamp: float) -> None:
        """Replace what the controller runs."""
        self._publisher.publish(to_messages.trajectory(trajectory, stamp))

    def hold(self, near: list[float]) -> None:
        point = JointTrajectoryPoint(positions=near, time_from_start=to_messages.duration(HOLD_TIME))
        self._publisher.publish(JointTrajectory(joint_names=list(self.controller.joints), points=[point]))


def uses_action(controller: Controller) -> bool:
    """Return whether a controller is commanded through its action."""
    return bool(controller.action) and importlib.util.find_spec("control_msgs") is not None


def controller_handles(
    node: Any, controllers: Sequence[Controller], resolved: Mapping[str, str], on_feedback: Callable[[Any], None]
) -> dict[Controller, ControllerHandle]:
    """Return the handles of those controllers that can be reached."""
    handles: dict[Controller, ControllerHandle] = {}
    for each in controllers:
        if uses_action(each):
            from komo_ros.ros.control.action_handles import ActionHandle

            handles[each] = ActionHandle(node, each, resolved[each.action], on_feedback)
        elif each.topic:
            handles[each] = TopicHandle(node, each, resolved[each.topic])
            if each.action:
                node.get_logger().warning(f"control_msgs is not installed, so '{each.name}' is commanded on its topic")
    return handles
