"""Several topics and services, heard in the order in which their messages were sent.

An executor takes one message from each topic and service in turn. A client that adds three objects, attaches the last
and asks for a plan would have that done in another order.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile

DEPTH = 10_000  # messages; the middleware drops any more in silence
_Heard = tuple[int, Callable[[], None]]  # when a message was sent, and how to pass it on
_Take = Callable[[], _Heard | None]


class InOrder(ReentrantCallbackGroup):  # type: ignore[misc]
    """A callback group that takes its messages itself, so that any thread can catch up while the executor is busy.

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

    def serve(self, kind: Any, name: str, hear: Callable[[Any, Callable[[Any], None]], None]) -> None:
        """Have `hear` called with each request, and with the function by which any thread can send the response."""
        service = self._node.create_service(kind, name, hear, qos_profile=QoSProfile(depth=DEPTH), callback_group=self)

        def take() -> _Heard | None:
            with service.handle:
                request, header = service.handle.service_take_request(kind.Request)
            if header is None:
                return None
            return header.source_timestamp, lambda: hear(request, lambda answer: service.send_response(answer, header))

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
