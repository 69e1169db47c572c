"""A picture on a MarkerArray topic."""

import itertools
import time
from collections.abc import Iterable
from typing import Any

from rclpy.serialization import serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from komo_ros.ros.rviz.markers import is_inline, markers_of, points_for_each
from komo_ros.view.items import Changes, Item, Key

_AGAIN = 2.0  # seconds; RViz forgets all at a Reset, and tells nobody
_RECENT = 0.5  # seconds; RViz takes one message a frame, so a slow one skips some


class Canvas:
    """Sends what has lately changed, and all of it to a new viewer and every few seconds. One thread uses it."""

    def __init__(self, publisher: Any, frame: str) -> None:
        self._publisher, self._frame, self._changes = publisher, frame, Changes()
        self._markers: dict[Key, list[Any]] = {}
        self._numbers = itertools.count(1)
        self._viewers, self._most, self._due = 0, 0, 0.0
        self._deleted = False  # anything, since the whole picture was last sent
        self._recent: dict[tuple[str, int], tuple[float, Any]] = {}
        self._whole: bytes | None = None

    @property
    def is_watched(self) -> bool:
        """Whether anybody subscribes."""
        return bool(self._publisher.get_subscription_count())

    def _order(self, action: int, **name: object) -> Any:
        marker = Marker(action=action, **name)
        marker.header.frame_id = self._frame
        return marker

    def _replace(self, key: Key, item: Item | None) -> list[Any]:
        """Return the orders that put an item in the place of a key's last."""
        old = self._markers.pop(key, [])
        new = [] if item is None else markers_of(item, self._most)
        for index, marker in enumerate(new):
            marker.ns, marker.id = key[0], old[index].id if index < len(old) else next(self._numbers)
            marker.header.frame_id = marker.header.frame_id or self._frame
        if new:
            self._markers[key] = new
        self._deleted |= len(old) > len(new)
        return new + [self._order(Marker.DELETE, ns=marker.ns, id=marker.id) for marker in old[len(new) :]]

    def _orders(self, items: Iterable[Item]) -> list[Any]:
        changed, gone = self._changes.to(items)
        if changed or gone:
            inline = {key: item for key, item in self._changes.shown.items() if is_inline(item)}
            if (most := points_for_each(sum(key[0] in ("obstacles", "held") for key in inline))) != self._most:
                self._most, changed = most, inline | changed
        orders = [order for key in gone for order in self._replace(key, None)]
        return orders + [order for key, item in changed.items() for order in self._replace(key, item)]

    def _with_recent(self, orders: list[Any]) -> list[Any]:
        now = time.monotonic()
        self._recent = {name: entry for name, entry in self._recent.items() if now < entry[0] + _RECENT}
        self._recent |= {(order.ns, order.id): (now, order) for order in orders}
        return [order for _, order in self._recent.values()]

    def show(self, items: Iterable[Item]) -> None:
        """Replace the picture."""
        try:
            orders = self._orders(items)
        except Exception:
            self._changes, self._markers, self._recent, self._viewers = Changes(), {}, {}, 0  # to start from nothing
            raise
        orders = orders and self._with_recent(orders)
        viewers = self._publisher.get_subscription_count()
        joined, self._viewers, self._whole = viewers > self._viewers, viewers, None if orders else self._whole
        if not self._markers:
            if orders or joined:
                self._publisher.publish(MarkerArray(markers=[self._order(Marker.DELETEALL)]))
        elif joined or time.monotonic() > self._due:
            everything = [marker for markers in self._markers.values() for marker in markers]
            if joined or self._deleted:  # which makes RViz build each marker anew
                self._publisher.publish(MarkerArray(markers=[self._order(Marker.DELETEALL), *everything]))
            else:
                self._whole = self._whole or serialize_message(MarkerArray(markers=everything))
                self._publisher.publish(self._whole)
            self._due, self._deleted = time.monotonic() + _AGAIN, False
        elif orders:
            self._publisher.publish(MarkerArray(markers=orders))
