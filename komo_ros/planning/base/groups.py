"""A robot's groups, each ready to be put into a scene, and the way from a request to a `PlanningContext`."""

import os
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from komo_ros.approx.spheres import fit_approximation
from komo_ros.collision.geometries import RobotGeometry
from komo_ros.collision.geometry.bvh_cache import POLL, CancelCheck
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.errors import Status
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.context import (
    PlanningContext,
    RequestClock,
    StateInCollision,
    Timeout,
    make_context,
    split_values,
)
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import Request, Result, failed


class GroupModel(NamedTuple):
    """The robot as a function of some of its joints."""

    kinematics: Kinematics
    geometries: RobotGeometry

    def world(self, scene: Scene, locked: Mapping[str, float] | None, check_cancel: CancelCheck) -> CollisionWorld:
        """Return the robot in a scene, with joints outside the group at the values in `locked`."""
        kinematics = self.kinematics.holding(locked) if locked else self.kinematics
        return CollisionWorld(kinematics, self.geometries, scene, check_cancel)

    def context(self, request: Request, parameters: Parameters, clock: RequestClock) -> PlanningContext:
        """Check a request's start and scene."""
        position, locked = split_values(self.kinematics, request.start, "the start")
        return make_context(self.world(request.scene, locked, clock.check), position, request, parameters, clock)

    def failure(self, error: Exception, clock: RequestClock) -> Result:
        """Return the result of work for this group that raised."""
        if isinstance(error, StateInCollision):
            state = dict(zip(self.kinematics.joint_names, error.q.tolist(), strict=True))
            return Result(status=error.status, message=str(error), contact=error.contact, state=state)
        if isinstance(error, Timeout):
            return Result(status=Status.NO_SOLUTION, message=f"the deadline of {clock.deadline:g} s came first")
        return failed(error)


def _group(kinematics: Kinematics, skipped: Mapping[frozenset[str], str], searches: bool) -> GroupModel:
    geometries = RobotGeometry(kinematics, skipped)
    if searches:
        fit_approximation(kinematics, geometries)
    return GroupModel(kinematics, geometries)


class GroupModels:
    """A planner's `own` group, and the others as its sequences come to need them.

    With `searches`, each also gets the collision spheres and distance tables that only planning needs.
    """

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str], searches: bool = False) -> None:
        self.own, self._searches = _group(kinematics, skipped, searches), searches
        self._others: dict[str, tuple[Future[GroupModel], int]] = {}  # each with the process that began to make it

    def _group_of(self, kinematics: Kinematics) -> GroupModel:
        same = kinematics.joint_names == self.own.kinematics.joint_names
        return self.own if same else _group(kinematics, self.own.geometries.skipped, self._searches)

    def named(self, name: str, check_cancel: CancelCheck) -> GroupModel:
        """Return a group of the robot, or refuse the name. A thread makes it, so `check_cancel` may end the wait."""
        making, process = self._others.get(name, (None, 0))
        # Begin anew if it failed, or if a fork left its thread behind.
        if making is None or (making.exception() if making.done() else process != os.getpid()):
            kinematics = Kinematics(self.own.kinematics.robot, name)
            maker = ThreadPoolExecutor(1, "komo-prepare")
            self._others[name] = (making := maker.submit(self._group_of, kinematics)), os.getpid()
            maker.shutdown(wait=False)
        while wait([making], POLL).not_done:
            check_cancel()
        return making.result()
