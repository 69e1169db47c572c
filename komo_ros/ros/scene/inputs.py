"""How updates reach the scene: in one queue, in the order of sending."""

import functools
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.base.request import Result, failed
from komo_ros.ros.base.cdr import decoded
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.scene.update import SceneEdit

DEPTH = 10_000  # messages; the middleware drops any more in silence
_Heard = tuple[int, Callable[[], None]]  # when a message was sent, and how to pass it on
Send = Callable[[Any], None]  # sends a service's response, from any thread
_Take = Callable[[], _Heard | None]
Preview = Callable[[Any, SceneEdit], object]  # makes a message's changes in a scratch copy, quickly, and nowhere else
Fill = Callable[[Any], None]  # fills in a response


class InOrder(ReentrantCallbackGroup):  # type: ignore[misc]
    """A callback group that takes its messages itself, so that any thread can catch up while the executor is busy.

    Messages are heard in the order in which they were sent. An executor takes one from each topic and service in turn,
    so a client that adds three objects, attaches the last and asks for a plan would have that done in another order.

    Each `hear` is called on whichever thread catches up, one at a time. It must be quick, and must not raise.
    """

    def __init__(self, node: Any) -> None:
        super().__init__()
        self._node, self._topics, self._services = node, list[_Take](), list[_Take]()
        self._topics_lock, self._services_lock = threading.Lock(), threading.Lock()

    def beginning_execution(self, entity: Any) -> bool:
        """The executor has seen a message. Hear all of them, and leave it nothing to do."""
        self.catch_up()
        return False

    def subscribe(self, kind: Any, name: str, hear: Callable[[Any], None], *, raw: bool = False) -> None:
        """Have `hear` called with each message, or if `raw` with its bytes."""
        handle = self._node.create_subscription(kind, name, hear, DEPTH, callback_group=self).handle

        def take() -> _Heard | None:
            with handle:
                taken = handle.take_message(kind, raw)
            return None if taken is None else (taken[1]["source_timestamp"], functools.partial(hear, taken[0]))

        self._topics.append(take)

    def serve(self, kind: Any, name: str, hear: Callable[[Any, Send], None]) -> None:
        """Have `hear` called with each request, and with the function that sends its response."""
        service = self._node.create_service(kind, name, hear, qos_profile=QoSProfile(depth=DEPTH), callback_group=self)

        def send(header: Any, response: Any) -> None:
            try:
                service.send_response(response, header)
            except Exception as error:  # the client may have gone
                self._node.get_logger().error(f"{name} could not answer: {error!r}", throttle_duration_sec=1.0)

        def take() -> _Heard | None:
            with service.handle:
                request, header = service.handle.service_take_request(kind.Request)
            if header is None:
                return None
            return header.source_timestamp, lambda: hear(request, functools.partial(send, header))

        self._services.append(take)

    def catch_up(self) -> None:
        """Hear all that has arrived."""
        with self._services_lock:
            self._deliver(self._take_all(self._services))

    def catch_up_on_topics(self) -> None:
        """Hear the topics only. That never waits for rclpy to decode a large request."""
        self._deliver([])

    def _take_all(self, sources: list[_Take]) -> list[_Heard]:
        heard: list[_Heard] = []
        for _ in range(DEPTH):
            count = len(heard)
            for take in sources:
                try:
                    heard += filter(None, [take()])
                except Exception as error:  # it must not become the answer to the request that happens to catch up
                    self._node.get_logger().error(f"a message could not be read: {error!r}", throttle_duration_sec=1.0)
            if len(heard) == count:
                break
        return heard

    def _deliver(self, requests: list[_Heard]) -> None:
        with self._topics_lock:
            for _, hear in sorted([*requests, *self._take_all(self._topics)], key=lambda each: each[0]):
                hear()


class SceneInputs:
    """`updates` runs what the messages ask for. Responses are made on another thread, so no update waits for a listing.

    `waiting` has the preview of each message in the queue, and `faults` says why each topic's last one was refused.
    """

    def __init__(self, node: Any, wake: Callable[[], None], before_answer: Callable[[], None]) -> None:
        self._logger, self._before_answer, self.in_order = node.get_logger(), before_answer, InOrder(node)
        self.updates, self._answers = WorkerThread("scene", DEPTH, wake), WorkerThread("listing", DEPTH)
        self.waiting: deque[Callable[[SceneEdit], object]] = deque()
        self.faults = {"scene_update": ""}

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

    def subscribe(self, kind: Any, name: str, work: Callable[[Any], object], preview: Preview) -> None:
        """Have `work` called with each message of a topic, in its turn."""

        def hear(data: bytes) -> None:
            message = functools.cache(lambda: decoded(data, kind))
            try:
                self._queue(lambda: self.report(name, lambda: work(message())), lambda edit: preview(message(), edit))
            except Failure as error:
                self.faults[name.removeprefix("~/")] = str(error)
                self._logger.error(f"a message on {name} was dropped: {error}")

        self.in_order.subscribe(kind, name, hear, raw=True)

    def serve(
        self, kind: Any, name: str, work: Callable[[Any], Fill], preview: Preview, refuse: Callable[[Result, Any], None]
    ) -> None:
        """Have `work` called with each request of a service, in its turn. If it raises, `refuse` fills the response."""

        def respond(fill: Fill, send: Send) -> None:
            try:
                fill(response := kind.Response())
            except Exception as error:
                refuse(failed(error), response := kind.Response())
            send(response)

        def answer(fill: Fill, send: Send) -> None:
            self._before_answer()
            respond(fill, send)

        def take_turn(request: Any, send: Send) -> None:
            try:
                self._answers.submit(functools.partial(answer, work(request), send))
            except Exception as error:
                respond(functools.partial(refuse, failed(error)), send)

        def hear(request: Any, send: Send) -> None:
            try:
                self._queue(lambda: take_turn(request, send), lambda edit: preview(request, edit))
            except Failure as error:
                respond(functools.partial(refuse, failed(error)), send)

        self.in_order.serve(kind, name, hear)
