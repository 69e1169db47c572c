"""Start the planner, and if asked fake hardware and RViz. With no argument it is the demo arm on fake hardware."""

import shlex
import sys
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from komo_ros.common.text import read_document
from komo_ros.description.display import display_description
from komo_ros.description.xacro import resolve, split_arguments
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.files.moveit_config import with_config

ROBOT = {
    "urdf": "Path or package:// name of the URDF or xacro file. Empty means the demo arm.",
    "xacro_arguments": "As on xacro's command line: 'arm:=left prefix:=l_'.",
    "srdf": "Path of the SRDF.",
    "joint_limits": "Path of MoveIt's joint_limits.yaml.",
    "cartesian_limits": "Path of pilz_cartesian_limits.yaml.",
    "group": "The SRDF group that a request means unless it names one. Empty means all movable joints.",
    "controller": "The group's trajectory controller, such as arm_controller.",
    "controllers_file": "Path of MoveIt's moveit_controllers.yaml.",
    "sensors_3d": "Path of MoveIt's sensors_3d.yaml, whose cameras build an occupancy map.",
}
OTHERS = {
    "moveit_config": "Name or folder of a MoveIt config package, which gives the robot's arguments that are not set.",
    "moveit_robot": "Which robot of that package is meant, if it holds several.",
    "description_topic": "Take the URDF from this latched topic instead, such as /robot_description.",
    "gravity_direction": "In the axes of the root link, for an arm on a wall or a ceiling: '[0, 0, 1]'.",
    "scene": "Path of a scene file to start with.",
    "params_file": "Parameters for the node, laid out as config/planner.yaml. The arguments here override it.",
    "controller_topic": "With no controller named: the topic for executed trajectories.",
    "cloud_topic": "A PointCloud2 topic whose points become an obstacle.",
    "namespace": "Of all nodes.",
}
SWITCHES = {
    "fake_hardware": ("auto", "Start a robot that follows any trajectory. 'auto' does so for the demo arm only."),
    "rviz": ("false", "Start RViz."),
    "rviz_execute": ("auto", "Let the menu in RViz move the robot. 'auto' does so for fake hardware only."),
    "moveit_interface": ("false", "Also serve the interface of MoveIt's move_group."),
    "occupancy_map": ("false", "Build a map that remembers from the clouds on cloud_topic."),
    "use_sim_time": ("false", "Take the time from /clock."),
}


def values_in(document: Any, names: list[str]) -> dict[str, Any]:
    """Return those of these parameters that a parameter file sets, at any depth."""
    found = {}
    for key, value in document.items() if isinstance(document, dict) else ():
        is_set = key in names and isinstance(value, str | bool) and value != ""
        found |= {key: value} if is_set else values_in(value, names)
    return found


def urdf_text(robot: dict[str, str]) -> str:
    """Return a URDF that robot_state_publisher can read, or nothing if it comes from a topic."""
    source = resolve(robot["urdf"], Path.cwd()) if "urdf" in robot else robot.get("robot_description")
    return display_description(source, split_arguments(robot.get("xacro_arguments", ""))) if source else ""


def state_publisher(urdf: str, common: dict[str, Any], clock: dict[str, bool]) -> Any:
    """Return the node that gives RViz the fake robot's frames."""
    try:
        get_package_prefix("robot_state_publisher")
    except PackageNotFoundError:
        return LogInfo(msg="robot_state_publisher is not installed, so the fake robot publishes no frames")
    parameters = [clock, {"robot_description": urdf}]
    return Node(package="robot_state_publisher", executable="robot_state_publisher", parameters=parameters, **common)


def nodes(context: Any) -> list[Any]:
    """Return the nodes that the arguments ask for."""
    given = context.launch_configurations
    on = {name: given[name].lower() == "true" for name in SWITCHES}
    config = Path(get_package_share_directory("komo_ros")) / "config"
    params_file = Path(given["params_file"] or config / "planner.yaml")
    document = read_document(params_file, "last")
    robot = values_in(document, [*ROBOT, "robot_description"]) | {name: given[name] for name in ROBOT if given[name]}
    notes: list[str] = []
    if given["moveit_config"]:
        robot, notes = with_config(
            given["moveit_config"], robot, given["moveit_robot"], has_description=bool(given["description_topic"])
        )
    demo = not (robot.keys() & {"urdf", "robot_description"} or given["description_topic"])
    robot = DEMO_ROBOT | robot if demo else robot
    real = given["controller_topic"] or robot.keys() & {"controller", "controllers_file"}
    fake = on["fake_hardware"] or (given["fake_hardware"] == "auto" and demo and not real)
    urdf = urdf_text(robot) if fake else ""

    common, clock = {"namespace": given["namespace"], "output": "screen"}, {"use_sim_time": on["use_sim_time"]}
    topics = {
        "~/joint_trajectory": "controller_topic",
        "~/point_cloud": "cloud_topic",
        "robot_description": "description_topic",
    }
    remappings = [(topic, given[name]) for topic, name in topics.items() if given[name]]
    own = robot | ({"scene": given["scene"]} if given["scene"] else {}) | (clock if on["use_sim_time"] else {})
    if given["rviz_execute"] != "auto" or (fake and not values_in(document, ["rviz_execute"])):
        own["rviz_execute"] = on["rviz_execute"] or given["rviz_execute"] == "auto"
    if given["gravity_direction"]:
        own["gravity_direction"] = list(map(float, given["gravity_direction"].strip("[] ").replace(",", " ").split()))
    own |= {name: True for name in ("moveit_interface", "occupancy_map") if on[name]}
    parameters = [str(params_file), *([own] if own else [])]
    actions = [
        Node(
            package="komo_ros",
            executable="komo_planner",
            parameters=parameters,
            remappings=remappings,
            on_exit=Shutdown(),
            **common,
        )
    ]
    if fake:
        if not urdf:
            raise ValueError("fake_hardware needs urdf, not description_topic")
        heard = [("komo_planner/joint_trajectory", given["controller_topic"])] if given["controller_topic"] else []
        actions.append(
            Node(
                package="komo_ros",
                executable="komo_fake_hardware",
                parameters=[{name: value for name, value in robot.items() if name != "sensors_3d"} | clock],
                remappings=heard,
                **common,
            )
        )
        actions.append(state_publisher(urdf, common, clock))
    if on["rviz"]:
        get_package_prefix("rviz2")  # refuse now: if launch finds it missing later, the other nodes are left running
        start = shlex.join([sys.executable, "-m", "komo_ros.ros.rviz.start"])  # which adds the fixed frame
        options = {"prefix": start, "arguments": ["-d", str(config / "planner.rviz")], "parameters": [clock]}
        actions.append(Node(package="rviz2", executable="rviz2", exec_name="rviz2", **options, **common))
    return [*(LogInfo(msg=note) for note in notes), *actions]


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments."""
    texts = [DeclareLaunchArgument(name, default_value="", description=text) for name, text in (ROBOT | OTHERS).items()]
    switches = [
        DeclareLaunchArgument(
            name, default_value=default, description=text, choices=sorted({default, "true", "false", "True", "False"})
        )
        for name, (default, text) in SWITCHES.items()
    ]
    return LaunchDescription([*texts, *switches, OpaqueFunction(function=nodes)])
