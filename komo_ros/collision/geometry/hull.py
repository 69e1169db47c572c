"""The convex hull of some points, with what a climb over its edges needs in order to be trusted."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from komo_ros.collision.geometry.convex import TABLE, cell_directions
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.jit import lean_kernel
from komo_ros.common.vectors import cross, dot, norm, row, scale, sub

_JOGGLE = 2e-7  # of the points' extent
_SCANNED = 16  # a hull with no more vertices than this is searched one by one
_MOST_ERROR = 1e-5  # metres; a hull on which a climb might fall further short is searched one by one
_DIRECTIONS = cell_directions()


class Hull(NamedTuple):
    """Grown by `rounding`, it holds all the points, also as a climb sees it."""

    vertices: Array
    facets: IntArray
    links: (
        IntArray  # the table of starting vertices, each vertex's offset and the neighbours; none if not to be climbed
    )
    rounding: float


@lean_kernel
def _climbing_error(vertices: Array, columns: Array, facets: IntArray) -> float:
    """Bound how far below the furthest vertex one with only lower neighbours is. The origin is among the vertices.

    A direction in which a vertex tops its neighbours is a sum of its facets' normals, with weights that add up to at
    most the outer over the inner radius. Each normal adds what any vertex lies beyond that facet.
    """
    beyond, inner, outer = 0.0, np.inf, 0.0
    for facet in facets:
        a, b, c = row(vertices, facet[0]), row(vertices, facet[1]), row(vertices, facet[2])
        normal = cross(sub(b, a), sub(c, a))
        if not abs(dot(normal, a)) > 0.0:
            return np.inf
        normal = scale(normal, (1.0 if dot(normal, a) > 0.0 else -1.0) / norm(normal))
        inner, outer, above = min(inner, dot(normal, a)), max(outer, norm(a), norm(b), norm(c)), 0
        level = dot(normal, a) + beyond
        for v in range(len(vertices)):  # counting runs on vector instructions, and a maximum does not
            above += normal[0] * columns[0, v] + normal[1] * columns[1, v] + normal[2] * columns[2, v] > level
        for v in range(len(vertices) if above else 0):
            beyond = max(beyond, dot(normal, sub(row(vertices, v), a)))
    return (beyond + 1e-15 * outer) * outer / inner


def _climbing_links(vertices: Array, facets: IntArray) -> IntArray:
    count, starts, ends = len(vertices), facets.ravel(), facets[:, [1, 2, 0]].ravel()
    edges = np.sort(np.concatenate([starts * count + ends, ends * count + starts]))
    edges = edges[np.diff(edges, prepend=-1) > 0]
    offsets = TABLE + count + 1 + np.searchsorted(edges, np.arange(count + 1) * count)
    return np.concatenate(
        [np.einsum("dk,kv->dv", _DIRECTIONS, vertices.T.copy()).argmax(axis=1), offsets, edges % count]
    )


def hull_of(points: Array) -> Hull | None:
    """Return the hull of four or more points, or None if Qhull finds none.

    The points are first moved a little at random. Qhull takes quadratic time to merge facets that lie in one plane,
    and the triangles that it then cuts them into need not be convex.
    """
    center = points.mean(axis=0)
    joggle = _JOGGLE * min(np.abs(points - center).max(), 1.0)
    points = points + np.random.default_rng(0).uniform(-joggle, joggle, points.shape)
    try:
        hull = ConvexHull(points - center)
    except QhullError:
        return None
    numbers = np.flatnonzero(np.bincount(hull.simplices.ravel()))
    vertices, facets = points[numbers], np.searchsorted(numbers, hull.simplices)
    centered = vertices - vertices.mean(axis=0)
    error = _climbing_error(centered, centered.T.copy(), facets) if len(vertices) > _SCANNED else np.inf
    if error > _MOST_ERROR:
        return Hull(vertices, facets, np.zeros(0, np.int64), 2 * joggle)
    return Hull(vertices, facets, _climbing_links(vertices, facets), 2 * joggle + error)
