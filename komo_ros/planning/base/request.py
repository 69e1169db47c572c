"""What a user asks for and what comes back: goals, the steps of a sequence, the request and its result."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, KomoError, Status, unknown
from komo_ros.description.shapes import Pose
from komo_ros.motion.problem import Report
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.parameters import Parameters
from komo_ros.tasks.task import Task
from komo_ros.trajectory.trajectory import Trajectory

JointValues = Mapping[str, float] | Sequence[float] | Array  # by name, or in the order of the planned joints

MOST_CHOICES, _MOST_CORNERS, MOST_STEPS = 1_000, 5_000, 100
_NO_REPORT, _DEFAULTS = Report(), Parameters()


def _poses(value: object, what: str, limit: int) -> tuple[Pose, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(pose, Pose) for pose in value):
        raise InvalidInput(f"the goal's {what} must be a list of poses")
    sizes.require_at_most(len(value), limit, f"poses in {what}")
    return tuple(value)


def axis_bits(axes: int | str) -> int:
    """Return `align_axes` as a number, in which x counts 1, y 2 and z 4."""
    if not isinstance(axes, str):
        return checks.integer(axes, "align_axes", 0, 7)
    if len(set(axes) & set("xyz")) < len(axes):
        raise InvalidInput(f"align_axes must name each of x, y and z at most once, as 'z' does, not '{axes[:20]}'")
    return sum(1 << "xyz".index(axis) for axis in axes)


@dataclass(frozen=True)
class Straight:
    """A straight line of `distance` metres along `direction`, with no turn, in the `axes` of the frame or the world."""

    direction: Sequence[float]
    distance: float
    axes: str = "frame"

    def __post_init__(self) -> None:
        vars(self)["direction"] = checks.unit(self.direction, 3, "the direction")
        vars(self)["distance"] = checks.positive(self.distance, "the distance")
        if self.axes not in ("frame", "world"):
            raise InvalidInput(unknown("axes", self.axes, ("frame", "world")))


@dataclass(frozen=True)
class PoseGoal:
    """Bring `frame` to `pose`, which is given in the root frame, or in `relative_to` as that stands at the start.

    Planned joints that move `relative_to`, and not `frame`, end where they started, unless the request has tasks. Under
    a Cartesian path they always stay still. If that frame moves away all the same, the result has a warning.

    `align_axes` are the frame's axes to align with the pose's, by name, such as "z", "xyz" or "" for none. The goal
    stores them as a number, which may be given too: the sum of x 1, y 2 and z 4. `straight_line` keeps the frame's
    origin on a line. `keep_orientation` keeps the aligned axes aligned all the way; with none, it keeps the start's.

    `any_of` stands in place of `pose`, and the planner chooses. The motion ends with its `approach`, and begins with
    its `depart`. A `cartesian` one runs straight and turns evenly, `through` other poses first; within `blend` metres
    of those it may cut the corner, and stops only if that is quicker. The frame never exceeds a `tool_speed`, in metres
    a second. It holds it on a Cartesian path wherever the limits allow, and the result has a warning if they do not.
    """

    frame: str
    pose: Pose = field(default_factory=Pose)
    _: KW_ONLY
    align_axes: int | str = 7
    relative_to: str | None = None
    straight_line: bool = False
    keep_orientation: bool = False
    any_of: Sequence[Pose] = ()
    approach: Straight | None = None
    depart: Straight | None = None
    cartesian: bool = False
    through: Sequence[Pose] = ()
    blend: float = 0.0
    tool_speed: float | None = None

    def __post_init__(self) -> None:
        checks.text(self.frame, "the goal's frame")
        vars(self)["align_axes"] = axis_bits(self.align_axes)
        if self.relative_to is not None:
            checks.text(self.relative_to, "relative_to")
        vars(self)["any_of"] = _poses(self.any_of, "any_of", MOST_CHOICES)
        vars(self)["through"] = _poses(self.through, "through", _MOST_CORNERS)
        vars(self)["blend"] = checks.number(self.blend, "blend", 0)
        if self.tool_speed is not None:
            vars(self)["tool_speed"] = checks.positive(self.tool_speed, "tool_speed")
        if self.any_of and self.pose != Pose():
            raise InvalidInput("the goal has both a pose and any_of")
        kinds = {"pose": Pose, "straight_line": bool, "keep_orientation": bool, "cartesian": bool}
        kinds |= {name: Straight for name in ("approach", "depart") if getattr(self, name) is not None}
        for name, kind in kinds.items():
            if not isinstance(getattr(self, name), kind):
                raise InvalidInput(
                    f"the goal's {name} must be a {kind.__name__}, not {type(getattr(self, name)).__name__}"
                )


@dataclass(frozen=True, eq=False)
class JointGoal:
    """Bring joints to these values. Those left out end where they started; continuous ones go the short way."""

    joints: JointValues


@dataclass(frozen=True)
class NamedGoal:
    """Go to a `group_state` of the SRDF."""

    name: str


Goal = PoseGoal | JointGoal | NamedGoal


@dataclass(frozen=True)
class Move:
    """A goal for the joints of another `group` than the planner's, such as the gripper."""

    goal: Goal
    group: str

    def __post_init__(self) -> None:
        checks.text(self.group, "a step's group")
        if not isinstance(self.goal, Goal):
            raise InvalidInput(f"a step's goal cannot be a {type(self.goal).__name__}")


@dataclass(frozen=True)
class Attach:
    """From here on `link` holds the obstacle `object`, as it then stands. The `touch_links` may touch it."""

    object: str
    link: str
    touch_links: Sequence[str] = ()

    def __post_init__(self) -> None:
        checks.text(self.object, "the object to attach")
        checks.text(self.link, "the link to attach to")
        if not isinstance(self.touch_links, list | tuple):
            raise InvalidInput("touch_links must be a list of names")
        vars(self)["touch_links"] = tuple(checks.text(name, "each of touch_links") for name in self.touch_links)


@dataclass(frozen=True)
class Detach:
    """From here on the held `object` stays where it then is."""

    object: str

    def __post_init__(self) -> None:
        checks.text(self.object, "the object to detach")


Step = Goal | Move | Attach | Detach


@dataclass(frozen=True, eq=False)
class Request:
    """A start with a goal, with tasks, or with both. The planner adds the limits, collisions and a stop at the end.

    `start` needs every planned joint, and may give others, which are then locked there. `initial` is an earlier
    trajectory to try as the first guess. `parameters` override the planner's for this request. A `sequence`
    stands in place of a goal.
    """

    start: JointValues
    goal: Goal | None = None
    _: KW_ONLY
    tasks: Sequence[Task] = ()
    scene: Scene = field(default_factory=Scene)
    start_velocity: JointValues | None = None
    start_acceleration: JointValues | None = None
    initial: Trajectory | None = None
    parameters: Mapping[str, object] = field(default_factory=dict)
    sequence: Sequence[Step] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "sequence", tuple(self.sequence))
        sizes.require_at_most(len(self.sequence), MOST_STEPS, "steps in a sequence")
        if self.sequence and self.goal is not None:
            raise InvalidInput("a request has either a goal or a sequence")
        object.__setattr__(self, "tasks", tuple(self.tasks))
        sizes.require_at_most(len(self.tasks), sizes.TASKS, "tasks")
        parts = [
            ("goal", self.goal, Goal | None),
            ("scene", self.scene, Scene),
            ("initial trajectory", self.initial, Trajectory | None),
            *(("step", step, Step) for step in self.sequence),
        ]
        for what, value, kind in [*parts, *(("task", task, Task) for task in self.tasks)]:
            if not isinstance(value, kind):  # type: ignore[arg-type]
                raise InvalidInput(f"a request's {what} cannot be a {type(value).__name__}")


class Progress(NamedTuple):
    """Where a running plan stands."""

    phase: str  # goal, seed, optimize or validate
    iteration: int
    cost: float
    violation: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """How a request ended. There is a trajectory only if the validator passed it."""

    status: Status
    message: str
    trajectory: Trajectory | None = None
    clearance: float | None = None  # metres that all moving pairs provably keep; negative if an end may touch
    report: Report = _NO_REPORT
    trace: tuple[Iteration, ...] = ()
    planning_time: float = 0.0  # seconds
    phase_times: Mapping[str, float] = field(default_factory=dict)
    parameters: Parameters = field(default_factory=lambda: _DEFAULTS)
    contact: tuple[str, str] | None = None  # the links or obstacles that were in the way
    state: Mapping[str, float] | None = None  # the planned joints at that contact, or an inverse-kinematics solution
    warnings: tuple[str, ...] = ()  # sentences about input that is legal, but probably not meant
    chosen: int | None = None  # which of the goal's `any_of` the motion ends at
    segments: tuple["Result", ...] = ()  # of a sequence, in place of a trajectory: one for each goal
    step: int | None = None  # of a sequence that failed: the index of the step at fault

    @property
    def success(self) -> bool:
        """Whether the status is SUCCESS."""
        return self.status == Status.SUCCESS


def failed(error: Exception) -> Result:
    """Return the result of a request that raised. An exception that nothing raised on purpose is INTERNAL_ERROR."""
    if isinstance(error, KomoError):
        return Result(status=error.status, message=str(error))
    if isinstance(error, MemoryError):
        return Result(status=Status.INVALID_REQUEST, message="the request needs more memory than this process can get")
    logging.getLogger("komo_ros").debug("a request failed", exc_info=error)
    return Result(status=Status.INTERNAL_ERROR, message=f"{type(error).__name__}: {error}")


def amended(result: Result, **changes: object) -> Result:
    """As `dataclasses.replace`, but ten times as quick."""
    copy = object.__new__(Result)
    vars(copy).update(vars(result), **changes)
    return copy
