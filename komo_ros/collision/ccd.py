"""Proving that a curve in joint space is free, at every instant.

Over an interval of length h, a point whose acceleration is at most A strays at most A h^2 / 8 from the chord
between its two ends. The chords of a body lie in the hull of its two poses. So that hull's distance, less the
stray, is a clearance that holds throughout. Intervals are halved until it is positive.

Bounds on how fast anything on the robot moves, seen from anywhere on it, over a Bezier curve in joint space.

The proof's first look at two bodies that both move: a sphere in the world that holds each throughout a piece.

Most pairs of a large robot are parted by these, which spares bounding how one moves as seen from the other.
"""

import numpy as np

from komo_ros.collision.distance import DistanceRequest, batch_is_near, pair_distance, pair_is_near, swept_ball
from komo_ros.collision.model import CollisionData, must_stop
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, shared_kernel
from komo_ros.jit.vectors import add, apply, dot, load, norm, row, scale, sub, vector
from komo_ros.kinematics.forward import forward_kinematics

JOINT_BOUNDS = 4  # the value and three derivatives


SPHERE = np.dtype([("center", "f8", (3,)), ("radius", "f8"), ("acceleration", "f8")])


TOUCHING = 1e-6  # metres; anything nearer counts as contact, which also covers rounding
_MOST_HALVINGS = 24
_COARSEST = 0.02
_SNUG = 300  # convex queries for one distance
_LOOSENESS = 2.0  # a bound is refined while the slack behind it is more than this many times the bound

FINDING = np.dtype([("clearance", "f8"), ("where", "f8"), ("pair", "i8"), ("piece", "i8")])


@shared_kernel
def joint_bounds(bodies: Records, controls: Array, out: Array) -> None:
    """Write to `out` (C, 4) bounds on each joint's |value| and derivatives over a quintic with these `controls`."""
    for c in range(len(bodies)):
        body, j = bodies[c], max(bodies[c].variable, 0)
        factor = body.multiplier if body.variable >= 0 else 0.0
        value = rate = bend = jolt = 0.0
        for k in range(6):
            value = max(value, abs(body.offset + factor * controls[k, j]))
        for k in range(5):
            rate = max(rate, abs(controls[k + 1, j] - controls[k, j]))
        for k in range(4):
            bend = max(bend, abs(controls[k + 2, j] - 2.0 * controls[k + 1, j] + controls[k, j]))
        for k in range(3):
            jolt = max(jolt, abs(controls[k + 3, j] - 3.0 * (controls[k + 2, j] - controls[k + 1, j]) - controls[k, j]))
        size = abs(factor)
        out[c, 0], out[c, 1], out[c, 2], out[c, 3] = value, 5.0 * size * rate, 20.0 * size * bend, 60.0 * size * jolt


@inline_kernel
def chain_bounds(
    bodies: Records, ends: tuple[int, int], lever: float, weight: float, bounds: Array, descent: Array
) -> tuple[float, float, float]:
    """Bound the speed, acceleration and jerk of a vector fixed to body `ends[0]`, in the frame of `ends[1]`.

    It is at most `lever` long. `weight` is 1 for a point, and 0 for a direction, which no shift moves. The walk
    follows the tree from one body to the other, and applies the product rule at each joint.
    """
    speed = acceleration = jerk = 0.0
    (up, down), waiting = ends, 0
    while up != down or waiting:
        if down > up:
            descent[waiting], down, waiting = down, bodies[down].parent, waiting + 1
            continue
        rising = up > down
        if rising:
            c, up = up, bodies[up].parent
        else:
            waiting -= 1
            c = int(descent[waiting])
        offset = weight * norm(row(bodies[c].origin, 3))
        value, rate, bend, jolt = bounds[c, 0], bounds[c, 1], bounds[c, 2], bounds[c, 3]
        lever += 0.0 if rising else offset
        if bodies[c].slides:
            jerk += weight * jolt
            acceleration += weight * bend
            speed += weight * rate
            lever += weight * value
        else:
            swing = bend + rate * rate
            jerk += 3.0 * (rate * acceleration + swing * speed) + (jolt + rate * (3.0 * bend + rate * rate)) * lever
            acceleration += 2.0 * rate * speed + swing * lever
            speed += rate * lever
        lever += offset if rising else 0.0
    return speed, acceleration, jerk


@inner_kernel
def acceleration_bound(bodies: Records, geometry: Record, seen_from: int, bounds: Array, descent: Array) -> float:
    """Bound the acceleration of any point of `geometry` in the frame of body `seen_from`."""
    lever = norm(row(geometry.box, 3)) + geometry.radius
    return chain_bounds(bodies, (geometry.body, seen_from), lever, 1.0, bounds, descent)[1]


@kernel
def piece_bounds(bodies: Records, ends: tuple[int, int], lever: float, weight: float, pieces: Array) -> Array:
    """Return `chain_bounds` (S, 3) for each of the quintics (S, 6, n), per unit of their own parameter."""
    out, bounds, descent = np.empty((len(pieces), 3)), np.empty((len(bodies), JOINT_BOUNDS)), np.empty(len(bodies))
    for s in range(len(pieces)):
        joint_bounds(bodies, pieces[s], bounds)
        out[s, 0], out[s, 1], out[s, 2] = chain_bounds(bodies, ends, lever, weight, bounds, descent)
    return out


@inner_kernel
def enclose(data: CollisionData, bounds: Array, descent: Array, spheres: Records) -> None:
    """Write the sphere of each body that is not fixed in the world. The data's poses are the piece's ends."""
    for number in range(len(spheres)):
        geometry, sphere = data.geometries[number], spheres[number]
        if geometry.body:
            first = apply(load(data.poses[0, geometry.body]), row(geometry.box, 3))
            last = apply(load(data.poses[1, geometry.body]), row(geometry.box, 3))
            sphere.acceleration = acceleration_bound(data.bodies, geometry, np.int64(0), bounds, descent)  # type: ignore[arg-type]
            sphere.center[0], sphere.center[1], sphere.center[2] = scale(add(first, last), 0.5)
            sphere.radius = geometry.radius + 0.5 * norm(sub(last, first)) + sphere.acceleration / 8.0


@inline_kernel
def spheres_part(data: CollisionData, batch: Record, spheres: Records, reach: float) -> bool:
    """Return True only if all pairs of a batch stay further apart than `reach`."""
    if not (batch.body and data.geometries[batch.geometry].body):
        return False
    for index in range(batch.first, batch.end):
        one, other = spheres[batch.geometry], spheres[data.pairs[index].b]
        between = sub(vector(one.center), vector(other.center))
        if not dot(between, between) > (one.radius + other.radius + reach + batch.padding) ** 2:
            return False
    return True


@inner_kernel
def _place_on_quintic(data: CollisionData, controls: Array, s: float, q: Array, end: int) -> None:
    r = 1.0 - s
    weights = r**5, 5.0 * r**4 * s, 10.0 * r**3 * s**2, 10.0 * r**2 * s**3, 5.0 * r * s**4, s**5
    for j in range(len(q)):
        q[j] = 0.0
        for k in range(6):
            q[j] += weights[k] * controls[k, j]
    forward_kinematics(data.bodies, q, data.poses[end])


@inline_kernel
def _swept_clearance(data: CollisionData, index: int, stray: float, enough: float, last_try: bool) -> float:
    """Return a clearance that holds over the interval at the data's poses, from the coarsest nodes that will do.

    One that is not positive means no more than that.
    """
    tolerance = _COARSEST
    while True:
        precision = max(0.05 * stray, 0.1 * TOUCHING)
        query = DistanceRequest(stray, enough + stray, tolerance, precision, np.bool_(True), 0.0)  # type: ignore[arg-type]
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
                is_snug = data.work[0] - before > _SNUG and not data.geometries[data.pairs[index].b].in_scene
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
def check_continuous(data: CollisionData, pieces: Array, findings: Records) -> bool:
    """Prove quintic Bezier `pieces` (S, 6, n) free for the pairs that move, from piece `findings[0].piece` on.

    The finding keeps the least clearance so far, its pair, and its place as piece plus fraction. Return False at
    a place that cannot be proven free.
    """
    finding, q = findings[0], np.empty(pieces.shape[2])
    bounds, descent = np.empty((len(data.bodies), JOINT_BOUNDS)), np.empty(len(data.bodies))
    spheres = np.empty(len(data.geometries), SPHERE)
    while finding.piece < len(pieces):
        if must_stop(data):
            return False
        controls = pieces[finding.piece]
        joint_bounds(data.bodies, controls, bounds)
        data.work[0] += 1 + len(data.batches) // 4
        for end in range(2):
            _place_on_quintic(data, controls, float(end), q, end)
        enclose(data, bounds, descent, spheres)
        for i in range(len(data.batches)):
            batch = data.batches[i]
            if not batch.moves or spheres_part(data, batch, spheres, finding.clearance):
                continue
            if batch.body:
                bound = acceleration_bound(data.bodies, data.geometries[batch.geometry], batch.body, bounds, descent)
            else:
                bound = spheres[batch.geometry].acceleration
            ball, reach = swept_ball(data, batch, True), finding.clearance + bound / 8.0
            for index in range(batch.first, batch.end if batch_is_near(batch, ball, reach) else 0):
                if not pair_is_near(data, index, ball, reach):
                    continue
                if not _prove_pair(data, index, controls, bound, q, finding):
                    return False
        finding.piece += 1
    return True
