"""What the two halves of the node's servo say to each other, besides a `SceneParcel` and a `ServoReport`."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from komo_ros.common.arrays import Array
from komo_ros.description.model import Controller
from komo_ros.description.shapes import Pose
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.events import StopRobot
from komo_ros.execution.stop import ExecutionResult
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import Request, Result
from komo_ros.supervisor.servo_stream import ServoReport

POSE, JOINTS, TWIST, JOG, STATUS, START, STOP = (
    f"~/servo/{name}" for name in ("pose", "joints", "twist", "jog", "status", "start", "stop")
)


class TargetSource(enum.Enum):
    """Whoever has started the servo. It takes targets from nobody else."""

    TOPICS = enum.auto()
    MOVEIT = enum.auto()
    MARKER = enum.auto()


class ServoOrder(NamedTuple):
    """What a servo is started with. An empty `frame` is the group's tool, and a zero `timeout` the node's."""

    source: TargetSource
    group: str = ""
    frame: str = ""
    align_axes: int = 7
    go_round: bool = True
    parameters: Mapping[str, object] = {}
    joint_ranges: Mapping[str, Sequence[float]] = {}
    timeout: float = 0.0


# From the planner


class PrepareServo(NamedTuple):
    """Offer the servo's topics, which are `resolved` under the planner's remappings. `report` is the first status."""

    resolved: Mapping[str, str]
    controllers: tuple[Controller, ...]
    report: ServoReport


class CheckStream(NamedTuple):
    """Fails unless these would hear a stream."""

    controllers: tuple[Controller, ...]


class BeginStream(NamedTuple):
    """Start the servo, for the group and in the scene of the last parcel. `parameters` include the order's."""

    order: ServoOrder
    group: ControlledGroup
    controllers: tuple[Controller, ...]
    parameters: Parameters


class StopStream(NamedTuple):
    """An event for the stream, which may have ended meanwhile."""

    event: StopRobot


class StreamReleased(NamedTuple):
    """The group is free for goals again."""


class HoldTarget(NamedTuple):
    """Where the dragged goal is. It stays the target until the next."""

    pose: Pose | None


class FrameFound(NamedTuple):
    """The answer to a `FrameWanted`: T_root_frame, or why there is none."""

    found: Array | str


class WayPlanned(NamedTuple):
    """The answer to a `WayWanted`."""

    number: int
    result: Result


# From the control process


class StreamEnded(NamedTuple):
    """The robot rests, or cannot be seen to."""

    result: ExecutionResult


class SweepsConfirmed(NamedTuple):
    """The servo keeps out of the sweeps of these numbers."""

    numbers: frozenset[int]


class FrameWanted(NamedTuple):
    """A target's header names a frame that only tf2 can know. One is asked for at a time."""

    header: Any


class WayWanted(NamedTuple):
    """Plan a way round in the node's scene, which the request lacks. With no request, give up that plan."""

    number: int
    request: Request | None
