"""The point of a segment, triangle or tetrahedron that is nearest to the origin, as weights of its corners."""

from komo_ros.common.jit import inline_kernel, inner_kernel
from komo_ros.common.tracing import formula
from komo_ros.common.vectors import Vector, add_scaled, cross, dot, scale, sub


@inline_kernel
def on_segment(a: Vector, b: Vector) -> float:
    """Return the weight of `b`."""
    edge = sub(b, a)
    length = dot(edge, edge)
    return min(max(-dot(a, edge) / length, 0.0), 1.0) if length > 0.0 else 0.0


@formula
def blend(a: Vector, b: Vector, c: Vector, weights: Vector) -> Vector:
    """Return the point with these weights."""
    return add_scaled(add_scaled(scale(a, weights[0]), b, weights[1]), c, weights[2])


@inner_kernel
def on_triangle(a: Vector, b: Vector, c: Vector) -> Vector:
    """Return the three weights. A triangle with no area is treated as its edges."""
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
            t = on_segment(b if edge == 2 else a, b if edge == 0 else c)
            weights = ((1.0 - t, t, 0.0), (1.0 - t, 0.0, t), (0.0, 1.0 - t, t))[edge]
            point = blend(a, b, c, weights)
            if dot(point, point) < nearest:
                best, nearest = weights, dot(point, point)
    return best


@inner_kernel
def on_tetrahedron(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[float, float, float, float]:
    """Return the four weights, given that the nearest point involves `d`. All are positive only around the origin."""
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
