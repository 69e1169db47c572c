"""MoveIt's requests, error codes and planner ids, with no need for moveit_msgs.

Fields typed `Any` hold common ROS messages.
"""

import contextlib
import enum
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from komo_ros.common.errors import InvalidInput, Status, unknown
from komo_ros.execution.stop import StopReason
from komo_ros.planning.base.parameters import DECLARATIONS, Parameters
from komo_ros.planning.base.request import Result, amended, failed
from komo_ros.planning.goals.region_goal import ConstraintError, ConstraintReason
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.leases import JointsInUse

ADD, REMOVE, APPEND, MOVE = range(4)  # the operations on an object
ENDED = "ended"  # the phase of a request that has its answer
PIPELINE, DEFAULT_PLANNER = "komo", "KOMO"

# Only what tunes a planner. What decides validity must also hold for requests that name no planner, and each request
# brings its own time, scaling factors and tolerances.
PLANNERS = {
    DEFAULT_PLANNER: ("collision_margin", "good_enough", "iterate", "method", "ramp_time", "seed", "steps", "threads"),
    "PTP": ("ramp_time",),
    "LIN": ("ramp_time",),
    "CIRC": ("ramp_time",),
}


class Shapes(NamedTuple):
    """Messages of shape_msgs of one kind, and the Pose messages that go with them."""

    shapes: Sequence[Any] = ()
    poses: Sequence[Any] = ()


class JointConstraint(NamedTuple):
    """A joint constraint."""

    joint: str
    position: float
    below: float
    above: float
    weight: float = 1.0


class PositionConstraint(NamedTuple):
    """A position constraint: the point `offset` of `link` is within any shape of a region, which stands in `frame`."""

    link: str
    frame: str
    region: Sequence[Shapes]
    offset: Sequence[float] = (0.0, 0.0, 0.0)
    weight: float = 1.0


class OrientationConstraint(NamedTuple):
    """An orientation constraint. Its `parameterization` is 0 for Euler angles, and 1 for a rotation vector."""

    link: str
    frame: str
    orientation: Sequence[float]
    tolerances: Sequence[float]
    parameterization: int = 0
    weight: float = 1.0


class Constraints(NamedTuple):
    """Constraints that must all hold. Those on visibility are only counted."""

    joints: Sequence[JointConstraint] = ()
    positions: Sequence[PositionConstraint] = ()
    orientations: Sequence[OrientationConstraint] = ()
    visibility: int = 0
    name: str = ""


class Change(NamedTuple):
    """An operation on an object. No `pose` is the identity."""

    name: str
    operation: int = ADD
    frame: str = ""
    pose: Any = None
    geometry: Sequence[Shapes] = ()
    subframe_names: Sequence[str] = ()
    subframe_poses: Sequence[Any] = ()


class AttachedObject(NamedTuple):
    """An operation on an object that a link holds. `weight` is its mass in kilograms, or zero if that is not known."""

    link: str
    change: Change
    touch_links: Sequence[str] = ()
    weight: float = 0.0


class State(NamedTuple):
    """A JointState, a MultiDOFJointState, and the attached objects."""

    joints: Any = None
    bases: Any = None
    attached: Sequence[AttachedObject] = ()
    is_diff: bool = False


class Matrix(NamedTuple):
    """Which pairs may touch: by a row for each of `names`, and otherwise by the defaults of a pair's two names."""

    names: Sequence[str] = ()
    rows: Sequence[Sequence[bool]] = ()
    default_names: Sequence[str] = ()
    defaults: Sequence[bool] = ()


class Octomap(NamedTuple):
    """An OctomapWithPose: the `data` of a tree of type `kind`, whose `origin` is a Pose message in `frame`."""

    kind: str = ""
    data: bytes = b""  # or any buffer
    resolution: float = 0.0
    binary: bool = False
    frame: str = ""
    origin: Any = None


class SceneChange(NamedTuple):
    """A scene, or a diff of one. `fixed_frames` are TransformStamped messages, and `colors` ColorRGBA messages.

    A diff that `replaces_world` first removes the objects that the robot does not hold, as a whole scene does.
    One that `keeps_map` is a request's, whose map counts beside the node's.
    """

    changes: Sequence[Change] = ()
    state: State = State()
    matrix: Matrix = Matrix()
    padding: Mapping[str, float] = {}
    scales: Mapping[str, float] = {}
    fixed_frames: Sequence[Any] = ()
    octomap: Octomap = Octomap()
    is_diff: bool = True
    colors: Mapping[str, Any] = {}
    replaces_world: bool = False
    keeps_map: bool = False


class Speeds(NamedTuple):
    """The scaling factors, and the most metres a second of a link. Zero leaves each open."""

    velocity: float = 0.0
    acceleration: float = 0.0
    link: str = ""
    speed: float = 0.0


class PlanQuery(NamedTuple):
    """A motion to any of `goals`. `workspace` is the least and the greatest corner of where a mobile base may go."""

    group: str
    goals: Sequence[Constraints]
    path: Constraints = Constraints()
    start: State = State()
    speeds: Speeds = Speeds()
    seconds: float = 0.0
    planner_id: str = ""
    workspace: tuple[Sequence[float], Sequence[float]] = ((0.0,) * 3, (0.0,) * 3)
    has_trajectory_constraints: bool = False


class PathQuery(NamedTuple):
    """A Cartesian path through Pose messages in `frame`. `jumps` are thresholds: relative, prismatic, revolute."""

    group: str
    link: str
    frame: str
    waypoints: Sequence[Any]
    max_step: float
    path: Constraints = Constraints()
    start: State = State()
    speeds: Speeds = Speeds()
    jumps: Sequence[float] = (0.0, 0.0, 0.0)
    avoid_collisions: bool = True


class IkQuery(NamedTuple):
    """PoseStamped messages for as many links, to be met all at once. One pose needs no link."""

    group: str
    links: Sequence[str]
    poses: Sequence[Any]
    seed: State = State()
    constraints: Constraints = Constraints()
    avoid_collisions: bool = True
    seconds: float = 0.0


class ExecuteRequest(NamedTuple):
    """A JointTrajectory to run, the multi-DOF joints that it would move too, and the controllers that it may use."""

    trajectory: Any
    bases: Sequence[str] = ()
    controllers: Sequence[str] = ()


class Code(enum.IntEnum):
    """Those of moveit_msgs/MoveItErrorCodes that are given."""

    SUCCESS = 1
    FAILURE = 99999
    PLANNING_FAILED = -1
    INVALID_MOTION_PLAN = -2
    MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE = -3
    CONTROL_FAILED = -4
    PREEMPTED = -7
    START_STATE_IN_COLLISION = -10
    START_STATE_VIOLATES_PATH_CONSTRAINTS = -11
    GOAL_IN_COLLISION = -12
    GOAL_VIOLATES_PATH_CONSTRAINTS = -13
    INVALID_GROUP_NAME = -15
    INVALID_GOAL_CONSTRAINTS = -16
    INVALID_ROBOT_STATE = -17
    INVALID_LINK_NAME = -18
    FRAME_TRANSFORM_FAILURE = -21
    ROBOT_STATE_STALE = -23
    START_STATE_INVALID = -26
    GOAL_STATE_INVALID = -27
    NO_IK_SOLUTION = -31


_NEAREST = {
    Status.SUCCESS: Code.SUCCESS,
    Status.INVALID_REQUEST: Code.FAILURE,
    Status.NO_ROBOT_STATE: Code.ROBOT_STATE_STALE,
    Status.START_OUT_OF_LIMITS: Code.START_STATE_INVALID,
    Status.START_IN_COLLISION: Code.START_STATE_IN_COLLISION,
    Status.GOAL_OUT_OF_LIMITS: Code.GOAL_STATE_INVALID,
    Status.GOAL_IN_COLLISION: Code.GOAL_IN_COLLISION,
    Status.GOAL_UNREACHABLE: Code.NO_IK_SOLUTION,
    Status.NO_SOLUTION: Code.PLANNING_FAILED,
    Status.CANCELLED: Code.PREEMPTED,
    Status.BUSY: Code.FAILURE,
    Status.EXECUTION_FAILED: Code.CONTROL_FAILED,
    Status.INTERNAL_ERROR: Code.FAILURE,
}
_OF_CONSTRAINTS = {
    ConstraintReason.UNUSABLE: Code.INVALID_GOAL_CONSTRAINTS,
    ConstraintReason.START_OUTSIDE_PATH: Code.START_STATE_VIOLATES_PATH_CONSTRAINTS,
    ConstraintReason.GOAL_OUTSIDE_PATH: Code.GOAL_VIOLATES_PATH_CONSTRAINTS,
}


class MoveItError(InvalidInput):
    """Input that cannot be used, and for which MoveIt has a code of its own."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


@contextlib.contextmanager
def refused_as(code: Code) -> Iterator[None]:
    """Give a code to the refusals that have none yet."""
    try:
        yield
    except InvalidInput as error:
        raise MoveItError(error.code if isinstance(error, MoveItError) else code, str(error)) from None


class Answer(NamedTuple):
    """A result with its code."""

    code: Code
    result: Result


def answer(outcome: Result | ExecutedPlan | Exception, warnings: Sequence[str] = ()) -> Answer:
    """Return the answer for a result, or for what was raised in its place.

    MoveIt's messages have no field for warnings, so the result's own and these go into its message.
    """
    code, result = _coded(outcome)
    warnings = (*result.warnings, *warnings)
    return Answer(code, amended(result, message="; ".join([result.message, *warnings]), warnings=warnings))


def _coded(outcome: Result | ExecutedPlan | Exception) -> Answer:
    if isinstance(outcome, ExecutedPlan):
        if outcome.reason is StopReason.PATH_BLOCKED:
            return Answer(Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE, outcome.result)
        outcome = outcome.result
    result = outcome if isinstance(outcome, Result) else failed(outcome)
    if isinstance(outcome, JointsInUse):
        return Answer(Code.CONTROL_FAILED, result)
    if isinstance(outcome, ConstraintError):
        return Answer(_OF_CONSTRAINTS[outcome.reason], result)
    return Answer(outcome.code if isinstance(outcome, MoveItError) else _NEAREST[result.status], result)


def feedback_state(phase: str) -> str:
    """Return what MoveIt's feedback calls a phase of a request."""
    return {"execute": "MONITOR", ENDED: "IDLE"}.get(phase, "PLANNING")


def _planner(planner_id: str) -> str:
    """Return the planner that serves an id. The default one stands in for OMPL's and any others."""
    return planner_id if planner_id in PLANNERS else DEFAULT_PLANNER


def _parsed(planner: str, key: str, text: str) -> object:
    if key not in (known := PLANNERS.get(planner, ())):
        if key in DECLARATIONS:
            raise InvalidInput(f"{key} cannot be set for the planner {planner}; set it as a parameter of the node")
        raise InvalidInput(f"the planner {planner} has an {unknown('parameter', key, known)}")
    try:
        return type(DECLARATIONS[key].default)(text)
    except ValueError:
        return text  # the declaration words the refusal


class PlannerParams:
    """Values that override the node's parameters for one planner id. Those of a group override those of no group."""

    def __init__(self, groups: Collection[str]) -> None:
        self._groups, self._values = groups, dict[tuple[str, str], dict[str, object]]()

    def overrides(self, planner_id: str, group: str) -> dict[str, object]:
        """Return the values that were set."""
        planner = _planner(planner_id)
        return self._values.get((planner, ""), {}) | self._values.get((planner, group), {})

    def get(self, planner_id: str, group: str, defaults: Parameters) -> dict[str, str]:
        """Return each value that counts. RViz takes one for an integer unless it has a point or an exponent."""
        values = defaults.updated(self.overrides(planner_id, group), "request").values()
        return {key: str(values[key]) for key in PLANNERS.get(_planner(planner_id), ())}

    def set(self, planner_id: str, group: str, keys: Sequence[str], texts: Sequence[str], *, replace: bool) -> None:
        """Take all of the values, or refuse them all."""
        if group and group not in self._groups:
            raise InvalidInput(unknown("group", group, self._groups))
        if len(keys) != len(texts):
            raise InvalidInput(f"there are {len(keys)} key(s) and {len(texts)} value(s)")
        planner = _planner(planner_id)
        given = {key: _parsed(planner, key, text) for key, text in zip(keys, texts, strict=True)}
        Parameters().updated(given, "request")
        self._values[planner, group] = ({} if replace else self._values.get((planner, group), {})) | given
