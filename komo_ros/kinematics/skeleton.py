"""A robot as the kernels read it: one carrier for each movable joint, and the frames that are fixed to them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common.arrays import Array, Records, read_only
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.vectors import pack
from komo_ros.description.model import Robot
from komo_ros.kinematics import chain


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


class Skeleton:
    """`held` places the joints outside the group, and `periodic` marks the planned ones that may lose a full turn."""

    def __init__(self, robot: Robot, joint_names: tuple[str, ...]) -> None:
        self._joints = [joint for joint in robot.joints if joint.kind != "fixed"]
        self.held = {
            joint.name: min(max(0.0, joint.lower), joint.upper)
            for joint in self._joints
            if joint.mimic is None and joint.name not in joint_names
        }
        # A full turn of such a joint changes nothing: whatever mimics it makes whole turns too.
        uneven = {j.mimic.source for j in self._joints if j.mimic and (j.kind == "prismatic" or j.mimic.multiplier % 1)}
        turning = {joint.name for joint in self._joints if joint.kind != "prismatic"} - uneven
        self.periodic = np.array([name in turning for name in joint_names])
        self.carriers: Records = np.zeros(len(self._joints) + 1, chain.CARRIER)
        self.mounts = self._build_carriers(robot, {name: index for index, name in enumerate(joint_names)})
        self.carriers["offset"][1:] = self._offsets(self.held)
        read_only(self.carriers)

    def _build_carriers(self, robot: Robot, variables: Mapping[str, int]) -> Mapping[str, Mount]:
        """Fill the carriers, and return where each link is fixed."""
        mounts = {robot.links[0].name: Mount(0, np.eye(4))}
        self.carriers[0], count = (pack(np.eye(4)), 0, 0, -1, 0, False), 0
        for joint in robot.joints:
            parent, T_carrier_parent = mounts[joint.parent]
            T_carrier_joint = T_carrier_parent @ joint.T_parent_joint
            if joint.kind == "fixed":
                mounts[joint.child] = Mount(parent, T_carrier_joint)
                continue
            count += 1
            source, multiplier = (joint.mimic.source, joint.mimic.multiplier) if joint.mimic else (joint.name, 1.0)
            turn = _z_onto(joint.axis)
            origin = pack(T_carrier_joint @ turn)
            self.carriers[count] = (origin, multiplier, 0, variables.get(source, -1), parent, joint.kind == "prismatic")
            mounts[joint.child] = Mount(count, turn.T)
        return mounts

    def _offsets(self, held: Mapping[str, float]) -> list[float]:
        return [
            j.mimic.offset + j.mimic.multiplier * held.get(j.mimic.source, 0.0) if j.mimic else held.get(j.name, 0.0)
            for j in self._joints
        ]

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.carriers = read_only(self.carriers.view(chain.CARRIER))  # Numba dispatches on a record type's identity

    def holding(self, values: Mapping[str, float]) -> "Skeleton":
        """Return a copy that holds joints outside the group at `values`."""
        for name in values:
            if name not in self.held:
                raise InvalidInput(unknown("joint outside the group", name, self.held))
        other = object.__new__(Skeleton)
        vars(other).update(vars(self))
        if values:
            other.held, other.carriers = {**self.held, **values}, self.carriers.copy()
            other.carriers["offset"][1:] = self._offsets(other.held)
            read_only(other.carriers)
        return other

    def mount(self, name: str) -> Mount:
        """Return where a frame is fixed."""
        if name not in self.mounts:
            raise InvalidInput(unknown("frame", name, self.mounts))
        return self.mounts[name]

    def driven(self, carrier: int) -> int:
        """Return the nearest carrier, from this one to the root, whose joint is planned; zero if there is none."""
        while carrier and self.carriers["variable"][carrier] < 0:
            carrier = self.carriers["parent"][carrier]
        return int(carrier)

    def moves(self, carrier: int, against: int = 0) -> bool:
        """Return whether a planned joint moves a carrier against another, which by default is the root."""
        return self.driven(carrier) != self.driven(against)

    def batch(self, q: ArrayLike) -> Array:
        """Return one or more configurations as an array (S, n) that a kernel takes."""
        path = np.array(q, dtype=float, order="C", ndmin=2)
        if path.ndim != 2 or path.shape[1] != len(self.periodic):
            raise InvalidInput(f"a configuration has {len(self.periodic)} values, but the shape given is {path.shape}")
        return path
