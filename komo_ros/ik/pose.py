"""Inverse kinematics from one state to one pose, within the joint limits. It does not look at collisions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.common.arrays import Array
from komo_ros.ik.dls import NormalEquations, add_row, advance, clear
from komo_ros.ik.tuning import TUNING
from komo_ros.jit.decorators import inner_kernel
from komo_ros.jit.vectors import ZERO, Transform, Vector, add, add_scaled, compose, cross, dot, load, norm, scale, sub
from komo_ros.kinematics.forward import add_jacobian, forward_kinematics
from komo_ros.kinematics.kinematics import Rates

NO_AXIS, ALL_AXES = -1, 3


class IkSetup(NamedTuple):
    """The frame to place, and the joints' limits."""

    body: int
    offset: Array  # (4, 3), of the frame on its body
    axis: int  # the one to align, NO_AXIS or ALL_AXES
    home: Array  # whole turns are chosen to end near this
    lower: Array
    upper: Array
    periodic: NDArray[np.bool_]
    rates: Rates
    margin: float  # metres to which a solution in collision is pushed free


class IkTarget(NamedTuple):
    """What one start aims at."""

    pose: Array  # (4, 3)
    slack: Array  # (2,): the metres and radians around the pose that are as good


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
def _add_error(equations: NormalEquations, rows: Array, error: Vector, slack: float) -> float:
    """Add what an error has beyond its slack, and return that. Sliding around the ball of slack costs little."""
    length = norm(error)
    if slack > 0.0:
        if length <= slack:
            return 0.0
        unit, across = scale(error, 1.0 / length), np.sqrt(1.0 - slack / length)
        error = scale(unit, length - slack)
        for j in range(len(equations.step)):
            rate = (rows[0, j], rows[1, j], rows[2, j])
            rows[0, j], rows[1, j], rows[2, j] = add_scaled(scale(rate, across), unit, (1.0 - across) * dot(rate, unit))
    for k in range(3):
        add_row(equations, rows[k], error[k])
    return length - slack


@inner_kernel
def linearize(approx: ApproxData, setup: IkSetup, q: Array, target: IkTarget, equations: NormalEquations) -> float:
    """Fill the normal equations of the pose error, and return its size."""
    jacobian, n = equations.jacobian, len(q)
    forward_kinematics(approx.data.bodies, q, approx.data.poses[0])
    T, T_target = compose(load(approx.data.poses[0, setup.body]), load(setup.offset)), load(target.pose)
    shift, turn = sub(T_target[3], T[3]), scale(_turn(T, T_target, setup.axis), TUNING.lever)
    clear(equations)
    add_jacobian(approx.data.bodies, approx.data.poses[0], setup.body, T[3], jacobian)
    for j in range(n):
        spin = scale((jacobian[3, j], jacobian[4, j], jacobian[5, j]), 0.0 if setup.axis == NO_AXIS else TUNING.lever)
        if NO_AXIS < setup.axis < ALL_AXES:  # a turn about the aligned axis is free
            spin = add_scaled(spin, T[setup.axis], -dot(spin, T[setup.axis]))
        jacobian[3, j], jacobian[4, j], jacobian[5, j] = spin
    apart = _add_error(equations, jacobian[:3], shift, target.slack[0])
    turned = _add_error(equations, jacobian[3:], turn, TUNING.lever * target.slack[1])
    return float(np.sqrt(apart * apart + turned * turned))


@inner_kernel
def converge(approx: ApproxData, setup: IkSetup, q: Array, target: IkTarget, equations: NormalEquations) -> float:
    """Move `q` until it arrives or stalls, and return its error."""
    earlier, bounds = np.inf, (setup.lower, setup.upper, setup.periodic)
    for count in range(TUNING.iterations):
        error = linearize(approx, setup, q, target, equations)
        if error < TUNING.exact or (count % 6 == 5 and error > 0.8 * earlier):
            return error
        earlier = error if count % 6 == 5 else earlier
        advance(equations, q, bounds, TUNING.error_damping * error * error + 1e-10, TUNING.longest_step)
    return linearize(approx, setup, q, target, equations)
