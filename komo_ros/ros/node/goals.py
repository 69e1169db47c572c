"""From the goal fields that MoveTo and Step share to the library's goals and steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from komo_interfaces.action import MoveTo

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.pose import Pose
from komo_ros.planning.goal_kinds import Goal, JointGoal, NamedGoal, PoseGoal, Straight
from komo_ros.planning.steps import MOST_STEPS, Attach, Detach, Move, Step
from komo_ros.ros import from_messages
from komo_ros.ros.scene.frames import Frames

Reader = Callable[[Any], Pose]  # of a PoseStamped

_KEEP, _LINE = MoveTo.Goal.KEEP_ORIENTATION, MoveTo.Goal.STRAIGHT_LINE


def _straight(message: Any, what: str) -> Straight | None:
    direction = message.direction.x, message.direction.y, message.direction.z
    try:
        return (
            Straight(direction, message.distance, message.axes or "frame")
            if message.distance or any(direction)
            else None
        )
    except InvalidInput as error:
        raise InvalidInput(f"the goal's {what}: {error}") from None


def _poses(messages: Any, read: Reader) -> list[Pose]:
    sizes.require_at_most(len(messages), sizes.STEPS, "poses")
    return [read(message) for message in messages]


def pose_goal(message: Any, read: Reader, **options: Any) -> PoseGoal:
    """Return the goal of a message's frame, target or any_of, and align_axes."""
    target = Pose() if message.any_of and message.target.pose == type(message.target.pose)() else read(message.target)
    return PoseGoal(
        message.frame, target, align_axes=message.align_axes, any_of=_poses(message.any_of, read), **options
    )


def _kinds(message: Any) -> list[str]:
    kinds = {
        "frame": message.frame,
        "joint_goal": message.joint_goal.name or message.joint_goal.position,
        "named_goal": message.named_goal,
    }
    return [name for name, value in kinds.items() if value]


def goal(message: Any, read: Reader) -> Goal:
    """Return the goal of a MoveTo or a Step."""
    if len(given := _kinds(message)) != 1:
        raise InvalidInput(
            f"the goal needs exactly one of frame, joint_goal and named_goal, and has {' and '.join(given) or 'none'}"
        )
    bits = message.path_constraint
    if bits & ~(_KEEP | _LINE) or (bits and not message.frame):
        raise InvalidInput(
            f"path_constraint is {bits}; it takes KEEP_ORIENTATION and STRAIGHT_LINE, and only with a frame"
        )
    options = {
        "approach": _straight(message.approach, "approach"),
        "depart": _straight(message.depart, "depart"),
        "cartesian": message.cartesian,
        "through": _poses(message.through, read),
        "blend": message.blend,
        "tool_speed": message.tool_speed or None,
    }
    if message.frame:
        return pose_goal(
            message, read, straight_line=bool(bits & _LINE), keep_orientation=bool(bits & _KEEP), **options
        )
    if unusable := [name for name, value in {"any_of": message.any_of, **options}.items() if value]:
        raise InvalidInput(f"{unusable[0]} needs a goal with a frame")
    if message.named_goal:
        return NamedGoal(message.named_goal)
    return JointGoal(from_messages.joint_values(message.joint_goal, "position", "joint_goal"))


def _step(message: Any, frames: Frames) -> Step:
    attach = message.attach
    if bool(_kinds(message) or message.group) + bool(attach.name or attach.link) + bool(message.detach) != 1:
        raise InvalidInput("it needs exactly one of a goal, attach and detach, and only a goal takes a group")
    if attach.name or attach.link:
        return Attach(attach.name, attach.link, list(attach.touch_links))
    if message.detach:
        return Detach(message.detach)
    # A link or an object may have moved by this step, so the planner places what is given in its frame.
    parents = {each.header.frame_id for each in (*(message.any_of or [message.target]), *message.through)}
    if message.frame and len(parents) == 1 and frames.has(parent := parents.pop()):
        found = goal(message, lambda each: from_messages.pose(each.pose.position, each.pose.orientation))
        found = replace(found, relative_to=parent) if isinstance(found, PoseGoal) else found
    else:
        found = goal(message, frames.pose)
    return Move(found, message.group) if message.group else found


def sequence(messages: Any, frames: Frames) -> list[Step]:
    """Return the steps of a RunSequence goal."""
    sizes.require_at_most(len(messages), MOST_STEPS, "steps in a sequence")
    steps = []
    for number, message in enumerate(messages):
        try:
            steps.append(_step(message, frames))
        except InvalidInput as error:
            raise InvalidInput(f"step {number}: {error}") from None
    if not steps:
        raise InvalidInput("the sequence has no step")
    return steps
