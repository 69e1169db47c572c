"""The arrays that collision kernels read: bodies, the pairs to check, and batches of pairs for the broad phase."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.box_tree import MOST_DEPTH
from komo_ros.collision.geometry.gjk import SIMPLEX_SHAPE
from komo_ros.common.arrays import Array, IntArray, LaneArray, Records
from komo_ros.common.interrupt import is_interrupted
from komo_ros.common.jit import inline_kernel, inner_kernel, kernel
from komo_ros.common.lanes import set_item
from komo_ros.common.tracing import LANES
from komo_ros.kinematics.skeleton import Skeleton

_WORK_PER_CHECK = 10_000  # convex queries between two looks at the clock, which is some milliseconds

COARSE = 0.02  # metres; the least tolerance of a first try

_MEMOS = 1024

PAIR = np.dtype(
    [
        ("normal", "f8", (3,)),  # the last one found, from which the next search starts
        ("tolerance", "f8"),  # overrides a query's where it is finer
        ("padding", "f8"),  # is taken off every distance: a clearance to keep. Minus infinity leaves the pair out
        ("resting", "f8"),  # the depth that a state may have and still look like a place to stop
        ("give", "f8"),  # is added to the distances that a search sees, since an end touches; no proof reads it
        ("a", "i8"),
        ("b", "i8"),
        ("atlas", "i8"),  # its number, or -1
    ]
)
# Pairs that share their first body and the carrier of their second, with a box around the second bodies.
BATCH = np.dtype(
    [
        ("low", "f8", (3,)),
        ("high", "f8", (3,)),
        ("boxes", "f4", (2, 3, LANES)),  # the same for each pair, but without its padding
        ("padding", "f8"),  # the most of any pair
        ("body", "i8"),
        ("carrier", "i8"),
        ("first", "i8"),
        ("end", "i8"),
        ("moves", "?"),
    ],
    align=True,
)
# How the last comparison of two inner nodes went. It only saves work: any content gives true bounds.
MEMO = np.dtype([("normal", "f8", (3,)), ("key", "i4"), ("overlaps", "i4")])
# A box around a body's way through the lanes, which holds while the layout's work is what it was then.
WAY = np.dtype([("low", "f4", (3,)), ("high", "f4", (3,)), ("work", "i8")])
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
ATLAS_CELLS = 128
# The same kind of grid, with distances that are proven. If one joint moves the pair, only the first column counts.
ATLAS = np.dtype(
    [
        ("gaps", "f4", (ATLAS_CELLS, ATLAS_CELLS)),
        ("relief", "f4", (ATLAS_CELLS + 1, ATLAS_CELLS + 1)),
        ("low", "f8", (2,)),
        ("scale", "f8", (2,)),  # the second is zero if there is one joint
        ("joints", "i8", (2,)),
        ("wraps", "i8", (2,)),
        ("is_whole", "?"),  # whether all cells are proven
        ("has_relief", "?"),
    ],
    align=True,
)


class Atlases(NamedTuple):
    """Those of a robot. They hold only while its links' shapes are in their true places."""

    records: Records
    numbers: NDArray[np.int32]  # for each two of the links' shapes, or -1


NO_ATLASES = Atlases(np.zeros(0, ATLAS), np.zeros((0, 0), np.int32))


class Proxies(NamedTuple):
    """What stands for the robot's shapes where a guess will do. Those come first among all shapes."""

    covers: Records  # of each
    charts: Records
    chart_numbers: NDArray[np.int32]  # for each two of the links' shapes, or -1, or `BUILT_CLOSE`


class Layout(NamedTuple):
    """A robot in a scene, with the scratch space of one thread."""

    carriers: Records
    bodies: Records
    pairs: Records
    batches: Records
    poses: Array  # (2, C, 4, 3): the carriers at both ends of a sweep
    simplex: Array
    witness: Array  # the simplex of the nearest leaves of the last distance
    stack: IntArray  # of pairs of nodes
    trail: IntArray  # the same memory, as a stack of single nodes
    memos: Records  # a hash table, whose length is a power of two
    # A count of convex queries, by which searches pace themselves; the batch that last blocked one; the count at the
    # last look at the clock.
    work: IntArray
    proxies: Proxies
    atlases: Records
    state: Array
    lane_states: LaneArray  # (n, LANES)
    lane_poses: LaneArray  # (C, 4, 3, LANES)
    lane_shares: LaneArray  # (1, LANES)
    suspects: IntArray  # (pairs, 2)
    ways: Records  # of each body


@inline_kernel
def must_stop(layout: Layout) -> bool:
    """Return whether the kernel has been interrupted, so that nothing will read its answer."""
    if layout.work[0] - layout.work[2] < _WORK_PER_CHECK:
        return False
    if is_interrupted():
        return True
    layout.work[2] = layout.work[0]
    return False


@inner_kernel
def _moves(carriers: Records, a: int, b: int) -> bool:
    """Return whether a planned joint lies between two carriers."""
    while a != b:
        a, b = max(a, b), min(a, b)
        if carriers[a].variable >= 0:
            return True
        a = carriers[a].parent
    return False


@kernel
def morton_codes(bodies: Records) -> IntArray:
    """Return keys that sort bodies by carrier, and those near each other next to each other."""
    codes = np.zeros(len(bodies), np.int64)
    for i in range(len(bodies)):
        for k in range(3):
            cell = int(min(max(bodies[i].box[3, k] * 32.0 + 8192.0, 0.0), 16383.0))
            for bit in range(14):
                codes[i] |= ((cell >> bit) & 1) << (3 * bit + k)
        codes[i] |= bodies[i].carrier << 42
    return codes


@kernel
def make_pairs(
    carriers: Records,
    bodies: Records,
    order: IntArray,
    rows: IntArray,
    checked: NDArray[np.bool_],
    atlases: NDArray[np.int32],
) -> tuple[Records, Records]:
    """List the pairs, in batches. `checked[rows[s], t]` says whether shape s is checked against shape t.

    Obstacles that nothing holds have no row. `order` sorts the bodies by carrier.
    """
    firsts = 0
    for a in order:
        firsts += rows[bodies[a].owner] >= 0
    most = firsts * len(bodies)
    pairs, batches, count, used = (
        np.empty(most, PAIR),
        np.empty(min(most, most // LANES + firsts * len(carriers)), BATCH),
        0,
        0,
    )
    for i in range(len(order)):
        a = order[i]
        for j in range(len(order) if rows[bodies[a].owner] >= 0 else 0):
            other = bodies[order[j]]
            if (j >= i and rows[other.owner] >= 0) or not checked[rows[bodies[a].owner], other.owner]:
                continue
            batch = batches[max(used - 1, 0)]
            if not used or batch.body != a or batch.carrier != other.carrier or count - batch.first == LANES:
                batch, used = batches[used], used + 1
                batch.body, batch.carrier, batch.first, batch.padding = a, other.carrier, count, 0.0
                batch.moves = _moves(carriers, bodies[a].carrier, other.carrier)
                for k in range(3):
                    batch.low[k], batch.high[k] = np.inf, -np.inf
                    set_item(batch.boxes, (0, k), np.inf)
                    set_item(batch.boxes, (1, k), -np.inf)
            for k in range(3):
                extent = (
                    abs(other.box[0, k]) * other.half[0]
                    + abs(other.box[1, k]) * other.half[1]
                    + abs(other.box[2, k]) * other.half[2]
                )
                batch.boxes[0, k, count - batch.first] = other.box[3, k] - extent
                batch.boxes[1, k, count - batch.first] = other.box[3, k] + extent
                batch.low[k] = min(batch.low[k], other.box[3, k] - extent)
                batch.high[k] = max(batch.high[k], other.box[3, k] + extent)
            pair = pairs[count]
            pair.a, pair.b, pair.normal[0], pair.normal[1], pair.normal[2] = a, order[j], 0.0, 0.0, 1.0
            pair.tolerance, pair.padding, pair.resting, pair.give = np.inf, 0.0, 0.0, 0.0
            pair.atlas = (
                atlases[bodies[a].owner, other.owner] if max(bodies[a].owner, other.owner) < len(atlases) else -1
            )
            batch.end = count = count + 1
    return pairs[:count], batches[:used]


def _with_scratch(
    carriers: Records, bodies: Records, pairs: Records, batches: Records, shared: tuple[Proxies, Records], n: int
) -> Layout:
    doubles: tuple[Any, Any, Any] = np.empty((2, len(carriers), 4, 3)), np.zeros(SIMPLEX_SHAPE), np.zeros(SIMPLEX_SHAPE)
    stack, work, memos = np.empty((2 * MOST_DEPTH, 2), np.int64), np.zeros(3, np.int64), np.zeros(_MEMOS, MEMO)
    lanes: LaneArray = np.empty((n + 12 * len(carriers) + 2) * LANES, np.float32)
    # A vector that straddles two cache lines takes twice as long to load.
    lanes = lanes[-lanes.__array_interface__["data"][0] % 64 // 4 :][: len(lanes) - LANES].reshape(-1, LANES)
    in_lanes: tuple[Any, Any, Any, Any, Any] = (
        lanes[:n],
        lanes[n:-1].reshape(-1, 4, 3, LANES),
        lanes[-1:],
        np.empty((len(pairs), 2), np.int64),
        np.zeros(len(bodies), WAY),
    )
    return Layout(
        carriers, bodies, pairs, batches, *doubles, stack, stack.ravel(), memos, work, *shared, np.empty(n), *in_lanes
    )


def make_layout(
    skeleton: Skeleton,
    bodies: Records,
    rows: IntArray,
    checked: NDArray[np.bool_],
    proxies: Proxies,
    atlases: Atlases = NO_ATLASES,
) -> Layout:
    """Pair the bodies, and add scratch space."""
    carriers, order = skeleton.carriers, morton_codes(bodies).argsort(kind="stable")
    pairs, batches = make_pairs(carriers, bodies, order, rows, checked, atlases.numbers)
    return _with_scratch(
        carriers, bodies, pairs.view(PAIR), batches.view(BATCH), (proxies, atlases.records), len(skeleton.periodic)
    )


def for_another_thread(layout: Layout) -> Layout:
    """Return the same layout with pairs and scratch space of its own."""
    carriers, bodies, pairs, batches = layout[:4]
    return _with_scratch(carriers, bodies, pairs.copy(), batches, (layout.proxies, layout.atlases), len(layout.state))
