"""A thread that repeats one step of a viewer."""

import logging
import threading
from collections.abc import Callable


class Loop(threading.Thread):
    """Calls `step` once a `period`, and at once when woken. A step that raises is logged, once, and not the end."""

    def __init__(self, name: str, period: float, step: Callable[[], None]) -> None:
        super().__init__(name=name, daemon=True)
        self._period, self._step, self._woken, self._ended = period, step, threading.Event(), False

    def wake(self) -> None:
        """Take the next step without waiting."""
        self._woken.set()

    def end(self) -> None:
        """Begin no further step."""
        self._ended = True
        self.wake()

    def run(self) -> None:
        said = ""
        while not self._ended:
            self._woken.clear()
            try:
                self._step()
            except Exception as error:
                if repr(error) != said and not self._ended:
                    said = repr(error)
                    logging.getLogger("komo_ros").warning("the %s failed", self.name, exc_info=error)
            self._woken.wait(self._period)
