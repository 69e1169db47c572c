"""The tree of convex nodes for a mesh or a point cloud: hulls at the top, boxes beneath, exact leaves.

The convex hull of some points, with what a climb over its edges needs in order to be trusted.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from komo_ros.collision.geometry.closed_surfaces import components, find_walls, first_equal
from komo_ros.collision.geometry.convex import HULL, MOST_PARTS, NODE, POINTS, TABLE, BvhNodes, cell_directions
from komo_ros.collision.geometry.obb_tree import ObbTree, grow_box_tree
from komo_ros.collision.geometry.point_queries import furthest_sample
from komo_ros.common.arrays import Array, IntArray, Records, release_freed_memory
from komo_ros.jit.decorators import lean_kernel
from komo_ros.jit.vectors import cross, dot, norm, row, scale, sub

_JOGGLE = 2e-7  # of the points' extent
_SCANNED = 16  # a hull with no more vertices than this is searched one by one
_MOST_ERROR = 1e-5  # metres; a hull on which a climb might fall further short is searched one by one
_DIRECTIONS = cell_directions()


_TIGHT = 2e-3  # metres; a hull this close to its shape is not refined by more hulls
_HULLS_PER_METRE = 120
_FEWEST_HULLS = 16
_CELL_SIZED = (
    0.6  # metres of radius. Such a shape comes with a request, and boxes hold its walls about as well as hulls
)
_MOST_POINTS, _BOXES = 4000, 256  # the hull of more points than this is taken over about so many boxes around them
_BOXED_SLACK = 0.03  # of its radius; such a hull may have this much though the shape is convex
_PART_SLACK = 0.02
_WELD = 1e-8  # metres; corners that round to the same multiple are one
_MOST_PROBES = 64
_MANY_TRIANGLES = 200_000
_WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(3), 200)  # of a triangle's corners in each sample
_SIGNS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_NO_WALLS = np.zeros(0, np.int64)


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


class ConvexBvh(NamedTuple):
    """A prepared shape. Nothing in it ever changes, so threads and scenes share it."""

    pool: BvhNodes
    elements: Array  # (E, corners, 3): the triangles or points, with neighbours next to each other
    walls: IntArray  # of each triangle, or none if no volume is enclosed
    handle: bytes  # a HANDLE. Its parts are subtrees that cover the shape; an obstacle is that many bodies


def box_corners(nodes: Records, which: IntArray) -> Array:
    """Return the corners (K, 8, 3) of some nodes' boxes."""
    boxes = nodes["box"][which]
    return np.asarray((_SIGNS * nodes["half"][which, None]) @ boxes[:, :3] + boxes[:, 3:])


def _surface_samples(facets: Array) -> Array:
    """Return points spread over triangles (F, 3, 3) by area, the same on every call."""
    edges = facets[:, 1:] - facets[:, :1]
    products = edges @ edges.transpose(0, 2, 1)
    areas = np.sqrt(np.abs(products[:, 0, 0] * products[:, 1, 1] - products[:, 0, 1] ** 2)).cumsum()
    chosen = np.searchsorted(areas, (np.arange(len(_WEIGHTS)) + 0.5) / len(_WEIGHTS) * areas[-1])
    return np.einsum("sk,skd->sd", _WEIGHTS, facets[chosen])


class _Builder:
    """Replaces boxes by hulls from the root down, the loosest first."""

    def __init__(self, tree: ObbTree, room: Array, corners: IntArray, walls: IntArray, centers: Array) -> None:
        self.tree, self.room, self.corners, self.walls = tree, room, corners, walls
        self.centers, self.is_large = centers, tree.nodes["radius"][0] > _CELL_SIZED  # of each element's piece
        self.boxes = BvhNodes(tree.nodes, tree.elements.reshape(-1, 3), np.zeros(0, np.int32))
        self.points, self.links = [self.boxes.points], [np.zeros(0, np.int64)]

    def _outline(self, index: int) -> tuple[Array, bool]:
        """Return points whose hull holds the core of a node, and whether they are only the corners of boxes."""
        nodes, spans, (begin, end) = self.tree.nodes, self.tree.spans, self.tree.spans[index]
        if end - begin <= 2 * _MOST_POINTS:
            firsts = first_equal(self.corners[self.tree.order[begin:end]].reshape(-1, 1))
            points = self.tree.elements[begin:end].reshape(-1, 3)[firsts == np.arange(len(firsts))]
            if len(points) <= _MOST_POINTS:
                return points, False
        below = np.array([index])
        while (large := spans[below, 1] - spans[below, 0] > 1.5 * (end - begin) / _BOXES).any():
            children = nodes["child"][below[large]]
            below = np.concatenate([below[~large], children, children + 1])
        return box_corners(nodes, below).reshape(-1, 3), True

    def _has_pieces(self, index: int) -> bool:
        begin, end = self.tree.spans[index]
        return bool(
            len(self.centers) and (self.centers[self.tree.order[begin]] != self.centers[self.tree.order[end - 1]]).any()
        )

    def _wrap(self, index: int) -> float:
        """Make a node its hull, and return the slack that more hulls might take up."""
        node = self.tree.nodes[index]
        if self.is_large and (self.corners.shape[1] == 1 or self._has_pieces(index)) and node["child"]:
            return float(node["slack"])
        points, boxed = self._outline(index)
        if len(points) < 4 or (hull := hull_of(points)) is None:
            return 0.0
        samples, middle = _surface_samples(hull.vertices[hull.facets]), hull.vertices.mean(axis=0)
        slack = furthest_sample(self.boxes, index, samples, _NO_WALLS)
        if not index and (len(self.walls) or self.corners.shape[1] == 1):  # samples on the hull cannot see a cavity
            within = middle + (samples - middle)[::4] * np.linspace(0, 1, len(samples))[::4, None] ** (1 / 3)
            slack = max(slack, furthest_sample(self.boxes, index, within, self.walls))
        node["rounding"] += hull.rounding + 2 * _WELD
        node["slack"] = slack + hull.rounding + 2 * _WELD
        node["radius"] = np.linalg.norm(hull.vertices - node["box"][3], axis=1).max() + node["rounding"]
        node["kind"], node["count"] = HULL if len(hull.links) else POINTS, len(hull.vertices)
        node["first"], node["links"] = sum(map(len, self.points)), sum(map(len, self.links))
        self.points.append(hull.vertices)
        self.links.append(hull.links)
        return 0.0 if boxed and slack < _BOXED_SLACK * node["radius"] else slack

    def build(self, probes: Array, check_cancel: Callable[[], None]) -> ConvexBvh:
        nodes, parts, frontier = self.tree.nodes, [0], [(-self._wrap(0), 0)]
        for _ in range(
            max(int(_HULLS_PER_METRE * nodes["radius"][0]) // 2, _FEWEST_HULLS // 2)
            if not self.is_large
            else MOST_PARTS - 1
        ):
            check_cancel()
            if -frontier[0][0] <= _TIGHT:
                break
            negative_slack, index = heapq.heappop(frontier)
            children = [int(nodes["child"][index]) + side for side in (0, 1)]
            for child in children:
                heapq.heappush(frontier, (-self._wrap(child), child))
            if -negative_slack > _PART_SLACK and len(parts) < MOST_PARTS and index in parts:
                parts = [part for part in parts if part != index] + children
        used, count = len(self.boxes.points), sum(map(len, self.points)) + len(probes)
        if count <= len(self.room):
            points = self.room[:count]
            points[used:] = np.concatenate([*self.points[1:], probes])
        else:
            points = np.concatenate([*self.points, probes])
        pool = BvhNodes(nodes, points, np.concatenate(self.links).astype(np.int32))
        addresses = [*(array.ctypes.data for array in pool), self.walls.ctypes.data if len(self.walls) else 0]
        handle = [*addresses, len(pool.points) - len(probes), len(probes), len(parts), *parts]
        return ConvexBvh(
            pool,
            points[:used].reshape(self.tree.elements.shape),
            self.walls,
            np.array(handle + [0] * (MOST_PARTS - len(parts)), np.int64).tobytes(),
        )


def _box_tree(vertices: Array, faces: IntArray, piece_centers: Array, rounding: float) -> tuple[ObbTree, Array]:
    """Return the tree, and an array that begins with its elements. Its room for hulls spares a large shape a copy."""
    count, room = 2 * len(faces) - 1, np.empty((faces.size + faces.size // 4, 3))
    elements = vertices.take(faces, axis=0, out=room[: faces.size].reshape(*faces.shape, 3), mode="clip")
    tree = ObbTree(np.zeros(count, NODE), np.zeros((count, 2), np.int32), elements, np.arange(len(elements)))
    grow_box_tree(tree, piece_centers, rounding)
    return tree, room


def cloud_tree(points: Array, radius: float, check_cancel: Callable[[], None]) -> ConvexBvh:
    """Prepare balls around points. `check_cancel` is called between stages, and may raise."""
    corners, none = np.arange(len(points))[:, None], np.zeros((0, 3))
    return _Builder(*_box_tree(points, corners, none, radius), corners, _NO_WALLS, none).build(none, check_cancel)


def _pieces(vertices: Array, corners: IntArray) -> tuple[Array, Array]:
    """Return a point of each connected piece if they are few, and each triangle's piece's centre if there are two."""
    pieces = components(len(vertices), corners[:, :2].ravel(), corners[:, 1:].ravel())[0][corners[:, 0]]
    sizes = np.bincount(pieces)
    firsts, centers = np.flatnonzero(sizes), np.zeros((0, 3))
    if len(firsts) > 1:
        sums = [
            np.bincount(pieces, axis[corners[:, 0]] + axis[corners[:, 1]] + axis[corners[:, 2]]) for axis in vertices.T
        ]
        centers = (np.column_stack(sums) / np.maximum(3 * sizes, 1)[:, None]).take(pieces, axis=0)
    return vertices[firsts if len(firsts) <= _MOST_PROBES else firsts[:0]], centers


def mesh_tree(vertices: Array, faces: IntArray, check_cancel: Callable[[], None]) -> ConvexBvh:
    """Prepare triangles. `check_cancel` is called between stages, and may raise."""
    corners = first_equal(np.rint(vertices / _WELD).astype(np.int64))[faces]
    walls = find_walls(vertices, corners, check_cancel)
    probes, centers = _pieces(vertices, corners)
    check_cancel()
    if len(faces) > _MANY_TRIANGLES:
        release_freed_memory()
    tree, room = _box_tree(vertices, faces, centers, 0.0)
    walls = walls[tree.order] if walls.any() else _NO_WALLS
    return _Builder(tree, room, corners, walls, centers).build(probes, check_cancel)
