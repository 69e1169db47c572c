"""Which pairs are near at some states or along a path, with their distances and the gradients of those."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import DistanceRequest, near_range, pair_distance, pair_is_near, swept_sphere
from komo_ros.collision.geometry.gjk import END, POINT, WEIGHT
from komo_ros.collision.model import CollisionData, must_stop
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.jit.decorators import inline_kernel, inner_kernel, lean_kernel, shared_kernel
from komo_ros.jit.vectors import apply, compose, load, rotate, scale, vector
from komo_ros.kinematics.tree import add_point_gradient, forward_kinematics

_ONE = np.ones((1, 1))


class NearPairs(NamedTuple):
    """One row for each sweep and pair that comes near."""

    sweeps: IntArray  # counts through the windows, and within each through its sweeps
    pairs: IntArray
    distances: Array
    gradients: Array  # (R, W, n), by the window's states


@inner_kernel
def _add_gradient(data: CollisionData, index: int, weights: Array, out: Array) -> None:
    """Add the gradient of the last distance to `out` (W, n), where end e of the sweep is `weights[e] @ states`."""
    pair, bodies = data.pairs[index], data.bodies
    a, b = data.geometries[pair.a], data.geometries[pair.b]
    for corner in data.witness:
        if corner[WEIGHT] > 0.0:
            end = int(corner[END])
            poses = data.poses[end]
            T_world_b = compose(load(poses[b.body]), load(b.pose))
            point = apply(T_world_b, vector(corner[POINT:]))
            normal = rotate(T_world_b, vector(data.hints[index].normal))
            for w in range(len(out)):
                if weights[end, w] != 0.0:
                    push = scale(normal, corner[WEIGHT] * weights[end, w])
                    add_point_gradient(bodies, poses, a.body, point, push, out[w])
                    add_point_gradient(bodies, poses, b.body, point, scale(push, -1.0), out[w])


@inner_kernel
def append_pair(
    data: CollisionData, request: DistanceRequest, index: int, weights: Array, rows: NearPairs, count: int
) -> int:
    """Write a row for a pair if it is near at the data's poses, and there is room. Return the count with it."""
    distance = pair_distance(data, index, request)[0]
    if distance < request.upper_bound and count < len(rows.pairs):
        rows.pairs[count], rows.distances[count] = index, distance
        for w in range(rows.gradients.shape[1]):
            for j in range(rows.gradients.shape[2]):
                rows.gradients[count, w, j] = 0.0
        _add_gradient(data, index, weights, rows.gradients[count])
    return count + (distance < request.upper_bound)


@shared_kernel
def append_near(
    data: CollisionData, request: DistanceRequest, weights: Array, rows: NearPairs, count: int, fixed_too: bool
) -> int:
    """Write rows from `count` on for the pairs that are near at the data's poses.

    Return the count that they reach; those past the end of `rows` are left out.
    """
    for i in range(len(data.batches)):
        batch = data.batches[i]
        sphere = swept_sphere(data, batch, request.sweeps)
        if (batch.moves or fixed_too) and not must_stop(data):
            for index in near_range(batch, sphere, request.upper_bound):
                if pair_is_near(data, index, sphere, request.upper_bound):
                    count = append_pair(data, request, index, weights, rows, count)
    return count


@inline_kernel
def blend(data: CollisionData, weights: Array, window: Array) -> None:
    """Write the weighted sum of some states to the scratch `state`."""
    for j in range(len(data.state)):
        data.state[j] = 0.0
        for w in range(len(weights)):
            data.state[j] += weights[w] * window[w, j]


@inline_kernel
def should_stop(data: CollisionData, rows: NearPairs, count: int) -> bool:
    """Return whether to stop looking, since the kernel is interrupted or has found too many rows."""
    return must_stop(data) or count * rows.gradients.shape[1] * rows.gradients.shape[2] > sizes.MATRIX_ENTRIES


@lean_kernel
def _find(
    data: CollisionData,
    request: DistanceRequest,
    states: Array,
    firsts: IntArray,
    weights: Array,
    rows: NearPairs,
    fixed_too: bool,
) -> int:
    count, parts = 0, len(weights) - request.sweeps
    for s in range(len(firsts) * parts):
        ends, before = weights[s % parts :], count
        for end in range(1 + request.sweeps):
            blend(data, ends[end], states[firsts[s // parts] :])
            forward_kinematics(data.bodies, data.state, data.poses[end])
        count = append_near(data, request, ends, rows, count, fixed_too)
        for r in range(before, min(count, len(rows.pairs))):
            rows.sweeps[r] = s
        if should_stop(data, rows, count):
            break
    return count


def collect(find: Callable[[NearPairs], int], states: Array, firsts: IntArray, weights: Array) -> NearPairs:
    """Return the rows of a kernel that counts them all and writes those that fit. The rest is as for `near_pairs`."""
    count, room, shape = 0, -1, (weights.shape[1], states.shape[1])
    while count > room:
        entries = count * shape[0] * shape[1]
        sizes.require_at_most(entries, sizes.MATRIX_ENTRIES, "entries in the gradients of near pairs")
        room = count + count // 8 or 16 * len(firsts) * len(weights) + 64
        rows = NearPairs(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room), np.empty((room, *shape)))
        count = find(rows)
    return NearPairs(rows.sweeps[:count], rows.pairs[:count], rows.distances[:count], rows.gradients[:count])


def near_pairs(
    data: CollisionData, request: DistanceRequest, states: Array, firsts: IntArray, weights: Array, fixed_too: bool
) -> NearPairs:
    """Find the near pairs in each window `states[first:first + W]`, at the states `weights (M, W) @ window`.

    If the request sweeps, each sweep runs from one of those to the next. Pairs that no planned joint moves count only
    if `fixed_too`.
    """
    return collect(lambda rows: _find(data, request, states, firsts, weights, rows, fixed_too), states, firsts, weights)


def near_pairs_at(data: CollisionData, request: DistanceRequest, states: Array, fixed_too: bool) -> NearPairs:
    """Find the near pairs at each of `states` (S, n) on its own."""
    return near_pairs(data, request, states, np.arange(len(states)), _ONE, fixed_too)
