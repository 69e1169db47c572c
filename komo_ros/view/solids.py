"""The robot and the scene as solids."""

from collections.abc import Collection, Iterable

import numpy as np

from komo_ros.collision.scene import Obstacle
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import PointCloud
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.view.items import CLOUD, HELD, OBSTACLE, TOUCHED, Color, Solid, faded

GHOST_INSET, PREVIEW_INSET = 0.004, 0.0025  # metres


def robot_solids(world: World, q: Array, group: str, color: Color, inset: float = 0.0) -> list[Solid]:
    """Return the links' collision shapes and the held objects at one configuration. Threads may share `world`."""
    solids = []
    for link in world.robot.links:
        T = world.transform(link.name, q) if link.collisions else np.eye(4)
        solids += [Solid(group, link.name, c.shape, T @ c.T_link_shape, color, inset) for c in link.collisions]
    held = [obstacle for obstacle in world.scene.obstacles if obstacle.link is not None]
    tint = faded(HELD, color[3])
    return solids + [Solid(group, o.name, o.shape, world.transform(o.name, q), tint, inset) for o in held]


def ghost(world: World, q: Array, group: str, color: Color) -> list[Solid]:
    """Return what the planned joints move, a little smaller than it is."""
    skeleton = world.skeleton
    solids = robot_solids(world, q, group, color, GHOST_INSET)
    return [solid for solid in solids if skeleton.moves(skeleton.mount(solid.name).carrier)]


def obstacle_solids(obstacles: Iterable[Obstacle], touching: Collection[str] = ()) -> list[Solid]:
    """Return the obstacles. One can see into those `touching`, where a contact is marked; a cloud stays as it is."""
    solids = []
    for each in obstacles:
        if each.link is not None:
            solids.append(Solid("held", each.name, each.shape, each.pose.matrix, HELD, link=each.link))
        else:
            color = CLOUD if isinstance(each.shape, PointCloud) else TOUCHED if each.name in touching else OBSTACLE
            solids.append(Solid("obstacles", each.name, each.shape, each.pose.matrix, color))
    return solids


def tool_frames(kinematics: Kinematics) -> list[str]:
    """Return the links that are fixed to the last planned joint, less a gripper's. The last is taken for the tool."""
    joints = {joint.name: joint for joint in kinematics.robot.joints}
    fingers = {joint.mimic.source for joint in joints.values() if joint.mimic}
    last = [name for name in kinematics.joint_names if name not in fingers] or kinematics.joint_names
    mount = kinematics.skeleton.mount
    carrier = mount(joints[last[-1]].child).carrier
    return [link.name for link in kinematics.robot.links if mount(link.name).carrier == carrier]
