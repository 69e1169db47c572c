"""RRT-Connect towards a set of goals, compiled."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import Query
from komo_ros.collision.layout import Layout
from komo_ros.collision.probes import Probe, free_share
from komo_ros.collision.queries import NearPairs, append_near
from komo_ros.common.arrays import Array
from komo_ros.common.chance import Dice, uniform
from komo_ros.common.jit import inner_kernel, kernel
from komo_ros.common.states import inner, mix
from komo_ros.kinematics.chain import place_carriers
from komo_ros.planning.seeds.forest import Forest, add_node, nearest

# The longest edge, in radians. Were it a whole number of strides, rounding would decide how an edge is cut up, and
# the least change of a request would grow another tree.
RANGE = 0.99
_MOST_NEAR = 12


class Grower(NamedTuple):
    """One thread's part of a search."""

    layout: Layout
    forest: Forest
    dice: Dice


@inner_kernel
def _slide(layout: Layout, probe: Probe, q: Array, way: Array, near: NearPairs, ones: Array, tune: Array) -> bool:
    """Bend a move from `q` so that, to first order, it takes no near pair nearer. Return whether any of it is left."""
    place_carriers(layout.carriers, q, layout.poses[0])
    query, asked = Query(-np.inf, tune[8], probe.tolerance, 1e-3, np.bool_(False)), inner(way, way)  # type: ignore[arg-type]
    count = min(append_near(layout, query, ones, near, np.int64(0), np.bool_(False)), _MOST_NEAR)  # type: ignore[arg-type]
    for _ in range(4):
        for r in range(count):
            gradient = near.gradients[r, 0]
            lacking = tune[9] - near.distances[r] - inner(gradient, way)
            if lacking > 0.0:
                lacking /= inner(gradient, gradient) + 1e-4
                for j in range(len(way)):
                    way[j] += lacking * gradient[j]
    return count > 0 and 0.01 * asked < inner(way, way) < 4.0 * asked


@kernel
def grow(grower: Grower, probe: Probe, box: Array, most_work: int, most_nodes: int, tune: Array) -> None:
    """Grow the smaller tree towards samples in `box` (2, n), and try to reach the other from what that added.

    Stop once the trees have met, or after so much of the layout's work, or with so many nodes more.
    """
    (layout, forest, dice), n = grower, box.shape[1]
    sample, way, numbers = np.empty(n), np.empty(n), np.empty(_MOST_NEAR, np.int64)
    near, ones = NearPairs(numbers, numbers, np.empty(_MOST_NEAR), np.empty((_MOST_NEAR, 1, n))), np.ones((1, 1))
    most_work, most_nodes = layout.work[0] + most_work, forest.sizes[0] + forest.sizes[1] + most_nodes
    while layout.work[0] < most_work and forest.sizes[0] + forest.sizes[1] + 2 <= most_nodes:
        tree = int(forest.sizes[1] < forest.sizes[0]) ^ int(uniform(dice) < tune[4])
        for j in range(n):
            sample[j] = box[0, j] + uniform(dice) * (box[1, j] - box[0, j])
        parent, distance = nearest(forest, tree, sample)
        if uniform(dice) < tune[3]:
            parent, distance = int(uniform(dice) * forest.sizes[tree]), 0.0
        layout.work[0] += 1 + forest.sizes[tree] // 512
        if distance > forest.nodes[tree, parent].domain and uniform(dice) < 0.9:
            continue
        here, moving, sure = (
            forest.states[tree, parent],
            tune[1] if uniform(dice) < tune[0] else 1.0,
            int(n * uniform(dice)),
        )
        for j in range(n):
            way[j] = sample[j] - here[j] if j == sure or uniform(dice) < moving else 0.0
        length = RANGE if uniform(dice) > tune[2] else probe.stride * uniform(dice)
        scale = min(1.0, length / (np.sqrt(inner(way, way)) + 1e-12))
        for j in range(n):
            sample[j] = here[j] + scale * way[j]
        share = free_share(layout, probe, here, sample, 0.0)
        if share == 0.0 and uniform(dice) < tune[7]:
            scale = min(scale, tune[10] / (np.sqrt(inner(way, way)) + 1e-12))
            for j in range(n):
                way[j] *= scale
            if _slide(layout, probe, here, way, near, ones, tune):
                for j in range(n):
                    sample[j] = min(max(here[j] + way[j], box[0, j]), box[1, j])
                share = free_share(layout, probe, here, sample, 0.0)
        if share == 0.0:
            forest.nodes[tree, parent].domain = tune[6]
            continue
        mix(here, sample, share, sample)
        node, other = add_node(forest, tree, parent, sample), 1 - tree
        parent, distance = nearest(forest, other, sample)
        there = forest.states[other, parent]
        if uniform(dice) < tune[5]:
            share = free_share(layout, probe, sample, there, 0.0)
            if 0.5 * RANGE < share * distance < distance:
                mix(sample, there, share, sample)
                add_node(forest, tree, node, sample)
        else:
            share = free_share(layout, probe, there, sample, 0.0)
            if 0.5 * RANGE < share * distance < distance:
                mix(there, sample, share, sample)
                add_node(forest, other, parent, sample)
        if share == 1.0:
            forest.meeting[tree], forest.meeting[other] = node, parent
            return
