"""Sampled distance tables for pairs of links that only one or two planned joints move against each other.

Such links are often built a centimetre or two apart, too near for their collision spheres to separate them. A grid over
those joints is measured once for the robot, and spares a search and the optimizer the links' hulls. It is a sample and
no proof, so the validator never reads it.

Close-fitting links, like a shaft in its housing, have no clearance to gain and cost the most to measure. A first,
coarse attempt at a plan leaves them to the validator.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.approx.tuning import TUNING
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.distance import DistanceRequest, pair_distance
from komo_ros.collision.geometry.bvh_cache import joined
from komo_ros.collision.model import QUERY_COUNT, CollisionData
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inline_kernel, kernel
from komo_ros.jit.simd import LANES, item
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import forward_kinematics

CLOSE_FITTING = -2  # in place of a table's number: the links were very near in every sample, and touched in none

_CELLS = TUNING.table_cells
# How far apart two links are in each cell of a grid over two joints. If one joint moves them, it is listed twice.
TABLE = np.dtype(
    [
        ("gaps", "f4", (_CELLS + 1, _CELLS + 1)),  # the last row and column stand for all that lies outside
        ("low", "f8", (2,)),
        ("scale", "f8", (2,)),  # cells in a radian or a metre
        ("joints", "i8", (2,)),
        ("wraps", "i8", (2,)),  # whether the grid spans a full turn, which repeats
    ],
    align=True,
)


@inline_kernel
def _cell(table: Record, axis: int, value: float) -> int:
    cell = (value - table.low[axis]) * table.scale[axis]
    cell = cell - _CELLS * np.floor(cell / _CELLS) if table.wraps[axis] else cell
    return int(cell) if 0.0 <= cell < _CELLS else _CELLS


@inline_kernel
def near_lanes(table: Record, states: Array, reach: float) -> int:
    """Return the lanes in which a pair may come within `reach`, on the sweeps between `states` (n, LANES)."""
    bits = 0
    for lane in range(LANES):
        i, j = _cell(table, 0, states[table.joints[0], lane]), _cell(table, 1, states[table.joints[1], lane])
        bits |= (item(table.gaps, (i, j)) <= reach) << lane
    return bits | bits >> 1


@inline_kernel
def is_left_to_validator(approx: ApproxData, pair: Record, tolerance: float) -> bool:
    """Return whether a search or an optimizer with this tolerance leaves a pair to the validator."""
    geometries, numbers = approx.data.geometries, approx.robot.table_numbers
    a, b = geometries[pair.a].owner, geometries[pair.b].owner
    return bool(tolerance >= TUNING.coarse_tolerance and max(a, b) < len(numbers) and numbers[a, b] == CLOSE_FITTING)


@kernel
def _distances(data: CollisionData, index: int, states: Array, tolerance: float) -> Array:
    distances = np.empty(len(states))
    request = DistanceRequest(0.0, TUNING.table_reach, tolerance, max(tolerance, 1e-5), np.bool_(False), 0.0)  # type: ignore[arg-type]
    for s in range(len(states)):
        forward_kinematics(data.bodies, states[s], data.poses[0])
        distances[s] = pair_distance(data, index, request)[0]
    return distances


def _make_table(data: CollisionData, index: int, joints: list[int], spans: Array, wraps: NDArray[np.bool_]) -> bytes:
    """Each cell holds the least distance at the corners of the cells around it, which covers a sweep's ends too."""
    table, both = np.zeros((), TABLE), [joints[0], joints[-1]]
    low, high = spans[:, both]
    table["joints"], table["wraps"], table["low"], table["scale"] = both, wraps[both], low, _CELLS / (high - low)
    grid = np.meshgrid(*np.linspace(low, high, _CELLS + 1).T[: len(joints)], indexing="ij")
    states = np.zeros((grid[0].size, len(wraps)))
    states[:, joints] = np.reshape(grid, (len(joints), -1)).T
    gaps = _distances(data, index, states, TUNING.table_tolerance).reshape(_CELLS + 1, -1)
    gaps = np.broadcast_to(gaps, table["gaps"].shape)
    for axis in range(2):
        around = np.arange(_CELLS)[:, None] + np.arange(-1, 3)
        around = around % _CELLS if table["wraps"][axis] else around.clip(0, _CELLS)
        gaps = gaps.take(around, axis).min(axis=axis + 1)
    table["gaps"], table["gaps"][:_CELLS, :_CELLS] = -np.inf, gaps
    return table.tobytes()


def nearby_link_pairs(data: CollisionData) -> Iterator[tuple[int, tuple[int, int], list[int]]]:
    """Yield the number, the shapes and the joints of each pair that one or two planned joints move.

    A locked joint may be anywhere in a later request, so it rules a pair out.
    """
    bodies, geometries = data.bodies[["parent", "variable"]].tolist(), data.geometries[["body", "owner"]].tolist()
    for index, pair in enumerate(data.pairs[["a", "b"]].tolist()):
        (a, first), (b, second), joints = geometries[pair[0]], geometries[pair[1]], set()
        while a != b:
            (a, variable), b = bodies[max(a, b)], min(a, b)
            joints.add(variable)
        if 0 < len(joints) <= 2 and min(joints) >= 0:
            yield index, (first, second), sorted(joints)


def make_tables(kinematics: Kinematics, data: CollisionData) -> tuple[Records, NDArray[np.int32]]:
    """Return tables for the pairs that are mostly near, and their numbers by shapes, given the robot's data alone."""
    lower, upper = kinematics.limits[:2]
    wraps = kinematics.kinematic_tree.periodic & (upper - lower > 2 * np.pi)
    spans = np.where(wraps, [[-np.pi], [np.pi]], [lower - 1e-3, upper + 1e-3])
    low, high = spans.clip(-10, 10)
    samples = np.random.default_rng(0).uniform(low, high, (TUNING.close_fit_samples, len(lower)))
    numbers, tables = np.full((len(data.geometries),) * 2, -1, np.int32), list[bytes]()
    for index, shapes, joints in nearby_link_pairs(data):
        if (before := data.work[QUERY_COUNT]) > TUNING.table_queries or not np.isfinite(spans[:, joints]).all():
            continue
        distances = _distances(data, index, samples[: TUNING.table_samples], TUNING.table_tolerance)
        is_near = data.work[QUERY_COUNT] - before >= TUNING.table_threshold * TUNING.table_samples
        if distances.max() < TUNING.close_fit:
            distances = _distances(data, index, samples, 0.0)
        if distances.min() > TOUCHING and distances.max() < TUNING.close_fit:
            numbers[shapes] = CLOSE_FITTING
        elif is_near:
            numbers[shapes] = len(tables)
            tables.append(_make_table(data, index, joints, spans, wraps))
    return joined(tables, TABLE), numbers
