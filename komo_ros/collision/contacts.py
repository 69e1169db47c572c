"""Deciding whether pairs touch, on their true shapes. All of it reads the layout's first set of poses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import Query, pair_distance, relative_pose
from komo_ros.collision.geometry import exact
from komo_ros.collision.geometry.gjk import POINT, WEIGHT
from komo_ros.collision.geometry.nesting import lies_inside
from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.layout import Layout
from komo_ros.collision.members import Members
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.queries import near_pairs
from komo_ros.common.jit import lean_kernel


class Contact(NamedTuple):
    """Two links or obstacles that touch."""

    first: str
    second: str

    def __str__(self) -> str:
        return f"'{self.first}' touches '{self.second}'"


def placed(layout: Layout, members: Members, shape: int) -> exact.Placed:
    """Return one of the members where it is now."""
    T_world_carrier = np.eye(4)
    if shape < len(members.mounts):
        T_world_carrier[:3] = layout.poses[0, members.mounts[shape]].T
    return exact.Placed(members.shapes[shape], T_world_carrier @ members.outlines["matrix"][shape])


def leaves_touch(layout: Layout, index: int) -> bool:
    """Return whether the exact leaves of a pair touch."""
    return pair_distance(layout, index, Query(TOUCHING, 2 * TOUCHING, 0.0, 0.1 * TOUCHING, False))[0] <= TOUCHING


def fcl_collides(layout: Layout, members: Members, index: int, pause: Pause) -> bool:
    """Return whether FCL finds a pair in contact."""
    a, b = (placed(layout, members, layout.bodies["owner"][layout.pairs[side][index]]) for side in "ab")
    near = np.zeros(3)
    if exact.is_asked_in_part(a.shape) or exact.is_asked_in_part(b.shape):
        pair_distance(layout, index, Query(0.0, np.inf, 0.0, 1e-4, False))
        near = b.pose[:3, :3] @ (layout.witness[:, WEIGHT] @ layout.witness[:, POINT : POINT + 3]) + b.pose[:3, 3]
    return exact.collide(a, b, near, pause)


@lean_kernel
def is_nested(layout: Layout, index: int) -> bool:
    """Return whether one shape of a pair lies inside the other, given that their surfaces are apart."""
    a, b = layout.bodies[layout.pairs[index].a], layout.bodies[layout.pairs[index].b]
    return (b.walls != 0 and lies_inside(a, b, relative_pose(layout, a, b, 0), layout.trail)) or (
        a.walls != 0 and lies_inside(b, a, relative_pose(layout, b, a, 0), layout.trail)
    )


@lean_kernel
def next_nested(layout: Layout, after: int, moving: bool) -> int:
    """Return the first pair past `after` that is nested, or -1. It looks at the pairs that move, or at the others.

    No distance is consulted: the hulls of a mesh's parts leave its middle empty.
    """
    for batch in layout.batches:
        if batch.moves == moving and layout.bodies[batch.body].leads:
            for index in range(max(batch.first, after + 1), batch.end):
                if layout.bodies[layout.pairs[index].b].leads and is_nested(layout, index):
                    return index
    return -1


def fixed_pairs_touching(layout: Layout, pause: Pause) -> Iterator[int]:
    """Yield the pairs that touch and do not move, some of them twice. It leaves other poses in the layout."""
    if not len(fixed := layout.batches[~layout.batches["moves"]]):
        return
    anywhere, query = (
        np.zeros((1, layout.carriers["variable"].max() + 1)),
        Query(0.0, 2 * TOUCHING, np.inf, 1e-7, False),
    )
    near = near_pairs(layout._replace(batches=fixed), query, anywhere, np.arange(1), np.ones((1, 1)), True)
    for index in near.pairs.tolist():
        pause()
        if leaves_touch(layout, index):
            yield index
    index = -1
    while (index := next_nested(layout, index, False)) >= 0:
        pause()
        yield index
