"""The node's scene as MoveIt's clients edit it."""

import contextlib
import functools
import logging
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from komo_ros.collision.scene import Obstacle
from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.shapes import Pose, compose
from komo_ros.occupancy.grid import CUBES, MAP, MAP_NAMES, OccupancyMap, map_in, map_obstacles
from komo_ros.occupancy.octomap import TREE_TYPE, read_octomap
from komo_ros.ros.base import from_messages
from komo_ros.ros.moveit.extras import LinkScale, SceneExtras, read_matrix
from komo_ros.ros.moveit.objects import (
    CollisionObject,
    Part,
    inverse,
    is_cloud,
    object_named,
    objects_in,
    obstacles_of,
    parents_first,
    pose_of,
    radius_of,
    read_parts,
    things_for,
    write_parts,
)
from komo_ros.ros.moveit.records import (
    ADD,
    APPEND,
    MOVE,
    REMOVE,
    AttachedObject,
    Change,
    Octomap,
    SceneChange,
)
from komo_ros.ros.moveit.robot_context import FrameResolver, RobotContext, is_near
from komo_ros.ros.scene.update import CLOUD, SENSED, Pair, SceneEdit, Things, pair
from komo_ros.ros.tuning import TUNING


class Edit:
    """`things`, `allowed` and `extras` after the changes so far. `missing` are objects that were not there to remove.

    `padding` has the links whose padding was set, in place of the scene's `link_padding`. A link's scale counts in it.
    `map` and `map_shift` are as in a `SceneEdit`.
    `joints` place the links, and the measured state places those that they leave out.
    """

    def __init__(
        self,
        context: RobotContext,
        things: Things,
        allowed: Iterable[Pair],
        extras: SceneExtras,
        joints: Mapping[str, float],
        link_padding: Mapping[str, float],
    ) -> None:
        self._link_padding = link_padding
        self.things, self.allowed, self.extras = (
            dict(things),
            {pair(*each) for each in allowed if CUBES not in each},
            extras,
        )
        self.map: OccupancyMap | None = None
        self.map_shift: Pose | None = None
        self.missing: list[str] = []
        self.padding: dict[str, float] = {}
        self._taken: dict[str, CollisionObject] = {}  # that may be put back, and then keep their mass
        self._put_names: set[str] = set()
        self._context, self._planner = context, context.groups("")
        self._links = self._planner.kinematics.kinematic_tree.placements
        self._state = functools.cache(lambda: context.completed(self._planner, joints))

    def _pose(self, frame: str) -> Pose:
        return FrameResolver(self._context, self.things, self.extras, self._state).locate(frame)

    def _in(self, link: str | None, frame: str, pose: Pose) -> Pose:
        """Return a pose that is given in `frame` as a link has it, or the root."""
        if frame == link:
            return pose
        pose = compose(self._pose(frame), pose)
        return pose if link is None else compose(inverse(self._pose(link)), pose)

    def _take(self, name: str) -> CollisionObject | None:
        """Take an object out, and let what it may touch wait for its return."""
        if (item := object_named(self.things, name)) is None:
            return None
        parts = [part.name for part in obstacles_of(self.things, name)]
        others = {other for names in self.allowed if parts[0] in names for other in names}.difference(parts)
        kept = {pair(name, other) for other in others if self.allowed.issuperset(pair(other, own) for own in parts)}
        self.allowed = {names for names in self.allowed if names[0] not in parts and names[1] not in parts}
        self.extras = self.extras._replace(waiting=self.extras.waiting | kept)
        for own in (*parts, name, *(f"{name}/{subframe}" for subframe in item.subframes)):
            self.things.pop(own, None)
        self._taken[name] = item
        return item

    def _put(self, name: str, item: CollisionObject, weight: float = 0.0) -> None:
        """Add or replace an object. A `weight` of zero is not known, as it never is of an object of the world."""
        self._take(checks.text(name, "an object's id"))
        if not item.mass and (old := self._taken.get(name)) is not None and old.mass:
            item = item.with_mass_of(old)
        if weight and not math.isclose(weight, item.mass):
            item = item.weighing(weight)
        new, (stem, _, number) = things_for(name, item), name.rpartition("#")
        clashes = [own for own in (*new, f"{name}#{len(item.parts) + 1}") if own in self.things or own in self._links]
        if clashes or name in SENSED or (number.isdigit() and stem in self.things):
            raise InvalidInput(
                f"the name '{[*clashes, name][0]}' is taken by a link, the cloud, the map or another thing"
            )
        self.things.update(new)
        self._put_names.add(name)

    def _forget(self, name: str) -> None:
        self._take(name)
        self._taken.pop(name, None)
        self.extras = self.extras.without([name])

    def _names(self, *, held: bool) -> list[str]:
        return [name for name, parts in objects_in(self.things).items() if bool(parts[0].link) == held]

    def _replaceable(self, *, held: bool) -> list[str]:
        """Return the objects that a whole scene replaces. A client has never seen those that are only points."""
        return [name for name in self._names(held=held) if not is_cloud(obstacles_of(self.things, name))]

    def _described(self, change: Change, link: str | None) -> CollisionObject:
        """Return the object that a message describes. One shape with no pose of the object gives it its own."""
        pose, parts = pose_of(change.pose), read_parts(change.geometry)
        if not parts:
            raise InvalidInput("it has no shape")
        if len(change.subframe_names) != len(change.subframe_poses):
            raise InvalidInput("it needs one pose for each subframe")
        if len(parts) == 1 and pose == Pose():
            pose, parts = parts[0].pose, [Part(parts[0].shape, Pose())]
        subframes = dict(zip(change.subframe_names, map(pose_of, change.subframe_poses), strict=True))
        return CollisionObject(self._in(link, change.frame, pose), parts, subframes, link)

    def _moved(self, change: Change, item: CollisionObject) -> CollisionObject:
        poses, parts = [pose_of(each) for kind in change.geometry for each in kind.poses], list(item.parts)
        if poses and len(poses) != len(parts):
            raise InvalidInput(f"it has {len(parts)} shape(s), and MOVE gives {len(poses)} pose(s)")
        if poses:  # they are meant in the order in which the object is listed
            parts.sort(key=lambda part: [len(kind.shapes) for kind in write_parts([part])], reverse=True)
            parts = [part._replace(pose=pose) for part, pose in zip(parts, poses, strict=True)]
        return item._replace(pose=self._in(None, change.frame, pose_of(change.pose)), parts=parts)

    def _change(self, change: Change, attached: Collection[str]) -> None:
        """Change an object of the world. The same message has just taken those that are `attached` out of it."""
        name, old = change.name, object_named(self.things, change.name)
        if change.operation == REMOVE and name and (old is None or old.link):  # a held object is not in the world
            self.missing += [] if name in attached else [name]
        elif change.operation == REMOVE:
            for each in [name] if name else self._names(held=False):
                self._forget(each)
        elif old is not None and old.link:
            raise InvalidInput(f"'{old.link}' holds it; detach it first")
        elif change.operation == MOVE:
            if old is None:
                raise InvalidInput(f"it cannot be moved: {unknown('object', name, self._names(held=False))}")
            self._put(name, self._moved(change, old))
        elif change.operation in (ADD, APPEND):
            new = self._described(change, None)
            self._put(name, _joined(old, new, change) if old and change.operation == APPEND else new)
        else:
            raise InvalidInput(f"there is no operation {change.operation}")

    def _detach(self, attachment: AttachedObject, *, discard: bool) -> None:
        name = attachment.change.name
        for each in [name] if name else self._names(held=True):
            if (item := object_named(self.things, each)) is None or item.link is None:
                self.missing.append(each)
            elif attachment.link not in ("", item.link):
                if name:
                    raise InvalidInput(f"it is held by '{item.link}', not by '{attachment.link}'")
            elif discard:
                self._forget(each)
            else:
                self._put(each, item._replace(pose=self._in(None, item.link, item.pose), link=None, touch_links=()))

    def _attach(self, attachment: AttachedObject) -> None:
        link, change, old = attachment.link, attachment.change, object_named(self.things, attachment.change.name)
        if change.operation not in (ADD, APPEND):
            raise InvalidInput(f"an attached object takes ADD, APPEND and REMOVE, not operation {change.operation}")
        if link not in self._links:
            raise InvalidInput(f"it cannot be held by an {unknown('link', link, self._links)}")
        touched = [name for name in attachment.touch_links if name in self._links]
        if change.operation == ADD and not any(kind.shapes for kind in change.geometry):
            if old is None:
                raise InvalidInput("it has no shape, and is not in the scene")
            item = old._replace(pose=self._in(link, old.link or self._context.root, old.pose), link=link)
        else:
            item = self._described(change, link)
            if change.operation == APPEND and old is not None and old.link:
                item = _joined(old._replace(pose=self._in(link, old.link, old.pose), link=link), item, change)
                touched += old.touch_links
        weight = checks.number(attachment.weight, "its weight", 0)
        self._put(change.name, item._replace(touch_links=list(dict.fromkeys(touched))), weight)

    def _set_scales(self, scene: SceneChange) -> None:
        scales = dict(self.extras.scales)
        for link in [*scales, *(link for link, scale in scene.scales.items() if scale != 1)]:
            if link not in self._links:
                raise InvalidInput(f"link_scale names an {unknown('link', link, self._links)}")
            old = scales.get(link) or LinkScale(1.0, self.padding.get(link, self._link_padding.get(link, 0.0)))
            scale = checks.positive(scene.scales.get(link, old.scale), f"the scale of '{link}'")
            if scale < 1 <= old.scale:
                logging.getLogger("komo_ros").warning(f"'{link}' has a link_scale below one, and keeps its true size")
            padding = checks.number(scene.padding.get(link, old.padding), f"the padding of '{link}'", 0)
            scales[link] = LinkScale(scale, padding)
        self.extras = self.extras._replace(scales=scales)

    def _pad_scaled_links(self) -> None:
        """Pad each by the most that scaling would move a point of it or of what it holds, which covers the result."""
        scales = self.extras.scales
        for link in (link for link in self._planner.robot.links if link.name in scales):
            held = (each for each in self.things.values() if isinstance(each, Obstacle) and each.link == link.name)
            radius = max((radius_of(each.shape) for each in (*link.collisions, *held)), default=0.0)  # type: ignore[attr-defined]
            self.padding[link.name] = scales[link.name].padding + max(scales[link.name].scale - 1, 0.0) * radius
        self.extras = self.extras._replace(scales={link: each for link, each in scales.items() if each.scale != 1})

    def place_root(self, pose: Pose | None) -> None:
        """Put the root link at a pose in the planning frame. What is anchored or was seen there stays in place."""
        if pose is None or is_near(pose, self.extras.root_pose, TUNING.base_tolerance):
            return
        shift = compose(inverse(pose), self.extras.root_pose)
        for part in (part for name in self.extras.anchored for part in obstacles_of(self.things, name)):
            self.things[part.name] = part if part.link else replace(part, pose=compose(shift, part.pose))
        if cloud := self.things.get(CLOUD):
            self.things[CLOUD] = replace(cloud, pose=compose(shift, cloud.pose))
        if shown := map_in(self.things):
            self._show_map(shown.moved(shift))
        self.map_shift = shift
        frames = {name: compose(shift, each) for name, each in self.extras.fixed_frames.items()}
        self.extras = self.extras._replace(root_pose=pose, fixed_frames=frames)

    def _show_map(self, shown: OccupancyMap) -> None:
        obstacles = map_obstacles(shown, self.things)
        self.things = {name: thing for name, thing in self.things.items() if name not in MAP_NAMES} | obstacles

    def _set_map(self, given: Octomap) -> None:
        """Replace the map. One with no data removes it."""
        self.map = OccupancyMap()
        if len(given.data):
            if given.kind != TREE_TYPE:
                raise InvalidInput(f"an octomap must have the id '{TREE_TYPE}', not '{given.kind[:60]}'")
            with checks.prefixed("the octomap"):
                pose = self._in(None, given.frame, pose_of(given.origin))
                self.map = read_octomap(given.data, given.resolution, pose, binary=given.binary)
        self._show_map(self.map)

    def _settings(self, scene: SceneChange) -> None:
        self._set_scales(scene)
        self.padding.update(scene.padding)
        colors = {**(self.extras.colors if scene.is_diff else {}), **scene.colors}
        sizes.require_at_most(len(colors), sizes.OBSTACLES, "colours of objects")
        frames = dict(self.extras.fixed_frames)
        for each in scene.fixed_frames:  # MoveIt reads these the other way round from tf2
            pose = from_messages.pose(each.transform.translation, each.transform.rotation)
            if each.header.frame_id != self._context.planning_frame:  # which MoveIt lists as fixed to itself
                frames[each.header.frame_id] = self._in(None, each.child_frame_id, pose)
        self.extras = self.extras._replace(fixed_frames=frames, colors=colors)
        if scene.matrix.names or scene.matrix.default_names or not scene.is_diff:
            self.extras = read_matrix(scene.matrix, self._planner, self.extras)
            self.allowed = {names for names in self.allowed if CLOUD in names and CLOUD not in scene.matrix.names}

    def apply(self, scene: SceneChange, *, is_start: bool = False) -> None:
        """Make the changes in MoveIt's order: the settings, what the robot holds, and then the world.

        What a start state removes from a link is gone, and not put down.
        """
        sizes.require_at_most(len(scene.changes) + len(scene.state.attached), sizes.OBSTACLES, "objects")
        state = scene.state
        if not state.is_diff and state.joints is not None and state.joints.name and not is_start:
            listed = {attachment.change.name for attachment in state.attached}
            for name in (name for name in self._replaceable(held=True) if name not in listed):
                self._take(name)
        self._settings(scene)
        for attachment in state.attached:
            with _naming(attachment.change):
                if attachment.change.operation == REMOVE:
                    self._detach(attachment, discard=is_start)
                else:
                    self._attach(attachment)
        for name in self._replaceable(held=False) if scene.replaces_world or not scene.is_diff else ():
            self._take(name)
        attached = {attachment.change.name for attachment in state.attached if attachment.change.operation != REMOVE}
        for change in scene.changes:
            with _naming(change):
                self._change(change, attached)
        if scene.octomap.kind or len(scene.octomap.data) or scene.replaces_world or not scene.is_diff:
            self._set_map(scene.octomap)
        self._pad_scaled_links()
        if self._context.virtual_joint:
            anchored = self.extras.anchored.union(self._put_names).intersection(self.things)
            self.extras = self.extras._replace(anchored=anchored)
        self.extras, pairs = self.extras.admitting(self.things, self._links)
        self.things = parents_first(self.things, self._links)
        known = {*self.things, *self._links, CLOUD, MAP}
        self.allowed = {names for names in self.allowed | pairs if known.issuperset(names)}


@contextlib.contextmanager
def _naming(change: Change) -> Iterator[None]:
    """Put an object's name before a refusal, which keeps its error code."""
    try:
        yield
    except InvalidInput as error:
        error.args = (f"object '{change.name}': {error}",)
        raise


def _joined(old: CollisionObject, new: CollisionObject, change: Change) -> CollisionObject:
    """Return an object with more shapes and subframes. Several that come with no pose are in the object's frame."""
    in_object = len(new.parts) > 1 and pose_of(change.pose) == Pose()
    offset = Pose() if in_object else compose(inverse(old.pose), new.pose)
    parts = [part._replace(pose=compose(offset, part.pose)) for part in new.parts]
    subframes = {name: compose(offset, pose) for name, pose in new.subframes.items()}
    return old._replace(parts=[*old.parts, *parts], subframes={**old.subframes, **subframes})


def apply_to(target: SceneEdit, context: RobotContext, change: SceneChange) -> list[str]:
    """Make a change in an edit of the node's scene. Return the objects that it did not find to remove."""
    extras, joints = target.extras or SceneExtras(), context.joints(context.groups(""), change.state)
    edit = Edit(context, target.things, target.allowed, extras, joints, target.link_padding)
    given = context.given_root_pose(change.state)
    edit.place_root(context.measured_root_pose() or given)
    old = dict(edit.things)
    edit.apply(change)
    target.placed = [
        name for name, new in edit.things.items() if isinstance(new, Obstacle) and new is not old.get(name)
    ]
    target.things.clear()
    target.things.update(edit.things)
    target.allowed = dict.fromkeys(sorted(edit.allowed))
    target.link_padding, target.extras = {**target.link_padding, **edit.padding}, edit.extras
    target.map, target.map_shift = edit.map, edit.map_shift
    return edit.missing
