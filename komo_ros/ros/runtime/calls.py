"""The requests that have not been answered yet."""

import time
from typing import Any

from komo_ros.planning.request import Progress
from komo_ros.ros.runtime.lanes import Ticket

_SHUTDOWN = "the node is shutting down"


class Call(Ticket):
    """One request. `progress` and `motion` are what its feedback says of the plan and of the robot."""

    def __init__(self) -> None:
        super().__init__()
        self.progress = Progress("queued", 0, 0.0, 0.0)
        self.motion: dict[str, Any] = {}
        self.will_move = False  # whether it is known to execute once it is planned

    def note(self, progress: Progress) -> None:
        """Take the planner's progress."""
        self.progress = progress


class Calls:
    """So that a shutdown can answer them all."""

    def __init__(self) -> None:
        self._open: list[Call] = []
        self._closing = False

    def open(self) -> Call:
        """Return a new call, which is cancelled already if the node is shutting down."""
        self._open.append(call := Call())
        if self._closing:
            call.cancel(_SHUTDOWN)
        return call

    def close(self, call: Call) -> None:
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
