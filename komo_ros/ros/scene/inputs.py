"""The topics and services that change the scene. Their messages share one queue, in the order they were sent."""

import functools
from collections import deque
from collections.abc import Callable
from typing import Any

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.request import Result, failed
from komo_ros.ros.runtime.cdr import decoded
from komo_ros.ros.runtime.in_order import DEPTH, InOrder
from komo_ros.ros.runtime.lanes import Lane
from komo_ros.ros.scene.edit import SceneEdit

Preview = Callable[[Any, SceneEdit], object]  # makes a message's changes in a scratch copy, quickly, and nowhere else
Fill = Callable[[Any], None]  # fills in a response


class SceneInputs:
    """`updates` runs what the messages ask for. Responses are made on another thread, so no update waits for a listing.

    `waiting` has the preview of each message in the queue, and `faults` says why each topic's last one was refused.
    """

    def __init__(self, node: Any, wake: Callable[[], None], before_answer: Callable[[], None]) -> None:
        self._logger, self._before_answer, self.in_order = node.get_logger(), before_answer, InOrder(node)
        self.updates, self._answers = Lane("scene", DEPTH, wake), Lane("listing", DEPTH, lambda: None)
        self.waiting: deque[Callable[[SceneEdit], object]] = deque()
        self.faults = {"scene_update": "", "point_cloud": ""}

    def catch_up(self) -> None:
        """Block until every message that has arrived has had its turn."""
        self.in_order.catch_up()
        self.updates.catch_up()

    def report(self, name: str, work: Callable[[], object]) -> None:
        """Do what a message on the topic `name` asks for. It cannot answer, so a refusal is logged and kept."""
        topic = name.removeprefix("~/")
        try:
            work()
            self.faults[topic] = ""
        except Exception as error:
            self.faults[topic] = failed(error).message
            self._logger.error(f"a message on {name} was refused: {self.faults[topic]}", throttle_duration_sec=1.0)

    def _queue(self, work: Callable[[], None], preview: Callable[[SceneEdit], object]) -> None:
        def take_turn() -> None:
            try:
                work()
            finally:
                self.waiting.remove(preview)

        if len(self.updates) + len(self._answers) >= DEPTH:
            raise Failure(Status.BUSY, f"the scene's queue is full, with {DEPTH} message(s) waiting")
        self.waiting.append(preview)
        self.updates.submit(take_turn)

    def _hear(self, name: str, work: Callable[[], object], preview: Callable[[SceneEdit], object]) -> None:
        """Queue what a message on the topic `name` asks for."""
        try:
            self._queue(lambda: self.report(name, work), preview)
        except Failure as error:
            self.faults[name.removeprefix("~/")] = str(error)
            self._logger.error(f"a message on {name} was dropped: {error}")

    def subscribe(self, kind: Any, name: str, work: Callable[[Any], object], preview: Preview) -> None:
        """Have `work` called with each message of a topic, in its turn."""

        def hear(data: bytes) -> None:
            message = functools.cache(lambda: decoded(data, kind))
            self._hear(name, lambda: work(message()), lambda edit: preview(message(), edit))

        self.in_order.subscribe(kind, name, hear, raw=True)

    def serve(
        self, kind: Any, name: str, work: Callable[[Any], Fill], preview: Preview, refuse: Callable[[Result, Any], None]
    ) -> None:
        """Have `work` called with each request of a service, in its turn. If it raises, `refuse` fills the response."""

        def respond(fill: Fill, send: Callable[[Any], None]) -> None:
            try:
                fill(response := kind.Response())
            except Exception as error:
                refuse(failed(error), response := kind.Response())
            try:
                send(response)
            except Exception as error:  # the client may have gone
                self._logger.error(f"{name} could not answer: {error!r}", throttle_duration_sec=1.0)

        def answer(fill: Fill, send: Callable[[Any], None]) -> None:
            self._before_answer()
            respond(fill, send)

        def take_turn(request: Any, send: Callable[[Any], None]) -> None:
            try:
                self._answers.submit(functools.partial(answer, work(request), send))
            except Exception as error:
                respond(functools.partial(refuse, failed(error)), send)

        def hear(request: Any, send: Callable[[Any], None]) -> None:
            try:
                self._queue(lambda: take_turn(request, send), lambda edit: preview(request, edit))
            except Failure as error:
                respond(functools.partial(refuse, failed(error)), send)

        self.in_order.serve(kind, name, hear)
