"""The built-in engine: a robot with a chosen set of planned joints."""

import copy
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common.arrays import Array, Records
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.vectors import pack
from komo_ros.kinematics import chain, dynamics
from komo_ros.kinematics.engine import FrameStates
from komo_ros.kinematics.model import Robot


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
        distance, v, a = np.abs(travel), self.velocity, self.acceleration
        return np.asarray(np.where(distance > v * v / a, distance / v + v / a, 2 * np.sqrt(distance / a)).max(axis=-1))


class Mount(NamedTuple):
    """Where a frame is fixed."""

    carrier: int
    T_carrier_frame: Array


def _z_onto(axis: Array) -> Array:
    """Return a transform that turns the z axis onto `axis`."""
    T, x = np.eye(4), np.cross(np.eye(3)[np.abs(axis).argmin()], axis)
    x /= np.linalg.norm(x)
    T[:3, :3] = np.column_stack([x, np.cross(axis, x), axis])
    return T


class Kinematics:
    """Frames, Jacobians and dynamics of `robot` as functions of the joints of `group`.

    Other joints are held at zero, or at the limit nearest to it. Batches have time as their first axis.
    """

    def __init__(self, robot: Robot, group: str | None = None) -> None:
        self.robot = robot
        self.joint_names = robot.group_joints(group)
        if not self.joint_names:
            raise InvalidInput(f"{f'group {group!r}' if group else 'the robot'} has no movable joint")
        self._joints = [joint for joint in robot.joints if joint.kind != "fixed"]
        by_name = {joint.name: joint for joint in self._joints}
        planned = [by_name[name] for name in self.joint_names]
        self.limits = Limits(*(np.array([getattr(joint, name) for joint in planned]) for name in Limits._fields))
        self._held = {
            joint.name: min(max(0.0, joint.lower), joint.upper)
            for joint in self._joints
            if joint.mimic is None and joint.name not in self.joint_names
        }
        # A full turn of such a joint changes nothing: whatever mimics it makes whole turns too.
        uneven = {j.mimic.source for j in self._joints if j.mimic and (j.kind == "prismatic" or j.mimic.multiplier % 1)}
        self._periodic = np.array([joint.kind != "prismatic" and joint.name not in uneven for joint in planned])
        self._carriers: Records = np.zeros(len(self._joints) + 1, chain.CARRIER)
        self._mounts = {robot.links[0].name: Mount(0, np.eye(4))}
        self._build_carriers()
        self._set_offsets()

    def _build_carriers(self) -> None:
        variables = {name: index for index, name in enumerate(self.joint_names)}
        self._carriers[0], count = (pack(np.eye(4)), 0, 0, -1, 0, False), 0
        for joint in self.robot.joints:
            parent, T_carrier_parent = self._mounts[joint.parent]
            T_carrier_joint = T_carrier_parent @ joint.T_parent_joint
            if joint.kind == "fixed":
                self._mounts[joint.child] = Mount(parent, T_carrier_joint)
                continue
            count += 1
            source, multiplier = (joint.mimic.source, joint.mimic.multiplier) if joint.mimic else (joint.name, 1.0)
            turn = _z_onto(joint.axis)
            origin = pack(T_carrier_joint @ turn)
            self._carriers[count] = (
                origin,
                multiplier,
                0,
                variables.get(source, -1),
                parent,
                joint.kind == "prismatic",
            )
            self._mounts[joint.child] = Mount(count, turn.T)

    def _set_offsets(self) -> None:
        held = self._held
        self._carriers["offset"][1:] = [
            j.mimic.offset + j.mimic.multiplier * held.get(j.mimic.source, 0.0) if j.mimic else held.get(j.name, 0.0)
            for j in self._joints
        ]

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._carriers = self._carriers.view(chain.CARRIER)  # Numba dispatches on the identity of a record type

    def holding(self, values: Mapping[str, float]) -> "Kinematics":
        """Return a copy that holds joints outside the group at `values`."""
        other = copy.copy(self)
        for name in values:
            if name not in self._held:
                raise InvalidInput(unknown("joint outside the group", name, self._held))
        if values:
            other._held, other._carriers = {**self._held, **values}, self._carriers.copy()
            other._set_offsets()
        return other

    def _mount(self, name: str) -> Mount:
        if name not in self._mounts:
            raise InvalidInput(unknown("frame", name, self._mounts))
        return self._mounts[name]

    def _batch(self, q: ArrayLike) -> Array:
        path = np.array(q, dtype=float, order="C", ndmin=2)
        if path.ndim != 2 or path.shape[1] != len(self.joint_names):
            raise InvalidInput(
                f"a configuration has {len(self.joint_names)} values, but the shape given is {path.shape}"
            )
        return path

    def frame(self, name: str, q: ArrayLike) -> FrameStates:
        """Return a frame and its Jacobians at each row of `q` (S, n), from one compiled call."""
        carrier, T = self._mount(name)
        poses, jacobians = chain.frame_states(self._carriers, carrier, pack(T).copy(), self._batch(q))
        return FrameStates(poses[:, 3], poses[:, :3].transpose(0, 2, 1), jacobians[:, :3], jacobians[:, 3:])

    def transform(self, name: str, q: ArrayLike) -> Array:
        """Return T_root_frame (4, 4) at one configuration."""
        states, T = self.frame(name, q), np.eye(4)
        T[:3, :3], T[:3, 3] = states.rotation[0], states.position[0]
        return T

    def jacobian_derivatives(self, name: str, q: ArrayLike) -> Array:
        """Return (S, 6, n, n): how the frame's linear and angular Jacobian changes with each joint (last axis)."""
        carrier, T = self._mount(name)
        return chain.jacobian_derivatives(self._carriers, carrier, pack(T).copy(), self._batch(q))

    @functools.cached_property
    def _masses(self) -> Records:
        masses = np.zeros(len(self._carriers), dynamics.MASS)
        for link in self.robot.links:
            if link.inertia is not None:
                carrier, T = self._mounts[link.name]
                mass, center = link.inertia.mass, T[:3, :3] @ link.inertia.center + T[:3, 3]
                shift = mass * (center @ center * np.eye(3) - np.outer(center, center))
                masses["mass"][carrier] += mass
                masses["moment"][carrier] += mass * center
                masses["tensor"][carrier, :3] += T[:3, :3] @ link.inertia.tensor @ T[:3, :3].T + shift
        if not masses["mass"].sum() > 0:
            raise InvalidInput("the URDF gives no link a mass")
        return masses

    def center_of_mass(self, q: ArrayLike) -> tuple[Array, Array]:
        """Return the centre of mass of all links (S, 3), and its Jacobian (S, 3, n)."""
        moments, jacobians = dynamics.mass_moments(self._carriers, self._masses, self._batch(q))
        total = self._masses["mass"].sum()
        return moments / total, jacobians / total

    def inverse_dynamics(self, q: ArrayLike, velocity: ArrayLike, acceleration: ArrayLike) -> tuple[Array, Array]:
        """Return M(q) q'' + F(q, q') (S, n), and its derivatives (S, n, 3, n) by the three arguments.

        Gravity is along the root's -z. Friction and held objects are not counted.
        """
        states = np.stack([self._batch(q), self._batch(velocity), self._batch(acceleration)], axis=1)
        return dynamics.inverse_dynamics(self._carriers, self._masses, states)
