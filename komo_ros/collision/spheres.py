"""The proof's first look at two bodies that both move: a sphere in the world that holds each throughout a piece.

Most pairs of a large robot are parted by these, which spares bounding how one moves as seen from the other.
"""

import numpy as np

from komo_ros.collision.model import CollisionData
from komo_ros.collision.rates import acceleration_bound
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inline_kernel, inner_kernel
from komo_ros.common.vectors import add, apply, dot, load, norm, row, scale, sub, vector

SPHERE = np.dtype([("center", "f8", (3,)), ("radius", "f8"), ("acceleration", "f8")])


@inner_kernel
def enclose(data: CollisionData, bounds: Array, descent: Array, spheres: Records) -> None:
    """Write the sphere of each body that is not fixed in the world. The data's poses are the piece's ends."""
    for number in range(len(spheres)):
        body, sphere = data.bodies[number], spheres[number]
        if body.carrier:
            first = apply(load(data.poses[0, body.carrier]), row(body.box, 3))
            last = apply(load(data.poses[1, body.carrier]), row(body.box, 3))
            sphere.acceleration = acceleration_bound(data.carriers, body, np.int64(0), bounds, descent)  # type: ignore[arg-type]
            sphere.center[0], sphere.center[1], sphere.center[2] = scale(add(first, last), 0.5)
            sphere.radius = body.radius + 0.5 * norm(sub(last, first)) + sphere.acceleration / 8.0


@inline_kernel
def spheres_part(data: CollisionData, batch: Record, spheres: Records, reach: float) -> bool:
    """Return True only if all pairs of a batch stay further apart than `reach`."""
    if not (batch.carrier and data.bodies[batch.body].carrier):
        return False
    for index in range(batch.first, batch.end):
        one, other = spheres[batch.body], spheres[data.pairs[index].b]
        between = sub(vector(one.center), vector(other.center))
        if not dot(between, between) > (one.radius + other.radius + reach + batch.padding) ** 2:
            return False
    return True
