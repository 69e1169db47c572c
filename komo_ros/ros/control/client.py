"""The supervisor's `ExecutionManager`, in the planner's process. The executions run in the control process."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Sequence

from komo_ros.common.arrays import no_full_collections
from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import Controller
from komo_ros.execution.commands import ControlledGroup, serving
from komo_ros.execution.events import ExecutionEvent, ExecutionOrder, ExecutionSnapshot, StopRobot
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.ros.control import messages
from komo_ros.ros.control.fallback import FallbackStop
from komo_ros.ros.control.link import ControlLink, ControlLost
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.trajectory.trajectory import Trajectory


class RemoteExecution:
    """An `ExecutionHandle`."""

    def __init__(
        self, link: ControlLink, number: int, order: ExecutionOrder, on_progress: Callable[[ExecutionSnapshot], None]
    ) -> None:
        self._link, self._number, self.on_progress = link, number, on_progress
        self.lease = messages.ControllerLease(order.group, order.controllers)
        self.snapshot, self.done = ExecutionSnapshot.before(order), threading.Event()

    def tell(self, event: ExecutionEvent) -> None:
        """Have the execution act on an event, unless it has ended."""
        self._link.send(messages.TellExecution(self._number, event))


class RemoteExecutionManager:
    """Any thread may use it. If the control process is lost, it holds the robot and gives each execution its result."""

    def __init__(
        self, link: ControlLink, controllers: Callable[[], Sequence[Controller]], fallback: FallbackStop
    ) -> None:
        self._link, self._controllers, self._fallback = link, controllers, fallback
        self._running: dict[int, RemoteExecution] = {}
        self._leases: tuple[messages.ControllerLease, ...] = ()  # also of motions that are no executions
        self._numbers, self._lock = itertools.count(), threading.Lock()
        self._while_running = contextlib.ExitStack()
        link.on(messages.SnapshotChanged, self._show)
        link.on(messages.LeasesChanged, self._note_leases)
        link.on_lost.append(self._stop_without_control)

    def wait_until_ready(
        self, group: ControlledGroup, trajectory: Trajectory, active: ActiveRequest
    ) -> tuple[Controller, ...]:
        """Return the controllers of a trajectory, once they listen and the group rests."""
        controllers = tuple(serving(self._controllers(), trajectory))
        self.wait_for(messages.CheckControllers(controllers), active)
        self.wait_for_rest(group, active)
        return controllers

    def wait_for_rest(self, group: ControlledGroup, active: ActiveRequest) -> None:
        """Return once the group is seen to rest, or raise."""
        self.wait_for(messages.CheckRest(group), active)

    def wait_for(self, check: object, active: ActiveRequest) -> None:
        """Repeat a question until it no longer fails, or else raise its failure."""
        deadline = time.monotonic() + TUNING.ready_timeout
        while True:
            try:
                self._link.ask(check)
                return
            except Failure:
                if time.monotonic() > max(deadline, self._link.discovered_by):
                    raise
            active.event.wait(TUNING.control_period)
            active.check()

    def begin(
        self, order: ExecutionOrder, active: ActiveRequest, on_progress: Callable[[ExecutionSnapshot], None]
    ) -> RemoteExecution:
        """Begin an execution, which a cancel of `active` stops. A controller that is in use raises BUSY."""

        def stop_if_cancelled() -> None:
            if active.event.is_set():
                execution.tell(StopRobot(StopReason.CANCELLED, active.cancel_reason))

        active.check()
        with self._lock:
            if not self._running:  # a large message would set one off, and the check of the path would wait for it
                self._while_running.enter_context(no_full_collections())
            number = next(self._numbers)
            self._running[number] = execution = RemoteExecution(self._link, number, order, on_progress)
        try:
            with contextlib.suppress(ControlLost):  # the robot may move, so the result must wait until it is held
                self._link.ask(messages.BeginExecution(number, order, active.goal))
        except Exception:
            self._end(number)
            raise
        active.on_cancel = stop_if_cancelled
        stop_if_cancelled()
        return execution

    def tell_all(self, event: ExecutionEvent) -> None:
        """Have every execution act on an event."""
        for execution in list(self._running.values()):
            execution.tell(event)

    def _show(self, change: messages.SnapshotChanged) -> None:
        execution = self._running[change.number]
        execution.snapshot = execution.snapshot._replace(**change.fields)
        execution.on_progress(execution.snapshot)
        if execution.snapshot.result is not None:
            self._end(change.number)

    def _end(self, number: int) -> None:
        with self._lock:
            if execution := self._running.pop(number, None):
                execution.done.set()
            if not self._running:
                self._while_running.close()

    def _note_leases(self, change: messages.LeasesChanged) -> None:
        self._leases = change.leases

    def _stop_without_control(self, what: str) -> None:
        running, leases, self._leases = dict(self._running), self._leases, ()
        known = {lease.controllers: lease for lease in (*leases, *(each.lease for each in running.values()))}
        how = self._fallback.stop(list(known.values())) if known else ""
        for number, execution in running.items():
            result = ExecutionResult(Status.EXECUTION_FAILED, f"{what}; {how}", StopReason.PROCESS_LOST)
            execution.snapshot = execution.snapshot._replace(result=result)
            self._end(number)
