"""Inverse kinematics from many starts, compiled. A solution in collision is pushed free along the goal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.distance import Query
from komo_ros.collision.layout import Layout
from komo_ros.collision.probes import Probe, rests, state_is_free
from komo_ros.collision.queries import NearPairs, append_near
from komo_ros.common.arrays import Array
from komo_ros.common.jit import inner_kernel, kernel
from komo_ros.common.tracing import LANES
from komo_ros.common.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    compose,
    cross,
    dot,
    load,
    norm,
    scale,
    sub,
)
from komo_ros.kinematics.chain import add_jacobian, place_carriers
from komo_ros.optim.banded import Banded, factorize, reset, substitute

NO_AXIS, ALL_AXES = -1, 3
EXACT = 1e-8
LEVER = 0.3  # metres that a radian of error counts for
_MOST_STEP = 0.6
_STEPS, _PUSHES, _MOST_NEAR = 60, 6, 32


class Aim(NamedTuple):
    """The frame, and the space to look in."""

    carrier: int
    offset: Array  # (4, 3), of the frame on its carrier
    axis: int  # the one to align, NO_AXIS or ALL_AXES
    home: Array  # whole turns are chosen to end near this
    lower: Array
    upper: Array
    periodic: NDArray[np.bool_]
    margin: float  # to push to


class Wanted(NamedTuple):
    """One pose for each start."""

    poses: Array  # (count, 4, 3)
    slacks: Array  # (count, 2): the metres and radians around it that are as good


class _Scratch(NamedTuple):
    target: Array  # of the start that is being solved
    slack: Array
    jacobian: Array
    matrix: Banded
    step: Array
    near: NearPairs
    ones: Array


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
def _add_row(scratch: _Scratch, row: Array, wanted: float) -> None:
    for i in range(len(row)):
        scratch.step[i] += row[i] * wanted
        for k in range(len(row) - i if row[i] != 0.0 else 0):
            scratch.matrix.band[i, k] += row[i] * row[i + k]


@inner_kernel
def _add_error(scratch: _Scratch, rows: Array, error: Vector, slack: float) -> float:
    """Add what an error has beyond its slack, and return that. Sliding around the ball of slack costs little."""
    length = norm(error)
    if slack > 0.0:
        if length <= slack:
            return 0.0
        unit, across = scale(error, 1.0 / length), np.sqrt(1.0 - slack / length)
        error = scale(unit, length - slack)
        for j in range(rows.shape[1]):
            rate = (rows[0, j], rows[1, j], rows[2, j])
            rows[0, j], rows[1, j], rows[2, j] = add_scaled(scale(rate, across), unit, (1.0 - across) * dot(rate, unit))
    for k in range(3):
        _add_row(scratch, rows[k], error[k])
    return length - slack


@inner_kernel
def _linearize(layout: Layout, aim: Aim, q: Array, scratch: _Scratch) -> float:
    """Fill the normal equations of the pose error, and return its size."""
    jacobian, n = scratch.jacobian, len(q)
    place_carriers(layout.carriers, q, layout.poses[0])
    T, target = compose(load(layout.poses[0, aim.carrier]), load(aim.offset)), load(scratch.target)
    shift, turn = sub(target[3], T[3]), scale(_turn(T, target, aim.axis), LEVER)
    reset(scratch.matrix, 0.0)
    for j in range(n):
        scratch.step[j] = 0.0
        for k in range(6):
            jacobian[k, j] = 0.0
    add_jacobian(layout.carriers, layout.poses[0], aim.carrier, T[3], jacobian)
    for j in range(n):
        spin = scale((jacobian[3, j], jacobian[4, j], jacobian[5, j]), 0.0 if aim.axis == NO_AXIS else LEVER)
        if NO_AXIS < aim.axis < ALL_AXES:  # a turn about the aligned axis is free
            spin = add_scaled(spin, T[aim.axis], -dot(spin, T[aim.axis]))
        jacobian[3, j], jacobian[4, j], jacobian[5, j] = spin
    apart = _add_error(scratch, jacobian[:3], shift, scratch.slack[0])
    turned = _add_error(scratch, jacobian[3:], turn, LEVER * scratch.slack[1])
    return float(np.sqrt(apart * apart + turned * turned))


@inner_kernel
def _advance(aim: Aim, q: Array, scratch: _Scratch, damping: float) -> None:
    """Solve the normal equations and move. A joint that pushes against its limit stays out of the step."""
    step, largest = scratch.step, _MOST_STEP
    for j in range(len(q)):
        pinned = (q[j] <= aim.lower[j] and step[j] < 0.0) or (q[j] >= aim.upper[j] and step[j] > 0.0)
        scratch.matrix.band[j, 0] += 1e9 if pinned else damping
    if not factorize(scratch.matrix, scratch.matrix):
        return
    substitute(scratch.matrix, step)
    for j in range(len(q)):
        largest = max(largest, abs(step[j]))
    for j in range(len(q)):
        value = q[j] + step[j] * _MOST_STEP / largest
        if aim.periodic[j] and not aim.lower[j] <= value <= aim.upper[j]:
            around = value + (2.0 * np.pi if value < aim.lower[j] else -2.0 * np.pi)
            value = around if aim.lower[j] <= around <= aim.upper[j] else value
        q[j] = min(max(value, aim.lower[j]), aim.upper[j])


@inner_kernel
def _converge(layout: Layout, aim: Aim, q: Array, scratch: _Scratch) -> float:
    earlier = np.inf
    for count in range(_STEPS):
        error = _linearize(layout, aim, q, scratch)
        if error < EXACT or (count % 6 == 5 and error > 0.8 * earlier):
            return error
        earlier = error if count % 6 == 5 else earlier
        _advance(aim, q, scratch, 0.1 * error * error + 1e-10)
    return _linearize(layout, aim, q, scratch)


@inner_kernel
def _push_free(layout: Layout, aim: Aim, probe: Probe, q: Array, scratch: _Scratch) -> bool:
    """Trade the pose error against the depth of near pairs. Return whether that looks like it will succeed."""
    query, earlier = Query(-np.inf, aim.margin, probe.tolerance, 1e-4, np.bool_(False)), np.inf  # type: ignore[arg-type]
    for _ in range(_PUSHES):
        error, worst = _linearize(layout, aim, q, scratch), 0.0
        for r in range(min(append_near(layout, query, scratch.ones, scratch.near, 0, np.bool_(False)), _MOST_NEAR)):  # type: ignore[arg-type]
            gradient, depth = scratch.near.gradients[r, 0], aim.margin - scratch.near.distances[r]
            if rests(layout.pairs[scratch.near.pairs[r]], scratch.near.distances[r]) and depth > aim.margin - 1e-3:
                continue  # the goal holds it there
            worst = max(worst, depth)
            for j in range(len(q)):
                gradient[j] *= 0.3
            _add_row(scratch, gradient, 0.3 * depth)
        if worst < 0.5 * aim.margin and error < 0.2 * aim.margin:
            return True
        if worst > 0.9 * earlier and worst > aim.margin:
            return False
        earlier = worst
        _advance(aim, q, scratch, 1e-4)
    return True


@kernel
def solve_from(
    layout: Layout, aim: Aim, probe: Probe, states: Array, wanted: Wanted, near_enough: float
) -> tuple[Array, NDArray[np.bool_]]:
    """Move each row of `states` to its pose, in place. Return each one's error, and whether it looks free."""
    count, n = states.shape
    rows = np.empty(_MOST_NEAR, np.int64)
    near = NearPairs(rows, rows, np.empty(_MOST_NEAR), np.empty((_MOST_NEAR, 1, n)))
    matrix = Banded(np.zeros((n, n + LANES)), np.zeros((0, 0)), np.zeros(n + LANES))
    room = np.empty((6, n)), matrix, np.empty(n), near, np.ones((1, 1))
    errors, free = np.empty(count), np.zeros(count, np.bool_)
    for i in range(count):
        q, scratch = states[i], _Scratch(wanted.poses[i], wanted.slacks[i], *room)
        errors[i] = _converge(layout, aim, q, scratch)
        if errors[i] > near_enough:
            continue
        free[i] = state_is_free(layout, probe, q)
        pushed = q.copy()
        if not free[i] and _push_free(layout, aim, probe, pushed, scratch):
            error = _converge(layout, aim, pushed, scratch)
            if error <= near_enough:
                errors[i], free[i] = error, state_is_free(layout, probe, pushed)
                for j in range(n):
                    q[j] = pushed[j]
        for j in range(n):
            if aim.periodic[j]:
                fewest, most = (
                    np.ceil((aim.lower[j] - q[j]) / (2.0 * np.pi)),
                    np.floor((aim.upper[j] - q[j]) / (2.0 * np.pi)),
                )
                q[j] += 2.0 * np.pi * min(max(np.round((aim.home[j] - q[j]) / (2.0 * np.pi)), fewest), most)
    return errors, free
