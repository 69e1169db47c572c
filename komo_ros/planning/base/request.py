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
ARC_POINTS = ("arc_center", "arc_via")
_LONGEST_WAIT = 86_400.0  # seconds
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
    """A straight line of `distance` metres along `direction`, with no turn, in the `axes` of the frame or the world.

    On it the frame never exceeds a `speed`, in metres a second.
    """

    direction: Sequence[float]
    distance: float
    axes: str = "frame"
    speed: float | None = None

    def __post_init__(self) -> None:
        vars(self)["direction"] = checks.unit(self.direction, 3, "the direction")
        vars(self)["distance"] = checks.positive(self.distance, "the distance")
        if self.speed is not None:
            vars(self)["speed"] = checks.positive(self.speed, "the speed")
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
    If it cannot keep `min_tool_speed` between the ramps at the two ends, the request fails. Its origin never exceeds a
    `tool_acceleration`, in metres a second squared, and its z axis stays within `max_tilt` radians of where it ends.

    With `arc_center` or `arc_via`, the last leg is a circular arc: the shorter one about that center, or the one that
    passes that point. The point is in the same frame as the poses, and either implies `cartesian`.

    Each joint in `posture` ends within 1.6 of its value, and the nearest such state is preferred. `scores` has a number
    for each pose of `any_of`; a higher one is better, and the parameter `score_weight` weighs it against the time. With
    a `workpiece`, which is a link or a held object, the poses, the path and the speeds are measured in that frame at
    each instant, while it moves.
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
    min_tool_speed: float | None = None
    tool_acceleration: float | None = None
    max_tilt: float | None = None
    posture: Mapping[str, float] = field(default_factory=dict, hash=False)
    scores: Sequence[float] = ()
    workpiece: str | None = None
    arc_center: Sequence[float] | None = None
    arc_via: Sequence[float] | None = None

    def __post_init__(self) -> None:
        checks.text(self.frame, "the goal's frame")
        vars(self)["align_axes"] = axis_bits(self.align_axes)
        for name in ("relative_to", "workpiece"):
            if getattr(self, name) is not None:
                checks.text(getattr(self, name), name)
        vars(self)["any_of"] = _poses(self.any_of, "any_of", MOST_CHOICES)
        vars(self)["through"] = _poses(self.through, "through", _MOST_CORNERS)
        vars(self)["blend"] = checks.number(self.blend, "blend", 0)
        for name in ("tool_speed", "min_tool_speed", "tool_acceleration", "max_tilt"):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.positive(getattr(self, name), name)
        posture = checks.mapping(self.posture, "the posture").items()
        vars(self)["posture"] = {name: checks.number(value, f"'{name}' in the posture") for name, value in posture}
        if not isinstance(self.scores, list | tuple) or self.scores:
            vars(self)["scores"] = checks.vector(
                self.scores, len(self.any_of), "the scores, one for each pose of any_of,"
            )
        vars(self)["scores"] = tuple(self.scores)
        if self.any_of and self.pose != Pose():
            raise InvalidInput("the goal has both a pose and any_of")
        kinds = {"pose": Pose, "straight_line": bool, "keep_orientation": bool, "cartesian": bool}
        kinds |= {name: Straight for name in ("approach", "depart") if getattr(self, name) is not None}
        for name, kind in kinds.items():
            if not isinstance(getattr(self, name), kind):
                raise InvalidInput(
                    f"the goal's {name} must be a {kind.__name__}, not {type(getattr(self, name)).__name__}"
                )
        if self.arc_center is not None and self.arc_via is not None:
            raise InvalidInput("the goal has both arc_center and arc_via")
        for name in (name for name in ARC_POINTS if getattr(self, name) is not None):
            vars(self).update({name: checks.vector(getattr(self, name), 3, name), "cartesian": True})


@dataclass(frozen=True, eq=False)
class JointGoal:
    """Bring joints to these values. Those left out end where they started; continuous ones go the short way."""

    joints: JointValues


@dataclass(frozen=True)
class NamedGoal:
    """Go to a `group_state` of the SRDF."""

    name: str


Goal = PoseGoal | JointGoal | NamedGoal


def _ranges(value: object) -> dict[str, tuple[float, ...]]:
    ranges = {
        name: checks.vector(span, 2, f"the range of '{name}' in joint_ranges")
        for name, span in checks.mapping(value, "joint_ranges").items()
    }
    for name, (lower, upper) in ranges.items():
        if lower > upper:
            raise InvalidInput(f"the range of '{name}' in joint_ranges must rise, not be [{lower:g}, {upper:g}]")
    return ranges


def _tasks(value: Sequence[Task], owner: str) -> tuple[Task, ...]:
    sizes.require_at_most(len(tasks := tuple(value)), sizes.TASKS, "tasks")
    for task in tasks:
        if not isinstance(task, Task):
            raise InvalidInput(f"a {owner}'s task cannot be a {type(task).__name__}")
    return tasks


@dataclass(frozen=True)
class Move:
    """A goal of a sequence, with settings for its motion only.

    `group` names other joints than the planner's, such as the gripper's. `parameters` and `joint_ranges` override the
    request's, name by name. Unless it is to `stop`, the robot passes the goal in motion, within this step's tolerances.
    A `blend_radius` implies that. Within so many metres of the goal, the frame may then leave its path and need not
    reach the goal; if the robot would have to stop there, the request fails.

    A `concurrent` step is planned like any other. The node runs it beside the step before, which moves other joints.
    """

    goal: Goal
    group: str | None = None
    _: KW_ONLY
    parameters: Mapping[str, object] = field(default_factory=dict, hash=False)
    tasks: Sequence[Task] = ()
    joint_ranges: Mapping[str, Sequence[float]] = field(default_factory=dict, hash=False)
    stop: bool = True
    blend_radius: float = 0.0
    concurrent: bool = False

    def __post_init__(self) -> None:
        if self.group is not None:
            checks.text(self.group, "a step's group")
        if not isinstance(self.goal, Goal):
            raise InvalidInput(f"a step's goal cannot be a {type(self.goal).__name__}")
        for name, flag in (("stop", self.stop), ("concurrent", self.concurrent)):
            if not isinstance(flag, bool):
                raise InvalidInput(f"a step's {name} must be true or false, not {type(flag).__name__}")
        radius = checks.number(self.blend_radius, "a step's blend_radius", 0)
        vars(self).update(blend_radius=radius, stop=self.stop and not radius)
        if self.concurrent and not self.stop:
            raise InvalidInput("a concurrent step must stop at its goal, since the next step waits for both")
        parameters = checks.mapping(self.parameters, "a step's parameters")
        vars(self).update(
            parameters=parameters, tasks=_tasks(self.tasks, "step"), joint_ranges=_ranges(self.joint_ranges)
        )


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


@dataclass(frozen=True)
class Wait:
    """The robot rests for some `seconds`."""

    seconds: float

    def __post_init__(self) -> None:
        vars(self)["seconds"] = checks.number(self.seconds, "the seconds to wait", 0, _LONGEST_WAIT)


@dataclass(frozen=True)
class Call:
    """When the node runs the sequence, it calls a `std_srvs/SetBool` service, or with no `value` a `std_srvs/Trigger`.

    A failure, or no answer in time, ends the sequence there. Planning passes over this step.
    """

    service: str
    value: bool | None = None

    def __post_init__(self) -> None:
        checks.text(self.service, "the service to call")
        if not isinstance(self.value, bool | None):
            raise InvalidInput(f"a call's value must be true or false, not {type(self.value).__name__}")


Step = Goal | Move | Attach | Detach | Wait | Call


@dataclass(frozen=True, eq=False)
class Request:
    """A start with a goal, with tasks, or with both. The planner adds the limits, collisions and a stop at the end.

    `start` needs every planned joint, and may give others, which are then locked there. `initial` is an earlier
    trajectory to try as the first guess. `parameters` override the planner's for this request. A `sequence`
    stands in place of a goal. `joint_ranges` gives joints a lower and an upper position, which narrow their limits.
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
    joint_ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sequence", tuple(self.sequence))
        sizes.require_at_most(len(self.sequence), MOST_STEPS, "steps in a sequence")
        if self.sequence and self.goal is not None:
            raise InvalidInput("a request has either a goal or a sequence")
        vars(self).update(tasks=_tasks(self.tasks, "request"), joint_ranges=_ranges(self.joint_ranges))
        parts = [
            ("goal", self.goal, Goal | None),
            ("scene", self.scene, Scene),
            ("initial trajectory", self.initial, Trajectory | None),
            *(("step", step, Step) for step in self.sequence),
        ]
        for what, value, kind in parts:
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
    state: Mapping[str, float] | None = None  # the planned joints at the failure, or an inverse-kinematics solution
    warnings: tuple[str, ...] = ()  # sentences about input that is legal, but probably not meant
    chosen: int | None = None  # which of the goal's `any_of` the motion ends at
    segments: tuple["Result", ...] = ()  # of a sequence, in place of a trajectory: one for each goal
    step: int | None = None  # of a sequence that failed: the index of the step at fault
    through_times: tuple[float, ...] = ()  # seconds at which the frame passes each pose of the goal's `through`
    joint: str | None = None  # that is past a limit at the start or the goal
    earlier_states: tuple[Mapping[str, float], ...] = ()  # at each goal before `step`, as they led to the failure

    @property
    def success(self) -> bool:
        """Whether the status is SUCCESS."""
        return self.status == Status.SUCCESS

    @property
    def effort_shares(self) -> Mapping[str, float]:
        """Each joint's peak torque or force as a share of its effort limit. It is empty unless those limits bind."""
        return self.report.effort_shares

    @property
    def limited_by(self) -> tuple[str, str] | None:
        """The limit that sets the pace for the longest time, and its joint or frame, such as ("effort", "elbow")."""
        return self.report.limited_by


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
