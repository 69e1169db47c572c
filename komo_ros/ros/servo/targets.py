"""From messages to the servo's targets, in the control process. Nothing here waits, not even for a transform."""

from collections.abc import Callable
from typing import Any

import numpy as np

from komo_ros.collision.scene import Scene
from komo_ros.common.arrays import Array
from komo_ros.common.errors import KomoError
from komo_ros.description.shapes import Pose
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.request import JointGoal, PoseGoal
from komo_ros.ros.base import from_messages
from komo_ros.ros.control.states import CurrentStateMonitor
from komo_ros.ros.scene.update import Frames, Things, things_of
from komo_ros.ros.servo.messages import FrameFound, FrameWanted, ServoOrder
from komo_ros.servo.commands import Jog, Twist
from komo_ros.supervisor.servo_stream import Aim, ServoStream

MakeAim = Callable[[Array], Aim]  # from T_root_frame of a message's header


def vectors_of(twist: Any) -> tuple[Array, Array]:
    """Return a geometry_msgs/Twist's linear and angular velocity."""
    linear, angular = twist.linear, twist.angular
    return np.array([linear.x, linear.y, linear.z]), np.array([angular.x, angular.y, angular.z])


def pose_in_root(message: Any, T_root_frame: Array) -> Pose:
    """Return a PoseStamped, given its frame."""
    return Pose.from_matrix(T_root_frame @ from_messages.pose(message.pose.position, message.pose.orientation).matrix)


class _FrameIsForeign(Exception):
    """It is no link and not in the scene."""


def _foreign(root: str, frame: str, stamp: Any) -> Array:
    raise _FrameIsForeign


class TargetReader:
    """Aims a stream at each message. A frame counts as it was at the message's stamp.

    The planner's process listens to tf2. So it is asked for those frames, for the newest message that waits for one.
    """

    def __init__(
        self,
        stream: ServoStream,
        order: ServoOrder,
        kinematics: Kinematics,
        states: CurrentStateMonitor,
        send: Callable[[FrameWanted], None],
    ) -> None:
        self._stream, self.order, self.kinematics, self._states, self._send = stream, order, kinematics, states, send
        self._things: tuple[Scene | None, Things] = None, {}
        self._asked: tuple[MakeAim, float] | None = None  # for which a frame was, unless a newer target counts
        self._next: tuple[Any, MakeAim, float] | None = None
        self._is_asking = False

    def pose(self, message: Any) -> None:
        """Take a PoseStamped."""
        self.take(message.header, lambda T: self.goal_at(pose_in_root(message, T)))

    def goal_at(self, pose: Pose) -> PoseGoal:
        """Return the target for a pose in the root frame."""
        return PoseGoal(self.order.frame, pose, align_axes=self.order.align_axes)

    def twist(self, message: Any) -> None:
        """Take a TwistStamped, whose frame gives only the axes."""
        self.take(message.header, lambda T: Twist(self.order.frame, *np.array(vectors_of(message.twist)) @ T[:3, :3].T))

    def joints(self, message: Any) -> None:
        """Take a JointState's positions."""
        values = from_messages.joint_values
        self.take(message.header, lambda _: JointGoal(values(message, "position", "the target")), has_frame=False)

    def jog(self, message: Any) -> None:
        """Take a JointState's velocities."""
        values = from_messages.joint_values
        self.take(message.header, lambda _: Jog(values(message, "velocity", "the jog")), has_frame=False)

    def take(self, header: Any, make: MakeAim, *, has_frame: bool = True) -> None:
        """Aim at what `make` returns. A message without a stamp is taken to be new."""
        stamp = from_messages.seconds(header.stamp)
        time = stamp or self._states.now()
        try:
            self._aim(lambda: make(self._frames(stamp).transform(header) if has_frame else np.eye(4)), time)
            self._asked = self._next = None
        except _FrameIsForeign:
            self._next = header, make, time
            self._ask()

    def _frames(self, stamp: float) -> Frames:
        if (scene := self._stream.surroundings.news.scene) is not self._things[0]:
            self._things = scene, things_of(scene)
        return Frames(self.kinematics, _foreign, self._things[1], lambda: self._states.positions(stamp))

    def transform(self, link: str) -> Array:
        """Return T_root_link, as it is measured now."""
        return self._frames(0.0).known(link)

    def _aim(self, make: Callable[[], Aim], time: float) -> None:
        try:
            with np.errstate(invalid="ignore", over="ignore"):  # the servo refuses what is not finite
                self._stream.aim(make(), time)
        except KomoError as error:
            self._stream.refuse(str(error))

    def _ask(self) -> None:
        if self._next and not self._is_asking:
            (header, make, time), self._next, self._is_asking = self._next, None, True
            self._asked = make, time
            self._send(FrameWanted(header))

    def frame_found(self, answer: FrameFound) -> None:
        """Aim at the target that has waited for a frame."""
        asked, found, self._asked, self._is_asking = self._asked, answer.found, None, False
        if asked and isinstance(found, str):
            self._stream.refuse(found)
        elif asked and not isinstance(found, str):
            self._aim(lambda: asked[0](found), asked[1])
        self._ask()
