"""Building a tree of oriented boxes over triangles or points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.box_fit import SAMPLED, corner, fit, tight_axes
from komo_ros.collision.geometry.convex import ORIENTED_BOX, POINTS
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.common.jit import inline_kernel, inner_kernel, kernel
from komo_ros.common.lanes import item, larger, set_item, smaller
from komo_ros.common.tracing import formula
from komo_ros.common.vectors import ZERO, Vector, add, dot, load, row, scale, vector

MOST_DEPTH = 128
_UNBALANCED_DEPTH = 40  # below this depth every split halves, which bounds the depth
_MANY_CORNERS = 2000  # a node with fewer does not search for its axes
_SOME_CORNERS = 200  # a node with no more takes its parent's axes unseen, if the parent kept them too
_FEW_CORNERS = 24  # a node with no more is the hull of its corners, which needs no building
_UPRIGHT = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), ZERO


class BoxTree(NamedTuple):
    """Node i covers `elements[spans[i, 0]:spans[i, 1]]`, and element e was number `order[e]` at first."""

    nodes: Records
    spans: NDArray[np.int32]
    elements: Array  # (E, corners, 3)
    order: IntArray


@formula
def _set_corner(elements: Array, e: int, k: int, point: Vector) -> None:
    elements[e, k, 0], elements[e, k, 1], elements[e, k, 2] = point


@inline_kernel
def _center(elements: Array, e: int) -> Vector:
    total = corner(elements, e, 0)
    if elements.shape[1] == 1:
        return total
    return scale(add(total, add(corner(elements, e, 1), corner(elements, e, 2))), 1.0 / 3.0)


@inner_kernel
def _gain(node: Record, elements: Array, k: int) -> float:
    """Estimate how much shorter a cut across axis k makes the two halves. Long triangles may reach into both."""
    axis, low, high = row(node.box, k), 0.0, 0.0
    middle = dot(row(node.box, 3), axis)
    for e in range(0, len(elements), (len(elements) // SAMPLED) | 1):
        a, b, c = (
            dot(corner(elements, e, 0), axis),
            dot(corner(elements, e, 1), axis),
            dot(corner(elements, e, 2), axis),
        )
        if a + b + c < 3.0 * middle:
            low = max(low, max(a, b, c) - middle)
        else:
            high = max(high, middle - min(a, b, c))
    return node.half[k] - 0.5 * (low + high)


@inner_kernel
def _partition(node: Record, elements: Array, order: IntArray, piece_centers: Array, keys: Array) -> int:
    """Move the elements on the low side of the box's most useful axis to the front. Return their count.

    An element is taken to be at the centre of its piece, if those are given.
    """
    gains = vector(node.half)
    if elements.shape[1] == 3 and 3 * len(elements) > _FEW_CORNERS and not len(piece_centers):
        gains = _gain(node, elements, 0), _gain(node, elements, 1), _gain(node, elements, 2)
    best = 0 if gains[0] >= max(gains[1], gains[2]) else 1 if gains[1] >= gains[2] else 2
    for attempt in range(3):
        axis, low, high = row(node.box, (best + attempt) % 3), np.inf, -np.inf
        for e in range(len(elements)):
            keys[e] = dot(row(piece_centers, order[e]) if len(piece_centers) else _center(elements, e), axis)
            low, high = smaller(keys[e], low), larger(keys[e], high)
        if high - low > 1e-3 * node.radius:
            front, middle = 0, 0.5 * (low + high)
            for e in range(len(elements)):  # swapping each costs less than a branch that cannot be foreseen
                for k in range(elements.shape[1]):
                    own, other = corner(elements, e, k), corner(elements, front, k)
                    _set_corner(elements, e, k, other)
                    _set_corner(elements, front, k, own)
                number = item(order, e)
                set_item(order, e, item(order, front))
                set_item(order, front, number)
                front += keys[e] < middle
            return front
    return 0


@kernel
def grow_box_tree(tree: BoxTree, piece_centers: Array, rounding: float) -> None:
    """Fill the 2 E - 1 blank nodes, down to single elements. Connected pieces are parted before any is cut.

    `piece_centers` has a row for each element, or none if there is one piece.
    """
    nodes, spans, corners = tree.nodes, tree.spans, tree.elements.shape[1]
    keys, stack = np.empty(len(tree.order)), np.zeros((MOST_DEPTH, 5), np.int64)
    spans[0, 1], stack[0, 3], size, used = len(tree.order), len(piece_centers), 1, 1
    while size:
        size -= 1
        i, parent, depth, centers = stack[size, 0], stack[size, 1], stack[size, 2], piece_centers[: stack[size, 3]]
        node, begin, end = nodes[i], spans[i, 0], spans[i, 1]
        elements, order, front = tree.elements[begin:end], tree.order[begin:end], 0
        node.rounding, node.witness = rounding, begin * corners
        axes, kept, count = load(nodes[parent].box) if i else _UPRIGHT, stack[size, 4] > 0, (end - begin) * corners
        if not i or count > (_SOME_CORNERS if kept else _FEW_CORNERS):
            axes, kept = tight_axes(elements, axes, count >= _MANY_CORNERS)
        fit(node, elements, axes)
        if end - begin == 1:
            node.kind, node.first, node.count = POINTS, begin * corners, corners
            continue
        if depth < _UNBALANCED_DEPTH and end - begin > 2:
            front = _partition(node, elements, order, centers, keys)
            if not front and len(centers):
                centers = centers[:0]
                front = _partition(node, elements, order, centers, keys)
        middle = begin + (front if 0 < front < end - begin else (end - begin) // 2)
        node.kind, node.child, node.slack = ORIENTED_BOX, used, max(node.radius - rounding, 1e-12)
        if count <= _FEW_CORNERS:
            node.kind, node.first, node.count = POINTS, begin * corners, count
        spans[used, 0], spans[used, 1], spans[used + 1, 0], spans[used + 1, 1] = begin, middle, middle, end
        for child in (used + 1, used):
            stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3] = child, i, depth + 1, len(centers)
            stack[size, 4], size = kept, size + 1
        used += 2
