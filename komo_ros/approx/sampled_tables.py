"""Where two links that one or two joints connect are clear of each other, measured once for the robot.

Such links are often built a centimetre or two apart, too near for their balls to part them. A chart is a sample, not a
proof, so it only spares a search and the optimizer the hulls. The validator never reads it.

Links that stay closer still, like a shaft in its housing, have no room to gain and cost the most to measure. A first,
coarse try leaves them to the validator.

Pairs of links that only one or two planned joints move against each other, so that a grid holds all their poses.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import COARSE, ApproxData
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.distance import DistanceRequest, pair_distance
from komo_ros.collision.model import CollisionData
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inline_kernel, lean_kernel
from komo_ros.jit.simd import LANES, item
from komo_ros.kinematics.forward import forward_kinematics
from komo_ros.kinematics.kinematics import Kinematics

NEAR = 0.03  # metres; the most that is measured
_RANDOM_STATES = 32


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


@lean_kernel
def _measure(data: CollisionData, index: int, states: Array, tolerance: float, distances: Array) -> None:
    for s in range(len(states)):
        forward_kinematics(data.bodies, states[s], data.poses[0])
        query = DistanceRequest(0.0, NEAR, tolerance, max(tolerance, 1e-5), np.bool_(False), 0.0)  # type: ignore[arg-type]
        distances[s] = pair_distance(data, index, query)[0]


class NearbyLinkPair(NamedTuple):
    """One such pair, in the data of the robot alone. If one joint moves it, that is listed twice."""

    data: CollisionData
    pair: int
    shapes: tuple[int, int]
    joints: list[int]
    spans: Array  # (2, 2): the least values, then the greatest
    wraps: NDArray[np.bool_]  # whether a span is a full turn, which repeats
    samples: Array  # random states of all joints

    def _distances(self, states: Array, tolerance: float) -> Array:
        _measure(self.data, self.pair, states, tolerance, distances := np.empty(len(states)))
        return distances

    def at_samples(self, tolerance: float, count: int = _RANDOM_STATES) -> Array:
        """Return the distances at the first samples, up to `NEAR`."""
        return self._distances(self.samples[:count], tolerance)

    def on_grid(self, cells: int, tolerance: float) -> Array:
        """Return the distances (cells + 1, cells + 1) at the corners of a grid over the spans, up to `NEAR`."""
        joints = sorted(set(self.joints))
        marks = np.meshgrid(*np.linspace(self.spans[0], self.spans[1], cells + 1).T[: len(joints)], indexing="ij")
        states = np.zeros((marks[0].size, self.samples.shape[1]))
        states[:, joints] = np.reshape(marks, (len(joints), -1)).T
        return np.broadcast_to(self._distances(states, tolerance).reshape(cells + 1, -1), (cells + 1, cells + 1))


def _joints_between(bodies: list[tuple[int, int]], a: int, b: int) -> set[int]:
    joints = set()
    while a != b:
        a, b = max(a, b), min(a, b)
        joints.add(bodies[a][1])
        a = bodies[a][0]
    return joints


def nearby_link_pairs(kinematics: Kinematics, data: CollisionData) -> Iterator[NearbyLinkPair]:
    """Yield those of the data of the robot alone. A joint that is held may be anywhere, so it rules a pair out."""
    lower, upper = kinematics.limits[:2]
    wraps = kinematics.kinematic_tree.periodic & (upper - lower > 2 * np.pi)
    spans = np.where(wraps, [[-np.pi], [np.pi]], [lower - 1e-3, upper + 1e-3])
    samples = np.random.default_rng(0).uniform(
        spans[0].clip(-10, 10), spans[1].clip(-10, 10), (_RANDOM_STATES, len(lower))
    )
    bodies, geometries = data.bodies[["parent", "variable"]].tolist(), data.geometries[["body", "owner"]].tolist()
    for index, (a, b) in enumerate(data.pairs[["a", "b"]].tolist()):
        joints = sorted(_joints_between(bodies, geometries[a][0], geometries[b][0]))
        if 0 < len(joints) <= 2 and joints[0] >= 0 and np.isfinite(spans[:, joints]).all():
            joints, shapes = [joints[0], joints[-1]], (geometries[a][1], geometries[b][1])
            yield NearbyLinkPair(data, index, shapes, joints, spans[:, joints], wraps[joints], samples)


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
    a, b, numbers = (
        approx.data.geometries[pair.a].owner,
        approx.data.geometries[pair.b].owner,
        approx.proxies.chart_numbers,
    )
    return bool(tolerance >= COARSE and max(a, b) < len(numbers) and numbers[a, b] == BUILT_CLOSE)


def _chart(linked: NearbyLinkPair) -> Record:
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
    numbers, charts = np.full((len(data.geometries),) * 2, -1, np.int32), list[bytes]()
    for linked in nearby_link_pairs(kinematics, data):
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
