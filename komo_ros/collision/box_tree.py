"""A tree of oriented boxes over triangles or points, compiled, and queries of single points against it."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.convex import CYLINDER, NODE, ORIENTED_BOX, POINTS, Pool, box_distance
from komo_ros.collision.simplex import blend, on_triangle
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.common.jit import kernel, lean_kernel
from komo_ros.common.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    cross,
    dot,
    norm,
    rotate,
    rotate_back,
    row,
    scale,
    store,
    sub,
)

MOST_DEPTH = 128
_UNBALANCED_DEPTH = 40  # below this depth every split halves, which bounds the depth


class BoxTree(NamedTuple):
    """Node i covers the elements `order[spans[i, 0]:spans[i, 1]]`."""

    nodes: Records
    spans: IntArray
    order: IntArray


@lean_kernel
def _main_direction(spread: Transform, across: Vector) -> Vector:
    """Return the direction of most spread among those at right angles to `across`, by power iteration."""
    seed = (0.9, 0.3, 0.2) if abs(across[0]) < 0.7 else (0.2, 0.9, 0.3)
    direction = candidate = seed
    for _ in range(12):
        candidate = add_scaled(candidate, across, -dot(candidate, across))
        if not norm(candidate) > 1e-7:
            break
        direction = scale(candidate, 1.0 / norm(candidate))
        candidate = rotate(spread, direction)
    direction = add_scaled(direction, across, -dot(direction, across))
    return scale(direction, 1.0 / norm(direction))


@lean_kernel
def _fit(node: Record, elements: Array, members: IntArray) -> None:
    """Set the node's box to one along the principal axes of these elements."""
    mean, x, y, z = ZERO, ZERO, ZERO, ZERO
    for e in members:
        mean = add_scaled(mean, row(elements[e], 0), 1.0 / len(members))
    for e in members:
        for k in range(elements.shape[1]):
            p = sub(row(elements[e], k), mean)
            x, y, z = add_scaled(x, p, p[0]), add_scaled(y, p, p[1]), add_scaled(z, p, p[2])
    size = 1.0 / max(x[0] + y[1] + z[2], 1e-300)
    spread = scale(x, size), scale(y, size), scale(z, size), ZERO
    x = _main_direction(spread, ZERO)
    y = _main_direction(spread, x)
    axes = x, y, cross(x, y), ZERO
    low, high = (np.inf, np.inf, np.inf), (-np.inf, -np.inf, -np.inf)
    for e in members:
        for k in range(elements.shape[1]):
            p = rotate_back(axes, row(elements[e], k))
            low = min(low[0], p[0]), min(low[1], p[1]), min(low[2], p[2])
            high = max(high[0], p[0]), max(high[1], p[1]), max(high[2], p[2])
    half = scale(sub(high, low), 0.5)
    store(node.box, (x, y, axes[2], rotate(axes, scale(add(low, high), 0.5))))
    node.half[0], node.half[1], node.half[2] = half
    node.radius = norm(half) + node.rounding


@lean_kernel
def _partition(members: IntArray, centers: Array, node: Record) -> int:
    """Move the members on the low side of the box's longest useful axis to the front. Return their count."""
    longest = 0 if node.half[0] >= max(node.half[1], node.half[2]) else 1 if node.half[1] >= node.half[2] else 2
    for attempt in range(3):
        axis, low, high = row(node.box, (longest + attempt) % 3), np.inf, -np.inf
        for e in members:
            low, high = min(low, dot(row(centers, e), axis)), max(high, dot(row(centers, e), axis))
        if high - low > 1e-3 * node.radius:
            front = 0
            for i in range(len(members)):
                if dot(row(centers, members[i]), axis) < 0.5 * (low + high):
                    members[front], members[i] = members[i], members[front]
                    front += 1
            return front
    return 0


@kernel
def build_box_tree(elements: Array, centers: Array, part_centers: Array, rounding: float) -> BoxTree:
    """Split `elements` (E, corners, 3) down to single ones. Connected parts are parted before any is cut."""
    count, corners = elements.shape[:2]
    nodes, spans, order = np.zeros(2 * count - 1, NODE), np.zeros((2 * count - 1, 3), np.int64), np.arange(count)
    spans[0, 1], used = count, 1
    for i in range(len(nodes)):
        node, begin, end, depth = nodes[i], spans[i, 0], spans[i, 1], spans[i, 2]
        members = order[begin:end]
        node.rounding = rounding
        _fit(node, elements, members)
        if len(members) == 1:
            node.kind, node.first, node.count = POINTS, members[0] * corners, corners
            continue
        front = 0
        if depth < _UNBALANCED_DEPTH:
            front = _partition(members, part_centers, node) or _partition(members, centers, node)
        middle = begin + (front if 0 < front < len(members) else len(members) // 2)
        node.kind, node.child, node.slack = ORIENTED_BOX, used, max(node.radius - rounding, 1e-12)
        spans[used, 0], spans[used, 1], spans[used + 1, 0], spans[used + 1, 1] = begin, middle, middle, end
        spans[used, 2] = spans[used + 1, 2] = depth + 1
        used += 2
    return BoxTree(nodes, spans, order)


@kernel
def furthest_sample(pool: Pool, root: int, samples: Array) -> float:
    """Return the largest distance from any of the sample points to the elements under `root`."""
    stack, furthest = np.empty(MOST_DEPTH, np.int64), 0.0
    for s in range(len(samples)):
        point, nearest, size = row(samples, s), np.inf, 1
        stack[0] = root
        while size and nearest > furthest:
            size -= 1
            node = pool.nodes[stack[size]]
            if box_distance(node, point) >= nearest:
                continue
            if node.child:
                swap = box_distance(pool.nodes[node.child], point) > box_distance(pool.nodes[node.child + 1], point)
                stack[size], stack[size + 1] = node.child + (not swap), node.child + swap
                size += 2
                continue
            a, last = sub(row(pool.points, node.first), point), node.first + node.count - 1
            b, c = sub(row(pool.points, (node.first + last) // 2), point), sub(row(pool.points, last), point)
            nearest = min(nearest, norm(blend(a, b, c, on_triangle(a, b, c))) - node.rounding)
        furthest = max(furthest, nearest)
    return furthest


@lean_kernel
def winding_number(corners: Array, point: Vector) -> float:
    """Return how often closed triangles, given as corners (3 F, 3), wrap around a point."""
    total = 0.0
    for i in range(0, len(corners), 3):
        a, b, c = sub(row(corners, i), point), sub(row(corners, i + 1), point), sub(row(corners, i + 2), point)
        la, lb, lc = norm(a), norm(b), norm(c)
        total += np.arctan2(dot(a, cross(b, c)), la * lb * lc + dot(a, b) * lc + dot(b, c) * la + dot(c, a) * lb)
    return total / (2.0 * np.pi)


@lean_kernel
def is_within(pool: Pool, root: int, point: Vector, distance: float, stack: IntArray) -> bool:
    """Return whether a leaf under `root` is within `distance` of a point."""
    stack[0], size = root, 1
    while size:
        size -= 1
        node = pool.nodes[stack[size]]
        if not box_distance(node, point) <= distance:
            continue
        if node.child:
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
        elif node.kind == CYLINDER:
            across = max(norm((point[0], point[1], 0.0)) - node.half[0], 0.0)
            return norm((across, 0.0, max(abs(point[2]) - node.half[2], 0.0))) <= distance
        elif node.kind == POINTS and node.count == 3:
            a, b, c = row(pool.points, node.first), row(pool.points, node.first + 1), row(pool.points, node.first + 2)
            a, b, c = sub(a, point), sub(b, point), sub(c, point)
            if norm(blend(a, b, c, on_triangle(a, b, c))) <= distance:
                return True
        else:
            return True
    return False
