"""The built-in task maps."""

from komo_ros.tasks.collision_maps import Collisions, Distance
from komo_ros.tasks.frame_maps import Axis, AxisProduct, FramePose, Gaze, Line, Orientation, Position
from komo_ros.tasks.joint_maps import CenterOfMass, EffortLimits, JointLimits, JointState, Manipulability, Time, Torque

__all__ = [
    "Axis",
    "AxisProduct",
    "CenterOfMass",
    "Collisions",
    "Distance",
    "EffortLimits",
    "FramePose",
    "Gaze",
    "JointLimits",
    "JointState",
    "Line",
    "Manipulability",
    "Orientation",
    "Position",
    "Time",
    "Torque",
]
