"""Threads that take work off the executor, so that it always answers."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Any, Generic, TypeVar

from rclpy.task import Future

from komo_ros.common.errors import Failure, Status
from komo_ros.supervisor.request import ActiveRequest

_T = TypeVar("_T")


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

    def __init__(self, name: str, capacity: int, wake: Callable[[], None] = lambda: None) -> None:
        self._name, self._capacity, self._wake = name, capacity, wake
        self._queue: deque[tuple[Callable[[], Any], Any]] = deque()  # the first is running
        self._changed, self._ended = threading.Condition(), 0.0
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def __len__(self) -> int:
        return len(self._queue)

    def last_work(self) -> float:
        """Return when it last had work, on the monotonic clock. That is now if it has some."""
        return time.monotonic() if self._queue else self._ended

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
                work, future = self._queue[0]
            outcome: tuple[Any, Exception | None]
            try:
                outcome = work(), None
            except BaseException as error:  # a plugin's map may even call exit()
                outcome = None, error if isinstance(error, Exception) else RuntimeError(repr(error))
            with self._changed:
                self._ended = time.monotonic()
                self._queue.popleft()
                self._changed.notify_all()
                if not future.done():
                    future.set_result(outcome)
            del work, future, outcome
            with contextlib.suppress(Exception):  # the node may have shut down
                self._wake()

    def submit(self, work: Callable[[], object]) -> Any:
        """Queue `work`, and return a future of (value, error). A full queue raises BUSY."""
        with self._changed:
            if len(self._queue) > self._capacity:
                raise Failure(Status.BUSY, f"the {self._name} queue is full, with {self._capacity} request(s) waiting")
            self._queue.append((work, future := Future()))
            self._changed.notify_all()
        return future

    def _withdraw(self, future: Any, reason: str) -> None:
        with self._changed:
            self._queue = deque(each for index, each in enumerate(self._queue) if not index or each[1] is not future)
            if not future.done():
                future.set_result((None, Failure(Status.CANCELLED, reason)))
        self._wake()

    def run(self, work: Callable[[], _T], active: ActiveRequest | None = None) -> PendingWork[_T]:
        """Queue `work` now. Awaiting gives what it returns or raises, BUSY, or at once CANCELLED with `active`."""
        try:
            if active is not None:
                active.check()
            future = self.submit(work)
        except Failure as error:
            (future := Future()).set_result((None, error.with_traceback(None)))  # which would hold this future
        if active is not None:
            active.on_cancel = lambda: self._withdraw(future, active.cancel_reason)
        return PendingWork(future)

    def catch_up(self) -> None:
        """Block until the work that is queued now has been done."""
        with self._changed:
            if self._queue:
                self._changed.wait_for(self._queue[-1][1].done)
