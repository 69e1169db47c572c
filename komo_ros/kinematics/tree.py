"""A robot as the kernels read it: one body for each movable joint, and the frames that are fixed to them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common.arrays import Array, Records, read_only
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Robot
from komo_ros.jit.vectors import pack
from komo_ros.kinematics.forward import BODY


class FramePlacement(NamedTuple):
    """The body that a frame is fixed to, and its pose on that body."""

    body: int
    T_body_frame: Array


def _z_onto(axis: Array) -> Array:
    """Return a transform that turns the z axis onto `axis`."""
    T, x = np.eye(4), np.cross(np.eye(3)[np.abs(axis).argmin()], axis)
    x /= np.linalg.norm(x)
    T[:3, :3] = np.column_stack([x, np.cross(axis, x), axis])
    return T


class KinematicTree:
    """The `bodies` of a robot, and the `placements` of its frames on them.

    `locked` has the values of the joints that are not planned. `periodic` marks the planned joints for which a full
    turn changes nothing.
    """

    def __init__(self, robot: Robot, joint_names: tuple[str, ...]) -> None:
        self._joints = [joint for joint in robot.joints if joint.kind != "fixed"]
        self.locked = {
            joint.name: min(max(0.0, joint.lower), joint.upper)
            for joint in self._joints
            if joint.mimic is None and joint.name not in joint_names
        }
        # A joint is periodic only if whatever mimics it makes whole turns too.
        uneven = {j.mimic.source for j in self._joints if j.mimic and (j.kind == "prismatic" or j.mimic.multiplier % 1)}
        turning = {joint.name for joint in self._joints if joint.kind != "prismatic"} - uneven
        self.periodic = np.array([name in turning for name in joint_names])
        self.bodies: Records = np.zeros(len(self._joints) + 1, BODY)
        self.placements = self._build_bodies(robot, {name: index for index, name in enumerate(joint_names)})
        self.bodies["offset"][1:] = self._offsets(self.locked)
        read_only(self.bodies)

    def _build_bodies(self, robot: Robot, variables: Mapping[str, int]) -> Mapping[str, FramePlacement]:
        """Fill the bodies, and return where each link is fixed."""
        placements = {robot.links[0].name: FramePlacement(0, np.eye(4))}
        self.bodies[0], count = (pack(np.eye(4)), 0, 0, -1, 0, False), 0
        for joint in robot.joints:
            parent, T_body_parent = placements[joint.parent]
            T_body_joint = T_body_parent @ joint.T_parent_joint
            if joint.kind == "fixed":
                placements[joint.child] = FramePlacement(parent, T_body_joint)
                continue
            count += 1
            source, multiplier = (joint.mimic.source, joint.mimic.multiplier) if joint.mimic else (joint.name, 1.0)
            turn = _z_onto(joint.axis)
            origin = pack(T_body_joint @ turn)
            self.bodies[count] = (origin, multiplier, 0, variables.get(source, -1), parent, joint.kind == "prismatic")
            placements[joint.child] = FramePlacement(count, turn.T)
        return placements

    def _offsets(self, locked: Mapping[str, float]) -> list[float]:
        return [
            j.mimic.offset + j.mimic.multiplier * locked.get(j.mimic.source, 0.0)
            if j.mimic
            else locked.get(j.name, 0.0)
            for j in self._joints
        ]

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.bodies = read_only(self.bodies.view(BODY))  # Numba dispatches on a record type's identity

    def holding(self, values: Mapping[str, float]) -> "KinematicTree":
        """Return a copy with the joints outside the group locked at `values`."""
        for name in values:
            if name not in self.locked:
                raise InvalidInput(unknown("joint outside the group", name, self.locked))
        other = object.__new__(KinematicTree)
        vars(other).update(vars(self))
        if values:
            other.locked, other.bodies = {**self.locked, **values}, self.bodies.copy()
            other.bodies["offset"][1:] = self._offsets(other.locked)
            read_only(other.bodies)
        return other

    def placement(self, name: str) -> FramePlacement:
        """Return where a frame is fixed."""
        if name not in self.placements:
            raise InvalidInput(unknown("frame", name, self.placements))
        return self.placements[name]

    def driven(self, body: int) -> int:
        """Return the nearest body, from this one to the root, whose joint is planned; zero if there is none."""
        while body and self.bodies["variable"][body] < 0:
            body = self.bodies["parent"][body]
        return int(body)

    def moves(self, body: int, against: int = 0) -> bool:
        """Return whether a planned joint moves a body against another, which by default is the root."""
        return self.driven(body) != self.driven(against)

    def batch(self, q: ArrayLike) -> Array:
        """Return one or more configurations as an array (S, n) that a kernel takes."""
        path = np.array(q, dtype=float, order="C", ndmin=2)
        if path.ndim != 2 or path.shape[1] != len(self.periodic):
            raise InvalidInput(f"a configuration has {len(self.periodic)} values, but the shape given is {path.shape}")
        return path
