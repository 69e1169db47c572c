"""The tree of convex nodes for a mesh or a point cloud: hulls at the top, boxes beneath, exact leaves."""

import heapq
import weakref
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError

from komo_ros.collision.box_tree import BoxTree, build_box_tree, furthest_sample, winding_number
from komo_ros.collision.convex import HULL, POINTS, TABLE, Pool, cell_directions
from komo_ros.common.arrays import Array, IntArray
from komo_ros.description.shapes import Mesh, PointCloud

_TIGHT = 2e-3  # metres; a hull this close to its shape is not refined by more hulls
_HULLS_PER_METRE = 120
_FEWEST_HULLS, _MOST_HULLS = 16, 192
_SCANNED = 16  # a hull with no more vertices than this is searched one by one
_SAMPLES = 200
_MOST_PARTS, _PART_SLACK = 16, 0.02
_DIRECTIONS = cell_directions()


class HullTree(NamedTuple):
    """The tree of one shape. Its root is node 0."""

    pool: Pool
    parts: tuple[int, ...]  # subtrees that cover the shape; an obstacle is this many bodies
    solid: Array  # the corners (3 F, 3) of the triangles that bound a volume
    probes: Array  # one point of each connected piece, to test for lying inside another shape
    order: IntArray  # of the triangles or points, with neighbours next to each other


class _Pieces(NamedTuple):
    centers: Array  # for each triangle, the centre of its connected piece
    solid: Array
    probes: Array
    hollow: bool
    corners: IntArray  # for each corner of each triangle, the first corner at the same place


def _labels(count: int, first: IntArray, second: IntArray) -> IntArray:
    graph = coo_matrix((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _consistently_wound(triangles: Array, faces: IntArray) -> Array:
    """Flip the fewest triangles so that neighbours agree on the outside. Exported meshes often do not."""
    count, starts, ends = len(faces), faces.ravel(), faces[:, [1, 2, 0]].ravel()
    keys = np.minimum(starts, ends) * (faces.max(initial=0) + 1) + np.maximum(starts, ends)
    order = np.argsort(keys, kind="stable")
    _, first, uses = np.unique(keys[order], return_index=True, return_counts=True)
    a, b = order[first[uses == 2]], order[first[uses == 2] + 1]
    clash = count * (starts[a] == starts[b])
    if not clash.any():
        return triangles
    # Each triangle is a vertex of the graph twice, as it is and flipped; an edge joins two that agree.
    labels = _labels(2 * count, np.r_[a // 3, a // 3 + count], np.r_[b // 3 + clash, b // 3 + count - clash])
    votes = np.bincount(labels[:count], minlength=labels.max() + 1)
    kept, flipped = labels[:count], labels[count:]
    flip = (votes[flipped] > votes[kept]) | ((votes[flipped] == votes[kept]) & (flipped < kept))
    return np.where(flip[:, None, None], triangles[:, ::-1], triangles)


def _pieces(triangles: Array) -> _Pieces:
    """Find the connected pieces, and those that are closed: each of their edges is shared an even number of times."""
    corners = np.round(triangles.reshape(-1, 3), 8) + 0.0
    order = np.lexsort(corners.T)
    ids = np.empty(len(corners), np.int64)
    ids[order] = np.r_[0, np.cumsum(np.diff(corners[order], axis=0).any(axis=1))]
    faces, count = ids.reshape(-1, 3), int(ids.max()) + 1
    starts, ends = faces.ravel(), faces[:, [1, 2, 0]].ravel()
    vertex_piece = _labels(count, starts, ends)
    piece = vertex_piece[faces[:, 0]]
    keys, uses = np.unique(
        (np.minimum(starts, ends) * count + np.maximum(starts, ends))[starts != ends], return_counts=True
    )
    closed = ~np.isin(piece, vertex_piece[keys[uses % 2 == 1] // count])
    solid = _consistently_wound(triangles[closed], faces[closed])
    volumes = np.bincount(piece[closed], np.einsum("ij,ij->i", solid[:, 0], np.cross(solid[:, 1], solid[:, 2])))
    centers = (
        np.column_stack([np.bincount(piece, axis) for axis in triangles.mean(axis=1).T]) / np.bincount(piece)[:, None]
    )
    probes = triangles[np.unique(piece, return_index=True)[1], 0]
    solid, hollow = solid.reshape(-1, 3), False
    if volumes.max(initial=0) > 0 > volumes.min(initial=0):  # a piece that is inside out may be a cavity
        inner = min(volumes.argmax(), volumes.argmin(), key=lambda index: abs(volumes[index]))
        hollow = abs(winding_number(solid, tuple(centers[inner].tolist()))) < 0.5
    return _Pieces(centers[piece], solid, probes, hollow, np.unique(ids, return_index=True)[1][faces])


def _surface_samples(facets: Array) -> Array:
    """Return points spread over triangles (F, 3, 3) by area, the same on every call."""
    areas = np.cumsum(np.linalg.norm(np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0]), axis=1))
    chosen = np.searchsorted(areas, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * areas[-1])
    return np.einsum("sk,skd->sd", np.random.default_rng(0).dirichlet(np.ones(3), _SAMPLES), facets[chosen])


def _climbing_links(vertices: Array, facets: IntArray) -> IntArray:
    """Return a hull's table of starting vertices, the offset of each vertex's neighbours, and the neighbours."""
    count, starts, ends = len(vertices), facets.ravel(), facets[:, [1, 2, 0]].ravel()
    edges = np.unique(np.r_[starts * count + ends, ends * count + starts])
    offsets = TABLE + count + 1 + np.searchsorted(edges, np.arange(count + 1) * count)
    return np.concatenate([np.einsum("dk,vk->dv", _DIRECTIONS, vertices).argmax(axis=1), offsets, edges % count])


class _Builder:
    """Replaces boxes by hulls from the root down, the loosest first."""

    def __init__(self, elements: Array, corners: IntArray, tree: BoxTree) -> None:
        self.corners, self.tree = corners, tree
        self.boxes = Pool(tree.nodes, elements.reshape(-1, 3), np.zeros(0, np.int32))
        self.points, self.links = [self.boxes.points], [np.zeros(0, np.int64)]

    def wrap(self, index: int) -> float:
        """Make a node its hull, and return its slack."""
        node, (begin, end, _) = self.tree.nodes[index], self.tree.spans[index]
        corners = np.sort(self.corners[self.tree.order[begin:end]], axis=None)
        points = self.boxes.points[corners[np.diff(corners, prepend=-1) > 0]]
        if not node["child"] or len(points) < 4:
            return 0.0
        try:
            hull, flat = ConvexHull(points), False
        except QhullError:
            try:
                hull, flat = ConvexHull(points, qhull_options="QJ"), True
            except QhullError:
                return float(node["slack"])
        vertices = points[hull.vertices]
        slack = furthest_sample(self.boxes, index, _surface_samples(points[hull.simplices]))
        reach = np.linalg.norm(vertices - node["box"][3], axis=1).max()
        node["rounding"] += 1e-7 if flat else 2e-8  # a hull may miss a point by the joggle, or by merging corners
        node["slack"], node["radius"] = max(slack, 1e-12), reach + node["rounding"]
        node["kind"], node["first"], node["count"] = POINTS, sum(map(len, self.points)), len(vertices)
        self.points.append(vertices)
        if not flat and len(vertices) > _SCANNED:
            node["kind"], node["links"] = HULL, sum(map(len, self.links))
            self.links.append(_climbing_links(vertices, np.searchsorted(hull.vertices, hull.simplices)))
        return slack

    def build(self, hollow: bool) -> tuple[Pool, tuple[int, ...]]:
        nodes = self.tree.nodes
        slack = self.wrap(0)
        if hollow:  # samples on the hull cannot see a cavity
            nodes["slack"][0] = slack = nodes["radius"][0]
        frontier, parts = [(-slack, 0)], [0]
        for _ in range(int(np.clip(_HULLS_PER_METRE * nodes["radius"][0], _FEWEST_HULLS, _MOST_HULLS)) // 2):
            if -frontier[0][0] <= _TIGHT:
                break
            negative_slack, index = heapq.heappop(frontier)
            children = [int(nodes["child"][index]) + side for side in (0, 1)]
            for child in children:
                heapq.heappush(frontier, (-self.wrap(child), child))
            if -negative_slack > _PART_SLACK and len(parts) < _MOST_PARTS and index in parts:
                parts = [part for part in parts if part != index] + children
        return Pool(nodes, np.concatenate(self.points), np.concatenate(self.links).astype(np.int32)), tuple(parts)


_TREES: "weakref.WeakKeyDictionary[Mesh | PointCloud, HullTree]" = weakref.WeakKeyDictionary()


def hull_tree(shape: Mesh | PointCloud) -> HullTree:
    """Return the shape's tree, which is built once and lasts as long as the shape."""
    if shape not in _TREES:
        if isinstance(shape, Mesh):
            elements, rounding = shape.vertices[shape.faces], 0.0
            pieces = _pieces(elements)
        else:
            elements, rounding = shape.points[:, None].copy(), shape.radius
            pieces = _Pieces(
                elements[:, 0].copy(), np.zeros((0, 3)), shape.points, False, np.arange(len(elements))[:, None]
            )
        boxes = build_box_tree(elements, elements.mean(axis=1), np.ascontiguousarray(pieces.centers), rounding)
        _TREES[shape] = HullTree(
            *_Builder(elements, pieces.corners, boxes).build(pieces.hollow), pieces.solid, pieces.probes, boxes.order
        )
    return _TREES[shape]
