"""Proving that a curve in joint space is free, at every instant.

Over an interval of length h, a point whose acceleration is at most A strays at most A h^2 / 8 from the chord
between its two ends. The chords of a body lie in the hull of its two poses. So that hull's distance, less the
stray, is a clearance that holds throughout. Intervals are halved until it is positive.
"""

import numpy as np

from komo_ros.collision.atlas import bernstein, gap_along, has_atlas
from komo_ros.collision.distance import Query, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.layout import Layout, must_stop
from komo_ros.collision.rates import JOINT_BOUNDS, acceleration_bound, joint_bounds
from komo_ros.collision.spheres import SPHERE, enclose, spheres_part
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inline_kernel, inner_kernel, kernel
from komo_ros.kinematics.chain import place_carriers

TOUCHING = 1e-6  # metres; anything nearer counts as contact, which also covers rounding
_MOST_HALVINGS = 24
_COARSEST = 0.02
_SNUG = 300  # convex queries for one distance
_LOOSENESS = 2.0  # a bound is refined while the slack behind it is more than this many times the bound

FINDING = np.dtype([("clearance", "f8"), ("where", "f8"), ("pair", "i8"), ("piece", "i8")])


@inner_kernel
def _place_on_quintic(layout: Layout, controls: Array, s: float, q: Array, end: int) -> None:
    weights = bernstein(s)
    for j in range(len(q)):
        q[j] = 0.0
        for k in range(6):
            q[j] += weights[k] * controls[k, j]
    place_carriers(layout.carriers, q, layout.poses[end])


@inline_kernel
def _swept_clearance(layout: Layout, index: int, stray: float, enough: float, last_try: bool) -> float:
    """Return a clearance that holds over the interval at the layout's poses, from the coarsest nodes that will do.

    One that is not positive means no more than that.
    """
    tolerance = _COARSEST
    while True:
        query = Query(stray, enough + stray, tolerance, max(0.05 * stray, 0.1 * TOUCHING), np.bool_(True), 0.0)  # type: ignore[arg-type]
        distance, slack = pair_distance(layout, index, query)
        if distance >= enough + stray:
            return enough
        if slack <= _LOOSENESS * (distance - stray) or slack == 0.0 or (slack <= stray and not last_try):
            return distance - stray
        tolerance = 0.25 * slack if slack > 1e-4 else 0.0


@inline_kernel
def _prove_pair(layout: Layout, index: int, controls: Array, bound: float, q: Array, finding: Record) -> bool:
    """Prove one pair free over one piece, or record where it cannot be. The layout's poses are the piece's ends."""
    level, number = 0, 0  # the interval is [number, number + 1] / 2^level
    while True:
        length = 0.5**level
        stray = bound * length * length / 8.0
        for end in range(2 if level else 0):
            _place_on_quintic(layout, controls, (number + end) * length, q, end)
        last_try = level >= _MOST_HALVINGS or stray < 1e-4 * TOUCHING
        before = layout.work[0]
        clearance = _swept_clearance(layout, index, stray, finding.clearance, last_try)
        if clearance >= finding.clearance or clearance > max(TOUCHING, 2.0 * stray) or last_try:
            if clearance < finding.clearance:
                # Two links that are as near at many places stay so, and claiming less spares measuring those again.
                is_snug = layout.work[0] - before > _SNUG and not layout.bodies[layout.pairs[index].b].in_scene
                finding.clearance = 0.25 * clearance if is_snug and clearance > 100 * TOUCHING else clearance
                finding.where, finding.pair = finding.piece + (number + 0.5) * length, index
            if not clearance > TOUCHING:
                return False
            if level == 0:
                return True
            while number & 1:
                level, number = level - 1, number >> 1
            if level == 0:
                for end in range(2):
                    _place_on_quintic(layout, controls, float(end), q, end)
                return True
            number += 1
        else:
            level, number = level + 1, 2 * number


@inline_kernel
def _is_on_atlas(layout: Layout, index: int, controls: Array, finding: Record) -> bool:
    """Return whether a pair's atlas proves it free over one piece."""
    if not has_atlas(layout.pairs[index]):
        return False
    clearance, share = gap_along(layout, index, controls)
    if TOUCHING < clearance < finding.clearance:
        finding.clearance, finding.where, finding.pair = clearance, finding.piece + share, index
    return clearance > TOUCHING


@kernel
def prove(layout: Layout, pieces: Array, findings: Records) -> bool:
    """Prove quintic Bezier `pieces` (S, 6, n) free for the pairs that move, from piece `findings[0].piece` on.

    The finding keeps the least clearance so far, its pair, and its place as piece plus fraction. Return False at
    a place that cannot be proven free.
    """
    finding, q = findings[0], np.empty(pieces.shape[2])
    bounds, descent = np.empty((len(layout.carriers), JOINT_BOUNDS)), np.empty(len(layout.carriers))
    spheres = np.empty(len(layout.bodies), SPHERE)
    while finding.piece < len(pieces):
        if must_stop(layout):
            return False
        controls = pieces[finding.piece]
        joint_bounds(layout.carriers, controls, bounds)
        layout.work[0] += 1 + len(layout.batches) // 4
        for end in range(2):
            _place_on_quintic(layout, controls, float(end), q, end)
        enclose(layout, bounds, descent, spheres)
        for i in range(len(layout.batches)):
            batch = layout.batches[i]
            if not batch.moves or spheres_part(layout, batch, spheres, finding.clearance):
                continue
            if batch.carrier:
                bound = acceleration_bound(layout.carriers, layout.bodies[batch.body], batch.carrier, bounds, descent)
            else:
                bound = spheres[batch.body].acceleration
            ball, reach = swept_ball(layout, batch, True), finding.clearance + bound / 8.0
            for index in range(batch.first, batch.end if batch_is_near(batch, ball, reach) else 0):
                if not pair_is_near(layout, index, ball, reach) or _is_on_atlas(layout, index, controls, finding):
                    continue
                if not _prove_pair(layout, index, controls, bound, q, finding):
                    return False
        finding.piece += 1
    return True
