"""The node's scene as MoveIt's clients read it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.description.shapes import Pose, compose
from komo_ros.occupancy.grid import map_in
from komo_ros.occupancy.octomap import TREE_TYPE, write_octomap
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.extras import LinkScale, SceneExtras, write_matrix
from komo_ros.ros.moveit.objects import CollisionObject, object_named, things_by_object, write_parts
from komo_ros.ros.moveit.records import (
    ADD,
    AttachedObject,
    Change,
    Matrix,
    Octomap,
)
from komo_ros.ros.moveit.robot_context import RobotContext
from komo_ros.ros.scene.update import Things, things_of

# The bits of moveit_msgs/PlanningSceneComponents.
SETTINGS, STATE, HELD, NAMES, GEOMETRY, OCTOMAP, TRANSFORMS, MATRIX, PADDING, COLORS = (1 << bit for bit in range(10))


class Listing(NamedTuple):
    """The parts of a scene that were asked for, or that have changed. Poses are in the planning `frame`.

    `bases` is a MultiDOFJointState. Unless its state `is_partial`, the robot holds the `attached` objects and no other.
    """

    frame: str
    has_settings: bool = False
    joints: Mapping[str, float] = {}
    bases: Any = None
    attached: Sequence[AttachedObject] = ()
    is_partial: bool = False
    changes: Sequence[Change] = ()
    fixed_frames: Mapping[str, Pose] = {}
    matrix: Matrix = Matrix()
    padding: Mapping[str, float] = {}
    scales: Mapping[str, float] = {}
    colors: Mapping[str, Any] = {}
    is_diff: bool = False
    octomap: Octomap = Octomap()


def placed(name: str, own: Things, root_pose: Pose) -> CollisionObject:
    """Return the object of some things, in the frame of the link that holds it or else in the planning frame."""
    item = object_named(own, name)
    assert item is not None
    return item if item.link or root_pose == Pose() else item._replace(pose=compose(root_pose, item.pose))


def added(name: str, item: CollisionObject, frame: str, *, as_arrays: bool = False) -> Change:
    """Return the change that adds an object."""
    subframes = list(item.subframes), [to_messages.pose(pose) for pose in item.subframes.values()]
    return Change(
        name, ADD, frame, to_messages.pose(item.pose), write_parts(item.parts, as_arrays=as_arrays), *subframes
    )


def is_held(own: Things) -> bool:
    """Return whether a link holds the object of some things."""
    return any(getattr(thing, "link", None) for thing in own.values())


def attached_objects(things: Things, *, as_arrays: bool = False) -> list[AttachedObject]:
    """Return the objects that the robot holds."""
    objects = things_by_object(things) if is_held(things) else {}
    items = {name: placed(name, own, Pose()) for name, own in objects.items() if is_held(own)}
    return [
        AttachedObject(
            str(item.link), added(name, item, str(item.link), as_arrays=as_arrays), item.touch_links, item.mass
        )
        for name, item in items.items()
    ]


def all_joints(context: RobotContext, state: Mapping[str, float]) -> dict[str, float]:
    """Return a state with every joint that moves, as MoveIt gives it. One that is not known is nearest to zero."""
    joints = [joint for joint in context.groups("").robot.joints if joint.kind != "fixed"]
    values = {j.name: state.get(j.name, min(max(0.0, j.lower), j.upper)) for j in joints}
    return values | {j.name: j.mimic.multiplier * values[j.mimic.source] + j.mimic.offset for j in joints if j.mimic}


def listing(
    context: RobotContext,
    scene: Scene,
    extras: SceneExtras,
    components: int,
    state: Mapping[str, float],
    *,
    as_arrays: bool = False,
) -> Listing:
    """Return the components of the scene. None means all. `as_arrays` is as in `write_parts`."""
    wanted, things, planner, frame = components or ~0, things_of(scene), context.groups(""), context.planning_frame
    found = Listing(frame, bool(wanted & SETTINGS), colors=extras.colors if wanted & COLORS else {})
    if wanted & (STATE | HELD):
        attached = attached_objects(things, as_arrays=as_arrays) if wanted & HELD else []
        found = found._replace(
            joints=all_joints(context, state), bases=context.bases(extras.root_pose), attached=attached
        )
    if wanted & (NAMES | GEOMETRY):
        changes = [
            added(name, placed(name, own, extras.root_pose), frame, as_arrays=as_arrays)
            if wanted & GEOMETRY
            else Change(name)
            for name, own in things_by_object(things).items()
            if not is_held(own)
        ]
        found = found._replace(changes=changes)
    if wanted & OCTOMAP and (shown := map_in(things)):
        origin = to_messages.pose(compose(extras.root_pose, shown.pose))
        found = found._replace(octomap=Octomap(TREE_TYPE, write_octomap(shown), shown.resolution, False, frame, origin))
    if wanted & TRANSFORMS:
        frames = {name: compose(extras.root_pose, pose) for name, pose in extras.fixed_frames.items()}
        found = found._replace(fixed_frames=frames)
    if wanted & MATRIX:
        found = found._replace(matrix=write_matrix(things, scene.allowed, planner, extras))
    if wanted & PADDING:
        padding = {link.name: 0.0 for link in planner.robot.links if link.collisions} | dict(scene.link_padding)
        links = {link: LinkScale(1.0, metres) for link, metres in padding.items()} | dict(extras.scales)
        found = found._replace(
            padding={link: each.padding for link, each in links.items()},
            scales={link: each.scale for link, each in links.items()},
        )
    return found
