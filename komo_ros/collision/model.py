"""What the collision kernels read and write: a model that never changes, and scratch data for each of its users.

The split is that of Pinocchio. A *body* is what one joint moves, and a *geometry* is a shape on a body, or a part of
one. The model lists the pairs of geometries to check, each with the clearance that a request's rules require of it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.convex import SIMPLEX_SHAPE
from komo_ros.collision.geometry.obb_tree import MOST_DEPTH
from komo_ros.collision.tuning import TUNING
from komo_ros.common.arrays import Array, IntArray, Record, Records, read_only
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel
from komo_ros.jit.interrupt import is_interrupted
from komo_ros.jit.simd import LANES, set_item
from komo_ros.kinematics.tree import KinematicTree

_SLIDE = 5e-3  # metres that a pair may travel while it touches, beside twice its depth

# The padding is taken off every distance: it is a clearance to keep. Minus infinity leaves the pair out.
PAIR = np.dtype([("a", "i8"), ("b", "i8"), ("padding", "f8")])
# A pair's last normal, from which its next query starts, and a tolerance that overrides a coarser one of a request.
HINT = np.dtype([("normal", "f8", (3,)), ("tolerance", "f8")])
_NO_HINT = np.array([((0.0, 0.0, 1.0), np.inf)], HINT)
# Pairs that share their first geometry and the body of their second, with an AABB around the second geometries.
BATCH = np.dtype(
    [
        ("low", "f8", (3,)),
        ("high", "f8", (3,)),
        ("boxes", "f4", (2, 3, LANES)),  # the same for each pair, but without its padding
        ("padding", "f8"),  # the most of any pair
        ("geometry", "i8"),
        ("body", "i8"),
        ("first", "i8"),
        ("end", "i8"),
        ("moves", "?"),  # whether a planned joint moves the first geometry against that body
    ],
    align=True,
)
# How the last run of GJK on two inner nodes went. It only saves work: any content gives true bounds.
GJK_CACHE = np.dtype([("normal", "f8", (3,)), ("key", "i4"), ("overlaps", "i4")])
# The entries of `CollisionData.work`: the runs of GJK so far, which searches use in place of a clock; the batch that
# last blocked a motion; and the count at the last check for a cancel.
QUERY_COUNT, LAST_BLOCKER, _LAST_CHECK = range(3)


class ContactRules(NamedTuple):
    """The parameters of the same names, in metres. With none, any touch is a collision."""

    resting_depth: float = 0.0
    escape_depth: float = 0.0
    required_clearance: float = 0.0


NO_RULES = ContactRules()  # of a world that serves no request, and so has no parameter to blame


class CollisionModel(NamedTuple):
    """A robot in a scene, and the pairs to check. Its arrays are read-only, so any number of users may share it."""

    bodies: Records
    geometries: Records
    pairs: Records
    batches: Records
    joint_count: int

    def shape_numbers(self) -> list[IntArray]:
        """Return the number of each pair's first shape, and that of its second."""
        return [self.geometries["owner"][self.pairs[side]] for side in "ab"]


class CollisionData(NamedTuple):
    """A model's arrays, and the scratch space of one user on one thread.

    Numba works out the type of each array on every call from Python, so they are kept few.
    """

    bodies: Records
    geometries: Records
    pairs: Records
    batches: Records
    hints: Records  # of each pair
    poses: Array  # (2, C, 4, 3): the bodies at both ends of a sweep
    simplex: Array
    witness: Array  # the simplex of the nearest leaves of the last distance
    stacks: IntArray  # two rows for the descent of a pair of trees, and a third for that of a point query
    gjk_cache: Records  # a hash table, whose length is a power of two
    work: IntArray
    state: Array  # (n,): a configuration


@inline_kernel
def must_stop(data: CollisionData) -> bool:
    """Return whether the kernel has been interrupted, so that nothing will read its answer."""
    if data.work[QUERY_COUNT] - data.work[_LAST_CHECK] < TUNING.queries_per_check:
        return False
    if is_interrupted():
        return True
    data.work[_LAST_CHECK] = data.work[QUERY_COUNT]
    return False


@inner_kernel
def _moves(bodies: Records, a: int, b: int) -> bool:
    """Return whether a planned joint lies between two bodies."""
    while a != b:
        a, b = max(a, b), min(a, b)
        if bodies[a].variable >= 0:
            return True
        a = bodies[a].parent
    return False


@inline_kernel
def aabb_extent(geometry: Record, k: int) -> float:
    """Return the half length of a geometry's axis-aligned bounding box along axis `k` of its body."""
    box, half = geometry.box, geometry.half
    return abs(box[0, k]) * half[0] + abs(box[1, k]) * half[1] + abs(box[2, k]) * half[2]


@kernel
def _morton_codes(geometries: Records) -> IntArray:
    """Return keys that sort geometries by their body, and then along a Z-order curve, which keeps neighbours close."""
    codes = np.zeros(len(geometries), np.int64)
    for i in range(len(geometries)):
        for k in range(3):
            cell = int(min(max(geometries[i].box[3, k] * 32.0 + 8192.0, 0.0), 16383.0))
            for bit in range(14):
                codes[i] |= ((cell >> bit) & 1) << (3 * bit + k)
        codes[i] |= geometries[i].body << 42
    return codes


@kernel
def _make_pairs(
    bodies: Records, geometries: Records, order: IntArray, rows: IntArray, checked: NDArray[np.bool_]
) -> tuple[Records, Records]:
    """List the pairs, in batches. `checked[rows[s], t]` says whether shape s is checked against shape t.

    Fixed obstacles have no row, which is -1. `order` sorts the geometries by their body.
    """
    firsts = 0
    for a in order:
        firsts += rows[geometries[a].owner] >= 0
    most = firsts * len(geometries)
    pairs, count = np.empty(most, PAIR), 0
    batches, used = np.empty(min(most, most // LANES + firsts * len(bodies)), BATCH), 0
    for i in range(len(order)):
        a = order[i]
        for j in range(len(order) if rows[geometries[a].owner] >= 0 else 0):
            other = geometries[order[j]]
            if (j >= i and rows[other.owner] >= 0) or not checked[rows[geometries[a].owner], other.owner]:
                continue
            batch = batches[max(used - 1, 0)]
            if not used or batch.geometry != a or batch.body != other.body or count - batch.first == LANES:
                batch, used = batches[used], used + 1
                batch.geometry, batch.body, batch.first, batch.padding = a, other.body, count, 0.0
                batch.moves = _moves(bodies, geometries[a].body, other.body)
                for k in range(3):
                    batch.low[k], batch.high[k] = np.inf, -np.inf
                    set_item(batch.boxes, (0, k), np.inf)
                    set_item(batch.boxes, (1, k), -np.inf)
            for k in range(3):
                extent = aabb_extent(other, k)
                batch.boxes[0, k, count - batch.first] = other.box[3, k] - extent
                batch.boxes[1, k, count - batch.first] = other.box[3, k] + extent
                batch.low[k] = min(batch.low[k], other.box[3, k] - extent)
                batch.high[k] = max(batch.high[k], other.box[3, k] + extent)
            pair = pairs[count]
            pair.a, pair.b, pair.padding = a, order[j], 0.0
            batch.end = count = count + 1
    return pairs[:count], batches[:used]


def make_model(
    kinematic_tree: KinematicTree, geometries: Records, rows: IntArray, checked: NDArray[np.bool_]
) -> CollisionModel:
    """Return the model of these geometries. `rows` and `checked` are as for `_make_pairs`."""
    bodies, order = kinematic_tree.bodies, _morton_codes(read_only(geometries)).argsort(kind="stable")
    pairs, batches = _make_pairs(bodies, geometries, order, rows, checked)
    arrays = geometries, read_only(pairs.view(PAIR)), read_only(batches.view(BATCH))
    return CollisionModel(bodies, *arrays, len(kinematic_tree.periodic))


def with_padding(pairs: Records, padding: float | Array) -> Records:
    """Return a model's pairs with another padding. Its batches hold only if that is no larger."""
    pairs = pairs.copy()
    pairs["padding"] = padding
    return read_only(pairs)


def make_data(model: CollisionModel) -> CollisionData:
    """Return fresh scratch space for a model."""
    return CollisionData(
        *model[:4],
        hints=_NO_HINT.repeat(len(model.pairs)),
        poses=np.empty((2, len(model.bodies), 4, 3)),
        simplex=np.zeros(SIMPLEX_SHAPE),
        witness=np.zeros(SIMPLEX_SHAPE),
        stacks=np.empty((3, 2 * MOST_DEPTH), np.int64),
        gjk_cache=np.zeros(TUNING.gjk_cache_size, GJK_CACHE),
        work=np.zeros(3, np.int64),
        state=np.empty(model.joint_count),
    )


def travel_in_contact(depth: float) -> float:
    """Return the metres that two things may move against each other while they touch, given their depth at the end."""
    return _SLIDE + 2 * depth


def padded(model: CollisionModel, padding: float | Array) -> CollisionModel:
    """Return a model whose pairs have this padding, given one whose pairs have none."""
    batches, most = model.batches.copy(), np.max(padding, initial=0.0)
    batches["low"] -= most
    batches["high"] += most
    batches["padding"] += most
    return model._replace(pairs=with_padding(model.pairs, padding), batches=read_only(batches))


def padded_by_rules(model: CollisionModel, rules: ContactRules, link_padding: list[float]) -> CollisionModel:
    """Return an unpadded model padded by the required clearance and the `link_padding` of each shape on the robot."""
    if not (rules.required_clearance or any(link_padding)):
        return model
    first, second = model.shape_numbers()
    moves = np.repeat(model.batches["moves"], model.batches["end"] - model.batches["first"])
    padding = rules.required_clearance + np.array(link_padding)[first]
    return padded(model, padding * (moves & (second >= len(link_padding))))
