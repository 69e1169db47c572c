"""The broad phase, and the distance of one pair of bodies. Both read the two sets of poses in the data."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.convex import box_distance, pool_at
from komo_ros.collision.geometry.gjk import SIMPLEX_SHAPE, Bounds, Convexes, gap, penetration, point_on_first
from komo_ros.collision.geometry.point_queries import is_within
from komo_ros.collision.model import CollisionData, must_stop
from komo_ros.common.arrays import Record
from komo_ros.jit.decorators import inline_kernel, shared_kernel
from komo_ros.jit.simd import larger, simd_function, size, smaller
from komo_ros.jit.vectors import (
    Transform,
    Vector,
    add,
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

_MOST_OVERLAPS = 6  # leaves whose depth is measured, of one pair
_FLAT = 0.25  # of a node, its least half length over its radius
_WALL_SLACK = 0.2  # share of the tolerance; a node with all of it as its slack mostly stands out no further
_RIVAL = 3.0  # times the leeway: the share by which other nodes may be nearer than those that are taken
_MIXER = 0x2545F4914F6CDD1D


class DistanceRequest(NamedTuple):
    """What is asked of a distance. Lengths are in metres."""

    stop_below: float  # below this, any smaller value will do; minus infinity asks for the depth of an overlap
    upper_bound: float  # above this, any larger value will do
    tolerance: float  # a node with no more slack than this is taken for the shape; zero is exact
    precision: float
    sweeps: bool  # whether the second set of poses counts
    rel_err: float  # a share of the distance by which it may be off, either way. A proof must ask with none


class Ball(NamedTuple):
    """Holds a body through its sweep, in the frame of a batch's body."""

    center: Vector
    radius: float


@inline_kernel
def swept_ball(data: CollisionData, batch: Record, sweeps: bool) -> Ball:
    """Return the ball around the batch's first body."""
    geometry, poses = data.geometries[batch.geometry], data.poses
    first = apply_back(load(poses[0, batch.body]), apply(load(poses[0, geometry.body]), row(geometry.box, 3)))
    if not sweeps:
        return Ball(first, geometry.radius)
    last = apply_back(load(poses[1, batch.body]), apply(load(poses[1, geometry.body]), row(geometry.box, 3)))
    return Ball(scale(add(first, last), 0.5), geometry.radius + 0.5 * norm(sub(last, first)))


@inline_kernel
def batch_is_near(batch: Record, ball: Ball, reach: float) -> bool:
    """Return False only if all of the batch's pairs are further apart than `reach`."""
    total = 0.0
    for k in range(3):
        total += max(batch.low[k] - ball.center[k], ball.center[k] - batch.high[k], 0.0) ** 2
    return total <= (ball.radius + reach) ** 2


@inline_kernel
def pair_is_near(data: CollisionData, index: int, ball: Ball, reach: float) -> bool:
    """Return False only if the pair is further apart than `reach`."""
    other = data.geometries[data.pairs[index].b]
    center, total = apply_back(load(other.box), ball.center), 0.0
    for k in range(3):
        total += max(abs(center[k]) - other.half[k], 0.0) ** 2
    return total <= max(ball.radius + reach + data.pairs[index].padding, 0.0) ** 2


@inline_kernel
def relative_pose(data: CollisionData, a: Record, b: Record, end: int) -> Transform:
    """Return the pose of the first body's shape in the frame of the second's."""
    T = load(data.poses[end, a.body])
    if b.body:
        T = relative(load(data.poses[end, b.body]), T)
    return relative(load(b.pose), compose(T, load(a.pose)))


@inline_kernel
def _remembered_gap(
    data: CollisionData, numbers: tuple[int, int, int], convexes: Convexes, guess: Vector, bounds: Bounds, splits: bool
) -> tuple[float, Vector]:
    """Return the `gap` of the nodes with these numbers (pair, first, second), starting from their last normal.

    Shapes that stay close meet the same nodes again and again. Those that had to be split several times in a row
    are mostly split again without a look.
    """
    code = ((numbers[0] * _MIXER + numbers[1]) * _MIXER + numbers[2] + 1) * _MIXER
    memo, key = data.memos[(code >> 48) & (len(data.memos) - 1)], ((code >> 16) & 0x3FFFFFFF) + 1
    if memo.key != key:
        memo.key, memo.overlaps = key, 0
    else:
        guess = vector(memo.normal)
        if splits and memo.overlaps >= 3 and memo.overlaps & 7:
            memo.overlaps += 1
            return -np.inf, guess
    found, guess = gap(convexes, data.simplex, guess, bounds)
    memo.normal[0], memo.normal[1], memo.normal[2] = guess
    memo.overlaps = memo.overlaps % 1024 + 1 if splits and found < bounds[1] else 0
    return found, guess


@simd_function
def _extent(node: Record, direction: Vector) -> float:
    along = rotate_back(load(node.box), direction)
    return size(along[0]) * node.half[0] + size(along[1]) * node.half[1] + size(along[2]) * node.half[2] + node.rounding


@simd_function
def _box_gap(a: Record, b: Record, T_from: Transform, T_to: Transform) -> tuple[float, Vector]:
    """Return the gap between two nodes' boxes along the way from the second's to the first's middle, and that way."""
    first, last = (apply(T, row(a.box, 3)) for T in (T_from, T_to))
    inside = apply_back(load(b.box), scale(add(first, last), 0.5))
    beyond = tuple(inside[k] - larger(smaller(inside[k], b.half[k]), -b.half[k]) for k in range(3))
    way = rotate(load(b.box), scale(beyond, 1.0 / larger(norm(beyond), 1e-30)))  # type: ignore[arg-type]
    lowest = [dot(center, way) - _extent(a, rotate_back(T, way)) for center, T in ((first, T_from), (last, T_to))]
    return smaller(*lowest) - dot(row(b.box, 3), way) - _extent(b, way), way


@simd_function
def _thickness(node: Record) -> float:
    return smaller(node.half[0], smaller(node.half[1], node.half[2]))


@shared_kernel
def pair_distance(data: CollisionData, index: int, query: DistanceRequest) -> tuple[float, float]:
    """Return a lower bound on a pair's signed distance less its padding, and the slack of the nodes that set it.

    Between the query's floor and ceiling the bound is the distance of the nodes within its tolerance. The pair's
    normal and the data's witness then describe the nearest points. A body wholly inside a mesh is not seen.
    With a leeway it is an estimate, and no bound.
    """
    pair, hint, stack = data.pairs[index], data.hints[index], data.stack
    if pair.padding == -np.inf:
        return query.upper_bound, 0.0
    floor, most = query.stop_below + pair.padding, query.upper_bound + pair.padding
    a, b = data.geometries[pair.a], data.geometries[pair.b]
    pool_a, pool_b = pool_at(a), pool_at(b)
    T_from = relative_pose(data, a, b, 0)
    T_to = relative_pose(data, a, b, 1) if query.sweeps else T_from
    best, slack, guess, count, overlaps = most, 0.0, vector(hint.normal), 1, 0
    stack[0, 0], stack[0, 1] = a.root, b.root
    while count:
        count -= 1
        i, j = stack[count, 0], stack[count, 1]
        node_a, node_b = pool_a.nodes[i], pool_b.nodes[j]
        first, last = apply(T_from, row(node_a.box, 3)), apply(T_to, row(node_a.box, 3))
        ceiling = max(best if best == most else best - _RIVAL * query.rel_err * abs(best), 1e-9)
        if box_distance(node_b, scale(add(first, last), 0.5)) - node_a.radius - 0.5 * norm(sub(last, first)) >= ceiling:
            continue
        apart, way = _box_gap(node_a, node_b, T_from, T_to)
        if apart >= ceiling:
            continue
        data.work[0] += 1
        if must_stop(data):
            return 0.0, 0.0
        convexes = Convexes(pool_a, node_a, pool_b, node_b, T_from, (T_to,), query.sweeps)
        loosest, allowed = max(node_a.slack, node_b.slack), min(query.tolerance, hint.tolerance)
        splits = loosest > allowed
        is_wall = splits and b.in_scene and node_a.slack <= allowed and _thickness(node_b) <= _FLAT * node_b.radius
        decides = is_wall or not splits
        bounds = floor if decides else ceiling, ceiling, query.precision, query.rel_err
        if i == a.root and j == b.root:
            found, guess = gap(convexes, data.simplex, way if b.in_scene and dot(way, way) > 0.5 else guess, bounds)
        else:
            found, guess = _remembered_gap(data, (index, i, j), convexes, guess, bounds, not decides)
        is_sunk = query.stop_below == -np.inf and found + node_a.rounding + node_b.rounding <= 0.0
        if is_wall and found < ceiling and not is_sunk:  # it is as good as the shape, if that is at the nearest point
            loosest = max(node_a.slack, _WALL_SLACK * allowed)
            reach = (
                max(found, floor) + node_a.rounding + _WALL_SLACK * allowed + _RIVAL * query.rel_err * max(found, 0.0)
            )
            splits = not is_within(pool_b, j, point_on_first(data.simplex), reach, data.trail[2 * count + 2 :])
        if found >= ceiling:
            if best == most:
                hint.normal[0], hint.normal[1], hint.normal[2] = guess
        elif splits:
            if node_a.slack > node_b.slack:
                step = sub(row(pool_a.nodes[node_a.child].box, 3), row(pool_a.nodes[node_a.child + 1].box, 3))
                swap = dot(sub(apply(T_from, step), T_from[3]), guess) > 0.0
                stack[count, 0], stack[count + 1, 0], stack[count + 1, 1] = (
                    node_a.child + (not swap),
                    node_a.child + swap,
                    j,
                )
            else:
                swap = box_distance(pool_b.nodes[node_b.child], first) > box_distance(
                    pool_b.nodes[node_b.child + 1], first
                )
                stack[count, 1], stack[count + 1, 1], stack[count + 1, 0] = (
                    node_b.child + (not swap),
                    node_b.child + swap,
                    i,
                )
            count += 2
        else:
            if is_sunk:
                found, guess = penetration(convexes, data.simplex, guess, query.precision)
            overlaps += found <= 0.0
            if found < best:
                best, slack = found, loosest
                hint.normal[0], hint.normal[1], hint.normal[2] = guess
                for r in range(SIMPLEX_SHAPE[0]):
                    for k in range(SIMPLEX_SHAPE[1]):
                        data.witness[r, k] = data.simplex[r, k]
            if best < floor or overlaps >= _MOST_OVERLAPS:
                break
    return (query.upper_bound if best == most else best - pair.padding), slack
