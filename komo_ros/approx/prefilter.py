"""The sphere prefilter: which pairs may come near on a path, and where it surely collides.

The prefilter tests a path through 16 states with SIMD instructions, in single precision. As in VAMP (Thomason, Kingston
and Kavraki, 2024), each lane holds one state and the robot is a set of spheres. Lane k also stands for the sweep from
state k to state k + 1. If a shape's outer spheres meet nothing, it is free, and if an inner sphere meets something, it
collides. Pairs of moving geometries are first tested by their swept AABBs.
"""

import numpy as np

from komo_ros.approx.data import CELLS, ApproxData, is_left_to_validator
from komo_ros.approx.tuning import TUNING
from komo_ros.collision.geometry.convex import BOX, CYLINDER, bvh_at
from komo_ros.collision.model import LAST_BLOCKER, QUERY_COUNT
from komo_ros.common.arrays import Array, Record
from komo_ros.jit.decorators import inline_kernel, inner_kernel, shared_kernel
from komo_ros.jit.simd import (
    LANES,
    Number,
    below,
    first_lane,
    following,
    item,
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
from komo_ros.kinematics.tree import forward_kinematics

ROUNDING = 1e-4  # metres
_NO_INNER = -1e9  # the radius of an inner sphere that never meets anything


@simd_function
def _box_around(center: Vector) -> tuple[Vector, Vector]:
    low, high = (tuple(two_lanes(over_lanes(join, each))[0] for each in center) for join in (smaller, larger))
    return low, high  # type: ignore[return-value]


@inner_kernel
def _update_swept_box(approx: ApproxData, number: int) -> None:
    geometry, box = approx.data.geometries[number], approx.swept_boxes[number]
    low, high = _box_around(apply(load(approx.lane_poses[geometry.body]), row(geometry.box, 3)))
    for k in range(3):
        box.low[k], box.high[k] = low[k] - geometry.radius, high[k] + geometry.radius
    box.stamp = approx.data.work[QUERY_COUNT]


@inline_kernel
def _swept_boxes_are_apart(approx: ApproxData, batch: Record, reach: float) -> bool:
    """Return whether swept AABBs keep all pairs of a batch further apart than `reach`.

    The query count must have changed since the lanes last held other states.
    """
    for index in range(batch.first, batch.end):
        for number in (batch.geometry, approx.data.pairs[index].b):
            if approx.swept_boxes[number].stamp != approx.data.work[QUERY_COUNT]:
                _update_swept_box(approx, number)
        one, other, apart = approx.swept_boxes[batch.geometry], approx.swept_boxes[approx.data.pairs[index].b], -np.inf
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
    """Return a bit for each box of a batch that is within `reach` of the box around a point's whole path."""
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
    """Return the lanes in which an outer sphere may meet a tree, and the states at which its inner sphere surely does.

    `radii` are those of the two spheres, and then the hull error of the nodes that are taken for the shape.
    """
    bvh, stacks, count, near, hits = bvh_at(other), approx.data.stacks, 1, 0, 0
    stacks[0, 0], stacks[1, 0] = other.root, live  # of nodes, and of the lanes in which each is open
    while count:
        count -= 1
        node, lanes = bvh.nodes[stacks[0, count]], stacks[1, count] & ~near
        if lanes:
            lanes &= _meets(apply_back(load(node.box), center), node.half, radii[0] + node.rounding)
        if lanes and node.child and node.hull_error > radii[2]:
            stacks[0, count], stacks[0, count + 1] = node.child, node.child + 1
            stacks[1, count] = stacks[1, count + 1] = lanes
            count += 2
        elif lanes:
            near |= lanes
            hits |= _at_point(center, row(bvh.points, node.witness), radii[1])
    return near, hits


@inner_kernel
def _test_spheres(approx: ApproxData, pair: Record, T_shape: Transform, reach: Vector, live: int) -> tuple[int, int]:
    """As `_in_tree`, for all spheres of a pair's first shape, which is at `T_shape` in the frame of the second."""
    other, near, hits = approx.data.geometries[pair.b], 0, 0
    fit = approx.spheres[approx.data.geometries[pair.a].owner]
    node = bvh_at(other).nodes[other.root]
    for k in range(fit.count):
        center, radius, inner = apply(T_shape, row(fit.spheres, k)), fit.spheres[k, 3], fit.spheres[k, 4] + reach[1]
        if node.kind > CYLINDER:
            lanes, states = _in_tree(approx, other, center, (radius + reach[0], inner, reach[2]), live & ~near)
            near, hits = near | lanes, hits | states
            continue
        lanes = _meets(center, node.half, radius + reach[0] + node.rounding) & live
        if lanes:
            near, inner = near | lanes, inner + node.rounding if inner > 0.0 else 0.0
            hits |= _in_box(center, node.half, inner) if node.kind == BOX else _in_cylinder(center, node.half, inner)
    return near, hits


@inline_kernel
def _cell(table: Record, axis: int, value: float) -> int:
    cell = (value - table.low[axis]) * table.scale[axis]
    cell = cell - CELLS * np.floor(cell / CELLS) if table.wraps[axis] else cell
    return int(cell) if 0.0 <= cell < CELLS else CELLS


@inline_kernel
def _near_lanes(table: Record, states: Array, reach: float) -> int:
    """Return the lanes in which a table's pair may come within `reach`, on the sweeps between `states` (n, LANES)."""
    bits = 0
    for lane in range(LANES):
        i, j = _cell(table, 0, states[table.joints[0], lane]), _cell(table, 1, states[table.joints[1], lane])
        bits |= (item(table.gaps, (i, j)) <= reach) << lane
    return bits | bits >> 1


@shared_kernel
def prefilter(approx: ApproxData, reach: float, tolerance: float, sweeps: int, needed: int) -> tuple[int, int]:
    """List in `approx.candidates` the pairs that may come within `reach`, each with its lanes, the last pair first.

    The path runs through `approx.lane_states`, for so many `sweeps`. Return the count of candidates, and the first
    state that surely collides, or one past the last. The sweeps that lead to that state and beyond are not looked at
    further, and nothing is once it is one of the first `needed`. With a negative `needed`, all sweeps are looked at.
    """
    poses, count, blocked, live = approx.lane_poses, 0, sweeps + 1, (1 << sweeps) - 1
    data, numbers = approx.data, approx.table_numbers
    forward_kinematics(data.bodies, approx.lane_states, poses)
    data.work[QUERY_COUNT] += 2 + len(data.batches) // 8
    last, likeliest = len(data.batches) - 1, data.work[LAST_BLOCKER] if needed >= 0 else len(data.batches) - 1
    for turn in range(last + 1):  # after the likeliest, the outermost links, which hit things most often
        number = likeliest if turn == 0 else last - turn + (last - turn >= likeliest)
        batch = data.batches[number]
        if not batch.moves or (batch.body and _swept_boxes_are_apart(approx, batch, reach + ROUNDING)):
            continue
        geometry = data.geometries[batch.geometry]
        center, radius = apply(load(poses[geometry.body]), row(geometry.box, 3)), geometry.radius + reach + ROUNDING
        if batch.body:
            center = apply_back(load(poses[batch.body]), center)
        near_bits = _pairs_near(center, batch.boxes, radius + batch.padding)
        while near_bits:
            index, near_bits = batch.first + last_lane(near_bits), near_bits ^ (1 << last_lane(near_bits))
            pair = data.pairs[index]
            other = data.geometries[pair.b]
            lanes = _meets(apply_back(load(other.box), center), other.half, radius + pair.padding) & live
            if not lanes or (needed >= 0 and is_left_to_validator(approx, pair, tolerance)):
                continue
            if max(geometry.owner, other.owner) < len(numbers) and numbers[geometry.owner, other.owner] >= 0:
                table = approx.tables[numbers[geometry.owner, other.owner]]
                lanes &= _near_lanes(table, approx.lane_states, reach + pair.padding)
            hits = 0
            if lanes and geometry.owner < len(approx.spheres):
                T = compose(load(poses[geometry.body]), load(geometry.pose))
                T = relative(load(other.pose), relative(load(poses[batch.body]), T) if batch.body else T)
                sure = -ROUNDING if needed >= 0 and approx.allowances[index].contact_allowance == 0.0 else _NO_INNER
                limits = reach + pair.padding + ROUNDING, sure, max(tolerance, TUNING.finest_prefilter) + 2.0 * reach
                if not other.in_scene and other.radius > 2.0 * geometry.radius and bvh_at(other).nodes[0].child:
                    # One sphere around a small link mostly separates it from a large, hollow one.
                    whole = radius + pair.padding, _NO_INNER, limits[2] + geometry.radius
                    lanes = _in_tree(approx, other, apply_back(load(other.pose), center), whole, lanes)[0]
                if lanes:
                    lanes, hits = _test_spheres(approx, pair, T, limits, lanes)
            if hits and first_lane(hits & ~1) < blocked:
                blocked, data.work[LAST_BLOCKER] = first_lane(hits & ~1), number
                live &= (1 << (blocked - 1)) - 1
                if blocked <= needed:
                    return count, blocked
            if lanes:
                approx.candidates[count, 0], approx.candidates[count, 1] = index, lanes
                count += 1
    return count, blocked


@inner_kernel
def take_poses(approx: ApproxData, lane: int, poses: Array) -> None:
    """Copy the poses from a lane of the prefilter. That spares forward kinematics where `ROUNDING` does no harm."""
    for c in range(len(poses)):
        for i in range(4):
            for k in range(3):
                poses[c, i, k] = approx.lane_poses[c, i, k, lane]
