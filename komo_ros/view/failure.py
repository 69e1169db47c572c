"""Where a request has failed: the place of a contact, or a joint that is past a limit."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from komo_ros.collision.distance import DistanceRequest, pair_distance
from komo_ros.collision.geometry.convex import POINT, WEIGHT
from komo_ros.collision.model import make_data
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Capsule, PointCloud, Pose, Sphere
from komo_ros.kinematics.tree import forward_kinematics
from komo_ros.view.items import RED, Color, Item, Polyline, Solid, faded, ghost, obstacle_solids, robot_solids

_NEAR = 0.02  # metres beyond the required clearance, within which a pair has a point of contact
_SPOT, _RAY, _RAY_WIDTH = Sphere(0.02), 0.13, 0.005
_RING, _RING_POINTS = 0.14, 49  # metres of radius


class MeasuredContact(NamedTuple):
    """Two links or obstacles at a configuration, with their signed distance and the position (3,) where they meet."""

    world: CollisionWorld
    q: Array
    pair: tuple[str, str]
    gap: float
    position: Array


def measure_contact(world: CollisionWorld, q: Array, pair: tuple[str, str]) -> MeasuredContact:
    """Measure a pair. The position is on the second's surface, where the first is nearest to it or deepest in it."""
    data, query = make_data(world.pair_model(*pair)), DistanceRequest(-np.inf, 1e3, 0.0, 1e-5, False, 0.0)
    forward_kinematics(data.bodies, world.kinematic_tree.batch(q)[0], data.poses[0])
    index = min(range(len(data.pairs)), key=lambda index: pair_distance(data, index, query)[0])
    gap, nearest = float(pair_distance(data, index, query)[0]), data.pairs[index]
    T_root_a, T_root_b = (
        data.poses[0, geometry["body"]].T @ np.vstack([geometry["pose"].T, (0.0, 0.0, 0.0, 1.0)])  # (3, 4)
        for geometry in (data.geometries[nearest[side]] for side in "ab")
    )
    # The witness lies on the core of a rounded shape.
    solids = robot_solids(world, q, "", RED) + obstacle_solids(o for o in world.scene.obstacles if o.name in pair)
    named = [solid for solid in solids if solid.name in pair and solid.link is None]
    shape = min(named, key=lambda s: (round(np.abs(s.pose[:3] - T_root_a).max(), 6), s.name != pair[0])).shape
    rounding = shape.radius if isinstance(shape, Sphere | Capsule | PointCloud) else 0.0
    point = (
        data.witness[:, WEIGHT] @ data.witness[:, POINT : POINT + 3] - (rounding + gap) * data.hints["normal"][index]
    )
    return MeasuredContact(world, q, pair, gap, T_root_b @ np.r_[point, 1.0])


def star(group: str, name: str, position: Array, color: Color) -> list[Item]:
    """Return a dot with rays, which are long enough to stick out of what hides it."""
    rays = [Polyline(group, position + np.array([-ray, ray]), color, _RAY_WIDTH) for ray in _RAY * np.eye(3)]
    return [Solid(group, name, _SPOT, Pose(position.tolist()).matrix, color), *rays]


def _blamed(world: CollisionWorld, q: Array, group: str, color: Color, names: tuple[str, ...]) -> list[Item]:
    solids = ghost(world, q, group, faded(color, 0.2), names)
    return [solid._replace(color=faded(RED, 0.45)) if solid.name in names else solid for solid in solids]


def contact_items(found: MeasuredContact, color: Color, clearance: float) -> list[Item]:
    """Return a faint robot with the link at fault in see-through red, and a red star at the point of contact."""
    items = _blamed(found.world, found.q, "contact", color, found.pair)
    if found.gap <= clearance + _NEAR:
        items += star("contact_place", " and ".join(found.pair), found.position, RED)
    return items


def joint_items(world: CollisionWorld, q: Array, name: str, color: Color) -> list[Item]:
    """Return a faint robot with a joint's link in see-through red, its axis, and a ring about that if it turns."""
    joint = next(joint for joint in world.robot.joints if joint.name == name)
    T = world.transform(joint.child, q)
    origin, axis, turns = T[:3, 3], T[:3, :3] @ joint.axis, np.linspace(0, 2 * np.pi, _RING_POINTS)
    ring = np.column_stack([np.cos(turns), np.sin(turns)]) @ null_space(axis[None]).T
    lines = [np.array([-axis, axis]), *([] if joint.kind == "prismatic" else [ring])]
    return [
        *_blamed(world, q, "limit", color, (joint.child,)),
        *(Polyline("limit_place", origin + _RING * line, RED) for line in lines),
        Solid("limit_place", name, _SPOT, T, RED),
    ]
