"""The robot's groups, states and frames as MoveIt names them."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from builtin_interfaces.msg import Time
from sensor_msgs.msg import MultiDOFJointState
from std_msgs.msg import Header

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.description.limits import CartesianLimits
from komo_ros.description.shapes import Pose
from komo_ros.description.srdf import group_tips
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.objects import inverse, transform_of
from komo_ros.ros.moveit.records import (
    Code,
    PlannerParams,
    State,
    refused_as,
)
from komo_ros.ros.scene.update import Frames, Tf, Things

_IN_PLACE = 1e-6
_OFF_PLANE = 5e-3  # metres or radians
_LOGGER = logging.getLogger("komo_ros")


class VirtualJoint(NamedTuple):
    """A planar or floating joint of the SRDF, which carries the root link in a `frame` of tf2."""

    name: str
    frame: str
    is_planar: bool


def is_near(first: Pose, second: Pose, tolerance: float) -> bool:
    """Return whether two poses differ by no more than so many metres and radians."""
    return bool(np.abs(first.matrix - second.matrix).max() <= tolerance)


def _in_plane(pose: Pose) -> Pose:
    """Return what a planar joint keeps of a pose."""
    T = pose.matrix
    half = math.atan2(T[1, 0], T[0, 0]) / 2
    return Pose((T[0, 3], T[1, 3], 0.0), (0.0, 0.0, math.sin(half), math.cos(half)))


@dataclass
class RobotContext:
    """`groups` gives a group's planner. `measured` raises unless the state is fresh, and `last` is what is known."""

    groups: Callable[[str], Planner]
    srdf: Element
    tf: Tf
    measured: Callable[[], Mapping[str, float]]
    last: Callable[[], Mapping[str, float]]
    with_headroom: Callable[[dict[str, object]], dict[str, object]]
    cartesian_limits: CartesianLimits = field(default_factory=CartesianLimits)
    _assumed: set[str] = field(default_factory=set)
    _was_projected: bool = False

    def __post_init__(self) -> None:
        robot = self.groups("").robot
        self.planner_params, self.root = PlannerParams(robot.groups), robot.links[0].name
        self.virtual_joint: VirtualJoint | None = None
        for joint in self.srdf.iter("virtual_joint"):
            kind, frame = joint.get("type"), joint.get("parent_frame", "").removeprefix("/")
            if joint.get("child_link") == self.root and frame:  # as in MoveIt, the first such joint counts
                if kind in ("planar", "floating") and all(link.name != frame for link in robot.links):
                    self.virtual_joint = VirtualJoint(joint.get("name", ""), frame, kind == "planar")
                break
        self.planning_frame = self.virtual_joint.frame if self.virtual_joint else self.root

    @functools.cached_property
    def whole(self) -> Planner:
        """The planner of all joints."""
        own = self.groups("")
        return Planner(own.robot, None, own.parameters) if own.group else own

    def planner(self, group: str) -> Planner:
        """Return a group's planner. No name is the node's own group."""
        with refused_as(Code.INVALID_GROUP_NAME):
            return self.groups(group)

    def tip(self, planner: Planner) -> str:
        """Return the link that a request means if it names none."""
        robot = planner.robot
        last = next(joint.child for joint in reversed(robot.joints) if joint.name in planner.joint_names)
        return group_tips(robot, self.srdf).get(planner.group or "", last)

    def _parent(self, frame: str, stamp: Any) -> Array | None:
        """Return where tf2 has a virtual joint's parent. If it lacks that, warn once, and never wait for it again."""
        try:
            return self.tf.lookup(self.root, frame, stamp, *[0.0] * (frame in self._assumed))
        except InvalidInput:
            if frame not in self._assumed:
                _LOGGER.warning(f"tf2 does not give '{frame}', so it is taken to be at '{self.root}'")
            self._assumed.add(frame)
            return None

    def lookup(self, frame: str, stamp: Any) -> Array:
        """Return a frame of tf2. Where that lacks the parent of the SRDF's virtual joint, the root stands there."""
        if all(joint.get("parent_frame", "").removeprefix("/") != frame for joint in self.srdf.iter("virtual_joint")):
            return self.tf.lookup(self.root, frame, stamp)
        return np.eye(4) if (T := self._parent(frame, stamp)) is None else T

    def measured_root_pose(self, *, waits: bool = True) -> Pose | None:
        """Return where tf2 has the root link in the planning frame, if a virtual joint carries it."""
        T = None
        if joint := self.virtual_joint:
            with contextlib.suppress(InvalidInput):
                T = self._parent(joint.frame, Time()) if waits else self.tf.lookup(self.root, joint.frame, Time(), 0.0)
        return None if T is None else self._as_joint(inverse(Pose.from_matrix(T)))

    def root_pose_at(self, stamp: Any) -> Pose | None:
        """Return at once where the root link was at a time, or else where it was last measured."""
        try:
            return self._as_joint(inverse(Pose.from_matrix(self.tf.lookup(self.root, self.planning_frame, stamp, 0.0))))
        except InvalidInput:
            return self.measured_root_pose(waits=False)

    def _as_joint(self, pose: Pose) -> Pose:
        if not (self.virtual_joint and self.virtual_joint.is_planar):
            return pose
        if not self._was_projected and not is_near(pose, _in_plane(pose), _OFF_PLANE):
            self._was_projected = True
            _LOGGER.warning(
                f"'{self.root}' is not in the plane of the virtual joint '{self.virtual_joint.name}'; as in MoveIt, "
                f"its height and tilt in '{self.planning_frame}' are left out, which a floating joint would keep"
            )
        return _in_plane(pose)

    def given_root_pose(self, state: State) -> Pose | None:
        """Return the virtual joint's value in a state, if that has one. No other multi-DOF joint may be moved."""
        found, own = None, self.virtual_joint.name if self.virtual_joint else None
        with refused_as(Code.INVALID_ROBOT_STATE):
            for name, T in zip(state.bases.joint_names, state.bases.transforms, strict=False) if state.bases else ():
                pose, frame = from_messages.pose(T.translation, T.rotation), state.bases.header.frame_id
                if name == own and frame.removeprefix("/") not in ("", self.planning_frame):
                    raise InvalidInput(f"multi_dof_joint_state must be in '{self.planning_frame}', not in '{frame}'")
                if name == own:
                    found = self._as_joint(pose)
                elif not is_near(pose, Pose(), _IN_PLACE):
                    raise InvalidInput(
                        f"multi_dof_joint_state moves '{name}', which is no planar or floating virtual joint"
                    )
        return found

    def bases(self, root_pose: Pose) -> Any:
        """Return the MultiDOFJointState that places the root link."""
        message = MultiDOFJointState(header=Header(frame_id=self.planning_frame))
        if self.virtual_joint:
            message.joint_names, message.transforms = [self.virtual_joint.name], [transform_of(root_pose)]
        return message

    def joints(self, planner: Planner, state: State) -> dict[str, float]:
        """Return the joints that a state gives. Its velocities do not count, as in MoveIt."""
        if state.joints is None:
            return {}
        with refused_as(Code.INVALID_ROBOT_STATE):
            return from_messages.start_positions(state.joints, planner.robot, planner.joint_names)[0]

    def completed(self, planner: Planner, given: Mapping[str, float]) -> dict[str, float]:
        """Return a whole state. It needs fresh measurements only if some of the planned joints are not given."""
        return {**(self.last() if given.keys() >= set(planner.joint_names) else self.measured()), **given}


class FrameResolver(Frames):
    """The frames that a request may name, at one state: links, objects, subframes, fixed frames, and those of tf2."""

    def __init__(
        self, context: RobotContext, things: Things, extras: SceneExtras, state: Callable[[], Mapping[str, float]]
    ) -> None:
        def lookup(root: str, frame: str, stamp: Any) -> Array:
            if frame in extras.fixed_frames:
                return extras.fixed_frames[frame].matrix
            if context.virtual_joint is None:
                return context.lookup(frame, stamp)
            # A start state may put the root link elsewhere than tf2 has it, and tf2's frames do not go along.
            T_root_planning = inverse(extras.root_pose).matrix
            if frame == context.planning_frame:
                return T_root_planning
            measured = context.measured_root_pose() or extras.root_pose
            return T_root_planning @ measured.matrix @ context.lookup(frame, stamp)

        super().__init__(context.groups("").kinematics, lookup, things, state)
        self.root_pose, self._planning_frame = extras.root_pose, context.planning_frame

    def locate(self, frame: str) -> Pose:
        """Return where a frame is now, in the root frame. No name is the planning frame."""
        with refused_as(Code.FRAME_TRANSFORM_FAILURE):
            return Pose.from_matrix(self.transform(Header(frame_id=frame or self._planning_frame)))
