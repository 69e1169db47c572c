"""A thread that does one thing again and again."""

import logging
import threading
from collections.abc import Callable


class Loop:
    """Calls `step` once a `period`, and at once when woken. A step that raises is logged, once, and not the end."""

    def __init__(self, name: str, period: float, step: Callable[[], None]) -> None:
        self._period, self._step, self._woken, self._ended = period, step, threading.Event(), False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        """Begin."""
        self._thread.start()

    def wake(self) -> None:
        """Take the next step without waiting."""
        self._woken.set()

    def end(self) -> None:
        """Begin no further step."""
        self._ended = True
        self.wake()

    def _run(self) -> None:
        said = ""
        while not self._ended:
            self._woken.clear()
            try:
                self._step()
            except Exception as error:
                if repr(error) != said and not self._ended:
                    said = repr(error)
                    logging.getLogger("komo_ros").warning("the %s failed", self._thread.name, exc_info=error)
            self._woken.wait(self._period)
