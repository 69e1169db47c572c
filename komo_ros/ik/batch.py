"""Bringing 16 starts near to their poses at once, on vector instructions and in single precision.

It only steers: `ik_steps` finishes those that come near. Its steps are the same damped least squares, but solved for
the six entries of the error, so that their size does not depend on the robot.
"""

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.common.arrays import Array, LaneArray, Record
from komo_ros.ik.dls import ALL_AXES, LEVER, MOST_STEP, IkSetup
from komo_ros.jit.decorators import inner_kernel, kernel
from komo_ros.jit.simd import (
    ALL_LANES,
    LANES,
    Number,
    below,
    item,
    larger,
    root,
    set_item,
    simd_function,
    size,
    smaller,
    times,
)
from komo_ros.jit.vectors import Transform, Vector, add_scaled, compose, cross, dot, load, rotate, row, scale, sub
from komo_ros.kinematics.forward import forward_kinematics

Six = tuple[Number, ...]

_STEPS = 30
_THERE, _HOPEFUL = 1e-3, 0.03  # errors at which the lanes stop, and at which a start is worth finishing
_LEAST_DAMPING = 1e-5


def _is_positive(a: Number) -> Number:
    """Return one or zero."""
    return smaller(larger(a * 1e30, 0.0), 1.0)


def _product(a: Six, b: Six) -> Number:
    return sum(x * y for x, y in zip(a, b, strict=True))


def _column(jacobian: Array, j: int) -> Six:
    return tuple(jacobian[j, k] for k in range(6))


@simd_function
def _error(T: Transform, target: Transform, aligned: Vector) -> tuple[Six, Number]:
    """Return the shift and the chord of the turn that are missing, and their squared length."""
    sine, cosine = scale(T[0], 0.0), 1.0
    for k in range(3):
        sine = add_scaled(sine, cross(T[k], target[k]), aligned[k])
        cosine = cosine + aligned[k] * (dot(T[k], target[k]) - 1.0)
    shift = sub(target[3], T[3])
    turn = scale(sine, LEVER * root(2.0 / larger(1.0 + cosine, 1e-6)))
    return (*shift, *turn), dot(shift, shift) + 2.0 * LEVER * LEVER * (1.0 - cosine)


@simd_function
def _add_twist(jacobian: Array, body: Record, pose: Array, T: Transform, weights: tuple[float, float, Vector]) -> None:
    """`weights` are one if the joint turns, what a turn of the frame counts for, and the axis that it is free about."""
    (turns, lever, free), axis = weights, scale(row(pose, 2), body.multiplier)
    linear, free = add_scaled(scale(axis, 1.0 - turns), cross(axis, sub(T[3], row(pose, 3))), turns), rotate(T, free)
    for k, value in enumerate((*linear, *scale(add_scaled(axis, free, -dot(axis, free)), turns * lever))):
        jacobian[body.variable, k] += value


@simd_function
def _damped(squared: Number) -> Six:
    """Return the lower triangle of the damping, row by row."""
    return tuple((0.1 * squared + _LEAST_DAMPING) * float(i == k) for i in range(6) for k in range(i + 1))


@simd_function
def _with_joint(matrix: Six, jacobian: Array, j: int, error: Six, q: Number, limits: tuple[float, float]) -> Six:
    """Add a joint's column, which is cleared first if the joint pushes against its limit."""
    push = _product(column := _column(jacobian, j), error)
    free = larger(_is_positive(-push) * _is_positive(q - limits[0]), _is_positive(push) * _is_positive(limits[1] - q))
    for k in range(6):
        jacobian[j, k] = free * column[k]
    products = (free * column[i] * column[k] for i in range(6) for k in range(i + 1))
    return tuple(entry + product for entry, product in zip(matrix, products, strict=True))


@simd_function
def _solved(matrix: Six, right: Six) -> Six:
    """Gaussian elimination, on the lower triangle."""
    rows, x = [list(matrix[i * (i + 1) // 2 :][: i + 1]) for i in range(6)], list(right)
    inverses = []
    for k in range(6):
        inverses.append(1.0 / larger(rows[k][k], _LEAST_DAMPING))
        for i in range(k + 1, 6):
            factor = rows[i][k] * inverses[k]
            x[i] = x[i] - factor * x[k]
            for m in range(k + 1, i + 1):
                rows[i][m] = rows[i][m] - factor * rows[m][k]
    for k in reversed(range(6)):
        x[k] = (x[k] - sum(rows[i][k] * x[i] for i in range(k + 1, 6))) * inverses[k]
    return tuple(x)


@simd_function
def _step(jacobian: Array, j: int, pull: Six) -> Number:
    return _product(_column(jacobian, j), pull)


@simd_function
def _longer(longest: Number, step: Number) -> Number:
    return larger(longest, size(step))


@simd_function
def _moved(q: Number, step: Number, longest: Number, limits: tuple[float, float], turn: float) -> Number:
    """A joint that passes a limit goes back by a `turn`, if that is within the other."""
    q, (low, high) = q + step * (MOST_STEP / larger(longest, MOST_STEP)), limits
    up, down = (
        _is_positive(low - q) * _is_positive(high - turn - q),
        _is_positive(q - high) * _is_positive(q - turn - low),
    )
    return smaller(larger(q + turn * (up - down), low), high)


@inner_kernel
def _descend(approx: ApproxData, aim: IkSetup, targets: LaneArray, jacobian: LaneArray) -> int:
    """Move the approx's lane states towards the targets, and return a bit for each that came near."""
    q, poses, bodies, hopeful = approx.lane_states, approx.lane_poses, approx.data.bodies, 0
    free, whole = (1.0 * (aim.axis == 0), 1.0 * (aim.axis == 1), 1.0 * (aim.axis == 2)), 0.5 * (aim.axis == ALL_AXES)
    for _ in range(_STEPS):
        forward_kinematics(bodies, q, poses)
        T, c = compose(load(poses[aim.body]), load(aim.offset)), aim.body
        error, squared = _error(T, load(targets), add_scaled(free, (1.0, 1.0, 1.0), whole))
        hopeful = below(squared, _HOPEFUL**2)
        if below(squared, _THERE**2) == ALL_LANES:
            break
        for j in range(len(q)):
            for k in range(6):
                set_item(jacobian, (j, k), 0.0)
        while c > 0:
            if bodies[c].variable >= 0:
                _add_twist(jacobian, bodies[c], poses[c], T, (1.0 - bodies[c].slides, LEVER * (aim.axis >= 0), free))
            c = bodies[c].parent
        matrix, longest = _damped(squared), times(squared, 0.0)
        for j in range(len(q)):
            matrix = _with_joint(matrix, jacobian, j, error, item(q, j), (aim.lower[j], aim.upper[j]))
        pull = _solved(matrix, error)
        for j in range(len(q)):
            longest = _longer(longest, _step(jacobian, j, pull))
        for j in range(len(q)):
            limits, turn = (aim.lower[j], aim.upper[j]), 2.0 * np.pi * aim.periodic[j]
            set_item(q, j, _moved(item(q, j), _step(jacobian, j, pull), longest, limits, turn))
    return hopeful


@kernel
def batch_presolve(approx: ApproxData, aim: IkSetup, states: Array, poses: Array) -> NDArray[np.bool_]:
    """Move each row of `states`, which keep the limits, towards its pose (4, 3). Return which came near."""
    (count, n), q = states.shape, approx.lane_states
    targets, jacobian = np.empty((4, 3, LANES), np.float32), np.empty((n, 6, LANES), np.float32)
    hopeful = np.empty(count, np.bool_)
    for begin in range(0, count, LANES):
        for lane in range(LANES):
            i = min(begin + lane, count - 1)
            for j in range(n):
                q[j, lane] = states[i, j]
            for k in range(12):
                targets[k // 3, k % 3, lane] = poses[i, k // 3, k % 3]
        bits = _descend(approx, aim, targets, jacobian)
        for i in range(begin, min(begin + LANES, count)):
            hopeful[i] = (bits >> (i - begin)) & 1
            for j in range(n):  # a joint that did not move keeps all its digits
                change = q[j, i - begin] - np.float32(states[i, j])
                states[i, j] += change if abs(change) < np.inf else 0.0
    return hopeful
