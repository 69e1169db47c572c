"""Commanding a controller on its topic."""

from typing import Any

from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from komo_ros.description.controllers import Controller
from komo_ros.execution.commands import HOLD_TIME
from komo_ros.execution.execution import Execution
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.process import Process
from komo_ros.trajectory.trajectory import Trajectory


class TopicHandle:
    """A `ControllerHandle` for joint_trajectory_controller's topic, on which it never answers."""

    answers = False

    def __init__(self, process: Process, controller: Controller) -> None:
        self.controller = controller
        self._publisher: Any = process.node.create_publisher(JointTrajectory, controller.topic, 10)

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
        self._publisher.publish(to_messages.trajectory(trajectory, stamp))

    def hold(self, near: list[float]) -> None:
        point = JointTrajectoryPoint(positions=near, time_from_start=to_messages.duration(HOLD_TIME))
        self._publisher.publish(JointTrajectory(joint_names=list(self.controller.joints), points=[point]))
