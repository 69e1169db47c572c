"""Making a robot's proxies and atlases, once, and adding those of what it holds."""

from collections.abc import Sequence

import numpy as np

from komo_ros.collision.atlases import make_atlases
from komo_ros.collision.bodies import make_bodies
from komo_ros.collision.charts import make_charts
from komo_ros.collision.geometry.cover import COVER, cover_of
from komo_ros.collision.geometry.preparation import Pause, no_pause
from komo_ros.collision.layout import CHART, Proxies, make_layout
from komo_ros.collision.members import RobotBodies
from komo_ros.collision.reach import EVERYWHERE
from komo_ros.description.shapes import Shape
from komo_ros.kinematics.kinematics import Kinematics

NO_PROXIES = Proxies(np.zeros(0, COVER), np.zeros(0, CHART), np.zeros((0, 0), np.int32))


def holding(proxies: Proxies, shapes: Sequence[Shape], pause: Pause) -> Proxies:
    """Return the proxies with the covers of more shapes."""
    covers = [proxies.covers.tobytes(), *(cover_of(shape, pause) for shape in shapes)]
    return proxies._replace(covers=np.frombuffer(bytearray().join(covers), COVER))


def equip(kinematics: Kinematics, robot: RobotBodies, *, with_atlases: bool) -> None:
    """Give a robot the proxies of its links, and perhaps atlases, which may take seconds."""
    members, count = robot.members, len(robot.members.names)
    bodies = make_bodies(
        members.shapes, members.outlines, members.mounts, links=count, balls=EVERYWHERE, pause=no_pause
    )
    layout = make_layout(kinematics.skeleton, bodies, np.arange(count), robot.checked(members, ()), NO_PROXIES)
    charts, numbers, snug = make_charts(kinematics, layout)
    robot.proxies = holding(Proxies(NO_PROXIES.covers, charts, numbers), members.shapes, no_pause)
    robot.atlases = make_atlases(layout, snug if with_atlases else [])
