"""Meshes and clouds with fewer points, whose surfaces stay whole."""

import numpy as np

from komo_ros.collision.cloud_filter import cell_centers
from komo_ros.common.arrays import Array, IntArray
from komo_ros.description.shapes import Mesh, PointCloud

_BITS = 20  # of a cell's or a cluster's number
_LEAST_GROWTH = 1.1
_RIBBON = 0.3  # share of a cell that a part thinner than a cell is drawn as wide as


def _codes(rows: IntArray) -> IntArray:
    """Return one number for each row, whatever the order within it."""
    return np.sort(rows, axis=1) @ (1 << (_BITS * np.arange(rows.shape[1])))


def _sides(faces: IntArray) -> IntArray:
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def _ribbons(ends: Array, width: float) -> Array:
    """Return two crossed triangles along each segment (S, 2, 3), so that it shows from all sides."""
    along = ends[:, 1] - ends[:, 0]
    first = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    ribbons = []
    for across, (base, tip) in ((first, (0, 1)), (np.cross(along, first), (1, 0))):
        half = across * (width / 2 / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300))
        ribbons.append(np.stack([ends[:, base] - half, ends[:, base] + half, ends[:, tip]], axis=1))
    return np.concatenate(ribbons)


def _clustered(mesh: Mesh, cell: float) -> Array:
    """Join the vertices in each cell. Triangles that were neighbours stay so, and what shrinks to a line is kept."""
    cells = ((mesh.vertices - mesh.vertices.min(axis=0)) / cell).astype(np.int64)
    cluster = np.unique(cells @ (1 << (_BITS * np.arange(3))), return_inverse=True)[1]
    places = np.stack([np.bincount(cluster, column) for column in mesh.vertices.T], 1) / np.bincount(cluster)[:, None]
    faces = cluster[mesh.faces]
    whole = (faces != np.roll(faces, 1, axis=1)).all(axis=1)
    kept = faces[whole][np.unique(_codes(faces[whole]), return_index=True)[1]]
    lines = np.stack([faces[~whole].min(axis=1), faces[~whole].max(axis=1)], axis=1)
    codes, firsts = np.unique(_codes(lines), return_index=True)
    lines = lines[firsts[~np.isin(codes, _codes(_sides(kept)))]]
    lines, specks = lines[lines[:, 0] != lines[:, 1]], lines[lines[:, 0] == lines[:, 1], 0]
    specks = np.setdiff1d(specks, np.r_[kept.ravel(), lines.ravel()])
    ends = np.concatenate([places[lines], places[specks, None] + _RIBBON * cell / 2 * np.array([[-1.0], [1.0]])])
    return np.concatenate([places[kept], _ribbons(ends, _RIBBON * cell)])


def triangles_of(mesh: Mesh, most: int) -> Array:
    """Return the corners (F, 3, 3) of at most so many triangles that follow all of a mesh."""
    corners = mesh.vertices[mesh.faces]
    if len(corners) <= most:
        return corners
    twice_area = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1).sum()
    cell = max(np.sqrt(twice_area / most), np.ptp(mesh.vertices, axis=0).max() / most, 1e-9)
    while len(corners := _clustered(mesh, cell)) > most:
        cell *= max(np.sqrt(len(corners) / most), _LEAST_GROWTH)
    return corners


def balls_of(cloud: PointCloud, most: int) -> tuple[Array, float]:
    """Return the centres of at most so many balls that hold all of a cloud's points, and their radius."""
    points, radius = cloud.points, cloud.radius
    cell = max(radius * 2 / 3**0.5, np.abs(points).max() / 2 ** (_BITS - 1))
    while len(points) > most:
        cell *= max((len(points) / most) ** (1 / 3), _LEAST_GROWTH)
        points, radius = cell_centers(cloud.points, cell), cell * 3**0.5 / 2
    return points, radius
