"""Goals that run one after another, in the order of their arrival."""

import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

from rclpy.task import Future

from komo_ros.common.errors import Failure, Status
from komo_ros.supervisor.request import ActiveRequest


class Turns:
    """Up to `capacity` goals may wait. `wake` tells the executor that one of them can go on."""

    def __init__(self, capacity: int, wake: Callable[[], None]) -> None:
        self._capacity, self._wake = capacity, wake
        self._queue: list[tuple[ActiveRequest, Any]] = []  # the first has its turn

    def _release(self, future: Any) -> None:
        future.set_result(None)
        self._wake()

    @contextlib.asynccontextmanager
    async def taken(self, active: ActiveRequest) -> AsyncIterator[None]:
        """On the executor: wait until the goals before this one have ended. A cancel ends the wait at once."""
        if len(self._queue) > self._capacity:
            raise Failure(Status.BUSY, f"{self._capacity} goal(s) wait for their turn already")
        self._queue.append(entry := (active, turn := Future()))
        try:
            if len(self._queue) > 1:
                active.on_cancel = lambda: self._release(turn)
                active.check()
                await turn
                active.check()
            yield
        finally:
            was_first = self._queue[0] is entry
            self._queue.remove(entry)
            if was_first and self._queue:
                self._release(self._queue[0][1])

    def cancel_all(self, reason: str) -> None:
        """From any thread: cancel the goals. The last goes first, so that none of them gets its turn meanwhile."""
        for active, _ in self._queue[::-1]:
            active.cancel(reason)
