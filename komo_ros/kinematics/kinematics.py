"""The kinematic engine that task maps read: its protocol, the built-in one, and the planned joints' limits."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.description.model import Robot
from komo_ros.jit.decorators import inline_kernel, lean_kernel, shared_kernel
from komo_ros.jit.vectors import pack
from komo_ros.kinematics.dynamics import GRAVITY, Dynamics, inverse_dynamics
from komo_ros.kinematics.tree import KinematicTree, frame_states, jacobian_derivatives, write_transform

Rates = tuple[Array, Array]  # the limits of velocity and acceleration


class FrameStates(NamedTuple):
    """One frame at S configurations of n joints, all in the axes of the root."""

    position: Array  # (S, 3)
    rotation: Array  # (S, 3, 3)
    linear: Array  # (S, 3, n), the Jacobian of the position
    angular: Array  # (S, 3, n), from joint velocities to the frame's angular velocity


class KinematicEngine(Protocol):
    """Maps configurations to frames. This is all that the maps of joints and frames need."""

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The joints that a configuration gives values for, in order."""
        ...

    def frame(self, name: str, q: Array) -> FrameStates:
        """Return a frame at each row of `q` (S, n)."""
        ...


@inline_kernel
def joint_seconds(travel: float, rates: Rates, joint: int) -> float:
    """Return the least time in which one joint can `travel` from rest to rest, on a trapezoidal velocity profile."""
    distance, acceleration = abs(travel), rates[1][joint]
    peak = min(np.sqrt(distance * acceleration) + 1e-300, rates[0][joint])
    return float(distance / peak + peak / acceleration)


@shared_kernel
def seconds_between(first: Array, last: Array, rates: Rates) -> float:
    """Return the least time for a motion from rest to rest between two states."""
    most = 0.0
    for j in range(len(first)):
        most = max(most, joint_seconds(last[j] - first[j], rates, j))
    return most


@lean_kernel
def _write_seconds(travels: Array, rates: Rates, out: Array) -> None:
    """Write the least time for each row of joint `travels`."""
    for i in range(len(out)):
        out[i] = 0.0
        for j in range(travels.shape[1]):
            out[i] = max(out[i], joint_seconds(travels[i, j], rates, j))


class Limits(NamedTuple):
    """One value for each planned joint; infinite where there is no limit."""

    lower: Array
    upper: Array
    velocity: Array
    acceleration: Array
    jerk: Array
    effort: Array

    def time_bound(self, travel: Array) -> Array:
        """Return the seconds that no motion from rest to rest over each `travel` (..., n) can beat."""
        travels = np.array(travel, float, order="C")
        seconds = np.empty(travels.shape[:-1])
        _write_seconds(travels.reshape(seconds.size, len(self.velocity)), self[2:4], seconds.reshape(-1))
        return seconds


class Kinematics:
    """Frames, Jacobians and dynamics of `robot` as functions of the joints of `group`.

    Other joints are locked at zero, or at the limit nearest to it. Batches have time as their first axis.
    """

    def __init__(self, robot: Robot, group: str | None = None) -> None:
        self.robot = robot
        self.joint_names = robot.group_joints(group)
        if not self.joint_names:
            raise InvalidInput(f"{f'group {group!r}' if group else 'the robot'} has no movable joint")
        by_name = {joint.name: joint for joint in robot.joints}
        planned = [by_name[name] for name in self.joint_names]
        self.limits = Limits(*(np.array([getattr(joint, name) for joint in planned]) for name in Limits._fields))
        self.kinematic_tree = KinematicTree(robot, self.joint_names)  # for this package's own use

    def holding(self, values: Mapping[str, float]) -> "Kinematics":
        """Return a copy with the joints outside the group locked at `values`."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), kinematic_tree=self.kinematic_tree.holding(values))
        return other

    def frame(self, name: str, q: ArrayLike) -> FrameStates:
        """Return a frame and its Jacobians at each row of `q` (S, n), from one compiled call."""
        body, T = self.kinematic_tree.placement(name)
        poses, jacobians = frame_states(self.kinematic_tree.bodies, body, pack(T).copy(), self.kinematic_tree.batch(q))
        return FrameStates(poses[:, 3], poses[:, :3].transpose(0, 2, 1), jacobians[:, :3], jacobians[:, 3:])

    def transform(self, name: str, q: ArrayLike) -> Array:
        """Return T_root_frame (4, 4) at one configuration."""
        (body, T_body_frame), tree = self.kinematic_tree.placement(name), self.kinematic_tree
        write_transform(tree.bodies, body, T_body_frame.copy(), tree.batch(q)[0], T := np.empty((4, 4)))
        return T

    def jacobian_derivatives(self, name: str, q: ArrayLike) -> Array:
        """Return (S, 6, n, n): how the frame's linear and angular Jacobian changes with each joint (last axis)."""
        body, T = self.kinematic_tree.placement(name)
        return jacobian_derivatives(self.kinematic_tree.bodies, body, pack(T).copy(), self.kinematic_tree.batch(q))

    def _dynamics(self) -> Dynamics:
        if not (dynamics := dynamics_of(self)).masses["mass"].sum() > 0:
            raise InvalidInput("the URDF gives no link a mass")
        return dynamics

    def center_of_mass(self, q: ArrayLike) -> tuple[Array, Array]:
        """Return the centre of mass of all links (S, 3), and its Jacobian (S, 3, n)."""
        path, masses = self.kinematic_tree.batch(q), self._dynamics().masses
        center, jacobian, offset = np.zeros((len(path), 3)), np.zeros((len(path), 3, path.shape[1])), np.eye(4, 3)
        for body in np.flatnonzero(masses["mass"]).tolist():
            offset[3] = masses["moment"][body] / masses["mass"][body]
            share = masses["mass"][body] / masses["mass"].sum()
            poses, jacobians = frame_states(self.kinematic_tree.bodies, body, offset, path)
            center, jacobian = center + share * poses[:, 3], jacobian + share * jacobians[:, :3]
        return center, jacobian

    def inverse_dynamics(self, q: ArrayLike, velocity: ArrayLike, acceleration: ArrayLike) -> tuple[Array, Array]:
        """Return M(q) q'' + F(q, q') (S, n), and its derivatives (S, n, 3, n) by the three arguments.

        Gravity is along the robot's `gravity_direction`. A `Planner.world` counts what is held. Friction is left out.
        """
        states = np.stack([self.kinematic_tree.batch(part) for part in (q, velocity, acceleration)], axis=1)
        return inverse_dynamics(self._dynamics(), states)


def dynamics_of(kinematics: Kinematics, effort_scaling: float = 1.0) -> Dynamics:
    """Return the robot's dynamics, with a share of its effort limits. Those of a collision world count what is held."""
    tree, gravity = kinematics.kinematic_tree, GRAVITY * np.array(kinematics.robot.gravity_direction)
    return Dynamics(tree.bodies, tree.masses, gravity, effort_scaling * kinematics.limits.effort)
