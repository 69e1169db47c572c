"""The two trees of RRT-Connect: the start's (0) and the goals' (1).

The nearest node is found by a linear scan, in SIMD lanes, over blocks of W nodes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, IntArray
from komo_ros.jit.decorators import inline_kernel, kernel, lean_kernel, shared_kernel
from komo_ros.jit.simd import LANES, Number, below, first_lane, lanes_from, set_lanes_from, simd_function
from komo_ros.jit.vectors import assign

_FAR = 1e15
_WIDTH = 4 * LANES


class TreePair(NamedTuple):
    """A node has M features: its state, and then whatever else it is looked up by."""

    features: Array  # (2, capacity, M)
    blocks: NDArray[np.float32]  # (2, capacity / W, M + 2, W): the features again, the penalty, and scratch
    parents: IntArray  # (2, capacity); a root's is -1
    sizes: IntArray  # (2,)
    meeting: IntArray  # (2,): the node of each tree where they met, or -1


@shared_kernel
def add_node(trees: TreePair, tree: int, parent: int, features: Array) -> int:
    """Return the new node. There must be room for it."""
    node = trees.sizes[tree]
    block, lane = trees.blocks[tree, node // _WIDTH], node % _WIDTH
    for j in range(len(features) + 1 if lane == 0 else 0):
        for k in range(_WIDTH):
            block[j, k] = _FAR
    for j in range(len(features)):
        block[j, lane] = trees.features[tree, node, j] = features[j]
    block[len(features), lane], trees.parents[tree, node] = 0.0, parent
    trees.sizes[tree] += 1
    return int(node)


@inline_kernel
def penalize_node(trees: TreePair, tree: int, node: int, amount: float) -> None:
    """Make a node seem further from all samples."""
    trees.blocks[tree, node // _WIDTH, trees.features.shape[2], node % _WIDTH] += amount


@simd_function
def _scaled_row(block: Array, j: int, factor: float) -> tuple[Number, ...]:
    return tuple(factor * lanes_from(block, (j, k)) for k in range(0, _WIDTH, LANES))


@simd_function
def _plus_squares(
    totals: tuple[Number, ...], block: Array, j: int, feature: float, weight: float
) -> tuple[Number, ...]:
    gaps = [lanes_from(block, (j, k)) - feature for k in range(0, _WIDTH, LANES)]
    return tuple(total + weight * gap * gap for total, gap in zip(totals, gaps, strict=True))


@simd_function
def _note_nearer(totals: tuple[Number, ...], least: float, block: Array, j: int) -> int:
    """Write the totals to a row, and return a bit for each that is below `least`."""
    bits = 0
    for k in reversed(range(len(totals))):
        set_lanes_from(block, (j, k * LANES), totals[k])
        bits = bits * (1 << LANES) + below(totals[k], least)
    return bits


@shared_kernel
def nearest(trees: TreePair, tree: int, features: Array, weights: Array, penalty_weight: float) -> int:
    """Return the node with the least sum of its weighted squared distance, and its penalty times `penalty_weight`."""
    best, least, count = 0, np.inf, len(features)
    for b in range((trees.sizes[tree] + _WIDTH - 1) // _WIDTH):
        block = trees.blocks[tree, b]
        totals = _scaled_row(block, count, penalty_weight)
        for j in range(count):
            if weights[j] != 0.0:
                totals = _plus_squares(totals, block, j, features[j], weights[j])
        lanes = _note_nearer(totals, least, block, count + 1)
        while lanes:
            if block[count + 1, first_lane(lanes)] < least:
                best, least = b * _WIDTH + first_lane(lanes), block[count + 1, first_lane(lanes)]
            lanes &= lanes - 1
    return best


def empty_trees(capacity: int, features: int) -> TreePair:
    """Return two trees with no nodes."""
    blocks = capacity // _WIDTH + 1
    parts = np.empty((2, blocks * _WIDTH, features)), np.empty((2, blocks, features + 2, _WIDTH), np.float32)
    return TreePair(*parts, np.empty((2, blocks * _WIDTH), np.int64), np.zeros(2, np.int64), np.array([-1, -1]))


@lean_kernel
def merge_trees(trees: TreePair, other: TreePair, common: IntArray) -> None:
    """Add the nodes of another pair, whose first nodes are `common` to both. They are numbered on from this one's."""
    for tree in range(2):
        shift = trees.sizes[tree] - common[tree]
        for node in range(common[tree], other.sizes[tree]):
            parent = other.parents[tree, node]
            new = add_node(trees, tree, parent + shift * (parent >= common[tree]), other.features[tree, node])
            penalize_node(trees, tree, new, other.blocks[tree, node // _WIDTH, other.features.shape[2], node % _WIDTH])


def with_room(trees: TreePair, room: int) -> TreePair:
    """Return the same trees, with room for so many more nodes in each."""
    size = max(trees.sizes.tolist())
    return trees if size + room <= trees.parents.shape[1] else copied(trees, size + 2 * room)


def copied(trees: TreePair, room: int) -> TreePair:
    """Return a copy that has room for so many more nodes in each tree."""
    copy = empty_trees(max(trees.sizes.tolist()) + room, trees.features.shape[2])
    merge_trees(copy, trees, np.zeros(2, np.int64))
    return copy


@kernel
def joined_path(trees: TreePair, n: int) -> Array:
    """Return the states from the start to a goal, once the trees have met."""
    depths = np.zeros(2, np.int64)
    for tree in range(2):
        node = trees.meeting[tree]
        while node >= 0:
            node, depths[tree] = trees.parents[tree, node], depths[tree] + 1
    path = np.empty((depths[0] + depths[1], n))
    for tree in range(2):
        node = trees.meeting[tree]
        for k in range(depths[tree]):
            q = trees.features[tree, node]
            assign(path[depths[0] + k if tree else depths[0] - 1 - k], q)
            node = trees.parents[tree, node]
    return path
