"""Forward kinematics and Jacobians, compiled.

Each movable joint has a body: the rigid body that it moves, in a frame whose z axis is the joint's axis.
Body 0 is the world, and parents come before their children.
"""

import numpy as np

from komo_ros.common.arrays import Array, Record, Records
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
