"""The occupancy map as a value that never changes, and the obstacles that stand for it in a scene.

Only occupied cells are stored, since a plan treats free and unknown space alike. The grid is that of OctoMap's tree
(Hornung et al., 2013): 2^16 cells along each axis, centred on the map's origin. A cell's *key* interleaves the bits of
its three indices (a Morton code), so the cells of a subtree have consecutive keys.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.scene import Obstacle
from komo_ros.collision.self_filter import cell_radius
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.description.shapes import Mesh, PointCloud, Pose, Shape, compose
from komo_ros.occupancy.tuning import TUNING

MAP = "<octomap>"  # the map's obstacle, by MoveIt's name
CUBES = f"{MAP}#2"  # a second one, for the cubes of a map that has cells too
MAP_NAMES = MAP, CUBES
DEPTH = 16
MIDDLE = 1 << (DEPTH - 1)
# The key of the cell that has each index along x. Shifted by one and two bits, it is that along y and z.
KEY_OF_INDEX: IntArray = np.sum([(np.arange(1 << DEPTH) >> bit & 1) << 3 * bit for bit in range(DEPTH)], axis=0)

CELL = np.dtype(
    [
        ("key", "i8"),
        ("center", "f8", (3,)),  # in the map's frame
        ("witness", "f8", (3,)),  # the point that a camera last saw in the cell, or else its centre
        ("padding", "f8"),  # of that camera
        ("seen", "i4"),  # the number of the last cloud that hit it, or 0 if it came in a message
        ("evidence", "i4"),  # how many clouds must see through it to clear it
    ]
)
CUBE = np.dtype([("key", "i8"), ("level", "i8")])  # of its first cell; it has 2^level cells along each edge

_CORNERS = np.arange(8)[:, None] >> np.arange(3) & 1
_SIDES = np.array([[0, 2, 3, 1], [4, 5, 7, 6], [0, 1, 5, 4], [2, 6, 7, 3], [0, 4, 6, 2], [1, 3, 7, 5]])
_TRIANGLES = _SIDES[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def lowest_corners(keys: IntArray) -> IntArray:
    """Return where cells begin (K, 3), counted in cells from the map's origin."""
    return np.column_stack([KEY_OF_INDEX.searchsorted(keys >> axis & KEY_OF_INDEX[-1]) for axis in range(3)]) - MIDDLE


def new_cells(keys: IntArray, centers: Array) -> Records:
    """Return cells that no camera has seen."""
    cells = np.zeros(len(keys), CELL)
    cells["key"], cells["evidence"] = keys, TUNING.most_evidence
    cells["center"] = cells["witness"] = centers
    return cells


def transformed(T: Array, points: Array) -> Array:
    """Return points (P, 3) under a homogeneous transform."""
    return np.asarray(points @ T[:3, :3].T + T[:3, 3])


@dataclass(frozen=True, eq=False)
class OccupancyMap:
    """Occupied `cells` with edges of `resolution`, sorted by key, in a grid that lies at `pose` in the root frame.

    `cubes` are the leaves of a message that are too large to be split into cells. No camera changes them.
    `clouds` counts those that were added, and `forgotten` the cells in the robot's reach for which there was no room.
    """

    resolution: float = 1.0
    pose: Pose = field(default_factory=Pose)
    cells: Records = field(default_factory=lambda: np.zeros(0, CELL))
    cubes: Records = field(default_factory=lambda: np.zeros(0, CUBE))
    clouds: int = 0
    forgotten: int = 0

    @property
    def is_empty(self) -> bool:
        """Whether nothing is occupied."""
        return not len(self.cells) and not len(self.cubes)

    def in_root(self, points: Array) -> Array:
        """Return points of the map's frame in the root frame."""
        return transformed(self.pose.matrix, points)

    def without(self, dropped: NDArray[np.bool_]) -> "OccupancyMap":
        """Return the map less some of its cells."""
        return replace(self, cells=self.cells.compress(~dropped)) if dropped.any() else self

    def find(self, keys: IntArray) -> tuple[IntArray, NDArray[np.bool_]]:
        """Return where each key is or would be among the cells, and whether it is there."""
        own = np.append(self.cells["key"], -1)
        places = own[:-1].searchsorted(keys)
        return places, own[places] == keys

    def has_grid_of(self, other: "OccupancyMap") -> bool:
        """Return whether a key means the same cell in both."""
        return self.resolution == other.resolution and np.allclose(self.pose.matrix, other.pose.matrix, 0, 1e-9)

    def moved(self, shift: Pose) -> "OccupancyMap":
        """Return the map after a motion that is given in the root frame."""
        return replace(self, pose=compose(shift, self.pose))

    def replaced_by(self, new: "OccupancyMap") -> "OccupancyMap":
        """Return the new map. If a client only sends an earlier state of this one back, the cameras' cells stay."""
        if not self.clouds or new.is_empty or not self.has_grid_of(new):
            return new
        seen = self.without(self.cells["seen"] == 0)
        places, found = seen.find(new.cells["key"])
        return replace(self, cells=np.insert(seen.cells, places[~found], new.cells[~found]), cubes=new.cubes)


@dataclass(frozen=True)
class MapObstacle(Obstacle):
    """The cells or the cubes of the map `source`."""

    source: OccupancyMap = field(kw_only=True, repr=False)


def map_in(things: Mapping[str, object]) -> OccupancyMap | None:
    """Return the map that a scene's things show, if any. It is the same object for as long as it has not changed."""
    return each.source if isinstance(each := things.get(MAP), MapObstacle) else None


def _cube_mesh(cubes: Records, resolution: float) -> Mesh:
    corners = lowest_corners(cubes["key"])[:, None] + (_CORNERS << cubes["level"][:, None, None])
    faces = _TRIANGLES + len(_CORNERS) * np.arange(len(cubes))[:, None, None]
    return Mesh(corners.reshape(-1, 3) * resolution, faces.reshape(-1, 3))


def map_obstacles(shown: OccupancyMap, earlier: Mapping[str, object]) -> dict[str, Obstacle]:
    """Return a map's obstacles by name: a sphere around each cell, and a mesh of the cubes.

    Whatever the `earlier` things have of it already is used again, so that it need not be prepared again.
    """
    old = {name: each for name in MAP_NAMES if isinstance(each := earlier.get(name), Obstacle)}
    before, known = map_in(earlier) or OccupancyMap(), {type(each.shape): each.shape for each in old.values()}
    same_size = shown.resolution == before.resolution
    same_cells = same_size and np.array_equal(shown.cells["key"], before.cells["key"])
    same_cubes = same_size and np.array_equal(shown.cubes, before.cubes)
    if same_cells and same_cubes and shown.has_grid_of(before):
        return old
    shapes: list[Shape] = []
    if len(shown.cells):
        radius = cell_radius(shown.resolution)
        shapes.append(known[PointCloud] if same_cells else PointCloud(shown.cells["center"], radius))
    if len(shown.cubes):
        shapes.append(known[Mesh] if same_cubes else _cube_mesh(shown.cubes, shown.resolution))
    named = zip(MAP_NAMES, shapes, strict=False)
    return {name: MapObstacle(name, shape, shown.pose, source=shown) for name, shape in named}
