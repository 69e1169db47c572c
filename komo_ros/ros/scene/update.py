"""Applying a SceneUpdate to a copy of the scene. Its poses may be in any frame: a link, a thing, or one of tf2."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from rclpy.duration import Duration
from rclpy.time import Time

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.shapes import Pose, compose
from komo_ros.files.scenes import MeshFiles
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.occupancy.grid import CUBES, MAP, MAP_NAMES, OccupancyMap
from komo_ros.planning.base.context import split_values
from komo_ros.ros.base import from_messages
from komo_ros.ros.tuning import TUNING

if TYPE_CHECKING:
    from komo_ros.ros.moveit.extras import SceneExtras


CLOUD = "point_cloud"  # the obstacle that the cloud topic feeds
SENSED = frozenset((CLOUD, *MAP_NAMES))  # the obstacles that come and go by themselves, and are no objects

Pair = tuple[str, str]
Things = dict[str, Obstacle | Marker]  # a scene's obstacles and markers, by name


def pair(first: str, second: str) -> Pair:
    """Return two names in their order."""
    return min(first, second), max(first, second)


class Tf:
    """tf2's view of the frames that the planner does not know itself. MoveIt's `fixed_frames` come before it."""

    fixed_frames: Mapping[str, Pose] = {}

    def __init__(self, node: Any) -> None:
        try:
            import tf2_ros
        except ImportError:
            self._buffer = None
        else:
            self._buffer, self._error = tf2_ros.Buffer(), tf2_ros.TransformException
            self._listener = tf2_ros.TransformListener(self._buffer, node)

    def lookup(self, root: str, frame: str, stamp: Any, timeout: float = TUNING.tf_timeout) -> Array:
        """Return T_root_frame at `stamp`, or the latest for zero. It blocks, so the executor must not call it."""
        if frame in self.fixed_frames:
            return self.fixed_frames[frame].matrix
        if self._buffer is None:
            raise InvalidInput("tf2_ros is not installed")
        try:
            found = self._buffer.lookup_transform(
                root, frame, Time.from_msg(stamp), Duration(seconds=timeout)
            ).transform
        except self._error as error:
            raise InvalidInput(f"tf2: {error}") from None
        return from_messages.pose(found.translation, found.rotation).matrix


class Frames:
    """Frames at one state of the robot. `state` is asked for only if a frame moves with the joints.

    `lookup` gives those that are neither links nor in the scene, as `Tf.lookup` does.
    """

    def __init__(
        self,
        kinematics: Kinematics,
        lookup: Callable[[str, str, Any], Array],
        things: Things,
        state: Callable[[], Mapping[str, float]],
    ) -> None:
        self._kinematics, self._lookup, self._things, self._state = kinematics, lookup, things, state
        self.root = kinematics.robot.links[0].name

    @functools.cached_property
    def _at_state(self) -> tuple[Kinematics, Array]:
        q, locked = split_values(self._kinematics, self._state(), "the start")
        return self._kinematics.holding(locked), q

    def transform(self, header: Any) -> Array:
        """Return T_root_frame for a message's header. An empty frame is the root; an unknown one is an error."""
        name, links = header.frame_id, self._kinematics.kinematic_tree.placements
        name = name if self.has(name) else name.removeprefix("/") or self.root
        if self.has(name):
            return self.known(name)
        try:
            return self._lookup(self.root, name, header.stamp)
        except InvalidInput as error:
            raise InvalidInput(f"{unknown('frame', name, [*links, *self._things])} ({error})") from None

    def has(self, name: str) -> bool:
        """Return whether a frame is a link, an obstacle or a marker."""
        return name in self._things or name in self._kinematics.kinematic_tree.placements

    def known(self, name: str) -> Array:
        """Return T_root_frame of a link, an obstacle or a marker."""
        T = np.eye(4)
        while name in self._things:
            thing = self._things[name]
            T, name = thing.pose.matrix @ T, (thing.link or self.root) if isinstance(thing, Obstacle) else thing.parent
        body, T_body_link = self._kinematics.kinematic_tree.placement(name)
        return np.asarray((self._at_state[0].transform(name, self._at_state[1]) if body else T_body_link) @ T)

    def pose(self, stamped: Any) -> Pose:
        """Return a PoseStamped in the root frame."""
        pose = from_messages.pose(stamped.pose.position, stamped.pose.orientation)
        if stamped.header.frame_id in ("", self.root):
            return pose
        return compose(Pose.from_matrix(self.transform(stamped.header)), pose)

    def obstacle(self, message: Any, meshes: MeshFiles) -> Obstacle:
        """Return an Obstacle, fixed in the world where its frame puts it now."""
        with checks.prefixed(f"obstacle '{message.name}'"):
            shape, center = from_messages.shape(message, meshes), message.center_of_mass.tolist() or None
            return Obstacle(message.name, shape, self.pose(message.pose), mass=message.mass, center_of_mass=center)


def things_of(scene: Scene) -> Things:
    """Return a scene's obstacles and markers by name."""
    return {thing.name: thing for kind in (scene.obstacles, scene.markers) for thing in kind}


def scene_of(things: Things, allowed: Iterable[Pair], link_padding: Mapping[str, float]) -> Scene:
    """Return a scene. Pairs with the cloud or the map count only while there is one, and hold for its cubes too."""
    obstacles = [thing for thing in things.values() if isinstance(thing, Obstacle)]
    markers = [thing for thing in things.values() if isinstance(thing, Marker)]
    given, absent = [names for names in allowed if CUBES not in names], SENSED.difference(things)
    given += [pair(CUBES, other) for names in given if MAP in names for other in names if other != MAP]
    pairs = [names for names in given if absent.isdisjoint(names)]
    return Scene(obstacles, markers, pairs, link_padding=link_padding)


class SceneEdit:
    """`things` and `allowed` after the changes made so far. A marker always follows its parent in `things`.

    `placed` names the obstacles that the last change added or moved.
    `map` is the one that is to replace the occupancy map, if any, and `map_shift` moves the present one.
    `extras` are there once MoveIt's interface has changed the scene, and then count for every update.
    """

    def __init__(
        self,
        kinematics: Kinematics,
        tf: Tf,
        state: Callable[[], Mapping[str, float]],
        scene: Scene,
        allowed: Iterable[Pair],
        extras: "SceneExtras | None" = None,
    ) -> None:
        self.things, self.allowed, self.placed = things_of(scene), dict.fromkeys(allowed), list[str]()
        self.link_padding, self.extras, self.drops_cloud = scene.link_padding, extras, False
        self.map: OccupancyMap | None = None
        self.map_shift: Pose | None = None
        self._links = kinematics.kinematic_tree.placements
        self._frames = Frames(kinematics, tf.lookup, self.things, state)

    def _obstacle(self, name: str) -> Obstacle:
        if not isinstance(thing := self.things.get(name), Obstacle):
            raise InvalidInput(
                unknown("obstacle", name, [key for key, other in self.things.items() if isinstance(other, Obstacle)])
            )
        return thing

    def _claim(self, name: str, kind: type) -> None:
        if name in self._links or name in SENSED or (name in self.things and not isinstance(self.things[name], kind)):
            raise InvalidInput(f"the name '{name}' is taken by a link, the cloud, the map or a thing of another kind")

    def _put(self, obstacle: Obstacle, pose_in_root: Pose) -> None:
        if obstacle.link is not None:
            T_link_root = np.linalg.inv(self._frames.known(obstacle.link)).astype(float)
            pose_in_root = compose(Pose.from_matrix(T_link_root), pose_in_root)
        self.things[obstacle.name] = replace(obstacle, pose=pose_in_root)

    def _set_holder(self, name: str, link: str | None, touch_links: list[str]) -> None:
        obstacle = self._obstacle(name)
        for holder in [] if link is None else [link, *touch_links]:
            if holder not in self._links:
                raise InvalidInput(f"'{name}' cannot be held or touched by an {unknown('link', holder, self._links)}")
        if name in SENSED or (link is None and obstacle.link is None):
            raise InvalidInput(f"'{name}' {'is not attached' if link is None else 'cannot be attached'}")
        self._put(
            replace(obstacle, link=link, touch_links=tuple(touch_links)), Pose.from_matrix(self._frames.known(name))
        )

    def _remove(self, names: list[str]) -> None:
        """Remove things, with the markers on them and the pairs that name them."""
        for name in names:
            if name not in self.things and name not in SENSED:
                raise InvalidInput(unknown("obstacle or marker", name, self.things))
        gone = set(names)
        for name, thing in list(self.things.items()):
            if name in gone or (isinstance(thing, Marker) and thing.parent in gone):
                gone.add(name)
                del self.things[name]
        self.allowed = {names: None for names in self.allowed if gone.isdisjoint(names)}

    def _mark(self, message: Any) -> None:
        name, parent, pose = message.name, message.pose.header.frame_id or self._frames.root, message.pose.pose
        self._claim(name, Marker)
        if parent in MAP_NAMES:
            raise InvalidInput(f"marker '{name}' cannot be fixed to the map")
        if not self._frames.has(parent):
            raise InvalidInput(
                f"marker '{name}' is fixed to an {unknown('frame', parent, [*self._links, *self.things])}"
            )
        self.things[name] = Marker(name, parent, from_messages.pose(pose.position, pose.orientation))
        moved = {name}
        for other, thing in list(self.things.items()) if next(reversed(self.things)) != name else ():
            if other == name or (isinstance(thing, Marker) and thing.parent in moved):
                moved.add(other)
                self.things[other] = self.things.pop(other)
        if parent in moved:
            raise InvalidInput(f"marker '{name}' would be fixed to itself")

    def _pair(self, message: Any) -> Pair:
        for name in (message.first, message.second):
            if not self._frames.has(name) and name not in SENSED:
                raise InvalidInput(unknown("link or obstacle", name, [*self._links, *self.things]))
        return pair(message.first, message.second)

    def in_root(self, names: Iterable[str]) -> Scene:
        """Return some obstacles as they stand in the root frame."""
        names = dict.fromkeys(name for name in names if name not in SENSED)
        return Scene(
            [Obstacle(name, self._obstacle(name).shape, Pose.from_matrix(self._frames.known(name))) for name in names]
        )

    def apply(self, update: Any, meshes: MeshFiles | None) -> None:
        """Make the changes in the order of the message's fields.

        With no `meshes`, the obstacles that name a mesh file are left out.
        """
        sizes.require_at_most(max(len(update.add), len(update.markers)), sizes.OBSTACLES, "obstacles or markers")
        self.drops_cloud = update.clear or CLOUD in update.remove
        if update.clear or not set(update.remove).isdisjoint(MAP_NAMES):
            self.map = OccupancyMap()
        if update.clear:
            self.things.clear()
            self.allowed.clear()
        for name in update.detach:
            self._set_holder(name, None, [])
        self._remove(update.remove)
        added, attached = set(), {message.name for message in update.attach}
        for message in update.add:
            self._claim(message.name, Obstacle)
            if message.name in added:
                raise InvalidInput(f"the update adds two obstacles named '{message.name}'")
            if message.name not in attached and (link := getattr(self.things.get(message.name), "link", None)):
                how = "to replace it, also detach, remove or attach it in the same update"
                raise InvalidInput(f"'{message.name}' is held by '{link}'; {how}")
            added.add(message.name)
            if meshes is not None or not message.mesh_uri:
                self.things[message.name] = self._frames.obstacle(message, meshes or from_messages.mesh_files())
        for message in update.move:
            if message.name in MAP_NAMES:
                raise InvalidInput(f"'{message.name}' cannot be moved")
            self._put(self._obstacle(message.name), self._frames.pose(message.pose))
        for message in update.attach:
            self._set_holder(message.name, message.link, message.touch_links)
        for message in update.markers:
            self._mark(message)
        self.allowed.update(dict.fromkeys(map(self._pair, update.allow)))
        for message in update.disallow:
            self.allowed.pop(self._pair(message), None)
        if self.extras is not None:
            self.extras, pairs = self.extras.after(update, self.things).admitting(self.things, self._links)
            self.allowed.update(dict.fromkeys(sorted(pairs)))
        self.placed = [message.name for message in (*update.add, *update.move)]
