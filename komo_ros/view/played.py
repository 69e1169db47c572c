"""A robot that exists only in the picture, for dragging where there is no node."""

import time
from collections.abc import Callable

from komo_ros.collision.scene import Obstacle
from komo_ros.common.errors import Status
from komo_ros.execution.orders import Outcome as Ending
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request
from komo_ros.view.cell import Motion, Situation
from komo_ros.view.drawing import Outcome
from komo_ros.view.items import ROBOT, Solid
from komo_ros.view.solids import robot_solids


class _Asked:
    own_obstacles: tuple[Obstacle, ...] = ()

    def __init__(self, plan: Outcome) -> None:
        self.planner, self.request = plan.planner, plan.request


class PlayedCell:
    """Stands at an outcome's start, in its scene, and follows a trajectory exactly. One thread calls `advance`."""

    def __init__(self, outcome: Outcome) -> None:
        self._world, start = outcome.setting
        self._planners, self._own = {outcome.planner.group or "": outcome.planner}, outcome.planner
        state = self._world.skeleton.held | dict(zip(self._world.joint_names, start.tolist(), strict=True))
        self._now = Situation(self._world.scene, state)
        self._run: tuple[Motion, float, Callable[[Ending], None]] | None = None
        self._stopped = False

    def situation(self) -> Situation:
        return self._now

    def present(self, group: str) -> tuple[Planner, Request]:
        if group not in self._planners:
            self._planners[group] = Planner(self._own.robot, group, self._own.parameters)
        return self._planners[group], Request(self._now.state, scene=self._now.scene)

    def is_busy(self) -> bool:
        return False

    def why_not_execute(self) -> str:
        return ""

    def execute(self, plan: Outcome, done: Callable[[Ending], None]) -> None:
        self._stopped, self._run = False, (Motion(_Asked(plan), plan.segments[0].trajectory), time.monotonic(), done)

    def stop(self) -> None:
        self._stopped = True

    def advance(self) -> None:
        """Move the robot to where it is by now."""
        if self._run is None:
            return
        (motion, began, done), now = self._run, self._now
        trajectory, elapsed = motion.trajectory, time.monotonic() - began
        state = {**now.state, **dict(zip(trajectory.joint_names, trajectory.sample(elapsed).tolist(), strict=True))}
        if self._stopped or elapsed >= trajectory.duration:
            ending = Ending(Status.CANCELLED, "the robot was stopped") if self._stopped else Ending(Status.SUCCESS, "")
            self._run, motion = None, motion._replace(ending=ending)
            done(ending)
        self._now = now._replace(state=state, motion=motion, executing=motion.ending is None)

    def robot(self) -> list[Solid]:
        """Return the robot where it is, with what it holds."""
        state, world = self._now.state, self._world
        if (outside := {name: state[name] for name in world.skeleton.held}) != world.skeleton.held:
            self._world = world = world.holding(outside)
        return robot_solids(world, world.skeleton.batch([state[name] for name in world.joint_names])[0], "robot", ROBOT)
