"""Reading a PLY or PCD file into points."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import plain_lines, read_bytes
from komo_ros.description.mesh_file import scale_factors
from komo_ros.description.ply_text import plain_ply
from komo_ros.description.shapes import PointCloud

_BINARY_PCD = re.compile(rb"^DATA[ \t]+binary\w*[ \t\r]*\n", re.MULTILINE)
_MOST_FIELDS = 10_000  # values of one point


def _ply_points(data: bytes, source: str) -> Array:
    from trimesh.exchange.ply import load_ply  # slow to import

    data, counts = plain_ply(data, source, sizes.POINTS)
    if counts.get("face") or counts.get("tristrips"):
        raise InvalidInput("it holds triangles, which its corners alone would not stand for; give it as 'shape: mesh'")
    if not counts.get("vertex"):
        return np.empty((0, 3))
    return np.asarray(load_ply(io.BytesIO(data), skip_materials=True)["vertices"], dtype=float)


def _pcd_parts(data: bytes, source: str) -> tuple[dict[str, str], bytes]:
    """Return the header's values by keyword, and the rest in the one spelling that pypcd4 reads."""
    binary = _BINARY_PCD.search(data)
    lines = plain_lines(data[: binary.end()] if binary else data, source)
    lines = [line for line in lines if not line.startswith("#")]
    end = next((number for number, line in enumerate(lines, 1) if line.startswith("DATA ")), 0)
    header = {line.partition(" ")[0]: line.partition(" ")[2] for line in lines[:end]}
    if "COLUMNS" in header:  # its name in older versions
        header.setdefault("FIELDS", header["COLUMNS"])
    if "WIDTH" in header and "POINTS" not in header:
        header["POINTS"] = str(int(header["WIDTH"]) * int(header.get("HEIGHT", 1)))
    if missing := [key for key in ("DATA", "FIELDS", "POINTS") if key not in header]:
        raise InvalidInput(f"it is not valid PCD (its header lacks {missing[0]})")
    return header, data[binary.end() :] if binary else "\n".join(lines[end:]).encode("ascii", "replace")


def _pcd_points(data: bytes, source: str) -> Array:
    from pypcd4 import pypcd4  # slow to import

    header, body = _pcd_parts(data, source)
    fields, count = header["FIELDS"].split(), int(header["POINTS"])
    if not {"x", "y", "z"} <= set(fields):
        raise InvalidInput(f"its FIELDS must include x, y and z, and are: {header['FIELDS'][:100]}")
    sizes.require_at_most(count, sizes.POINTS, "points")
    defaults = {key: " ".join(value * len(fields)) for key, value in (("SIZE", "4"), ("TYPE", "F"), ("COUNT", "1"))}
    names = [name if name in ("x", "y", "z") else f"other{i}" for i, name in enumerate(fields)]  # which may repeat
    header = {**defaults, **header, "FIELDS": " ".join(names), "WIDTH": str(count)}
    sizes.require_at_most(sum(map(int, header["COUNT"].split())), _MOST_FIELDS, "values of a point")
    lines = [f"{key} {header[key]}" for key in ("FIELDS", "SIZE", "TYPE", "COUNT", "WIDTH", "POINTS", "DATA")]
    size = count * pypcd4.MetaData.parse_header(lines).build_dtype().itemsize
    sizes.require_at_most(size, sizes.FILE_BYTES, "bytes once unpacked")
    if header["DATA"] != "ascii" and count:
        held = len(body) if header["DATA"] == "binary" else int.from_bytes(body[4:8], "little")
        if held < size or (held > size and header["DATA"] != "binary"):  # PCL pads binary files to whole pages
            raise InvalidInput(f"its header declares {size:,} bytes of points, but {held:,} follow")
    plain: Any = io.BytesIO("\n".join([*lines, ""]).encode() + body)
    rows = np.atleast_1d(pypcd4.PointCloud.from_fileobj(plain).pc_data)
    if len(rows) != count:
        raise InvalidInput(f"its header declares {count:,} points, but {len(rows):,} follow")
    return np.column_stack([rows[axis] for axis in "xyz"]).astype(float)


_READERS = {"ply": _ply_points, "pcd": _pcd_points}


def load_cloud(path: str | Path, radius: float = 0.01, scale: Sequence[float] = (1.0, 1.0, 1.0)) -> PointCloud:
    """Read a PLY or PCD file, ASCII or binary. Points that are not finite, which mark no reading, are left out.

    `scale` applies to the points; `radius` is in metres.
    """
    path = Path(path)
    kind = path.suffix.lower().lstrip(".")
    if kind not in _READERS:
        raise InvalidInput(f"{path}: {unknown('cloud format', kind, _READERS)}")
    factors, data = scale_factors(scale, path), read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            points = _READERS[kind](data, path.name)
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            raise InvalidInput("it holds no finite point")
        return PointCloud(points * factors, radius)
    except ImportError as error:
        raise InvalidInput(f"reading {path} needs a package that is not installed: {error}") from None
    except Exception as error:  # the libraries raise whatever a broken file leads them to
        cause = error if isinstance(error, InvalidInput) else f"it is not valid {kind.upper()} ({error})"
        raise InvalidInput(f"cannot use the cloud {path}: {cause}") from None
