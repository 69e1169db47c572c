"""The voxel filter and the self filter, which turn a sensor's points into an obstacle.

Each occupied cell becomes one sphere, less the cells that lie on the robot or on a known obstacle. All work on points
is done outside the interpreter's lock.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometries import EVERYWHERE, GeometrySet
from komo_ros.collision.geometry.bvh_cache import never_cancelled, packed_bounds
from komo_ros.collision.geometry.convex import bvh_at, surface_bits_at
from komo_ros.collision.geometry.fcl import Placed
from komo_ros.collision.geometry.obb_tree import MOST_DEPTH
from komo_ros.collision.geometry.point_queries import is_inside, is_within
from komo_ros.collision.model import aabb_extent
from komo_ros.collision.scene import index_of
from komo_ros.collision.tuning import TUNING
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.description.shapes import PointCloud, Shape
from komo_ros.jit.decorators import inline_kernel, kernel, lean_kernel
from komo_ros.jit.vectors import Vector, apply_back, load, norm, row, sub

_BITS = 21  # of a cell's number along one axis
_MIDDLE = 1 << (_BITS - 1)
_FAR = 1e9  # metres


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


class PointBins(NamedTuple):
    """A spatial hash of points, in a grid that repeats along each axis. Bin b has `order[starts[b]:starts[b + 1]]`."""

    points: Array
    starts: IntArray
    order: IntArray


@inline_kernel
def bin_step(x: float) -> int:
    """Return the number of the bin along one axis."""
    return int(np.floor(x / TUNING.bin_size)) if abs(x) < _FAR else 0


@inline_kernel
def bin_at(x: int, y: int, z: int) -> int:
    """Return the bin that has these numbers along the axes."""
    return (x % TUNING.bin_count * TUNING.bin_count + y % TUNING.bin_count) * TUNING.bin_count + z % TUNING.bin_count


@lean_kernel
def _fill(bins: PointBins) -> None:
    points, starts, order = bins
    for i in range(len(points)):
        starts[bin_at(bin_step(points[i, 0]), bin_step(points[i, 1]), bin_step(points[i, 2]))] += 1
    for b in range(1, len(starts)):
        starts[b] += starts[b - 1]
    for i in range(len(points)):
        b = bin_at(bin_step(points[i, 0]), bin_step(points[i, 1]), bin_step(points[i, 2]))
        starts[b] -= 1
        order[starts[b]] = i


def binned(points: Array) -> PointBins:
    """Return the spatial hash of points (P, 3)."""
    bins = PointBins(_rows(points), np.zeros(TUNING.bin_count**3 + 1, np.int64), np.empty(len(points), np.int64))
    _fill(bins)
    return bins


@inline_kernel
def _steps(geometry: Record, k: int, distance: float) -> range:
    """Return the bins along one axis that may hold points near a geometry."""
    extent = aabb_extent(geometry, k) + distance
    first = bin_step(geometry.box[3, k] - extent)
    return range(first, first + min(int(min(2 * extent, _FAR) / TUNING.bin_size) + 2, TUNING.bin_count))


@inline_kernel
def _is_near(geometry: Record, point: Vector, distance: float, stack: IntArray) -> bool:
    if not norm(sub(point, row(geometry.box, 3))) <= geometry.radius + distance:
        return False
    bvh, bits, point = bvh_at(geometry), surface_bits_at(geometry.surface_bits), apply_back(load(geometry.pose), point)
    return is_within(bvh, 0, point, distance, stack) or is_inside(bvh, bits, point, stack)


@lean_kernel
def _mark(bins: PointBins, geometries: Records, distance: float, stack: IntArray, found: NDArray[np.bool_]) -> None:
    """Mark the points that are near a geometry, or inside one."""
    for geometry in geometries:
        for x in _steps(geometry, 0, distance):
            for y in _steps(geometry, 1, distance):
                for z in _steps(geometry, 2, distance):
                    for i in bins.order[bins.starts[bin_at(x, y, z)] : bins.starts[bin_at(x, y, z) + 1]]:
                        found[i] = found[i] or _is_near(geometry, row(bins.points, i), distance, stack)


def near_shapes(shapes: Sequence[tuple[Shape, bytes]], points: Array, distance: float) -> NDArray[np.bool_]:
    """Return which points are within `distance` of one of the shapes, each with its bounding box, or inside it."""
    bounds, found = [record for _, record in shapes], np.zeros(len(points), bool)
    in_root = GeometrySet([], [shape for shape, _ in shapes], bounds, np.zeros(len(shapes), np.int64))
    geometries = in_root.geometries(len(shapes), EVERYWHERE, never_cancelled)
    _mark(binned(points), geometries, float(distance), np.empty(MOST_DEPTH, np.int64), found)
    return found


def bounded_shapes(parts: Sequence[tuple[str, Placed]]) -> list[tuple[Shape, bytes]]:
    """Return named shapes as `near_shapes` takes them."""
    return [(placed.shape, packed_bounds(*placed)) for _, placed in parts]


def near_known(world: CollisionWorld, q: Array, points: Array, distance: float) -> NDArray[np.bool_]:
    """Return which points (P, 3), in the root frame, are within `distance` of something known, or inside it.

    Known are the links at `q`, what they hold, and all obstacles but point clouds, in reach or not.
    """
    index = index_of(world.scene)
    known = bounded_shapes(world.robot_shapes(q))
    fixed = zip(index.fixed, index.fixed_bounds, strict=True)
    known += [(obstacle.shape, record) for obstacle, record in fixed if not isinstance(obstacle.shape, PointCloud)]
    return near_shapes(known, points, distance)


def cell_radius(size: float) -> float:
    """Return the radius of the sphere around a cell."""
    return float(size * 3**0.5 / 2)


def hiding_something(
    world: CollisionWorld, q: Array, parts: Sequence[tuple[str, Placed]], points: Array, size: float, padding: float
) -> str | None:
    """Return the name of one of the `parts` whose padding hides something unknown, if there is one.

    `points` are the sensor's own. Those in a dropped cell that are over half the padding from all that is known are
    taken for another object, unless they are so few that they may be noise.
    """
    if not parts:
        return None
    shapes, reach = bounded_shapes(parts), cell_radius(size) + padding
    centers, noise = (np.floor(points / size) + 0.5) * size, max(padding / 2, TUNING.least_sensor_noise)
    dropped = near_shapes(shapes, centers, reach)
    points, centers = points[dropped], centers[dropped]
    hidden = centers[~(near_shapes(shapes, points, noise) | near_known(world, q, points, noise))]
    if len(hidden) <= TUNING.outlier_fraction * len(points):
        return None
    return parts[int(np.argmax([near_shapes([shape], hidden, reach).sum() for shape in shapes]))][0]
