"""Where two links that one or two joints connect are clear of each other, measured once for the robot.

Such links are often built a centimetre or two apart, too near for their balls to part them. A chart is a sample, not a
proof, so it only spares a search and the optimizer the hulls. The validator never reads it.

Links that stay closer still, like a shaft in its housing, have no room to gain and cost the most to measure. A first,
coarse try leaves them to the validator.
"""

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.distance import Query, pair_distance
from komo_ros.collision.layout import BUILT_CLOSE, CELLS, CHART, Layout
from komo_ros.collision.proof import TOUCHING
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inline_kernel, lean_kernel
from komo_ros.common.lanes import item
from komo_ros.common.tracing import LANES
from komo_ros.kinematics.chain import place_carriers
from komo_ros.kinematics.kinematics import Kinematics

_NEAR, _FINE = 0.03, 1e-3  # metres: the most that is measured, and how exactly
_SAMPLES, _NEAR_SHARE = 12, 0.4  # a pair gets a chart if it is near in this share of samples
_CLOSE, _CLOSE_SAMPLES = 0.015, 32  # metres, and the samples in which a pair is within them if it is built close
_COARSE = 0.02  # the least tolerance of a first try
_MOST_WORK = 1_500_000  # for all charts of a robot


@inline_kernel
def _cell(chart: Record, axis: int, value: float) -> int:
    place = (value - chart.low[axis]) * chart.scale[axis]
    place = place - CELLS * np.floor(place / CELLS) if chart.wraps[axis] else place
    return int(place) if 0.0 <= place < CELLS else CELLS


@inline_kernel
def uncleared(chart: Record, states: Array, reach: float) -> int:
    """Return the lanes in which a pair may come within `reach`, on the sweeps between `states` (n, LANES)."""
    bits = 0
    for lane in range(LANES):
        i, j = _cell(chart, 0, states[chart.joints[0], lane]), _cell(chart, 1, states[chart.joints[1], lane])
        bits |= (item(chart.gaps, (i, j)) <= reach) << lane
    return bits | bits >> 1


@inline_kernel
def is_passed_over(layout: Layout, pair: Record, tolerance: float) -> bool:
    """Return whether a search or an optimizer with this tolerance leaves a pair to the validator."""
    a, b, numbers = layout.bodies[pair.a].owner, layout.bodies[pair.b].owner, layout.proxies.chart_numbers
    return bool(tolerance >= _COARSE and max(a, b) < len(numbers) and numbers[a, b] == BUILT_CLOSE)


@lean_kernel
def _measure(layout: Layout, index: int, states: Array, tolerance: float, distances: Array) -> None:
    for s in range(len(states)):
        place_carriers(layout.carriers, states[s], layout.poses[0])
        query = Query(0.0, _NEAR, tolerance, max(tolerance, 1e-5), np.bool_(False), 0.0)  # type: ignore[arg-type]
        distances[s] = pair_distance(layout, index, query)[0]


def _joints_between(carriers: list[tuple[int, int]], a: int, b: int) -> set[int]:
    joints = set()
    while a != b:
        a, b = max(a, b), min(a, b)
        joints.add(carriers[a][1])
        a = carriers[a][0]
    return joints


def _chart(layout: Layout, index: int, joints: list[int], spans: Array, wraps: Array) -> Record:
    """Each cell holds the least distance at the corners of the cells around it, which covers a sweep's ends too."""
    chart, (low, high) = np.zeros((), CHART), spans[:, [joints[0], joints[-1]]]
    chart["joints"], chart["wraps"] = (joints[0], joints[-1]), wraps[[joints[0], joints[-1]]]
    chart["low"], chart["scale"] = low, CELLS / (high - low)
    marks = np.meshgrid(*(np.linspace(low[k], high[k], CELLS + 1) for k in range(len(joints))), indexing="ij")
    states = np.zeros((marks[0].size, spans.shape[1]))
    states[:, joints] = np.reshape(marks, (len(joints), -1)).T
    _measure(layout, index, states, _FINE, gaps := np.empty(len(states)))
    gaps = np.broadcast_to(gaps.reshape(CELLS + 1, -1), (CELLS + 1, CELLS + 1))
    for axis in range(2):
        around = np.arange(CELLS)[:, None] + np.arange(-1, 3)
        around = around % CELLS if chart["wraps"][axis] else around.clip(0, CELLS)
        gaps = gaps.take(around, axis).min(axis=axis + 1)
    chart["gaps"], chart["gaps"][:CELLS, :CELLS] = -np.inf, gaps  # the last row and column are all that lies outside
    return chart


def make_charts(kinematics: Kinematics, layout: Layout) -> tuple[Records, NDArray[np.int32]]:
    """Chart the pairs that are mostly near, given the layout of the robot alone. Joints that are held get none."""
    lower, upper = kinematics.limits[:2]
    wraps = kinematics.skeleton.periodic & (upper - lower > 2 * np.pi)
    spans = np.where(wraps, [[-np.pi], [np.pi]], [lower - 1e-3, upper + 1e-3])
    samples = np.random.default_rng(0).uniform(
        spans[0].clip(-10, 10), spans[1].clip(-10, 10), (_CLOSE_SAMPLES, len(lower))
    )
    carriers, bodies, charts = layout.carriers[["parent", "variable"]].tolist(), layout.bodies, list[bytes]()
    numbers, distances = np.full((len(bodies), len(bodies)), -1, np.int32), np.empty(_CLOSE_SAMPLES)
    ends = bodies["carrier"][layout.pairs["a"]].tolist(), bodies["carrier"][layout.pairs["b"]].tolist()
    for index, (a, b) in enumerate(zip(*ends, strict=True)):
        joints, place = sorted(_joints_between(carriers, a, b)), (layout.pairs["a"][index], layout.pairs["b"][index])
        if not 0 < len(joints) <= 2 or joints[0] < 0 or not np.isfinite(spans[:, joints]).all():
            continue
        if layout.work[0] > _MOST_WORK:
            break
        _measure(layout, index, samples[:_SAMPLES], _FINE, some := distances[:_SAMPLES])
        is_near = (some < _NEAR).mean() >= _NEAR_SHARE
        if some.max() < _CLOSE:
            _measure(layout, index, samples, 0.0, distances)
            if distances.min() > TOUCHING and distances.max() < _CLOSE:
                numbers[place] = BUILT_CLOSE
                continue
        if is_near:
            numbers[place] = len(charts)
            charts.append(_chart(layout, index, joints, spans, wraps).tobytes())
    return np.frombuffer(bytearray().join(charts), CHART), numbers
