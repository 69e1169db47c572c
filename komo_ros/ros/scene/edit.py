"""Applying a SceneUpdate to a copy of the scene."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.pose import Pose, compose
from komo_ros.files.scene_file import MeshFiles
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.ros import from_messages
from komo_ros.ros.scene.frames import Frames, Tf

if TYPE_CHECKING:
    from komo_ros.ros.moveit.terms import Terms

CLOUD = "point_cloud"  # the obstacle that the cloud topic feeds

Pair = tuple[str, str]


def things_of(scene: Scene) -> dict[str, Obstacle | Marker]:
    """Return a scene's obstacles and markers by name."""
    return {
        **{obstacle.name: obstacle for obstacle in scene.obstacles},
        **{marker.name: marker for marker in scene.markers},
    }


def scene_of(
    things: Mapping[str, Obstacle | Marker], allowed: Iterable[Pair], link_padding: Mapping[str, float]
) -> Scene:
    """Return a scene. Pairs with the cloud count only while there is one."""
    obstacles = [thing for thing in things.values() if isinstance(thing, Obstacle)]
    markers = [thing for thing in things.values() if isinstance(thing, Marker)]
    pairs = [pair for pair in allowed if CLOUD in things or CLOUD not in pair]
    return Scene(obstacles, markers, pairs, link_padding=link_padding)


class SceneEdit:
    """`things` and `allowed` after the changes made so far. A marker always follows its parent in `things`.

    `terms` are there once MoveIt's interface has changed the scene, and then count for every update.
    """

    def __init__(
        self,
        kinematics: Kinematics,
        tf: Tf,
        state: Callable[[], Mapping[str, float]],
        scene: Scene,
        allowed: Iterable[Pair],
        terms: "Terms | None" = None,
    ) -> None:
        self.things, self.allowed = things_of(scene), dict.fromkeys(allowed)
        self.link_padding, self.terms, self.drops_cloud = scene.link_padding, terms, False
        self._links, self._frames = kinematics.skeleton.mounts, Frames(kinematics, tf, self.things, state)

    def _obstacle(self, name: str) -> Obstacle:
        if not isinstance(thing := self.things.get(name), Obstacle):
            raise InvalidInput(
                unknown("obstacle", name, [key for key, other in self.things.items() if isinstance(other, Obstacle)])
            )
        return thing

    def _claim(self, name: str, kind: type) -> None:
        if name in self._links or name == CLOUD or (name in self.things and not isinstance(self.things[name], kind)):
            raise InvalidInput(f"the name '{name}' is taken by a link, the point cloud or a thing of another kind")

    def _put(self, obstacle: Obstacle, pose_in_root: Pose) -> None:
        if obstacle.link is not None:
            T_link_root = np.linalg.inv(self._frames.known(obstacle.link)).astype(float)
            pose_in_root = compose(Pose.from_matrix(T_link_root), pose_in_root)
        self.things[obstacle.name] = replace(obstacle, pose=pose_in_root)

    def _hand_over(self, name: str, link: str | None, touch_links: list[str]) -> None:
        obstacle = self._obstacle(name)
        for holder in [] if link is None else [link, *touch_links]:
            if holder not in self._links:
                raise InvalidInput(f"'{name}' cannot be held or touched by an {unknown('link', holder, self._links)}")
        if name == CLOUD or (link is None and obstacle.link is None):
            raise InvalidInput(f"'{name}' {'is not attached' if link is None else 'cannot be attached'}")
        self._put(
            replace(obstacle, link=link, touch_links=tuple(touch_links)), Pose.from_matrix(self._frames.known(name))
        )

    def _remove(self, names: list[str]) -> None:
        """Remove things, with the markers on them and the pairs that name them."""
        for name in names:
            if name not in self.things and name != CLOUD:
                raise InvalidInput(unknown("obstacle or marker", name, self.things))
        gone = set(names)
        for name, thing in list(self.things.items()):
            if name in gone or (isinstance(thing, Marker) and thing.parent in gone):
                gone.add(name)
                del self.things[name]
        self.allowed = {pair: None for pair in self.allowed if gone.isdisjoint(pair)}

    def _mark(self, message: Any) -> None:
        name, parent, pose = message.name, message.pose.header.frame_id or self._frames.root, message.pose.pose
        self._claim(name, Marker)
        if parent not in self._links and parent not in self.things:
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
            if name not in self._links and name not in self.things and name != CLOUD:
                raise InvalidInput(unknown("link or obstacle", name, [*self._links, *self.things]))
        return min(message.first, message.second), max(message.first, message.second)

    def placed(self, names: Iterable[str]) -> Scene:
        """Return some obstacles as they stand in the root frame."""
        names = dict.fromkeys(name for name in names if name != CLOUD)
        return Scene(
            [Obstacle(name, self._obstacle(name).shape, Pose.from_matrix(self._frames.known(name))) for name in names]
        )

    def apply(self, update: Any, meshes: MeshFiles | None) -> list[str]:
        """Make the changes in the order of the message's fields. Return the obstacles that were added or moved.

        With no `meshes`, the obstacles that name a mesh file are left out.
        """
        sizes.require_at_most(max(len(update.add), len(update.markers)), sizes.OBSTACLES, "obstacles or markers")
        self.drops_cloud = update.clear or CLOUD in update.remove
        if update.clear:
            self.things.clear()
            self.allowed.clear()
        for name in update.detach:
            self._hand_over(name, None, [])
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
            self._put(self._obstacle(message.name), self._frames.pose(message.pose))
        for message in update.attach:
            self._hand_over(message.name, message.link, message.touch_links)
        for message in update.markers:
            self._mark(message)
        self.allowed.update(dict.fromkeys(map(self._pair, update.allow)))
        for message in update.disallow:
            self.allowed.pop(self._pair(message), None)
        if self.terms is not None:
            self.terms, pairs = self.terms.after(update, self.things).admitting(self.things, self._links)
            self.allowed.update(dict.fromkeys(sorted(pairs)))
        return [message.name for message in (*update.add, *update.move)]
