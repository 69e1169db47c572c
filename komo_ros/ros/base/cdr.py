"""Messages to and from their bytes, which are in the Common Data Representation (CDR), with meshes as arrays.

rclpy makes an object of every vertex and triangle. That takes seconds for a scan, and other threads have to wait.
"""

import array
import functools
import importlib
import re
import struct
from typing import Any

import numpy as np
import shape_msgs.msg as shapes
from rclpy.serialization import deserialize_message

from komo_ros.common.errors import InvalidInput
from komo_ros.ros.tuning import TUNING

_LITTLE_ENDIAN = b"\x00\x01"  # how the header of plain CDR begins
_HEADER = 4  # bytes; each number is aligned to its own size, counted from the header's end
_NUMBERS = {"boolean": "?", "octet": "c", "float": "f", "double": "d"}
_NUMBERS |= {f"int{8 * 2**k}": code for k, code in enumerate("bhiq")}
_NUMBERS |= {f"uint{8 * 2**k}": code for k, code in enumerate("BHIQ")}
_FIELD = re.compile(r"(sequence<)?([\w/]+)[^\[]*(?:\[(\d+)\])?")  # such as sequence<double, 3> or uint32[3]


class ArrayMesh(shapes.Mesh):  # type: ignore[misc]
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


class _CdrReader:
    """Reads a message from its bytes."""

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
        if kind is shapes.Mesh:
            triangles = self._numbers("I", 3 * self.read("uint32")).reshape(-1, 3)
            return ArrayMesh(triangles=triangles, vertices=self._numbers("d", 3 * self.read("uint32")).reshape(-1, 3))
        values = {}
        for name, item, is_sequence, length in _fields(kind):
            count = self.read("uint32") if is_sequence else length
            values[name] = self._items(item, count, is_sequence) if is_sequence or length else self.read(item)
        return kind(**values)


def decoded(data: bytes, kind: Any) -> Any:
    """Return the message of type `kind` in `data`. If it is large, each of its meshes is an `ArrayMesh`."""
    if len(data) < TUNING.large_message or not data.startswith(_LITTLE_ENDIAN):
        return deserialize_message(data, kind)
    return _CdrReader(data).read(kind)


class _CdrWriter:
    """Writes a message as `chunks` of bytes."""

    def __init__(self) -> None:
        self.chunks, self._at = [_LITTLE_ENDIAN.ljust(_HEADER, b"\0")], 0

    def _put(self, size: int, data: bytes) -> None:
        gap = -self._at % size if data else 0
        self.chunks += bytes(gap), data
        self._at += gap + len(data)

    def _items(self, item: Any, values: Any) -> None:
        if item in _NUMBERS and item != "octet":
            self._put(struct.calcsize(code := _NUMBERS[item]), np.asarray(values, f"<{code}").tobytes())
        else:
            for value in values:
                self.write(item, value)

    def write(self, kind: Any, value: Any) -> None:
        """Add a number, a string or a message."""
        if code := _NUMBERS.get(kind):
            self._put(struct.calcsize(code), struct.pack(f"<{code}", value))
        elif kind == "string":
            self.write("uint32", len(text := value.encode(errors="replace") + b"\0"))
            self._put(1, text)
        elif isinstance(value, ArrayMesh):
            for item, rows in (("uint32", value.triangles), ("double", value.vertices)):
                self.write("uint32", len(rows))
                self._items(item, rows)
        else:
            for name, item, is_sequence, length in _fields(kind):
                field = getattr(value, name)
                if is_sequence:
                    self.write("uint32", len(field))
                (self._items if is_sequence or length else self.write)(item, field)


def encoded(message: Any) -> bytes:
    """Return the bytes of a message, which a publisher takes in its place. Any mesh in it may be an `ArrayMesh`."""
    (writer := _CdrWriter()).write(type(message), message)
    return b"".join(writer.chunks)
