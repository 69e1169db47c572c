"""What a first, coarse try sees of two snug links that can collide: how far their joints are from doing so.

The true distance of such links only ripples with their facets, and is costly. An atlas's relief is instead the number
of cells to the edge of what it proves, with a sign, as if each were a few millimetres. No proof reads it.
"""

import numpy as np
from scipy import ndimage

from komo_ros.collision.atlas import place_on
from komo_ros.collision.layout import ATLAS_CELLS, COARSE, Layout
from komo_ros.common.arrays import Array, Record
from komo_ros.common.jit import inline_kernel, inner_kernel
from komo_ros.common.tracing import LANES

_RISE = 3e-3  # metres for each cell
DOUBT = -1.5 * _RISE  # a state that is free may be this low, since the cells along the edge are not proven


def relief_of(atlas: Record) -> Array:
    """Return the heights at the corners of the cells. Some cells must be proven, and some not."""
    proven = atlas["gaps"] > 0 if atlas["scale"][1] else np.repeat(atlas["gaps"][:, :1] > 0, ATLAS_CELLS, axis=1)
    for axis, wraps in enumerate(atlas["wraps"]):
        proven = proven.take(np.arange(-ATLAS_CELLS, 2 * ATLAS_CELLS), axis, mode="wrap" if wraps else "clip")
    cells = ndimage.distance_transform_edt(proven) - ndimage.distance_transform_edt(~proven)
    cells -= 0.5 * np.sign(cells)
    around = cells[ATLAS_CELLS - 1 : 2 * ATLAS_CELLS + 1, ATLAS_CELLS - 1 : 2 * ATLAS_CELLS + 1]
    return np.asarray(_RISE * (around[1:, 1:] + around[1:, :-1] + around[:-1, 1:] + around[:-1, :-1]) / 4)


@inline_kernel
def goes_by_relief(layout: Layout, pair: Record, tolerance: float) -> bool:
    """Return whether a search or an optimizer with this tolerance reads a pair's relief in place of its shapes."""
    is_coarse = min(tolerance, pair.tolerance) >= COARSE and pair.give == 0.0
    return bool(pair.atlas >= 0 and is_coarse and layout.atlases[pair.atlas].has_relief)


@inline_kernel
def _within_cell(atlas: Record, axis: int, value: float) -> tuple[int, float]:
    place = place_on(atlas, axis, value)
    place = place - ATLAS_CELLS * np.floor(place / ATLAS_CELLS) if atlas.wraps[axis] else place
    place = min(place, ATLAS_CELLS - 1e-6) if place > 0.0 else 0.0
    return int(place), place - int(place)


@inner_kernel
def height(atlas: Record, first: float, second: float) -> tuple[float, float, float]:
    """Return the relief at these values of the two joints, and its derivative by each."""
    (i, u), (j, v) = _within_cell(atlas, 0, first), _within_cell(atlas, 1, second)
    near, far = atlas.relief[i, j + 1] - atlas.relief[i, j], atlas.relief[i + 1, j + 1] - atlas.relief[i + 1, j]
    low, high = atlas.relief[i, j] + v * near, atlas.relief[i + 1, j] + v * far
    return low + u * (high - low), (high - low) * atlas.scale[0], (near + u * (far - near)) * atlas.scale[1]


@inline_kernel
def height_in_lane(layout: Layout, pair: Record, lane: int) -> tuple[float, float, float]:
    """As `height`, at one of the layout's `lane_states`."""
    atlas, states = layout.atlases[pair.atlas], layout.lane_states
    return height(atlas, np.float64(states[atlas.joints[0], lane]), np.float64(states[atlas.joints[1], lane]))


@inner_kernel
def sunken_lanes(layout: Layout, pair: Record) -> int:
    """Return a bit for each of the layout's `lane_states` that looks like a collision."""
    bits = 0
    for lane in range(LANES):
        bits |= (height_in_lane(layout, pair, lane)[0] < DOUBT) << lane
    return bits
