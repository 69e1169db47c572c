"""The distance between two convex nodes by GJK (Gilbert, Johnson and Keerthi, 1988), and their penetration depth.

The first node may sweep from one pose to another, and is then the convex hull of itself at both. All happens in the
second node's frame. What is returned is the gap across a separating plane, so it is a true lower bound whether or not
the iteration converged.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.convex import BvhNodes, support
from komo_ros.common.arrays import Array, Record
from komo_ros.jit.decorators import inline_kernel, inner_kernel
from komo_ros.jit.simd import simd_function
from komo_ros.jit.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    apply,
    cross,
    dot,
    norm,
    rotate_back,
    row,
    scale,
    set_row,
    sub,
    vector,
)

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
