"""Where two links that one or two joints connect are clear of each other, measured once for the robot.

Such links are often built a centimetre or two apart, too near for their balls to part them. A chart is a sample, not a
proof, so it only spares a search and the optimizer the hulls. The validator never reads it.

Links that stay closer still, like a shaft in its housing, have no room to gain and cost the most to measure. A first,
coarse try leaves them to the validator.
"""

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import COARSE, ApproxData
from komo_ros.approx.linked import Linked, linked_pairs
from komo_ros.collision.model import CollisionData
from komo_ros.collision.proof import TOUCHING
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inline_kernel
from komo_ros.common.lanes import item
from komo_ros.common.tracing import LANES
from komo_ros.kinematics.kinematics import Kinematics

CELLS = 32
BUILT_CLOSE = -2  # two links that were very near in every sample, and touched in none
# How far apart two links are in each cell of a grid over the joints between them.
CHART = np.dtype(
    [
        ("gaps", "f4", (CELLS + 1, CELLS + 1)),
        ("low", "f8", (2,)),
        ("scale", "f8", (2,)),  # cells in a radian or a metre
        ("joints", "i8", (2,)),
        ("wraps", "i8", (2,)),
    ],
    align=True,
)

CLOSE = 0.015  # metres; a pair that is within them in all samples is snug
_FINE = 1e-3  # metres: how exactly a chart is measured
_SAMPLES, _NEAR_SHARE = 12, 0.4  # a pair gets a chart if its hulls must be asked this often for a sample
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
def is_passed_over(approx: ApproxData, pair: Record, tolerance: float) -> bool:
    """Return whether a search or an optimizer with this tolerance leaves a pair to the validator."""
    a, b, numbers = approx.data.bodies[pair.a].owner, approx.data.bodies[pair.b].owner, approx.proxies.chart_numbers
    return bool(tolerance >= COARSE and max(a, b) < len(numbers) and numbers[a, b] == BUILT_CLOSE)


def _chart(linked: Linked) -> Record:
    """Each cell holds the least distance at the corners of the cells around it, which covers a sweep's ends too."""
    chart, (low, high), gaps = np.zeros((), CHART), linked.spans, linked.on_grid(CELLS, _FINE)
    chart["joints"], chart["wraps"] = linked.joints, linked.wraps
    chart["low"], chart["scale"] = low, CELLS / (high - low)
    for axis in range(2):
        around = np.arange(CELLS)[:, None] + np.arange(-1, 3)
        around = around % CELLS if chart["wraps"][axis] else around.clip(0, CELLS)
        gaps = gaps.take(around, axis).min(axis=axis + 1)
    chart["gaps"], chart["gaps"][:CELLS, :CELLS] = -np.inf, gaps  # the last row and column are all that lies outside
    return chart


def make_charts(kinematics: Kinematics, data: CollisionData) -> tuple[Records, NDArray[np.int32]]:
    """Chart the pairs that are mostly near, given the data of the robot alone. Also return each pair's number."""
    numbers, charts = np.full((len(data.bodies),) * 2, -1, np.int32), list[bytes]()
    for linked in linked_pairs(kinematics, data):
        if (before := data.work[0]) > _MOST_WORK:
            break
        some = linked.at_samples(_FINE, _SAMPLES)
        is_near = data.work[0] - before >= _NEAR_SHARE * _SAMPLES
        if some.max() < CLOSE and (distances := linked.at_samples(0.0)).min() > TOUCHING and distances.max() < CLOSE:
            numbers[linked.shapes] = BUILT_CLOSE
        elif is_near:
            numbers[linked.shapes] = len(charts)
            charts.append(_chart(linked).tobytes())
    return np.frombuffer(bytearray().join(charts), CHART), numbers
