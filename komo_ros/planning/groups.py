"""A robot's groups, each ready to be put into a scene, and the way from a request to a `Job`."""

import os
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from komo_ros.approx.proxies import equip
from komo_ros.collision.geometry.preparation import POLL, Pause
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import RobotBodies, World
from komo_ros.common.errors import Status
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.job import Blocked, Job, make_job, split_values
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.request import Request, Result, failed
from komo_ros.planning.watch import OutOfTime, Watch


class Group(NamedTuple):
    """The robot as a function of some of its joints."""

    kinematics: Kinematics
    bodies: RobotBodies

    def world(self, scene: Scene, held: Mapping[str, float] | None, pause: Pause) -> World:
        """Return the robot in a scene, with joints outside the group at `held`."""
        return World(self.kinematics.holding(held) if held else self.kinematics, self.bodies, scene, pause)

    def job(self, request: Request, parameters: Parameters, watch: Watch) -> Job:
        """Check a request's start and scene."""
        position, held = split_values(self.kinematics, request.start, "the start")
        world = self.world(request.scene, held, watch.check).covering(position, 2 * parameters.collision_margin)
        return make_job(world, position, request, parameters, watch)

    def failure(self, error: Exception, watch: Watch) -> Result:
        """Return the result of work for this group that raised."""
        if isinstance(error, Blocked):
            state = dict(zip(self.kinematics.joint_names, error.q.tolist(), strict=True))
            return Result(status=error.status, message=str(error), contact=error.contact, state=state)
        if isinstance(error, OutOfTime):
            return Result(status=Status.NO_SOLUTION, message=f"the deadline of {watch.deadline:g} s came first")
        return failed(error)


def _group(kinematics: Kinematics, skipped: Mapping[frozenset[str], str], searches: bool) -> Group:
    bodies = RobotBodies(kinematics, skipped)
    if searches:
        equip(kinematics, bodies)
    return Group(kinematics, bodies)


class Groups:
    """A planner's `own` group, and the others as its sequences come to need them. Those that plan have proxies."""

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str], searches: bool = False) -> None:
        self.own, self._searches = _group(kinematics, skipped, searches), searches
        self._others: dict[str, tuple[Future[Group], int]] = {}  # each with the process that began to make it

    def _group_of(self, kinematics: Kinematics) -> Group:
        same = kinematics.joint_names == self.own.kinematics.joint_names
        return self.own if same else _group(kinematics, self.own.bodies.skipped, self._searches)

    def named(self, name: str, pause: Pause) -> Group:
        """Return a group of the robot, or refuse the name. A thread makes it, so `pause` may end the wait."""
        making, process = self._others.get(name, (None, 0))
        # Begin anew if it failed, or if a fork left its thread behind.
        if making is None or (making.exception() if making.done() else process != os.getpid()):
            kinematics = Kinematics(self.own.kinematics.robot, name)
            maker = ThreadPoolExecutor(1, "komo-prepare")
            self._others[name] = (making := maker.submit(self._group_of, kinematics)), os.getpid()
            maker.shutdown(wait=False)
        while wait([making], POLL).not_done:
            pause()
        return making.result()
