"""The state check and the motion check of a search (as in OMPL), and the near pairs along a spline for the optimizer.

A motion is cut into short sweeps, and only the pairs that the *sphere prefilter* leaves are measured, on coarse nodes.
The answers are good guesses; only the validator gives proof, and it uses none of this.
"""

from typing import Any, NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData, is_left_to_validator
from komo_ros.approx.prefilter import ROUNDING, prefilter, take_poses
from komo_ros.approx.tuning import TUNING
from komo_ros.collision.distance import (
    DistanceRequest,
    NearPairs,
    all_of,
    append_pair,
    blend,
    collect,
    near_range,
    pair_distance,
    pair_is_near,
    should_stop,
    swept_sphere,
)
from komo_ros.collision.model import QUERY_COUNT, CollisionData
from komo_ros.common.arrays import Array, IntArray
from komo_ros.jit.decorators import inline_kernel, inner_kernel, shared_kernel
from komo_ros.jit.simd import LANES, item, plus_times, set_item
from komo_ros.jit.vectors import apart, load, mix, store
from komo_ros.kinematics.tree import forward_kinematics

_SWEEPS = LANES - 1


class MotionCheckOptions(NamedTuple):
    """How a search decides that a motion is free."""

    clearance: float  # metres; must be positive
    tolerance: float  # the hull error that is accepted, as in a `DistanceRequest`
    resolution: float  # the length of one sweep in joint space


@inline_kernel
def is_resting(approx: ApproxData, index: int, distance: float) -> bool:
    """Return whether a pair that is too near, at this padded distance, may be a part that rests at a start or a goal.

    Within the padding any distance will do, since it may be another geometry of the same two things that rests.
    """
    resting = approx.allowances[index].resting
    return bool(resting > 0.0 and distance + approx.data.pairs[index].padding >= -resting - 1e-5)


@inline_kernel
def _fine_distance(data: CollisionData, index: int, reach: float, sweeps: bool) -> float:
    """Return a pair's signed distance up to `reach`, on nodes that are fine enough to show a depth."""
    return pair_distance(data, index, DistanceRequest(-np.inf, reach, TUNING.depth_tolerance, 1e-6, sweeps, 0.0))[0]


@inner_kernel
def _is_blocked(approx: ApproxData, options: MotionCheckOptions, index: int, sweeps: bool) -> bool:
    """Return whether a pair lacks the clearance at the data's poses, even with its contact allowance."""
    data, allowance, clearance = approx.data, approx.allowances[index], options.clearance
    if is_left_to_validator(approx, data.pairs[index], options.tolerance):
        return False
    request = DistanceRequest(clearance, clearance, options.tolerance, 0.1 * clearance, sweeps, 0.0)
    if pair_distance(data, index, request)[0] >= clearance:
        return False
    if (allowance.contact_allowance if sweeps else allowance.resting) == 0.0:
        return True
    distance = _fine_distance(data, index, clearance, sweeps)
    return (
        bool(distance + allowance.contact_allowance < clearance) if sweeps else not is_resting(approx, index, distance)
    )


@shared_kernel
def state_is_free(approx: ApproxData, options: MotionCheckOptions, q: Array) -> bool:
    """Return whether at `q` all pairs that can move keep the clearance, or rest as the rules allow."""
    data, clearance = approx.data, options.clearance
    forward_kinematics(data.bodies, q, data.poses[0])
    data.work[QUERY_COUNT] += 1 + len(data.batches) // 16
    for i in range(len(data.batches) - 1, -1, -1):  # the outermost links hit things most often
        batch = data.batches[i]
        if batch.moves:
            sphere = swept_sphere(data, batch, False)
            for index in near_range(batch, sphere, clearance):
                if pair_is_near(data, index, sphere, clearance) and _is_blocked(approx, options, index, False):
                    return False
    return True


@shared_kernel
def check_motion(approx: ApproxData, options: MotionCheckOptions, start: Array, end: Array, least: float) -> float:
    """Return the valid fraction of the straight motion from `start` to `end`. One means that all of it is free.

    Once it is known to be below `least`, any smaller value will do.
    """
    pieces = min(int(apart(end, start) / options.resolution) + 1, TUNING.most_sweeps)
    data, done = approx.data, 0
    while done < pieces:
        batch = min(pieces - done, TUNING.sweeps_at_once)
        parts = _SWEEPS // batch
        for lane in range(LANES):
            approx.lane_states[0, lane] = (done + min(lane / parts, batch)) / pieces
        fractions = item(approx.lane_states, 0)  # how far along the motion each lane is
        for j in range(len(start)):
            set_item(approx.lane_states, j, plus_times(start[j], fractions, end[j] - start[j]))
        needed = parts * max(int(np.ceil(least * pieces)) - done, 1)
        count, blocked = prefilter(approx, options.clearance, options.tolerance, parts * batch, needed)
        placed = -1  # the last end of a sweep whose poses are in the data
        if blocked <= min(needed, parts * batch):
            return done / pieces
        for piece in range(batch):
            if blocked <= parts * (piece + 1):
                return done / pieces
            for k in range(count):
                if (approx.candidates[k, 1] >> (parts * piece)) & ((1 << parts) - 1):
                    for boundary in range(max(done, placed + 1), done + 2):  # a sweep's ends may come in any order
                        if options.clearance >= 10 * ROUNDING:
                            take_poses(approx, parts * (piece + boundary - done), data.poses[boundary & 1])
                        else:
                            mix(start, end, boundary / pieces, data.state)
                            forward_kinematics(data.bodies, data.state, data.poses[boundary & 1])
                    placed = done + 1
                    if _is_blocked(approx, options, approx.candidates[k, 0], True):
                        return done / pieces
            done += 1
    return 1.0


@inline_kernel
def _refined_distance(approx: ApproxData, index: int, reach: float, tolerance: float) -> float:
    allowance, hint, fine = approx.allowances[index], approx.data.hints[index], TUNING.depth_tolerance
    still: Any = np.bool_(False)  # a literal would compile the callees once more
    if allowance.resting + allowance.contact_allowance > 0.0:
        distance = _fine_distance(approx.data, index, fine, still)
        if distance < fine and (allowance.contact_allowance > 0.0 or is_resting(approx, index, distance)):
            allowance.contact_allowance = max(allowance.contact_allowance, TUNING.ample_distance - distance)
            hint.tolerance = min(hint.tolerance, fine)
            return distance
    while True:
        request = DistanceRequest(0.0, reach, tolerance, 1e-7, still, 0.0)
        distance, hull_error = pair_distance(approx.data, index, request)
        if hull_error == 0.0 or distance >= min(hull_error, TUNING.ample_distance):
            return distance
        hint.tolerance = 0.5 * hull_error if hull_error > 1e-4 else 0.0


@shared_kernel
def refine_tolerances(approx: ApproxData, states: Array, reach: float, tolerance: float, distances: Array) -> float:
    """Write each pair's least distance at any of `states`, up to `reach`. Return the least, with its allowance added.

    A pair whose coarse nodes hide much of its distance there is given a finer tolerance from now on, so that a free
    start or goal looks free to the search and to the optimizer. Likewise a pair that rests there gets a contact
    allowance.
    """
    data, least = approx.data, reach
    for index in range(len(distances)):
        distances[index] = reach
    for s in range(len(states)):
        forward_kinematics(data.bodies, states[s], data.poses[0])
        for batch in data.batches:
            sphere = swept_sphere(data, batch, False)
            for index in near_range(batch, sphere, reach):
                is_near = batch.moves and pair_is_near(data, index, sphere, reach)
                if is_near and not is_left_to_validator(approx, data.pairs[index], tolerance):
                    distance = _refined_distance(approx, index, reach, tolerance)
                    distances[index] = min(distances[index], distance)
                    least = min(least, distance + approx.allowances[index].contact_allowance)
    return least


@shared_kernel
def find_on_sweeps(
    rows: NearPairs, approx: ApproxData, request: DistanceRequest, states: Array, firsts: IntArray, weights: Array
) -> int:
    """Write the rows of `swept_near_pairs` that fit, and return the count of all."""
    count, parts, placed = 0, len(weights) - 1, -2  # `placed` is the sweep whose ends are the data's poses
    for begin in range(0, len(firsts) * parts, _SWEEPS):
        batch = min(len(firsts) * parts - begin, _SWEEPS)
        for lane in range(_SWEEPS + 1):
            s = begin + min(lane, batch - 1)
            blend(approx.data, weights[s % parts + (lane >= batch)], states[firsts[s // parts] :])
            for j in range(len(approx.data.state)):
                approx.lane_states[j, lane] = approx.data.state[j]
        found = prefilter(approx, request.upper_bound, request.tolerance, batch, -1)[0]
        for s in range(begin, begin + batch):
            ends, before = weights[s % parts :], count
            for k in range(found - 1, -1, -1):
                index = approx.candidates[k, 0]
                if not (approx.candidates[k, 1] >> (s - begin)) & 1:
                    continue
                for c in range(len(approx.data.bodies) if placed == s - 1 else 0):
                    store(approx.data.poses[0, c], load(approx.data.poses[1, c]))
                for end in range(max(placed - s + 2, 0), 2):
                    if request.precision > ROUNDING:
                        take_poses(approx, s - begin + end, approx.data.poses[end])
                    else:
                        blend(approx.data, ends[end], states[firsts[s // parts] :])
                        forward_kinematics(approx.data.bodies, approx.data.state, approx.data.poses[end])
                count, placed = append_pair(approx.data, request, index, ends, rows, count), s
                if before < count <= len(rows.pairs):
                    rows.sweeps[count - 1] = s
                if should_stop(approx.data, rows, count):
                    return count
    return count


def swept_near_pairs(
    approx: ApproxData, request: DistanceRequest, states: Array, firsts: IntArray, weights: Array
) -> NearPairs:
    """As `near_pairs`, for a request that sweeps and windows that each begin where the one before ends."""
    return all_of(*collect(find_on_sweeps, (approx, request, states, firsts, weights)))
