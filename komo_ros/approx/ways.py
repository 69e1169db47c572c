"""The screen's first look at two bodies that both move: a box in the world around the way of each through the lanes."""

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.common.arrays import Record
from komo_ros.common.jit import inline_kernel, inner_kernel
from komo_ros.common.lanes import larger, over_lanes, smaller, two_lanes
from komo_ros.common.tracing import formula
from komo_ros.common.vectors import Vector, apply, load, row


@formula
def _box_around(center: Vector) -> tuple[Vector, Vector]:
    low, high = (tuple(two_lanes(over_lanes(join, each))[0] for each in center) for join in (smaller, larger))
    return low, high  # type: ignore[return-value]


@inner_kernel
def _bound_way(approx: ApproxData, number: int) -> None:
    body, way = approx.data.bodies[number], approx.ways[number]
    low, high = _box_around(apply(load(approx.lane_poses[body.carrier]), row(body.box, 3)))
    for k in range(3):
        way.low[k], way.high[k] = low[k] - body.radius, high[k] + body.radius
    way.work = approx.data.work[0]


@inline_kernel
def ways_part(approx: ApproxData, batch: Record, reach: float) -> bool:
    """Return whether all pairs of a batch stay further apart than `reach`. New lanes must have added to the work."""
    for index in range(batch.first, batch.end):
        for number in (batch.body, approx.data.pairs[index].b):
            if approx.ways[number].work != approx.data.work[0]:
                _bound_way(approx, number)
        one, other, apart = approx.ways[batch.body], approx.ways[approx.data.pairs[index].b], -np.inf
        for k in range(3):
            apart = max(apart, one.low[k] - other.high[k], other.low[k] - one.high[k])
        if apart <= reach + approx.data.pairs[index].padding:
            return False
    return True
