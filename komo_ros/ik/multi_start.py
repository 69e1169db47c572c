"""Inverse kinematics from many starts, compiled. A solution in collision is pushed free along the goal.

Where inverse kinematics starts from, and which of its solutions are worth keeping.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions, rests, state_is_free
from komo_ros.collision.distance import DistanceRequest
from komo_ros.collision.near_pairs import NearPairs, append_near
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.ik.dls import IkSetup, IkWorkspace, add_row, advance, converge, linearize
from komo_ros.jit.decorators import inner_kernel, kernel, lean_kernel
from komo_ros.jit.simd import LANES
from komo_ros.jit.vectors import RngState, assign, uniform
from komo_ros.kinematics.kinematics import Rates, joint_seconds, seconds_between
from komo_ros.optim.banded import Banded

ANY_SPREAD = np.inf
_PUSHES, _MOST_NEAR = 6, 32


_ROOM = 2 * np.pi  # around the start
_LENGTH = 0.1  # weight of all joints' travel, since the slowest joint alone leaves many ties
_DISTINCT = 0.2  # radians or metres in some joint


class IkTargets(NamedTuple):
    """One pose for each start."""

    poses: Array  # (count, 4, 3)
    slacks: Array  # (count, 2): the metres and radians around it that are as good
    hopeful: NDArray[np.bool_]  # a start that is not stays where it is
    spread: float = ANY_SPREAD  # a state that takes this many times as long to reach as a free one is not checked


@inner_kernel
def _push_free(
    approx: ApproxData,
    aim: IkSetup,
    check_options: MotionCheckOptions,
    q: Array,
    scratch: IkWorkspace,
    room: tuple[NearPairs, Array],
) -> bool:
    """Trade the pose error against the depth of near pairs. Return whether that looks like it will succeed."""
    near, ones = room
    query, earlier = DistanceRequest(-np.inf, aim.margin, check_options.tolerance, 1e-4, np.bool_(False), 0.0), np.inf  # type: ignore[arg-type]
    for _ in range(_PUSHES):
        error, worst = linearize(approx, aim, q, scratch), 0.0
        for r in range(min(append_near(approx.data, query, ones, near, 0, np.bool_(False)), _MOST_NEAR)):  # type: ignore[arg-type]
            gradient, depth = near.gradients[r, 0], aim.margin - near.distances[r]
            if rests(approx, near.pairs[r], near.distances[r]) and depth > aim.margin - 1e-3:
                continue  # the goal holds it there
            worst = max(worst, depth)
            for j in range(len(q)):
                scratch.jacobian[0, j] = 0.3 * gradient[j]
            add_row(scratch, scratch.jacobian[0], 0.3 * depth)
        if worst < 0.5 * aim.margin and error < 0.2 * aim.margin:
            return True
        if worst > 0.9 * earlier and worst > aim.margin:
            return False
        earlier = worst
        advance(aim, q, scratch, 1e-4)
    return True


@inner_kernel
def _unwind(aim: IkSetup, q: Array) -> float:
    """Choose the whole turns that end nearest to home, and return the seconds from there."""
    turn = 2.0 * np.pi
    for j in range(len(q)):
        if aim.periodic[j]:
            fewest, most = np.ceil((aim.lower[j] - q[j]) / turn), np.floor((aim.upper[j] - q[j]) / turn)
            q[j] += turn * min(max(np.round((aim.home[j] - q[j]) / turn), fewest), most)
    return seconds_between(aim.home, q, aim.rates)


@kernel
def solve_from(
    approx: ApproxData,
    aim: IkSetup,
    check_options: MotionCheckOptions,
    states: Array,
    wanted: IkTargets,
    near_enough: float,
) -> tuple[Array, NDArray[np.bool_]]:
    """Move each row of `states` to its pose, in place. Return each one's error, and whether it looks free."""
    count, n = states.shape
    rows = np.empty(_MOST_NEAR, np.int64)
    near = NearPairs(rows, rows, np.empty(_MOST_NEAR), np.empty((_MOST_NEAR, 1, n))), np.ones((1, 1))
    matrix = Banded(np.zeros((n, n + LANES)), np.zeros((0, 0)), np.zeros(n + LANES))
    room = np.zeros((6, n + LANES)), matrix, np.empty(n)
    errors, free, waiting, pushed = np.empty(count), np.zeros(count, np.bool_), np.empty(count), np.empty(n)
    for i in range(count):
        q, scratch = states[i], IkWorkspace(wanted.poses[i], wanted.slacks[i], *room)
        errors[i] = converge(approx, aim, q, scratch) if wanted.hopeful[i] else linearize(approx, aim, q, scratch)
        waiting[i] = _unwind(aim, states[i]) if errors[i] <= near_enough else np.inf
    slowest = np.inf
    for _ in range(count):
        i = 0
        for other in range(count):
            i = other if waiting[other] < waiting[i] else i
        if not waiting[i] < slowest:
            break
        q, scratch, waiting[i] = states[i], IkWorkspace(wanted.poses[i], wanted.slacks[i], *room), np.inf
        free[i] = state_is_free(approx, check_options, q)
        assign(pushed, q)
        if not free[i] and _push_free(approx, aim, check_options, pushed, scratch, near):
            error = converge(approx, aim, pushed, scratch)
            if error <= near_enough:
                errors[i], free[i] = error, state_is_free(approx, check_options, pushed)
                assign(q, pushed)
        seconds = _unwind(aim, q)
        if free[i]:
            slowest = min(slowest, wanted.spread * (seconds + 1e-9))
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
        low, high = max(bounds[0, j], start[j] - _ROOM), min(bounds[1, j], start[j] + _ROOM)
        for i in range(len(states)):
            share = 0.0 if link == 0 else 0.5 if i < len(states) // 2 else 1.0
            states[i, j] = start[j] + share * (low + (high - low) * uniform(rng_state) - start[j])


@lean_kernel
def write_times(ways: Array, start: Array, rates: Rates, times: Array) -> None:
    """Write (2, K) about how long the motion along each way takes if nothing hinders it, and what it ranks by."""
    for i in range(len(ways)):
        way, along, length = ways[i], 0.0, 0.0
        for j in range(len(start)):
            travel = 0.0
            for k in range(1, len(way)):
                travel += abs(way[k, j] - way[k - 1, j])
            along = max(along, joint_seconds(travel, rates, j))
            length += ((way[-1, j] - start[j]) / rates[0][j]) ** 2
        times[0, i] = seconds_between(start, way[0], rates) + 0.5 * along
        times[1, i] = times[0, i] + _LENGTH * np.sqrt(length)


@lean_kernel
def keep_distinct(order: IntArray, ways: Array, kinds: IntArray) -> int:
    """Drop from `order` each way that ends like an earlier one of its kind. Return the count of those that are left."""
    count = 0
    for i in order:
        is_new = True
        for other in order[:count]:
            most = 0.0
            for j in range(ways.shape[2]):
                most = max(most, abs(ways[i, -1, j] - ways[other, -1, j]))
            is_new &= most >= _DISTINCT or kinds[i] != kinds[other]
        order[count] = i
        count += is_new
    return count
