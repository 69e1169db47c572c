"""Gauges: quantities that are affine in one frame's pose against another, which kernels can read and differentiate.

A pose has 16 features: its origin, its three axes, and its quaternion (x, y, z, w).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inner_kernel, kernel, shared_kernel
from komo_ros.common.vectors import (
    Transform,
    Vector,
    add,
    add_scaled,
    compose,
    cross,
    dot,
    load,
    relative,
    rotate,
    scale,
    vector,
)
from komo_ros.kinematics.chain import place_carriers, twist
from komo_ros.kinematics.skeleton import Skeleton

ORIGIN, AXES, QUATERNION, FEATURES = slice(0, 3), slice(3, 12), slice(12, 16), 16

FRAME = np.dtype(
    [
        ("offsets", "f8", (2, 4, 3)),  # of the frame and of its base, on their carriers
        ("carriers", "i8", (2,)),
        ("near", "f8", (4,)),  # the quaternion takes the sign that is nearest to this
        ("count", "i8"),  # of its entries
    ]
)
_BIAS, _LOW, _HIGH = range(FEATURES, FEATURES + 3)
_ROOT = 0, np.eye(4)


class Form(NamedTuple):
    """Entry i is `table[i, :16] @ features + bias`, less the nearest value in a dead zone from `low` to `high`.

    The rotation is read as `before @ R @ after`.
    """

    frame: str
    base: str | None
    table: Array  # (d, 19): the weights, then the bias, low and high
    before: Array | None = None
    after: Array | None = None
    near: Sequence[float] | Array = (0.0, 0.0, 0.0, 1.0)


class Gauges(NamedTuple):
    """Some forms on a robot. The entries of all follow each other."""

    frames: Records
    table: Array


def blank_table(count: int) -> Array:
    """Return a form's table in which all is zero."""
    return np.zeros((count, FEATURES + 3))


def gauges_of(skeleton: Skeleton, forms: Sequence[Form]) -> Gauges:
    """Resolve the names."""
    frames = np.empty(len(forms), FRAME)
    for i, form in enumerate(forms):
        (carrier, T), (base, T_base) = skeleton.mount(form.frame), skeleton.mount(form.base) if form.base else _ROOT
        offsets = frames["offsets"][i]
        offsets[0], offsets[1] = T[:3].T, T_base[:3].T
        if form.after is not None:
            offsets[0, :3] = form.after.T @ offsets[0, :3]
        if form.before is not None:
            offsets[1, :3] = form.before @ offsets[1, :3]
        frames["carriers"][i], frames["near"][i], frames["count"][i] = (carrier, base), form.near, len(form.table)
    return Gauges(frames, np.concatenate([form.table for form in forms]))


@inner_kernel
def _quaternion(T: Transform, near: Array) -> tuple[Vector, float]:
    """Each of these four is the quaternion times one of its entries; the largest is the most exact."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz), _ = T
    v, s = (yz - zy, zx - xz, xy - yx), 1.0 + xx + yy + zz
    if xx + yy + zz < max(xx, yy, zz):
        if xx >= max(yy, zz):
            v, s = (1.0 + xx - yy - zz, xy + yx, xz + zx), yz - zy
        elif yy >= zz:
            v, s = (xy + yx, 1.0 - xx + yy - zz, yz + zy), zx - xz
        else:
            v, s = (xz + zx, yz + zy, 1.0 - xx - yy + zz), xy - yx
    factor = (1.0 if dot(v, vector(near)) + s * near[3] >= 0.0 else -1.0) / np.sqrt(dot(v, v) + s * s)
    return scale(v, factor), s * factor


@inner_kernel
def _read_frame(carriers: Records, poses: Array, frame: Record, table: Array, values: Array, jacobian: Array) -> None:
    T_world = compose(load(poses[frame.carriers[0]]), load(frame.offsets[0]))
    T_base = compose(load(poses[frame.carriers[1]]), load(frame.offsets[1]))
    T = relative(T_base, T_world)
    v, s = _quaternion(T, frame.near)
    for i in range(frame.count):
        w = table[i]
        push, x, y, z, u = vector(w), vector(w[3:]), vector(w[6:]), vector(w[9:]), vector(w[12:])
        value = dot(push, T[3]) + dot(x, T[0]) + dot(y, T[1]) + dot(z, T[2]) + dot(u, v) + w[15] * s + w[_BIAS]
        values[i] = value - min(max(value, w[_LOW]), w[_HIGH])
        for j in range(jacobian.shape[1]):
            jacobian[i, j] = 0.0
        if values[i] == 0.0 and w[_LOW] < w[_HIGH]:
            continue
        turn = add(add(cross(T[0], x), cross(T[1], y)), cross(T[2], z))
        turn = add_scaled(turn, add_scaled(add_scaled(cross(v, u), u, s), v, -w[15]), 0.5)
        push, turn = rotate(T_base, push), rotate(T_base, turn)
        for side in range(2):
            c = frame.carriers[side]
            while c > 0:
                if carriers[c].variable >= 0:
                    linear, angular = twist(carriers[c], poses[c], T_world[3])
                    jacobian[i, carriers[c].variable] += (1 - 2 * side) * (dot(push, linear) + dot(turn, angular))
                c = carriers[c].parent


@shared_kernel
def read_gauges(carriers: Records, gauges: Gauges, q: Array, poses: Array, values: Array, jacobian: Array) -> None:
    """Write all entries (d,) and their Jacobian (d, n) at a configuration. `poses` is scratch for the carriers."""
    place_carriers(carriers, q, poses)
    first = 0
    for frame in gauges.frames:
        _read_frame(carriers, poses, frame, gauges.table[first:], values[first:], jacobian[first:])
        first += frame.count


@kernel
def read_along(carriers: Records, gauges: Gauges, path: Array) -> tuple[Array, Array]:
    """Return the entries (S, d) and their Jacobian (S, d, n) at each row of `path`."""
    (count, n), size, poses = path.shape, len(gauges.table), np.empty((len(carriers), 4, 3))
    values, jacobian = np.empty((count, size)), np.empty((count, size, n))
    for s in range(count):
        read_gauges(carriers, gauges, path[s], poses, values[s], jacobian[s])
    return values, jacobian
