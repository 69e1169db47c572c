"""How the map changes: clouds fill and clear cells, known shapes hide them, and a full map forgets some.

A cell that lies on something known is only hidden from the scene, and comes back when that has gone. Otherwise the arm,
or an obstacle that is there for a moment, would wipe out what no camera can see any more.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.self_filter import cell_radius, near_shapes
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, Records
from komo_ros.common.errors import InvalidInput
from komo_ros.description.shapes import Shape
from komo_ros.occupancy import rays as kernels
from komo_ros.occupancy.grid import CELL, MIDDLE, OccupancyMap, new_cells
from komo_ros.occupancy.tuning import TUNING

MOST_RAYS = 4_000_000

Shapes = Sequence[tuple[Shape, bytes]]  # in the root frame, each with its bounding box


class DepthScan(NamedTuple):
    """A camera's `points` (height, width, 3), in its own frame. With a height of one they are in no order."""

    points: Array
    T_root_camera: Array
    max_range: float
    padding: float


def _merged(old: OccupancyMap, hits: Records, is_empty: Callable[[Array], NDArray[np.bool_]]) -> OccupancyMap:
    """Return the map with the cells that a cloud has hit. Of the others, `is_empty` judges the witnesses."""
    (places, found), is_other = old.find(hits["key"]), np.ones(len(old.cells), bool)
    again = places[found]
    hits["evidence"][found] = np.minimum(old.cells["evidence"][again] + TUNING.more_evidence, TUNING.most_evidence)
    is_other[again] = False
    others = old.cells.compress(is_other)
    others["evidence"] -= is_empty(others["witness"])
    cells = np.concatenate([others.view(np.uint8), hits.view(np.uint8)]).view(CELL)  # records are copied field by field
    order = cells["key"].argsort(kind="stable")
    return replace(old, cells=cells.take(order[cells["evidence"][order] > 0]), clouds=old.clouds + 1)


def with_scan(old: OccupancyMap, scan: DepthScan, known: Shapes) -> tuple[OccupancyMap, Array]:
    """Return the map after one cloud, and a sample of the points that counted, in the root frame.

    A point fills its cell, unless that is within the padding of something `known`. All rays clear, up to their ends.
    """
    image, resolution = scan.points.shape[:2], old.resolution
    sizes.require_at_most(image[0] * image[1], MOST_RAYS, "points in one cloud for the map")
    T_map_camera = np.linalg.inv(old.pose.matrix) @ scan.T_root_camera
    if np.abs(origin := T_map_camera[:3, 3]).max() + TUNING.least_extent > MIDDLE * resolution:
        raise InvalidInput(f"the camera is too near the map's edge, which is {MIDDLE * resolution:g} m from its origin")
    rays = kernels.cast_rays(scan.points.reshape(-1, 3), T_map_camera, scan.max_range, resolution)
    leaders, groups = kernels.group_by_cell(rays)
    hits = new_cells(rays.keys[leaders], (np.floor(rays.ends[leaders] / resolution) + 0.5) * resolution)
    counts = rays.keys != kernels.NO_CELL
    on_known = near_shapes(known, old.in_root(hits["center"]), cell_radius(resolution) + scan.padding)
    is_known = on_known[groups] & counts
    if image[0] > 1:
        counts &= ~kernels.flying_pixels(rays.ranges.reshape(image), is_known.reshape(image)).ravel()
    chosen = kernels.witnesses(rays.ends, groups, counts & ~is_known, len(hits))
    hits["witness"], hits["padding"], hits["seen"] = rays.ends[chosen], scan.padding, old.clouds + 1
    hits["evidence"] = TUNING.first_evidence

    def is_empty(witnesses: Array) -> NDArray[np.bool_]:
        return kernels.seen_through(rays, image[0], witnesses - origin, scan.max_range, resolution)

    new = _merged(old, hits.compress(chosen >= 0), is_empty)
    counted = np.flatnonzero(counts)
    return new, old.in_root(rays.ends[counted[:: len(counted) // TUNING.checked_points + 1]])


def cells_on(source: OccupancyMap, shapes: Shapes) -> NDArray[np.bool_]:
    """Mark the cells that their cameras would have left out, had these shapes been known."""
    cells, found = source.cells, np.zeros(len(source.cells), bool)
    is_seen = cells["seen"] > 0
    for padding in np.unique(cells["padding"][is_seen]) if shapes else ():
        own = is_seen & (cells["padding"] == padding)
        found[own] = near_shapes(shapes, source.in_root(cells["center"][own]), cell_radius(source.resolution) + padding)
    return found


class MapView(NamedTuple):
    """What is `kept` of a map, and the part of that which is `shown` to plans.

    `touched` is the number of one of the robot's shapes that hides cells in which there may be something.
    """

    kept: OccupancyMap
    shown: OccupancyMap
    touched: int | None = None


def view_of(source: OccupancyMap, robot: Shapes, fixed: Shapes) -> MapView:
    """Hide the cameras' cells that lie on `fixed` obstacles, or touch the `robot` and what it holds.

    The robot gets no padding here: a plan may lead past a wall, and must not open it for the next. A cell whose witness
    is inside the robot is cleared. The cells of a message are taken as they were given.
    """
    cells, reach = source.cells, cell_radius(source.resolution) + TUNING.robot_gap
    centers, hidden = source.in_root(cells["center"]), cells_on(source, fixed)
    touching = near_shapes(robot, centers, reach) & (cells["seen"] > 0)
    inside, touched = np.zeros(len(cells), bool), None
    if touching.any():
        inside[touching] = near_shapes(robot, source.in_root(cells["witness"][touching]), 0.0)
    if len(doubtful := centers[touching & ~inside & ~hidden]):
        touched = next(i for i, shape in enumerate(robot) if near_shapes([shape], doubtful, reach).any())
    return MapView(source.without(inside), source.without(hidden | touching), touched)


def within_limit(source: OccupancyMap, most: int, reach: Callable[[], Array]) -> OccupancyMap:
    """Return the map with at most so many cells. `reach` gives spheres (B, 4) that hold all that the robot can touch.

    Only `far_cells` stay out of reach, and the furthest go first. Then go those that were seen longest ago, and they
    are counted.
    """
    if len(source.cells) <= min(most, TUNING.far_cells):
        return source
    centers, beyond = source.in_root(source.cells["center"]), np.full(len(source.cells), np.inf)
    for sphere in reach():
        offsets = centers - sphere[:3]
        beyond = np.minimum(beyond, np.sqrt(np.einsum("ck,ck->c", offsets, offsets)) - sphere[3] - TUNING.reach_margin)
    if (excess := max(len(centers) - most, int((beyond > 0).sum()) - TUNING.far_cells)) <= 0:
        return source
    dropped = np.zeros(len(centers), bool)
    dropped[np.argpartition(np.where(beyond > 0, -beyond, source.cells["seen"]), excess - 1)[:excess]] = True
    return replace(source.without(dropped), forgotten=source.forgotten + int((beyond[dropped] <= 0).sum()))


def compile_kernels() -> None:
    """Compile or load the kernels of the map, so that the first cloud does not wait for them."""
    with_scan(OccupancyMap(), DepthScan(np.ones((2, 2, 3)), np.eye(4), 2.0, 0.0), [])
