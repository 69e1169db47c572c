"""The planner node's own parameters. It also has every planning parameter."""

from komo_ros.planning.parameters import Declaration

ROBOT = {
    "urdf": Declaration("", (), "Path or package:// name of the URDF or xacro file."),
    "robot_description": Declaration(
        "", (), "The URDF as text. With neither, the latched topic of this name is awaited."
    ),
    "xacro_arguments": Declaration("", (), "As on xacro's command line: 'arm:=left prefix:=l_'."),
    "srdf": Declaration("", (), "Path or text of the SRDF, with groups, named states and pairs to skip."),
    "joint_limits": Declaration("", (), "Path of MoveIt's joint_limits.yaml."),
    "group": Declaration("", (), "The SRDF group to plan. Empty means all movable joints."),
}
FIXED = {
    **ROBOT,
    "scene": Declaration("", (), "Path of a scene file to start with."),
    "unmeasured_joints": Declaration(
        "", (), "Joints outside the group that nothing publishes, parted by spaces. They are taken as zero."
    ),
    "queue_size": Declaration(8, (0, 1000), "Requests that may wait for the one being planned. More get BUSY."),
}
CHANGEABLE = {
    "state_timeout": Declaration(1.0, (0.01, 3600.0), "Seconds after which a joint's last reading is stale."),
    "arrival_tolerance": Declaration(
        0.01, (1e-5, 1.0), "Radians or metres within which the robot is at a plan's start or end."
    ),
    "path_tolerance": Declaration(
        0.05, (1e-3, 10.0), "Radians or metres by which a joint may leave the path during execution."
    ),
    "lag_tolerance": Declaration(0.5, (0.0, 10.0), "Seconds by which the robot may be behind on the path."),
    "cloud_resolution": Declaration(
        0.02, (0.002, 1.0), "Metres along an edge of the cells that a point cloud is reduced to."
    ),
    "cloud_padding": Declaration(
        0.02, (0.0, 1.0), "Metres around the robot within which points are taken for the robot itself."
    ),
}
