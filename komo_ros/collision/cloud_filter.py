"""From a sensor's points to an obstacle: one ball for each occupied cell, less the cells on what is known already.

All work on points is done outside the interpreter's lock.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.box_tree import MOST_DEPTH, is_within, winding_number
from komo_ros.collision.convex import Pool
from komo_ros.collision.hull_tree import hull_tree
from komo_ros.collision.solids import compile_shapes
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.jit import inline_kernel, kernel, lean_kernel
from komo_ros.common.vectors import apply_back, compose, load, norm, pack, row, sub
from komo_ros.description.shapes import Mesh, PointCloud

_BITS = 21  # of a cell's number along one axis
_MIDDLE = 1 << (_BITS - 1)
_BINS, _BIN_SIZE = 64, 0.0625  # along each axis, and in metres
_FAR = 1e9


@lean_kernel
def _cell_keys(points: Array, size: float, keys: IntArray) -> int:
    """Write the key of each point's cell, less immediate repeats, and return their count."""
    count = 0
    for i in range(len(points)):
        key, usable = 0, True
        for k in range(3):
            usable &= abs(points[i, k]) < (_MIDDLE - 1) * size
            key = (key << _BITS) + (int(np.floor(points[i, k] / size)) + _MIDDLE if usable else 0)
        if usable and (count == 0 or key != keys[count - 1]):
            keys[count], count = key, count + 1
    return count


@kernel
def _centers(keys: IntArray, size: float) -> Array:
    """Return the centre of each cell that the sorted keys name."""
    count = 0
    for i in range(len(keys)):
        if count == 0 or keys[i] != keys[count - 1]:
            keys[count], count = keys[i], count + 1
    centers = np.empty((count, 3))
    for i in range(count):
        for k in range(3):
            centers[i, k] = (((keys[i] >> (_BITS * (2 - k))) & (2 * _MIDDLE - 1)) - _MIDDLE + 0.5) * size
    return centers


def _rows(points: Array) -> Array:
    """Return points as the one array type that the kernels are compiled for."""
    return np.require(points, np.float64, ["C", "W", "A"]).reshape(-1, 3)


def cell_centers(points: Array, size: float) -> Array:
    """Return the centres of the cubes that hold points. Points that are not finite, or absurdly far, hold none."""
    keys = np.empty(len(points), np.int64)
    keys = keys[: _cell_keys(_rows(points), float(size), keys)]
    keys.sort()
    return _centers(keys, float(size))


class _Bins(NamedTuple):
    """Points by place, in a grid that repeats along each axis. Bin b has `members[starts[b]:starts[b + 1]]`."""

    points: Array
    starts: IntArray
    members: IntArray


@inline_kernel
def _step(x: float) -> int:
    return int(np.floor(x / _BIN_SIZE)) if abs(x) < _FAR else 0


@inline_kernel
def _bin(x: int, y: int, z: int) -> int:
    return (x % _BINS * _BINS + y % _BINS) * _BINS + z % _BINS


@lean_kernel
def _fill(bins: _Bins) -> None:
    points, starts, members = bins
    for i in range(len(points)):
        starts[_bin(_step(points[i, 0]), _step(points[i, 1]), _step(points[i, 2]))] += 1
    for b in range(1, len(starts)):
        starts[b] += starts[b - 1]
    for i in range(len(points)):
        b = _bin(_step(points[i, 0]), _step(points[i, 1]), _step(points[i, 2]))
        starts[b] -= 1
        members[starts[b]] = i


@kernel
def _mark(bins: _Bins, pool: Pool, solid: Array, pose: Array, distance: float, found: NDArray[np.bool_]) -> None:
    """Mark the points that are near one shape, or inside it."""
    T, root, stack = load(pose), pool.nodes[0], np.empty(MOST_DEPTH, np.int64)
    box, spans = compose(T, load(root.box)), np.empty((3, 2), np.int64)
    for k in range(3):
        extent = abs(box[0][k]) * root.half[0] + abs(box[1][k]) * root.half[1] + abs(box[2][k]) * root.half[2]
        extent += root.rounding + distance
        spans[k, 0] = _step(box[3][k] - extent)
        spans[k, 1] = spans[k, 0] + min(int(min(2 * extent, _FAR) / _BIN_SIZE) + 2, _BINS)
    for x in range(spans[0, 0], spans[0, 1]):
        for y in range(spans[1, 0], spans[1, 1]):
            for z in range(spans[2, 0], spans[2, 1]):
                for i in bins.members[bins.starts[_bin(x, y, z)] : bins.starts[_bin(x, y, z) + 1]]:
                    if not found[i] and norm(sub(row(bins.points, i), box[3])) <= root.radius + distance:
                        point = apply_back(T, row(bins.points, i))
                        found[i] = is_within(pool, 0, point, distance, stack) or abs(winding_number(solid, point)) > 0.5


def near_known(world: World, q: Array, points: Array, distance: float) -> NDArray[np.bool_]:
    """Return which points (P, 3), in the root frame, are within `distance` of something known, or inside it.

    Known are the links at `q`, what they hold, and all obstacles but point clouds, in reach or not.
    """
    bins = _Bins(_rows(points), np.zeros(_BINS**3 + 1, np.int64), np.empty(len(points), np.int64))
    _fill(bins)
    known = [placed for _, placed in world.robot_shapes(q)]
    fixed = [(o.shape, o.pose.matrix) for o in world.scene.obstacles if not (o.link or isinstance(o.shape, PointCloud))]
    found = np.zeros(len(points), bool)
    for shape, T in (*known, *fixed):
        solid = hull_tree(shape).solid if isinstance(shape, Mesh) else np.zeros((0, 3))
        pool = hull_tree(shape).pool if isinstance(shape, Mesh) else compile_shapes([shape], in_parts=False).pool
        _mark(bins, pool, solid, pack(T).copy(), float(distance), found)
    return found
