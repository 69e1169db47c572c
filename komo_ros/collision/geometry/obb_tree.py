"""A tree of oriented bounding boxes (OBBTree: Gottschalk, Lin and Manocha, 1996), built from the top down.

Its *elements* are triangles or points, as an array (E, corners, 3).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.convex import ORIENTED_BOX, POINTS
from komo_ros.collision.geometry.tuning import TUNING
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel
from komo_ros.jit.simd import Number, item, larger, set_item, simd_function, smaller
from komo_ros.jit.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    cross,
    dot,
    load,
    norm,
    rotate,
    rotate_back,
    row,
    scale,
    store,
    sub,
    vector,
)

MOST_DEPTH = 128
_UNBALANCED_DEPTH = 40  # below this depth every split halves, which bounds the depth
_IDENTITY = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), ZERO


class ObbTree(NamedTuple):
    """Node i covers `elements[spans[i, 0]:spans[i, 1]]`, and element e was number `order[e]` at first."""

    nodes: Records
    spans: NDArray[np.int32]
    elements: Array  # (E, corners, 3)
    order: IntArray


@simd_function
def _corner(elements: Array, e: int, k: int) -> Vector:
    """Return corner `k` of element `e`."""
    return elements[e, k, 0], elements[e, k, 1], elements[e, k, 2]


@simd_function
def _widened(low: Vector, high: Vector, point: Vector) -> tuple[Number, Number]:
    return tuple(map(smaller, point, low)), tuple(map(larger, point, high))


@inner_kernel
def _main_direction(spread: Transform, across: Vector) -> Vector:
    """Return the direction of most spread among those at right angles to `across`, by power iteration."""
    seed = (0.9, 0.3, 0.2) if abs(across[0]) < 0.7 else (0.2, 0.9, 0.3)
    direction = candidate = seed
    for _ in range(7):
        candidate = add_scaled(candidate, across, -dot(candidate, across))
        if not norm(candidate) > 1e-12:
            break
        direction = scale(candidate, 1.0 / norm(candidate))
        candidate = rotate(spread, rotate(spread, direction))
    direction = add_scaled(direction, across, -dot(direction, across))
    return scale(direction, 1.0 / norm(direction))


@inner_kernel
def _principal_axes(elements: Array) -> Transform:
    stride = (len(elements) // TUNING.axis_samples) | 1
    mean, x, y, z, count = ZERO, ZERO, ZERO, ZERO, 0
    for e in range(0, len(elements), stride):
        for k in range(elements.shape[1]):
            mean, count = add(mean, _corner(elements, e, k)), count + 1
    mean = scale(mean, 1.0 / count)
    for e in range(0, len(elements), stride):
        for k in range(elements.shape[1]):
            p = sub(_corner(elements, e, k), mean)
            x, y, z = add_scaled(x, p, p[0]), add_scaled(y, p, p[1]), add_scaled(z, p, p[2])
    size = 1.0 / max(x[0] + y[1] + z[2], 1e-300)
    spread = scale(x, size), scale(y, size), scale(z, size), ZERO
    x = _main_direction(spread, ZERO)
    y = _main_direction(spread, x)
    return x, y, cross(x, y), ZERO


@inner_kernel
def _span(elements: Array, axes: Transform, stride: int) -> tuple[Vector, Vector]:
    low, high = (np.inf, np.inf, np.inf), (-np.inf, -np.inf, -np.inf)
    for e in range(0, len(elements), stride):
        for k in range(elements.shape[1]):
            low, high = _widened(low, high, rotate_back(axes, _corner(elements, e, k)))
    return low, high


@inner_kernel
def _volume(elements: Array, axes: Transform) -> float:
    """Return about the volume of the box with these axes, padded so that flat ones differ too."""
    corners = len(elements) * elements.shape[1]
    low, high = _span(elements, axes, (corners // min(TUNING.compared_corners, 32 + corners // 8)) | 1)
    x, y, z = sub(high, low)
    pad = 0.02 * (x + y + z)
    return (x + pad) * (y + pad) * (z + pad)


@inner_kernel
def _tight_axes(elements: Array, inherited: Transform, searches: bool) -> tuple[Transform, bool]:
    """Return the inherited axes, or else the principal ones if their box is clearly smaller, and whether they stayed.

    The walls of a room are at right angles, but the principal axes of several walls do not lie along them. If it
    `searches`, the axes are rotated for as long as that makes the box smaller, which finds the walls' own.
    """
    axes = _principal_axes(elements)
    volume, other = _volume(elements, axes), _volume(elements, inherited)
    stays = other < 1.05 * volume
    if stays:
        axes, volume = inherited, other
    for trial in range(6 * TUNING.axis_turns * searches):
        slope, (x, y, z, _) = (0.4 - 0.8 * (trial & 1)) / (1 << trial // 6), axes
        cosine = 1.0 / np.sqrt(1.0 + slope * slope)
        turned = scale(add_scaled(x, y, slope), cosine), scale(add_scaled(y, x, -slope), cosine), z, ZERO
        other = _volume(elements, turned)
        if other < 0.98 * volume:
            axes, volume, stays = turned, other, False
        if trial & 1:
            axes = axes[1], axes[2], axes[0], ZERO
    return axes, stays


@inner_kernel
def _fit(node: Record, elements: Array, axes: Transform) -> None:
    """Set the node's box to the smallest with these axes that holds the elements."""
    low, high = _span(elements, axes, np.int64(1))  # type: ignore[arg-type]
    half = scale(sub(high, low), 0.5)
    store(node.box, (axes[0], axes[1], axes[2], rotate(axes, scale(add(low, high), 0.5))))
    node.half[0], node.half[1], node.half[2] = half
    node.radius = norm(half) + node.rounding


@simd_function
def _set_corner(elements: Array, e: int, k: int, point: Vector) -> None:
    elements[e, k, 0], elements[e, k, 1], elements[e, k, 2] = point


@inline_kernel
def _center(elements: Array, e: int) -> Vector:
    total = _corner(elements, e, 0)
    if elements.shape[1] == 1:
        return total
    return scale(add(total, add(_corner(elements, e, 1), _corner(elements, e, 2))), 1.0 / 3.0)


@inner_kernel
def _gain(node: Record, elements: Array, k: int) -> float:
    """Estimate how much shorter a cut across axis k makes the two halves. Long triangles may reach into both."""
    axis, low, high = row(node.box, k), 0.0, 0.0
    middle = dot(row(node.box, 3), axis)
    for e in range(0, len(elements), (len(elements) // TUNING.axis_samples) | 1):
        a, b = dot(_corner(elements, e, 0), axis), dot(_corner(elements, e, 1), axis)
        c = dot(_corner(elements, e, 2), axis)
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
    if elements.shape[1] == 3 and 3 * len(elements) > TUNING.few_corners and not len(piece_centers):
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
                    own, other = _corner(elements, e, k), _corner(elements, front, k)
                    _set_corner(elements, e, k, other)
                    _set_corner(elements, front, k, own)
                number = item(order, e)
                set_item(order, e, item(order, front))
                set_item(order, front, number)
                front += keys[e] < middle
            return front
    return 0


@kernel
def build_obb_tree(tree: ObbTree, piece_centers: Array, rounding: float) -> None:
    """Fill the 2 E - 1 blank nodes, down to single elements. Connected pieces are separated before any is cut.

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
        axes, kept, count = load(nodes[parent].box) if i else _IDENTITY, stack[size, 4] > 0, (end - begin) * corners
        if not i or count > (TUNING.some_corners if kept else TUNING.few_corners):
            axes, kept = _tight_axes(elements, axes, count >= TUNING.many_corners)
        _fit(node, elements, axes)
        if end - begin == 1:
            node.kind, node.first, node.count = POINTS, begin * corners, corners
            continue
        if depth < _UNBALANCED_DEPTH and end - begin > 2:
            front = _partition(node, elements, order, centers, keys)
            if not front and len(centers):
                centers = centers[:0]
                front = _partition(node, elements, order, centers, keys)
        middle = begin + (front if 0 < front < end - begin else (end - begin) // 2)
        node.kind, node.child, node.hull_error = ORIENTED_BOX, used, max(node.radius - rounding, 1e-12)
        if count <= TUNING.few_corners:
            node.kind, node.first, node.count = POINTS, begin * corners, count
        spans[used, 0], spans[used, 1], spans[used + 1, 0], spans[used + 1, 1] = begin, middle, middle, end
        for child in (used + 1, used):
            stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3] = child, i, depth + 1, len(centers)
            stack[size, 4], size = kept, size + 1
        used += 2
