"""Continuous collision detection (CCD): a proof that a curve in joint space is free at every instant.

Over an interval of length h, a point whose acceleration is at most A leaves the chord between its two ends by at most
A h^2 / 8, the *chord error*. The chords of a geometry lie in the convex hull of its two poses. So that hull's distance,
less the chord error, is a clearance that holds throughout. Intervals are bisected until it is positive. This joins the
swept hulls of TrajOpt (Schulman et al., 2014) with adaptive bisection (Schwarzer, Saha and Latombe, 2005).

The acceleration is bounded by following the kinematic tree from one body of a pair to the other. Before that, a broad
phase of spheres in the world frame rules out most pairs of a large robot.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.distance import DistanceRequest, near_range, pair_distance, pair_is_near, swept_sphere
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.model import QUERY_COUNT, CollisionData, must_stop
from komo_ros.collision.tuning import TUNING
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, lean_kernel, shared_kernel
from komo_ros.jit.interrupt import Interruptible
from komo_ros.jit.vectors import add, apply, dot, load, norm, row, scale, sub, vector
from komo_ros.kinematics.tree import forward_kinematics

TOUCHING = 1e-6  # metres; anything nearer counts as contact, which also covers rounding

_JOINT_BOUNDS = 4  # the value and three derivatives
_SPHERE = np.dtype([("center", "f8", (3,)), ("radius", "f8"), ("acceleration", "f8")])
_PROGRESS = np.dtype([("clearance", "f8"), ("where", "f8"), ("pair", "i8"), ("piece", "i8")])


class CcdResult(NamedTuple):
    """The tightest spot of a curve. If the curve is not `free`, it is the spot that could not be proven so."""

    free: bool
    clearance: float  # metres that all pairs keep beyond their padding, if it is free
    where: float  # the number of a piece, plus the fraction of it
    pair: int  # -1 if all pairs keep as much clearance as was looked for


@shared_kernel
def _joint_bounds(bodies: Records, controls: Array, out: Array) -> None:
    """Write to `out` (C, 4) bounds on each joint's |value| and derivatives over a quintic with these `controls`."""
    for c in range(len(bodies)):
        body, j = bodies[c], max(bodies[c].variable, 0)
        factor = body.multiplier if body.variable >= 0 else 0.0
        value = rate = d2 = d3 = 0.0
        for k in range(6):
            value = max(value, abs(body.offset + factor * controls[k, j]))
        for k in range(5):
            rate = max(rate, abs(controls[k + 1, j] - controls[k, j]))
        for k in range(4):
            d2 = max(d2, abs(controls[k + 2, j] - 2.0 * controls[k + 1, j] + controls[k, j]))
        for k in range(3):
            d3 = max(d3, abs(controls[k + 3, j] - 3.0 * (controls[k + 2, j] - controls[k + 1, j]) - controls[k, j]))
        size = abs(factor)
        out[c, 0], out[c, 1], out[c, 2], out[c, 3] = value, 5.0 * size * rate, 20.0 * size * d2, 60.0 * size * d3


@inline_kernel
def _chain_bounds(
    bodies: Records, ends: tuple[int, int], lever: float, weight: float, bounds: Array, descent: Array
) -> tuple[float, float, float]:
    """Bound the speed, acceleration and jerk of a vector fixed to body `ends[0]`, in the frame of `ends[1]`.

    It is at most `lever` long. `weight` is 1 for a point, and 0 for a direction, which no translation moves. The loop
    follows the tree from one body to the other, and applies the product rule at each joint. `descent` is scratch space.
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
        value, rate, d2, d3 = bounds[c, 0], bounds[c, 1], bounds[c, 2], bounds[c, 3]
        lever += 0.0 if rising else offset
        if bodies[c].slides:
            jerk += weight * d3
            acceleration += weight * d2
            speed += weight * rate
            lever += weight * value
        else:
            swing = d2 + rate * rate
            jerk += 3.0 * (rate * acceleration + swing * speed) + (d3 + rate * (3.0 * d2 + rate * rate)) * lever
            acceleration += 2.0 * rate * speed + swing * lever
            speed += rate * lever
        lever += offset if rising else 0.0
    return speed, acceleration, jerk


@inner_kernel
def _acceleration_bound(bodies: Records, geometry: Record, seen_from: int, bounds: Array, descent: Array) -> float:
    """Bound the acceleration of any point of `geometry` in the frame of body `seen_from`."""
    lever = norm(row(geometry.box, 3)) + geometry.radius
    return _chain_bounds(bodies, (geometry.body, seen_from), lever, 1.0, bounds, descent)[1]


@kernel
def piece_bounds(bodies: Records, ends: tuple[int, int], lever: float, weight: float, pieces: Array) -> Array:
    """Return `_chain_bounds` (S, 3) for each of the quintics (S, 6, n), per unit of their own parameter."""
    out, bounds, descent = np.empty((len(pieces), 3)), np.empty((len(bodies), _JOINT_BOUNDS)), np.empty(len(bodies))
    for s in range(len(pieces)):
        _joint_bounds(bodies, pieces[s], bounds)
        out[s, 0], out[s, 1], out[s, 2] = _chain_bounds(bodies, ends, lever, weight, bounds, descent)
    return out


@lean_kernel
def most_turn(pieces: Array, periodic: NDArray[np.bool_]) -> float:
    """Return a bound on the radians that any `periodic` joint travels within one of the quintics (S, 6, n)."""
    most = 0.0
    for controls in pieces:
        for j in range(len(periodic)):
            travel = 0.0
            for k in range(5 * periodic[j]):
                travel += abs(controls[k + 1, j] - controls[k, j])
            most = max(most, travel)
    return most


@inner_kernel
def _bound_geometries(data: CollisionData, bounds: Array, descent: Array, spheres: Records) -> None:
    """Write a sphere that holds each moving geometry throughout a piece, whose ends are the data's poses."""
    for number in range(len(spheres)):
        geometry, sphere = data.geometries[number], spheres[number]
        if geometry.body:
            first = apply(load(data.poses[0, geometry.body]), row(geometry.box, 3))
            last = apply(load(data.poses[1, geometry.body]), row(geometry.box, 3))
            sphere.acceleration = _acceleration_bound(data.bodies, geometry, np.int64(0), bounds, descent)  # type: ignore[arg-type]
            sphere.center[0], sphere.center[1], sphere.center[2] = scale(add(first, last), 0.5)
            sphere.radius = geometry.radius + 0.5 * norm(sub(last, first)) + sphere.acceleration / 8.0


@inline_kernel
def _spheres_are_apart(data: CollisionData, batch: Record, spheres: Records, reach: float) -> bool:
    """Return True only if the spheres show that all pairs of a batch stay further apart than `reach`."""
    if not (batch.body and data.geometries[batch.geometry].body):
        return False
    for index in range(batch.first, batch.end):
        one, other = spheres[batch.geometry], spheres[data.pairs[index].b]
        between = sub(vector(one.center), vector(other.center))
        if not dot(between, between) > (one.radius + other.radius + reach + batch.padding) ** 2:
            return False
    return True


@inner_kernel
def _pose_on_quintic(data: CollisionData, controls: Array, s: float, q: Array, end: int) -> None:
    r = 1.0 - s
    weights = r**5, 5.0 * r**4 * s, 10.0 * r**3 * s**2, 10.0 * r**2 * s**3, 5.0 * r * s**4, s**5
    for j in range(len(q)):
        q[j] = 0.0
        for k in range(6):
            q[j] += weights[k] * controls[k, j]
    forward_kinematics(data.bodies, q, data.poses[end])


@inline_kernel
def _swept_clearance(data: CollisionData, index: int, chord_error: float, enough: float, last_try: bool) -> float:
    """Return a clearance that holds over the interval at the data's poses, from the coarsest nodes that will do.

    One that is not positive means no more than that.
    """
    tolerance = TUNING.coarsest_tolerance
    while True:
        precision = max(0.05 * chord_error, 0.1 * TOUCHING)
        request = DistanceRequest(chord_error, enough + chord_error, tolerance, precision, np.bool_(True), 0.0)  # type: ignore[arg-type]
        distance, hull_error = pair_distance(data, index, request)
        if distance >= enough + chord_error:
            return enough
        is_tight = hull_error <= TUNING.loose_bound * (distance - chord_error) or hull_error == 0.0
        if is_tight or (hull_error <= chord_error and not last_try):
            return distance - chord_error
        tolerance = 0.25 * hull_error if hull_error > 1e-4 else 0.0


@inline_kernel
def _prove_pair(data: CollisionData, index: int, controls: Array, bound: float, q: Array, best: Record) -> bool:
    """Prove one pair free over one piece, or record where that fails. The data's poses are the piece's ends."""
    level, number = 0, 0  # the interval is [number, number + 1] / 2^level
    while True:
        length = 0.5**level
        chord_error = bound * length * length / 8.0
        for end in range(2 if level else 0):
            _pose_on_quintic(data, controls, (number + end) * length, q, end)
        last_try = level >= TUNING.most_bisections or chord_error < 1e-4 * TOUCHING
        before = data.work[QUERY_COUNT]
        clearance = _swept_clearance(data, index, chord_error, best.clearance, last_try)
        if clearance >= best.clearance or clearance > max(TOUCHING, 2.0 * chord_error) or last_try:
            if clearance < best.clearance:
                # Close-fitting links stay as near, and claiming less clearance spares measuring them again.
                is_costly = data.work[QUERY_COUNT] - before > TUNING.close_fit_queries
                fits_closely = is_costly and not data.geometries[data.pairs[index].b].in_scene
                best.clearance = 0.25 * clearance if fits_closely and clearance > 100 * TOUCHING else clearance
                best.where, best.pair = best.piece + (number + 0.5) * length, index
            if not clearance > TOUCHING:
                return False
            if level == 0:
                return True
            while number & 1:
                level, number = level - 1, number >> 1
            if level == 0:
                for end in range(2):
                    _pose_on_quintic(data, controls, float(end), q, end)
                return True
            number += 1
        else:
            level, number = level + 1, 2 * number


@kernel
def _prove_pieces(data: CollisionData, pieces: Array, records: Records) -> bool:
    """Return whether the pieces from `records[0].piece` on are free, and keep the tightest spot in that record."""
    best, q = records[0], np.empty(pieces.shape[2])
    bounds, descent = np.empty((len(data.bodies), _JOINT_BOUNDS)), np.empty(len(data.bodies))
    spheres = np.empty(len(data.geometries), _SPHERE)
    while best.piece < len(pieces):
        if must_stop(data):
            return False
        controls = pieces[best.piece]
        _joint_bounds(data.bodies, controls, bounds)
        data.work[QUERY_COUNT] += 1 + len(data.batches) // 4
        for end in range(2):
            _pose_on_quintic(data, controls, float(end), q, end)
        _bound_geometries(data, bounds, descent, spheres)
        for i in range(len(data.batches)):
            batch = data.batches[i]
            if not batch.moves or _spheres_are_apart(data, batch, spheres, best.clearance):
                continue
            if batch.body:
                bound = _acceleration_bound(data.bodies, data.geometries[batch.geometry], batch.body, bounds, descent)
            else:
                bound = spheres[batch.geometry].acceleration
            swept, reach = swept_sphere(data, batch, True), best.clearance + bound / 8.0
            for index in near_range(batch, swept, reach):
                if pair_is_near(data, index, swept, reach) and not _prove_pair(data, index, controls, bound, q, best):
                    return False
        best.piece += 1
    return True


def check_continuous(
    data: CollisionData, pieces: Array, enough: float, check_cancel: CancelCheck, first_piece: int = 0
) -> CcdResult:
    """Check quintic Bezier `pieces` (S, 6, n) for the pairs that move. No clearance above `enough` is looked for."""
    records = np.zeros(1, _PROGRESS)
    records[0] = (enough, 0.0, -1, first_piece)
    check_cancel()
    with Interruptible(check_cancel):
        free = _prove_pieces(data, pieces, records)
    return CcdResult(free, *records[0].tolist()[:3])
