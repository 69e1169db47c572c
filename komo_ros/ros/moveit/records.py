"""What MoveIt's requests say, with no need for moveit_msgs. Fields typed `Any` hold the common ROS messages."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

ADD, REMOVE, APPEND, MOVE = range(4)  # the operations on an object
Pair = tuple[str, str]


class Shapes(NamedTuple):
    """Messages of shape_msgs of one kind, and the Pose messages that go with them."""

    shapes: Sequence[Any] = ()
    poses: Sequence[Any] = ()


class JointBand(NamedTuple):
    """A joint constraint."""

    joint: str
    position: float
    below: float
    above: float
    weight: float = 1.0


class PositionBand(NamedTuple):
    """A position constraint: the point `offset` of `link` is within any shape of a region, which stands in `frame`."""

    link: str
    frame: str
    region: Sequence[Shapes]
    offset: Sequence[float] = (0.0, 0.0, 0.0)
    weight: float = 1.0


class OrientationBand(NamedTuple):
    """An orientation constraint. Its `parameterization` is 0 for Euler angles, and 1 for a rotation vector."""

    link: str
    frame: str
    orientation: Sequence[float]
    tolerances: Sequence[float]
    parameterization: int = 0
    weight: float = 1.0


class Bands(NamedTuple):
    """Constraints that must all hold. Those on visibility are only counted."""

    joints: Sequence[JointBand] = ()
    positions: Sequence[PositionBand] = ()
    orientations: Sequence[OrientationBand] = ()
    visibility: int = 0


class Change(NamedTuple):
    """An operation on an object. No `pose` is the identity."""

    name: str
    operation: int = ADD
    frame: str = ""
    pose: Any = None
    geometry: Sequence[Shapes] = ()
    subframe_names: Sequence[str] = ()
    subframe_poses: Sequence[Any] = ()


class Grip(NamedTuple):
    """An operation on an object that a link holds."""

    link: str
    change: Change
    touch_links: Sequence[str] = ()


class State(NamedTuple):
    """A JointState, a MultiDOFJointState, and what is held."""

    joints: Any = None
    bases: Any = None
    grips: Sequence[Grip] = ()
    is_diff: bool = False


class Matrix(NamedTuple):
    """Which pairs may touch: by a row for each of `names`, and otherwise by the defaults of a pair's two names."""

    names: Sequence[str] = ()
    rows: Sequence[Sequence[bool]] = ()
    default_names: Sequence[str] = ()
    defaults: Sequence[bool] = ()


class SceneChange(NamedTuple):
    """A scene, or a diff of one. `fixed_frames` are TransformStamped messages."""

    changes: Sequence[Change] = ()
    state: State = State()
    matrix: Matrix = Matrix()
    padding: Mapping[str, float] = {}
    scales: Mapping[str, float] = {}
    fixed_frames: Sequence[Any] = ()
    has_octomap: bool = False
    is_diff: bool = True


class Pace(NamedTuple):
    """The scaling factors, and the most metres a second of a link. Zero leaves each open."""

    velocity: float = 0.0
    acceleration: float = 0.0
    link: str = ""
    speed: float = 0.0


class PlanQuery(NamedTuple):
    """A motion to any of `goals`. `workspace` is the least and the greatest corner of where a mobile base may go."""

    group: str
    goals: Sequence[Bands]
    path: Bands = Bands()
    start: State = State()
    pace: Pace = Pace()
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
    path: Bands = Bands()
    start: State = State()
    pace: Pace = Pace()
    jumps: Sequence[float] = (0.0, 0.0, 0.0)
    avoid_collisions: bool = True


class IkQuery(NamedTuple):
    """PoseStamped messages for as many links, to be met all at once. One pose needs no link."""

    group: str
    links: Sequence[str]
    poses: Sequence[Any]
    seed: State = State()
    bands: Bands = Bands()
    avoid_collisions: bool = True
    seconds: float = 0.0


class Stored(NamedTuple):
    """A JointTrajectory to run, the multi-DOF joints that it would move too, and the controllers that it may use."""

    trajectory: Any
    bases: Sequence[str] = ()
    controllers: Sequence[str] = ()
