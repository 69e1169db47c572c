"""Running a trajectory while the rest of it is checked against the scene, and replanned if it gets blocked.

A check takes time that grows with the scene. So it runs apart from the execution, and no stop waits for it.
The protocols say what the supervisor needs of the node.
"""

import functools
import operator
import threading
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from komo_ros.collision.geometry.bvh_cache import prepared
from komo_ros.collision.world import CollisionWorld
from komo_ros.common import sizes
from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import FOLLOWS, Controller
from komo_ros.execution.commands import ControlledGroup, controlled_group
from komo_ros.execution.events import (
    BlockFound,
    ExecutionEvent,
    ExecutionOrder,
    ExecutionSnapshot,
    Replanned,
    StopRobot,
)
from komo_ros.execution.stop import ExecutionResult, StopReason, result_of
from komo_ros.planning.base.parameters import FEWEST_POINTS
from komo_ros.planning.base.request import Goal, JointGoal, PoseGoal, Request
from komo_ros.supervisor.admission import Admission
from komo_ros.supervisor.joined_motions import JoinedMotions
from komo_ros.supervisor.leases import Lease, PlanAgain
from komo_ros.supervisor.path_check import slow_shapes
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.supervisor.reservations import Reservation
from komo_ros.supervisor.run_checks import RunChecks
from komo_ros.supervisor.swept_volume import with_sweeps
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory, followed_by

_T = TypeVar("_T")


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

    def wait_for_rest(self, group: ControlledGroup, active: ActiveRequest) -> None:
        """Return once the group is seen to rest, or raise."""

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


class PathMonitor:
    """`execute` blocks, so each request calls it in a thread of its own. New plans are made in another, `replanning`.

    `motion` is the one to show: of those that run, that which began first, or else the last that ended.
    """

    def __init__(
        self,
        admission: Admission,
        manager: ExecutionManager,
        replanning: Worker,
        arrival_tolerance: Callable[[], float],
    ) -> None:
        self._admission, self._manager = admission, manager
        self._replanning, self._arrival_tolerance = replanning, arrival_tolerance
        self._running: dict[JoinedMotions, RunningMotion] = {}
        self._ended: RunningMotion | None = None
        self._failed: dict[Reservation, ControlledGroup] = {}  # whose groups have not been seen to rest since

    @property
    def motion(self) -> RunningMotion | None:
        """The motion to show."""
        return next(iter(self._running.copy().values()), self._ended)

    def execute(self, lease: Lease, run: JoinedMotions, replans: bool) -> tuple[ExecutionResult, Trajectory | None]:
        """Return once the robot rests. With the result comes what was run, if a new plan took over on the way.

        It first waits for other groups to get out of the way, and raises `PlanAgain` if they leave it out of date.
        """
        self._show(run)
        try:
            result, replanned = self._execute(lease, run, replans)
            if result.status == Status.SUCCESS:
                run.arrive()
            self._ended = _shown(run, replanned, result)
        except Exception as error:
            if not isinstance(error, PlanAgain):
                self._ended = _shown(run, None, result_of(error, StopReason.NOT_STARTED))
            raise
        finally:
            del self._running[run]
        return result, replanned

    def _show(self, run: JoinedMotions, replanned: Trajectory | None = None) -> None:
        motion = _shown(run, replanned)
        if run not in self._running or not all(map(operator.is_, self._running[run], motion)):
            self._running[run] = motion

    def _execute(self, lease: Lease, run: JoinedMotions, replans: bool) -> tuple[ExecutionResult, Trajectory | None]:
        planner, trajectory, active = run.motions[0].resolved.planner, run.trajectory, run.active
        sizes.require_at_most(len(trajectory.times), sizes.COMMAND_POINTS, "points in one command")
        group = controlled_group(planner.robot, planner.kinematics, planner.parameters.max_points)
        controllers = self._manager.wait_until_ready(group, trajectory, active)
        untimed = [each for each in controllers if each.kind != FOLLOWS]
        if untimed and len(run.motions) > 1:
            message = f"'{untimed[0].name}' takes {untimed[0].kind} goals, so it cannot pass one without a stop"
            raise Failure(Status.EXECUTION_FAILED, message)
        with self._admission.reserved(lease, run) as reservation:
            self._require_failed_to_rest(active)
            checks = RunChecks(self._admission, run, reservation, self._arrival_tolerance)
            for shape in slow_shapes(self._admission.scenes.scene.obstacles):  # at rest it can wait for the true shapes
                prepared(shape, active.check)
            if block := next(checks.blocks(trajectory, 0.0, active.check), None):
                if lease.is_disturbed and lease.outdated_plans < TUNING.most_outdated_plans:
                    lease.outdated_plans += 1
                    raise lease.plan_again()
                message = f"the path is blocked: {block.why}"
                return ExecutionResult(Status.EXECUTION_FAILED, message, StopReason.PATH_BLOCKED), None

            def advance(snapshot: ExecutionSnapshot) -> None:
                for each in lease.reserved:
                    if each.joints == reservation.joints:
                        each.follow(snapshot, is_timed=not untimed)
                run.advance(snapshot)

            lease.outdated_plans, order = 0, ExecutionOrder(group, controllers, trajectory, checks.schedule(), replans)
            execution = self._manager.begin(order, active, advance)
            try:
                self._monitor(lease, run, checks, execution)
            except Exception as error:
                execution.tell(StopRobot(StopReason.ERROR, f"the robot was told to stop: {error}"))
                execution.done.wait()
            last = execution.snapshot
            assert last.result is not None
            if last.result.status not in (Status.SUCCESS, Status.CANCELLED):
                self._failed[reservation] = group
        return last.result, last.trajectory if last.replan_count else None

    def _require_failed_to_rest(self, active: ActiveRequest) -> None:
        """A motion that has failed may not have stopped, and its way is no longer reserved."""
        for failed, group in self._failed.copy().items():
            servo = self._admission.servo
            try:
                if servo is None or servo.lease.joints.isdisjoint(failed.joints):  # a servo starts only from rest
                    self._manager.wait_for_rest(group, active)
            except Failure as error:
                active.check()
                if failed in self._failed:  # or else it was seen to rest, and may have a new motion
                    raise Failure(error.status, f"{failed.owner} has failed, and may still move: {error}") from None
            self._failed.pop(failed, None)

    def _monitor(self, lease: Lease, run: JoinedMotions, checks: RunChecks, execution: ExecutionHandle) -> None:
        """Until the execution is done, tell it of obstacles and loads, and plan what it asks for."""

        asked, told, resolved = None, checks.schedule(), run.motions[0].resolved

        def check_done() -> None:
            if execution.done.is_set():
                raise Failure(Status.CANCELLED, "the motion has ended")

        def tell_loads() -> None:
            nonlocal told
            schedule = checks.schedule()
            if not all(map(operator.is_, told.dynamics, schedule.dynamics)):
                told = schedule
                execution.tell(schedule)

        while not execution.done.wait(TUNING.poll_period):
            now = execution.snapshot
            self._show(run, now.trajectory if now.replan_count else None)
            checks.lead_in = now.lead_in
            if now.prefix is not None and now.prefix is not asked:
                asked = now.prefix
                self._replanning.submit(functools.partial(self._replan, lease, resolved, execution, now))
            for block in checks.blocks(now.trajectory, now.position.low, check_done):
                tell_loads()  # which the brake must keep to
                execution.tell(BlockFound(now.replan_count, block.s, block.why))
            tell_loads()

    def _replan(
        self, lease: Lease, resolved: ResolvedRequest, execution: ExecutionHandle, asking: ExecutionSnapshot
    ) -> None:
        """Plan around the obstacle and around all that other groups may still sweep, and reserve the new way."""

        def is_wanted() -> bool:
            return not (execution.done.is_set() or execution.snapshot.stopping)

        assert asking.prefix is not None
        planner, admission = resolved.planner, self._admission
        sweeps = admission.sweeps_around(planner.joint_names)
        scene = with_sweeps(resolved.within(admission.scenes.current_and_pending()[-1]), sweeps)
        world = planner.world(scene, admission.states.outside(planner.joint_names))
        max_points = resolved.parameters.max_points
        request = replan_request(world, resolved.request, asking.prefix, asking.trajectory, max_points)
        result = planner.plan(request, cancel=execution.done)
        plan, why_not = result.trajectory, result.message
        if plan is not None:
            new = Reservation(lease.name, [resolved], followed_by(asking.prefix, plan), asking.replan_count + 1)
            new.passed = asking.position.low
            if whom := admission.reserve_replan(lease, new, is_wanted):
                plan, why_not = None, f"the new path is not clear of {whom}"
        execution.tell(Replanned(asking.replan_count, plan, why_not))


def _shown(run: JoinedMotions, replanned: Trajectory | None, result: ExecutionResult | None = None) -> RunningMotion:
    resolved, planned, _, _ = run.motions[run.current]
    return RunningMotion(resolved, replanned or planned, result)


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
