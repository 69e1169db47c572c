"""What the approximate kernels read and write, beside the collision data that is theirs alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.tuning import TUNING
from komo_ros.collision.model import CollisionData, CollisionModel, make_data
from komo_ros.common.arrays import IntArray, LaneArray, Record, Records
from komo_ros.jit.decorators import inline_kernel
from komo_ros.jit.simd import LANES

# How far the approximate checks let a pair overlap, in metres, because the rules allow that at an end of the motion.
ALLOWANCE = np.dtype(
    [
        ("resting", "f8"),  # the depth that a single state may have and still pass as a goal
        ("contact_allowance", "f8"),  # is added to the pair's distance along a motion, since the pair touches at an end
    ]
)
# The AABB of a geometry over the states in all lanes. It is up to date while the query count equals its `stamp`.
_SWEPT_BOX = np.dtype([("low", "f4", (3,)), ("high", "f4", (3,)), ("stamp", "i8")])

CLOSE_FITTING = -2  # in place of a table's number: the links were very near in every sample, and touched in none
CELLS = TUNING.table_cells
# How far apart two links are in each cell of a grid over two joints. If one joint moves them, it is listed twice.
TABLE = np.dtype(
    [
        ("gaps", "f4", (CELLS + 1, CELLS + 1)),  # the last row and column stand for all that lies outside
        ("low", "f8", (2,)),
        ("scale", "f8", (2,)),  # cells in a radian or a metre
        ("joints", "i8", (2,)),
        ("wraps", "i8", (2,)),  # whether the grid spans a full turn, which repeats
    ],
    align=True,
)
Fitted = tuple[Records, Records, NDArray[np.int32]]  # the spheres, tables and table numbers of an `ApproxData`


class ApproxData(NamedTuple):
    """The view that one thread's search and optimizer have of a collision model. They may change any of it."""

    data: CollisionData
    spheres: Records  # the collision spheres of each shape on the robot; those shapes come first among all
    tables: Records  # sampled distance tables
    table_numbers: NDArray[np.int32]  # for each two of the links' shapes: its table, or -1, or `CLOSE_FITTING`
    allowances: Records  # of each pair
    lane_states: LaneArray  # (n, LANES): one joint state in each SIMD lane
    lane_poses: LaneArray  # (C, 4, 3, LANES): the bodies' poses at those states
    candidates: IntArray  # (pairs, 2): the prefilter's result, as a pair's number and a bit for each lane
    swept_boxes: Records  # of each geometry


@inline_kernel
def is_left_to_validator(approx: ApproxData, pair: Record, tolerance: float) -> bool:
    """Return whether a search or an optimizer with this tolerance leaves a pair to the validator."""
    geometries, numbers = approx.data.geometries, approx.table_numbers
    a, b = geometries[pair.a].owner, geometries[pair.b].owner
    return bool(tolerance >= TUNING.coarse_tolerance and max(a, b) < len(numbers) and numbers[a, b] == CLOSE_FITTING)


def make_approx(model: CollisionModel, fitted: Fitted, allowances: Records) -> ApproxData:
    """Return a view of a model, with fresh scratch space."""
    n = model.joint_count
    lanes: LaneArray = np.empty((n + 12 * len(model.bodies) + 1) * LANES, np.float32)
    # A vector that straddles two cache lines takes twice as long to load.
    lanes = lanes[-lanes.__array_interface__["data"][0] % 64 // 4 :][: len(lanes) - LANES].reshape(-1, LANES)
    return ApproxData(
        make_data(model),
        *fitted,
        allowances,
        lane_states=lanes[:n],
        lane_poses=lanes[n:].reshape(-1, 4, 3, LANES),
        candidates=np.empty((len(model.pairs), 2), np.int64),
        swept_boxes=np.zeros(len(model.geometries), _SWEPT_BOX),
    )


def for_another_thread(approx: ApproxData) -> ApproxData:
    """Return a copy that shares nothing which a kernel writes."""
    model = CollisionModel(*approx.data[:4], len(approx.data.state))
    other = make_approx(model, (approx.spheres, approx.tables, approx.table_numbers), approx.allowances.copy())
    other.data.hints[:] = approx.data.hints
    return other


def _resting_at_most(approx: ApproxData, depth: float) -> ApproxData:
    allowances = approx.allowances.copy()
    allowances["resting"] = np.minimum(allowances["resting"], depth)
    return approx._replace(allowances=allowances)


def strictest_first(approx: ApproxData) -> list[ApproxData]:
    """Return the views in which to look for a goal state. A state in which a part rests is only a second choice."""
    return [_resting_at_most(approx, 0.0), approx] if np.count_nonzero(approx.allowances["resting"]) else [approx]


def without_depth(approx: ApproxData) -> ApproxData:
    """Return the view in which a part may still be as near as it likes to what it rests on, but not in it."""
    return _resting_at_most(approx, 1e-9)
