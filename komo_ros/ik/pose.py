"""Inverse kinematics to a pose, within the joint limits, from many starts; and which solutions are worth keeping.

A solution in collision is pushed free while the frame stays at its pose.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions, is_resting, state_is_free
from komo_ros.collision.distance import DistanceRequest, NearPairs, append_near
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.ik.dls import NormalEquations, add_row, advance, clear, make_equations
from komo_ros.ik.tuning import TUNING
from komo_ros.jit.decorators import inner_kernel, kernel, lean_kernel
from komo_ros.jit.vectors import (
    ZERO,
    RngState,
    Transform,
    Vector,
    add,
    add_scaled,
    assign,
    compose,
    cross,
    dot,
    load,
    norm,
    scale,
    sub,
    uniform,
)
from komo_ros.kinematics.kinematics import Rates, joint_seconds, seconds_between
from komo_ros.kinematics.tree import add_jacobian, forward_kinematics

NO_AXIS, ALL_AXES = -1, 3
ANY_SPREAD, ALL_STARTS = np.inf, 2**31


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
    base: int = 0  # the body that the targets are fixed to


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
    clear(equations)
    if setup.base:  # the target moves with it, so its joints count the other way
        T_target = compose(load(approx.data.poses[0, setup.base]), T_target)
        add_jacobian(approx.data.bodies, approx.data.poses[0], setup.base, T[3], jacobian)
        for j in range(n):
            for k in range(6):
                jacobian[k, j] = -jacobian[k, j]
    shift, turn = sub(T_target[3], T[3]), scale(_turn(T, T_target, setup.axis), TUNING.lever)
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


class IkTargets(NamedTuple):
    """One pose for each start."""

    poses: Array  # (count, 4, 3)
    slacks: Array  # (count, 2): the metres and radians around it that are as good
    converged: NDArray[np.bool_]  # a start that the presolve did not bring near stays where it is
    spread: float = ANY_SPREAD  # a state that takes this many times as long to reach as a free one is not checked
    rivals: int = ALL_STARTS  # so many starts in a row serve one goal, and `spread` holds among them
    pushed: int = ALL_STARTS  # so many of a goal's states, the quickest to reach, may be pushed out of a collision


@inner_kernel
def _push_free(
    approx: ApproxData,
    setup: IkSetup,
    options: MotionCheckOptions,
    q: Array,
    target: IkTarget,
    equations: NormalEquations,
    scratch: tuple[NearPairs, Array],
) -> bool:
    """Trade the pose error against the depth of near pairs. Return whether that looks like it will succeed."""
    near, ones = scratch
    query, earlier = DistanceRequest(-np.inf, setup.margin, options.tolerance, 1e-4, np.bool_(False), 0.0), np.inf  # type: ignore[arg-type]
    for _ in range(TUNING.pushes):
        error, worst = linearize(approx, setup, q, target, equations), 0.0
        count = append_near(approx.data, query, ones, near, 0, np.bool_(False))  # type: ignore[arg-type]
        for r in range(min(count, len(near.pairs))):
            gradient, depth = near.gradients[r, 0], setup.margin - near.distances[r]
            if is_resting(approx, near.pairs[r], near.distances[r]) and depth > setup.margin - 1e-3:
                continue  # the goal holds it there
            worst = max(worst, depth)
            for j in range(len(q)):
                equations.jacobian[0, j] = 0.3 * gradient[j]
            add_row(equations, equations.jacobian[0], 0.3 * depth)
        if worst < 0.5 * setup.margin and error < 0.2 * setup.margin:
            return True
        if worst > 0.9 * earlier and worst > setup.margin:
            return False
        earlier = worst
        advance(equations, q, (setup.lower, setup.upper, setup.periodic), 1e-4, TUNING.longest_step)
    return True


@inner_kernel
def _unwind(setup: IkSetup, q: Array) -> float:
    """Choose the whole turns that end nearest to home, and return the seconds from there."""
    turn = 2.0 * np.pi
    for j in range(len(q)):
        if setup.periodic[j]:
            fewest, most = np.ceil((setup.lower[j] - q[j]) / turn), np.floor((setup.upper[j] - q[j]) / turn)
            q[j] += turn * min(max(np.round((setup.home[j] - q[j]) / turn), fewest), most)
    return seconds_between(setup.home, q, setup.rates)


@kernel
def solve_from(
    approx: ApproxData,
    setup: IkSetup,
    options: MotionCheckOptions,
    states: Array,
    targets: IkTargets,
    near_enough: float,
) -> tuple[Array, NDArray[np.bool_]]:
    """Move each row of `states` to its pose, in place. Return each one's error, and whether it looks free."""
    (count, n), most = states.shape, TUNING.most_near_pairs
    rows, equations = np.empty(most, np.int64), make_equations(n)
    near = NearPairs(rows, rows, np.empty(most), np.empty((most, 1, n))), np.ones((1, 1))
    errors, free, waiting, pushed = np.empty(count), np.zeros(count, np.bool_), np.empty(count), np.empty(n)
    for i in range(count):
        q, target = states[i], IkTarget(targets.poses[i], targets.slacks[i])
        errors[i] = linearize(approx, setup, q, target, equations)
        is_deferred = targets.converged[i] and errors[i] < TUNING.batch_exact  # it is finished only if its turn comes
        if targets.converged[i] and not is_deferred:
            errors[i] = converge(approx, setup, q, target, equations)
        waiting[i] = _unwind(setup, q) if is_deferred or errors[i] <= near_enough else np.inf
    for first in range(0, count, targets.rivals):
        end, slowest = min(first + targets.rivals, count), np.inf
        for rank in range(end - first):
            i = first
            for other in range(first, end):
                i = other if waiting[other] < waiting[i] else i
            if not waiting[i] < slowest:
                break
            q, target, waiting[i] = states[i], IkTarget(targets.poses[i], targets.slacks[i]), np.inf
            if targets.converged[i] and errors[i] >= TUNING.exact:
                errors[i] = converge(approx, setup, q, target, equations)
            if errors[i] > near_enough:
                continue
            free[i] = state_is_free(approx, options, q)
            assign(pushed, q)
            may_push = not free[i] and rank < targets.pushed
            if may_push and _push_free(approx, setup, options, pushed, target, equations, near):
                error = converge(approx, setup, pushed, target, equations)
                if error <= near_enough:
                    errors[i], free[i] = error, state_is_free(approx, options, pushed)
                    assign(q, pushed)
            seconds = _unwind(setup, q)
            if free[i]:
                slowest = min(slowest, targets.spread * (seconds + 1e-9))
    return errors, free


@lean_kernel
def scatter(states: Array, start: Array, bounds: Array, bodies: Records, body: int, rng_state: RngState) -> None:
    """Fill `states` with the start, but with random values in the joints that move a body, or with -1 in all.

    The first half stay nearer to the start.
    """
    for j in range(len(start)):
        link = body
        while link > 0 and bodies[link].variable != j:
            link = bodies[link].parent
        low, high = max(bounds[0, j], start[j] - TUNING.start_range), min(bounds[1, j], start[j] + TUNING.start_range)
        for i in range(len(states)):
            share = 0.0 if link == 0 else 0.5 if i < len(states) // 2 else 1.0
            states[i, j] = start[j] + share * (low + (high - low) * uniform(rng_state) - start[j])


@lean_kernel
def write_times(paths: Array, start: Array, rates: Rates, times: Array) -> None:
    """For each of K approach paths, write to `times` (2, K) about how long a motion to its end takes, and its rank."""
    for i in range(len(paths)):
        path, along, length = paths[i], 0.0, 0.0
        for j in range(len(start)):
            travel = 0.0
            for k in range(1, len(path)):
                travel += abs(path[k, j] - path[k - 1, j])
            along = max(along, joint_seconds(travel, rates, j))
            length += ((path[-1, j] - start[j]) / rates[0][j]) ** 2
        times[0, i] = seconds_between(start, path[0], rates) + 0.5 * along
        times[1, i] = times[0, i] + TUNING.travel_weight * np.sqrt(length)


@lean_kernel
def keep_distinct(order: IntArray, paths: Array, kinds: IntArray) -> int:
    """Drop from `order` each path that ends like an earlier one of its kind. Return how many are left."""
    count = 0
    for i in order:
        is_new = True
        for other in order[:count]:
            most = 0.0
            for j in range(paths.shape[2]):
                most = max(most, abs(paths[i, -1, j] - paths[other, -1, j]))
            is_new &= most >= TUNING.distinct or kinds[i] != kinds[other]
        order[count] = i
        count += is_new
    return count
