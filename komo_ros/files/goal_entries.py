"""Goals and sequences, as problem files give them."""

from typing import Any

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.pose import Pose
from komo_ros.files.scene_file import entries, read_pose
from komo_ros.planning.goal_kinds import Goal, JointGoal, NamedGoal, PoseGoal, Straight
from komo_ros.planning.steps import MOST_STEPS, Attach, Detach, Move, Step

_OPTIONS = ("relative_to", "straight_line", "keep_orientation", "cartesian", "blend", "tool_speed")
_POSE = ("position", "orientation")
_POSE_KEYS = ("frame", *_POSE, "align_axes", "any_of", "through", "approach", "depart", *_OPTIONS)


def _poses(fields: dict[str, Any], key: str, oriented: bool) -> list[Pose]:
    """Return a list of poses. A goal that aligns axes needs the orientation of each."""
    poses = []
    for number, entry in enumerate(entries(fields, key, sizes.STEPS)):
        try:
            poses.append(read_pose(checks.mapping(entry, "it", _POSE, _POSE[: 1 + oriented])))
        except InvalidInput as error:
            raise InvalidInput(f"pose {number} of {key}: {error}") from None
    return poses


def _straight(entry: object, key: str) -> Straight:
    try:
        return Straight(**checks.mapping(entry, "it", ("direction", "distance", "axes"), ("direction", "distance")))
    except InvalidInput as error:
        raise InvalidInput(f"the goal's {key}: {error}") from None


def read_goal(entry: object) -> Goal:
    """Return the goal that a mapping describes."""
    fields = checks.mapping(entry, "the goal", ("joints", "named", *_POSE_KEYS))
    if "joints" in fields:
        return JointGoal(checks.mapping(fields, "a joint goal", ("joints",))["joints"])
    if "named" in fields:
        return NamedGoal(checks.mapping(fields, "a named goal", ("named",))["named"])
    checks.mapping(
        fields, "the goal", required=("frame",) if fields.keys() & {"relative_to", "any_of"} else ("frame", "position")
    )
    oriented = "orientation" in fields or "position" not in fields
    if "any_of" in fields:
        if not (choices := entries(fields, "any_of", sizes.STEPS)) or fields.keys() & _POSE:
            raise InvalidInput("any_of takes one or more poses, in place of the goal's own position and orientation")
        oriented = any(isinstance(choice, dict) and "orientation" in choice for choice in choices)
    axes = fields.get("align_axes", 7 if oriented else 0)
    options = {key: fields[key] for key in _OPTIONS if key in fields}
    options |= {key: _poses(fields, key, bool(axes)) for key in ("any_of", "through") if key in fields}
    options |= {key: _straight(fields[key], key) for key in ("approach", "depart") if key in fields}
    return PoseGoal(fields["frame"], read_pose(fields), align_axes=axes, **options)


def _step(entry: object) -> Step:
    fields = checks.mapping(entry, "it", ("goal", "group", "attach", "detach"))
    if fields.keys() - {"group"} == {"goal"}:
        return Move(read_goal(fields["goal"]), fields["group"]) if "group" in fields else read_goal(fields["goal"])
    if fields.keys() == {"attach"}:
        return Attach(
            **checks.mapping(fields["attach"], "attach", ("object", "link", "touch_links"), ("object", "link"))
        )
    if fields.keys() == {"detach"}:
        return Detach(fields["detach"])
    raise InvalidInput("it needs exactly one of goal, attach and detach, and only a goal takes a group")


def read_sequence(fields: dict[str, Any]) -> list[Step]:
    """Return the steps of a problem, which may have none."""
    steps = []
    for number, entry in enumerate(entries(fields, "sequence", MOST_STEPS)):
        try:
            steps.append(_step(entry))
        except InvalidInput as error:
            raise InvalidInput(f"step {number}: {error}") from None
    return steps
