"""The robot model: what is known of a robot once its files are read. It refers to no file, and can be pickled."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.shapes import Shape

DOWN = (0.0, 0.0, -1.0)
FOLLOWS, GRIPS, GRIPS_PARALLEL = KINDS = ("FollowJointTrajectory", "GripperCommand", "ParallelGripperCommand")


class ModelWarning(NamedTuple):
    """A sentence about the robot's files. It matters to plans that move one of `joints`; with None, to all."""

    text: str
    joints: Sequence[str] | None = None


@dataclass(frozen=True)
class Mimic:
    """A joint's value is `multiplier * source + offset`. The source itself mimics nothing."""

    source: str
    multiplier: float
    offset: float


@dataclass(frozen=True, eq=False)
class Joint:
    """A joint with at most one degree of freedom. A limit that does not exist is infinite.

    The velocity and acceleration limits of a movable joint that mimics no other are finite and positive.
    Plans keep within `lower` and `upper`, which are the soft limits if there are any.
    """

    name: str
    kind: Literal["fixed", "revolute", "continuous", "prismatic"]
    parent: str
    child: str
    T_parent_joint: Array  # (4, 4)
    axis: Array  # (3,), of length one, in the joint's frame
    lower: float = -math.inf
    upper: float = math.inf
    velocity: float = math.inf
    acceleration: float = math.inf
    jerk: float = math.inf
    effort: float = math.inf
    mimic: Mimic | None = None
    outer: tuple[float, float] | None = None  # the hard limits, where they may differ from `lower` and `upper`

    @property
    def hard_limits(self) -> tuple[float, float]:
        """The positions within which a plan may start."""
        return self.outer or (self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Collision:
    """One collision shape of a link."""

    shape: Shape
    T_link_shape: Array  # (4, 4)


@dataclass(frozen=True, eq=False)
class Inertia:
    """Mass, centre of mass (3,) and the inertia tensor (3, 3) about it, all in the link's axes."""

    mass: float
    center: Array
    tensor: Array


@dataclass(frozen=True, eq=False)
class Link:
    """A rigid part of the robot."""

    name: str
    collisions: tuple[Collision, ...] = ()
    inertia: Inertia | None = None


@dataclass(frozen=True, eq=False)
class Robot:
    """A robot's links, joints, groups and named states, as `load_robot` returns them.

    `links[0]` is the root, parents come before their children, and `joints[i]` carries `links[i + 1]`.
    """

    name: str
    links: tuple[Link, ...]
    joints: tuple[Joint, ...]
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # movable joints that mimic no other
    states: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)  # group, state, joint
    disabled_pairs: frozenset[frozenset[str]] | None = None  # of links; None without an SRDF
    warnings: tuple[str, ...] = ()
    doubts: tuple[ModelWarning, ...] = field(default=(), repr=False)  # the warnings, with the joints that each concerns
    gravity_direction: tuple[float, ...] = DOWN  # a unit vector in the axes of the root link

    def group_joints(self, group: str | None = None) -> tuple[str, ...]:
        """Return the joints that `group` plans. Without a group: every movable joint that mimics no other."""
        if not group:
            return tuple(joint.name for joint in self.joints if joint.kind != "fixed" and joint.mimic is None)
        if not self.groups:
            raise InvalidInput(f"there is no group '{group}': give an SRDF that has it, or no group to plan all joints")
        if group not in self.groups:
            raise InvalidInput(unknown("group", group, self.groups))
        return self.groups[group]


class Controller(NamedTuple):
    """One that has no `action` is only heard on its `topic`. A gripper is sent the sum of its joints' goals."""

    name: str
    joints: tuple[str, ...]
    topic: str = ""
    action: str = ""
    kind: str = FOLLOWS
    max_effort: float = 0.0
    max_velocity: float = 0.0
    allow_failure: bool = False  # a gripper that gives up against an object has done its job
