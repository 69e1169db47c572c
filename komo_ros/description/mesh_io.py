"""Reading meshes (STL, OBJ, COLLADA, PLY, GLB) and point clouds (PLY, PCD), in metres.

trimesh and pypcd4 do the parsing. They silently drop parts of some files and refuse harmless variants of others, so
each file is first checked, and rewritten into the one form that they read whole. An OBJ or a binary STL is then
only a list of corners. That is read here, since importing trimesh takes longer than reading a robot's meshes.
"""

import array
import collections
import contextlib
import io
import itertools
import re
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import decode, parse_xml, plain_lines, read_bytes, xml_text
from komo_ros.description.shapes import Mesh, PointCloud

_MESH_FORMATS = ("stl", "obj", "dae", "ply", "glb")
_AS_CLOUD = "an obstacle of points is given as {shape: cloud, cloud: FILE, radius: R}"

_STL_HEADER = 84  # bytes
_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
_EMPTY_STL = re.compile(r"\s*(solid[^\n]*\n\s*endsolid[^\n]*\s*)?", re.IGNORECASE)

_BINARY_PLY = re.compile(rb"\nformat\s+binary")
_PLY_ELEMENT = re.compile(rb"^element\s+(\S+)\s+(\d{1,18})\s*$", re.MULTILINE)
_PLY_USED = ("vertex", "face")
_PLY_BYTES = {"char": 1, "short": 2, "int": 4, "float": 4, "double": 8}

_BINARY_PCD = re.compile(rb"^DATA[ \t]+binary\w*[ \t\r]*\n", re.MULTILINE)
_MOST_FIELDS = 10_000  # values of one point


class EmptyMesh(InvalidInput):
    """An STL file that is whole, and has no triangle. CAD exporters write one for a link that is only a frame."""


@contextlib.contextmanager
def _parsing(what: str, path: Path) -> Iterator[None]:
    """Silence the libraries, and turn whatever a broken file makes them raise into an `InvalidInput`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except ImportError as error:
        raise InvalidInput(f"reading {path} needs a package that is not installed: {error}") from None
    except Exception as error:
        cause = error if isinstance(error, InvalidInput) else f"it is not valid {path.suffix[1:].upper()} ({error})"
        family = EmptyMesh if isinstance(error, EmptyMesh) else InvalidInput
        raise family(f"cannot use the {what} {path}: {cause}") from None


def _size(kind: str) -> int:
    """Return the bytes of a type, such as `uchar` or `float32`."""
    return _PLY_BYTES.get(kind.removeprefix("u")) or int(re.sub(r"^(u?int|float)", "", kind)) // 8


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
            if any(element.split()[0] in _PLY_USED for element in waiting):
                raise InvalidInput(f"the lists of its element '{name}' differ in length; save it as ASCII")
            break
        if len(rest) < count * size:
            raise InvalidInput(f"it is not valid PLY (it ends within the {count:,} rows of its element '{name}')")
        if name in _PLY_USED:
            kept.append(waiting[0])
            parts.append(rest[: count * size])
        waiting.popleft()
        rest = rest[count * size :]
    if not waiting and bytes(rest[:3]) not in (b"", b"\n", b"\r\n"):
        raise InvalidInput(f"it is not valid PLY ({len(rest):,} more bytes follow than its header declares)")
    return b"".join(["\nelement ".join(kept).encode(), b"\nend_header\n", *parts])


def _plain_ply(data: bytes, source: str, most_points: int = sys.maxsize) -> tuple[bytes, dict[str, int]]:
    """Return the file as trimesh reads it whole, and how many of each element its header declares."""
    header, end, body = data.partition(b"end_header")
    binary = bool(end and _BINARY_PLY.search(header))
    lines = plain_lines(header + end if binary else data, source)
    lines = [line for line in lines if not line.startswith(("comment", "obj_info"))]
    if lines[:1] != ["ply"] or "end_header" not in lines:
        raise InvalidInput("it is not valid PLY (it must begin with 'ply', and have a line 'end_header')")
    text, rows = "\n".join(lines).encode("ascii", "replace"), len(lines) - lines.index("end_header") - 1
    counts = {name.decode(): int(count) for name, count in _PLY_ELEMENT.findall(text.partition(b"end_header")[0])}
    sizes.require_at_most(counts.get("vertex", 0), most_points, "points")
    sizes.require_at_most(counts.get("face", 0), sizes.TRIANGLES, "triangles")
    if binary:
        return _used_elements(text.decode(), body), counts
    if rows != sum(counts.values()):  # trimesh would take what there is
        raise InvalidInput(f"its header declares {sum(counts.values()):,} rows, but {rows:,} follow")
    return text + b"\n", counts


def _is_empty_stl(data: bytes, source: str) -> bool:
    only_header = len(data) in (_STL_HEADER - 4, _STL_HEADER) and not any(data[_STL_HEADER - 4 :])
    if only_header and b"facet" not in data:
        return True
    return len(data) < 1000 and bool(_EMPTY_STL.fullmatch(decode(data, source)))


def _binary_stl_count(data: bytes) -> int:
    """Return the number of triangles in a binary STL file, and zero for a file whose size does not fit that."""
    count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    return count if (len(data) - _STL_HEADER) // _STL_TRIANGLE.itemsize == count else 0


def _prepare(data: bytes, kind: str, source: str) -> tuple[bytes, float]:
    """Return bytes that `_triangles` reads whole, and the metres in one of the file's units."""
    if kind == "dae":
        text = xml_text(data, source)
        unit = parse_xml(text, source).find("asset/unit")
        return text.lstrip().encode(), 1.0 if unit is None else float(unit.get("meter", "1").replace(",", "."))
    if kind == "ply":
        data, counts = _plain_ply(data, source)
        if counts.get("vertex") and not counts.get("face"):
            raise InvalidInput(f"it is a cloud of {counts['vertex']:,} points, with no triangles; {_AS_CLOUD}")
    if kind == "stl":
        if count := _binary_stl_count(data):
            sizes.require_at_most(count, sizes.TRIANGLES, "triangles")
            return data, 1.0
        if _is_empty_stl(data, source):
            raise EmptyMesh("it is empty")
    if kind in ("stl", "obj"):
        text = re.sub(r"#.*", "", decode(data, source).replace("\\\n", " "))
        if kind == "obj":  # its vertices and faces, less the normal and texture of each corner
            text = re.sub(r"/\S*", "", "\n".join(re.findall(r"(?m)^[^\S\n]*[vf][^\S\n].*", text)))
        lines = [" ".join(line.split()) for line in text.split("\n")]
        count = sum(line.lower().startswith(("f ", "facet")) for line in lines)
        sizes.require_at_most(count, sizes.TRIANGLES, "triangles")
        return "\n".join([*lines, ""]).encode("ascii", "replace"), 1.0
    return data, 1.0


def _obj_triangles(data: bytes) -> Array:
    """Return the corners (F, 3, 3) in lines of vertices and faces. A polygon is cut into a fan of triangles."""
    coordinates, numbers = array.array("d"), array.array("q")
    for kind, *words in map(bytes.split, filter(None, data.splitlines())):
        if kind == b"v":
            x, y, z = map(float, words[:3])
            coordinates.extend((x, y, z))
        else:  # vertices count from 1, or backwards from the last so far
            face = [number if number >= 0 else len(coordinates) // 3 + 1 + number for number in map(int, words)]
            for second, third in itertools.pairwise(face[1:]):
                numbers.extend((face[0], second, third))
    sizes.require_at_most(len(numbers) // 3, sizes.TRIANGLES, "triangles")
    vertices, faces = np.asarray(coordinates).reshape(-1, 3), np.asarray(numbers).reshape(-1, 3)
    if ((faces < 1) | (faces > len(vertices))).any():
        raise InvalidInput(f"it is not valid OBJ (a face names a vertex that is not among its {len(vertices):,})")
    return np.asarray(vertices[faces - 1])


def _triangles(data: bytes, kind: str) -> Array:
    """Return the corners (F, 3, 3) of every triangle, with the transforms of the file's nodes applied."""
    if kind == "obj":
        return _obj_triangles(data)
    if kind == "stl" and (count := _binary_stl_count(data)):
        return np.frombuffer(data, _STL_TRIANGLE, count, _STL_HEADER)["corners"].astype(float)
    import trimesh  # slow to import

    scene: Any = trimesh.load(io.BytesIO(data), file_type=kind, force="scene", process=False, skip_materials=True)
    placed = [(scene.geometry[name], T) for T, name in map(scene.graph.get, scene.graph.nodes_geometry)]
    meshes = [(mesh, T) for mesh, T in placed if isinstance(mesh, trimesh.Trimesh)]
    sizes.require_at_most(sum(len(mesh.faces) for mesh, _ in meshes), sizes.TRIANGLES, "triangles")
    parts = [(np.asarray(mesh.vertices) @ T[:3, :3].T + T[:3, 3])[mesh.faces] for mesh, T in meshes if len(mesh.faces)]
    return np.concatenate(parts) if parts else np.empty((0, 3, 3))


def _opened(path: Path, what: str, formats: Collection[str], scale: Sequence[float]) -> tuple[str, Array, bytes]:
    """Return a file's format, the three factors by which its points are scaled, and its content."""
    if (kind := path.suffix.lower().lstrip(".")) not in formats:
        raise InvalidInput(f"{path}: {unknown(f'{what} format', kind, formats)}")
    factors = np.array(checks.vector(scale, 3, f"the scale of {path}"))
    if not factors.all():
        raise InvalidInput(f"the scale of {path} must not be zero")
    return kind, factors, read_bytes(path)


def load_mesh(path: str | Path, scale: Sequence[float] = (1.0, 1.0, 1.0)) -> Mesh:
    """Read an STL, OBJ, COLLADA, PLY or GLB file. `scale` may be negative, and differ by axis."""
    path = Path(path)
    if path.suffix.lower() == ".pcd":
        raise InvalidInput(f"{path} is a cloud of points, and no mesh; {_AS_CLOUD}")
    kind, factors, data = _opened(path, "mesh", _MESH_FORMATS, scale)
    with _parsing("mesh", path):
        data, metres = _prepare(data, kind, path.name)
        corners = _triangles(data, kind) * (factors * checks.positive(metres, "the unit"))
        if not len(corners):
            raise InvalidInput("it is empty, or holds no triangles")
        mesh = Mesh(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))
    vars(mesh)["_source"] = path.absolute(), tuple(factors.tolist())
    return mesh


def _ply_points(data: bytes, source: str) -> Array:
    from trimesh.exchange.ply import load_ply  # slow to import

    data, counts = _plain_ply(data, source, sizes.POINTS)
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
        present = len(body) if header["DATA"] == "binary" else int.from_bytes(body[4:8], "little")
        if present < size or (present > size and header["DATA"] != "binary"):  # PCL pads binary files to whole pages
            raise InvalidInput(f"its header declares {size:,} bytes of points, but {present:,} follow")
    plain: Any = io.BytesIO("\n".join([*lines, ""]).encode() + body)
    rows = np.atleast_1d(pypcd4.PointCloud.from_fileobj(plain).pc_data)
    if len(rows) != count:
        raise InvalidInput(f"its header declares {count:,} points, but {len(rows):,} follow")
    return np.column_stack([rows[axis] for axis in "xyz"]).astype(float)


def load_cloud(path: str | Path, radius: float = 0.01, scale: Sequence[float] = (1.0, 1.0, 1.0)) -> PointCloud:
    """Read a PLY or PCD file, ASCII or binary. Points that are not finite, which mark no reading, are left out.

    `scale` applies to the points; `radius` is in metres.
    """
    path = Path(path)
    kind, factors, data = _opened(path, "cloud", ("ply", "pcd"), scale)
    with _parsing("cloud", path):
        points = (_ply_points if kind == "ply" else _pcd_points)(data, path.name)
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            raise InvalidInput("it holds no finite point")
        return PointCloud(points * factors, radius)
