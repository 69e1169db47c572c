"""Proving that a curve in joint space is free, at every instant.

Over an interval of length h, a point whose acceleration is at most A strays at most A h^2 / 8 from the chord
between its two ends. The chords of a body lie in the hull of its two poses. So that hull's distance, less the
stray, is a clearance that holds throughout. Intervals are halved until it is positive.
"""

import numpy as np

from komo_ros.collision.distance import Query, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.layout import Layout
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import kernel, lean_kernel
from komo_ros.common.vectors import norm, row
from komo_ros.kinematics.chain import place_carriers

TOUCHING = 1e-6  # metres; anything nearer counts as contact, which also covers rounding
_MOST_HALVINGS = 24
_COARSEST = 0.02
_LOOSENESS = 2.0  # a bound is refined while the slack behind it is more than this many times the bound

FINDING = np.dtype([("clearance", "f8"), ("where", "f8"), ("pair", "i8"), ("piece", "i8")])


@lean_kernel
def _joint_bounds(carriers: Records, controls: Array, out: Array) -> None:
    """Write to `out` (C, 3) bounds on each joint's |value| and first two derivatives, from Bezier control points."""
    degree = len(controls) - 1
    for c in range(len(carriers)):
        carrier, j = carriers[c], max(carriers[c].variable, 0)
        factor = carrier.multiplier if carrier.variable >= 0 else 0.0
        value = rate = bend = 0.0
        for k in range(degree + 1):
            value = max(value, abs(carrier.offset + factor * controls[k, j]))
            if k >= 1:
                rate = max(rate, abs(factor * (controls[k, j] - controls[k - 1, j])))
            if k >= 2:
                bend = max(bend, abs(factor * (controls[k, j] - 2.0 * controls[k - 1, j] + controls[k - 2, j])))
        out[c, 0], out[c, 1], out[c, 2] = value, degree * rate, degree * (degree - 1) * bend


@lean_kernel
def acceleration_bound(carriers: Records, body: Record, seen_from: int, bounds: Array, descent: Array) -> float:
    """Bound the acceleration of any point of `body` in the frame of carrier `seen_from`.

    The walk follows the tree from the body to that carrier. `lever` bounds the point's distance from the
    current joint, and `speed` its speed due to the joints already passed.
    """
    lever, speed, total = norm(row(body.box, 3)) + body.radius, 0.0, 0.0
    up, down, waiting = body.carrier, seen_from, 0
    while up != down or waiting:
        if down > up:
            descent[waiting], down, waiting = down, carriers[down].parent, waiting + 1
            continue
        rising = up > down
        if rising:
            c, up = up, carriers[up].parent
        else:
            waiting -= 1
            c = int(descent[waiting])
        offset, value, rate, bend = norm(row(carriers[c].origin, 3)), bounds[c, 0], bounds[c, 1], bounds[c, 2]
        lever += 0.0 if rising else offset
        if carriers[c].slides:
            total, speed, lever = total + bend, speed + rate, lever + value
        else:
            total, speed = total + bend * lever + rate * (2.0 * speed + rate * lever), speed + rate * lever
        lever += offset if rising else 0.0
    return total


@lean_kernel
def _place_on_quintic(layout: Layout, controls: Array, s: float, q: Array, end: int) -> None:
    r = 1.0 - s
    weights = r**5, 5.0 * r**4 * s, 10.0 * r**3 * s**2, 10.0 * r**2 * s**3, 5.0 * r * s**4, s**5
    for j in range(len(q)):
        q[j] = 0.0
        for k in range(6):
            q[j] += weights[k] * controls[k, j]
    place_carriers(layout.carriers, q, layout.poses[end])


@lean_kernel
def _swept_clearance(layout: Layout, index: int, stray: float, enough: float, last_try: bool) -> float:
    """Return a clearance that holds over the interval at the layout's poses, from the coarsest nodes that will do."""
    tolerance = _COARSEST
    while True:
        query = Query(0.0, enough + stray, tolerance, max(0.05 * stray, 0.1 * TOUCHING), np.bool_(True))  # type: ignore[arg-type]
        distance, slack = pair_distance(layout, index, query)
        if distance >= enough + stray:
            return enough
        if slack <= _LOOSENESS * (distance - stray) or slack == 0.0 or (slack <= stray and not last_try):
            return distance - stray
        tolerance = 0.25 * slack if slack > 1e-4 else 0.0


@lean_kernel
def _prove_pair(layout: Layout, index: int, controls: Array, bound: float, q: Array, finding: Record) -> bool:
    """Prove one pair free over one piece, or record where it cannot be. Leaves other poses in the layout."""
    level, number = 0, 0  # the interval is [number, number + 1] / 2^level
    while True:
        length = 0.5**level
        stray = bound * length * length / 8.0
        for end in range(2):
            _place_on_quintic(layout, controls, (number + end) * length, q, end)
        last_try = level >= _MOST_HALVINGS or stray < 1e-4 * TOUCHING
        clearance = _swept_clearance(layout, index, stray, finding.clearance, last_try)
        if clearance >= finding.clearance or clearance > max(TOUCHING, 2.0 * stray) or last_try:
            if clearance < finding.clearance:
                finding.clearance, finding.where, finding.pair = (
                    clearance,
                    finding.piece + (number + 0.5) * length,
                    index,
                )
            if not clearance > TOUCHING:
                return False
            while number & 1:
                level, number = level - 1, number >> 1
            if level == 0:
                return True
            number += 1
        else:
            level, number = level + 1, 2 * number


@kernel
def prove(layout: Layout, pieces: Array, findings: Records, most_work: int) -> bool:
    """Prove quintic Bezier `pieces` (S, 6, n) free for the pairs that move, from piece `findings[0].piece` on.

    The finding keeps the least clearance so far, its pair, and its place as piece plus fraction. Return False at
    a place that cannot be proven free. Once the layout's work passes `most_work`, return early, to be called again.
    """
    finding, q = findings[0], np.empty(pieces.shape[2])
    bounds, descent = np.empty((len(layout.carriers), 3)), np.empty(len(layout.carriers))
    while finding.piece < len(pieces) and layout.work[0] <= most_work:
        controls, placed = pieces[finding.piece], False
        _joint_bounds(layout.carriers, controls, bounds)
        layout.work[0] += 1 + len(layout.batches) // 4
        for i in range(len(layout.batches)):
            batch = layout.batches[i]
            if not batch.moves:
                continue
            for end in range(0 if placed else 2):
                _place_on_quintic(layout, controls, float(end), q, end)
            bound = acceleration_bound(layout.carriers, layout.bodies[batch.body], batch.carrier, bounds, descent)
            ball, reach, placed = swept_ball(layout, batch, np.bool_(True)), finding.clearance + bound / 8.0, True  # type: ignore[arg-type]
            for index in range(batch.first, batch.end if batch_is_near(batch, ball, reach) else 0):
                if not pair_is_near(layout, index, ball, reach):
                    continue
                if (
                    placed
                    and _swept_clearance(layout, index, bound / 8.0, finding.clearance, np.bool_(False))  # type: ignore[arg-type]
                    >= finding.clearance
                ):  # type: ignore[arg-type]
                    continue
                placed = False
                if not _prove_pair(layout, index, controls, bound, q, finding):
                    return False
        finding.piece += 1
    return True
