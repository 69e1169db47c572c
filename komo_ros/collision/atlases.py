"""Choosing the pairs of links that get an atlas, and making those, once for a robot."""

import numpy as np

from komo_ros.collision.atlas_proof import prove_atlas
from komo_ros.collision.charts import CLOSE
from komo_ros.collision.layout import ATLAS, ATLAS_CELLS, Atlases, Layout
from komo_ros.collision.linked import Linked
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.relief import relief_of
from komo_ros.common.arrays import Record, Records

_COSTLY = 10  # convex queries for one distance; a pair that takes fewer needs no atlas
_CLAIM = 0.5  # the share of its usual distance that is sought for a pair
_BLOCK = 8  # cells along the side of a block, which is given up if the links touch at all its corners
_MOST_WORK, _MOST_FOR_ONE, _MOST_ATLASES = 4_000_000, 1_000_000, 64  # a million take about a second


def blank_atlas(linked: Linked) -> Records:
    """Return one atlas with a pair's grid, which claims nothing."""
    atlas = np.zeros(1, ATLAS)
    atlas["joints"], atlas["wraps"], atlas["low"] = linked.joints, linked.wraps, linked.spans[0]
    atlas["scale"] = ATLAS_CELLS / (linked.spans[1] - linked.spans[0]) * (1, linked.joints[0] != linked.joints[1])
    return atlas


def _give_up_collisions(linked: Linked, atlas: Record) -> None:
    touches = linked.on_grid(ATLAS_CELLS // _BLOCK, 0.0) <= TOUCHING
    blocks = touches[1:, 1:] & touches[1:, :-1] & touches[:-1, 1:] & touches[:-1, :-1]
    atlas["gaps"][blocks.repeat(_BLOCK, axis=0).repeat(_BLOCK, axis=1)] = 0.0


def _atlas(linked: Linked) -> Records | None:
    """Return the atlas of a pair that is snug and costly, unless that too would cost too much."""
    layout, before = linked.layout, linked.layout.work[0]
    distances = linked.at_samples(0.0)
    free = distances[distances > TOUCHING]
    if layout.work[0] - before < _COSTLY * len(distances) or not len(free) or free.max() >= CLOSE:
        return None
    atlas = (made := blank_atlas(linked))[0]
    atlas["gaps"][:, : ATLAS_CELLS if atlas["scale"][1] else 1] = _CLAIM * np.quantile(free, 0.25)
    if len(free) < len(distances):
        _give_up_collisions(linked, atlas)
    if not prove_atlas(layout, linked.pair, made, layout.work[0] + _MOST_FOR_ONE) or not atlas["gaps"].any():
        return None
    atlas["is_whole"] = np.count_nonzero(atlas["gaps"]) == ATLAS_CELLS ** np.count_nonzero(atlas["scale"])
    if len(free) < len(distances) and not atlas["is_whole"]:
        atlas["has_relief"], atlas["relief"] = True, relief_of(atlas)
    return made


def make_atlases(layout: Layout, snug: list[Linked]) -> Atlases:
    """Return atlases for those of the `snug` pairs that gain by one, given the layout of the robot alone."""
    numbers, made = np.full((len(layout.bodies),) * 2, -1, np.int32), list[bytes]()
    most_work = layout.work[0] + _MOST_WORK
    for linked in snug:
        if layout.work[0] < most_work and len(made) < _MOST_ATLASES and (atlas := _atlas(linked)) is not None:
            numbers[linked.shapes] = len(made)
            made.append(atlas.tobytes())
    return Atlases(np.frombuffer(bytearray().join(made), ATLAS), numbers)
