"""Reading a mesh file into triangles, in metres."""

import io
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
from komo_ros.description.shapes import Mesh

_FORMATS = ("stl", "obj", "dae", "ply", "glb")
_STL_HEADER, _STL_TRIANGLE = 84, 50


def _prepare(data: bytes, kind: str, source: str) -> tuple[bytes, float]:
    """Return bytes that trimesh reads whole, and the metres in one of the file's units."""
    if kind == "dae":
        text = xml_text(data, source)
        unit = parse_xml(text, source).find("asset/unit")
        return text.lstrip().encode(), 1.0 if unit is None else float(unit.get("meter", "1").replace(",", "."))
    if kind == "stl":
        count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
        end = _STL_HEADER + _STL_TRIANGLE * count
        if count and end <= len(data) < end + _STL_TRIANGLE:
            sizes.require_at_most(count, sizes.TRIANGLES, "triangles")
            return data[:end], 1.0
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


def load_mesh(path: str | Path, scale: Sequence[float] = (1.0, 1.0, 1.0)) -> Mesh:
    """Read an STL, OBJ, COLLADA, PLY or GLB file. `scale` may be negative, and differ by axis."""
    path = Path(path)
    kind = path.suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InvalidInput(f"{path}: {unknown('mesh format', kind, _FORMATS)}")
    factors = np.array(checks.vector(scale, 3, f"the scale of {path}"))
    if not factors.all():
        raise InvalidInput(f"the scale of {path} must not be zero")
    data = read_bytes(path)
    try:
        data, metres = _prepare(data, kind, path.name)
        corners = _triangles(data, kind) * (factors * checks.positive(metres, "the unit"))
        if not len(corners):
            raise InvalidInput("it is empty, or holds no triangles")
        mesh = Mesh(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))
    except Exception as error:  # trimesh's loaders raise whatever a broken file leads them to
        cause = error if isinstance(error, InvalidInput) else f"it is not valid {kind.upper()} ({error})"
        raise InvalidInput(f"cannot use the mesh {path}: {cause}") from None
    vars(mesh)["_source"] = path.absolute(), tuple(factors.tolist())
    return mesh
