"""The pairs of links that are never checked: the SRDF's `disable_collisions`, or a guess if there is no SRDF."""

import itertools
from collections import Counter
from collections.abc import Mapping

import numpy as np

from komo_ros.collision.geometries import RobotGeometry
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.description.model import Robot
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import forward_kinematics

_SAMPLES = 200  # random states, in all but a few of which a pair must touch to be disabled
_MOST_MISSES = 10  # shapes that overlap by design may still part at the ends of a joint's range


def _adjacent(kinematics: Kinematics) -> set[frozenset[str]]:
    """Return the pairs of links with shapes that one movable joint connects. Fixed joints do not count."""
    on_body: dict[int, list[str]] = {}
    for link in kinematics.robot.links:
        if link.collisions:
            on_body.setdefault(kinematics.kinematic_tree.placement(link.name).body, []).append(link.name)
    parents = kinematics.kinematic_tree.bodies["parent"]
    joined = (itertools.product(links, on_body.get(parents[c], [])) for c, links in on_body.items() if c)
    return set(map(frozenset, itertools.chain.from_iterable(joined)))


def always_touching(robot: Robot, skipped: Mapping[frozenset[str], str]) -> set[frozenset[str]]:
    """Return the other pairs of links that touch in the zero state, and in nearly all random states."""
    kinematics = Kinematics(robot)
    world = CollisionWorld(kinematics, RobotGeometry(kinematics, skipped), Scene())
    data, limits = world.data, kinematics.limits
    lower = np.where(np.isfinite(limits.lower), limits.lower, np.minimum(limits.upper, np.pi) - 2 * np.pi)
    upper = np.where(np.isfinite(limits.upper), limits.upper, lower + 2 * np.pi)
    rest = np.clip(0.0, limits.lower, limits.upper)
    candidates = {frozenset(world.pair_names(index)) for index in world.close_pairs(rest)}
    shape_pairs: dict[frozenset[str], list[int]] = {links: [] for links in candidates}
    for index in range(len(data.pairs) if candidates else 0):
        shape_pairs.get(frozenset(world.pair_names(index)), []).append(index)

    def apart(q: Array) -> set[frozenset[str]]:
        forward_kinematics(data.bodies, q, data.poses[0])
        return {links for links in candidates if not any(map(world.touches, shape_pairs[links]))}

    candidates -= apart(rest)
    misses: Counter[frozenset[str]] = Counter()
    for q in np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, len(lower))):
        misses.update(apart(q))
        candidates = {links for links in candidates if misses[links] <= _MOST_MISSES}
    return candidates


def skipped_pairs(robot: Robot) -> dict[frozenset[str], str]:
    """Return the pairs to skip, each with its reason: the SRDF's, or without one the adjacent and always touching."""
    if robot.disabled_pairs is not None:
        return dict.fromkeys(robot.disabled_pairs, "disabled in the SRDF")
    adjacent = dict.fromkeys(_adjacent(Kinematics(robot)), "adjacent")
    return adjacent | dict.fromkeys(always_touching(robot, adjacent), "always touching")
