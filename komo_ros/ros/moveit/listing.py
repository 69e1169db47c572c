"""The node's scene as MoveIt's clients read it."""

from collections.abc import Mapping
from typing import NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.description.shapes import Pose
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.objects import (
    SceneExtras,
    object_named,
    objects_in,
    write_matrix,
    write_parts,
)
from komo_ros.ros.moveit.records import (
    ADD,
    AttachedObject,
    Change,
    Matrix,
)
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.ros.scene.update import Things, things_of

# The bits of moveit_msgs/PlanningSceneComponents.
SETTINGS, STATE, HELD, NAMES, GEOMETRY, _, TRANSFORMS, MATRIX, PADDING = (1 << bit for bit in range(9))


class Listing(NamedTuple):
    """The parts of a scene that were asked for."""

    has_settings: bool
    joints: Mapping[str, float]
    attached: list[AttachedObject]
    changes: list[Change]
    fixed_frames: Mapping[str, Pose]
    matrix: Matrix
    padding: Mapping[str, float]


def _listed(things: Things, name: str, root: str) -> AttachedObject:
    item = object_named(things, name)
    assert item is not None
    subframes = list(item.subframes), [to_messages.pose(pose) for pose in item.subframes.values()]
    change = Change(name, ADD, item.link or root, to_messages.pose(item.pose), write_parts(item.parts), *subframes)
    return AttachedObject(item.link or "", change, item.touch_links, item.mass)


def attached_objects(things: Things) -> list[AttachedObject]:
    """Return the objects that the robot holds."""
    return [_listed(things, name, "") for name, parts in objects_in(things).items() if parts[0].link]


def all_joints(context: RobotContext, state: Mapping[str, float]) -> dict[str, float]:
    """Return a state with every joint that moves, as MoveIt gives it. One that is not known is nearest to zero."""
    joints = [joint for joint in context.groups("").robot.joints if joint.kind != "fixed"]
    values = {j.name: state.get(j.name, min(max(0.0, j.lower), j.upper)) for j in joints}
    return values | {j.name: j.mimic.multiplier * values[j.mimic.source] + j.mimic.offset for j in joints if j.mimic}


def listing(
    context: RobotContext, scene: Scene, extras: SceneExtras, components: int, state: Mapping[str, float]
) -> Listing:
    """Return the components of the scene. None means all."""
    wanted, things, planner = components or ~0, things_of(scene), context.groups("")
    root, loose = planner.robot.links[0].name, [name for name, parts in objects_in(things).items() if not parts[0].link]
    changes = [Change(name) for name in loose] if wanted & NAMES else []
    shaped = [link.name for link in planner.robot.links if link.collisions]
    return Listing(
        bool(wanted & SETTINGS),
        all_joints(context, state) if wanted & (STATE | HELD) else {},
        attached_objects(things) if wanted & HELD else [],
        [_listed(things, name, root).change for name in loose] if wanted & GEOMETRY else changes,
        extras.fixed_frames if wanted & TRANSFORMS else {},
        write_matrix(things, scene.allowed, planner, extras) if wanted & MATRIX else Matrix(),
        dict.fromkeys(shaped, 0.0) | dict(scene.link_padding) if wanted & PADDING else {},
    )
