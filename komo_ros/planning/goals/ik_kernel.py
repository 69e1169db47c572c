"""Inverse kinematics from many starts, compiled. A solution in collision is pushed free along the goal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.approx.probes import Probe, rests, state_is_free
from komo_ros.collision.distance import Query
from komo_ros.collision.queries import NearPairs, append_near
from komo_ros.common.arrays import Array
from komo_ros.common.jit import inner_kernel, kernel
from komo_ros.common.states import assign
from komo_ros.common.tracing import LANES
from komo_ros.kinematics.travel_time import seconds_between
from komo_ros.optim.banded import Banded
from komo_ros.planning.goals.ik_steps import Aim, Scratch, add_row, advance, converge, linearize

ANY_SPREAD = np.inf
_PUSHES, _MOST_NEAR = 6, 32


class Wanted(NamedTuple):
    """One pose for each start."""

    poses: Array  # (count, 4, 3)
    slacks: Array  # (count, 2): the metres and radians around it that are as good
    hopeful: NDArray[np.bool_]  # a start that is not stays where it is
    spread: float = ANY_SPREAD  # a state that takes this many times as long to reach as a free one is not checked


@inner_kernel
def _push_free(
    approx: ApproxData, aim: Aim, probe: Probe, q: Array, scratch: Scratch, room: tuple[NearPairs, Array]
) -> bool:
    """Trade the pose error against the depth of near pairs. Return whether that looks like it will succeed."""
    near, ones = room
    query, earlier = Query(-np.inf, aim.margin, probe.tolerance, 1e-4, np.bool_(False), 0.0), np.inf  # type: ignore[arg-type]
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
def _unwind(aim: Aim, q: Array) -> float:
    """Choose the whole turns that end nearest to home, and return the seconds from there."""
    turn = 2.0 * np.pi
    for j in range(len(q)):
        if aim.periodic[j]:
            fewest, most = np.ceil((aim.lower[j] - q[j]) / turn), np.floor((aim.upper[j] - q[j]) / turn)
            q[j] += turn * min(max(np.round((aim.home[j] - q[j]) / turn), fewest), most)
    return seconds_between(aim.home, q, aim.rates)


@kernel
def solve_from(
    approx: ApproxData, aim: Aim, probe: Probe, states: Array, wanted: Wanted, near_enough: float
) -> tuple[Array, NDArray[np.bool_]]:
    """Move each row of `states` to its pose, in place. Return each one's error, and whether it looks free."""
    count, n = states.shape
    rows = np.empty(_MOST_NEAR, np.int64)
    near = NearPairs(rows, rows, np.empty(_MOST_NEAR), np.empty((_MOST_NEAR, 1, n))), np.ones((1, 1))
    matrix = Banded(np.zeros((n, n + LANES)), np.zeros((0, 0)), np.zeros(n + LANES))
    room = np.zeros((6, n + LANES)), matrix, np.empty(n)
    errors, free, waiting, pushed = np.empty(count), np.zeros(count, np.bool_), np.empty(count), np.empty(n)
    for i in range(count):
        q, scratch = states[i], Scratch(wanted.poses[i], wanted.slacks[i], *room)
        errors[i] = converge(approx, aim, q, scratch) if wanted.hopeful[i] else linearize(approx, aim, q, scratch)
        waiting[i] = _unwind(aim, states[i]) if errors[i] <= near_enough else np.inf
    slowest = np.inf
    for _ in range(count):
        i = 0
        for other in range(count):
            i = other if waiting[other] < waiting[i] else i
        if not waiting[i] < slowest:
            break
        q, scratch, waiting[i] = states[i], Scratch(wanted.poses[i], wanted.slacks[i], *room), np.inf
        free[i] = state_is_free(approx, probe, q)
        assign(pushed, q)
        if not free[i] and _push_free(approx, aim, probe, pushed, scratch, near):
            error = converge(approx, aim, pushed, scratch)
            if error <= near_enough:
                errors[i], free[i] = error, state_is_free(approx, probe, pushed)
                assign(q, pushed)
        seconds = _unwind(aim, q)
        if free[i]:
            slowest = min(slowest, wanted.spread * (seconds + 1e-9))
    return errors, free
