"""Several topics and services, heard in the order in which their messages were sent.

An executor takes one message from each topic and service in turn. A client that adds three objects, attaches the last
and asks for a plan would have that done in another order.

Reading a serialized message, with its meshes as arrays.

rclpy makes an object of every vertex and triangle, which takes seconds for a scan, and whatever was sent after the scan
has to wait. So a large message is read here from its bytes, which are in the Common Data Representation (CDR).
"""

import array
import functools
import importlib
import re
import struct
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message
from shape_msgs.msg import Mesh

from komo_ros.common.errors import InvalidInput

DEPTH = 10_000  # messages; the middleware drops any more in silence
_Heard = tuple[int, Callable[[], None]]  # when a message was sent, and how to pass it on
_Take = Callable[[], _Heard | None]


_LARGE = 2**16  # bytes
_LITTLE_ENDIAN = b"\x00\x01"  # how the header of plain CDR begins
_HEADER = 4  # bytes; each number is aligned to its own size, counted from the header's end
_NUMBERS = {"boolean": "?", "octet": "c", "float": "f", "double": "d"}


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


_NUMBERS |= {f"int{8 * 2**k}": code for k, code in enumerate("bhiq")}
_NUMBERS |= {f"uint{8 * 2**k}": code for k, code in enumerate("BHIQ")}
_FIELD = re.compile(r"(sequence<)?([\w/]+)[^\[]*(?:\[(\d+)\])?")  # such as sequence<double, 3> or uint32[3]


class ArrayMesh(Mesh):  # type: ignore[misc]
    """A shape_msgs/Mesh whose `triangles` (F, 3) and `vertices` (V, 3) are arrays."""

    triangles: Any = None
    vertices: Any = None


@functools.cache
def _fields(kind: Any) -> list[tuple[str, Any, bool, int]]:
    """Return each field's name, the type of its items, whether it is a sequence, and its length if that is fixed."""
    fields = []
    for name, declared in kind.get_fields_and_field_types().items():
        is_sequence, item, length = _FIELD.findall(declared)[0]
        package, _, nested = item.partition("/")
        item = getattr(importlib.import_module(f"{package}.msg"), nested) if nested else item
        fields.append((name, item, bool(is_sequence), int(length or 0)))
    return fields


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = memoryview(data)[_HEADER:], 0

    def _take(self, size: int, count: int) -> memoryview:
        begin = self._at + (-self._at % size if count else 0)
        self._at = begin + size * count
        if self._at > len(self._data):
            raise InvalidInput("the message is cut short, or was built from another version of its definition")
        return self._data[begin : self._at]

    def _numbers(self, code: str, count: int) -> Any:
        return np.frombuffer(self._take(struct.calcsize(code), count), f"<{code}")

    def _items(self, item: Any, count: int, is_sequence: bool) -> Any:
        if item not in _NUMBERS or item in ("boolean", "octet"):
            return [self.read(item) for _ in range(count)]
        numbers = self._numbers(_NUMBERS[item], count)
        return array.array(_NUMBERS[item], numbers.tobytes()) if is_sequence else numbers.copy()

    def read(self, kind: Any) -> Any:
        """Return the next number, string or message."""
        if code := _NUMBERS.get(kind):
            return struct.unpack(f"<{code}", self._take(struct.calcsize(code), 1))[0]
        if kind == "string":
            return bytes(self._take(1, self.read("uint32"))[:-1]).decode(errors="replace")
        if kind is Mesh:
            triangles = self._numbers("I", 3 * self.read("uint32")).reshape(-1, 3)
            return ArrayMesh(triangles=triangles, vertices=self._numbers("d", 3 * self.read("uint32")).reshape(-1, 3))
        values = {}
        for name, item, is_sequence, length in _fields(kind):
            count = self.read("uint32") if is_sequence else length
            values[name] = self._items(item, count, is_sequence) if is_sequence or length else self.read(item)
        return kind(**values)


def decoded(data: bytes, kind: Any) -> Any:
    """Return the message of type `kind` in `data`. If it is large, each of its meshes is an `ArrayMesh`."""
    if len(data) < _LARGE or not data.startswith(_LITTLE_ENDIAN):
        return deserialize_message(data, kind)
    return _Reader(data).read(kind)
