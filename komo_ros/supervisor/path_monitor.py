"""Running a trajectory while the rest of it is checked against the scene, and replanned if it gets blocked.

A check takes time that grows with the scene. So it runs apart from the execution, and no stop waits for it.
The protocols say what the supervisor needs of the node.
"""

import functools
import operator
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from komo_ros.collision.geometry.bvh_cache import is_prepared, prepared
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import FOLLOWS, Controller
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.execution.commands import ControlledGroup, controlled_group
from komo_ros.execution.events import (
    BlockFound,
    DynamicsSchedule,
    ExecutionEvent,
    ExecutionOrder,
    ExecutionSnapshot,
    Replanned,
    StopRobot,
)
from komo_ros.execution.stop import ExecutionResult, StopReason, result_of
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.planning.base.parameters import FEWEST_POINTS
from komo_ros.planning.base.request import Goal, JointGoal, PoseGoal, Request
from komo_ros.supervisor.joined_motions import JoinedMotions, PlannedMotion
from komo_ros.supervisor.path_check import (
    PathBlocked,
    accepted_contacts,
    boxed_names,
    first_block,
    first_overload,
    near_the_path,
    slow_shapes,
    with_placeholders,
)
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.supervisor.tuning import TUNING
from komo_ros.timing.limits import binding_dynamics
from komo_ros.trajectory.trajectory import Trajectory, sub_trajectory

_T = TypeVar("_T")


class StateSource(Protocol):
    """The measured joints."""

    def outside(self, joint_names: Sequence[str]) -> dict[str, float]:
        """Return the last positions of all other joints, however old."""


class SceneSource(Protocol):
    """The planning scene. An update replaces `scene` whole."""

    scene: Scene

    def current_and_pending(self) -> tuple[Scene, Scene]:
        """Return at once the scene, and what the updates that still wait will make of it."""

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one that has all the same things in it, and perhaps more."""


class ExecutionHandle(Protocol):
    """One execution. Any thread may use it. `done` is set once the `snapshot` has a result, as it always comes to."""

    snapshot: ExecutionSnapshot
    done: threading.Event

    def tell(self, event: ExecutionEvent) -> None:
        """Have the execution act on an event, unless it has ended. This never blocks."""


class ExecutionManager(Protocol):
    """The controllers. Executions that have no controller in common may run at once."""

    def wait_until_ready(
        self, group: ControlledGroup, trajectory: Trajectory, active: ActiveRequest
    ) -> tuple[Controller, ...]:
        """Return the controllers of a trajectory, once they listen and the group rests."""

    def begin(
        self, order: ExecutionOrder, active: ActiveRequest, on_progress: Callable[[ExecutionSnapshot], None]
    ) -> ExecutionHandle:
        """Begin an execution, which a cancel of `active` stops. `on_progress` gets each snapshot, and must be quick."""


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


class _MotionCheck:
    """Checks one motion against any scene. `dynamics` is the robot in the last of those, if its effort limits bind."""

    def __init__(self, motion: PlannedMotion, locked: dict[str, float]) -> None:
        self._resolved, self._parameters = motion.resolved, motion.resolved.parameters
        planned = motion.resolved.planner.world(motion.resolved.request.scene, locked)
        self.contacts = accepted_contacts(planned, self._parameters, motion.trajectory)
        self.dynamics: Dynamics | None = None

    def blocks(
        self,
        live: Scene,
        slow: set[Mesh | PointCloud],
        locked: dict[str, float],
        trajectory: Trajectory,
        since: float,
        check_cancel: Callable[[], None],
    ) -> Iterator[PathBlocked]:
        """Yield each block in the node's scene as it is found. The `slow` shapes get stand-ins."""
        planner, scene, contacts = self._resolved.planner, self._resolved.within(live), self.contacts
        world = planner.world(placeholders := with_placeholders(scene, slow), locked)
        self.dynamics = dynamics = binding_dynamics(world, self._parameters)
        if block := first_block(world, trajectory, since, check_cancel, contacts):  # this waits for no cropping
            yield _explained(block, boxed_names(scene, placeholders))
        if dynamics and (block := first_overload(world, dynamics, trajectory, since, check_cancel)):
            yield block
        if slow:
            rest = sub_trajectory(trajectory, since, trajectory.times[-1])
            cropped = near_the_path(scene, slow, world.with_rules(contacts.rules), rest)
            if block := first_block(planner.world(cropped, locked), trajectory, since, check_cancel, contacts):
                yield _explained(block, boxed_names(scene, cropped))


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
        self, run: JoinedMotions, active: ActiveRequest, replans: bool
    ) -> tuple[ExecutionResult, Trajectory | None]:
        """Return once the robot rests. With the result comes what was run, if a new plan took over on the way."""
        self._show(run)
        try:
            result, replanned = self._execute(run, active, replans)
        except Exception as error:
            self._show(run, None, result_of(error, StopReason.NOT_STARTED))
            raise
        finally:
            self._last_check = None
        if result.status == Status.SUCCESS:
            run.arrive()
        self._show(run, replanned, result)
        return result, replanned

    def _show(
        self, run: JoinedMotions, replanned: Trajectory | None = None, result: ExecutionResult | None = None
    ) -> None:
        resolved, planned, _, _ = run.motions[run.current]
        motion = RunningMotion(resolved, replanned or planned, result)
        if self.motion is None or not all(map(operator.is_, self.motion, motion)):
            self.motion = motion

    def _execute(
        self, run: JoinedMotions, active: ActiveRequest, replans: bool
    ) -> tuple[ExecutionResult, Trajectory | None]:
        planner, trajectory = run.motions[0].resolved.planner, run.trajectory
        group = controlled_group(planner.robot, planner.kinematics, planner.parameters.max_points)
        controllers = self._manager.wait_until_ready(group, trajectory, active)
        if len(run.motions) > 1 and (untimed := [each for each in controllers if each.kind != FOLLOWS]):
            message = f"'{untimed[0].name}' takes {untimed[0].kind} goals, so it cannot pass one without a stop"
            raise Failure(Status.EXECUTION_FAILED, message)
        checks = [_MotionCheck(motion, self._states.outside(planner.joint_names)) for motion in run.motions]
        for shape in slow_shapes(self._scenes.scene.obstacles):  # a robot at rest can wait for the true shapes
            prepared(shape, active.check)
        if block := next(self._blocks(run, checks, trajectory, 0.0, active.check), None):
            message = f"the path is blocked: {block.why}"
            return ExecutionResult(Status.EXECUTION_FAILED, message, StopReason.PATH_BLOCKED), None
        order = ExecutionOrder(group, controllers, trajectory, _schedule(run, checks), replans)
        execution = self._manager.begin(order, active, run.advance)
        try:
            self._monitor(run, checks, execution)
        except Exception as error:
            execution.tell(StopRobot(StopReason.ERROR, f"the robot was told to stop: {error}"))
            execution.done.wait()
        last = execution.snapshot
        assert last.result is not None
        return last.result, last.trajectory if last.replan_count else None

    def _monitor(self, run: JoinedMotions, checks: Sequence[_MotionCheck], execution: ExecutionHandle) -> None:
        """Until the execution is done, tell it of obstacles and loads, and plan what it asks for."""

        def check_done() -> None:
            if execution.done.is_set():
                raise Failure(Status.CANCELLED, "the motion has ended")

        def tell_loads() -> None:
            nonlocal told
            if not all(map(operator.is_, told.dynamics, (check.dynamics for check in checks))):
                execution.tell(told := _schedule(run, checks))

        asked, told, resolved = None, _schedule(run, checks), run.motions[0].resolved
        while not execution.done.wait(TUNING.poll_period):
            now = execution.snapshot
            self._show(run, now.trajectory if now.replan_count else None)
            checks[0].contacts = checks[0].contacts._replace(lead_in=now.lead_in)
            if now.prefix is not None and now.prefix is not asked:
                asked = now.prefix
                self._replanning.submit(functools.partial(self._replan, resolved, execution, now))
            for block in self._blocks(run, checks, now.trajectory, now.position.low, check_done):
                tell_loads()  # which the brake must keep to
                execution.tell(BlockFound(now.replan_count, block.s, block.why))
            tell_loads()

    def _blocks(
        self,
        run: JoinedMotions,
        checks: Sequence[_MotionCheck],
        trajectory: Trajectory,
        since: float,
        check_cancel: Callable[[], None],
    ) -> Iterator[PathBlocked]:
        """Yield each block as it is found, unless the trajectory, scene and other joints are as last checked."""
        last = self._last_check
        scenes, locked = self._scenes.current_and_pending(), self._states.outside(trajectory.joint_names)
        if last is not None and last.trajectory is trajectory and all(map(operator.is_, last.scenes, scenes)):
            drift = max((abs(value - last.locked.get(name, 0.0)) for name, value in locked.items()), default=0.0)
            if drift <= TUNING.locked_joint_drift * self._arrival_tolerance() and not any(map(is_prepared, last.slow)):
                return
        distinct = {id(scene): scene for scene in scenes}.values()
        slow = slow_shapes([obstacle for scene in distinct for obstacle in scene.obstacles])
        self._last_check = _LastCheck(trajectory, scenes, locked, slow)
        for motion, check, part in zip(run.motions, checks, run.parts(trajectory), strict=True):
            where = f"in step {motion.step['step']}, " if len(checks) > 1 else ""
            for scene in distinct if since <= part.times[-1] else ():
                for block in check.blocks(scene, slow, locked, part, max(since, part.times[0]), check_cancel):
                    yield block._replace(why=where + block.why)

    def _replan(self, resolved: ResolvedRequest, execution: ExecutionHandle, asking: ExecutionSnapshot) -> None:
        assert asking.prefix is not None
        planner, scene = resolved.planner, resolved.within(self._scenes.current_and_pending()[-1])
        world = planner.world(scene, self._states.outside(planner.joint_names))
        max_points = resolved.parameters.max_points
        request = replan_request(world, resolved.request, asking.prefix, asking.trajectory, max_points)
        result = planner.plan(request, cancel=execution.done)
        execution.tell(Replanned(asking.replan_count, result.trajectory, result.message))


def _schedule(run: JoinedMotions, checks: Sequence[_MotionCheck]) -> DynamicsSchedule:
    return DynamicsSchedule(tuple(check.dynamics for check in checks), run.joins)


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


def _explained(block: PathBlocked, boxed: list[str]) -> PathBlocked:
    is_box = any(name in block.pair for name in boxed)
    return block._replace(why=block.why + "; a box stood in for a shape that was not prepared yet" * is_box)
