"""The planner's side of the control process: talking to it, watching it, and starting it anew if it dies or freezes."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from action_msgs.srv import CancelGoal

from komo_ros.common.errors import Failure, Status
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import DEEP, call_on
from komo_ros.ros.control import messages
from komo_ros.ros.control.channel import Channel
from komo_ros.ros.control.child import ControlChild
from komo_ros.ros.tuning import TUNING

_Message = TypeVar("_Message")


class ControlLost(Failure):
    """The control process went away with a question, and may have acted on it. `ControlLink.on_lost` follows."""


class ControlLink:
    """Any thread may use it. `fault` says why no motion can be executed, and is empty while one can.

    `on_ready` is called after each start of the control process. `on_lost` is told what became of it, and the next is
    not started until that returns.
    """

    def __init__(self, process: Process, child: ControlChild, settings: Callable[[], Mapping[str, Any]]) -> None:
        self._process, self._logger, self._child, self._settings = process, process.node.get_logger(), child, settings
        self.fault, self.restarts = "the control process is starting", 0
        self.discovered_by = 0.0  # when a new process and the other nodes should have found each other
        self.on_ready: list[Callable[[], None]] = []
        self.on_lost: list[Callable[[str], None]] = []
        self._handlers: dict[type, Callable[[Any], None]] = {}
        self._questions: dict[int, Future[Any]] = {}
        self._numbers, self._lock = itertools.count(), threading.Lock()
        self._missed_beats = 0
        self._own_cancels: list[Any] = []
        self.on(messages.ControlAnswer, self._take_answer)
        self.on(messages.Heartbeat, self._beat)
        self.on(messages.CancelHeard, self._cancel)
        self._connect()

    @property
    def pid(self) -> int:
        """The id of the latest control process."""
        return self._child.pid

    def on(self, kind: type[_Message], callback: Callable[[_Message], None]) -> None:
        """Take a type of message, on a thread of the channel. The callback must be quick, and must not `ask`."""
        self._handlers[kind] = callback

    def send(self, message: object, *, bulk: bool = False) -> None:
        """Send a message, or drop it if there is a `fault`. This never blocks."""
        with self._lock:
            if not self.fault:
                self._channel.send(message, bulk=bulk)

    def ask(self, message: object, *, bulk: bool = False) -> Any:
        """Send a message, and wait for what its handler returns or raises. A `fault` is raised too."""
        with self._lock:
            if self.fault:
                raise Failure(Status.EXECUTION_FAILED, self.fault)
            answer = self._question(message, bulk)
        return answer.result()

    def start(self, setup: messages.Setup) -> None:
        """Have the control process serve a robot, from now on. Raise what it finds wrong with the setup."""
        setup = setup._replace(cancel_services=tuple(self._process.cancel_services))
        if (error := self._set_up(setup)) and not isinstance(error, ControlLost):
            raise error
        threading.Thread(target=self._supervise, args=(setup, error), name="watchdog", daemon=True).start()

    def _connect(self) -> None:
        self._closed, self._shared = threading.Event(), dict[str, Any]()
        self._channel = Channel(self._child.sockets, lambda each: self._handlers[type(each)](each), self._close)

    def _share_settings(self) -> None:
        if (values := dict(self._settings())) != self._shared:
            self._shared = values
            self._channel.send(messages.NewSettings(values))

    def _question(self, message: object, bulk: bool = False) -> "Future[Any]":
        answer = Future[Any]()
        if self._closed.is_set():
            answer.set_exception(ControlLost(Status.EXECUTION_FAILED, self.fault))
        else:
            self._share_settings()
            self._channel.send(messages.Question(number := next(self._numbers), message), bulk=bulk)
            self._questions[number] = answer
        return answer

    def _take_answer(self, answer: messages.ControlAnswer) -> None:
        with self._lock:
            future = self._questions.pop(answer.number)
        if answer.status == Status.SUCCESS:
            future.set_result(answer.value)
        else:
            future.set_exception(Failure(answer.status, answer.value))

    def _close(self) -> None:
        with self._lock:
            self.fault = "the control process was lost, and is being started again"
            while self._questions:
                self._questions.popitem()[1].set_exception(ControlLost(Status.EXECUTION_FAILED, self.fault))
            self._closed.set()

    def _set_up(self, setup: messages.Setup) -> BaseException | None:
        """Wait until the process serves, and return what has kept it from that."""
        with self._lock:
            answer = self._question(setup)
        error = answer.exception()
        with self._lock:
            if error is None and not self._closed.is_set():
                self.fault = ""
                self.discovered_by = time.monotonic() + TUNING.discovery_time * bool(self.restarts)
        return error

    def _supervise(self, setup: messages.Setup, error: BaseException | None) -> None:
        while True:
            what = ""
            if error is None:
                self._logger.info(f"the control process has the id {self.pid}")
                threading.Thread(target=self._call_on_ready, name="setup", daemon=True).start()
                what = self._watch()
            elif not isinstance(error, ControlLost):
                what = f"could not start: {error}"
            self._lose(what)
            time.sleep(TUNING.restart_delay * (error is not None))
            if self._process.is_shutting_down:
                return
            self.restarts += 1
            with contextlib.suppress(OSError):  # as when memory has run out; the closed channel fails the setup
                self._child.start()
                self._connect()
            error = self._set_up(setup)

    def _call_on_ready(self) -> None:
        for callback in self.on_ready:
            with contextlib.suppress(ControlLost):
                callback()

    def _beat(self, _: messages.Heartbeat) -> None:
        self._missed_beats = 0

    def _watch(self) -> str:
        """Return once the process has ended, or with its silence. That is counted in beats, as the other side does."""
        self._missed_beats = 0
        while not self._closed.wait(TUNING.heartbeat_period):
            with self._lock:
                self._share_settings()
            self.send(messages.Heartbeat())
            if self._own_cancels and time.monotonic() > self.discovered_by:
                call_on(self._process.side_node, self._hand_over_cancels)
            self._missed_beats += 1
            if (self._missed_beats - 1) * TUNING.heartbeat_period > (timeout := self._shared["process_timeout"]):
                return f"was silent for {timeout:g} s, and was killed"
        return ""

    def _lose(self, what: str) -> None:
        """Make sure that the process commands nothing any more, and do what it no longer can."""
        ending = self._child.kill()
        self._closed.wait()
        what = f"the control process {what or ending}"
        if not self._process.is_shutting_down:
            self._logger.error(f"{what}; any motion is being stopped, and another process will be started")
            self._process.side_node.executor.create_task(self._take_over_cancels)
        for callback in self.on_lost:
            callback(what)

    def _cancel(self, heard: messages.CancelHeard) -> None:
        response = self._process.cancel_services[heard.service](heard.request, CancelGoal.Response())
        self._channel.send(messages.CancelAnswered(heard.number, response))

    def _take_over_cancels(self) -> None:
        """Serve them until clients have found the next process. For a while both do, as a gap would lose a cancel."""
        node, services = self._process.side_node, self._process.cancel_services
        self._own_cancels = self._own_cancels or [
            node.create_service(CancelGoal, name, cancel, qos_profile=DEEP) for name, cancel in services.items()
        ]

    def _hand_over_cancels(self) -> None:
        while self._own_cancels:
            self._process.side_node.destroy_service(self._own_cancels.pop())
