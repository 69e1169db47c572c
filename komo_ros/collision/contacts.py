"""Deciding whether pairs touch, on their true shapes. All of it reads the layout's first set of poses."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import Query, pair_distance, pair_is_near, relative_pose, swept_ball
from komo_ros.collision.geometry import exact
from komo_ros.collision.geometry.gjk import POINT, WEIGHT
from komo_ros.collision.geometry.nesting import lies_inside
from komo_ros.collision.geometry.outline import pose_of
from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.layout import Layout
from komo_ros.collision.members import Members
from komo_ros.collision.proof import TOUCHING
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.jit import lean_kernel, shared_kernel
from komo_ros.common.vectors import compose, load


class Contact(NamedTuple):
    """Two links or obstacles that touch."""

    first: str
    second: str

    def __str__(self) -> str:
        return f"'{self.first}' touches '{self.second}'"


@lean_kernel
def _place_shape(poses: Array, outlines: Records, mounts: IntArray, shape: int, out: Array) -> None:
    T = compose(load(poses[0, mounts[shape] if shape < len(mounts) else 0]), pose_of(outlines[shape]))
    for k in range(4):
        out[0, k], out[1, k], out[2, k] = T[k]
    out[3, 3] = 1.0


def placed(layout: Layout, members: Members, shape: int) -> exact.Placed:
    """Return one of the members where it is now."""
    _place_shape(layout.poses, members.outlines, members.mounts, shape, T := np.zeros((4, 4)))
    return exact.Placed(members.shapes[shape], T)


@shared_kernel
def are_within(layout: Layout, index: int, reach: float) -> bool:
    """Return whether a pair's exact leaves are at most `reach` apart."""
    query = Query(reach, reach + TOUCHING, 0.0, 0.1 * TOUCHING, np.bool_(False), 0.0)  # type: ignore[arg-type]
    return pair_distance(layout, index, query)[0] <= reach


def fcl_collides(layout: Layout, members: Members, index: int, pause: Pause) -> bool:
    """Return whether FCL finds a pair in contact."""
    a, b = (placed(layout, members, layout.bodies["owner"][layout.pairs[side][index]]) for side in "ab")
    near = np.zeros(3)
    if exact.is_asked_in_part(a.shape) or exact.is_asked_in_part(b.shape):
        pair_distance(layout, index, Query(0.0, np.inf, 0.0, 1e-4, False, 0.0))
        near = b.pose[:3, :3] @ (layout.witness[:, WEIGHT] @ layout.witness[:, POINT : POINT + 3]) + b.pose[:3, 3]
    return exact.collide(a, b, near, pause)


@shared_kernel
def is_nested(layout: Layout, index: int) -> bool:
    """Return whether one shape of a pair lies inside the other, given that their surfaces are apart."""
    a, b = layout.bodies[layout.pairs[index].a], layout.bodies[layout.pairs[index].b]
    return (b.walls != 0 and lies_inside(a, b, relative_pose(layout, a, b, 0), layout.trail)) or (
        a.walls != 0 and lies_inside(b, a, relative_pose(layout, b, a, 0), layout.trail)
    )


@lean_kernel
def first_nested(layout: Layout) -> int:
    """Return the first pair that moves and is nested, or -1.

    Only two links may be parted by their distance: an obstacle is cut into parts, whose hulls leave its middle empty.
    """
    for batch in layout.batches:
        body = layout.bodies[batch.body]
        if batch.moves and body.leads:
            ball = swept_ball(layout, batch, False)
            for index in range(batch.first, batch.end):
                pair = layout.pairs[index]
                other = layout.bodies[pair.b]
                may_be = body.in_scene or other.in_scene or pair_is_near(layout, index, ball, 0.0)
                if may_be and pair.padding >= 0.0 and other.leads and is_nested(layout, index):
                    return index
    return -1


@lean_kernel
def next_fixed_contact(layout: Layout, after: int) -> int:
    """Return the first pair past `after` that does not move, and touches or is nested, or -1."""
    for batch in layout.batches:
        for index in range(max(batch.first, after + 1), 0 if batch.moves else batch.end):
            leads = layout.bodies[batch.body].leads and layout.bodies[layout.pairs[index].b].leads
            if are_within(layout, index, TOUCHING) or (leads and is_nested(layout, index)):
                return index
    return -1
