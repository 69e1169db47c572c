"""The browser's robot, which is only a picture."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from komo_ros.common.errors import Status
from komo_ros.description.shapes import Pose
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.planning.base.request import PoseGoal, Request
from komo_ros.servo.commands import ServoStatus
from komo_ros.servo.servo import Servo
from komo_ros.supervisor.path_monitor import RunningMotion
from komo_ros.supervisor.request import PlannerCache, ResolvedRequest
from komo_ros.supervisor.servo_stream import ServoReport, StreamState
from komo_ros.tasks.task import Task, is_constraint
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import RobotSnapshot
from komo_ros.view.items import ROBOT, Solid, robot_solids
from komo_ros.view.tuning import TUNING

_STOPPED = "the robot was stopped"


def _suits_any_motion(task: Task) -> bool:
    """Return whether a task is a constraint that asks the same from start to end."""
    is_by_step = max(np.ndim(task.target), np.ndim(task.precision)) > 1
    return is_constraint(task) and tuple(task.window) == (0, 1) and not is_by_step


class _PreviewServo:
    """A `DraggedServo` whose robot is exactly where it is commanded to be."""

    def __init__(self, servo: Servo, frame: str) -> None:
        self.report = ServoReport(ServoStatus.NO_TARGET, "drag the handle")
        self._servo, self._frame, self._time, self._why_stop = servo, frame, time.monotonic(), ""
        self._target: PoseGoal | None = None

    def aim(self, pose: Pose | None) -> None:
        self._target = None if pose is None else PoseGoal(self._frame, pose)

    def stop(self, why: str) -> None:
        self._why_stop = why

    def advance(self) -> dict[str, float]:
        """Take the steps that are due, and return the joints that they have moved."""
        now, state = time.monotonic(), dict[str, float]()
        self._time = max(self._time, now - TUNING.longest_catch_up)
        while self._time < now:
            self._time += self._servo.period
            command = self._servo.step(None if self._why_stop else self._target)
            state = dict(zip(command.trajectory.joint_names, command.trajectory.positions[0].tolist(), strict=True))
            self.report = ServoReport(command.status, command.message, command.moving, command.reached)
        if self._why_stop and not self.report.moving:
            self._servo.close()
            self.report = ServoReport(StreamState.STOPPED, self._why_stop)
        return state


class PreviewBackend:
    """A `RobotBackend` that stands at a result's start and follows a trajectory exactly. One thread calls `advance`.

    Each new goal keeps the rules of the result's request: its parameters, its joint ranges, and those of its
    constraints that hold all along a motion.
    """

    def __init__(self, displayed: DisplayedResult) -> None:
        self._world, start = displayed.setting
        self._request = displayed.request
        self._planners = PlannerCache(displayed.planner, lambda: displayed.planner.parameters)
        state = self._world.kinematic_tree.locked | dict(zip(self._world.joint_names, start.tolist(), strict=True))
        self._now = RobotSnapshot(self._world.scene, state)
        self._run: tuple[RunningMotion, float, Callable[[Status, str], None]] | None = None
        self._servo: _PreviewServo | None = None
        self._stopped = False

    def snapshot(self) -> RobotSnapshot:
        return self._now

    def request_from_here(self, group: str) -> ResolvedRequest:
        planner, given, now = self._planners.named(group), self._request, self._now
        tasks = [task for task in given.tasks if _suits_any_motion(task)]
        request = Request(
            now.state,
            tasks=tasks if planner.joint_names == self._world.joint_names else (),
            scene=now.scene,
            parameters=given.parameters,
            joint_ranges=given.joint_ranges,
        )
        return ResolvedRequest(planner, request)

    def is_busy(self) -> bool:
        return False

    def why_not_execute(self) -> str:
        return ""

    def execute(self, plan: DisplayedResult, done: Callable[[Status, str], None]) -> None:
        motion = RunningMotion(ResolvedRequest(plan.planner, plan.request), plan.segments[0].trajectory)
        self._stopped, self._run = False, (motion, time.monotonic(), done)

    def start_servo(self, group: str, frame: str) -> _PreviewServo:
        planner, request, *_ = self.request_from_here(group)
        rules: dict[str, Any] = {"parameters": request.parameters, "joint_ranges": request.joint_ranges}
        servo = _PreviewServo(Servo(planner, request.start, request.scene, **rules), frame)
        if self._run is None:
            self._servo = servo
        else:
            servo.report = ServoReport(StreamState.FAILED, "the robot is executing a plan")
        return servo

    def stop(self) -> None:
        self._stopped = True
        if servo := self._servo:
            servo.stop(_STOPPED)

    def advance(self) -> None:
        """Move the robot to where it is by now."""
        if servo := self._servo:
            state = {**self._now.state, **servo.advance()}
            self._servo = None if servo.report.code == StreamState.STOPPED else servo
            self._now = self._now._replace(state=state, motion=None, executing=self._servo is not None)
        if self._run is None:
            return
        (motion, began, done), now = self._run, self._now
        trajectory, elapsed = motion.trajectory, time.monotonic() - began
        state = {**now.state, **dict(zip(trajectory.joint_names, trajectory.sample(elapsed).tolist(), strict=True))}
        if self._stopped or elapsed >= trajectory.duration:
            result = ExecutionResult(Status.SUCCESS, "", StopReason.ARRIVED)
            if self._stopped:
                result = ExecutionResult(Status.CANCELLED, _STOPPED, StopReason.CANCELLED)
            self._run, motion = None, motion._replace(result=result)
            done(result.status, result.message)
        self._now = now._replace(state=state, motion=motion, executing=motion.result is None)

    def robot(self) -> list[Solid]:
        """Return the robot where it is, with what it holds."""
        state, world = self._now.state, self._world
        if (outside := {name: state[name] for name in world.kinematic_tree.locked}) != world.kinematic_tree.locked:
            self._world = world = world.holding(outside)
        return robot_solids(world, np.array([state[name] for name in world.joint_names]), "robot", ROBOT)
