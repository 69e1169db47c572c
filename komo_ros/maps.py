"""The built-in task maps."""

from komo_ros.motion.body_maps import CenterOfMass, EffortLimits, Manipulability, Torque
from komo_ros.motion.collision_maps import Collisions, Distance
from komo_ros.motion.frame_maps import Axis, AxisProduct, FramePose, Gaze, Line, Orientation, Position
from komo_ros.motion.joint_maps import JointLimits, JointState, Time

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
