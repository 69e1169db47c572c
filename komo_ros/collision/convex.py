"""Convex nodes, and the point of each that lies furthest along a direction.

Every shape is a tree of these. A node encloses all that is beneath it, and a leaf is exact.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inline_kernel, lean_kernel
from komo_ros.common.vectors import Vector, apply, apply_back, dot, load, norm, rotate_back, row

BOX, CYLINDER, ORIENTED_BOX, POINTS, HULL = range(5)
GRID = 6  # cells along an edge of the cube of directions, from which a hull's search starts
TABLE = 6 * GRID * GRID

NODE = np.dtype(
    [
        ("box", "f8", (4, 3)),  # the pose of a bounding box in the shape's frame; the identity for a primitive
        ("half", "f8", (3,)),  # its half lengths
        ("rounding", "f8"),  # the node is its core grown by this; a sphere's core is a point
        ("radius", "f8"),  # of a ball about the box's centre that holds the node
        ("slack", "f8"),  # an estimate of how far the node reaches past the true shape; no proof rests on it
        ("kind", "i4"),
        ("child", "i4"),  # the first of two, or 0 for a leaf
        ("first", "i4"),  # POINTS and HULL: the vertices in the pool
        ("count", "i4"),
        ("links", "i4"),  # HULL: where the table of directions, each vertex's offset and the neighbours start
    ],
    align=True,
)


class Pool(NamedTuple):
    """The nodes of one or more shapes."""

    nodes: Records
    points: Array
    links: NDArray[np.int32]


@inline_kernel
def _cell(d: Vector) -> int:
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
    marks = (np.arange(GRID) + 0.5) / GRID * 2 - 1
    return np.array(
        [np.roll([sign, u, v], axis) for axis in range(3) for sign in (1, -1) for u in marks for v in marks]
    )


@inline_kernel
def _climb(pool: Pool, node: Record, d: Vector) -> Vector:
    """Walk along edges while that gains. On a convex hull the vertex reached is the furthest."""
    links, points = pool.links[node.links :], pool.points[node.first :]
    best = np.uint64(links[np.uint64(_cell(d))])
    height = dot(row(points, best), d)  # type: ignore[arg-type]
    while True:
        here = best
        for k in range(np.uint64(links[np.uint64(TABLE) + here]), np.uint64(links[np.uint64(TABLE + 1) + here])):
            neighbour = np.uint64(links[k])
            value = dot(row(points, neighbour), d)  # type: ignore[arg-type]
            if value > height:
                best, height = neighbour, value
        if best == here:
            return row(points, best)  # type: ignore[arg-type]


@inline_kernel
def _corner(half: Array, d: Vector) -> Vector:
    return math.copysign(half[0], d[0]), math.copysign(half[1], d[1]), math.copysign(half[2], d[2])


@lean_kernel
def support(pool: Pool, node: Record, d: Vector) -> Vector:
    """Return the point of the node's core that is furthest along `d`, in the shape's frame."""
    if node.kind == HULL:
        return _climb(pool, node, d)
    if node.kind == BOX:
        return _corner(node.half, d)
    if node.kind == CYLINDER:
        across = math.sqrt(d[0] * d[0] + d[1] * d[1])
        factor = node.half[0] / across if across > 1e-150 else 0.0
        return d[0] * factor, d[1] * factor, math.copysign(node.half[2], d[2])
    if node.kind == ORIENTED_BOX:
        return apply(load(node.box), _corner(node.half, rotate_back(load(node.box), d)))
    best, height = node.first, -np.inf
    for i in range(node.first, node.first + node.count):
        value = dot(row(pool.points, i), d)
        if value > height:
            best, height = i, value
    return row(pool.points, best)


@inline_kernel
def box_distance(node: Record, point: Vector) -> float:
    """Return a lower bound on the distance from a point, in the shape's frame, to the node."""
    p = point if node.kind <= CYLINDER else apply_back(load(node.box), point)
    outside = max(abs(p[0]) - node.half[0], 0.0), max(abs(p[1]) - node.half[1], 0.0), max(abs(p[2]) - node.half[2], 0.0)
    return norm(outside) - node.rounding
