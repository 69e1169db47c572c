"""Where two things touch, and the picture of that."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.distance import Query, pair_distance
from komo_ros.collision.geometry.gjk import POINT, WEIGHT
from komo_ros.collision.model import make_data
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Capsule, PointCloud, Sphere
from komo_ros.kinematics.chain import place_carriers
from komo_ros.view.items import RED, Color, Item, Polyline, Solid, faded
from komo_ros.view.solids import GHOST_INSET, obstacle_solids, robot_solids

_NEAR = 0.02  # metres beyond the required clearance, within which a pair has a place of contact
_SPOT, _RAY, _RAY_WIDTH = Sphere(0.02), 0.13, 0.005


class Touch(NamedTuple):
    """Two links or obstacles at a configuration, with their signed distance and the place (3,) where they meet."""

    world: World
    q: Array
    pair: tuple[str, str]
    gap: float
    place: Array


def _matrix(packed: Array) -> Array:
    return np.vstack([packed.T, (0.0, 0.0, 0.0, 1.0)])


def touch(world: World, q: Array, pair: tuple[str, str]) -> Touch:
    """Measure a pair. The place is on the second's surface, where the first is nearest to it or deepest in it."""
    data, query = make_data(world.between(*pair)), Query(-np.inf, 1e3, 0.0, 1e-5, False, 0.0)
    place_carriers(data.carriers, world.skeleton.batch(q)[0], data.poses[0])
    index = min(range(len(data.pairs)), key=lambda index: pair_distance(data, index, query)[0])
    gap, nearest = float(pair_distance(data, index, query)[0]), data.pairs[index]
    T_root_a, T_root_b = (
        _matrix(data.poses[0, body["carrier"]]) @ _matrix(body["pose"])
        for body in (data.bodies[nearest[side]] for side in "ab")
    )
    # The witness lies on the core of a rounded shape.
    solids = robot_solids(world, q, "", RED) + obstacle_solids(o for o in world.scene.obstacles if o.name in pair)
    named = [solid for solid in solids if solid.name in pair and solid.link is None]
    shape = min(named, key=lambda solid: (round(np.abs(solid.pose - T_root_a).max(), 6), solid.name != pair[0])).shape
    rounding = shape.radius if isinstance(shape, Sphere | Capsule | PointCloud) else 0.0
    point = (
        data.witness[:, WEIGHT] @ data.witness[:, POINT : POINT + 3] - (rounding + gap) * data.hints["normal"][index]
    )
    return Touch(world, q, pair, gap, T_root_b[:3, :3] @ point + T_root_b[:3, 3])


def contact_items(found: Touch, color: Color, clearance: float) -> list[Item]:
    """Return a faint robot with the link at fault in see-through red, and a red star at the place of contact."""
    skeleton, items = found.world.skeleton, list[Item]()
    for solid in robot_solids(found.world, found.q, "contact", faded(color, 0.2), GHOST_INSET):
        if solid.name in found.pair:
            items.append(solid._replace(color=faded(RED, 0.45)))
        elif skeleton.moves(skeleton.mount(solid.name).carrier):
            items.append(solid)
    if found.gap <= clearance + _NEAR:  # in a sequence's later step, a part may be elsewhere than it is drawn
        T = np.eye(4)
        T[:3, 3] = found.place
        items.append(Solid("contact_place", " and ".join(found.pair), _SPOT, T, RED))
        items += [
            Polyline("contact_place", found.place + np.array([-ray, ray]), RED, _RAY_WIDTH) for ray in _RAY * np.eye(3)
        ]
    return items
