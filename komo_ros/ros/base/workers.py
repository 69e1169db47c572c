"""Threads that take work off the executor, so that it always answers.

The requests that have not been answered yet.
"""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Any, Generic, TypeVar

from rclpy.task import Future

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.base.request import Progress

_T = TypeVar("_T")


_SHUTDOWN = "the node is shutting down"


class CancelToken:
    """One request's means of being cancelled. `event` is for the work to look at."""

    def __init__(self) -> None:
        self.event, self.reason = threading.Event(), ""
        self.on_cancel: Callable[[], None] | None = None

    def cancel(self, reason: str) -> None:
        """Ask the work to end, and answer whoever waits for it at once."""
        self.reason = reason
        self.event.set()
        if react := self.on_cancel:
            react()

    def check(self) -> None:
        """Raise if the request was cancelled."""
        if self.event.is_set():
            raise Failure(Status.CANCELLED, self.reason)


class PendingWork(Generic[_T]):
    """Work that is under way. It can be awaited once."""

    def __init__(self, future: Any) -> None:
        self._future = future

    def __await__(self) -> Generator[Any, None, _T]:
        value, error = yield from self._future.__await__()
        del self._future
        if error is not None:
            try:
                raise error
            finally:
                del error  # its traceback holds this frame, and the cycle would keep all of the request
        result: _T = value
        return result


class WorkerThread:
    """One thread with a bounded queue. `wake` tells the executor that something it awaits is done."""

    def __init__(self, name: str, capacity: int, wake: Callable[[], None]) -> None:
        self._name, self._capacity, self._wake = name, capacity, wake
        self._jobs: deque[tuple[Callable[[], Any], Any]] = deque()  # the first is running
        self._changed, self._ended = threading.Condition(), 0.0
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def __len__(self) -> int:
        return len(self._jobs)

    def last_work(self) -> float:
        """Return when it last had work, on the monotonic clock. That is now if it has some."""
        return time.monotonic() if self._jobs else self._ended

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs)
                work, future = self._jobs[0]
            outcome: tuple[Any, Exception | None]
            try:
                outcome = work(), None
            except BaseException as error:  # a plugin's map may even call exit()
                outcome = None, error if isinstance(error, Exception) else RuntimeError(repr(error))
            with self._changed:
                self._ended = time.monotonic()
                self._jobs.popleft()
                self._changed.notify_all()
                if not future.done():
                    future.set_result(outcome)
            del work, future, outcome
            with contextlib.suppress(Exception):  # the node may have shut down
                self._wake()

    def submit(self, work: Callable[[], object]) -> Any:
        """Queue `work`, and return a future of (value, error). A full queue raises BUSY."""
        with self._changed:
            if len(self._jobs) > self._capacity:
                raise Failure(Status.BUSY, f"the {self._name} queue is full, with {self._capacity} request(s) waiting")
            self._jobs.append((work, future := Future()))
            self._changed.notify_all()
        return future

    def _withdraw(self, future: Any, reason: str) -> None:
        with self._changed:
            self._jobs = deque(job for place, job in enumerate(self._jobs) if place == 0 or job[1] is not future)
            if not future.done():
                future.set_result((None, Failure(Status.CANCELLED, reason)))
        self._wake()

    def run(self, work: Callable[[], _T], ticket: CancelToken | None = None) -> PendingWork[_T]:
        """Queue `work` now. Awaiting gives what it returns or raises, BUSY, or at once CANCELLED by the ticket."""
        try:
            if ticket is not None:
                ticket.check()
            future = self.submit(work)
        except Failure as error:
            (future := Future()).set_result((None, error.with_traceback(None)))  # which would hold this future
        if ticket is not None:
            ticket.on_cancel = lambda: self._withdraw(future, ticket.reason)
        return PendingWork(future)

    def catch_up(self) -> None:
        """Block until the work that is queued now has been done."""
        with self._changed:
            if self._jobs:
                self._changed.wait_for(self._jobs[-1][1].done)


class ActiveRequest(CancelToken):
    """One request. `progress` and `motion` are what its feedback says of the plan and of the robot."""

    def __init__(self) -> None:
        super().__init__()
        self.progress = Progress("queued", 0, 0.0, 0.0)
        self.motion: dict[str, Any] = {}
        self.will_move = False  # whether it is known to execute once it is planned

    def note(self, progress: Progress) -> None:
        """Take the planner's progress."""
        self.progress = progress


class ActiveRequests:
    """So that a shutdown can answer them all."""

    def __init__(self) -> None:
        self._open: list[ActiveRequest] = []
        self._closing = False

    def open(self) -> ActiveRequest:
        """Return a new call, which is cancelled already if the node is shutting down."""
        self._open.append(call := ActiveRequest())
        if self._closing:
            call.cancel(_SHUTDOWN)
        return call

    def close(self, call: ActiveRequest) -> None:
        """The call has its answer."""
        self._open.remove(call)
        call.on_cancel = None  # it refers to the call and to the result, and full collections are rare

    def stop_motions(self, reason: str) -> None:
        """From any thread: cancel what moves the robot, or is about to."""
        for call in list(self._open):
            if call.will_move or call.progress.phase == "execute":
                call.cancel(reason)

    def shut_down(self, seconds: float) -> bool:
        """From another thread: cancel all, and wait this long for their answers to leave. Return whether they have."""
        deadline, self._closing = time.monotonic() + seconds, True
        calls = list(self._open)
        for call in calls:
            call.cancel(_SHUTDOWN)
        while self._open and time.monotonic() < deadline:
            time.sleep(0.005)
        time.sleep(0.05 if calls else 0.0)
        return not self._open
