"""Proving that a curve in joint space is free, at every instant.

Over an interval of length h, a point whose acceleration is at most A strays at most A h^2 / 8 from the chord
between its two ends. The chords of a body lie in the hull of its two poses. So that hull's distance, less the
stray, is a clearance that holds throughout. Intervals are halved until it is positive.
"""

import numpy as np

from komo_ros.collision.distance import Query, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.model import CollisionData, must_stop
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
def _place_on_quintic(data: CollisionData, controls: Array, s: float, q: Array, end: int) -> None:
    r = 1.0 - s
    weights = r**5, 5.0 * r**4 * s, 10.0 * r**3 * s**2, 10.0 * r**2 * s**3, 5.0 * r * s**4, s**5
    for j in range(len(q)):
        q[j] = 0.0
        for k in range(6):
            q[j] += weights[k] * controls[k, j]
    place_carriers(data.carriers, q, data.poses[end])


@inline_kernel
def _swept_clearance(data: CollisionData, index: int, stray: float, enough: float, last_try: bool) -> float:
    """Return a clearance that holds over the interval at the data's poses, from the coarsest nodes that will do.

    One that is not positive means no more than that.
    """
    tolerance = _COARSEST
    while True:
        query = Query(stray, enough + stray, tolerance, max(0.05 * stray, 0.1 * TOUCHING), np.bool_(True), 0.0)  # type: ignore[arg-type]
        distance, slack = pair_distance(data, index, query)
        if distance >= enough + stray:
            return enough
        if slack <= _LOOSENESS * (distance - stray) or slack == 0.0 or (slack <= stray and not last_try):
            return distance - stray
        tolerance = 0.25 * slack if slack > 1e-4 else 0.0


@inline_kernel
def _prove_pair(data: CollisionData, index: int, controls: Array, bound: float, q: Array, finding: Record) -> bool:
    """Prove one pair free over one piece, or record where it cannot be. The data's poses are the piece's ends."""
    level, number = 0, 0  # the interval is [number, number + 1] / 2^level
    while True:
        length = 0.5**level
        stray = bound * length * length / 8.0
        for end in range(2 if level else 0):
            _place_on_quintic(data, controls, (number + end) * length, q, end)
        last_try = level >= _MOST_HALVINGS or stray < 1e-4 * TOUCHING
        before = data.work[0]
        clearance = _swept_clearance(data, index, stray, finding.clearance, last_try)
        if clearance >= finding.clearance or clearance > max(TOUCHING, 2.0 * stray) or last_try:
            if clearance < finding.clearance:
                # Two links that are as near at many places stay so, and claiming less spares measuring those again.
                is_snug = data.work[0] - before > _SNUG and not data.bodies[data.pairs[index].b].in_scene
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
                    _place_on_quintic(data, controls, float(end), q, end)
                return True
            number += 1
        else:
            level, number = level + 1, 2 * number


@kernel
def prove(data: CollisionData, pieces: Array, findings: Records) -> bool:
    """Prove quintic Bezier `pieces` (S, 6, n) free for the pairs that move, from piece `findings[0].piece` on.

    The finding keeps the least clearance so far, its pair, and its place as piece plus fraction. Return False at
    a place that cannot be proven free.
    """
    finding, q = findings[0], np.empty(pieces.shape[2])
    bounds, descent = np.empty((len(data.carriers), JOINT_BOUNDS)), np.empty(len(data.carriers))
    spheres = np.empty(len(data.bodies), SPHERE)
    while finding.piece < len(pieces):
        if must_stop(data):
            return False
        controls = pieces[finding.piece]
        joint_bounds(data.carriers, controls, bounds)
        data.work[0] += 1 + len(data.batches) // 4
        for end in range(2):
            _place_on_quintic(data, controls, float(end), q, end)
        enclose(data, bounds, descent, spheres)
        for i in range(len(data.batches)):
            batch = data.batches[i]
            if not batch.moves or spheres_part(data, batch, spheres, finding.clearance):
                continue
            if batch.carrier:
                bound = acceleration_bound(data.carriers, data.bodies[batch.body], batch.carrier, bounds, descent)
            else:
                bound = spheres[batch.body].acceleration
            ball, reach = swept_ball(data, batch, True), finding.clearance + bound / 8.0
            for index in range(batch.first, batch.end if batch_is_near(batch, ball, reach) else 0):
                if not pair_is_near(data, index, ball, reach):
                    continue
                if not _prove_pair(data, index, controls, bound, q, finding):
                    return False
        finding.piece += 1
    return True
