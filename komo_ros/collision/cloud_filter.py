"""From a sensor's points to an obstacle: one ball for each occupied cell, less the cells on the robot."""

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.distance import Query, pair_distance
from komo_ros.collision.layout import Layout
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.jit import kernel
from komo_ros.common.vectors import apply, load, norm, row, set_row, sub
from komo_ros.kinematics.chain import place_carriers

_CELLS = 2**20  # along each axis, on either side of the origin


def cell_centers(points: Array, size: float) -> Array:
    """Return the centres of the cubes that hold points. Points that are not finite, or absurdly far, hold none."""
    cells = np.floor(points[(np.abs(points) < (_CELLS - 1) * size).all(axis=1)] / size).astype(np.int64)
    keys = np.ravel_multi_index(tuple((cells + _CELLS).T), (2 * _CELLS - 1,) * 3)
    return np.asarray((cells[np.unique(keys, return_index=True)[1]] + 0.5) * size)


@kernel
def _touching(layout: Layout, pairs: IntArray, points: Array, query: Query) -> NDArray[np.bool_]:
    found = np.zeros(len(points), np.bool_)
    for index in pairs:
        body, ball = layout.bodies[layout.pairs[index].a], layout.bodies[layout.pairs[index].b]
        center = apply(load(layout.poses[0, body.carrier]), row(body.box, 3))
        for i in range(len(points)):
            if not found[i] and norm(sub(row(points, i), center)) <= body.radius + ball.radius:
                set_row(ball.pose, 3, row(points, i))
                found[i] = pair_distance(layout, index, query)[0] < query.floor
    return found


def touches_robot(world: World, q: Array, points: Array, tolerance: float) -> NDArray[np.bool_]:
    """Return where the world's one free obstacle, a ball, would touch the robot or what it holds.

    The world is spent afterwards. Concavities shallower than `tolerance` count as part of the robot.
    """
    layout = world.layout
    place_carriers(layout.carriers, q, layout.poses[0])
    pairs = np.flatnonzero(~world.on_robot[layout.bodies["owner"][layout.pairs["b"]]])
    return _touching(layout, pairs, np.ascontiguousarray(points), Query(1e-6, 1e-6, tolerance, 1e-7, False))
