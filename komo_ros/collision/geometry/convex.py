"""The convex nodes of a bounding volume hierarchy (BVH): their support function, distance and penetration depth.

Every shape is a tree of these. A node encloses all that is beneath it, and a leaf is exact. A node is a convex *core*
grown by a rounding radius. The support point of a large hull is found by hill climbing (Cameron, "Enhancing GJK",
1997). A kernel reaches a tree through a small record of its addresses, so no tree is ever copied. Whoever keeps such a
record must keep the tree alive.

The distance between two nodes comes from GJK (Gilbert, Johnson and Keerthi, 1988). The first node may sweep from one
pose to another, and is then the convex hull of itself at both. All happens in the second node's frame. What is returned
is the gap across a separating plane, so it is a true lower bound whether or not the iteration converged.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inline_kernel, inner_kernel
from komo_ros.jit.simd import simd_function
from komo_ros.jit.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    apply,
    apply_back,
    cross,
    dot,
    load,
    norm,
    rotate_back,
    row,
    scale,
    set_row,
    sub,
    vector,
)

BOX, CYLINDER, ORIENTED_BOX, POINTS, HULL = range(5)
GRID = 6  # cells along an edge of the cube map that gives hill climbing its first vertex
TABLE = 6 * GRID * GRID
_ROUNDING = 4e-15  # of a height along a direction, as a fraction of the lengths in it

NODE = np.dtype(
    [
        ("box", "f8", (4, 3)),  # the pose of a bounding box in the shape's frame; the identity for a primitive
        ("half", "f8", (3,)),  # its half lengths
        ("rounding", "f8"),  # the node is its core grown by this; a sphere's core is a point
        ("radius", "f8"),  # of a sphere about the box's centre that holds the node
        ("hull_error", "f8"),  # about how far the node reaches past the true shape; no guarantee rests on it
        ("kind", "i4"),
        ("child", "i4"),  # the first of two, or 0 for a leaf
        ("first", "i4"),  # POINTS and HULL: where its vertices are among the tree's points
        ("count", "i4"),
        ("adjacency", "i4"),  # HULL: where its cube map, each vertex's offset and the neighbours start
        ("witness", "i4"),  # one of the tree's points that is on the shape, beneath this node
    ],
    align=True,
)

MOST_PARTS = 16  # subtrees that the broad phase may treat as geometries of their own
_ENDLESS = 1 << 40  # the length of an array at an address: a tree's own indices say where it ends

ADDRESSES = [
    ("nodes", "i8"),
    ("points", "i8"),
    ("adjacency", "i8"),
    ("surface_bits", "i8"),  # 0 unless the shape is a mesh that encloses a volume
    ("piece_points", "i8"),  # where among the points there is one of each connected piece of a mesh
    ("piece_count", "i8"),  # 0 if the pieces are too many to list
]
BVH_REF = np.dtype([*ADDRESSES, ("part_count", "i8"), ("parts", "i8", (MOST_PARTS,))])

_MOST_ITERATIONS = 60
_TOUCHING = 1e-9
_LIFT = 2e-3  # metres by which overlapping nodes are set apart, to find a better separating direction

# A simplex is an array (4, 8). A row holds a point of the Minkowski difference of the cores, the first core's
# point in it, which end of the sweep that came from (0 or 1), and its weight in the nearest point, or zero if unused.
SIMPLEX_SHAPE = (4, 8)
POINT, END, WEIGHT = 3, 6, 7

# (stop_below, upper_bound, precision, rel_err). GJK stops once the distance is known to be below the first, or above
# the second, or to within the precision plus the fraction `rel_err` of the distance.
Stopping = tuple[float, float, float, float]


class BvhNodes(NamedTuple):
    """The arrays of one shape's tree. Its root is node 0."""

    nodes: Records
    points: Array
    adjacency: NDArray[np.int32]


@inline_kernel
def _cell(d: Vector) -> int:
    """Return the cell of the cube map of directions that `d` points into."""
    x, y, z = abs(d[0]), abs(d[1]), abs(d[2])
    if x >= y and x >= z:
        face, main, u, v = 0, d[0], d[1], d[2]
    elif y >= z:
        face, main, u, v = 2, d[1], d[2], d[0]
    else:
        face, main, u, v = 4, d[2], d[0], d[1]
    if not abs(main) > 0.0 or math.isnan(u + v):
        return 0
    factor = 0.4999 * GRID / abs(main)
    return ((face + (main < 0.0)) * GRID + int(u * factor + 0.5 * GRID)) * GRID + int(v * factor + 0.5 * GRID)


def cell_directions() -> Array:
    """Return the direction at the middle of each cell, (TABLE, 3)."""
    middles = (np.arange(GRID) + 0.5) / GRID * 2 - 1
    return np.array(
        [np.roll([sign, u, v], axis) for axis in range(3) for sign in (1, -1) for u in middles for v in middles]
    )


@inline_kernel
def _scan(bvh: BvhNodes, node: Record, d: Vector) -> Vector:
    best, height = node.first, -np.inf
    for i in range(node.first, node.first + node.count):
        value = dot(row(bvh.points, i), d)
        if value > height:
            best, height = i, value
    return row(bvh.points, best)


@inline_kernel
def _neighbours(adjacency: NDArray[np.int32], vertex: Any) -> range:
    """Return where in a hull's adjacency lists the neighbours of a vertex are."""
    return range(np.uint64(adjacency[np.uint64(TABLE) + vertex]), np.uint64(adjacency[np.uint64(TABLE + 1) + vertex]))


@inner_kernel
def _is_summit(adjacency: NDArray[np.int32], points: Array, top: Any, d: Vector, level: float) -> bool:
    """Return whether `top` and at most two of its neighbours reach `level`, and no vertex next to those does."""
    second = third = top
    for k in _neighbours(adjacency, top):
        if dot(row(points, adjacency[k]), d) >= level:
            if third != top:
                return False
            second, third = np.uint64(adjacency[k]), second
    for vertex in (second, third):
        for k in _neighbours(adjacency, vertex):
            other: Any = np.uint64(adjacency[k])
            if other != top and other != second and other != third and dot(row(points, other), d) >= level:
                return False
    return True


@inline_kernel
def _climb(bvh: BvhNodes, node: Record, d: Vector) -> Vector:
    """Return a hull's support point, by walking along edges for as long as that leads further along `d`.

    On a convex hull the vertices above any level are connected, so a vertex with only lower ones around it is the
    furthest. Rounding can hide a gain along a level edge or face; on a plateau, all vertices are compared.
    """
    adjacency, points = bvh.adjacency[node.adjacency :], bvh.points[node.first :]
    best: Any = np.uint64(adjacency[np.uint64(_cell(d))])
    height = dot(row(points, best), d)
    while True:
        here, rival, highest = best, best, -np.inf
        for k in _neighbours(adjacency, here):
            neighbour: Any = np.uint64(adjacency[k])
            value = dot(row(points, neighbour), d)
            if value > highest:
                rival, highest = neighbour, value
        if not highest > height:
            break
        best, height = rival, highest
    top = row(points, best)
    level = height - _ROUNDING * (abs(top[0]) + abs(top[1]) + abs(top[2]) + node.radius)
    return top if highest < level or _is_summit(adjacency, points, best, d, level) else _scan(bvh, node, d)


@inline_kernel
def _corner(half: Array, d: Vector) -> Vector:
    return math.copysign(half[0], d[0]), math.copysign(half[1], d[1]), math.copysign(half[2], d[2])


@inner_kernel
def support(bvh: BvhNodes, node: Record, d: Vector) -> Vector:
    """Return the point of the node's core that is furthest along the unit vector `d`, in the shape's frame."""
    if node.kind == HULL:
        return _climb(bvh, node, d)
    if node.kind == BOX:
        return _corner(node.half, d)
    if node.kind == CYLINDER:
        across = math.sqrt(d[0] * d[0] + d[1] * d[1])
        factor = node.half[0] / across if across > 1e-150 else 0.0
        return d[0] * factor, d[1] * factor, math.copysign(node.half[2], d[2])
    if node.kind == ORIENTED_BOX:
        return apply(load(node.box), _corner(node.half, rotate_back(load(node.box), d)))
    return _scan(bvh, node, d)


@inline_kernel
def box_distance(node: Record, point: Vector) -> float:
    """Return a lower bound on the distance from a point, in the shape's frame, to the node."""
    p = point if node.kind <= CYLINDER else apply_back(load(node.box), point)
    outside = max(abs(p[0]) - node.half[0], 0.0), max(abs(p[1]) - node.half[1], 0.0), max(abs(p[2]) - node.half[2], 0.0)
    return norm(outside) - node.rounding


def _viewer(dtype: Any, *row: int) -> Callable[[int], Any]:
    """Return a kernel's way to see an array at an address. At address zero it is empty.

    Numba's own `carray` needs reference counts.
    """
    kind = types.Array(from_dtype(np.dtype(dtype)), 1 + len(row), "C")
    strides = np.empty((1, *row), dtype).strides

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, size = context.make_array(kind)(context, builder), functools.partial(context.get_constant, types.intp)
        length = builder.select(builder.icmp_signed("==", arguments[0], size(0)), size(0), size(_ENDLESS))
        context.populate_array(
            array,
            data=builder.inttoptr(arguments[0], array.data.type),
            shape=[length, *map(size, row)],
            strides=list(map(size, strides)),
            itemsize=size(strides[-1]),
            meminfo=None,
        )
        return array._getvalue()  # noqa: SLF001

    def view(typing_context: Any, address: Any) -> Any:
        return kind(types.int64), emit

    return intrinsic(view)


_nodes_at, _points_at, _adjacency_at = _viewer(NODE), _viewer(np.float64, 3), _viewer(np.int32)
surface_bits_at = _viewer(np.int64)


@inline_kernel
def bvh_at(ref: Record) -> BvhNodes:
    """Return the tree that a record with the `ADDRESSES` points to."""
    return BvhNodes(_nodes_at(ref.nodes), _points_at(ref.points), _adjacency_at(ref.adjacency))


@inline_kernel
def _on_segment(a: Vector, b: Vector) -> float:
    """Return the weight of `b` in the point of a segment that is nearest to the origin."""
    edge = sub(b, a)
    length = dot(edge, edge)
    return min(max(-dot(a, edge) / length, 0.0), 1.0) if length > 0.0 else 0.0


@simd_function
def blend(a: Vector, b: Vector, c: Vector, weights: Vector) -> Vector:
    """Return the point with these weights."""
    return add_scaled(add_scaled(scale(a, weights[0]), b, weights[1]), c, weights[2])


@inner_kernel
def on_triangle(a: Vector, b: Vector, c: Vector) -> Vector:
    """Return the corners' weights in the point nearest to the origin. A triangle with no area is just its edges."""
    ab, ac = sub(b, a), sub(c, a)
    normal = cross(ab, ac)
    area = dot(normal, normal)
    u = v = w = -1.0
    if area > 1e-20 * dot(ab, ab) * dot(ac, ac):
        v, w = dot(normal, cross(ac, a)) / area, dot(normal, cross(a, ab)) / area
        u = 1.0 - v - w
        if u >= 0.0 and v >= 0.0 and w >= 0.0:
            return u, v, w
    best, nearest = (1.0, 0.0, 0.0), dot(a, a)
    for edge in range(3):
        if (w, v, u)[edge] < 0.0:
            t = _on_segment(b if edge == 2 else a, b if edge == 0 else c)
            weights = ((1.0 - t, t, 0.0), (1.0 - t, 0.0, t), (0.0, 1.0 - t, t))[edge]
            point = blend(a, b, c, weights)
            if dot(point, point) < nearest:
                best, nearest = weights, dot(point, point)
    return best


@inner_kernel
def _on_tetrahedron(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[float, float, float, float]:
    """Return the corners' weights in the point nearest to the origin, given that this point involves `d`."""
    da, db, dc = sub(a, d), sub(b, d), sub(c, d)
    volume = dot(da, cross(db, dc))
    u = v = w = -1.0
    if volume * volume > 1e-24 * dot(da, da) * dot(db, db) * dot(dc, dc):
        u, v, w = -dot(d, cross(db, dc)) / volume, -dot(d, cross(dc, da)) / volume, -dot(d, cross(da, db)) / volume
        if u >= 0.0 and v >= 0.0 and w >= 0.0 and u + v + w <= 1.0:
            return u, v, w, 1.0 - u - v - w
    best, nearest = (0.0, 0.0, 0.0, 1.0), dot(d, d)
    for face in range(3):
        if (u, v, w)[face] < 0.0:
            first, second = (b if face == 0 else a), (b if face == 2 else c)
            s = on_triangle(first, second, d)
            point = blend(first, second, d, s)
            if dot(point, point) < nearest:
                nearest = dot(point, point)
                best = ((0.0, s[0], s[1], s[2]), (s[0], 0.0, s[1], s[2]), (s[0], s[1], 0.0, s[2]))[face]
    return best


class ConvexPair(NamedTuple):
    """Two nodes, and the poses between which the first moves."""

    bvh_a: BvhNodes
    a: Record
    bvh_b: BvhNodes
    b: Record
    T_from: Transform
    later: tuple[Transform, ...]  # the poses that follow, which count only if it `sweeps`
    sweeps: bool


@inline_kernel
def _lowest(pair: ConvexPair, normal: Vector) -> tuple[Vector, Vector, float]:
    """Return the Minkowski difference's lowest point along `normal`, the first core's part in it, and its end."""
    against, end = scale(normal, -1.0), 0.0
    point = apply(pair.T_from, support(pair.bvh_a, pair.a, rotate_back(pair.T_from, against)))
    if pair.sweeps:
        for T in pair.later:
            other = apply(T, support(pair.bvh_a, pair.a, rotate_back(T, against)))
            if dot(other, normal) < dot(point, normal):
                point, end = other, 1.0
    return sub(point, support(pair.bvh_b, pair.b, normal)), point, end


@inline_kernel
def _reduce(simplex: Array, count: int) -> tuple[int, Vector]:
    """Keep the rows that make up the point nearest to the origin. Return their count and that point."""
    weights = (1.0, 0.0, 0.0, 0.0)
    if count == 2:
        t = _on_segment(row(simplex, 0), row(simplex, 1))
        weights = (1.0 - t, t, 0.0, 0.0)
    elif count == 3:
        u, v, w = on_triangle(row(simplex, 0), row(simplex, 1), row(simplex, 2))
        weights = (u, v, w, 0.0)
    elif count == 4:
        weights = _on_tetrahedron(row(simplex, 0), row(simplex, 1), row(simplex, 2), row(simplex, 3))
    kept, nearest = 0, ZERO
    for i in range(count):
        simplex[i, WEIGHT] = 0.0
        if weights[i] > 0.0:
            for k in range(WEIGHT):
                simplex[kept, k] = simplex[i, k]
            simplex[kept, WEIGHT] = weights[i]
            nearest = add_scaled(nearest, row(simplex, kept), weights[i])
            kept += 1
    return kept, nearest


@inner_kernel
def _separation(
    pair: ConvexPair, simplex: Array, normal: Vector, shift: Vector, stop: Stopping
) -> tuple[float, Vector]:
    """Return the gap between the cores with the first shifted, and the unit normal that it is measured along.

    A gap that is not positive means that no separating plane was found.
    """
    stop_below, upper_bound, precision, rel_err = stop
    best, best_normal, distance, count = -np.inf, normal, np.inf, 0
    for i in range(4):
        simplex[i, WEIGHT] = 0.0
    for _ in range(_MOST_ITERATIONS):
        difference, point, end = _lowest(pair, normal)
        difference = add(difference, shift)
        if dot(difference, normal) > best:
            best, best_normal = dot(difference, normal), normal
        if best >= upper_bound or (distance - best <= precision + rel_err * best and best > 0.0):
            break
        set_row(simplex, count, difference)
        simplex[count, POINT], simplex[count, POINT + 1], simplex[count, POINT + 2] = point
        simplex[count, END] = end
        count, nearest = _reduce(simplex, count + 1)
        before, distance = distance, norm(nearest)
        if count == 4 or not _TOUCHING < distance < before or distance < stop_below:
            break
        normal = scale(nearest, 1.0 / distance)
    return best, best_normal


@inline_kernel
def gap(pair: ConvexPair, simplex: Array, guess: Vector, stop: Stopping) -> tuple[float, Vector]:
    """Return a lower bound on the signed distance, and a unit normal that points to the first node.

    It is exact to the precision between `stop_below` and `upper_bound`, while the cores do not overlap.
    """
    rounding = pair.a.rounding + pair.b.rounding
    of_cores = stop[0] + rounding, stop[1] + rounding, stop[2], stop[3]
    found, normal = _separation(pair, simplex, guess, ZERO, of_cores)
    return found - rounding, normal


@inline_kernel
def point_on_first(simplex: Array) -> Vector:
    """Return the point of the first core that the last search found nearest to the second."""
    point = ZERO
    for corner in simplex:
        if corner[WEIGHT] > 0.0:
            point = add_scaled(point, vector(corner[POINT:]), corner[WEIGHT])
    return point


@inner_kernel
def penetration(pair: ConvexPair, simplex: Array, guess: Vector, precision: float) -> tuple[float, Vector]:
    """Return minus the depth of overlapping nodes along a locally best separating direction, and that direction.

    The first node is lifted clear along the best direction so far, and the nearest points then give a better one.
    """
    best, normal = -np.inf, guess
    for k in range(7):
        sign = 1.0 - 2.0 * (k & 1)
        direction = guess if k == 6 else scale(row(pair.b.box, k >> 1), sign)
        height = dot(_lowest(pair, direction)[0], direction)
        if height > best:
            best, normal = height, direction
    for _ in range(8):
        shift = scale(normal, _LIFT - best)
        found, direction = _separation(pair, simplex, normal, shift, (-1.0, np.inf, 0.1 * precision, 0.0))
        gain = found - dot(shift, direction) - best
        if gain > 0.0:
            best, normal = best + gain, direction
        if not gain > precision:
            break
    return best - pair.a.rounding - pair.b.rounding, normal
