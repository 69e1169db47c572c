"""The goals that a request may have."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.pose import Pose

JointValues = Mapping[str, float] | Sequence[float] | Array  # by name, or in the order of the planned joints

_MOST_CHOICES, _MOST_CORNERS = 1_000, 5_000


def _poses(value: object, what: str, limit: int) -> tuple[Pose, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(pose, Pose) for pose in value):
        raise InvalidInput(f"the goal's {what} must be a list of poses")
    sizes.require_at_most(len(value), limit, f"poses in {what}")
    return tuple(value)


@dataclass(frozen=True)
class Straight:
    """A stretch of `distance` metres along `direction`, with no turn, in the `axes` of the frame or the world."""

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

    `align_axes` are the frame's axes to align with the pose's: x 1, y 2, z 4. `straight_line` keeps the frame's
    origin on a line. `keep_orientation` keeps the aligned axes aligned all the way; with none, it keeps the start's.

    `any_of` stands in place of `pose`, and the planner chooses. The motion ends with its `approach`, and begins with
    its `depart`. A `cartesian` one runs straight and turns evenly, `through` other poses first; within `blend` metres
    of those it may leave its legs, and stops only if that is quicker. The frame never exceeds a `tool_speed`, in metres
    a second. It holds it on a Cartesian path wherever the limits allow, and the result has a warning if they do not.
    """

    frame: str
    pose: Pose = field(default_factory=Pose)
    _: KW_ONLY
    align_axes: int = 7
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
        vars(self)["align_axes"] = checks.integer(self.align_axes, "align_axes", 0, 7)
        if self.relative_to is not None:
            checks.text(self.relative_to, "relative_to")
        vars(self)["any_of"] = _poses(self.any_of, "any_of", _MOST_CHOICES)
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
