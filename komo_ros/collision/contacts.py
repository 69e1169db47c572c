"""Discrete collision checks on the true shapes. All but `all_apart` read the data's first set of poses as it is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.distance import (
    DistanceRequest,
    near_range,
    pair_distance,
    pair_is_near,
    relative_pose,
    swept_sphere,
)
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.geometry.convex import POINT, WEIGHT
from komo_ros.collision.geometry.fcl import Placed, collide, is_asked_in_part
from komo_ros.collision.geometry.point_queries import lies_inside
from komo_ros.collision.model import CollisionData
from komo_ros.common.arrays import Array, Records
from komo_ros.description.shapes import Shape
from komo_ros.jit.decorators import lean_kernel, shared_kernel
from komo_ros.jit.vectors import compose, load
from komo_ros.kinematics.tree import forward_kinematics


class Contact(NamedTuple):
    """Two links or obstacles that touch."""

    first: str
    second: str

    def __str__(self) -> str:
        return f"'{self.first}' touches '{self.second}'"


@lean_kernel
def _write_pose(poses: Array, geometries: Records, number: int, out: Array) -> int:
    """Write the world pose (4, 4) of a geometry's shape, and return the number of that shape."""
    T = compose(load(poses[0, geometries[number].body]), load(geometries[number].pose))
    for k in range(4):
        out[0, k], out[1, k], out[2, k] = T[k]
    out[3, 3] = 1.0
    return geometries[number].owner


def placed(data: CollisionData, shapes: Sequence[Shape], geometry: int) -> Placed:
    """Return the shape of one of the geometries, where it is now."""
    return Placed(shapes[_write_pose(data.poses, data.geometries, geometry, T := np.zeros((4, 4)))], T)


@shared_kernel
def are_within(data: CollisionData, index: int, reach: float) -> bool:
    """Return whether a pair's exact leaves are at most `reach` apart."""
    request = DistanceRequest(reach, reach + TOUCHING, 0.0, 0.1 * TOUCHING, np.bool_(False), 0.0)  # type: ignore[arg-type]
    return pair_distance(data, index, request)[0] <= reach


def fcl_collides(data: CollisionData, shapes: Sequence[Shape], index: int, check_cancel: CancelCheck) -> bool:
    """Return whether FCL finds a pair in contact."""
    a, b = (placed(data, shapes, geometry) for geometry in data.pairs.item(index)[:2])
    near = np.zeros(3)
    if is_asked_in_part(a.shape) or is_asked_in_part(b.shape):
        pair_distance(data, index, DistanceRequest(0.0, np.inf, 0.0, 1e-4, False, 0.0))
        near = b.pose[:3, :3] @ (data.witness[:, WEIGHT] @ data.witness[:, POINT : POINT + 3]) + b.pose[:3, 3]
    return collide(a, b, near, check_cancel)


@shared_kernel
def is_nested(data: CollisionData, index: int) -> bool:
    """Return whether one shape of a pair lies inside the other, given that their surfaces are apart."""
    a, b = data.geometries[data.pairs[index].a], data.geometries[data.pairs[index].b]
    if b.surface_bits != 0 and lies_inside(a, b, relative_pose(data, a, b, 0), data.stacks[2]):
        return True
    return a.surface_bits != 0 and lies_inside(b, a, relative_pose(data, b, a, 0), data.stacks[2])


@shared_kernel
def first_nested(data: CollisionData) -> int:
    """Return the first pair that moves and has one shape inside the other, or -1.

    The broad phase may rule out only pairs of links: an obstacle is cut into parts, whose hulls leave its middle empty.
    """
    for batch in data.batches:
        geometry = data.geometries[batch.geometry]
        if batch.moves and geometry.is_first:
            sphere = swept_sphere(data, batch, False)
            for index in range(batch.first, batch.end):
                pair = data.pairs[index]
                other = data.geometries[pair.b]
                may_be = geometry.in_scene or other.in_scene or pair_is_near(data, index, sphere, 0.0)
                if may_be and pair.padding >= 0.0 and other.is_first and is_nested(data, index):
                    return index
    return -1


@lean_kernel
def all_apart(data: CollisionData, q: Array, reach: float) -> bool:
    """Set the poses for `q`, and return whether all pairs that move are more than `reach` apart, with none nested."""
    forward_kinematics(data.bodies, q, data.poses[0])
    for batch in data.batches:
        sphere = swept_sphere(data, batch, False)
        for index in near_range(batch, sphere, reach):
            if batch.moves and pair_is_near(data, index, sphere, reach) and are_within(data, index, reach):
                return False
    return first_nested(data) < 0


@lean_kernel
def next_fixed_contact(data: CollisionData, after: int) -> int:
    """Return the first pair past `after` that does not move, and touches or is nested, or -1."""
    for batch in data.batches:
        for index in range(max(batch.first, after + 1), 0 if batch.moves else batch.end):
            are_first = data.geometries[batch.geometry].is_first and data.geometries[data.pairs[index].b].is_first
            if are_within(data, index, TOUCHING) or (are_first and is_nested(data, index)):
                return index
    return -1
