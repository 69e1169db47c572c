"""A presolve that brings 16 starts near to their poses at once, in SIMD lanes and in single precision.

`ik.pose` finishes those that come near. The steps here are damped least squares too, but solved for the six entries
of the error, so that their size does not depend on the robot. The poses must stand still in the root frame.
"""

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.common.arrays import Array, LaneArray, Record
from komo_ros.ik.pose import ALL_AXES, IkSetup
from komo_ros.ik.tuning import TUNING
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
from komo_ros.kinematics.tree import forward_kinematics

Six = tuple[Number, ...]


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
    turn = scale(sine, TUNING.lever * root(2.0 / larger(1.0 + cosine, 1e-6)))
    return (*shift, *turn), dot(shift, shift) + 2.0 * TUNING.lever * TUNING.lever * (1.0 - cosine)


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
    damping = TUNING.error_damping * squared + TUNING.batch_damping
    return tuple(damping * float(i == k) for i in range(6) for k in range(i + 1))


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
        inverses.append(1.0 / larger(rows[k][k], TUNING.batch_damping))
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
    q, (low, high) = q + step * (TUNING.longest_step / larger(longest, TUNING.longest_step)), limits
    up, down = (
        _is_positive(low - q) * _is_positive(high - turn - q),
        _is_positive(q - high) * _is_positive(q - turn - low),
    )
    return smaller(larger(q + turn * (up - down), low), high)


@inner_kernel
def _descend(approx: ApproxData, setup: IkSetup, targets: LaneArray, jacobian: LaneArray) -> int:
    """Move `approx.lane_states` towards the targets, and return a bit for each that came near."""
    q, poses, bodies, converged = approx.lane_states, approx.lane_poses, approx.data.bodies, 0
    free = 1.0 * (setup.axis == 0), 1.0 * (setup.axis == 1), 1.0 * (setup.axis == 2)
    whole, lever = 0.5 * (setup.axis == ALL_AXES), TUNING.lever * (setup.axis >= 0)
    for _ in range(TUNING.batch_iterations):
        forward_kinematics(bodies, q, poses)
        T, c = compose(load(poses[setup.body]), load(setup.offset)), setup.body
        error, squared = _error(T, load(targets), add_scaled(free, (1.0, 1.0, 1.0), whole))
        converged = below(squared, TUNING.batch_converged**2)
        if below(squared, TUNING.batch_exact**2) == ALL_LANES:
            break
        for j in range(len(q)):
            for k in range(6):
                set_item(jacobian, (j, k), 0.0)
        while c > 0:
            if bodies[c].variable >= 0:
                _add_twist(jacobian, bodies[c], poses[c], T, (1.0 - bodies[c].slides, lever, free))
            c = bodies[c].parent
        matrix, longest = _damped(squared), times(squared, 0.0)
        for j in range(len(q)):
            matrix = _with_joint(matrix, jacobian, j, error, item(q, j), (setup.lower[j], setup.upper[j]))
        pull = _solved(matrix, error)
        for j in range(len(q)):
            longest = _longer(longest, _step(jacobian, j, pull))
        for j in range(len(q)):
            limits, turn = (setup.lower[j], setup.upper[j]), 2.0 * np.pi * setup.periodic[j]
            set_item(q, j, _moved(item(q, j), _step(jacobian, j, pull), longest, limits, turn))
    return converged


@kernel
def batch_presolve(approx: ApproxData, setup: IkSetup, states: Array, poses: Array) -> NDArray[np.bool_]:
    """Move each row of `states`, which keep the limits, towards its pose (4, 3). Return which came near."""
    (count, n), q = states.shape, approx.lane_states
    targets, jacobian = np.empty((4, 3, LANES), np.float32), np.empty((n, 6, LANES), np.float32)
    converged = np.empty(count, np.bool_)
    for begin in range(0, count, LANES):
        for lane in range(LANES):
            i = min(begin + lane, count - 1)
            for j in range(n):
                q[j, lane] = states[i, j]
            for k in range(12):
                targets[k // 3, k % 3, lane] = poses[i, k // 3, k % 3]
        bits = _descend(approx, setup, targets, jacobian)
        for i in range(begin, min(begin + LANES, count)):
            converged[i] = (bits >> (i - begin)) & 1
            for j in range(n):  # a joint that did not move keeps all its digits
                change = q[j, i - begin] - np.float32(states[i, j])
                states[i, j] += change if abs(change) < np.inf else 0.0
    return converged
