"""Offering move_group's names on the planner node."""

import importlib
from typing import Any
from xml.sax.saxutils import quoteattr

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from std_msgs.msg import String

from komo_ros.common.errors import InvalidInput
from komo_ros.ros.base.entities import LATCHED
from komo_ros.ros.base.process import Process
from komo_ros.ros.moveit.capabilities import MoveGroupContext
from komo_ros.ros.parts import NodeParts


def require_messages() -> None:
    """Refuse the interface where its messages are missing."""
    try:
        importlib.import_module("moveit_msgs.action")
    except ImportError as error:
        raise InvalidInput(
            f"moveit_interface needs the package moveit_msgs ({error}); install ros-$ROS_DISTRO-moveit-msgs"
        ) from None


def _describe(process: Process, urdf: str, srdf: str) -> None:
    """Clients read the description from the parameters of a node `move_group`, and the SRDF also from a topic."""
    node: Any = rclpy.create_node(
        "move_group", namespace=process.node.get_namespace(), use_global_arguments=False, enable_rosout=False
    )
    for name, text in (("robot_description", urdf), ("robot_description_semantic", srdf)):
        node.declare_parameter(name, text, ParameterDescriptor(read_only=True))
    process.node.create_publisher(String, "robot_description_semantic", LATCHED).publish(String(data=srdf))
    process.executor.add_node(node)


def _listen_for_stop(parts: NodeParts) -> None:
    """Hear `trajectory_execution_event` on the control thread, which no large message holds up."""
    node = parts.process.node

    def hear(event: Any) -> None:
        if event.data == "stop":
            parts.arbiter.stop("'stop' came on trajectory_execution_event")
        else:
            node.get_logger().warning(
                f"ignoring {event.data[:100]!r} on trajectory_execution_event, which knows only 'stop'"
            )

    parts.process.control_node.create_subscription(
        String, node.resolve_topic_name("trajectory_execution_event"), hear, 10
    )


def offer(parts: NodeParts) -> None:
    """Serve MoveIt's interface. Call it on the executor, before the control thread starts."""
    from komo_ros.ros.moveit.servers import MotionServers, PlannerServices, SceneInterface

    urdf, srdf = parts.settings.descriptions()
    srdf = srdf or f"<robot name={quoteattr(parts.planners.default.robot.name)}/>"
    _describe(parts.process, urdf, srdf)
    context = MoveGroupContext(parts, srdf)
    SceneInterface(context)
    PlannerServices(context)
    _listen_for_stop(parts)
    MotionServers(context)
