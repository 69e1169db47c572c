"""Which request may move the robot: one at a time, whichever interface it came through."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from komo_ros.common.errors import Failure, Status
from komo_ros.execution.stop import StopReason
from komo_ros.planning.base.request import Result
from komo_ros.supervisor.joined_motions import JoinedMotions, PlannedMotion
from komo_ros.supervisor.path_monitor import PathMonitor, Worker
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.supervisor.sequence_runner import SequenceRunner
from komo_ros.trajectory.trajectory import Trajectory


class ExecutedPlan(NamedTuple):
    """A plan's result, with the status and message of its execution. A plan that had failed has no `reason`."""

    result: Result
    reason: StopReason | None = None
    replanned: Trajectory | None = None  # all that was run, if a new plan took over on the way


class Arbiter:
    """Its methods run on the node's event loop, but for `stop`. Execution blocks, so that is done by `worker`.

    A cancel does not withdraw that work: a cancelled request is answered only after the robot has stopped.
    """

    def __init__(self, monitor: PathMonitor, sequences: SequenceRunner, worker: Worker) -> None:
        self._monitor, self._sequences, self._worker = monitor, sequences, worker
        self._owner: ActiveRequest | None = None

    @property
    def executing(self) -> bool:
        """Whether a request moves the robot, or is being planned in order to."""
        return self._owner is not None

    @contextlib.contextmanager
    def reserved(self, active: ActiveRequest) -> Iterator[None]:
        """Keep the robot for one request, from before its plan until its answer. Any other gets BUSY."""
        if self.executing:
            raise Failure(Status.BUSY, "another goal is executing; cancel it, or wait for its result")
        self._owner = active
        try:
            yield
        finally:
            self._owner = None

    def stop(self, why: str) -> None:
        """From any thread: cancel the request that moves the robot, or is about to."""
        if (owner := self._owner) is not None:
            owner.cancel(why)

    async def execute(
        self, resolved: ResolvedRequest, plan: Result, active: ActiveRequest, *, replans: bool = False
    ) -> ExecutedPlan:
        """Run a plan's trajectory, if it has one, for the request that has `reserved` the robot."""
        if (trajectory := plan.trajectory) is None:
            return ExecutedPlan(plan)
        active.check()
        active.enter("execute")
        run = JoinedMotions([PlannedMotion(resolved, trajectory, plan.through_times)], active)
        (status, message, reason), replanned = await self._worker.run(
            lambda: self._monitor.execute(run, active, replans)
        )
        if status == Status.SUCCESS:
            message += f", after {plan.message}" if replanned is None else ", on a path that was replanned on the way"
        return ExecutedPlan(replace(plan, status=status, message=message), reason, replanned)

    async def execute_sequence(self, resolved: ResolvedRequest, plan: Result, active: ActiveRequest) -> Result:
        """Run a sequence that was planned with success, for the request that has `reserved` the robot."""
        active.enter("execute")
        return await self._worker.run(lambda: self._sequences.execute(resolved, plan, active))
