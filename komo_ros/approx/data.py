"""What the approximate kernels read and write, beside the collision data that is theirs alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.model import CollisionData, CollisionModel, make_data
from komo_ros.common.arrays import IntArray, LaneArray, Records
from komo_ros.jit.simd import LANES

COARSE = 0.02  # metres; the least tolerance of a first try

ALLOWANCE = np.dtype(
    [
        ("resting", "f8"),  # the depth that a state may have and still look like a place to stop
        ("give", "f8"),  # is added to the distances that a search sees, since an end touches
    ]
)
# A box around a body's way through the lanes, which holds while the count of work is what it was then.
WAY = np.dtype([("low", "f4", (3,)), ("high", "f4", (3,)), ("work", "i8")])


class Proxies(NamedTuple):
    """What stands for the robot's shapes where a guess will do. Those come first among all shapes."""

    covers: Records  # of each
    charts: Records
    chart_numbers: NDArray[np.int32]  # for each two of the links' shapes, or -1, or `BUILT_CLOSE`


class ApproxData(NamedTuple):
    """The view that one thread's search and optimizer have of a collision model. They may change any of it."""

    data: CollisionData
    proxies: Proxies
    allowances: Records  # of each pair
    lane_states: LaneArray  # (n, LANES)
    lane_poses: LaneArray  # (C, 4, 3, LANES)
    lane_shares: LaneArray  # (1, LANES)
    suspects: IntArray  # (pairs, 2)
    ways: Records  # of each body


def make_approx(model: CollisionModel, proxies: Proxies, allowances: Records) -> ApproxData:
    """Add scratch space."""
    n = model.joint_count
    lanes: LaneArray = np.empty((n + 12 * len(model.bodies) + 2) * LANES, np.float32)
    # A vector that straddles two cache lines takes twice as long to load.
    lanes = lanes[-lanes.__array_interface__["data"][0] % 64 // 4 :][: len(lanes) - LANES].reshape(-1, LANES)
    return ApproxData(
        make_data(model),
        proxies,
        allowances,
        lane_states=lanes[:n],
        lane_poses=lanes[n:-1].reshape(-1, 4, 3, LANES),
        lane_shares=lanes[-1:],
        suspects=np.empty((len(model.pairs), 2), np.int64),
        ways=np.zeros(len(model.geometries), WAY),
    )


def for_another_thread(approx: ApproxData) -> ApproxData:
    """Return a copy that shares nothing which a kernel writes."""
    model = CollisionModel(*approx.data[:4], len(approx.data.state))
    other = make_approx(model, approx.proxies, approx.allowances.copy())
    other.data.hints[:] = approx.data.hints
    return other


def _resting_at_most(approx: ApproxData, depth: float) -> ApproxData:
    allowances = approx.allowances.copy()
    allowances["resting"] = np.minimum(allowances["resting"], depth)
    return approx._replace(allowances=allowances)


def strictest_first(approx: ApproxData) -> list[ApproxData]:
    """Return the views to look for an end in. One at which a part rests is only a second choice."""
    return [_resting_at_most(approx, 0.0), approx] if np.count_nonzero(approx.allowances["resting"]) else [approx]


def without_depth(approx: ApproxData) -> ApproxData:
    """Return the view in which a part may still be as near as it likes to what it rests on, but not in it."""
    return _resting_at_most(approx, 1e-9)
