"""Which pairs are near along a path, and how their distances change."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import Query, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.geometry.gjk import END, POINT, WEIGHT
from komo_ros.collision.layout import Layout, must_stop
from komo_ros.collision.relief import goes_by_relief, height_in_lane
from komo_ros.collision.screen import SWEEPS, screen
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.jit import inline_kernel, inner_kernel, lean_kernel, shared_kernel
from komo_ros.common.vectors import apply, compose, load, rotate, scale, store, vector
from komo_ros.kinematics.chain import add_point_gradient, place_carriers


@inner_kernel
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


@inner_kernel
def _append(layout: Layout, query: Query, index: int, weights: Array, rows: NearPairs, count: int) -> int:
    """Write a row for a pair if it is near at the layout's poses, and there is room. Return the count with it."""
    distance = pair_distance(layout, index, query)[0]
    if distance < query.ceiling and count < len(rows.pairs):
        rows.pairs[count], rows.distances[count] = index, distance
        for w in range(rows.gradients.shape[1]):
            for j in range(rows.gradients.shape[2]):
                rows.gradients[count, w, j] = 0.0
        _add_gradient(layout, index, weights, rows.gradients[count])
    return count + (distance < query.ceiling)


@inner_kernel
def _append_relief(
    layout: Layout, query: Query, place: tuple[int, int], weights: Array, rows: NearPairs, count: int
) -> int:
    """As `_append`, by the relief at the lower end of a sweep. `place` is the pair, and the lane of the sweep."""
    pair = layout.pairs[place[0]]
    ends = height_in_lane(layout, pair, place[1]), height_in_lane(layout, pair, place[1] + 1)
    end = int(ends[1][0] < ends[0][0])
    distance, joints = ends[end][0] - pair.padding, layout.atlases[pair.atlas].joints
    if distance < query.ceiling and count < len(rows.pairs):
        rows.pairs[count], rows.distances[count] = place[0], distance
        for w in range(rows.gradients.shape[1]):
            for j in range(rows.gradients.shape[2]):
                slope = (j == joints[0]) * ends[end][1] + (j == joints[1]) * ends[end][2]
                rows.gradients[count, w, j] = weights[end, w] * slope
    return count + (distance < query.ceiling)


@shared_kernel
def append_near(layout: Layout, query: Query, weights: Array, rows: NearPairs, count: int, fixed_too: bool) -> int:
    """Write rows from `count` on for the pairs that are near at the layout's first poses.

    Return the count that they reach; those past the end of `rows` are left out.
    """
    for i in range(len(layout.batches)):
        batch = layout.batches[i]
        ball = swept_ball(layout, batch, False)
        if (batch.moves or fixed_too) and batch_is_near(batch, ball, query.ceiling) and not must_stop(layout):
            for index in range(batch.first, batch.end):
                if pair_is_near(layout, index, ball, query.ceiling):
                    count = _append(layout, query, index, weights, rows, count)
    return count


@inline_kernel
def _blend(layout: Layout, weights: Array, window: Array) -> None:
    for j in range(len(layout.state)):
        layout.state[j] = 0.0
        for w in range(len(weights)):
            layout.state[j] += weights[w] * window[w, j]


@inline_kernel
def _is_in_vain(layout: Layout, rows: NearPairs, count: int) -> bool:
    """Return whether looking on is of no use, since the kernel is interrupted or has found too many rows."""
    return must_stop(layout) or count * rows.gradients.shape[1] * rows.gradients.shape[2] > sizes.MATRIX_ENTRIES


@lean_kernel
def _at_marks(
    layout: Layout, query: Query, states: Array, firsts: IntArray, weights: Array, rows: NearPairs, fixed_too: bool
) -> int:
    count = 0
    for s in range(len(firsts) * len(weights)):
        marks, before = weights[s % len(weights) :], count
        _blend(layout, marks[0], states[firsts[s // len(weights)] :])
        place_carriers(layout.carriers, layout.state, layout.poses[0])
        count = append_near(layout, query, marks, rows, count, fixed_too)
        for r in range(before, min(count, len(rows.pairs))):
            rows.sweeps[r] = s
        if _is_in_vain(layout, rows, count):
            break
    return count


@lean_kernel
def _on_sweeps(layout: Layout, query: Query, states: Array, firsts: IntArray, weights: Array, rows: NearPairs) -> int:
    count, parts, placed = 0, len(weights) - 1, -2  # the last is the sweep whose ends the poses are
    for begin in range(0, len(firsts) * parts, SWEEPS):
        batch = min(len(firsts) * parts - begin, SWEEPS)
        for lane in range(SWEEPS + 1):
            s = begin + min(lane, batch - 1)
            _blend(layout, weights[s % parts + (lane >= batch)], states[firsts[s // parts] :])
            for j in range(len(layout.state)):
                layout.lane_states[j, lane] = layout.state[j]
        suspects = screen(layout, query.ceiling, query.tolerance, batch, -1)[0]
        for s in range(begin, begin + batch):
            marks, before = weights[s % parts :], count
            for k in range(suspects - 1, -1, -1):
                index = layout.suspects[k, 0]
                if not (layout.suspects[k, 1] >> (s - begin)) & 1:
                    continue
                if query.leeway and goes_by_relief(layout, layout.pairs[index], query.tolerance):
                    count = _append_relief(layout, query, (index, s - begin), marks, rows, count)
                    continue
                for c in range(len(layout.carriers) if placed == s - 1 else 0):
                    store(layout.poses[0, c], load(layout.poses[1, c]))
                for end in range(max(placed - s + 2, 0), 2):
                    _blend(layout, marks[end], states[firsts[s // parts] :])
                    place_carriers(layout.carriers, layout.state, layout.poses[end])
                count, placed = _append(layout, query, index, marks, rows, count), s
                if _is_in_vain(layout, rows, count):
                    return count
            for r in range(before, min(count, len(rows.pairs))):
                rows.sweeps[r] = s
    return count


def near_pairs(
    layout: Layout, query: Query, states: Array, firsts: IntArray, weights: Array, fixed_too: bool
) -> NearPairs:
    """Find the near pairs in each window `states[first:first + W]`, whose marks are `weights (M, W) @ window`.

    If the query sweeps, each sweep runs from one mark to the next, each window begins where the one before ends, and
    only pairs that move count. If not, each mark is a state on its own.
    """
    count, room, width = 0, -1, weights.shape[1] * states.shape[1]
    while count > room:
        sizes.require_at_most(count * width, sizes.MATRIX_ENTRIES, "entries in the gradients of near pairs")
        room = count + count // 8 or 16 * len(firsts) * len(weights) + 64
        gradients = np.empty((room, weights.shape[1], states.shape[1]))
        rows = NearPairs(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room), gradients)
        if query.sweeps:
            count = _on_sweeps(layout, query, states, firsts, weights, rows)
        else:
            count = _at_marks(layout, query, states, firsts, weights, rows, fixed_too)
    return NearPairs(rows.sweeps[:count], rows.pairs[:count], rows.distances[:count], gradients[:count])
