"""Poses in any frame: a link, an obstacle, a marker, or, where tf2 is installed, whatever it knows."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from rclpy.duration import Duration
from rclpy.time import Time

from komo_ros.collision.scene import Marker, Obstacle
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.pose import Pose, compose
from komo_ros.files.scene_file import MeshFiles
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.job import split_values
from komo_ros.ros import from_messages

_PATIENCE = 0.2  # seconds for a transform to arrive


class Transforms(Protocol):
    """A source of the frames that are neither links nor in the scene."""

    def lookup(self, root: str, frame: str, stamp: Any) -> Array:
        """Return T_root_frame, or raise InvalidInput."""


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

    def lookup(self, root: str, frame: str, stamp: Any, patience: float = _PATIENCE) -> Array:
        """Return T_root_frame at `stamp`, or the latest for zero. It blocks, so the executor must not call it."""
        if frame in self.fixed_frames:
            return self.fixed_frames[frame].matrix
        if self._buffer is None:
            raise InvalidInput("tf2_ros is not installed")
        try:
            found = self._buffer.lookup_transform(
                root, frame, Time.from_msg(stamp), Duration(seconds=patience)
            ).transform
        except self._error as error:
            raise InvalidInput(f"tf2: {error}") from None
        return from_messages.pose(found.translation, found.rotation).matrix


class Frames:
    """Frames at one state of the robot. `state` is asked for only if a frame moves with the joints."""

    def __init__(
        self,
        kinematics: Kinematics,
        tf: Transforms,
        things: Mapping[str, Obstacle | Marker],
        state: Callable[[], Mapping[str, float]],
    ) -> None:
        self._kinematics, self._tf, self._things, self._state = kinematics, tf, things, state
        self.root = kinematics.robot.links[0].name

    @functools.cached_property
    def _posed(self) -> tuple[Kinematics, Array]:
        q, held = split_values(self._kinematics, self._state(), "the start")
        return self._kinematics.holding(held), q

    def transform(self, header: Any) -> Array:
        """Return T_root_frame for a message's header. An empty frame is the root; an unknown one is an error."""
        name, links = header.frame_id, self._kinematics.skeleton.mounts
        name = name if name in links or name in self._things else name.removeprefix("/") or self.root
        if name in links or name in self._things:
            return self.known(name)
        try:
            return self._tf.lookup(self.root, name, header.stamp)
        except InvalidInput as error:
            raise InvalidInput(f"{unknown('frame', name, [*links, *self._things])} ({error})") from None

    def has(self, name: str) -> bool:
        """Return whether a frame is a link, an obstacle or a marker."""
        return name in self._things or name in self._kinematics.skeleton.mounts

    def known(self, name: str) -> Array:
        """Return T_root_frame of a link, an obstacle or a marker."""
        T = np.eye(4)
        while name in self._things:
            thing = self._things[name]
            T, name = thing.pose.matrix @ T, (thing.link or self.root) if isinstance(thing, Obstacle) else thing.parent
        carrier, T_carrier_link = self._kinematics.skeleton.mount(name)
        return np.asarray((self._posed[0].transform(name, self._posed[1]) if carrier else T_carrier_link) @ T)

    def pose(self, stamped: Any) -> Pose:
        """Return a PoseStamped in the root frame."""
        pose = from_messages.pose(stamped.pose.position, stamped.pose.orientation)
        return (
            pose
            if stamped.header.frame_id in ("", self.root)
            else compose(Pose.from_matrix(self.transform(stamped.header)), pose)
        )

    def obstacle(self, message: Any, meshes: MeshFiles) -> Obstacle:
        """Return an Obstacle, fixed in the world where its frame puts it now."""
        try:
            return Obstacle(message.name, from_messages.shape(message, meshes), self.pose(message.pose))
        except InvalidInput as error:
            raise InvalidInput(f"obstacle '{message.name}': {error}") from None
