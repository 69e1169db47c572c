"""The clock of one request: its deadline, its cancellation, its progress and its times by phase."""

import threading
import time
from collections.abc import Callable
from contextvars import ContextVar

from komo_ros.common.errors import Failure, Status
from komo_ros.optim.records import Iteration
from komo_ros.planning.request import Progress

in_batch = ContextVar("in_batch", default=False)  # a worker keeps to one thread, since the others have the other cores


class OutOfTime(Exception):
    """The deadline has passed."""


class Watch:
    """Long work calls `check` often."""

    def __init__(
        self, cancel: threading.Event | None = None, progress: Callable[[Progress], object] | None = None
    ) -> None:
        self._began = self._since = time.perf_counter()
        self._cancel, self._progress = cancel, progress
        self._phase, self._steps, self._standing = "scene", 0, (0.0, 0.0)  # the last is the cost and the violation
        self._times: dict[str, float] = {}
        self.deadline = float("inf")
        self.threads = 1  # that the work may use; zero is as many as help

    def elapsed(self) -> float:
        """Return the seconds since the request came."""
        return time.perf_counter() - self._began

    def check(self) -> None:
        """Raise if the request was cancelled or is out of time."""
        if self._cancel is not None and self._cancel.is_set():
            raise Failure(Status.CANCELLED, f"the request was cancelled in the {self._phase} phase")
        if self.elapsed() > self.deadline:
            raise OutOfTime

    def phase_times(self) -> dict[str, float]:
        """Return the seconds spent in each phase so far."""
        now, phase = time.perf_counter(), self._phase
        self._times[phase], self._since = self._times.get(phase, 0.0) + now - self._since, now
        return self._times

    def enter(self, phase: str) -> None:
        """Begin a phase."""
        self.phase_times()
        self._phase = phase
        self._tell()

    def step(self, iteration: Iteration) -> None:
        """Count one step of the optimizer."""
        self._steps, self._standing = self._steps + 1, (iteration.cost, iteration.violation)
        self._tell()

    def _tell(self) -> None:
        if self._progress is not None:
            self._progress(Progress(self._phase, self._steps, *self._standing))
        self.check()
