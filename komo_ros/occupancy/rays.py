"""The rays of one cloud: the cells that they end in, and the cells that they show to be empty.

OctoMap walks along each ray, and counts every cell that it crosses as free. So a ray past a wire clears the wire's
cell. Here each occupied cell keeps a *witness*, a point that was really seen in it, and asks the ray that is aimed at
that point. This is quicker too, since there are far fewer occupied cells than steps along rays.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.point_queries import first_equal
from komo_ros.collision.self_filter import PointBins, bin_at, bin_step, binned
from komo_ros.common.arrays import Array, IntArray
from komo_ros.jit.decorators import inner_kernel, kernel, lean_kernel
from komo_ros.jit.vectors import Vector, add, dot, load, norm, pack, rotate, row, scale, set_row, sub
from komo_ros.occupancy.grid import KEY_OF_INDEX, MIDDLE
from komo_ros.occupancy.tuning import TUNING

NO_CELL = -1


class Rays(NamedTuple):
    """One ray for each pixel, in the map's frame. A pixel with no measurement has a range of zero."""

    directions: Array  # of length `direction_scale`
    ranges: Array  # as measured, even past the camera's range
    ends: Array
    keys: IntArray  # of the cell that each ends in, or NO_CELL if it ends out of range or outside the map


@lean_kernel
def _cast(points: Array, pose: Array, max_range: float, resolution: float, table: IntArray, rays: Rays) -> None:
    T = load(pose)
    for i in range(len(points)):
        distance = norm(row(points, i))
        if not 0.0 < distance < np.inf:
            continue
        offset = rotate(T, row(points, i))
        end, key, is_mapped = add(offset, T[3]), 0, distance <= max_range
        for axis in range(3):
            index = np.floor(end[axis] / resolution) + MIDDLE
            is_mapped &= 0 <= index < len(table)
            key |= table[int(index)] << axis if is_mapped else 0
        set_row(rays.directions, i, scale(offset, TUNING.direction_scale / distance))
        set_row(rays.ends, i, end)
        rays.ranges[i], rays.keys[i] = distance, key if is_mapped else NO_CELL


def cast_rays(points: Array, T_map_camera: Array, max_range: float, resolution: float) -> Rays:
    """Return the rays to points (P, 3) that are given in the camera's frame."""
    count, pose = len(points), np.ascontiguousarray(pack(T_map_camera))
    rays = Rays(np.zeros((count, 3)), np.zeros(count), np.zeros((count, 3)), np.full(count, NO_CELL))
    points = np.require(points, np.float64, ["C", "W", "A"])
    _cast(points, pose, float(max_range), float(resolution), KEY_OF_INDEX, rays)
    return rays


def group_by_cell(rays: Rays) -> tuple[IntArray, IntArray]:
    """Return one ray for each distinct key, in the order of the keys, and for each ray which of those has its key."""
    firsts = first_equal(rays.keys[:, None])
    leaders = np.flatnonzero(firsts == np.arange(len(firsts)))
    leaders, groups = leaders[rays.keys[leaders].argsort()], np.empty(len(firsts), np.int64)
    groups[leaders] = np.arange(len(leaders))
    return leaders, groups[firsts]


@kernel
def flying_pixels(ranges: Array, is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the pixels of an image that lie just outside the outline of something known, between it and the background.

    A depth camera mixes the two depths there. The points would fence the arm in with cells that hold nothing.
    """
    (height, width), flying = ranges.shape, np.zeros(ranges.shape, np.bool_)
    for v in range(height):
        for u in range(width):
            for dv, du in ((0, 1), (0, -1), (1, 0), (-1, 0)):
                for step in range(1, TUNING.flying_pixels + 1 if is_known[v, u] else 0):
                    y, x = v + step * dv, u + step * du
                    if not (0 <= y + dv < height and 0 <= x + du < width) or is_known[y, x]:
                        break
                    before, behind = ranges[y - dv, x - du], ranges[y + dv, x + du]
                    if not before + TUNING.flying_step < ranges[y, x] < behind - TUNING.flying_step:
                        break
                    flying[y, x] = True
    return flying


@kernel
def witnesses(ends: Array, groups: IntArray, is_used: NDArray[np.bool_], count: int) -> IntArray:
    """Return for each of `count` groups the used ray that ends nearest to their mean, or -1 if it has none."""
    sums, sizes, least, chosen = np.zeros((count, 3)), np.zeros(count), np.full(count, np.inf), np.full(count, -1)
    for i in range(len(groups)):
        if is_used[i]:
            set_row(sums, groups[i], add(row(sums, groups[i]), row(ends, i)))
            sizes[groups[i]] += 1.0
    for i in range(len(groups)):
        if is_used[i]:
            offset = sub(scale(row(ends, i), sizes[groups[i]]), row(sums, groups[i]))
            if dot(offset, offset) < least[groups[i]]:
                least[groups[i]], chosen[groups[i]] = dot(offset, offset), i
    return chosen


@inner_kernel
def _cone(bins: PointBins, ranges: Array, target: Vector, radius: float) -> tuple[float, float, float]:
    """Look at the rays that pass within `radius` of a target, which is given from the camera.

    Return the range of the nearest, or zero if there is none, and by about how many pixels it misses the target. Then
    return the least difference between the range of any and the target's.
    """
    distance = norm(target)
    aim = scale(target, TUNING.direction_scale / distance)
    reach = TUNING.direction_scale * min(radius / distance, TUNING.widest_angle)
    count, nearest, found, gap = 0.0, np.inf, 0.0, np.inf
    for x in range(bin_step(aim[0] - reach), bin_step(aim[0] + reach) + 1):
        for y in range(bin_step(aim[1] - reach), bin_step(aim[1] + reach) + 1):
            for z in range(bin_step(aim[2] - reach), bin_step(aim[2] + reach) + 1):
                for i in bins.order[bins.starts[bin_at(x, y, z)] : bins.starts[bin_at(x, y, z) + 1]]:
                    offset = sub(row(bins.points, i), aim)
                    squared = dot(offset, offset)
                    if squared <= reach * reach:
                        count, gap = count + 1, min(gap, abs(ranges[i] - distance))
                        if squared < nearest:
                            nearest, found = squared, ranges[i]
    return found, np.sqrt(nearest * count / np.pi) / reach, gap


@lean_kernel
def _see_through(
    bins: PointBins, ranges: Array, targets: Array, max_range: float, resolution: float, empty: NDArray[np.bool_]
) -> None:
    margin = TUNING.witness_radius * resolution
    for i in range(len(targets)):
        target = row(targets, i)
        distance = norm(target)
        if 0.0 < distance < max_range and _cone(bins, ranges, target, TUNING.aim_radius * resolution)[0] > distance:
            _, pixels, gap = _cone(bins, ranges, target, margin)
            empty[i] = pixels <= TUNING.aim_pixels and gap > margin


def _away_from_holes(measured: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the measured pixels of an image that are not beside a hole. A dark or shiny thing may be in a hole."""
    if len(measured) == 1:
        return measured
    missing = np.pad(~measured, 1).astype(np.uint8)
    rows = missing[:-2] + missing[1:-1] + missing[2:]
    return np.asarray(measured & (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:] < TUNING.hole_pixels))


def seen_through(rays: Rays, height: int, targets: Array, max_range: float, resolution: float) -> NDArray[np.bool_]:
    """Return which witnesses are shown not to be there. `targets` (K, 3) lead to them from the camera.

    The ray that is aimed at one must go on past it, and no ray may end near it. A witness that is hidden, out of range,
    outside the image or at a hole in it is left alone. The image has `height` rows.
    """
    measured, empty = _away_from_holes(rays.ranges.reshape(height, -1) > 0).ravel(), np.zeros(len(targets), bool)
    bins, ranges = binned(rays.directions.compress(measured, axis=0)), rays.ranges[measured]
    _see_through(bins, ranges, np.ascontiguousarray(targets), float(max_range), float(resolution), empty)
    return empty
