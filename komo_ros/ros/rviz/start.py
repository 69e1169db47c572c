"""Start RViz with the planner's root link as its fixed frame, which RViz itself can only be told at its start.

Run as `python -m komo_ros.ros.rviz.start PROGRAM ARGUMENTS...`. The ROS arguments among those apply to both.
"""

import os
import sys
from xml.etree import ElementTree

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)  # the nodes' own is slow to import


def _root_link(urdf: str) -> str:
    tree = ElementTree.fromstring(urdf)
    children = {child.get("link") for child in tree.findall("joint/child")}
    return next(link.get("name", "") for link in tree.findall("link") if link.get("name") not in children)


def main() -> None:
    """Wait for the planner's description, and become the program."""
    heard: list[String] = []
    try:
        rclpy.init()
        node = rclpy.create_node("komo_rviz_start", start_parameter_services=False)
        topic = node.create_subscription(String, "komo_planner/display_description", heard.append, _LATCHED).topic_name
        print(f"RViz starts once the planner has a robot, on {topic}", flush=True)
        while not heard:
            rclpy.spin_once(node)
    except (KeyboardInterrupt, ExternalShutdownException):
        return
    node.destroy_node()
    rclpy.shutdown()
    os.execvp(sys.argv[1], [sys.argv[1], "-f", _root_link(heard[0].data), *sys.argv[2:]])


if __name__ == "__main__":
    main()
