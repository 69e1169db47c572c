"""The bounding volume hierarchy of a mesh or a point cloud: convex hulls at the top, boxes beneath, exact leaves.

It starts as an OBB tree, whose loosest boxes are then replaced by hulls (Quickhull: Barber, Dobkin and Huhdanpaa,
1996). A node's *hull error* estimates how far it reaches past the true shape, so that a query can stop at nodes that
are tight enough.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from komo_ros.collision.geometry.convex import HULL, MOST_PARTS, NODE, POINTS, TABLE, BvhNodes, cell_directions
from komo_ros.collision.geometry.obb_tree import ObbTree, build_obb_tree
from komo_ros.collision.geometry.point_queries import closed_surface_bits, components, first_equal, furthest_sample
from komo_ros.collision.geometry.tuning import TUNING
from komo_ros.common.arrays import Array, IntArray, Records, release_freed_memory
from komo_ros.jit.decorators import lean_kernel
from komo_ros.jit.vectors import cross, dot, norm, row, scale, sub

_JOGGLE = 2e-7  # the fraction of their extent by which points are moved before their hull is taken
_MOST_ERROR = 1e-5  # metres; a hull on which hill climbing might stop further short has all its vertices scanned
_WELD = 1e-8  # metres; corners that round to the same multiple are one
_DIRECTIONS = cell_directions()
_WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(3), 200)  # of a triangle's corners in each sample
_SIGNS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_NO_SURFACES = np.zeros(0, np.int64)
_ARRAYS = 4  # whose addresses a BVH_REF begins with


class _Hull(NamedTuple):
    """A convex hull. Grown by `rounding` it holds all the points, even if hill climbing stops a little short."""

    vertices: Array
    facets: IntArray
    adjacency: IntArray  # the cube map of first vertices, each vertex's offset and the neighbours; empty for a scan
    rounding: float


@lean_kernel
def _climbing_error(vertices: Array, columns: Array, facets: IntArray) -> float:
    """Bound how far short of the furthest vertex hill climbing can stop. The origin must be inside the hull.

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


def _adjacency(vertices: Array, facets: IntArray) -> IntArray:
    count, starts, ends = len(vertices), facets.ravel(), facets[:, [1, 2, 0]].ravel()
    edges = np.sort(np.concatenate([starts * count + ends, ends * count + starts]))
    edges = edges[np.diff(edges, prepend=-1) > 0]
    offsets = TABLE + count + 1 + np.searchsorted(edges, np.arange(count + 1) * count)
    return np.concatenate(
        [np.einsum("dk,kv->dv", _DIRECTIONS, vertices.T.copy()).argmax(axis=1), offsets, edges % count]
    )


def _hull_of(points: Array) -> _Hull | None:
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
    error = _climbing_error(centered, centered.T.copy(), facets) if len(vertices) > TUNING.scanned_vertices else np.inf
    if error > _MOST_ERROR:
        return _Hull(vertices, facets, np.zeros(0, np.int64), 2 * joggle)
    return _Hull(vertices, facets, _adjacency(vertices, facets), 2 * joggle + error)


class ConvexBvh(NamedTuple):
    """The tree of a mesh or a cloud. Nothing in it ever changes, so threads and scenes share it."""

    arrays: BvhNodes
    elements: Array  # (E, corners, 3): the triangles or points, with neighbours next to each other
    surface_bits: IntArray  # of each triangle (see `point_queries`), or none if no volume is enclosed
    ref: bytes  # a BVH_REF. Its parts are subtrees that cover the shape; an obstacle is that many geometries

    def __reduce__(self) -> tuple[Callable[..., "ConvexBvh"], tuple[object, ...]]:
        """Leave the addresses out, which mean nothing in another process."""
        return _assembled, (self.arrays, self.elements.shape, self.surface_bits, self.ref[8 * _ARRAYS :])


def _assembled(arrays: BvhNodes, shape: tuple[int, ...], surface_bits: IntArray, rest_of_ref: bytes) -> ConvexBvh:
    """Return the tree of some arrays, whose points begin with elements of that shape."""
    addresses = [*(array.ctypes.data for array in arrays), surface_bits.ctypes.data if len(surface_bits) else 0]
    elements = arrays.points[: shape[0] * shape[1]].reshape(shape)
    return ConvexBvh(arrays, elements, surface_bits, np.array(addresses, np.int64).tobytes() + rest_of_ref)


def box_corners(nodes: Records, which: IntArray) -> Array:
    """Return the corners (K, 8, 3) of the bounding boxes of some nodes or geometries."""
    boxes = nodes["box"][which]
    return np.asarray((_SIGNS * nodes["half"][which, None]) @ boxes[:, :3] + boxes[:, 3:])


def _surface_samples(facets: Array) -> Array:
    """Return points spread over triangles (F, 3, 3) by area, the same on every call."""
    edges = facets[:, 1:] - facets[:, :1]
    products = edges @ edges.transpose(0, 2, 1)
    areas = np.sqrt(np.abs(products[:, 0, 0] * products[:, 1, 1] - products[:, 0, 1] ** 2)).cumsum()
    chosen = np.searchsorted(areas, (np.arange(len(_WEIGHTS)) + 0.5) / len(_WEIGHTS) * areas[-1])
    return np.einsum("sk,skd->sd", _WEIGHTS, facets[chosen])


class _HullBuilder:
    """Replaces boxes by hulls from the root down, the loosest first."""

    def __init__(self, tree: ObbTree, room: Array, corners: IntArray, surface_bits: IntArray, centers: Array) -> None:
        self.tree, self.room, self.corners, self.bits = tree, room, corners, surface_bits
        self.centers = centers  # of each element's connected piece
        self.is_large = tree.nodes["radius"][0] > TUNING.large_radius
        self.boxes = BvhNodes(tree.nodes, tree.elements.reshape(-1, 3), np.zeros(0, np.int32))
        self.points, self.adjacency = [self.boxes.points], [np.zeros(0, np.int64)]

    def _hull_points(self, index: int) -> tuple[Array, bool]:
        """Return points whose hull holds the core of a node, and whether they are only the corners of boxes."""
        nodes, spans, (begin, end) = self.tree.nodes, self.tree.spans, self.tree.spans[index]
        if end - begin <= 2 * TUNING.hull_points:
            firsts = first_equal(self.corners[self.tree.order[begin:end]].reshape(-1, 1))
            points = self.tree.elements[begin:end].reshape(-1, 3)[firsts == np.arange(len(firsts))]
            if len(points) <= TUNING.hull_points:
                return points, False
        below = np.array([index])
        while (large := spans[below, 1] - spans[below, 0] > 1.5 * (end - begin) / TUNING.hull_boxes).any():
            children = nodes["child"][below[large]]
            below = np.concatenate([below[~large], children, children + 1])
        return box_corners(nodes, below).reshape(-1, 3), True

    def _has_pieces(self, index: int) -> bool:
        begin, end = self.tree.spans[index]
        return bool(
            len(self.centers) and (self.centers[self.tree.order[begin]] != self.centers[self.tree.order[end - 1]]).any()
        )

    def _wrap(self, index: int) -> float:
        """Replace a node by its convex hull, and return the hull error that splitting it might remove."""
        node = self.tree.nodes[index]
        if self.is_large and (self.corners.shape[1] == 1 or self._has_pieces(index)) and node["child"]:
            return float(node["hull_error"])
        points, boxed = self._hull_points(index)
        if len(points) < 4 or (hull := _hull_of(points)) is None:
            return 0.0
        samples, middle = _surface_samples(hull.vertices[hull.facets]), hull.vertices.mean(axis=0)
        hull_error = furthest_sample(self.boxes, index, samples, _NO_SURFACES)
        if not index and (len(self.bits) or self.corners.shape[1] == 1):  # samples on the hull cannot see a cavity
            within = middle + (samples - middle)[::4] * np.linspace(0, 1, len(samples))[::4, None] ** (1 / 3)
            hull_error = max(hull_error, furthest_sample(self.boxes, index, within, self.bits))
        node["rounding"] += hull.rounding + 2 * _WELD
        node["hull_error"] = hull_error + hull.rounding + 2 * _WELD
        node["radius"] = np.linalg.norm(hull.vertices - node["box"][3], axis=1).max() + node["rounding"]
        node["kind"], node["count"] = HULL if len(hull.adjacency) else POINTS, len(hull.vertices)
        node["first"], node["adjacency"] = sum(map(len, self.points)), sum(map(len, self.adjacency))
        self.points.append(hull.vertices)
        self.adjacency.append(hull.adjacency)
        return 0.0 if boxed and hull_error < TUNING.boxed_hull_error * node["radius"] else hull_error

    def build(self, piece_points: Array, check_cancel: Callable[[], None]) -> ConvexBvh:
        nodes, parts, frontier = self.tree.nodes, [0], [(-self._wrap(0), 0)]
        hulls = max(int(TUNING.hulls_per_metre * nodes["radius"][0]), TUNING.fewest_hulls)
        for _ in range(MOST_PARTS - 1 if self.is_large else hulls // 2):
            check_cancel()
            if -frontier[0][0] <= TUNING.tight_hull:
                break
            negative_error, index = heapq.heappop(frontier)
            children = [int(nodes["child"][index]) + side for side in (0, 1)]
            for child in children:
                heapq.heappush(frontier, (-self._wrap(child), child))
            if -negative_error > TUNING.part_hull_error and len(parts) < MOST_PARTS and index in parts:
                parts = [part for part in parts if part != index] + children
        used, count = len(self.boxes.points), sum(map(len, self.points)) + len(piece_points)
        if count <= len(self.room):
            points = self.room[:count]
            points[used:] = np.concatenate([*self.points[1:], piece_points])
        else:
            points = np.concatenate([*self.points, piece_points])
        bvh = BvhNodes(nodes, points, np.concatenate(self.adjacency).astype(np.int32))
        ref = [len(bvh.points) - len(piece_points), len(piece_points), len(parts), *parts]
        packed = np.array(ref + [0] * (MOST_PARTS - len(parts)), np.int64).tobytes()
        return _assembled(bvh, self.tree.elements.shape, self.bits, packed)


def _box_tree(vertices: Array, faces: IntArray, piece_centers: Array, rounding: float) -> tuple[ObbTree, Array]:
    """Return the OBB tree, and an array that begins with its elements. Room for hulls there spares a large copy."""
    count, room = 2 * len(faces) - 1, np.empty((faces.size + faces.size // 4, 3))
    elements = vertices.take(faces, axis=0, out=room[: faces.size].reshape(*faces.shape, 3), mode="clip")
    tree = ObbTree(np.zeros(count, NODE), np.zeros((count, 2), np.int32), elements, np.arange(len(elements)))
    build_obb_tree(tree, piece_centers, rounding)
    return tree, room


def cloud_tree(points: Array, radius: float, check_cancel: Callable[[], None]) -> ConvexBvh:
    """Build the tree of spheres around points. `check_cancel` is called between stages, and may raise."""
    corners, none = np.arange(len(points))[:, None], np.zeros((0, 3))
    tree, room = _box_tree(points, corners, none, radius)
    return _HullBuilder(tree, room, corners, _NO_SURFACES, none).build(none, check_cancel)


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
    return vertices[firsts if len(firsts) <= TUNING.listed_pieces else firsts[:0]], centers


def mesh_tree(vertices: Array, faces: IntArray, check_cancel: Callable[[], None]) -> ConvexBvh:
    """Build the tree of a mesh. `check_cancel` is called between stages, and may raise."""
    corners = first_equal(np.rint(vertices / _WELD).astype(np.int64))[faces]
    surface_bits = closed_surface_bits(vertices, corners, check_cancel)
    piece_points, centers = _pieces(vertices, corners)
    check_cancel()
    if len(faces) > TUNING.many_triangles:
        release_freed_memory()
    tree, room = _box_tree(vertices, faces, centers, 0.0)
    surface_bits = surface_bits[tree.order] if surface_bits.any() else _NO_SURFACES
    return _HullBuilder(tree, room, corners, surface_bits, centers).build(piece_points, check_cancel)
