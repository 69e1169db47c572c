"""The two trees of a search: the start's (0) and the goals' (1)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.jit import kernel, lean_kernel, shared_kernel
from komo_ros.common.lanes import Number, below, first_lane, item, set_item
from komo_ros.common.states import assign
from komo_ros.common.tracing import LANES, formula

NODE = np.dtype(
    [("parent", "i8"), ("domain", "f8")]
)  # a root's parent is -1; only samples within the domain attract it
_FAR = 1e15


class Forest(NamedTuple):
    """Room for a number of nodes in each tree that is a multiple of `LANES`."""

    states: Array  # (2, capacity, n)
    blocks: NDArray[np.float32]  # (2, capacity / LANES, n + 1, LANES): the states again, and a row of scratch
    nodes: Records  # (2, capacity)
    sizes: IntArray  # (2,)
    meeting: IntArray  # (2,): the node of each tree where they met, or -1


@shared_kernel
def add_node(forest: Forest, tree: int, parent: int, q: Array) -> int:
    """Return the new node. There must be room for it."""
    node = forest.sizes[tree]
    block, lane = forest.blocks[tree, node // LANES], node % LANES
    for j in range(len(q)):
        if lane == 0:
            set_item(block, j, _FAR)
        block[j, lane] = forest.states[tree, node, j] = q[j]
    forest.nodes[tree, node].parent, forest.nodes[tree, node].domain = parent, np.inf
    forest.sizes[tree] += 1
    return int(node)


@formula
def _squared(a: Number, b: float) -> Number:
    return (a - b) * (a - b)


@formula
def _plus_squared(total: Number, a: Number, b: float) -> Number:
    return total + _squared(a, b)


@formula
def _nearer(total: Number, least: float) -> int:
    return below(total, least)


@shared_kernel
def nearest(forest: Forest, tree: int, q: Array) -> tuple[int, float]:
    """Return the node that is nearest to `q`, and its distance."""
    best, least, n = 0, np.inf, len(q)
    for b in range((forest.sizes[tree] + LANES - 1) // LANES):
        block = forest.blocks[tree, b]
        total = _squared(item(block, 0), q[0])
        for j in range(1, n):
            total = _plus_squared(total, item(block, j), q[j])
        lanes = _nearer(total, least)
        if lanes:
            set_item(block, n, total)
            while lanes:
                if block[n, first_lane(lanes)] < least:
                    best, least = b * LANES + first_lane(lanes), block[n, first_lane(lanes)]
                lanes &= lanes - 1
    return best, np.sqrt(least)


def _bare(capacity: int, n: int) -> Forest:
    blocks = capacity // LANES + 1
    parts = np.empty((2, blocks * LANES, n)), np.empty((2, blocks, n + 1, LANES), np.float32)
    return Forest(*parts, np.empty((2, blocks * LANES), NODE), np.zeros(2, np.int64), np.array([-1, -1]))


def plant(start: Array, goals: Array, room: int) -> Forest:
    """Return trees that hold only their roots, with room for so many more nodes."""
    forest = _bare(len(goals) + room, len(start))
    for tree, roots in enumerate(([start], goals)):
        for q in roots:
            add_node(forest, tree, -1, np.array(q))
    return forest


@lean_kernel
def graft(forest: Forest, other: Forest, common: IntArray) -> None:
    """Add the nodes of another forest, whose first nodes are `common` to both. They are numbered on from this one's."""
    for tree in range(2):
        shift = forest.sizes[tree] - common[tree]
        for node in range(common[tree], other.sizes[tree]):
            parent = other.nodes[tree, node].parent
            new = add_node(forest, tree, parent + shift * (parent >= common[tree]), other.states[tree, node])
            forest.nodes[tree, new].domain = other.nodes[tree, node].domain


def with_room(forest: Forest, room: int) -> Forest:
    """Return the same trees, with room for so many more nodes in each."""
    return (
        forest
        if (size := max(forest.sizes.tolist())) + room <= forest.nodes.shape[1]
        else copied(forest, size + 2 * room)
    )


def copied(forest: Forest, room: int) -> Forest:
    """Return a copy that has room for so many more nodes in each tree."""
    copy = _bare(max(forest.sizes.tolist()) + room, forest.states.shape[2])
    graft(copy, forest, np.zeros(2, np.int64))
    return copy


@kernel
def joined_path(forest: Forest) -> Array:
    """Return the states from the start to a goal, once the trees have met."""
    depths = np.zeros(2, np.int64)
    for tree in range(2):
        node = forest.meeting[tree]
        while node >= 0:
            node, depths[tree] = forest.nodes[tree, node].parent, depths[tree] + 1
    path = np.empty((depths[0] + depths[1], forest.states.shape[2]))
    for tree in range(2):
        node = forest.meeting[tree]
        for k in range(depths[tree]):
            q = forest.states[tree, node]
            assign(path[depths[0] + k if tree else depths[0] - 1 - k], q)
            node = forest.nodes[tree, node].parent
    return path
