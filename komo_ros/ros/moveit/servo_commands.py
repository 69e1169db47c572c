"""What MoveIt Servo's commands, parameters and status codes mean. None of this needs moveit_msgs."""

import enum
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.numerics import rotation_vector
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.parameters import Declaration
from komo_ros.planning.base.request import PoseGoal
from komo_ros.ros.base.declarations import Switch
from komo_ros.ros.tuning import TUNING
from komo_ros.servo.commands import ServoStatus, Twist
from komo_ros.supervisor.servo_stream import ServoReport, StreamState

PREFIX = "moveit_servo."
TOPICS = {
    "joint_command_in_topic": Declaration("~/delta_joint_cmds", (), "Of control_msgs/JointJog."),
    "cartesian_command_in_topic": Declaration("~/delta_twist_cmds", (), "Of geometry_msgs/TwistStamped."),
    "pose_command_in_topic": Declaration("~/pose_target_cmds", (), "Of geometry_msgs/PoseStamped."),
    "status_topic": Declaration("~/status", (), "Of moveit_msgs/ServoStatus."),
}
MEANINGS = {
    "move_group_name": Declaration("", (), "The group that is moved. Empty means the planner's."),
    "active_subgroup": Declaration("", (), "A group that is moved in its place."),
    "command_in_type": Declaration("unitless", ("unitless", "speed_units"), "Whether the scales multiply or cap."),
    "scale.linear": Declaration(0.4, (0.0, 1e3), "Metres a second."),
    "scale.rotational": Declaration(0.8, (0.0, 1e3), "Radians a second."),
    "scale.joint": Declaration(0.5, (0.0, 1e3), "Radians or metres a second, of a unitless jog."),
    "incoming_command_timeout": Declaration(0.1, (1e-3, 3600.0), "Seconds from a command's stamp until it is stale."),
    "apply_twist_commands_about_ee_frame": Switch(True, (), "If not, a twist turns about its frame's origin."),
    "override_velocity_scaling_factor": Declaration(0.0, (0.0, 1.0), "If not zero, the share of the velocity limits."),
}


class CommandType(enum.IntEnum):
    """The one kind of command that counts, as in moveit_msgs/ServoCommandType."""

    JOINT_JOG = 0
    TWIST = 1
    POSE = 2


class ServoCode(enum.IntEnum):
    """Those of moveit_msgs/ServoStatus that are used."""

    INVALID = -1
    NO_WARNING = 0
    DECELERATE_FOR_APPROACHING_SINGULARITY = 1
    HALT_FOR_SINGULARITY = 2
    DECELERATE_FOR_COLLISION = 4
    HALT_FOR_COLLISION = 5
    JOINT_BOUND = 6


_CODES: dict[int, tuple[ServoCode, ServoCode]] = {  # at rest, and in motion
    ServoStatus.JOINT_LIMIT: (ServoCode.JOINT_BOUND,) * 2,
    ServoStatus.SINGULARITY: (ServoCode.HALT_FOR_SINGULARITY, ServoCode.DECELERATE_FOR_APPROACHING_SINGULARITY),
    ServoStatus.COLLISION: (ServoCode.HALT_FOR_COLLISION, ServoCode.DECELERATE_FOR_COLLISION),
    ServoStatus.UNPROVEN: (ServoCode.HALT_FOR_COLLISION,) * 2,
    ServoStatus.BAD_TARGET: (ServoCode.INVALID,) * 2,
    StreamState.FAILED: (ServoCode.INVALID,) * 2,
}


def code_of(report: ServoReport) -> ServoCode:
    """Return MoveIt's code for a status."""
    return _CODES[report.code][report.moving] if report.code in _CODES else ServoCode.NO_WARNING


def _capped(vector: Array, most: float) -> Array:
    return vector * (most / length) if 0 < most < (length := math.hypot(*vector)) else vector


class ServoMode(NamedTuple):
    """The parameters of `MEANINGS`, and what the two services have set."""

    values: Mapping[str, Any]
    command_type: CommandType = CommandType.JOINT_JOG
    paused: bool = False

    @property
    def start_options(self) -> tuple[str, float, float]:
        """The group, the timeout and the velocity scaling, which a running servo cannot change."""
        values = self.values
        group = values["active_subgroup"] or values["move_group_name"]
        return group, values["incoming_command_timeout"], values["override_velocity_scaling_factor"]

    @property
    def _scales(self) -> tuple[float, float]:
        return self.values["scale.linear"], self.values["scale.rotational"]

    @property
    def _is_unitless(self) -> bool:
        return bool(self.values["command_in_type"] == "unitless")

    @property
    def jog_factor(self) -> float:
        """What a jog's velocities are multiplied by."""
        return float(self.values["scale.joint"]) if self._is_unitless else 1.0

    def twist(self, tip: str, linear: Array, angular: Array, R_root_frame: Array, lever: Array) -> Twist:
        """Return the target for a twist in a frame. `lever` leads there from the group's base, in root axes."""
        linear, angular = R_root_frame @ linear, R_root_frame @ angular
        if not self.values["apply_twist_commands_about_ee_frame"]:
            linear = linear + np.cross(lever, angular)
        parts = zip((linear, angular), self._scales, strict=True)
        return Twist(tip, *(scale * part if self._is_unitless else _capped(part, scale) for part, scale in parts))

    def towards(self, tip: str, T_root_tip: Array, pose: Pose) -> Twist | PoseGoal:
        """Return the target for a pose, which the scales always cap the speed to. So it is a twist until it is near."""
        T = pose.matrix
        errors = T[:3, 3] - T_root_tip[:3, 3], rotation_vector(T[:3, :3] @ T_root_tip[:3, :3].T)
        parts = [(error / TUNING.pose_approach_time, scale) for error, scale in zip(errors, self._scales, strict=True)]
        if all(not scale or math.hypot(*speed) <= TUNING.pose_arrival_share * scale for speed, scale in parts):
            return PoseGoal(tip, pose)
        return Twist(tip, *(_capped(speed, scale) for speed, scale in parts))


class AutoStart:
    """MoveIt Servo has no start, and lets goals run while it gets no commands. So ours comes and goes with them.

    After a stop it stays off until the commands have paused, or else the next of them would undo the stop.
    """

    def __init__(self) -> None:
        self._commanded = self._asked = -math.inf
        self._is_stopped = False

    def stop(self, now: float) -> None:
        """Want no start until the commands have paused, from now on."""
        self._is_stopped, self._commanded = True, now

    def wants_start(self, now: float, *, is_running: bool) -> bool:
        """Note a fresh command that asks for motion. Return whether to start the servo."""
        if now - self._commanded > TUNING.servo_idle_time or now < self._commanded:
            self._is_stopped, self._asked = False, -math.inf
        self._commanded = now
        if is_running or self._is_stopped or now - self._asked < TUNING.servo_idle_time:
            return False
        self._asked = now
        return True

    def is_idle(self, now: float, timeout: float) -> bool:
        """Return whether no command has asked for motion for a while."""
        return now - self._commanded > timeout + TUNING.servo_idle_time


class ListenToServo(NamedTuple):
    """To the control process: take commands on the `TOPICS`, and hear the stop topic. All are resolved."""

    topics: Mapping[str, str]
    mode: ServoMode


class StartWanted(NamedTuple):
    """From the control process: a command has come, and the servo does not run."""


class StartRefused(NamedTuple):
    """The answer to that, if the servo could not start, or `was_stopped` before it did."""

    why: str
    was_stopped: bool
