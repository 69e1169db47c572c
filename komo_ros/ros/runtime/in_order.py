"""Several topics, heard in the order in which their messages were sent.

An executor takes one message from each topic and service in turn. A client that adds three objects, attaches the last
and asks for a plan would have that done in another order.
"""

from collections.abc import Callable
from typing import Any

from rclpy.subscription import Subscription

_DEPTH = 1000
_Heard = tuple[int, Callable[[Any], None], Any]


class InOrder:
    """Use it on the executor only."""

    def __init__(self, node: Any) -> None:
        self._node, self._topics = node, list[tuple[Any, Callable[[Any], None]]]()

    def subscribe(self, kind: Any, name: str, hear: Callable[[Any], None]) -> None:
        """Have `hear` called with each message. Humble does not tell a callback when that was sent."""

        def first(message: Any, info: dict[str, int]) -> None:
            self._deliver([(info["source_timestamp"], hear, message)])

        callback = first if hasattr(Subscription, "CallbackType") else hear
        self._topics.append((self._node.create_subscription(kind, name, callback, _DEPTH), hear))

    def catch_up(self) -> None:
        """Hear all that has arrived."""
        self._deliver([])

    def _deliver(self, heard: list[_Heard]) -> None:
        for subscription, hear in self._topics:
            for _ in range(_DEPTH):
                with subscription.handle:
                    taken = subscription.handle.take_message(subscription.msg_type, False)
                if taken is None:
                    break
                heard.append((taken[1]["source_timestamp"], hear, taken[0]))
        for _, hear, message in sorted(heard, key=lambda each: each[0]):
            hear(message)
