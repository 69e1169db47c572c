"""Culling of the obstacles that a robot can never come near.

Each shape on the robot gets a sphere that holds it at any angle of any planned joint, whatever the limits say. Only
prismatic joints are taken to stay near their limits, so `CollisionWorld.unculled_for` checks that of the states given.
"""

import numpy as np

from komo_ros.collision.geometry.bvh_cache import pose_of
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.jit.decorators import kernel, shared_kernel
from komo_ros.jit.simd import simd_function, size
from komo_ros.jit.vectors import (
    ZERO,
    Vector,
    add_scaled,
    apply,
    apply_back,
    load,
    norm,
    rotate,
    row,
    set_row,
    sub,
    vector,
)
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import moved

HORIZON = 0.1  # metres; an obstacle that is left out is further than this from the robot
EVERYWHERE = np.array([[0.0, 0.0, 0.0, np.inf]])  # spheres that cull nothing

_OVERTRAVEL = 0.05  # past a limit, for a start that lies there and for the control points of a curve
_ROUNDING = 1e-6
_ENDLESS = 1e30  # metres; unlike infinity, it may be multiplied by zero


def travel_of(kinematics: Kinematics) -> Array:
    """Return the least and the greatest value (2, n) of each planned joint that the spheres allow for."""
    bodies, limits = kinematics.kinematic_tree.bodies, kinematics.limits
    slides = np.isin(np.arange(len(limits.lower)), bodies["variable"][bodies["slides"]])
    return np.where(slides, [limits.lower - _OVERTRAVEL, limits.upper + _OVERTRAVEL], [[-np.inf], [np.inf]])


@simd_function
def _sizes(a: Vector) -> Vector:
    return size(a[0]), size(a[1]), size(a[2])


@shared_kernel
def _swept_point(bodies: Records, travel: Array, c: int, center: Vector) -> tuple[Vector, Vector, float]:
    """Return a rounded box in the root frame that a point on a body never leaves: centre, half lengths, rounding."""
    slid, radius = ZERO, 0.0
    while c > 0:
        body, T = bodies[c], load(bodies[c].origin)
        if body.variable < 0 or body.multiplier == 0.0:
            T = moved(T, body.slides, body.offset)
        elif body.slides:
            low, high = travel[0, body.variable], travel[1, body.variable]
            middle = 0.5 * (low + high) if high - low < np.inf else 0.0
            center = add_scaled(center, (0.0, 0.0, 1.0), body.offset + body.multiplier * middle)
            slid = add_scaled(slid, (0.0, 0.0, 1.0), 0.5 * abs(body.multiplier) * min(high - low, _ENDLESS))
        else:
            radius += norm((center[0], center[1], 0.0)) + norm((slid[0], slid[1], 0.0))
            center, slid = (0.0, 0.0, center[2]), (0.0, 0.0, slid[2])
        center, c = apply(T, center), body.parent
        slid = rotate((_sizes(T[0]), _sizes(T[1]), _sizes(T[2]), ZERO), slid)
    return center, slid, radius


def beyond_reach(kinematics: Kinematics, frame: str, points: Array) -> Array:
    """Return a lower bound on the metres by which a frame's origin misses each of `points` (K, 3), in any state."""
    body, T = kinematics.kinematic_tree.placement(frame)
    origin = float(T[0, 3]), float(T[1, 3]), float(T[2, 3])
    center, half, radius = _swept_point(kinematics.kinematic_tree.bodies, travel_of(kinematics), int(body), origin)
    return np.asarray(np.linalg.norm(np.maximum(np.abs(points - center) - half, 0.0), axis=1) - radius)


@kernel
def reach_spheres(bodies: Records, travel: Array, bounds: Records, on: IntArray) -> Array:
    """Return spheres (B, 4), as centre and radius, that hold all within `HORIZON` of shapes on the bodies `on`."""
    spheres, count = np.empty((len(bounds), 4)), 0
    for i in range(len(bounds)):
        shape = bounds[i]
        center, slid, radius = _swept_point(bodies, travel, on[i], apply(pose_of(shape), vector(shape.center)))
        radius += norm(slid) + norm(vector(shape.half)) + shape.rounding + HORIZON + _ROUNDING
        kept, wanted = 0, True
        for b in range(count):  # a sphere within another says nothing more
            apart = norm(sub(row(spheres, b), center))
            if apart + spheres[b, 3] > radius:
                wanted &= apart + radius > spheres[b, 3]
                set_row(spheres, kept, row(spheres, b))
                spheres[kept, 3], kept = spheres[b, 3], kept + 1
        set_row(spheres, kept, center)
        spheres[kept, 3], count = radius, kept + wanted
    return spheres[:count]


@kernel
def in_reach(bounds: Records, spheres: Array) -> IntArray:
    """Return the numbers of the bounding boxes, given in the root frame, that meet one of the spheres."""
    numbers, count = np.empty(len(bounds), np.int64), 0
    for i in range(len(bounds)):
        shape = bounds[i]
        for b in range(len(spheres)):
            center, total = sub(apply_back(pose_of(shape), row(spheres, b)), vector(shape.center)), 0.0
            for k in range(3):
                total += max(abs(center[k]) - shape.half[k], 0.0) ** 2
            if total <= (spheres[b, 3] + shape.rounding) ** 2:
                numbers[count], count = i, count + 1
                break
    return numbers[:count]
