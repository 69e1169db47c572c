"""The robot's groups, states and frames as MoveIt names them."""

import functools
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from std_msgs.msg import Header

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.description.limits import CartesianLimits
from komo_ros.description.shapes import Pose
from komo_ros.description.srdf import group_tips
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages
from komo_ros.ros.moveit.records import (
    Code,
    MoveItError,
    PlannerParams,
    State,
    refused_as,
)
from komo_ros.ros.scene.update import Frames, Tf, Things

_IN_PLACE = 1e-6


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

    def __post_init__(self) -> None:
        self.planner_params = PlannerParams(self.groups("").robot.groups)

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

    def lookup(self, root: str, frame: str, stamp: Any) -> Array:
        """Return a frame of tf2. Where that lacks the parent of the SRDF's virtual joint, the root stands there."""
        if all(joint.get("parent_frame", "").removeprefix("/") != frame for joint in self.srdf.iter("virtual_joint")):
            return self.tf.lookup(root, frame, stamp)
        try:
            return self.tf.lookup(root, frame, stamp, *[0.0] * (frame in self._assumed))
        except InvalidInput:
            if frame not in self._assumed:
                logging.getLogger("komo_ros").warning(f"tf2 does not give '{frame}', so it is taken to be at '{root}'")
            self._assumed.add(frame)
            return np.eye(4)

    def joints(self, planner: Planner, state: State) -> dict[str, float]:
        """Return the joints that a state gives. Its velocities do not count, as in MoveIt."""
        for name, T in zip(state.bases.joint_names, state.bases.transforms, strict=False) if state.bases else ():
            if np.abs(from_messages.pose(T.translation, T.rotation).matrix - np.eye(4)).max() > _IN_PLACE:
                message = f"multi_dof_joint_state moves '{name}', which is not supported; poses are in the root link"
                raise MoveItError(Code.INVALID_ROBOT_STATE, message)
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
        self, context: RobotContext, things: Things, fixed: Mapping[str, Pose], state: Callable[[], Mapping[str, float]]
    ) -> None:
        def lookup(root: str, frame: str, stamp: Any) -> Array:
            return fixed[frame].matrix if frame in fixed else context.lookup(root, frame, stamp)

        super().__init__(context.groups("").kinematics, lookup, things, state)

    def locate(self, frame: str) -> Pose:
        """Return where a frame is now, in the root frame. No name is the root."""
        with refused_as(Code.FRAME_TRANSFORM_FAILURE):
            return Pose.from_matrix(self.transform(Header(frame_id=frame)))
