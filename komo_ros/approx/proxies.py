"""Making a robot's proxies, once, and from them the approximate view of each world."""

import weakref

import numpy as np

from komo_ros.approx.charts import CHART, make_charts
from komo_ros.approx.cover import COVER, cover_of
from komo_ros.approx.data import ALLOWANCE, ApproxData, Proxies, make_approx
from komo_ros.collision.geometry.preparation import no_pause
from komo_ros.collision.members import RobotBodies
from komo_ros.collision.scene import Scene, index_of
from komo_ros.collision.world import World
from komo_ros.kinematics.kinematics import Kinematics

_NO_PROXIES = Proxies(np.zeros(0, COVER), np.zeros(0, CHART), np.zeros((0, 0), np.int32))
_proxies: "weakref.WeakKeyDictionary[RobotBodies, Proxies]" = weakref.WeakKeyDictionary()


def equip(kinematics: Kinematics, robot: RobotBodies) -> None:
    """Make the proxies of a robot's links, which may take a second. Without them, every near pair goes to the hulls."""
    covers = np.frombuffer(bytearray().join(cover_of(shape, no_pause) for shape in robot.members.shapes), COVER)
    _proxies[robot] = Proxies(covers, *make_charts(kinematics, World(kinematics, robot, Scene()).data))


def approximate(world: World) -> ApproxData:
    """Return a new approximate view of a world, under its rules."""
    model, held, proxies = world.model, index_of(world.scene).held, _proxies.get(world.robot_bodies, _NO_PROXIES)
    allowances = np.zeros(len(model.pairs), ALLOWANCE)
    if held:
        first, second = (model.bodies["owner"][model.pairs[side]] for side in "ab")
        is_padded = (np.array(world.link_padding)[first] > 0) & (second >= len(world.link_padding))
        are_objects = np.minimum(first, second) >= len(world.robot_bodies.members.names)
        allowances["resting"] = world.rules.resting_depth * (are_objects & ~is_padded)
    if held and proxies is not _NO_PROXIES:
        covers = [proxies.covers.tobytes(), *(cover_of(obstacle.shape, world.pause) for obstacle in held)]
        proxies = proxies._replace(covers=np.frombuffer(bytearray().join(covers), COVER))
    return make_approx(model, proxies, allowances)
