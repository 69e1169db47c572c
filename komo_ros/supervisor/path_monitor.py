"""Running a trajectory while the rest of it is checked against the scene, and replanned if it gets blocked.

A check takes time that grows with the scene. So it runs in another thread than the executor, and no stop waits.
The protocols say what the supervisor needs of the node.
"""

import functools
import operator
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from komo_ros.collision.geometry.bvh_cache import is_prepared, prepared
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import no_full_collections
from komo_ros.common.errors import Failure, Status
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.execution import ControllerHandle, Execution
from komo_ros.execution.executor import TrajectoryExecutor
from komo_ros.execution.stop import ExecutionResult, StopReason, result_of
from komo_ros.planning.base.parameters import FEWEST_POINTS
from komo_ros.planning.base.request import Goal, JointGoal, PoseGoal, Request
from komo_ros.planning.planner import Planner
from komo_ros.supervisor.path_check import (
    AcceptedContacts,
    PathBlocked,
    accepted_contacts,
    boxed_names,
    first_block,
    near_the_path,
    slow_shapes,
    with_placeholders,
)
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory, sub_trajectory

_T = TypeVar("_T")


class StateSource(Protocol):
    """The measured joints."""

    def now(self) -> float:
        """Return the node's time."""

    def positions(self) -> dict[str, float]:
        """Return all joints, or raise NO_ROBOT_STATE if one is missing or stale."""

    def outside(self, joint_names: Sequence[str]) -> dict[str, float]:
        """Return the last positions of all other joints, however old."""


class SceneSource(Protocol):
    """The planning scene. An update replaces `scene` whole."""

    scene: Scene

    def current_and_pending(self) -> tuple[Scene, Scene]:
        """Return at once the scene, and what the updates that still wait will make of it."""

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one that has all the same things in it, and perhaps more."""


class ExecutionManager(Protocol):
    """The controllers."""

    def wait_until_ready(
        self, group: ControlledGroup, trajectory: Trajectory, active: ActiveRequest
    ) -> Sequence[ControllerHandle]:
        """Return the controllers of a trajectory, once they listen and the robot rests."""

    def running(
        self,
        group: ControlledGroup,
        handles: Sequence[ControllerHandle],
        trajectory: Trajectory,
        active: ActiveRequest,
        replans: bool,
    ) -> AbstractContextManager[tuple[Execution, threading.Event]]:
        """Begin an execution, and give it with an event that is set at its end. Leaving the block waits for that."""

    def tell(self, news: Callable[[TrajectoryExecutor], None]) -> None:
        """From any thread: tell the running executor something, and let it act at once."""


class Worker(Protocol):
    """A thread with a queue."""

    def submit(self, work: Callable[[], object]) -> object:
        """Queue `work`. A full queue raises BUSY."""

    def run(self, work: Callable[[], _T]) -> Awaitable[_T]:
        """Queue `work` now. Awaiting gives what it returns or raises."""


class RunningMotion(NamedTuple):
    """A trajectory that is being executed, or once it has a `result` the last that was."""

    resolved: ResolvedRequest
    trajectory: Trajectory
    result: ExecutionResult | None = None


class _LastCheck(NamedTuple):
    """What the path was last checked against."""

    trajectory: Trajectory
    scenes: tuple[Scene, ...]
    locked: dict[str, float]
    slow: set[Mesh | PointCloud]  # these had stand-ins


class PathMonitor:
    """`execute` blocks, so it runs in a worker thread. New plans are made in another, `replanning`."""

    def __init__(
        self,
        states: StateSource,
        scenes: SceneSource,
        manager: ExecutionManager,
        replanning: Worker,
        arrival_tolerance: Callable[[], float],
    ) -> None:
        self._states, self._scenes, self._manager = states, scenes, manager
        self._replanning, self._arrival_tolerance = replanning, arrival_tolerance
        self._last_check: _LastCheck | None = None
        self.motion: RunningMotion | None = None

    def execute(
        self, resolved: ResolvedRequest, trajectory: Trajectory, active: ActiveRequest, replans: bool
    ) -> tuple[ExecutionResult, Trajectory | None]:
        """Return once the robot rests. With the result comes what was run, if a new plan took over on the way."""
        self.motion = RunningMotion(resolved, trajectory)
        try:
            with no_full_collections():  # a large message would set one off, and a stop would wait for it
                result, replanned = self._execute(resolved, trajectory, active, replans)
        except Exception as error:
            self.motion = RunningMotion(resolved, trajectory, result_of(error, StopReason.NOT_STARTED))
            raise
        finally:
            self._last_check = None
        self.motion = RunningMotion(resolved, replanned or trajectory, result)
        return result, replanned

    def _execute(
        self, resolved: ResolvedRequest, trajectory: Trajectory, active: ActiveRequest, replans: bool
    ) -> tuple[ExecutionResult, Trajectory | None]:
        planner, request = resolved.planner, resolved.request
        handles = self._manager.wait_until_ready(group := _controlled_group(planner), trajectory, active)
        planned = planner.world(request.scene, self._states.outside(planner.joint_names))
        contacts = accepted_contacts(planned, planner.parameters.updated(request.parameters, "request"), trajectory)
        for shape in slow_shapes(self._scenes.scene.obstacles):  # a robot at rest can wait for the true shapes
            prepared(shape, active.check)
        if block := next(self._blocks(resolved, contacts, trajectory, 0.0, active.check), None):
            message = f"the path is blocked: {block.why}"
            return ExecutionResult(Status.EXECUTION_FAILED, message, StopReason.PATH_BLOCKED), None
        with self._manager.running(group, handles, trajectory, active, replans) as (execution, done):
            try:
                self._monitor(resolved, contacts, trajectory, execution, done)
            except Exception as error:
                self._manager.tell(_stop(StopReason.ERROR, f"the robot was told to stop: {error}"))
        assert execution.result is not None
        executor = execution.executor
        return execution.result, executor.progress.trajectory if executor and executor.replan_count else None

    def _monitor(
        self,
        resolved: ResolvedRequest,
        contacts: AcceptedContacts,
        planned: Trajectory,
        execution: Execution,
        done: threading.Event,
    ) -> None:
        """Until the execution is `done`, tell its executor of obstacles and stale joints, and plan what it asks for."""

        def check_done() -> None:
            if done.is_set():
                raise Failure(Status.CANCELLED, "the motion has ended")

        asked = None
        while not done.wait(TUNING.poll_period):
            if (executor := execution.executor) is None:
                continue
            prefix, trajectory = executor.prefix, executor.progress.trajectory
            if executor.replan_count and self.motion is not None and self.motion.trajectory is not trajectory:
                self.motion = RunningMotion(resolved, trajectory)
            if asked is None:  # no new plan has changed the duration yet
                contacts = contacts._replace(lead_in=trajectory.duration - planned.duration)
            if prefix is not None and prefix is not asked:
                asked = prefix
                self._replanning.submit(functools.partial(self._replan, resolved, prefix, trajectory, done))
            for block in self._blocks(resolved, contacts, trajectory, executor.progress.position.low, check_done):
                self._manager.tell(functools.partial(self._report, trajectory, block))
            try:
                self._states.positions()
            except Failure as error:
                execution.post(_stop(StopReason.STALE_STATE, str(error)))

    def _blocks(
        self,
        resolved: ResolvedRequest,
        contacts: AcceptedContacts,
        trajectory: Trajectory,
        since: float,
        check_cancel: Callable[[], None],
    ) -> Iterator[PathBlocked]:
        """Yield each block as it is found, unless the trajectory, scene and other joints are as last checked."""
        planner, last = resolved.planner, self._last_check
        scenes, locked = self._scenes.current_and_pending(), self._states.outside(planner.joint_names)
        if last is not None and last.trajectory is trajectory and all(map(operator.is_, last.scenes, scenes)):
            drift = max((abs(value - last.locked.get(name, 0.0)) for name, value in locked.items()), default=0.0)
            if drift <= TUNING.locked_joint_drift * self._arrival_tolerance() and not any(map(is_prepared, last.slow)):
                return
        distinct = {id(scene): scene for scene in scenes}.values()
        slow = slow_shapes([obstacle for scene in distinct for obstacle in scene.obstacles])
        self._last_check = _LastCheck(trajectory, scenes, locked, slow)
        for scene in map(resolved.within, distinct):
            world = planner.world(placeholders := with_placeholders(scene, slow), locked)
            if block := first_block(world, trajectory, since, check_cancel, contacts):  # this waits for no cropping
                yield _explained(block, boxed_names(scene, placeholders))
            if slow:
                rest = sub_trajectory(trajectory, since, trajectory.times[-1])
                cropped = near_the_path(scene, slow, world.with_rules(contacts.rules), rest)
                if block := first_block(planner.world(cropped, locked), trajectory, since, check_cancel, contacts):
                    yield _explained(block, boxed_names(scene, cropped))

    def _report(self, checked: Trajectory, block: PathBlocked, executor: TrajectoryExecutor) -> None:
        if executor.progress.trajectory is checked:
            executor.path_blocked(self._states.now(), block.s, block.why)

    def _replan(
        self, resolved: ResolvedRequest, prefix: Trajectory, running: Trajectory, done: threading.Event
    ) -> None:
        planner, scene = resolved.planner, resolved.within(self._scenes.current_and_pending()[-1])
        world = planner.world(scene, self._states.outside(planner.joint_names))
        max_points = planner.parameters.updated(resolved.request.parameters, "request").max_points
        result = planner.plan(replan_request(world, resolved.request, prefix, running, max_points), cancel=done)
        self._manager.tell(lambda executor: executor.replanned(prefix, result.trajectory, result.message))


def _controlled_group(planner: Planner) -> ControlledGroup:
    """Return what execution needs to know of a planner's group."""
    limits, periodic = planner.kinematics.limits, planner.kinematics.kinematic_tree.periodic
    wraps = periodic & np.isinf(limits.upper - limits.lower)
    return ControlledGroup(planner.robot, planner.joint_names, limits, wraps, planner.parameters.max_points)


def replan_request(
    world: CollisionWorld, request: Request, prefix: Trajectory, running: Trajectory, max_points: int = 0
) -> Request:
    """Return the request for the same goal, from the moving state that `prefix` ends in. The two share `max_points`."""
    points_left = {"max_points": max(max_points - len(prefix.times) + 2, FEWEST_POINTS)} if max_points else {}
    goal: Goal | None = request.goal
    if not isinstance(goal, PoseGoal):
        goal = JointGoal(running.positions[-1])  # the joints that a goal leaves out end where the first plan started
    elif goal.depart is not None:
        points = world.kinematics.frame(goal.frame, prefix.positions).position
        left = goal.depart.distance - float(np.linalg.norm(points - points[0], axis=1).max())
        goal = replace(goal, depart=replace(goal.depart, distance=left) if left > 0 else None)
    return replace(
        request,
        start=world.kinematic_tree.locked | dict(zip(prefix.joint_names, prefix.positions[-1].tolist(), strict=True)),
        goal=goal,
        scene=world.scene,
        start_velocity=prefix.velocities[-1],
        start_acceleration=prefix.accelerations[-1],
        parameters={**request.parameters, **points_left, "duration": 0.0, "deadline": TUNING.replan_deadline},
    )


def _stop(reason: StopReason, why: str) -> Callable[[TrajectoryExecutor], None]:
    return lambda executor: executor.stop(reason, why)


def _explained(block: PathBlocked, boxed: list[str]) -> PathBlocked:
    is_box = any(name in block.pair for name in boxed)
    return block._replace(why=block.why + "; a box stood in for a shape that was not prepared yet" * is_box)
