"""Questions about all pairs at once: is a motion free, which pairs are near, and how do their distances change."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import Query, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.geometry.gjk import END, POINT, WEIGHT
from komo_ros.collision.layout import Layout
from komo_ros.common.arrays import Array, IntArray, Record
from komo_ros.common.jit import kernel, lean_kernel
from komo_ros.common.vectors import apply, compose, load, rotate, scale, vector
from komo_ros.kinematics.chain import add_point_gradient, place_carriers

_ROOM = 3e-3  # metres; a pair this far apart needs no finer nodes
_FINE = 5e-4  # metres; the slack of nodes that are fine enough to show a depth


class Probe(NamedTuple):
    """How a search decides that a motion is free. It is a good guess; only the validator gives proof."""

    clearance: float  # metres; must be positive
    tolerance: float  # as in a distance query
    stride: float  # the joint-space length of one sweep


@lean_kernel
def _signed_distance(layout: Layout, index: int, reach: float, sweeps: bool) -> float:
    return pair_distance(layout, index, Query(-np.inf, reach, _FINE, 1e-6, sweeps))[0]


@lean_kernel
def rests(pair: Record, distance: float) -> bool:
    """Return whether a pair that is too near, at this padded distance, could be so at or near an end.

    Within the padding any distance will do, since it may be another body of the same two things that rests.
    """
    return bool(pair.resting > 0.0 and distance + pair.padding >= -pair.resting - 1e-5)


@lean_kernel
def _is_excused(layout: Layout, index: int, clearance: float, sweeps: bool) -> bool:
    """Return whether a pair that lacks the clearance looks free all the same."""
    pair = layout.pairs[index]
    if (pair.give if sweeps else pair.resting) == 0.0:
        return False
    distance = _signed_distance(layout, index, clearance, sweeps)
    return bool(distance + pair.give >= clearance) if sweeps else rests(pair, distance)


@lean_kernel
def _is_free(layout: Layout, probe: Probe, sweeps: bool) -> bool:
    query = Query(probe.clearance, probe.clearance, probe.tolerance, 0.1 * probe.clearance, sweeps)
    layout.work[0] += 1 + len(layout.batches) // 16
    for i in range(len(layout.batches) - 1, -1, -1):  # the outermost links hit things most often
        batch = layout.batches[i]
        ball = swept_ball(layout, batch, sweeps)
        if batch.moves and batch_is_near(batch, ball, probe.clearance):
            for index in range(batch.first, batch.end):
                if (
                    pair_is_near(layout, index, ball, probe.clearance)
                    and pair_distance(layout, index, query)[0] < probe.clearance
                    and not _is_excused(layout, index, probe.clearance, sweeps)
                ):
                    return False
    return True


@lean_kernel
def state_is_free(layout: Layout, probe: Probe, q: Array) -> bool:
    """Return whether all pairs that can move keep the probe's clearance at `q`, or rest."""
    place_carriers(layout.carriers, q, layout.poses[0])
    return _is_free(layout, probe, np.bool_(False))  # type: ignore[arg-type]


@lean_kernel
def free_share(layout: Layout, probe: Probe, start: Array, end: Array, scratch: Array) -> float:
    """Return the share of the straight motion from `start` to `end` that is free. One means all of it."""
    length = 0.0
    for j in range(len(start)):
        length += (end[j] - start[j]) ** 2
    pieces = min(int(np.sqrt(length) / probe.stride) + 1, 10_000)
    place_carriers(layout.carriers, start, layout.poses[0])
    for piece in range(1, pieces + 1):
        for j in range(len(start)):
            scratch[j] = start[j] + (end[j] - start[j]) * piece / pieces
        place_carriers(layout.carriers, scratch, layout.poses[piece & 1])  # a sweep's ends may come in any order
        if not _is_free(layout, probe, np.bool_(True)):  # type: ignore[arg-type]
            return (piece - 1) / pieces
    return 1.0


@kernel
def sharpen(layout: Layout, q: Array, reach: float, tolerance: float) -> Array:
    """Return each pair's distance at `q`, up to `reach`, plus its give.

    A pair whose coarse nodes hide much of its distance there is given a finer tolerance from now on, so that a
    free start or goal looks free to the search and to the optimizer. Likewise a pair that rests there gets give.
    """
    distances = np.full(len(layout.pairs), reach)
    place_carriers(layout.carriers, q, layout.poses[0])
    query = Query(0.0, reach, tolerance, 1e-7, np.bool_(False))  # type: ignore[arg-type]
    for i in range(len(layout.batches)):
        batch = layout.batches[i]
        ball = swept_ball(layout, batch, query.sweeps)
        for index in range(batch.first, batch.end if batch.moves and batch_is_near(batch, ball, reach) else 0):
            pair = layout.pairs[index]
            if pair.resting + pair.give > 0.0 and pair_is_near(layout, index, ball, _FINE):
                distance = _signed_distance(layout, index, _FINE, query.sweeps)
                if distance < _FINE and (pair.give > 0.0 or rests(pair, distance)):
                    pair.give, pair.tolerance = max(pair.give, _ROOM - distance), min(pair.tolerance, _FINE)
                    distances[index] = distance
                    continue
            while pair_is_near(layout, index, ball, reach):
                distances[index], slack = pair_distance(layout, index, query)
                if slack == 0.0 or distances[index] >= min(slack, _ROOM):
                    break
                layout.pairs[index].tolerance = 0.5 * slack if slack > 1e-4 else 0.0
    for index in range(len(distances)):
        distances[index] += layout.pairs[index].give
    return distances


@lean_kernel
def _add_gradient(layout: Layout, index: int, weights: Array, out: Array) -> None:
    """Add the gradient of the last distance to `out` (W, n), where end e of the sweep is `weights[e] @ states`."""
    pair, carriers = layout.pairs[index], layout.carriers
    a, b = layout.bodies[pair.a], layout.bodies[pair.b]
    for corner in layout.witness:
        if corner[WEIGHT] > 0.0:
            end = int(corner[END])
            poses = layout.poses[end]
            T_world_b = compose(load(poses[b.carrier]), load(b.pose))
            point, normal = apply(T_world_b, vector(corner[POINT:])), rotate(T_world_b, vector(pair.normal))
            for w in range(len(out)):
                if weights[end, w] != 0.0:
                    push = scale(normal, corner[WEIGHT] * weights[end, w])
                    add_point_gradient(carriers, poses, a.carrier, point, push, out[w])
                    add_point_gradient(carriers, poses, b.carrier, point, scale(push, -1.0), out[w])


class NearPairs(NamedTuple):
    """One row for each sweep and pair that comes near."""

    sweeps: IntArray  # counts through the windows, and within each through its sweeps
    pairs: IntArray
    distances: Array
    gradients: Array  # (R, W, n), by the window's states


@kernel
def _with_room(rows: NearPairs, count: int) -> NearPairs:
    room = 4 * count + 256
    gradients = np.empty((room, rows.gradients.shape[1], rows.gradients.shape[2]))
    larger = NearPairs(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room), gradients)
    for r in range(count):
        larger.sweeps[r], larger.pairs[r], larger.distances[r] = rows.sweeps[r], rows.pairs[r], rows.distances[r]
    old, new = rows.gradients.ravel(), gradients.ravel()
    for k in range(count * gradients[0].size):
        new[k] = old[k]
    return larger


@lean_kernel
def append_near(layout: Layout, query: Query, weights: Array, rows: NearPairs, count: int, fixed_too: bool) -> int:
    """Write rows from `count` on for the pairs that are near at the layout's poses.

    Return the count that they reach; those past the end of `rows` are left out.
    """
    for i in range(len(layout.batches)):
        batch = layout.batches[i]
        ball = swept_ball(layout, batch, query.sweeps)
        if not ((batch.moves or fixed_too) and batch_is_near(batch, ball, query.ceiling)):
            continue
        for index in range(batch.first, batch.end):
            distance = (
                pair_distance(layout, index, query)[0] if pair_is_near(layout, index, ball, query.ceiling) else np.inf
            )
            if distance < query.ceiling:
                if count < len(rows.pairs):
                    rows.pairs[count], rows.distances[count] = index, distance
                    for w in range(rows.gradients.shape[1]):
                        for j in range(rows.gradients.shape[2]):
                            rows.gradients[count, w, j] = 0.0
                    _add_gradient(layout, index, weights, rows.gradients[count])
                count += 1
    return count


@lean_kernel
def _place_blend(layout: Layout, weights: Array, window: Array, q: Array, end: int) -> None:
    for j in range(len(q)):
        q[j] = 0.0
        for w in range(len(weights)):
            q[j] += weights[w] * window[w, j]
    place_carriers(layout.carriers, q, layout.poses[end])


@kernel
def near_pairs(
    layout: Layout, query: Query, states: Array, firsts: IntArray, weights: Array, fixed_too: bool
) -> NearPairs:
    """Find the near pairs in each window `states[first:first + W]`, whose marks are `weights (M, W) @ window`.

    If the query sweeps, each sweep runs from one mark to the next. If not, each mark is a state on its own.
    """
    width, n, sweeps = weights.shape[1], states.shape[1], len(weights) - query.sweeps
    none = np.empty(0, np.int64)
    rows, count, q = NearPairs(none, none, np.empty(0), np.empty((0, width, n))), 0, np.empty(n)
    for s in range(len(firsts) * sweeps):
        window, marks = states[firsts[s // sweeps] :], weights[s % sweeps :]
        for end in range(1 + query.sweeps):
            _place_blend(layout, marks[end], window, q, end)
        reached = append_near(layout, query, marks, rows, count, fixed_too)
        while reached > len(rows.pairs):
            rows = _with_room(rows, len(rows.pairs))
            reached = append_near(layout, query, marks, rows, count, fixed_too)
        for r in range(count, reached):
            rows.sweeps[r] = s
        count = reached
    return NearPairs(rows.sweeps[:count], rows.pairs[:count], rows.distances[:count], rows.gradients[:count])
