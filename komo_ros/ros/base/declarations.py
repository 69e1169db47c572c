"""The parameters of the planner node, which also has every planning parameter, and of the fake hardware."""

import array
import reprlib

from komo_ros.common import checks
from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import DOWN
from komo_ros.execution.simulated import REPLACEMENTS
from komo_ros.planning.base.parameters import Declaration


class Switch(Declaration):
    """A parameter that is true or false."""

    def check(self, name: str, value: object) -> bool:
        """Return `value`, or refuse it."""
        if not isinstance(value, bool):
            raise InvalidInput(f"{name} must be true or false, not {reprlib.repr(value)}")
        return value


class Direction(Declaration):
    """A parameter of three numbers, which are not all zero."""

    def check(self, name: str, value: object) -> list[float]:
        """Return `value`, or refuse it."""
        numbers = checks.vector(value.tolist() if isinstance(value, array.array) else value, 3, name)
        checks.unit(numbers, 3, name)
        return list(numbers)


ROBOT = {
    "urdf": Declaration("", (), "Path or package:// name of the URDF or xacro file."),
    "robot_description": Declaration(
        "", (), "The URDF as text. With neither, the latched topic of this name is awaited."
    ),
    "xacro_arguments": Declaration("", (), "As on xacro's command line: 'arm:=left prefix:=l_'."),
    "srdf": Declaration("", (), "Path or text of the SRDF, with groups, named states and pairs to skip."),
    "joint_limits": Declaration("", (), "Path of MoveIt's joint_limits.yaml."),
    "cartesian_limits": Declaration(
        "", (), "Path of pilz_cartesian_limits.yaml, for MoveIt's planner ids LIN and CIRC."
    ),
    "group": Declaration(
        "", (), "The SRDF group that a request means unless it names one. Empty means all movable joints."
    ),
    "controller": Declaration(
        "", (), "The group's trajectory controller, such as arm_controller. Empty means the topic ~/joint_trajectory."
    ),
    "controllers_file": Declaration(
        "", (), "Path of MoveIt's moveit_controllers.yaml, for the controllers of all groups."
    ),
    "gravity_direction": Direction(list(DOWN), (), "In the axes of the root link, for an arm on a wall or a ceiling."),
}
FIXED = {
    **ROBOT,
    "scene": Declaration("", (), "Path of a scene file to start with."),
    "occupancy_map": Switch(
        False, (), "Build a map that remembers from the clouds on ~/point_cloud, instead of using only the last."
    ),
    "sensors_3d": Declaration("", (), "Path of MoveIt's sensors_3d.yaml. Any camera in it turns the occupancy map on."),
    "unmeasured_joints": Declaration(
        "", (), "Joints outside the group that nothing publishes, parted by spaces. They are taken as zero."
    ),
    "queue_size": Declaration(8, (0, 1000), "Requests that may wait for the one being planned. More get BUSY."),
    "moveit_interface": Switch(False, (), "Also serve the interface of MoveIt's move_group. It needs moveit_msgs."),
    "failure_folder": Declaration("", (), "Where each failed request is saved as a problem file. Empty saves none."),
    "failure_megabytes": Declaration(
        100.0, (0.001, 1e6), "Most that the files in failure_folder take. The oldest make room."
    ),
}
CHANGEABLE = {
    "state_timeout": Declaration(1.0, (0.01, 3600.0), "Seconds after which a joint's last reading is stale."),
    "arrival_tolerance": Declaration(
        0.01, (1e-5, 1.0), "Radians or metres within which the robot is at a plan's start or end."
    ),
    "path_tolerance": Declaration(
        0.05, (1e-3, 10.0), "Radians or metres by which a joint may leave the path during execution."
    ),
    "lag_tolerance": Declaration(0.5, (0.0, 10.0), "Seconds for which the robot may make no progress on the path."),
    "jump_tolerance": Declaration(
        0.03,
        (0.0, 10.0),
        "Radians or metres by which a brake might at worst miss the robot. Past it, the controller's own stop is used.",
    ),
    "process_timeout": Declaration(
        2.0,
        (0.5, 3600.0),
        "Seconds for which the planner's or the control process may be frozen until the robot stops.",
    ),
    "can_replace_trajectory": Switch(
        True, (), "Whether the controllers take a new trajectory while one runs. If not, each stop is a cancel."
    ),
    "limit_headroom": Declaration(
        0.03,
        (0.0, 0.5),
        "Share of the velocity and acceleration limits that plans leave unused, unless their duration is fixed.",
    ),
    "servo_timeout": Declaration(0.2, (0.02, 10.0), "Seconds after which the servo's last target is stale."),
    "servo_lead": Declaration(
        0.04, (0.03, 0.5), "Seconds by which the servo's commands are sent ahead. It must cover their way and a cycle."
    ),
    "servo_lag": Declaration(0.15, (0.0, 2.0), "Seconds by which the robot may lag behind the servo's commands."),
    "cloud_resolution": Declaration(
        0.02, (0.002, 1.0), "Metres along an edge of the cells that a point cloud is reduced to."
    ),
    "cloud_padding": Declaration(
        0.02, (0.0, 1.0), "Metres around the robot and each known object within which points are taken to be on it."
    ),
    "cloud_timeout": Declaration(
        2.0, (0.0, 1e6), "Seconds after which the diagnostics call the last cloud stale. Zero means never."
    ),
    "map_max_range": Declaration(
        5.0, (0.01, 1000.0), "Metres from a camera within which it changes the map, unless sensors_3d gives its range."
    ),
    "map_max_cells": Declaration(
        200_000, (100, 1_000_000), "Occupied cells that the map keeps. Those furthest out of reach make room."
    ),
    "call_timeout": Declaration(
        5.0, (0.01, 86400.0), "Seconds for the service that a sequence calls to be found and to answer."
    ),
    "rviz_execute": Switch(
        False, (), "Whether the menu in RViz may move the robot. The launch file sets it for fake hardware."
    ),
}
FAKE_FIXED = {
    **ROBOT,
    "initial_state": Declaration("", (), "A named state to start in. Empty means the group's first, or zero."),
}
FAKE_TROUBLES = {
    "speed_scaling": Declaration(
        1.0, (0.0, 1.0), "The speed of the controllers' clock, as a pendant's slider sets it."
    ),
    "scaled": Declaration("all", (), "Controllers that the speed scaling applies to, parted by spaces, or 'all'."),
    "inactive": Declaration("", (), "Controllers that are deactivated, parted by spaces, or 'all'."),
    "replacement": Declaration(
        "stamp",
        REPLACEMENTS,
        "What a new trajectory does to a running one: as in ros2_controllers up to 6.9.0, as later, or as in MotoROS2.",
    ),
    "max_points": Declaration(0, (0, 2**31 - 1), "A trajectory with more points is dropped. Zero means no limit."),
    "command_delay": Declaration(0.0, (0.0, 10.0), "Seconds until a command takes effect."),
    "lose_every": Declaration(
        0, (0, 1000), "One in so many messages on a controller's topic is lost. Zero loses none."
    ),
    "state_delay": Declaration(0.0, (0.0, 10.0), "Seconds from a joint state's stamp until it is published."),
    "state_noise": Declaration(0.0, (0.0, 0.1), "Standard deviation of the reported positions."),
    "reports": Declaration(
        "plain",
        ("plain", "wrapped", "nothing"),
        "'wrapped' keeps continuous joints within half a turn; 'nothing' makes a gap.",
    ),
}
