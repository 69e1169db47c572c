"""Questions about one point and one shape's tree: how near is it, and is it inside.

The one case that the distance of surfaces cannot show: a body inside a closed mesh.
"""

import numpy as np

from komo_ros.collision.geometry.closed_surfaces import BACK, FRONT
from komo_ros.collision.geometry.convex import CYLINDER, POINTS, BvhNodes, box_distance, pool_at, walls_at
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
_CLOSE = 1e-7  # metres; a ray this near to an edge tells nothing, and walls this near each other are at one place
_ROUGHLY = 1.1


@inner_kernel
def _leaf_distance(pool: BvhNodes, node: Record, point: Vector) -> float:
    if node.kind == CYLINDER:
        across = max(norm((point[0], point[1], 0.0)) - node.half[0], 0.0)
        return norm((across, 0.0, max(abs(point[2]) - node.half[2], 0.0)))
    if node.kind == POINTS and node.count == 3:
        a, b, c = row(pool.points, node.first), row(pool.points, node.first + 1), row(pool.points, node.first + 2)
        a, b, c = sub(a, point), sub(b, point), sub(c, point)
        return norm(blend(a, b, c, on_triangle(a, b, c)))
    return box_distance(node, point)


@inline_kernel
def _push_children(pool: BvhNodes, node: Record, point: Vector, stack: IntArray, size: int) -> int:
    """Put the nearer child on top, and return the stack's size."""
    swap = box_distance(pool.nodes[node.child], point) > box_distance(pool.nodes[node.child + 1], point)
    stack[size], stack[size + 1] = node.child + (not swap), node.child + swap
    return size + 2


@shared_kernel
def is_within(pool: BvhNodes, root: int, point: Vector, distance: float, stack: IntArray) -> bool:
    """Return whether a leaf under `root` is within `distance` of a point. `stack` has room for `MOST_DEPTH`."""
    stack[0], size = root, 1
    while size:
        size -= 1
        node = pool.nodes[stack[size]]
        if box_distance(node, point) <= distance:
            if norm(sub(point, row(node.box, 3))) + node.radius <= distance:
                return True
            if node.child:
                size = _push_children(pool, node, point, stack, size)
            elif _leaf_distance(pool, node, point) <= distance:
                return True
    return False


@inline_kernel
def _ray_meets_box(node: Record, point: Vector, way: Vector) -> bool:
    start, along, enter, leave = apply_back(load(node.box), point), rotate_back(load(node.box), way), 0.0, np.inf
    for k in range(3):
        rate = 1.0 / (along[k] if along[k] != 0.0 else 1e-100)
        middle, half = -start[k] * rate, (node.half[k] + _CLOSE) * abs(rate)
        enter, leave = max(enter, middle - half), min(leave, middle + half)
    return enter <= leave


@inner_kernel
def _cast(pool: BvhNodes, walls: IntArray, point: Vector, way: Vector, stack: IntArray) -> tuple[bool, bool, int, int]:
    """Follow a ray through the walls.

    Return whether it kept clear of their edges, and whether it left a closed surface. Then its winding number, and
    the side from which it met the nearest wall (1 or -1); both are 0 if a wall has no known sides.
    """
    stack[0], size, crossed, winding, nearest, side, sided = 0, 1, 0, 0, np.inf, 0, True
    while size:
        size -= 1
        node = pool.nodes[stack[size]]
        if not _ray_meets_box(node, point, way):
            continue
        if node.child:
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
            continue
        wall = walls[node.first // 3]
        a, b, c = row(pool.points, node.first), row(pool.points, node.first + 1), row(pool.points, node.first + 2)
        a, ab, bc, ca = sub(a, point), sub(b, a), sub(c, b), sub(a, c)
        u, v, w = dot(way, cross(a, ab)), dot(way, cross(sub(b, point), bc)), dot(way, cross(a, ca))
        doubt = _CLOSE * max(norm(ab), norm(bc), norm(ca))
        if not wall or (min(u, v, w) < -doubt and max(u, v, w) > doubt):
            continue
        if min(abs(u) / norm(ab), abs(v) / norm(bc), abs(w) / norm(ca)) <= 0.1 * _CLOSE:
            return False, False, 0, 0
        at = dot(a, cross(ab, bc)) / (u + v + w)
        if at > 0.0 and (min(u, v, w) > 0.0 or max(u, v, w) < 0.0):
            turn = (1 if u > 0.0 else -1) * (1 if wall & FRONT else -1)
            crossed, winding, sided = crossed ^ wall, winding + turn, sided and wall & (FRONT | BACK) != 0
            side = turn if at < nearest - _CLOSE else side if at > nearest + _CLOSE or turn == side else 0
            nearest = min(nearest, at)
    return True, crossed & ~(FRONT | BACK) != 0, winding * sided, side * sided


@shared_kernel
def is_inside(pool: BvhNodes, walls: IntArray, point: Vector, stack: IntArray) -> bool:
    """Return whether a point is in the solid that a mesh's walls bound. In doubt, it is.

    A point that the walls enclose is inside, unless they all agree in showing it a cavity: no ray has a winding
    number, and every ray meets the same side of the nearest wall.
    """
    if not len(walls) or not box_distance(pool.nodes[0], point) <= 0.0:
        return False
    escapes, enclosures, seen = 0, 0, 0
    for ray in range(_RAYS):
        height, angle = 2.0 * ((0.31 + 0.7548776662 * ray) % 1.0) - 1.0, 0.7 + 3.5804128 * ray
        way = scale((np.cos(angle), np.sin(angle), 0.0), np.sqrt(1.0 - height * height))
        clear, enclosed, winding, side = _cast(pool, walls, point, (way[0], way[1], height), stack)
        escapes, enclosures = escapes + (clear and not enclosed), enclosures + enclosed
        if escapes >= enclosures + 2:  # one might have slipped through a seam
            return False
        if enclosed and enclosures >= 2 and (winding != 0 or side * seen < 0):
            return True
        seen = side if enclosed and side and not winding else seen
    return seen == 0


@shared_kernel
def distance_to(pool: BvhNodes, root: int, point: Vector, enough: float, stack: IntArray) -> float:
    """Estimate the distance to the elements under `root`: at most a tenth too large, unless it is below `enough`."""
    stack[0], size, nearest = root, 1, np.inf
    while size and nearest > enough:
        size -= 1
        node = pool.nodes[stack[size]]
        if _ROUGHLY * box_distance(node, point) < nearest:
            if node.child:
                size = _push_children(pool, node, point, stack, size)
            else:
                nearest = min(nearest, _leaf_distance(pool, node, point))
    return nearest


@kernel
def furthest_sample(pool: BvhNodes, root: int, samples: Array, walls: IntArray) -> float:
    """Estimate the largest distance from any sample that is not inside the walls to the elements under `root`."""
    stack, furthest = np.empty(MOST_DEPTH, np.int64), 0.0
    for s in range(len(samples)):
        if not is_inside(pool, walls, row(samples, s), stack):
            furthest = max(furthest, distance_to(pool, root, row(samples, s), max(furthest, 1e-6), stack))
    return furthest


@kernel
def depths(pool: BvhNodes, walls: IntArray, points: Array) -> Array:
    """Return at least how far each point is from the surface, as a negative number unless it is inside the walls."""
    stack, out = np.empty(MOST_DEPTH, np.int64), np.empty(len(points))
    for s in range(len(points)):
        distance = distance_to(pool, 0, row(points, s), 1e-7, stack) / _ROUGHLY
        out[s] = distance if is_inside(pool, walls, row(points, s), stack) else -distance
    return out


@inner_kernel
def lies_inside(inner: Record, outer: Record, T_outer_inner: Transform, stack: IntArray) -> bool:
    """Return whether any piece of one shape is within another, given their handles and that their surfaces are apart.

    `stack` has room for twice `MOST_DEPTH`.
    """
    own, pool, walls, scratch = pool_at(inner), pool_at(outer), walls_at(outer.walls), stack[MOST_DEPTH:]
    for probe in range(inner.probes, inner.probes + inner.probe_count):
        if is_inside(pool, walls, apply(T_outer_inner, row(own.points, probe)), scratch):
            return True
    stack[0], size = 0, 1 if len(walls) and not inner.probe_count else 0
    while size:
        size -= 1
        node = own.nodes[stack[size]]
        on_shape = row(own.points, node.first) if node.kind == POINTS and not node.child else row(node.box, 3)
        point = apply(T_outer_inner, on_shape)
        if box_distance(pool.nodes[0], point) > node.radius:
            continue
        if node.child and is_within(pool, 0, point, node.radius, scratch):
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
        elif is_inside(pool, walls, point, scratch):  # no wall parts the node, so one point speaks for it
            return True
    return False
