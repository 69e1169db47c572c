"""Starting MoveIt's interface. Its clients do not wait long, so each part is served as soon as it can be."""

import importlib
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import quoteattr

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from std_msgs.msg import String

from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import Robot
from komo_ros.description.xacro import description_text
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import LATCHED
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.servo.manager import ServoManager

if TYPE_CHECKING:
    from komo_ros.ros.moveit.planner_servers import PlannerServers


def require_messages() -> None:
    """Refuse the interface where its messages are missing."""
    try:
        importlib.import_module("moveit_msgs.action")
    except ImportError as error:
        raise InvalidInput(
            f"moveit_interface needs the package moveit_msgs ({error}); install ros-$ROS_DISTRO-moveit-msgs"
        ) from None


class SemanticTopic:
    """`robot_description_semantic`, which a client waits for only 10 s. The SRDF is there before the URDF is read."""

    def __init__(self, node: Any, settings: Settings) -> None:
        _, srdf, _, arguments = settings.sources()
        self.text = description_text(srdf, arguments, "srdf") if srdf else ""
        self._publisher = node.create_publisher(String, "robot_description_semantic", LATCHED)
        if self.text:
            self._publisher.publish(String(data=self.text))

    def complete(self, robot: Robot) -> None:
        """Publish an empty SRDF for a robot that has none."""
        if not self.text:
            self.text = f"<robot name={quoteattr(robot.name)}/>"
            self._publisher.publish(String(data=self.text))


class MoveItInterface:
    """Make it, `describe` the robot once that is read, and `offer` the rest once the kernels are compiled."""

    _planners: "PlannerServers"

    def __init__(self, process: Process, settings: Settings) -> None:
        require_messages()
        self._process, self._settings, self._srdf = process, settings, SemanticTopic(process.node, settings)

    def describe(self, robot: Robot) -> None:
        """From any thread: serve the descriptions as parameters of a node `move_group`, and the list of planners.

        RViz's panel asks for that list without waiting for its service, and hangs for ever if it is not there.
        """
        from komo_ros.ros.moveit.planner_servers import PlannerServers  # which needs moveit_msgs

        process, (urdf, _, _, arguments) = self._process, self._settings.sources()
        self._srdf.complete(robot)
        texts = {"robot_description": description_text(urdf, arguments), "robot_description_semantic": self._srdf.text}

        def serve() -> None:
            node: Any = rclpy.create_node(
                "move_group", namespace=process.node.get_namespace(), use_global_arguments=False, enable_rosout=False
            )
            for name, text in texts.items():
                node.declare_parameter(name, text, ParameterDescriptor(read_only=True))
            process.executor.add_node(node)
            self._planners = PlannerServers(process.node, self._settings, robot)

        process.executor.create_task(serve)

    def offer(self, parts: NodeParts, servo: ServoManager) -> None:
        """On the executor, before the other threads spin: serve all the rest."""
        from komo_ros.ros.moveit.servers import offer
        from komo_ros.ros.moveit.servo_node import offer_servo

        context = offer(parts, self._srdf.text, self._planners)
        offer_servo(parts, servo, context.robot_context)
