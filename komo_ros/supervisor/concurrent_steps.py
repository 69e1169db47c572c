"""Running the commands of a sequence that may go at once: each begins beside the one before, and a failure stops all.

They are admitted like the goals of different clients. So one that is not proven clear of the others waits for them.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from komo_ros.common.errors import Failure, Status
from komo_ros.execution.stop import StopReason
from komo_ros.supervisor.joined_motions import JoinedMotions, PlannedMotion
from komo_ros.supervisor.leases import Lease, PlanAgain
from komo_ros.supervisor.path_monitor import PathMonitor
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.supervisor.tuning import TUNING


class StepsStopped(NamedTuple):
    """All before `step` are done. The `error` came from the step `culprit`, which may be one that ran beside it."""

    step: int
    culprit: int
    error: Exception
    reason: StopReason | None = None  # if a motion was stopped


class _StepRequest(ActiveRequest):
    """One command's part of a request. The request's feedback shows it while it is the first that is not done."""

    def __init__(self, parent: ActiveRequest, is_shown: Callable[[], bool]) -> None:
        super().__init__()
        self._parent, self._is_shown, self.goal = parent, is_shown, parent.goal

    def show(self, motion: Mapping[str, Any], *, is_milestone: bool = False) -> None:
        if self._is_shown():
            self._parent.show(motion, is_milestone=is_milestone)

    def wait_for(self, whom: str) -> None:
        if self._is_shown():
            self._parent.wait_for(whom)


def _run(monitor: PathMonitor, lease: Lease, run: JoinedMotions, numbers: Sequence[int]) -> StepsStopped | None:
    reason = None
    try:
        status, message, reason = monitor.execute(lease, run, False)[0]
        if status != Status.SUCCESS:
            raise Failure(status, message)
    except Exception as error:
        return StepsStopped(numbers[run.current], numbers[run.current], error.with_traceback(None), reason)
    return None


def run_at_once(
    monitor: PathMonitor, lease: Lease, commands: Sequence[Mapping[int, PlannedMotion]]
) -> StepsStopped | None:
    """Run commands, each given as the motions of its steps. Return once all rest, with why not all are done."""
    active = lease.active
    if len(commands) == 1:
        return _run(monitor, lease, JoinedMotions([*commands[0].values()], active), [*commands[0]])
    ends: list[Future[StepsStopped | None]] = []
    stops: list[StepsStopped] = []  # in the order in which they came

    def shown() -> int:
        return next((k for k, end in enumerate(ends) if not end.done() or end.result()), len(ends))

    def cancel(why: str) -> None:
        for run in runs:
            run.active.cancel(why)

    def carry_out(k: int) -> StepsStopped | None:
        if stop := _run(monitor, lease, runs[k], [*commands[k]]):
            stops.append(stop)
            if not isinstance(stop.error, PlanAgain):
                cancel(f"step {stop.culprit} has failed")
        return stop

    requests = [_StepRequest(active, lambda k=k: shown() == k) for k in range(len(commands))]  # type: ignore[misc]
    runs = [JoinedMotions([*command.values()], each) for command, each in zip(commands, requests, strict=True)]
    active.on_cancel = lambda: cancel(active.cancel_reason)
    active.check()
    with ThreadPoolExecutor(len(runs), "komo-step") as threads:
        for k, run in enumerate(runs):
            ends.append(end := threads.submit(carry_out, k))
            while not (end.done() or (run.has_begun and run.current == len(run.motions) - 1)):
                wait([end], TUNING.poll_period)
            if stops:
                break
    active.on_cancel = None
    if not stops:
        return None
    cause = next((stop for stop in stops if not isinstance(stop.error, PlanAgain)), stops[0])
    return cause._replace(step=min(stop.step for stop in stops))
