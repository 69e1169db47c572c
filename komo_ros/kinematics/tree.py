"""A robot as the kernels read it, with its forward kinematics and Jacobians.

Each movable joint has a body: the rigid body that it moves, in a frame whose z axis is the joint's axis. Body 0 is the
world, and parents come before their children. Frames are fixed to bodies.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common.arrays import Array, Record, Records, read_only
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Inertia, Robot
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, shared_kernel
from komo_ros.jit.simd import cosine_and_sine, item, plus_times, simd_function
from komo_ros.jit.vectors import (
    ZERO,
    Transform,
    Vector,
    add_scaled,
    apply,
    compose,
    cross,
    dot,
    load,
    pack,
    rotate,
    row,
    scale,
    store,
    sub,
)

BODY = np.dtype(
    [
        ("origin", "f8", (4, 3)),  # in the parent's frame, with the joint at zero
        ("multiplier", "f8"),  # the joint's value is multiplier * q[variable] + offset
        ("offset", "f8"),
        ("variable", "i8"),  # -1 for a locked joint, which stays at its offset
        ("parent", "i8"),
        ("slides", "?"),  # whether the joint is prismatic
    ],
    align=True,
)
# What a body weighs: mass, mass times centre, and the inertia tensor about the body's origin (last row unused).
MASS = np.dtype([("mass", "f8"), ("moment", "f8", (3,)), ("tensor", "f8", (4, 3))])


@simd_function
def _turned(T: Transform, angle: float) -> Transform:
    cosine, sine = cosine_and_sine(angle)
    return add_scaled(scale(T[0], cosine), T[1], sine), add_scaled(scale(T[1], cosine), T[0], -sine), T[2], T[3]


@simd_function
def _slid(T: Transform, travel: float) -> Transform:
    return T[0], T[1], T[2], add_scaled(T[3], T[2], travel)


@inline_kernel
def joint_value(body: Record, q: Array) -> float:
    """Return the angle or travel of a body's joint."""
    factor = body.multiplier if body.variable >= 0 else 0.0
    return plus_times(body.offset, factor, item(q, max(body.variable, 0)))


@inline_kernel
def moved(T: Transform, slides: bool, value: float) -> Transform:
    """Return `T` moved along, or turned about, its own z axis."""
    return _slid(T, value) if slides else _turned(T, value)


@shared_kernel
def forward_kinematics(bodies: Records, q: Array, poses: Array) -> None:
    """Write every body's world pose to `poses` (C, 4, 3). Both arrays may have a last axis of SIMD lanes."""
    store(poses[0], load(bodies[0].origin))
    for c in range(1, len(bodies)):
        body = bodies[c]
        T = compose(load(poses[body.parent]), load(body.origin))
        store(poses[c], moved(T, body.slides, joint_value(body, q)))


@inline_kernel
def twist(body: Record, pose: Array, point: Vector) -> tuple[Vector, Vector]:
    """Return the velocity of `point`, and the angular velocity, that a unit rate of the joint's variable gives."""
    axis = scale(row(pose, 2), body.multiplier)
    return (axis, ZERO) if body.slides else (cross(axis, sub(point, row(pose, 3))), axis)


@inner_kernel
def add_point_gradient(bodies: Records, poses: Array, c: int, point: Vector, direction: Vector, out: Array) -> None:
    """Add to `out` (n,) the gradient of `direction . point`, for a world point that moves with body `c`."""
    while c > 0:
        if bodies[c].variable >= 0:
            out[bodies[c].variable] += dot(direction, twist(bodies[c], poses[c], point)[0])
        c = bodies[c].parent


@inner_kernel
def add_jacobian(bodies: Records, poses: Array, c: int, point: Vector, out: Array) -> None:
    """Add to `out` (6, n) the linear, then the angular Jacobian at a world point on body `c`."""
    while c > 0:
        if bodies[c].variable >= 0:
            linear, angular = twist(bodies[c], poses[c], point)
            for i in range(3):
                out[i, bodies[c].variable] += linear[i]
                out[3 + i, bodies[c].variable] += angular[i]
        c = bodies[c].parent


@kernel
def frame_states(bodies: Records, c: int, offset: Array, path: Array) -> tuple[Array, Array]:
    """Return the poses (S, 4, 3) and Jacobians (S, 6, n) of the frame at `offset` from body `c`."""
    poses = np.empty((len(bodies), 4, 3))
    frames, jacobians = np.empty((len(path), 4, 3)), np.zeros((len(path), 6, path.shape[1]))
    for s in range(len(path)):
        forward_kinematics(bodies, path[s], poses)
        T = compose(load(poses[c]), load(offset))
        store(frames[s], T)
        add_jacobian(bodies, poses, c, T[3], jacobians[s])
    return frames, jacobians


@kernel
def write_transform(bodies: Records, c: int, T_body_frame: Array, q: Array, out: Array) -> None:
    """Write the pose (4, 4) of a frame on body `c`."""
    poses = np.empty((len(bodies), 4, 3))
    forward_kinematics(bodies, q, poses)
    for k in range(4):
        column = rotate(load(poses[c]), (T_body_frame[0, k], T_body_frame[1, k], T_body_frame[2, k]))
        out[0, k], out[1, k], out[2, k] = add_scaled(column, row(poses[c], 3), T_body_frame[3, k])
        out[3, k] = T_body_frame[3, k]


@kernel
def jacobian_derivatives(bodies: Records, c: int, offset: Array, path: Array) -> Array:
    """Return (S, 6, n, n), whose entry [s, :, i, j] is the derivative of the Jacobian's column i by variable j."""
    poses, out = np.empty((len(bodies), 4, 3)), np.zeros((len(path), 6, path.shape[1], path.shape[1]))
    for s in range(len(path)):
        forward_kinematics(bodies, path[s], poses)
        point, outer = apply(load(poses[c]), row(offset, 3)), c
        while outer > 0:
            linear, angular = twist(bodies[outer], poses[outer], point)
            inner = outer
            while inner > 0:
                i, j = bodies[outer].variable, bodies[inner].variable
                turn = twist(bodies[inner], poses[inner], point)[1]
                for k in range(3 if min(i, j) >= 0 else 0):
                    out[s, k, i, j] += cross(turn, linear)[k]
                    out[s, k, j, i] += cross(turn, linear)[k] if inner != outer else 0.0
                    out[s, 3 + k, i, j] += cross(turn, angular)[k]
                inner = bodies[inner].parent
            outer = bodies[outer].parent
    return out


class FramePlacement(NamedTuple):
    """The body that a frame is fixed to, and its pose on that body."""

    body: int
    T_body_frame: Array


def add_mass(masses: Records, placement: FramePlacement, inertia: Inertia) -> None:
    """Add to a body's mass what is fixed in one of its frames."""
    (body, T), mass = placement, inertia.mass
    center = T[:3, :3] @ inertia.center + T[:3, 3]
    shift = mass * (center @ center * np.eye(3) - np.outer(center, center))
    masses["mass"][body] += mass
    masses["moment"][body] += mass * center
    masses["tensor"][body, :3] += T[:3, :3] @ inertia.tensor @ T[:3, :3].T + shift


def _z_onto(axis: Array) -> Array:
    """Return a transform that turns the z axis onto `axis`."""
    T, x = np.eye(4), np.cross(np.eye(3)[np.abs(axis).argmin()], axis)
    x /= np.linalg.norm(x)
    T[:3, :3] = np.column_stack([x, np.cross(axis, x), axis])
    return T


class KinematicTree:
    """The `bodies` of a robot with their links' `masses`, and the `placements` of its frames on them.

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
        self.masses: Records = np.zeros(len(self.bodies), MASS)
        for link in robot.links:
            if link.inertia is not None:
                add_mass(self.masses, self.placements[link.name], link.inertia)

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
        self.masses = self.masses.view(MASS)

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
