"""Distance queries: the broad phase, the distance of one pair of geometries, and all near pairs with their gradients.

A pair's distance is found by descending the two bounding volume hierarchies, at the poses in the data. With two sets of
poses, the first geometry counts as the convex hull of itself at both, seen from the second (as in TrajOpt: Schulman et
al., 2014).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from komo_ros.collision.geometry.convex import (
    END,
    POINT,
    SIMPLEX_SHAPE,
    WEIGHT,
    ConvexPair,
    Stopping,
    box_distance,
    bvh_at,
    gap,
    penetration,
    point_on_first,
)
from komo_ros.collision.geometry.point_queries import is_within
from komo_ros.collision.model import QUERY_COUNT, CollisionData, must_stop
from komo_ros.collision.tuning import TUNING
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray, Record
from komo_ros.jit.decorators import generic_kernel, inline_kernel, inner_kernel, lean_kernel, shared_kernel
from komo_ros.jit.simd import larger, simd_function, size, smaller
from komo_ros.jit.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    apply,
    apply_back,
    compose,
    dot,
    load,
    norm,
    relative,
    rotate,
    rotate_back,
    row,
    scale,
    sub,
    vector,
)
from komo_ros.kinematics.tree import add_point_gradient, forward_kinematics

_MIXER = 0x2545F4914F6CDD1D  # a multiplier for hashing
_ONE = np.ones((1, 1))


class DistanceRequest(NamedTuple):
    """What is asked of a distance. Lengths are in metres."""

    stop_below: float  # below this, any smaller value will do; minus infinity asks for the depth of an overlap
    upper_bound: float  # above this, any larger value will do
    tolerance: float  # a node with no more hull error than this is taken for the shape; zero is exact
    precision: float
    sweeps: bool  # whether the second set of poses counts
    rel_err: float  # the fraction by which the distance may be off, either way. Validation must ask with none


class BoundingSphere(NamedTuple):
    """Holds a geometry through its sweep, in the frame of a batch's body."""

    center: Vector
    radius: float


@inline_kernel
def swept_sphere(data: CollisionData, batch: Record, sweeps: bool) -> BoundingSphere:
    """Return the sphere around the batch's first geometry."""
    geometry, poses = data.geometries[batch.geometry], data.poses
    first = apply_back(load(poses[0, batch.body]), apply(load(poses[0, geometry.body]), row(geometry.box, 3)))
    if not sweeps:
        return BoundingSphere(first, geometry.radius)
    last = apply_back(load(poses[1, batch.body]), apply(load(poses[1, geometry.body]), row(geometry.box, 3)))
    return BoundingSphere(scale(add(first, last), 0.5), geometry.radius + 0.5 * norm(sub(last, first)))


@inline_kernel
def near_range(batch: Record, sphere: BoundingSphere, reach: float) -> range:
    """Return the numbers of a batch's pairs, or none if its AABB shows them all to be further apart than `reach`."""
    total = 0.0
    for k in range(3):
        total += max(batch.low[k] - sphere.center[k], sphere.center[k] - batch.high[k], 0.0) ** 2
    return range(batch.first, batch.end if total <= (sphere.radius + reach) ** 2 else 0)


@inline_kernel
def pair_is_near(data: CollisionData, index: int, sphere: BoundingSphere, reach: float) -> bool:
    """Return False only if the pair is further apart than `reach`."""
    other = data.geometries[data.pairs[index].b]
    center, total = apply_back(load(other.box), sphere.center), 0.0
    for k in range(3):
        total += max(abs(center[k]) - other.half[k], 0.0) ** 2
    return total <= max(sphere.radius + reach + data.pairs[index].padding, 0.0) ** 2


@inline_kernel
def relative_pose(data: CollisionData, a: Record, b: Record, end: int) -> Transform:
    """Return the pose of the first geometry's shape in the frame of the second's."""
    T = load(data.poses[end, a.body])
    if b.body:
        T = relative(load(data.poses[end, b.body]), T)
    return relative(load(b.pose), compose(T, load(a.pose)))


@inline_kernel
def _cached_gap(
    data: CollisionData, numbers: tuple[int, int, int], nodes: ConvexPair, guess: Vector, stop: Stopping, splits: bool
) -> tuple[float, Vector]:
    """Return the `gap` of the nodes with these numbers (pair, first, second), starting from their cached normal.

    Shapes that stay close meet the same nodes again and again. Those that had to be split several times in a row are
    mostly split again without running GJK.
    """
    code = ((numbers[0] * _MIXER + numbers[1]) * _MIXER + numbers[2] + 1) * _MIXER
    cached, key = data.gjk_cache[(code >> 48) & (len(data.gjk_cache) - 1)], ((code >> 16) & 0x3FFFFFFF) + 1
    if cached.key != key:
        cached.key, cached.overlaps = key, 0
    else:
        guess = vector(cached.normal)
        if splits and cached.overlaps >= 3 and cached.overlaps & 7:
            cached.overlaps += 1
            return -np.inf, guess
    found, guess = gap(nodes, data.simplex, guess, stop)
    cached.normal[0], cached.normal[1], cached.normal[2] = guess
    cached.overlaps = cached.overlaps % 1024 + 1 if splits and found < stop[1] else 0
    return found, guess


@simd_function
def _extent(node: Record, axis: Vector) -> float:
    along = rotate_back(load(node.box), axis)
    return size(along[0]) * node.half[0] + size(along[1]) * node.half[1] + size(along[2]) * node.half[2] + node.rounding


@simd_function
def _box_gap(a: Record, b: Record, T_from: Transform, T_to: Transform) -> tuple[float, Vector]:
    """Return the gap between two nodes' boxes along the direction from the second to the first, and that direction."""
    first, last = (apply(T, row(a.box, 3)) for T in (T_from, T_to))
    inside = apply_back(load(b.box), scale(add(first, last), 0.5))
    beyond = tuple(inside[k] - larger(smaller(inside[k], b.half[k]), -b.half[k]) for k in range(3))
    axis = rotate(load(b.box), scale(beyond, 1.0 / larger(norm(beyond), 1e-30)))  # type: ignore[arg-type]
    lowest = [dot(center, axis) - _extent(a, rotate_back(T, axis)) for center, T in ((first, T_from), (last, T_to))]
    return smaller(*lowest) - dot(row(b.box, 3), axis) - _extent(b, axis), axis


@inline_kernel
def _is_flat(node: Record) -> bool:
    return bool(smaller(node.half[0], smaller(node.half[1], node.half[2])) <= TUNING.flat_node * node.radius)


@shared_kernel
def pair_distance(data: CollisionData, index: int, request: DistanceRequest) -> tuple[float, float]:
    """Return a lower bound on a pair's signed distance less its padding, and the hull error of the nodes that set it.

    Between the request's `stop_below` and `upper_bound`, it is the distance of the nodes within the tolerance. The
    pair's hint and the data's witness then describe the nearest points. A shape wholly inside a mesh is not seen. With
    a `rel_err` it is an estimate, and no bound.
    """
    pair, hint, stack_a, stack_b = data.pairs[index], data.hints[index], data.stacks[0], data.stacks[1]
    if pair.padding == -np.inf:
        return request.upper_bound, 0.0
    stop_below, upper_bound = request.stop_below + pair.padding, request.upper_bound + pair.padding
    a, b = data.geometries[pair.a], data.geometries[pair.b]
    bvh_a, bvh_b = bvh_at(a), bvh_at(b)
    T_from = relative_pose(data, a, b, 0)
    T_to = relative_pose(data, a, b, 1) if request.sweeps else T_from
    best, hull_error, guess, count, overlaps = upper_bound, 0.0, vector(hint.normal), 1, 0
    stack_a[0], stack_b[0] = a.root, b.root
    pruning = TUNING.rel_err_pruning * request.rel_err
    while count:
        count -= 1
        i, j = stack_a[count], stack_b[count]
        node_a, node_b = bvh_a.nodes[i], bvh_b.nodes[j]
        first, last = apply(T_from, row(node_a.box, 3)), apply(T_to, row(node_a.box, 3))
        prune_at = max(best if best == upper_bound else best - pruning * abs(best), 1e-9)
        to_middle = box_distance(node_b, scale(add(first, last), 0.5))
        if to_middle - node_a.radius - 0.5 * norm(sub(last, first)) >= prune_at:
            continue
        apart, axis = _box_gap(node_a, node_b, T_from, T_to)
        if apart >= prune_at:
            continue
        data.work[QUERY_COUNT] += 1
        if must_stop(data):
            return 0.0, 0.0
        nodes = ConvexPair(bvh_a, node_a, bvh_b, node_b, T_from, (T_to,), request.sweeps)
        loosest, allowed = max(node_a.hull_error, node_b.hull_error), min(request.tolerance, hint.tolerance)
        splits = loosest > allowed
        is_flat = splits and b.in_scene and node_a.hull_error <= allowed and _is_flat(node_b)
        decides = is_flat or not splits
        stop = stop_below if decides else prune_at, prune_at, request.precision, request.rel_err
        if i == a.root and j == b.root:
            found, guess = gap(nodes, data.simplex, axis if b.in_scene and dot(axis, axis) > 0.5 else guess, stop)
        else:
            found, guess = _cached_gap(data, (index, i, j), nodes, guess, stop, not decides)
        needs_depth = request.stop_below == -np.inf and found + node_a.rounding + node_b.rounding <= 0.0
        if is_flat and found < prune_at and not needs_depth:
            # A flat node, such as a wall's, is as good as its shape if that is there at the nearest point.
            error = TUNING.flat_node_error * allowed
            loosest = max(node_a.hull_error, error)
            reach = max(found, stop_below) + node_a.rounding + error + pruning * max(found, 0.0)
            splits = not is_within(bvh_b, j, point_on_first(data.simplex), reach, data.stacks[2])
        if found >= prune_at:
            if best == upper_bound:
                hint.normal[0], hint.normal[1], hint.normal[2] = guess
        elif splits:  # the looser node, with its nearer child on top of the stack
            if node_a.hull_error > node_b.hull_error:
                child = node_a.child
                step = sub(row(bvh_a.nodes[child].box, 3), row(bvh_a.nodes[child + 1].box, 3))
                swap = dot(sub(apply(T_from, step), T_from[3]), guess) > 0.0
                stack_a[count], stack_a[count + 1], stack_b[count + 1] = child + (not swap), child + swap, j
            else:
                child = node_b.child
                swap = box_distance(bvh_b.nodes[child], first) > box_distance(bvh_b.nodes[child + 1], first)
                stack_b[count], stack_b[count + 1], stack_a[count + 1] = child + (not swap), child + swap, i
            count += 2
        else:
            if needs_depth:
                found, guess = penetration(nodes, data.simplex, guess, request.precision)
            overlaps += found <= 0.0
            if found < best:
                best, hull_error = found, loosest
                hint.normal[0], hint.normal[1], hint.normal[2] = guess
                for r in range(SIMPLEX_SHAPE[0]):
                    for k in range(SIMPLEX_SHAPE[1]):
                        data.witness[r, k] = data.simplex[r, k]
            if best < stop_below or overlaps >= TUNING.most_overlaps:
                break
    return (request.upper_bound if best == upper_bound else best - pair.padding), hull_error


class NearPairs(NamedTuple):
    """One row for each sweep and pair that comes near."""

    sweeps: IntArray  # counts through the windows, and within each through its sweeps
    pairs: IntArray
    distances: Array
    gradients: Array  # (R, W, n), by the window's states


@inner_kernel
def _add_gradient(data: CollisionData, index: int, weights: Array, out: Array) -> None:
    """Add the gradient of the last distance to `out` (W, n), where end e of the sweep is `weights[e] @ states`.

    It overwrites the data's scratch `state`.
    """
    pair, bodies, gradient = data.pairs[index], data.bodies, data.state
    a, b = data.geometries[pair.a], data.geometries[pair.b]
    for end in range(min(len(weights), 2)):
        weight, point, poses = 0.0, ZERO, data.poses[end]
        for corner in data.witness:  # a gradient is affine in the point, so the corners of one end count as their mean
            if corner[WEIGHT] > 0.0 and corner[END] == end:
                weight, point = weight + corner[WEIGHT], add_scaled(point, vector(corner[POINT:]), corner[WEIGHT])
        if weight == 0.0:
            continue
        T_world_b = compose(load(poses[b.body]), load(b.pose))
        point = apply(T_world_b, scale(point, 1.0 / weight))
        push = scale(rotate(T_world_b, vector(data.hints[index].normal)), weight)
        for j in range(len(gradient)):
            gradient[j] = 0.0
        add_point_gradient(bodies, poses, a.body, point, push, gradient)
        add_point_gradient(bodies, poses, b.body, point, scale(push, -1.0), gradient)
        for w in range(len(out)):
            for j in range(len(gradient)):
                out[w, j] += weights[end, w] * gradient[j]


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
    rows: NearPairs,
    data: CollisionData,
    request: DistanceRequest,
    states: Array,
    firsts: IntArray,
    weights: Array,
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


@generic_kernel
def collect(find: Callable[..., int], query: tuple[Any, ...]) -> tuple[NearPairs, int]:
    """Return the rows of a kernel that counts them all and writes those that fit, and that count.

    `query` is what the kernel takes after the rows, as for `near_pairs`. Rows past the size limit are left out.
    """
    states, firsts, weights = query[2], query[3], query[4]
    room, width, n = 16 * len(firsts) * len(weights) + 64, weights.shape[1], states.shape[1]
    while True:
        rows = NearPairs(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room), np.empty((room, width, n)))
        count = find(rows, *query)
        if count <= room or count * width * n > sizes.MATRIX_ENTRIES:
            return NearPairs(rows[0][:count], rows[1][:count], rows[2][:count], rows[3][:count]), count
        room = count + count // 8


def all_of(rows: NearPairs, count: int) -> NearPairs:
    """Return what `collect` found, or refuse so many rows."""
    _, width, n = rows.gradients.shape
    sizes.require_at_most(count * width * n, sizes.MATRIX_ENTRIES, "entries in the gradients of near pairs")
    return rows


def near_pairs(
    data: CollisionData, request: DistanceRequest, states: Array, firsts: IntArray, weights: Array, fixed_too: bool
) -> NearPairs:
    """Find the near pairs in each window `states[first:first + W]`, at the states `weights (M, W) @ window`.

    If the request sweeps, each sweep runs from one of those to the next. Pairs that no planned joint moves count only
    if `fixed_too`.
    """
    return all_of(*collect(_find, (data, request, states, firsts, weights, fixed_too)))


def near_pairs_at(data: CollisionData, request: DistanceRequest, states: Array, fixed_too: bool) -> NearPairs:
    """Find the near pairs at each of `states` (S, n) on its own."""
    return near_pairs(data, request, states, np.arange(len(states)), _ONE, fixed_too)
