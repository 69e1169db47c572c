"""Damped least squares from one state to one pose, within the limits. It does not look at collisions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inner_kernel
from komo_ros.jit.simd import LANES, item, lanes_from, plus_times, set_lanes_from
from komo_ros.jit.vectors import ZERO, Transform, Vector, add, add_scaled, compose, cross, dot, load, norm, scale, sub
from komo_ros.kinematics.forward import add_jacobian, forward_kinematics
from komo_ros.kinematics.kinematics import Rates
from komo_ros.optim.banded import Banded, reset, solve_in_place

NO_AXIS, ALL_AXES = -1, 3
EXACT = 1e-8
LEVER = 0.3  # metres that a radian of error counts for
MOST_STEP = 0.6
_STEPS = 60


class IkSetup(NamedTuple):
    """The frame, and the space to look in."""

    body: int
    offset: Array  # (4, 3), of the frame on its body
    axis: int  # the one to align, NO_AXIS or ALL_AXES
    home: Array  # whole turns are chosen to end near this
    lower: Array
    upper: Array
    periodic: NDArray[np.bool_]
    rates: Rates
    margin: float  # to push to


class IkWorkspace(NamedTuple):
    """The normal equations of one start."""

    target: Array
    slack: Array
    jacobian: Array  # (6, n + LANES), ending in zeros
    matrix: Banded
    step: Array


@inner_kernel
def _turn(T: Transform, target: Transform, axis: int) -> Vector:
    """Return the rotation vector that aligns the frame. It is defined at a half turn too."""
    if axis == NO_AXIS:
        return ZERO
    if axis == ALL_AXES:
        sine = scale(add(add(cross(T[0], target[0]), cross(T[1], target[1])), cross(T[2], target[2])), 0.5)
        cosine = 0.5 * (dot(T[0], target[0]) + dot(T[1], target[1]) + dot(T[2], target[2]) - 1.0)
        pivot = add(T[0], target[0])
        for k in range(1, 3):
            pivot = add(T[k], target[k]) if norm(add(T[k], target[k])) > norm(pivot) else pivot
    else:
        sine, cosine, pivot = cross(T[axis], target[axis]), dot(T[axis], target[axis]), T[(axis + 1) % 3]
    if norm(sine) < 1e-9:
        return sine if cosine > 0.0 else scale(pivot, np.pi / norm(pivot))
    return scale(sine, np.arctan2(norm(sine), cosine) / norm(sine))


@inner_kernel
def add_row(scratch: IkWorkspace, row: Array, wanted: float) -> None:
    """Ask that the step times `row`, which is one of the scratch's, be as wanted."""
    n, band = len(scratch.step), scratch.matrix.band
    for i in range(n):
        scratch.step[i] += item(row, i) * wanted
        for k in range(0, n - i, LANES):
            set_lanes_from(band, (i, k), plus_times(lanes_from(band, (i, k)), item(row, i), lanes_from(row, i + k)))


@inner_kernel
def _add_error(scratch: IkWorkspace, rows: Array, error: Vector, slack: float) -> float:
    """Add what an error has beyond its slack, and return that. Sliding around the ball of slack costs little."""
    length = norm(error)
    if slack > 0.0:
        if length <= slack:
            return 0.0
        unit, across = scale(error, 1.0 / length), np.sqrt(1.0 - slack / length)
        error = scale(unit, length - slack)
        for j in range(len(scratch.step)):
            rate = (rows[0, j], rows[1, j], rows[2, j])
            rows[0, j], rows[1, j], rows[2, j] = add_scaled(scale(rate, across), unit, (1.0 - across) * dot(rate, unit))
    for k in range(3):
        add_row(scratch, rows[k], error[k])
    return length - slack


@inner_kernel
def linearize(approx: ApproxData, aim: IkSetup, q: Array, scratch: IkWorkspace) -> float:
    """Fill the normal equations of the pose error, and return its size."""
    jacobian, n = scratch.jacobian, len(q)
    forward_kinematics(approx.data.bodies, q, approx.data.poses[0])
    T, target = compose(load(approx.data.poses[0, aim.body]), load(aim.offset)), load(scratch.target)
    shift, turn = sub(target[3], T[3]), scale(_turn(T, target, aim.axis), LEVER)
    reset(scratch.matrix, 0.0)
    for j in range(n):
        scratch.step[j] = 0.0
        for k in range(6):
            jacobian[k, j] = 0.0
    add_jacobian(approx.data.bodies, approx.data.poses[0], aim.body, T[3], jacobian)
    for j in range(n):
        spin = scale((jacobian[3, j], jacobian[4, j], jacobian[5, j]), 0.0 if aim.axis == NO_AXIS else LEVER)
        if NO_AXIS < aim.axis < ALL_AXES:  # a turn about the aligned axis is free
            spin = add_scaled(spin, T[aim.axis], -dot(spin, T[aim.axis]))
        jacobian[3, j], jacobian[4, j], jacobian[5, j] = spin
    apart = _add_error(scratch, jacobian[:3], shift, scratch.slack[0])
    turned = _add_error(scratch, jacobian[3:], turn, LEVER * scratch.slack[1])
    return float(np.sqrt(apart * apart + turned * turned))


@inner_kernel
def advance(aim: IkSetup, q: Array, scratch: IkWorkspace, damping: float) -> None:
    """Solve the normal equations and move. A joint that pushes against its limit stays out of the step."""
    step, largest = scratch.step, MOST_STEP
    for j in range(len(q)):
        pinned = (q[j] <= aim.lower[j] and step[j] < 0.0) or (q[j] >= aim.upper[j] and step[j] > 0.0)
        scratch.matrix.band[j, 0] += 1e9 if pinned else damping
    if not solve_in_place(scratch.matrix, step):
        return
    for j in range(len(q)):
        largest = max(largest, abs(step[j]))
    for j in range(len(q)):
        value = q[j] + step[j] * MOST_STEP / largest
        if aim.periodic[j] and not aim.lower[j] <= value <= aim.upper[j]:
            around = value + (2.0 * np.pi if value < aim.lower[j] else -2.0 * np.pi)
            value = around if aim.lower[j] <= around <= aim.upper[j] else value
        q[j] = min(max(value, aim.lower[j]), aim.upper[j])


@inner_kernel
def converge(approx: ApproxData, aim: IkSetup, q: Array, scratch: IkWorkspace) -> float:
    """Move `q` until it arrives or stalls, and return its error."""
    earlier = np.inf
    for count in range(_STEPS):
        error = linearize(approx, aim, q, scratch)
        if error < EXACT or (count % 6 == 5 and error > 0.8 * earlier):
            return error
        earlier = error if count % 6 == 5 else earlier
        advance(aim, q, scratch, 0.1 * error * error + 1e-10)
    return linearize(approx, aim, q, scratch)
