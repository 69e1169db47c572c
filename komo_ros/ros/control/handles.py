"""What it takes to command one controller, and how that is done on a topic."""

from collections.abc import Mapping
from typing import Any, Protocol

from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from komo_ros.execution.commands import HOLD_TIME, Controller
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.process import Process
from komo_ros.trajectory.trajectory import Trajectory


class Listener(Protocol):
    """Hears what a controller says of the latest trajectory that it was sent."""

    def answered(self, link: "ControllerHandle") -> None:
        """It was accepted or rejected."""

    def feedback(self, desired: Mapping[str, float], actual: Mapping[str, float]) -> None:
        """In one of its cycles, the joints should have been at `desired`, and were at `actual`."""

    def finished(self, link: "ControllerHandle", *, pressing: bool = False) -> None:
        """It has ended well; with `pressing`, in a gripper that has stopped against something."""

    def failed(self, why: str) -> None:
        """It was rejected or given up."""


class ControllerHandle(Protocol):
    """Only the reflex thread may send and hold."""

    controller: Controller
    answers: bool

    def missing(self) -> str:
        """Return why a command would not be heard, or nothing."""

    def send(self, trajectory: Trajectory, stamp: float, listener: Listener) -> None:
        """Replace what the controller runs. With a zero stamp the trajectory starts when it arrives."""

    def hold(self, near: list[float]) -> None:
        """Make the controller stay wherever the arm is when this arrives, which need not be `near`."""


class TopicHandle:
    """joint_trajectory_controller's topic, on which it never answers."""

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

    def send(self, trajectory: Trajectory, stamp: float, listener: Listener) -> None:
        self._publisher.publish(to_messages.trajectory(trajectory, stamp))

    def hold(self, near: list[float]) -> None:
        point = JointTrajectoryPoint(positions=near, time_from_start=to_messages.duration(HOLD_TIME))
        self._publisher.publish(JointTrajectory(joint_names=list(self.controller.joints), points=[point]))
