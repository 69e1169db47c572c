"""A PLY file's bytes, made ready for trimesh."""

import re

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import plain_lines

_BINARY = re.compile(rb"\nformat\s+binary")
_ELEMENT = re.compile(rb"^element\s+(\S+)\s+(\d{1,18})\s*$", re.MULTILINE)


def plain_ply(data: bytes, source: str) -> tuple[bytes, dict[str, int]]:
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
    sizes.require_at_most(counts.get("face", 0), sizes.TRIANGLES, "triangles")
    if not binary and rows != sum(counts.values()):  # trimesh would take what there is
        raise InvalidInput(f"its header declares {sum(counts.values()):,} rows, but {rows:,} follow")
    return text + (body if binary else b"\n"), counts
