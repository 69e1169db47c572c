"""Reading an atlas: how far apart two links are proven to be, in each cell of a grid over the joints between them.

Two meshes that fit snugly cost hundreds of convex queries wherever they are measured. If only one or two joints move
them against each other, `atlas_proof.py` does that work once. A cell that holds zero, and all that is off the grid,
tells nothing.
"""

import numpy as np

from komo_ros.collision.layout import ATLAS_CELLS, Layout
from komo_ros.common.arrays import Array, IntArray, Record
from komo_ros.common.jit import inline_kernel, inner_kernel, lean_kernel

_ROUNDING = 1e-6  # cells
_FURTHEST = 1e7  # cells; beyond them rounding could pick the wrong turn's cell
_MOST_PARTS = 1000


@inline_kernel
def place_on(atlas: Record, axis: int, value: float) -> float:
    """Return a joint's value in cells from the grid's edge."""
    return float((value - atlas.low[axis]) * atlas.scale[axis])


@inline_kernel
def _cells(atlas: Record, axis: int, one: float, other: float, stray: float) -> tuple[int, int]:
    """Return the range of cells within `stray` of two places and all between. It is empty if any is off the grid."""
    low, high = min(one, other) - stray - _ROUNDING, max(one, other) + stray + _ROUNDING
    if atlas.scale[axis] == 0.0:
        return 0, 1
    if not (abs(one) < _FURTHEST and abs(other) < _FURTHEST and stray < ATLAS_CELLS):
        return 0, 0
    if not atlas.wraps[axis] and (low < 0.0 or high >= ATLAS_CELLS):
        return 0, 0
    return int(np.floor(low)), int(np.floor(high)) + 1


@inner_kernel
def _least(atlas: Record, rows: tuple[int, int], columns: tuple[int, int]) -> float:
    least = np.inf
    for i in range(rows[0], rows[1]):
        for j in range(columns[0], columns[1]):
            least = min(least, atlas.gaps[i % ATLAS_CELLS, j % ATLAS_CELLS])
    return least if least < np.inf else 0.0


@inline_kernel
def has_atlas(pair: Record) -> bool:
    """Return whether an atlas speaks for a pair. It knows of no clearance to keep."""
    return bool(pair.atlas >= 0 and pair.padding == 0.0)


@inner_kernel
def is_proven_apart(layout: Layout, index: int, q: Array) -> bool:
    """Return whether a pair has an atlas, which shows its surfaces apart at `q`."""
    if not has_atlas(layout.pairs[index]):
        return False
    atlas = layout.atlases[layout.pairs[index].atlas]
    u, v = place_on(atlas, 0, q[atlas.joints[0]]), place_on(atlas, 1, q[atlas.joints[1]])
    return _least(atlas, _cells(atlas, 0, u, u, 0.0), _cells(atlas, 1, v, v, 0.0)) > 0.0


@lean_kernel
def drop_proven(layout: Layout, pairs: IntArray, q: Array) -> int:
    """Move those of the pairs that are not proven apart at `q` to the front, and return their count."""
    count = 0
    for index in pairs:
        pairs[count] = index
        count += not is_proven_apart(layout, index, q)
    return count


@inline_kernel
def _rates(atlas: Record, axis: int, controls: Array) -> tuple[float, float]:
    """Bound the speed and the acceleration of a quintic along an axis, in cells."""
    j, rate, bend = atlas.joints[axis], 0.0, 0.0
    for k in range(5):
        rate = max(rate, abs(controls[k + 1, j] - controls[k, j]))
    for k in range(4):
        bend = max(bend, abs(controls[k + 2, j] - 2.0 * controls[k + 1, j] + controls[k, j]))
    return 5.0 * rate * atlas.scale[axis], 20.0 * bend * atlas.scale[axis]


@inline_kernel
def bernstein(s: float) -> tuple[float, float, float, float, float, float]:
    """Return the weights of a quintic's control points at `s`."""
    r = 1.0 - s
    return r**5, 5.0 * r**4 * s, 10.0 * r**3 * s**2, 10.0 * r**2 * s**3, 5.0 * r * s**4, s**5


@inner_kernel
def _places_at(atlas: Record, controls: Array, s: float) -> tuple[float, float]:
    weights, u, v = bernstein(s), 0.0, 0.0
    for k in range(6):
        u, v = u + weights[k] * controls[k, atlas.joints[0]], v + weights[k] * controls[k, atlas.joints[1]]
    return place_on(atlas, 0, u), place_on(atlas, 1, v)


@inner_kernel
def gap_along(layout: Layout, index: int, controls: Array) -> tuple[float, float]:
    """Return a distance that a pair keeps all along a quintic Bezier curve (6, n), or zero, and where it is least.

    The pair must have an atlas. The curve is cut into parts of a cell or two, each of which stays near its chord.
    """
    atlas = layout.atlases[layout.pairs[index].atlas]
    (rate_u, bend_u), (rate_v, bend_v) = _rates(atlas, 0, controls), _rates(atlas, 1, controls)
    if not rate_u + rate_v < _MOST_PARTS:
        return 0.0, 0.0
    parts, least, where = int(0.5 * max(rate_u, rate_v)) + 1, np.inf, 0.0
    share, (u, v) = 1.0 / (8.0 * parts * parts), _places_at(atlas, controls, 0.0)
    for part in range(parts):
        next_u, next_v = _places_at(atlas, controls, (part + 1) / parts)
        gap = _least(atlas, _cells(atlas, 0, u, next_u, share * bend_u), _cells(atlas, 1, v, next_v, share * bend_v))
        if gap < least:
            least, where = gap, (part + 0.5) / parts
        u, v = next_u, next_v
    return least, where
