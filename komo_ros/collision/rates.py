"""Bounds on how fast anything on the robot moves, seen from anywhere on it, over a Bezier curve in joint space."""

import numpy as np

from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inline_kernel, inner_kernel, kernel, shared_kernel
from komo_ros.common.vectors import norm, row

JOINT_BOUNDS = 4  # the value and three derivatives


@shared_kernel
def joint_bounds(carriers: Records, controls: Array, out: Array) -> None:
    """Write to `out` (C, 4) bounds on each joint's |value| and derivatives over a quintic with these `controls`."""
    for c in range(len(carriers)):
        carrier, j = carriers[c], max(carriers[c].variable, 0)
        factor = carrier.multiplier if carrier.variable >= 0 else 0.0
        value = rate = bend = jolt = 0.0
        for k in range(6):
            value = max(value, abs(carrier.offset + factor * controls[k, j]))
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
    carriers: Records, ends: tuple[int, int], lever: float, weight: float, bounds: Array, descent: Array
) -> tuple[float, float, float]:
    """Bound the speed, acceleration and jerk of a vector fixed to carrier `ends[0]`, in the frame of `ends[1]`.

    It is at most `lever` long. `weight` is 1 for a point, and 0 for a direction, which no shift moves. The walk
    follows the tree from one carrier to the other, and applies the product rule at each joint.
    """
    speed = acceleration = jerk = 0.0
    (up, down), waiting = ends, 0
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
        offset = weight * norm(row(carriers[c].origin, 3))
        value, rate, bend, jolt = bounds[c, 0], bounds[c, 1], bounds[c, 2], bounds[c, 3]
        lever += 0.0 if rising else offset
        if carriers[c].slides:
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
def acceleration_bound(carriers: Records, body: Record, seen_from: int, bounds: Array, descent: Array) -> float:
    """Bound the acceleration of any point of `body` in the frame of carrier `seen_from`."""
    lever = norm(row(body.box, 3)) + body.radius
    return chain_bounds(carriers, (body.carrier, seen_from), lever, 1.0, bounds, descent)[1]


@kernel
def piece_bounds(carriers: Records, ends: tuple[int, int], lever: float, weight: float, pieces: Array) -> Array:
    """Return `chain_bounds` (S, 3) for each of the quintics (S, 6, n), per unit of their own parameter."""
    out, bounds, descent = np.empty((len(pieces), 3)), np.empty((len(carriers), JOINT_BOUNDS)), np.empty(len(carriers))
    for s in range(len(pieces)):
        joint_bounds(carriers, pieces[s], bounds)
        out[s, 0], out[s, 1], out[s, 2] = chain_bounds(carriers, ends, lever, weight, bounds, descent)
    return out
