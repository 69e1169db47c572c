"""Reading a mesh file into triangles, in metres."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import decode, read_bytes
from komo_ros.common.xml_text import parse_xml, xml_text
from komo_ros.description.ply_text import plain_ply
from komo_ros.description.shapes import Mesh

_FORMATS = ("stl", "obj", "dae", "ply", "glb")
_STL_HEADER, _STL_TRIANGLE = 84, 50
_EMPTY_STL = re.compile(r"\s*(solid[^\n]*\n\s*endsolid[^\n]*\s*)?", re.IGNORECASE)
_AS_CLOUD = "an obstacle of points is given as {shape: cloud, cloud: FILE, radius: R}"


class EmptyMesh(InvalidInput):
    """An STL file that is whole, and has no triangle. CAD exporters write one for a link that is only a frame."""


def _is_empty_stl(data: bytes, source: str) -> bool:
    only_header = len(data) in (_STL_HEADER - 4, _STL_HEADER) and not any(data[_STL_HEADER - 4 :])
    if only_header and b"facet" not in data:
        return True
    return len(data) < 1000 and bool(_EMPTY_STL.fullmatch(decode(data, source)))


def _prepare(data: bytes, kind: str, source: str) -> tuple[bytes, float]:
    """Return bytes that trimesh reads whole, and the metres in one of the file's units."""
    if kind == "dae":
        text = xml_text(data, source)
        unit = parse_xml(text, source).find("asset/unit")
        return text.lstrip().encode(), 1.0 if unit is None else float(unit.get("meter", "1").replace(",", "."))
    if kind == "ply":
        data, counts = plain_ply(data, source)
        if counts.get("vertex") and not counts.get("face"):
            raise InvalidInput(f"it is a cloud of {counts['vertex']:,} points, with no triangles; {_AS_CLOUD}")
    if kind == "stl":
        count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
        end = _STL_HEADER + _STL_TRIANGLE * count
        if count and end <= len(data) < end + _STL_TRIANGLE:
            sizes.require_at_most(count, sizes.TRIANGLES, "triangles")
            return data[:end], 1.0
        if _is_empty_stl(data, source):
            raise EmptyMesh("it is empty")
    if kind in ("stl", "obj"):
        lines = decode(data, source).replace("\\\n", " ").split("\n")
        lines = [" ".join(line.partition("#")[0].split()) for line in lines]
        if kind == "obj":  # materials, normals and groups only give the loader ways to drop faces
            lines = [line for line in lines if line.startswith(("v ", "f "))]
            lines = [" ".join(word.partition("/")[0] for word in line.split()) for line in lines]
        count = sum(line.lower().startswith(("f ", "facet")) for line in lines)
        sizes.require_at_most(count, sizes.TRIANGLES, "triangles")
        return "\n".join([*lines, ""]).encode("ascii", "replace"), 1.0
    return data, 1.0


def _triangles(data: bytes, kind: str) -> Array:
    """Return the corners (F, 3, 3) of every triangle, with the transforms of the file's nodes applied."""
    import trimesh  # slow to import, and a robot of primitives never needs it

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scene: Any = trimesh.load(io.BytesIO(data), file_type=kind, force="scene", process=False, skip_materials=True)
    placed = [(scene.geometry[name], T) for T, name in map(scene.graph.get, scene.graph.nodes_geometry)]
    meshes = [(mesh, T) for mesh, T in placed if isinstance(mesh, trimesh.Trimesh)]
    sizes.require_at_most(sum(len(mesh.faces) for mesh, _ in meshes), sizes.TRIANGLES, "triangles")
    parts = [(np.asarray(mesh.vertices) @ T[:3, :3].T + T[:3, 3])[mesh.faces] for mesh, T in meshes if len(mesh.faces)]
    return np.concatenate(parts) if parts else np.empty((0, 3, 3))


def scale_factors(scale: Sequence[float], path: Path) -> Array:
    """Return the three factors by which a file's points are scaled."""
    factors = np.array(checks.vector(scale, 3, f"the scale of {path}"))
    if not factors.all():
        raise InvalidInput(f"the scale of {path} must not be zero")
    return factors


def load_mesh(path: str | Path, scale: Sequence[float] = (1.0, 1.0, 1.0)) -> Mesh:
    """Read an STL, OBJ, COLLADA, PLY or GLB file. `scale` may be negative, and differ by axis."""
    path = Path(path)
    kind = path.suffix.lower().lstrip(".")
    if kind == "pcd":
        raise InvalidInput(f"{path} is a cloud of points, and no mesh; {_AS_CLOUD}")
    if kind not in _FORMATS:
        raise InvalidInput(f"{path}: {unknown('mesh format', kind, _FORMATS)}")
    factors, data = scale_factors(scale, path), read_bytes(path)
    try:
        data, metres = _prepare(data, kind, path.name)
        corners = _triangles(data, kind) * (factors * checks.positive(metres, "the unit"))
        if not len(corners):
            raise InvalidInput("it is empty, or holds no triangles")
        mesh = Mesh(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))
    except Exception as error:  # trimesh's loaders raise whatever a broken file leads them to
        cause = error if isinstance(error, InvalidInput) else f"it is not valid {kind.upper()} ({error})"
        family = EmptyMesh if isinstance(error, EmptyMesh) else InvalidInput
        raise family(f"cannot use the mesh {path}: {cause}") from None
    vars(mesh)["_source"] = path.absolute(), tuple(factors.tolist())
    return mesh
