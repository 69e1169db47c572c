"""The way of a request that moves the robot, whichever interface it came through: its joints, its plan and its run."""

import contextlib
import functools
from collections.abc import Awaitable, Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

from komo_ros.common.errors import Failure, Status
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.planning.base.request import Result, failed
from komo_ros.supervisor.admission import Admission, ServoLease
from komo_ros.supervisor.joined_motions import JoinedMotions, PlannedMotion
from komo_ros.supervisor.leases import Lease, PlanAgain
from komo_ros.supervisor.path_monitor import PathMonitor, Worker
from komo_ros.supervisor.request import ActiveRequest, PlannerCache, ResolvedRequest
from komo_ros.supervisor.sequence_runner import RestOutdated, SequenceRunner
from komo_ros.supervisor.staging import Staging, StagingRequest, occupants
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory, followed_by

_T = TypeVar("_T")

# Plans a request, or validates a stored plan, with the joints of other goals where those will leave them.
MakePlan = Callable[[Mapping[str, float]], tuple[ResolvedRequest, Result]]


class PlanningQueue(Protocol):
    """The thread in which requests take turns to be planned."""

    def run(self, work: Callable[[], _T], active: ActiveRequest) -> Awaitable[_T]:
        """Queue `work` now. Awaiting gives what it returns or raises, BUSY, or at once CANCELLED."""


class ExecutedPlan(NamedTuple):
    """The last plan's result, with the status and message of its execution. A plan that failed has no `reason`."""

    result: Result
    reason: StopReason | None = None
    replanned: Trajectory | None = None  # all that was run, if a new plan took over on the way
    resolved: ResolvedRequest | None = None  # the request, as it was last planned as a whole


class _Plan(NamedTuple):
    resolved: ResolvedRequest
    result: Result
    motions: Mapping[int, PlannedMotion]  # by their steps


class Arbiter:
    """Its methods run on the node's event loop, but for `stop`. Execution blocks, so each request gets a worker.

    A cancel does not withdraw that work: a cancelled request is answered only after the robot has stopped.
    """

    def __init__(
        self,
        planners: PlannerCache,
        admission: Admission,
        monitor: PathMonitor,
        sequences: SequenceRunner,
        plans: PlanningQueue,
        new_worker: Callable[[], Worker],
    ) -> None:
        self._admission, self._leases, self._monitor = admission, admission.leases, monitor
        self._sequences, self._plans, self._new_worker = sequences, plans, new_worker
        self._planners = planners
        self._idle: list[Worker] = []

    @property
    def executing(self) -> bool:
        """Whether any request moves the robot, or is being planned in order to."""
        return bool(self._leases.queue)

    def commanded(self, joints: Collection[str]) -> set[str]:
        """Return some joints and those on their controllers. Requests that have none of these in common run at once."""
        return self._leases.commanded(joints)

    def idle_groups(self) -> list[str]:
        """From any thread: return the groups that would not get BUSY, while some request has joints."""
        if not (taken := self.commanded([name for lease in self._leases.queue for name in lease.joints])):
            return []
        groups = {"": self._planners.default.joint_names, **self._planners.default.robot.groups}
        return [group for group, joints in groups.items() if taken.isdisjoint(joints)]

    def promised(self) -> dict[str, float]:
        """From any thread: return where the requests that have joints will leave them."""
        return self._leases.promised(self._leases.queue)

    def reserved(self, active: ActiveRequest, joints: Collection[str]) -> contextlib.AbstractContextManager[Lease]:
        """Keep some joints and their controllers for one request, from before its plan until its answer."""
        return self._leases.taken(active, joints)

    def servoing(self, active: ActiveRequest, group: str) -> contextlib.AbstractContextManager[ServoLease]:
        """From any thread: keep a group for the servo."""
        return self._admission.servoing(active, self._planners.joints_of(group))

    def stop(self, why: str) -> None:
        """From any thread: cancel all requests that move the robot, or are about to."""
        for lease in self._leases.queue:
            lease.active.cancel(why)

    async def execute(self, lease: Lease, make_plan: MakePlan, *, replans: bool = False) -> ExecutedPlan:
        """Plan a goal or a sequence, wait until other groups are out of its way, and run it.

        `make_plan` blocks. It is called again whenever other groups end elsewhere than they had promised.
        """
        plan = await self._plans.run(lambda: self._plan(lease, make_plan), lease.active)
        lease.active.check()
        worker = self._idle.pop() if self._idle else self._new_worker()
        try:
            return await worker.run(lambda: self._serve(lease, make_plan, plan, replans))
        finally:
            self._idle.append(worker)

    def _plan(self, lease: Lease, make_plan: MakePlan) -> _Plan:
        resolved, result = make_plan(self._leases.begin_plan(lease))
        lease.active.check()
        if not result.success:
            motions = {}
        elif resolved.request.sequence:
            motions = self._sequences.motions(resolved, result)
        else:
            assert result.trajectory is not None
            motions = {0: PlannedMotion(resolved, result.trajectory, result.through_times)}
        self._leases.end_plan(lease, [*motions.values()] if result.success else None)
        return _Plan(resolved, result, motions)

    def _settled(self, lease: Lease, make_plan: MakePlan, plan: _Plan | None = None) -> _Plan:
        """Return a plan that has succeeded, or has failed for good: no other group is about to make room for it."""
        plan = plan or self._plan(lease, make_plan)
        while not plan.result.success and self._leases.wait_for_room(lease, plan.resolved.request.scene, plan.result):
            plan = self._plan(lease, make_plan)
        return plan

    def _serve(self, lease: Lease, make_plan: MakePlan, plan: _Plan, replans: bool) -> ExecutedPlan:
        if not replans and (others := occupants(self._leases, lease, plan.resolved, plan.result)):
            promised, carriers = self._leases.promised_to(lease), self._leases.whole.carriers(lease.joints)
            resolved, direct = make_plan({name: promised[name] for name in carriers & promised.keys()})
            if direct.success and direct.trajectory:
                staging = Staging(self._admission, lease, resolved, direct.trajectory)
                if staging.find_point(others) and (moved := self._by_staging_point(lease, staging, direct)):
                    return moved
            plan = self._plan(lease, make_plan)
        return self._carry_out(lease, make_plan, plan, replans)

    def _by_staging_point(self, lease: Lease, staging: Staging, direct: Result) -> ExecutedPlan | None:
        """Run a motion in two, the second once its goal is free. Return None if the arm is at its start after all."""
        resolved, there = staging.plan(staging.start, staging.point, self._leases.promised_to(lease))
        if not there.success or there.trajectory is None:
            return None
        run = JoinedMotions([PlannedMotion(resolved, there.trajectory)], StagingRequest(lease.active))
        onwards, back = (functools.partial(staging.plan, staging.point, to) for to in (staging.end, staging.start))
        lease.is_staged = True
        try:
            plan = self._settled_beside(lease, onwards, run)
            if isinstance(plan, ExecutionResult):
                result = replace(direct, status=plan.status, message=plan.message)
                return ExecutedPlan(result, plan.reason, resolved=resolved)
            moved = self._carry_out(lease, onwards, plan, False)
            if moved.reason is not None and moved.result.trajectory:
                whole = followed_by(there.trajectory, moved.result.trajectory)
                message = f"{moved.result.message}; it stopped on the way, to let another group pass"
                result = replace(direct, status=moved.result.status, message=message, trajectory=whole)
                return moved._replace(result=result, replanned=whole)
            returned = self._carry_out(lease, back, self._plan(lease, back), False)
        except PlanAgain:
            return None
        finally:
            lease.is_staged = False
        if returned.result.success:
            return None
        message = f"{moved.result.message}; it has not got back from where it waited: {returned.result.message}"
        return returned._replace(result=replace((returned if returned.reason else moved).result, message=message))

    def _settled_beside(self, lease: Lease, make_plan: MakePlan, run: JoinedMotions) -> _Plan | ExecutionResult:
        """Plan while a motion runs, so that the request keeps its turn. If that motion fails, return how instead."""

        def execute() -> ExecutionResult:
            if (result := self._monitor.execute(lease, run, False)[0]).status != Status.SUCCESS:
                lease.active.cancel(result.message)  # which ends the wait for room
            return result

        with ThreadPoolExecutor(1, "komo-staging") as thread:
            end = thread.submit(execute)
            while not (end.done() or run.has_begun):
                wait([end], TUNING.poll_period)
            if not run.has_begun:
                return end.result()
            try:
                plan = self._settled(lease, make_plan)
            except Failure:
                if end.result().status == Status.SUCCESS:
                    raise
        return plan if end.result().status == Status.SUCCESS else end.result()

    def _carry_out(self, lease: Lease, make_plan: MakePlan, plan: _Plan, replans: bool) -> ExecutedPlan:
        while (plan := self._settled(lease, make_plan, plan)).result.success:
            lease.active.enter("execute")
            with contextlib.suppress(PlanAgain):
                if plan.resolved.request.sequence:
                    return ExecutedPlan(*self._run_sequence(lease, plan), resolved=plan.resolved)
                return self._run_motion(lease, plan, replans)
            plan = self._plan(lease, make_plan)
        return ExecutedPlan(plan.result, resolved=plan.resolved)

    def _run_motion(self, lease: Lease, plan: _Plan, replans: bool) -> ExecutedPlan:
        run = JoinedMotions([plan.motions[0]], lease.active)
        (status, message, reason), replanned = self._monitor.execute(lease, run, replans and plan.resolved.may_replan)
        if status == Status.SUCCESS:
            message += ", on a path that was replanned on the way" if replanned else f", after {plan.result.message}"
        return ExecutedPlan(replace(plan.result, status=status, message=message), reason, replanned, plan.resolved)

    def _run_sequence(self, lease: Lease, plan: _Plan) -> tuple[Result, StopReason | None]:
        """Run a sequence, and plan its rest again whenever that is out of date. The result has all that was run."""
        result, first = plan.result, 0
        while True:
            try:
                return self._sequences.execute(lease, plan.resolved, result, plan.motions, first)
            except RestOutdated as error:
                if not error.step:
                    raise
                resolved, first = error.resolved, error.step
            done = result.segments[: len(result.segments) - sum(number >= first for number in plan.motions)]
            try:
                plan_rest = functools.partial(self._sequences.plan_rest, resolved, first, lease.active)
                plan = self._settled(lease, plan_rest)
            except Exception as error:
                plan = plan._replace(result=failed(error))
            if not plan.result.success:
                message = f"before step {first}, another group's motion called for a new plan: {plan.result.message}"
                return replace(
                    result, status=plan.result.status, message=message, step=first, contact=plan.result.contact
                ), None
            lease.active.enter("execute")
            result = replace(result, segments=(*done, *plan.result.segments))
