"""The two encodings of an `OcTree` in the `data` of an octomap_msgs/Octomap.

Both list records depth first from the root. The full one has five bytes for every node: its log-odds, and a bit for
each child that follows. The binary one has two bytes for every inner node: two bits for the kind of each child.

Everything here works on whole arrays, with NumPy's checks of every index, so bad data can at worst be refused.
"""

import numpy as np
from numpy.typing import NDArray

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.description.shapes import Pose
from komo_ros.occupancy.grid import CUBE, DEPTH, OccupancyMap, lowest_corners, new_cells
from komo_ros.occupancy.tuning import TUNING

TREE_TYPE = "OcTree"
MOST_RECORDS = 4_000_000
MOST_CELLS = 1_000_000
MOST_CUBES = 10_000

_RESOLUTIONS = 1e-4, 10.0  # metres
_NODE = np.dtype([("log_odds", "<f4"), ("children", "u1")])
_OCCUPIED, _INNER = 2, 3  # kinds of child in the binary encoding
_CERTAIN = 3.5  # log-odds; about the most that OctoMap gives a cell
_TOO_DEEP = f"the tree is deeper than {DEPTH} levels"

_Masks = NDArray[np.uint8]  # a bit for each of a node's eight children
_BYTES = np.arange(256, dtype=np.uint8)
_COUNTS = np.unpackbits(_BYTES[:, None], axis=1).sum(axis=1, dtype=np.int32)


def _children(masks: _Masks) -> tuple[IntArray, IntArray]:
    """Return for each set bit, in order, the index of its mask and the number of the child."""
    bits = np.flatnonzero(np.unpackbits(masks, bitorder="little"))
    return bits >> 3, bits & 7


def _of_kind(pairs: _Masks, kind: int) -> _Masks:
    """Return the children of one kind in binary records (R, 2)."""
    table = np.packbits((_BYTES[:, None] >> 2 * np.arange(4) & 3) == kind, axis=1, bitorder="little")[:, 0]
    return np.asarray(table[pairs[:, 0]] | table[pairs[:, 1]] << 4)


def _place(masks: _Masks) -> tuple[IntArray, IntArray]:
    """Return the first key and the level of each record, given the children whose records follow it.

    A recursive reader would keep a stack of the children that it still awaits, and each record would be the one on top.
    The stack's height is a running sum. At each height, the n-th child that is put there is the n-th that is taken.
    """
    counts = _COUNTS[masks]
    heights = 1 + np.cumsum(counts - 1)  # after each record
    if heights[:-1].min(initial=1) <= 0:
        raise InvalidInput("there are bytes after the end of the tree")
    if heights[-1]:
        raise InvalidInput("the tree is cut short")
    if heights.max() > 8 * DEPTH:
        raise InvalidInput(_TOO_DEEP)
    (parents, numbers), firsts = _children(masks), np.cumsum(counts) - counts
    put_at = heights[parents] - (np.arange(len(parents)) - firsts[parents])
    put, taken = (np.argsort(each.astype(np.uint8), kind="stable") for each in (put_at, heights[:-1]))
    record_of = np.empty(len(parents), np.int64)  # for each child
    record_of[put] = taken + 1

    keys, levels, nodes = np.zeros(len(masks), np.int64), np.full(len(masks), DEPTH), np.zeros(1, np.int64)
    for level in reversed(range(DEPTH)):
        own = counts[nodes]
        children = np.repeat(firsts[nodes] - np.cumsum(own) + own, own) + np.arange(own.sum())
        nodes = record_of[children]
        keys[nodes], levels[nodes] = keys[parents[children]] | numbers[children] << 3 * level, level
    if counts[nodes].any():
        raise InvalidInput(_TOO_DEEP)
    return keys, levels


def _binary_leaves(data: _Masks) -> tuple[IntArray, IntArray]:
    if not data[:2].any():  # OctoMap reads that as a root that is occupied, and never writes it otherwise
        raise InvalidInput("the root has no children; an empty map has no data")
    occupied = _of_kind(pairs := data.reshape(-1, 2), _OCCUPIED)
    sizes.require_at_most(int(_COUNTS[occupied].sum()), MOST_CELLS + MOST_CUBES, "occupied leaves")
    (keys, levels), (parents, numbers) = _place(_of_kind(pairs, _INNER)), _children(occupied)
    if not levels.all():
        raise InvalidInput(_TOO_DEEP)
    return keys[parents] | numbers << 3 * (levels[parents] - 1), levels[parents] - 1


def _full_leaves(data: _Masks) -> tuple[IntArray, IntArray]:
    nodes = data.view(_NODE)
    is_leaf = nodes["children"] == 0
    with np.errstate(invalid="ignore"):
        if np.isnan(nodes["log_odds"][is_leaf]).any():
            raise InvalidInput("the log-odds of a leaf is not a number")
        occupied = is_leaf & (nodes["log_odds"] >= 0)
    sizes.require_at_most(int(occupied.sum()), MOST_CELLS + MOST_CUBES, "occupied leaves")
    keys, levels = _place(nodes["children"].copy())
    return keys[occupied], levels[occupied]


def read_octomap(data: bytes, resolution: float, pose: Pose, *, binary: bool) -> OccupancyMap:
    """Return the occupied part of a tree whose origin is at `pose`. `data` may be any buffer of bytes."""
    if not len(data):
        return OccupancyMap()
    resolution, size = checks.number(resolution, "the resolution", *_RESOLUTIONS), 2 if binary else _NODE.itemsize
    sizes.require_at_most(len(data) // size, MOST_RECORDS, "nodes")
    if len(data) % size:
        encoding = "binary" if binary else "full"
        raise InvalidInput(f"{len(data):,} bytes are not whole nodes, which have {size} in the {encoding} encoding")
    keys, levels = (_binary_leaves if binary else _full_leaves)(np.frombuffer(data, np.uint8))
    is_large = levels > TUNING.expanded_level
    sizes.require_at_most(int(is_large.sum()), MOST_CUBES, "large occupied leaves")
    sizes.require_at_most(int((8 ** levels[~is_large]).sum()), MOST_CELLS, "occupied cells")
    cubes = np.zeros(int(is_large.sum()), CUBE)
    cubes["key"], cubes["level"] = keys[is_large], levels[is_large]
    split = [keys[levels == level, None] + np.arange(8**level) for level in range(TUNING.expanded_level + 1)]
    keys = np.sort(np.concatenate(split, axis=None))
    cells = new_cells(keys, (lowest_corners(keys) + 0.5) * resolution)
    return OccupancyMap(resolution, pose, cells, np.sort(cubes, order="key"))


def write_octomap(source: OccupancyMap) -> bytes:
    """Return a map in the full encoding, as MoveIt sends it. All that is not occupied is unknown in it."""
    if source.is_empty:
        return b""
    cubes = source.cubes
    ends = np.append(cubes["key"] + 8 ** cubes["level"], 0)
    in_cube = source.cells["key"] < ends[cubes["key"].searchsorted(source.cells["key"], "right") - 1]
    paths = source.without(in_cube).cells["key"]  # of one level's nodes, from the root down to them
    layers = [(paths, np.zeros(len(paths), np.int64))]
    for level in range(1, DEPTH + 1):
        firsts = np.flatnonzero(np.diff(paths >> 3, prepend=-1))
        masks = np.add.reduceat(1 << (paths & 7), firsts)
        leaves = cubes["key"][cubes["level"] == level] >> 3 * level
        places = (paths := paths[firsts] >> 3).searchsorted(leaves)
        paths = np.insert(paths, places, leaves)
        layers.append((paths << 3 * level, np.insert(masks, places, 0)))
    keys, masks = map(np.concatenate, zip(*reversed(layers), strict=True))
    nodes = np.empty(len(keys), _NODE)
    nodes["log_odds"], nodes["children"] = _CERTAIN, masks[np.argsort(keys, kind="stable")]  # parents first
    return nodes.tobytes()
