"""Whether a state or a straight motion looks free to a search. It is a good guess; only the validator gives proof."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.atlas import is_proven_apart
from komo_ros.collision.charts import is_passed_over
from komo_ros.collision.distance import Query, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.layout import COARSE, Layout
from komo_ros.collision.relief import DOUBT, goes_by_relief, height
from komo_ros.collision.screen import SWEEPS, screen
from komo_ros.common.arrays import Array, Record
from komo_ros.common.jit import inline_kernel, inner_kernel, shared_kernel
from komo_ros.common.lanes import item, plus_times, set_item
from komo_ros.common.tracing import LANES
from komo_ros.kinematics.chain import place_carriers

_ROOM = 3e-3  # metres; a pair this far apart needs no finer nodes
_FINE = 5e-4  # metres; the slack of nodes that are fine enough to show a depth
_MOST_PIECES, _PIECES_AT_ONCE = 10_000, 5


class Probe(NamedTuple):
    """How a search decides that a motion is free."""

    clearance: float  # metres; must be positive
    tolerance: float  # as in a distance query
    stride: float  # the joint-space length of one sweep


@inline_kernel
def rests(pair: Record, distance: float) -> bool:
    """Return whether a pair that is too near, at this padded distance, could be so at or near an end.

    Within the padding any distance will do, since it may be another body of the same two things that rests.
    """
    return bool(pair.resting > 0.0 and distance + pair.padding >= -pair.resting - 1e-5)


@inner_kernel
def _is_blocked(layout: Layout, probe: Probe, index: int, sweeps: bool) -> bool:
    """Return whether a pair lacks the clearance at the layout's poses, and nothing excuses that."""
    pair, clearance = layout.pairs[index], probe.clearance
    is_exact = not sweeps and probe.tolerance == 0.0  # such a state may lie past a limit, and off the pair's atlas
    if (not is_exact and is_passed_over(layout, pair, probe.tolerance)) or (
        pair_distance(layout, index, Query(clearance, clearance, probe.tolerance, 0.1 * clearance, sweeps, 0.0))[0]
        >= clearance
    ):
        return False
    if (pair.give if sweeps else pair.resting) == 0.0:
        return True
    distance = pair_distance(layout, index, Query(-np.inf, clearance, _FINE, 1e-6, sweeps, 0.0))[0]
    return bool(distance + pair.give < clearance) if sweeps else not rests(pair, distance)


@shared_kernel
def state_is_free(layout: Layout, probe: Probe, q: Array) -> bool:
    """Return whether all pairs that can move keep the probe's clearance at `q`, rest, or are apart by their atlas."""
    place_carriers(layout.carriers, q, layout.poses[0])
    layout.work[0] += 1 + len(layout.batches) // 16
    for i in range(len(layout.batches) - 1, -1, -1):  # the outermost links hit things most often
        batch = layout.batches[i]
        ball = swept_ball(layout, batch, False)
        if batch.moves and batch_is_near(batch, ball, probe.clearance):
            for index in range(batch.first, batch.end):
                if (
                    pair_is_near(layout, index, ball, probe.clearance)
                    and not is_proven_apart(layout, index, q)
                    and _is_blocked(layout, probe, index, False)
                ):
                    return False
    return True


@inline_kernel
def _place_between(layout: Layout, start: Array, end: Array, share: float, side: int) -> None:
    for j in range(len(start)):
        layout.state[j] = start[j] + share * (end[j] - start[j])
    place_carriers(layout.carriers, layout.state, layout.poses[side])


@shared_kernel
def free_share(layout: Layout, probe: Probe, start: Array, end: Array, least: float) -> float:
    """Return the share of the straight motion from `start` to `end` that is free. One means all of it.

    Once it is known to be below `least`, any smaller value will do.
    """
    length = 0.0
    for j in range(len(start)):
        length += (end[j] - start[j]) ** 2
    pieces, shares, done = min(int(np.sqrt(length) / probe.stride) + 1, _MOST_PIECES), layout.lane_shares, 0
    while done < pieces:
        batch = min(pieces - done, _PIECES_AT_ONCE)
        parts = SWEEPS // batch
        for lane in range(LANES):
            shares[0, lane] = (done + min(lane / parts, batch)) / pieces
        for j in range(len(start)):
            set_item(layout.lane_states, j, plus_times(start[j], item(shares, 0), end[j] - start[j]))
        needed = parts * max(int(np.ceil(least * pieces)) - done, 1)
        (count, blocked), placed = screen(layout, probe.clearance, probe.tolerance, parts * batch, needed), -1
        if blocked <= min(needed, parts * batch):
            return done / pieces
        for piece in range(batch):
            if blocked <= parts * (piece + 1):
                return done / pieces
            for k in range(count):
                if (layout.suspects[k, 1] >> (parts * piece)) & ((1 << parts) - 1):
                    for mark in range(max(done, placed + 1), done + 2):  # a sweep's ends may come in any order
                        _place_between(layout, start, end, mark / pieces, mark & 1)
                    placed = done + 1
                    if _is_blocked(layout, probe, layout.suspects[k, 0], True):
                        return done / pieces
            done += 1
    return 1.0


@inline_kernel
def _sharpened(layout: Layout, index: int, reach: float, tolerance: float) -> float:
    pair, still = layout.pairs[index], np.bool_(False)
    if pair.resting + pair.give > 0.0:
        distance = pair_distance(layout, index, Query(-np.inf, _FINE, _FINE, 1e-6, still, 0.0))[0]  # type: ignore[arg-type]
        if distance < _FINE and (pair.give > 0.0 or rests(pair, distance)):
            pair.give, pair.tolerance = max(pair.give, _ROOM - distance), min(pair.tolerance, _FINE)
            return distance
    while True:
        distance, slack = pair_distance(layout, index, Query(0.0, reach, tolerance, 1e-7, still, 0.0))  # type: ignore[arg-type]
        if slack == 0.0 or distance >= min(slack, _ROOM):
            return distance
        pair.tolerance = 0.5 * slack if slack > 1e-4 else 0.0


@shared_kernel
def sharpen(layout: Layout, states: Array, reach: float, tolerance: float, distances: Array) -> float:
    """Write each pair's least distance at any of `states`, up to `reach`. Return the least of all, plus its give.

    A pair whose coarse nodes hide much of its distance there is given a finer tolerance from now on, so that a
    free start or goal looks free to the search and to the optimizer. Likewise a pair that rests there gets give.
    A pair that goes by its relief gets that as its distance, and no part in the least.
    """
    least = reach
    for index in range(len(distances)):
        distances[index] = reach
    for s in range(len(states)):
        place_carriers(layout.carriers, states[s], layout.poses[0])
        for i in range(len(layout.batches)):
            batch = layout.batches[i]
            ball = swept_ball(layout, batch, False)
            for index in range(batch.first, batch.end if batch.moves and batch_is_near(batch, ball, reach) else 0):
                pair = layout.pairs[index]
                if not pair_is_near(layout, index, ball, reach) or is_passed_over(layout, pair, tolerance):
                    continue
                if goes_by_relief(layout, pair, tolerance):
                    atlas = layout.atlases[pair.atlas]
                    distance = height(atlas, states[s, atlas.joints[0]], states[s, atlas.joints[1]])[0]
                    if distance >= DOUBT:
                        distances[index] = min(distances[index], distance)
                        continue
                    pair.tolerance = 0.5 * COARSE  # the state is in a gap too narrow for the atlas
                distance = _sharpened(layout, index, reach, tolerance)
                distances[index], least = min(distances[index], distance), min(least, distance + pair.give)
    return least
