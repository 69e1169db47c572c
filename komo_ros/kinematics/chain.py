"""Forward kinematics and Jacobians, compiled.

Each movable joint has a carrier: the rigid body that it moves, in a frame whose z axis is the joint's axis.
Carrier 0 is the world, and parents come before their children.
"""

import numpy as np

from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inline_kernel, inner_kernel, kernel, shared_kernel
from komo_ros.common.lanes import cosine_and_sine, item, plus_times
from komo_ros.common.tracing import formula
from komo_ros.common.vectors import (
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

CARRIER = np.dtype(
    [
        ("origin", "f8", (4, 3)),  # in the parent's frame, with the joint at zero
        ("multiplier", "f8"),  # the joint's value is multiplier * q[variable] + offset
        ("offset", "f8"),
        ("variable", "i8"),  # -1 for a joint that is held at its offset
        ("parent", "i8"),
        ("slides", "?"),
    ],
    align=True,
)


@formula
def _turned(T: Transform, angle: float) -> Transform:
    cosine, sine = cosine_and_sine(angle)
    return add_scaled(scale(T[0], cosine), T[1], sine), add_scaled(scale(T[1], cosine), T[0], -sine), T[2], T[3]


@formula
def _slid(T: Transform, travel: float) -> Transform:
    return T[0], T[1], T[2], add_scaled(T[3], T[2], travel)


@inline_kernel
def joint_value(carrier: Record, q: Array) -> float:
    """Return the angle or travel of a carrier's joint."""
    factor = carrier.multiplier if carrier.variable >= 0 else 0.0
    return plus_times(carrier.offset, factor, item(q, max(carrier.variable, 0)))


@inline_kernel
def moved(T: Transform, slides: bool, value: float) -> Transform:
    """Return `T` moved along, or turned about, its own z axis."""
    return _slid(T, value) if slides else _turned(T, value)


@shared_kernel
def place_carriers(carriers: Records, q: Array, poses: Array) -> None:
    """Write every carrier's world pose to `poses` (C, 4, 3). Both arrays may have a last axis of lanes."""
    store(poses[0], load(carriers[0].origin))
    for c in range(1, len(carriers)):
        carrier = carriers[c]
        T = compose(load(poses[carrier.parent]), load(carrier.origin))
        store(poses[c], moved(T, carrier.slides, joint_value(carrier, q)))


@inline_kernel
def twist(carrier: Record, pose: Array, point: Vector) -> tuple[Vector, Vector]:
    """Return the velocity of `point`, and the angular velocity, that a unit rate of the joint's variable gives."""
    axis = scale(row(pose, 2), carrier.multiplier)
    return (axis, ZERO) if carrier.slides else (cross(axis, sub(point, row(pose, 3))), axis)


@inner_kernel
def add_point_gradient(carriers: Records, poses: Array, c: int, point: Vector, direction: Vector, out: Array) -> None:
    """Add to `out` (n,) the gradient of `direction . point`, for a world point that moves with carrier `c`."""
    while c > 0:
        if carriers[c].variable >= 0:
            out[carriers[c].variable] += dot(direction, twist(carriers[c], poses[c], point)[0])
        c = carriers[c].parent


@inner_kernel
def add_jacobian(carriers: Records, poses: Array, c: int, point: Vector, out: Array) -> None:
    """Add to `out` (6, n) the linear, then the angular Jacobian at a world point on carrier `c`."""
    while c > 0:
        if carriers[c].variable >= 0:
            linear, angular = twist(carriers[c], poses[c], point)
            for i in range(3):
                out[i, carriers[c].variable] += linear[i]
                out[3 + i, carriers[c].variable] += angular[i]
        c = carriers[c].parent


@kernel
def frame_states(carriers: Records, c: int, offset: Array, path: Array) -> tuple[Array, Array]:
    """Return the poses (S, 4, 3) and Jacobians (S, 6, n) of the frame at `offset` from carrier `c`."""
    poses = np.empty((len(carriers), 4, 3))
    frames, jacobians = np.empty((len(path), 4, 3)), np.zeros((len(path), 6, path.shape[1]))
    for s in range(len(path)):
        place_carriers(carriers, path[s], poses)
        T = compose(load(poses[c]), load(offset))
        store(frames[s], T)
        add_jacobian(carriers, poses, c, T[3], jacobians[s])
    return frames, jacobians


@kernel
def jacobian_derivatives(carriers: Records, c: int, offset: Array, path: Array) -> Array:
    """Return (S, 6, n, n), whose entry [s, :, i, j] is the derivative of the Jacobian's column i by variable j."""
    poses, out = np.empty((len(carriers), 4, 3)), np.zeros((len(path), 6, path.shape[1], path.shape[1]))
    for s in range(len(path)):
        place_carriers(carriers, path[s], poses)
        point, outer = apply(load(poses[c]), row(offset, 3)), c
        while outer > 0:
            linear, angular = twist(carriers[outer], poses[outer], point)
            inner = outer
            while inner > 0:
                i, j = carriers[outer].variable, carriers[inner].variable
                turn = twist(carriers[inner], poses[inner], point)[1]
                for k in range(3 if min(i, j) >= 0 else 0):
                    out[s, k, i, j] += cross(turn, linear)[k]
                    out[s, k, j, i] += cross(turn, linear)[k] if inner != outer else 0.0
                    out[s, 3 + k, i, j] += cross(turn, angular)[k]
                inner = carriers[inner].parent
            outer = carriers[outer].parent
    return out
