"""Queries of a point against one shape's tree: how near it is, and whether it is inside (by ray casting).

The containment test of two shapes is built on them. It covers the one collision that the distance between surfaces
cannot show: a shape wholly inside a closed mesh.
"""

import numpy as np

from komo_ros.collision.geometry.closed_surfaces import BACK, FRONT
from komo_ros.collision.geometry.convex import CYLINDER, POINTS, BvhNodes, box_distance, bvh_at, surface_bits_at
from komo_ros.collision.geometry.gjk import blend, on_triangle
from komo_ros.collision.geometry.obb_tree import MOST_DEPTH
from komo_ros.common.arrays import Array, IntArray, Record
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, shared_kernel
from komo_ros.jit.vectors import (
    Transform,
    Vector,
    apply,
    apply_back,
    cross,
    dot,
    load,
    norm,
    rotate_back,
    row,
    scale,
    sub,
)

_RAYS = 24
_CLOSE = 1e-7  # metres; a ray this near to an edge tells nothing, and triangles this near each other coincide
_OVERESTIMATE = 1.1  # the most factor by which `_distance_to` is too large


@inner_kernel
def _leaf_distance(bvh: BvhNodes, node: Record, point: Vector) -> float:
    if node.kind == CYLINDER:
        across = max(norm((point[0], point[1], 0.0)) - node.half[0], 0.0)
        return norm((across, 0.0, max(abs(point[2]) - node.half[2], 0.0)))
    if node.kind == POINTS and node.count == 3:
        a, b, c = row(bvh.points, node.first), row(bvh.points, node.first + 1), row(bvh.points, node.first + 2)
        a, b, c = sub(a, point), sub(b, point), sub(c, point)
        return norm(blend(a, b, c, on_triangle(a, b, c)))
    return box_distance(node, point)


@inline_kernel
def _push_children(bvh: BvhNodes, node: Record, point: Vector, stack: IntArray, size: int) -> int:
    """Put the nearer child on top, and return the stack's size."""
    swap = box_distance(bvh.nodes[node.child], point) > box_distance(bvh.nodes[node.child + 1], point)
    stack[size], stack[size + 1] = node.child + (not swap), node.child + swap
    return size + 2


@shared_kernel
def is_within(bvh: BvhNodes, root: int, point: Vector, distance: float, stack: IntArray) -> bool:
    """Return whether a leaf under `root` is within `distance` of a point. `stack` has room for `MOST_DEPTH`."""
    stack[0], size = root, 1
    while size:
        size -= 1
        node = bvh.nodes[stack[size]]
        if box_distance(node, point) <= distance:
            if norm(sub(point, row(node.box, 3))) + node.radius <= distance:
                return True
            if node.child:
                size = _push_children(bvh, node, point, stack, size)
            elif _leaf_distance(bvh, node, point) <= distance:
                return True
    return False


@inline_kernel
def _ray_meets_box(node: Record, point: Vector, direction: Vector) -> bool:
    start, along, enter, leave = apply_back(load(node.box), point), rotate_back(load(node.box), direction), 0.0, np.inf
    for k in range(3):
        rate = 1.0 / (along[k] if along[k] != 0.0 else 1e-100)
        middle, half = -start[k] * rate, (node.half[k] + _CLOSE) * abs(rate)
        enter, leave = max(enter, middle - half), min(leave, middle + half)
    return enter <= leave


@inner_kernel
def _cast(
    bvh: BvhNodes, surface_bits: IntArray, point: Vector, direction: Vector, stack: IntArray
) -> tuple[bool, bool, int, int]:
    """Cast a ray through the triangles that belong to closed surfaces.

    Return whether it kept clear of their edges, and whether it left a closed surface. Then its winding number, and the
    side from which it met the nearest triangle (1 or -1); both are 0 if a triangle has no known outside.
    """
    stack[0], size, crossed, winding, nearest, side, sided = 0, 1, 0, 0, np.inf, 0, True
    while size:
        size -= 1
        node = bvh.nodes[stack[size]]
        if not _ray_meets_box(node, point, direction):
            continue
        if node.child:
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
            continue
        bits = surface_bits[node.first // 3]
        a, b, c = row(bvh.points, node.first), row(bvh.points, node.first + 1), row(bvh.points, node.first + 2)
        a, ab, bc, ca = sub(a, point), sub(b, a), sub(c, b), sub(a, c)
        u, v, w = dot(direction, cross(a, ab)), dot(direction, cross(sub(b, point), bc)), dot(direction, cross(a, ca))
        doubt = _CLOSE * max(norm(ab), norm(bc), norm(ca))
        if not bits or (min(u, v, w) < -doubt and max(u, v, w) > doubt):
            continue
        if min(abs(u) / norm(ab), abs(v) / norm(bc), abs(w) / norm(ca)) <= 0.1 * _CLOSE:
            return False, False, 0, 0
        at = dot(a, cross(ab, bc)) / (u + v + w)
        if at > 0.0 and (min(u, v, w) > 0.0 or max(u, v, w) < 0.0):
            turn = (1 if u > 0.0 else -1) * (1 if bits & FRONT else -1)
            crossed, winding, sided = crossed ^ bits, winding + turn, sided and bits & (FRONT | BACK) != 0
            side = turn if at < nearest - _CLOSE else side if at > nearest + _CLOSE or turn == side else 0
            nearest = min(nearest, at)
    return True, crossed & ~(FRONT | BACK) != 0, winding * sided, side * sided


@shared_kernel
def is_inside(bvh: BvhNodes, surface_bits: IntArray, point: Vector, stack: IntArray) -> bool:
    """Return whether a point is in the solid that a mesh's closed surfaces bound. In doubt, it is.

    An enclosed point is inside, unless all rays agree in showing it a cavity: none has a winding number, and all meet
    the same side of their nearest triangle.
    """
    if not len(surface_bits) or not box_distance(bvh.nodes[0], point) <= 0.0:
        return False
    escapes, enclosures, seen = 0, 0, 0
    for ray in range(_RAYS):
        height, angle = 2.0 * ((0.31 + 0.7548776662 * ray) % 1.0) - 1.0, 0.7 + 3.5804128 * ray
        direction = scale((np.cos(angle), np.sin(angle), 0.0), np.sqrt(1.0 - height * height))
        clear, enclosed, winding, side = _cast(bvh, surface_bits, point, (direction[0], direction[1], height), stack)
        escapes, enclosures = escapes + (clear and not enclosed), enclosures + enclosed
        if escapes >= enclosures + 2:  # one might have slipped through a seam
            return False
        if enclosed and enclosures >= 2 and (winding != 0 or side * seen < 0):
            return True
        seen = side if enclosed and side and not winding else seen
    return seen == 0


@shared_kernel
def _distance_to(bvh: BvhNodes, root: int, point: Vector, enough: float, stack: IntArray) -> float:
    """Estimate the distance to the elements under `root`: at most a tenth too large, unless it is below `enough`."""
    stack[0], size, nearest = root, 1, np.inf
    while size and nearest > enough:
        size -= 1
        node = bvh.nodes[stack[size]]
        if _OVERESTIMATE * box_distance(node, point) < nearest:
            if node.child:
                size = _push_children(bvh, node, point, stack, size)
            else:
                nearest = min(nearest, _leaf_distance(bvh, node, point))
    return nearest


@kernel
def furthest_sample(bvh: BvhNodes, root: int, samples: Array, surface_bits: IntArray) -> float:
    """Estimate the largest distance from any sample outside the solid to the elements under `root`."""
    stack, furthest = np.empty(MOST_DEPTH, np.int64), 0.0
    for s in range(len(samples)):
        if not is_inside(bvh, surface_bits, row(samples, s), stack):
            furthest = max(furthest, _distance_to(bvh, root, row(samples, s), max(furthest, 1e-6), stack))
    return furthest


@kernel
def depths(bvh: BvhNodes, surface_bits: IntArray, points: Array) -> Array:
    """Return at least how far each point is from the surface, as a negative number unless it is inside the solid."""
    stack, out = np.empty(MOST_DEPTH, np.int64), np.empty(len(points))
    for s in range(len(points)):
        distance = _distance_to(bvh, 0, row(points, s), 1e-7, stack) / _OVERESTIMATE
        out[s] = distance if is_inside(bvh, surface_bits, row(points, s), stack) else -distance
    return out


@inner_kernel
def lies_inside(inner: Record, outer: Record, T_outer_inner: Transform, stack: IntArray) -> bool:
    """Return whether any piece of one shape is inside another, given that their surfaces are apart.

    Both are records with `ADDRESSES`. `stack` has room for twice `MOST_DEPTH`.
    """
    own, bvh = bvh_at(inner), bvh_at(outer)
    surface_bits, scratch = surface_bits_at(outer.surface_bits), stack[MOST_DEPTH:]
    for piece in range(inner.piece_points, inner.piece_points + inner.piece_count):
        if is_inside(bvh, surface_bits, apply(T_outer_inner, row(own.points, piece)), scratch):
            return True
    stack[0], size = 0, 1 if len(surface_bits) and not inner.piece_count else 0
    while size:
        size -= 1
        node = own.nodes[stack[size]]
        on_shape = row(own.points, node.first) if node.kind == POINTS and not node.child else row(node.box, 3)
        point = apply(T_outer_inner, on_shape)
        if box_distance(bvh.nodes[0], point) > node.radius:
            continue
        if node.child and is_within(bvh, 0, point, node.radius, scratch):
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
        elif is_inside(bvh, surface_bits, point, scratch):  # no surface cuts the node, so one point decides
            return True
    return False
