"""What the collision kernels read and write: a model that never changes, and scratch data for each of its users."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.box_tree import MOST_DEPTH
from komo_ros.collision.geometry.gjk import SIMPLEX_SHAPE
from komo_ros.common.arrays import Array, IntArray, Records, read_only
from komo_ros.common.interrupt import is_interrupted
from komo_ros.common.jit import inline_kernel, inner_kernel, kernel
from komo_ros.common.lanes import set_item
from komo_ros.common.tracing import LANES
from komo_ros.kinematics.skeleton import Skeleton

_WORK_PER_CHECK = 10_000  # convex queries between two looks at the clock, which is some milliseconds
_MEMOS = 1024

# The padding is taken off every distance: it is a clearance to keep. Minus infinity leaves the pair out.
PAIR = np.dtype([("a", "i8"), ("b", "i8"), ("padding", "f8")])
# A pair's last normal, from which its next query starts, and a tolerance that overrides a coarser one of a request.
HINT = np.dtype([("normal", "f8", (3,)), ("tolerance", "f8")])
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


class CollisionModel(NamedTuple):
    """A robot in a scene, and the pairs to check. Its arrays are read-only, so any number of users may share it."""

    carriers: Records
    bodies: Records
    pairs: Records
    batches: Records
    joint_count: int


class CollisionData(NamedTuple):
    """A model's arrays, and the scratch space of one user on one thread."""

    carriers: Records
    bodies: Records
    pairs: Records
    batches: Records
    hints: Records  # of each pair
    poses: Array  # (2, C, 4, 3): the carriers at both ends of a sweep
    simplex: Array
    witness: Array  # the simplex of the nearest leaves of the last distance
    stack: IntArray  # of pairs of nodes
    trail: IntArray  # the same memory, as a stack of single nodes
    memos: Records  # a hash table, whose length is a power of two
    # A count of convex queries, by which searches pace themselves; the batch that last blocked one; the count at the
    # last look at the clock.
    work: IntArray
    state: Array


@inline_kernel
def must_stop(data: CollisionData) -> bool:
    """Return whether the kernel has been interrupted, so that nothing will read its answer."""
    if data.work[0] - data.work[2] < _WORK_PER_CHECK:
        return False
    if is_interrupted():
        return True
    data.work[2] = data.work[0]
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
            pair.a, pair.b, pair.padding = a, order[j], 0.0
            batch.end = count = count + 1
    return pairs[:count], batches[:used]


def make_model(skeleton: Skeleton, bodies: Records, rows: IntArray, checked: NDArray[np.bool_]) -> CollisionModel:
    """Pair the bodies, as `make_pairs` does."""
    carriers, order = skeleton.carriers, morton_codes(read_only(bodies)).argsort(kind="stable")
    pairs, batches = make_pairs(carriers, bodies, order, rows, checked)
    arrays = bodies, read_only(pairs.view(PAIR)), read_only(batches.view(BATCH))
    return CollisionModel(carriers, *arrays, len(skeleton.periodic))


def with_padding(pairs: Records, padding: float | Array) -> Records:
    """Return a model's pairs with another padding. Its batches hold only if that is no larger."""
    pairs = pairs.copy()
    pairs["padding"] = padding
    return read_only(pairs)


def make_data(model: CollisionModel) -> CollisionData:
    """Return fresh scratch space for a model."""
    hints = np.empty((len(model.pairs), 4))
    hints[:] = 0.0, 0.0, 1.0, np.inf
    stack, (simplex, witness) = np.empty((2 * MOST_DEPTH, 2), np.int64), np.zeros((2, *SIMPLEX_SHAPE))
    return CollisionData(
        *model[:4],
        hints=hints.ravel().view(HINT),
        poses=np.empty((2, len(model.carriers), 4, 3)),
        simplex=simplex,
        witness=witness,
        stack=stack,
        trail=stack.ravel(),
        memos=np.zeros(_MEMOS, MEMO),
        work=np.zeros(3, np.int64),
        state=np.empty(model.joint_count),
    )
