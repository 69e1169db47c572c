"""Whether a state or a straight motion looks free to a search. It is a good guess; only the validator gives proof.

The near pairs along a spline, for the optimizer. Only those that the sphere prefilter leaves are measured.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.prefilter import SWEEPS, prefilter
from komo_ros.approx.sampled_tables import is_passed_over
from komo_ros.collision.distance import DistanceRequest, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.near_pairs import NearPairs, append_pair, blend, collect, is_in_vain
from komo_ros.common.arrays import Array, IntArray
from komo_ros.jit.decorators import inline_kernel, inner_kernel, lean_kernel, shared_kernel
from komo_ros.jit.simd import LANES, item, plus_times, set_item
from komo_ros.jit.vectors import load, store
from komo_ros.kinematics.forward import forward_kinematics

_ROOM = 3e-3  # metres; a pair this far apart needs no finer nodes
_FINE = 5e-4  # metres; the slack of nodes that are fine enough to show a depth
_MOST_PIECES, _PIECES_AT_ONCE = 10_000, 5


class MotionCheckOptions(NamedTuple):
    """How a search decides that a motion is free."""

    clearance: float  # metres; must be positive
    tolerance: float  # as in a distance query
    stride: float  # the joint-space length of one sweep


@inline_kernel
def rests(approx: ApproxData, index: int, distance: float) -> bool:
    """Return whether a pair that is too near, at this padded distance, could be so at or near an end.

    Within the padding any distance will do, since it may be another body of the same two things that rests.
    """
    resting = approx.allowances[index].resting
    return bool(resting > 0.0 and distance + approx.data.pairs[index].padding >= -resting - 1e-5)


@inner_kernel
def _is_blocked(approx: ApproxData, check_options: MotionCheckOptions, index: int, sweeps: bool) -> bool:
    """Return whether a pair lacks the clearance at the approx's poses, and nothing excuses that."""
    pair, allowance, clearance = approx.data.pairs[index], approx.allowances[index], check_options.clearance
    if is_passed_over(approx, pair, check_options.tolerance) or (
        pair_distance(
            approx.data,
            index,
            DistanceRequest(clearance, clearance, check_options.tolerance, 0.1 * clearance, sweeps, 0.0),
        )[0]
        >= clearance
    ):
        return False
    if (allowance.give if sweeps else allowance.resting) == 0.0:
        return True
    distance = pair_distance(approx.data, index, DistanceRequest(-np.inf, clearance, _FINE, 1e-6, sweeps, 0.0))[0]
    return bool(distance + allowance.give < clearance) if sweeps else not rests(approx, index, distance)


@shared_kernel
def state_is_free(approx: ApproxData, check_options: MotionCheckOptions, q: Array) -> bool:
    """Return whether all pairs that can move keep the probe's clearance at `q`, or rest."""
    forward_kinematics(approx.data.bodies, q, approx.data.poses[0])
    approx.data.work[0] += 1 + len(approx.data.batches) // 16
    for i in range(len(approx.data.batches) - 1, -1, -1):  # the outermost links hit things most often
        batch = approx.data.batches[i]
        ball = swept_ball(approx.data, batch, False)
        if batch.moves and batch_is_near(batch, ball, check_options.clearance):
            for index in range(batch.first, batch.end):
                if pair_is_near(approx.data, index, ball, check_options.clearance) and _is_blocked(
                    approx, check_options, index, False
                ):
                    return False
    return True


@inline_kernel
def _place_between(approx: ApproxData, start: Array, end: Array, share: float, side: int) -> None:
    for j in range(len(start)):
        approx.data.state[j] = start[j] + share * (end[j] - start[j])
    forward_kinematics(approx.data.bodies, approx.data.state, approx.data.poses[side])


@shared_kernel
def check_motion(
    approx: ApproxData, check_options: MotionCheckOptions, start: Array, end: Array, least: float
) -> float:
    """Return the share of the straight motion from `start` to `end` that is free. One means all of it.

    Once it is known to be below `least`, any smaller value will do.
    """
    length = 0.0
    for j in range(len(start)):
        length += (end[j] - start[j]) ** 2
    pieces, shares, done = min(int(np.sqrt(length) / check_options.stride) + 1, _MOST_PIECES), approx.lane_shares, 0
    while done < pieces:
        batch = min(pieces - done, _PIECES_AT_ONCE)
        parts = SWEEPS // batch
        for lane in range(LANES):
            shares[0, lane] = (done + min(lane / parts, batch)) / pieces
        for j in range(len(start)):
            set_item(approx.lane_states, j, plus_times(start[j], item(shares, 0), end[j] - start[j]))
        needed = parts * max(int(np.ceil(least * pieces)) - done, 1)
        (count, blocked), placed = (
            prefilter(approx, check_options.clearance, check_options.tolerance, parts * batch, needed),
            -1,
        )
        if blocked <= min(needed, parts * batch):
            return done / pieces
        for piece in range(batch):
            if blocked <= parts * (piece + 1):
                return done / pieces
            for k in range(count):
                if (approx.suspects[k, 1] >> (parts * piece)) & ((1 << parts) - 1):
                    for mark in range(max(done, placed + 1), done + 2):  # a sweep's ends may come in any order
                        _place_between(approx, start, end, mark / pieces, mark & 1)
                    placed = done + 1
                    if _is_blocked(approx, check_options, approx.suspects[k, 0], True):
                        return done / pieces
            done += 1
    return 1.0


@inline_kernel
def _sharpened(approx: ApproxData, index: int, reach: float, tolerance: float) -> float:
    allowance, hint, still = approx.allowances[index], approx.data.hints[index], np.bool_(False)
    if allowance.resting + allowance.give > 0.0:
        distance = pair_distance(approx.data, index, DistanceRequest(-np.inf, _FINE, _FINE, 1e-6, still, 0.0))[0]  # type: ignore[arg-type]
        if distance < _FINE and (allowance.give > 0.0 or rests(approx, index, distance)):
            allowance.give, hint.tolerance = max(allowance.give, _ROOM - distance), min(hint.tolerance, _FINE)
            return distance
    while True:
        distance, slack = pair_distance(approx.data, index, DistanceRequest(0.0, reach, tolerance, 1e-7, still, 0.0))  # type: ignore[arg-type]
        if slack == 0.0 or distance >= min(slack, _ROOM):
            return distance
        hint.tolerance = 0.5 * slack if slack > 1e-4 else 0.0


@shared_kernel
def refine_tolerances(approx: ApproxData, states: Array, reach: float, tolerance: float, distances: Array) -> float:
    """Write each pair's least distance at any of `states`, up to `reach`. Return the least of all, plus its give.

    A pair whose coarse nodes hide much of its distance there is given a finer tolerance from now on, so that a
    free start or goal looks free to the search and to the optimizer. Likewise a pair that rests there gets give.
    """
    least = reach
    for index in range(len(distances)):
        distances[index] = reach
    for s in range(len(states)):
        forward_kinematics(approx.data.bodies, states[s], approx.data.poses[0])
        for i in range(len(approx.data.batches)):
            batch = approx.data.batches[i]
            ball = swept_ball(approx.data, batch, False)
            for index in range(batch.first, batch.end if batch.moves and batch_is_near(batch, ball, reach) else 0):
                pair = approx.data.pairs[index]
                if not pair_is_near(approx.data, index, ball, reach) or is_passed_over(approx, pair, tolerance):
                    continue
                distance = _sharpened(approx, index, reach, tolerance)
                distances[index], least = (
                    min(distances[index], distance),
                    min(least, distance + approx.allowances[index].give),
                )
    return least


@lean_kernel
def _on_sweeps(
    approx: ApproxData, query: DistanceRequest, states: Array, firsts: IntArray, weights: Array, rows: NearPairs
) -> int:
    count, parts, placed = 0, len(weights) - 1, -2  # the last is the sweep whose ends the poses are
    for begin in range(0, len(firsts) * parts, SWEEPS):
        batch = min(len(firsts) * parts - begin, SWEEPS)
        for lane in range(SWEEPS + 1):
            s = begin + min(lane, batch - 1)
            blend(approx.data, weights[s % parts + (lane >= batch)], states[firsts[s // parts] :])
            for j in range(len(approx.data.state)):
                approx.lane_states[j, lane] = approx.data.state[j]
        suspects = prefilter(approx, query.upper_bound, query.tolerance, batch, -1)[0]
        for s in range(begin, begin + batch):
            marks, before = weights[s % parts :], count
            for k in range(suspects - 1, -1, -1):
                index = approx.suspects[k, 0]
                if not (approx.suspects[k, 1] >> (s - begin)) & 1:
                    continue
                for c in range(len(approx.data.bodies) if placed == s - 1 else 0):
                    store(approx.data.poses[0, c], load(approx.data.poses[1, c]))
                for end in range(max(placed - s + 2, 0), 2):
                    blend(approx.data, marks[end], states[firsts[s // parts] :])
                    forward_kinematics(approx.data.bodies, approx.data.state, approx.data.poses[end])
                count, placed = append_pair(approx.data, query, index, marks, rows, count), s
                if is_in_vain(approx.data, rows, count):
                    return count
            for r in range(before, min(count, len(rows.pairs))):
                rows.sweeps[r] = s
    return count


def swept_near_pairs(
    approx: ApproxData, query: DistanceRequest, states: Array, firsts: IntArray, weights: Array
) -> NearPairs:
    """As `near_pairs`, for a query that sweeps and windows that each begin where the one before ends."""
    return collect(
        lambda rows: _on_sweeps(approx, query, states, firsts, weights, rows),
        len(firsts) * len(weights),
        (weights.shape[1], states.shape[1]),
    )
