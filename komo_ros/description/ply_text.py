"""A PLY file's bytes, made ready for trimesh."""

import collections
import re
import sys
from typing import Literal

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import plain_lines

_BINARY = re.compile(rb"\nformat\s+binary")
_ELEMENT = re.compile(rb"^element\s+(\S+)\s+(\d{1,18})\s*$", re.MULTILINE)
_USED = ("vertex", "face")
_BYTES = {"char": 1, "short": 2, "int": 4, "float": 4, "double": 8}


def _size(kind: str) -> int:
    """Return the bytes of a type, such as `uchar` or `float32`."""
    return _BYTES.get(kind.removeprefix("u")) or int(re.sub(r"^(u?int|float)", "", kind)) // 8


def _row_size(properties: list[str], count: int, data: memoryview, order: Literal["little", "big"]) -> int | None:
    """Return the bytes in each row of a binary element, or None if its lists differ in length."""
    size, length_bytes = 0, list[int]()
    for _, kind, *rest in map(str.split, properties):
        if kind == "list":
            length_bytes += range(size, end := size + _size(rest[0]))
            size = end + int.from_bytes(data[size:end], order) * _size(rest[1])
        else:
            size += _size(kind)
    return size if all(len(set(data[at : count * size : size])) <= 1 for at in length_bytes) else None


def _used_elements(header: str, body: bytes) -> bytes:
    """Return a binary file with only its vertices and faces. Scanners add a camera or a grid, and some a line end."""
    start, *elements = header.removesuffix("\nend_header").split("\nelement ")
    waiting = collections.deque(element for element in elements if int(element.split()[1]) > 0)
    kept, parts, rest = [start], [], memoryview(body.partition(b"\n")[2])
    while waiting:
        title, *lines = waiting[0].split("\n")
        name, count = title.split()[0], int(title.split()[1])
        properties = [line for line in lines if line.startswith("property ")]
        if (size := _row_size(properties, count, rest, "big" if "big_endian" in start else "little")) is None:
            if any(element.split()[0] in _USED for element in waiting):
                raise InvalidInput(f"the lists of its element '{name}' differ in length; save it as ASCII")
            break
        if len(rest) < count * size:
            raise InvalidInput(f"it is not valid PLY (it ends within the {count:,} rows of its element '{name}')")
        if name in _USED:
            kept.append(waiting[0])
            parts.append(rest[: count * size])
        waiting.popleft()
        rest = rest[count * size :]
    if not waiting and bytes(rest[:3]) not in (b"", b"\n", b"\r\n"):
        raise InvalidInput(f"it is not valid PLY ({len(rest):,} more bytes follow than its header declares)")
    return b"".join(["\nelement ".join(kept).encode(), b"\nend_header\n", *parts])


def plain_ply(data: bytes, source: str, most_points: int = sys.maxsize) -> tuple[bytes, dict[str, int]]:
    """Return the file as trimesh reads it whole, and how many of each element its header declares."""
    header, end, body = data.partition(b"end_header")
    if binary := bool(end and _BINARY.search(header)):
        lines = plain_lines(header + end, source)
    else:
        lines = plain_lines(data, source)
    lines = [line for line in lines if not line.startswith(("comment", "obj_info"))]
    if lines[:1] != ["ply"] or "end_header" not in lines:
        raise InvalidInput("it is not valid PLY (it must begin with 'ply', and have a line 'end_header')")
    text, rows = "\n".join(lines).encode("ascii", "replace"), len(lines) - lines.index("end_header") - 1
    counts = {name.decode(): int(count) for name, count in _ELEMENT.findall(text.partition(b"end_header")[0])}
    sizes.require_at_most(counts.get("vertex", 0), most_points, "points")
    sizes.require_at_most(counts.get("face", 0), sizes.TRIANGLES, "triangles")
    if binary:
        return _used_elements(text.decode(), body), counts
    if rows != sum(counts.values()):  # trimesh would take what there is
        raise InvalidInput(f"its header declares {sum(counts.values()):,} rows, but {rows:,} follow")
    return text + b"\n", counts
