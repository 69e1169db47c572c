"""Offering move_group's names on the planner node."""

import importlib
from typing import Any
from xml.sax.saxutils import quoteattr

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from komo_ros.common.errors import InvalidInput
from komo_ros.ros.base.process import Process
from komo_ros.ros.moveit.capabilities import MoveActionCapability, MoveGroupContext, NodeParts

__all__ = ["NodeParts", "offer", "require_messages"]

_FEEDBACK = 0.1  # seconds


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
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    process.node.create_publisher(String, "robot_description_semantic", latched).publish(String(data=srdf))
    process.executor.add_node(node)


def offer(process: Process, parts: NodeParts) -> None:
    """Serve MoveIt's interface. Call it on the executor, before the reflex node spins."""
    from komo_ros.ros.moveit.servers import Actions, PlannerServices, SceneInterface, Services

    node, (urdf, srdf) = process.node, parts.settings.descriptions()
    srdf = srdf or f"<robot name={quoteattr(parts.groups.default.robot.name)}/>"
    _describe(process, urdf, srdf)
    desk = MoveGroupContext(process, parts, srdf)
    SceneInterface(node, desk)
    Services(node, desk)
    PlannerServices(desk, parts.settings)
    for server in Actions(process, desk, MoveActionCapability(process, parts, desk)).servers:
        node.create_timer(_FEEDBACK, server.give_feedback, clock=Clock(clock_type=ClockType.STEADY_TIME))
