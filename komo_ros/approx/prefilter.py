"""Which pairs may come near on a way through 16 states, from the robot's balls, on vector instructions.

Lane k stands for the sweep from state k to state k + 1. It is all in single precision, and only saves a search or the
optimizer the pairs that are clearly apart or clearly in each other. The validator never uses it.

The screen's first look at two bodies that both move: a box in the world around the way of each through the lanes.
"""

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.sampled_tables import is_passed_over, uncleared
from komo_ros.collision.geometry.convex import BOX, CYLINDER, pool_at
from komo_ros.common.arrays import Array, Record
from komo_ros.jit.decorators import inline_kernel, inner_kernel, shared_kernel
from komo_ros.jit.simd import (
    LANES,
    Number,
    below,
    first_lane,
    following,
    larger,
    last_lane,
    over_lanes,
    root,
    simd_function,
    size,
    smaller,
    two_lanes,
)
from komo_ros.jit.vectors import Transform, Vector, apply, apply_back, compose, load, relative, row
from komo_ros.kinematics.forward import forward_kinematics

SWEEPS = LANES - 1

_ROUNDING = 1e-4  # metres
_NO_CORE = -1e9
_FINEST = 0.01  # metres; the balls are too loose for finer nodes to tell more


@simd_function
def _box_around(center: Vector) -> tuple[Vector, Vector]:
    low, high = (tuple(two_lanes(over_lanes(join, each))[0] for each in center) for join in (smaller, larger))
    return low, high  # type: ignore[return-value]


@inner_kernel
def _bound_way(approx: ApproxData, number: int) -> None:
    geometry, way = approx.data.geometries[number], approx.ways[number]
    low, high = _box_around(apply(load(approx.lane_poses[geometry.body]), row(geometry.box, 3)))
    for k in range(3):
        way.low[k], way.high[k] = low[k] - geometry.radius, high[k] + geometry.radius
    way.work = approx.data.work[0]


@inline_kernel
def ways_part(approx: ApproxData, batch: Record, reach: float) -> bool:
    """Return whether all pairs of a batch stay further apart than `reach`. New lanes must have added to the work."""
    for index in range(batch.first, batch.end):
        for number in (batch.geometry, approx.data.pairs[index].b):
            if approx.ways[number].work != approx.data.work[0]:
                _bound_way(approx, number)
        one, other, apart = approx.ways[batch.geometry], approx.ways[approx.data.pairs[index].b], -np.inf
        for k in range(3):
            apart = max(apart, one.low[k] - other.high[k], other.low[k] - one.high[k])
        if apart <= reach + approx.data.pairs[index].padding:
            return False
    return True


@simd_function
def _meets(center: Vector, half: Array, reach: float) -> int:
    """Return the lanes in which the box around a point's sweep is within `reach` of a box around the origin."""
    ends = [(here, following(here)) for here in center]
    return _within([larger(smaller(*ends[k]), -larger(*ends[k])) - half[k] for k in range(3)], reach)


@simd_function
def _pairs_near(center: Vector, boxes: Array, reach: float) -> int:
    """Return a bit for each box of a batch that is within `reach` of the box around a point's whole way."""
    low, high = ([over_lanes(join, each) for each in center] for join in (smaller, larger))
    return _within([larger(low[k] - boxes[1, k], boxes[0, k] - high[k]) for k in range(3)], reach)


def _within(beyond: list[Number], radius: float) -> int:
    return below(sum(larger(each, 0.0) * larger(each, 0.0) for each in beyond), radius * size(radius))


@simd_function
def _in_box(center: Vector, half: Array, radius: float) -> int:
    return _within([size(center[k]) - half[k] for k in range(3)], radius)


@simd_function
def _in_cylinder(center: Vector, half: Array, radius: float) -> int:
    return _within([root(center[0] * center[0] + center[1] * center[1]) - half[0], size(center[2]) - half[2]], radius)


@simd_function
def _at_point(center: Vector, point: Vector, radius: float) -> int:
    return _within([size(center[k] - point[k]) for k in range(3)], radius)


@inline_kernel
def _in_tree(approx: ApproxData, other: Record, center: Vector, radii: Vector, live: int) -> tuple[int, int]:
    """Return the lanes in which a ball may meet a tree, and the states at which its core surely does.

    `radii` are those of the ball and of its core, and the slack of the nodes that are taken for the shape.
    """
    pool, stack, count, near, hits = pool_at(other), approx.data.stack, 1, 0, 0
    stack[0, 0], stack[0, 1] = other.root, live
    while count:
        count -= 1
        node, lanes = pool.nodes[stack[count, 0]], stack[count, 1] & ~near
        if lanes:
            lanes &= _meets(apply_back(load(node.box), center), node.half, radii[0] + node.rounding)
        if lanes and node.child and node.slack > radii[2]:
            stack[count, 0], stack[count + 1, 0] = node.child, node.child + 1
            stack[count, 1] = stack[count + 1, 1] = lanes
            count += 2
        elif lanes:
            near |= lanes
            hits |= _at_point(center, row(pool.points, node.witness), radii[1])
    return near, hits


@inner_kernel
def _of_balls(approx: ApproxData, pair: Record, T_shape: Transform, reach: Vector, live: int) -> tuple[int, int]:
    """As `_in_tree`, for all balls of a pair's first body, which is at `T_shape` in the frame of the second's shape."""
    other, cover, near, hits = (
        approx.data.geometries[pair.b],
        approx.proxies.covers[approx.data.geometries[pair.a].owner],
        0,
        0,
    )
    node = pool_at(other).nodes[other.root]
    for k in range(cover.count):
        center, radius, core = apply(T_shape, row(cover.balls, k)), cover.balls[k, 3], cover.balls[k, 4] + reach[1]
        if node.kind > CYLINDER:
            lanes, states = _in_tree(approx, other, center, (radius + reach[0], core, reach[2]), live & ~near)
            near, hits = near | lanes, hits | states
            continue
        lanes = _meets(center, node.half, radius + reach[0] + node.rounding) & live
        if lanes:
            near, core = near | lanes, core + node.rounding if core > 0.0 else 0.0
            hits |= _in_box(center, node.half, core) if node.kind == BOX else _in_cylinder(center, node.half, core)
    return near, hits


@shared_kernel
def prefilter(approx: ApproxData, reach: float, tolerance: float, sweeps: int, needed: int) -> tuple[int, int]:
    """List in the approx's `suspects` the pairs that may come within `reach`, each with its lanes, the last first.

    The way is through the approx's `lane_states`, for so many `sweeps`. Return the count of suspects, and the first
    state that surely collides, or one past the last. The sweeps that lead to it and beyond are not looked at further,
    and nothing is once it is one of the first `needed`. With a negative `needed`, all sweeps are looked at.
    """
    poses, count, blocked, live = approx.lane_poses, 0, sweeps + 1, (1 << sweeps) - 1
    numbers = approx.proxies.chart_numbers
    forward_kinematics(approx.data.bodies, approx.lane_states, poses)
    approx.data.work[0] += 2 + len(approx.data.batches) // 8
    last, likeliest = len(approx.data.batches) - 1, approx.data.work[1] if needed >= 0 else len(approx.data.batches) - 1
    for turn in range(last + 1):  # else the outermost links hit things most often
        number = likeliest if turn == 0 else last - turn + (last - turn >= likeliest)
        batch = approx.data.batches[number]
        if not batch.moves or (batch.body and ways_part(approx, batch, reach + _ROUNDING)):
            continue
        geometry = approx.data.geometries[batch.geometry]
        center, radius = apply(load(poses[geometry.body]), row(geometry.box, 3)), geometry.radius + reach + _ROUNDING
        if batch.body:
            center = apply_back(load(poses[batch.body]), center)
        members = _pairs_near(center, batch.boxes, radius + batch.padding)
        while members:
            index, members = batch.first + last_lane(members), members ^ (1 << last_lane(members))
            pair = approx.data.pairs[index]
            other = approx.data.geometries[pair.b]
            lanes = _meets(apply_back(load(other.box), center), other.half, radius + pair.padding) & live
            if not lanes or (needed >= 0 and is_passed_over(approx, pair, tolerance)):
                continue
            if max(geometry.owner, other.owner) < len(numbers) and numbers[geometry.owner, other.owner] >= 0:
                chart = approx.proxies.charts[numbers[geometry.owner, other.owner]]
                lanes &= uncleared(chart, approx.lane_states, reach + pair.padding)
            hits = 0
            if lanes and geometry.owner < len(approx.proxies.covers):
                T = compose(load(poses[geometry.body]), load(geometry.pose))
                T = relative(load(other.pose), relative(load(poses[batch.body]), T) if batch.body else T)
                sure = -_ROUNDING if needed >= 0 and approx.allowances[index].give == 0.0 else _NO_CORE
                limits = reach + pair.padding + _ROUNDING, sure, max(tolerance, _FINEST) + 2.0 * reach
                if not other.in_scene and other.radius > 2.0 * geometry.radius and pool_at(other).nodes[0].child:
                    # One ball around a small link mostly parts it from a large, hollow one.
                    whole = radius + pair.padding, _NO_CORE, limits[2] + geometry.radius
                    lanes = _in_tree(approx, other, apply_back(load(other.pose), center), whole, lanes)[0]
                if lanes:
                    lanes, hits = _of_balls(approx, pair, T, limits, lanes)
            if hits and first_lane(hits & ~1) < blocked:
                blocked, approx.data.work[1] = first_lane(hits & ~1), number
                live &= (1 << (blocked - 1)) - 1
                if blocked <= needed:
                    return count, blocked
            if lanes:
                approx.suspects[count, 0], approx.suspects[count, 1] = index, lanes
                count += 1
    return count, blocked
