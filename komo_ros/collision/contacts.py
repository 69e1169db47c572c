"""Deciding whether pairs touch, on their true shapes. All of it reads the data's first set of poses."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.distance import (
    DistanceRequest,
    batch_is_near,
    pair_distance,
    pair_is_near,
    relative_pose,
    swept_ball,
)
from komo_ros.collision.geometries import GeometrySet
from komo_ros.collision.geometry.bvh_cache import CancelCheck, pose_of
from komo_ros.collision.geometry.fcl import Placed, collide, is_asked_in_part
from komo_ros.collision.geometry.gjk import POINT, WEIGHT
from komo_ros.collision.geometry.point_queries import lies_inside
from komo_ros.collision.model import CollisionData
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.jit.decorators import lean_kernel, shared_kernel
from komo_ros.jit.vectors import compose, load
from komo_ros.kinematics.forward import forward_kinematics


class Contact(NamedTuple):
    """Two links or obstacles that touch."""

    first: str
    second: str

    def __str__(self) -> str:
        return f"'{self.first}' touches '{self.second}'"


@lean_kernel
def _place_shape(poses: Array, outlines: Records, placements: IntArray, shape: int, out: Array) -> None:
    T = compose(load(poses[0, placements[shape] if shape < len(placements) else 0]), pose_of(outlines[shape]))
    for k in range(4):
        out[0, k], out[1, k], out[2, k] = T[k]
    out[3, 3] = 1.0


def placed(data: CollisionData, members: GeometrySet, shape: int) -> Placed:
    """Return one of the members where it is now."""
    _place_shape(data.poses, members.outlines, members.placements, shape, T := np.zeros((4, 4)))
    return Placed(members.shapes[shape], T)


@shared_kernel
def are_within(data: CollisionData, index: int, reach: float) -> bool:
    """Return whether a pair's exact leaves are at most `reach` apart."""
    query = DistanceRequest(reach, reach + TOUCHING, 0.0, 0.1 * TOUCHING, np.bool_(False), 0.0)  # type: ignore[arg-type]
    return pair_distance(data, index, query)[0] <= reach


@lean_kernel
def all_apart(data: CollisionData, q: Array, reach: float) -> bool:
    """Place the robot at `q`, and return whether the surfaces of all pairs that move are more than `reach` apart."""
    forward_kinematics(data.bodies, q, data.poses[0])
    for batch in data.batches:
        ball = swept_ball(data, batch, False)
        for index in range(batch.first, batch.end if batch.moves and batch_is_near(batch, ball, reach) else 0):
            if pair_is_near(data, index, ball, reach) and are_within(data, index, reach):
                return False
    return True


def fcl_collides(data: CollisionData, members: GeometrySet, index: int, check_cancel: CancelCheck) -> bool:
    """Return whether FCL finds a pair in contact."""
    a, b = (placed(data, members, data.geometries["owner"][data.pairs[side][index]]) for side in "ab")
    near = np.zeros(3)
    if is_asked_in_part(a.shape) or is_asked_in_part(b.shape):
        pair_distance(data, index, DistanceRequest(0.0, np.inf, 0.0, 1e-4, False, 0.0))
        near = b.pose[:3, :3] @ (data.witness[:, WEIGHT] @ data.witness[:, POINT : POINT + 3]) + b.pose[:3, 3]
    return collide(a, b, near, check_cancel)


@shared_kernel
def is_nested(data: CollisionData, index: int) -> bool:
    """Return whether one shape of a pair lies inside the other, given that their surfaces are apart."""
    a, b = data.geometries[data.pairs[index].a], data.geometries[data.pairs[index].b]
    return (b.walls != 0 and lies_inside(a, b, relative_pose(data, a, b, 0), data.trail)) or (
        a.walls != 0 and lies_inside(b, a, relative_pose(data, b, a, 0), data.trail)
    )


@lean_kernel
def first_nested(data: CollisionData) -> int:
    """Return the first pair that moves and is nested, or -1.

    Only two links may be parted by their distance: an obstacle is cut into parts, whose hulls leave its middle empty.
    """
    for batch in data.batches:
        geometry = data.geometries[batch.geometry]
        if batch.moves and geometry.leads:
            ball = swept_ball(data, batch, False)
            for index in range(batch.first, batch.end):
                pair = data.pairs[index]
                other = data.geometries[pair.b]
                may_be = geometry.in_scene or other.in_scene or pair_is_near(data, index, ball, 0.0)
                if may_be and pair.padding >= 0.0 and other.leads and is_nested(data, index):
                    return index
    return -1


@lean_kernel
def next_fixed_contact(data: CollisionData, after: int) -> int:
    """Return the first pair past `after` that does not move, and touches or is nested, or -1."""
    for batch in data.batches:
        for index in range(max(batch.first, after + 1), 0 if batch.moves else batch.end):
            leads = data.geometries[batch.geometry].leads and data.geometries[data.pairs[index].b].leads
            if are_within(data, index, TOUCHING) or (leads and is_nested(data, index)):
                return index
    return -1
