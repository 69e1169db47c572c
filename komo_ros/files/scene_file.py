"""Scenes as files write them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common import checks, sizes
from komo_ros.common.documents import read_document
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.cloud_file import load_cloud
from komo_ros.description.mesh_file import load_mesh
from komo_ros.description.pose import Pose
from komo_ros.description.resources import Resolver
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape, Sphere
from komo_ros.files.moveit_scene import load_moveit_scene

FORMAT_VERSION = 1
SCENE_KEYS = ("obstacles", "markers", "allowed")

_PRIMITIVES: dict[str, tuple[int, Callable[..., Shape]]] = {
    "box": (3, lambda *size: Box(size)),
    "sphere": (1, Sphere),
    "cylinder": (2, Cylinder),
    "capsule": (2, Capsule),
}
_KINDS = (*_PRIMITIVES, "mesh", "cloud")
_COMMON_KEYS = ("name", "shape", "position", "orientation", "link", "touch_links")
_PRIMITIVE_KEYS, _MESH_KEYS = frozenset((*_COMMON_KEYS, "dimensions")), frozenset((*_COMMON_KEYS, "mesh", "scale"))
_CLOUD_KEYS = frozenset((*_COMMON_KEYS, "cloud", "radius", "scale"))


def _scale(scale: object) -> tuple[float, ...]:
    return checks.vector(scale if isinstance(scale, list | tuple) else [scale] * 3, 3, "the scale")


class MeshFiles:
    """The meshes and clouds that one file names, each read once."""

    def __init__(self, folder: Path) -> None:
        self._find = Resolver(folder).file
        self._meshes: dict[tuple[str, tuple[float, ...]], Mesh] = {}
        self._clouds: dict[tuple[str, float, tuple[float, ...]], PointCloud] = {}

    def __call__(self, uri: object, scale: object) -> Mesh:
        key = checks.text(uri, "the mesh"), _scale(scale)
        if key not in self._meshes:
            self._meshes[key] = load_mesh(self._find(key[0]), key[1])
        return self._meshes[key]

    def cloud(self, uri: object, radius: object, scale: object) -> PointCloud:
        """Return the points of a PLY or PCD file."""
        key = checks.text(uri, "the cloud"), checks.positive(radius, "the radius"), _scale(scale)
        if key not in self._clouds:
            self._clouds[key] = load_cloud(self._find(key[0]), *key[1:])
        return self._clouds[key]


def primitive(kind: object, dimensions: object) -> Shape:
    """Return a shape from dimensions in the order of shape_msgs/SolidPrimitive."""
    if not isinstance(kind, str) or kind not in _PRIMITIVES:
        raise InvalidInput(unknown("shape", kind, _KINDS))
    count, make = _PRIMITIVES[kind]
    return make(*checks.vector(dimensions, count, f"a {kind}'s dimensions"))


def read_pose(entry: dict[str, Any]) -> Pose:
    """Return the pose of an entry's `position` and `orientation`."""
    return Pose(entry.get("position", (0.0, 0.0, 0.0)), entry.get("orientation", (0.0, 0.0, 0.0, 1.0)))


def entries(document: dict[str, Any], key: str, limit: int) -> list[Any]:
    """Return the list under `key`, which may be left out or empty."""
    items = document.get(key)
    if items is not None and not isinstance(items, list):
        raise InvalidInput(f"'{key}' must be a list")
    sizes.require_at_most(len(items or ()), limit, key)
    return items or []


def require_version(document: dict[str, Any]) -> None:
    """Refuse a file that a later release wrote."""
    version = checks.integer(document.get("version", FORMAT_VERSION), "the format version", 1, 10**6)
    if version != FORMAT_VERSION:
        raise InvalidInput(f"the file has format version {version}, and this release reads version {FORMAT_VERSION}")


def _obstacle(entry: Any, index: int, meshes: MeshFiles) -> Obstacle:
    name = entry.get("name", f"obstacle_{index}") if isinstance(entry, dict) else f"obstacle_{index}"
    name = str(name) if isinstance(name, int) else name
    try:
        kind = entry.get("shape") if isinstance(entry, dict) else None
        if kind is None:
            checks.mapping(entry, "it", _PRIMITIVE_KEYS | _MESH_KEYS | _CLOUD_KEYS, ("shape",))
        if kind not in _KINDS:
            raise InvalidInput(unknown("shape", kind, _KINDS))
        if kind == "mesh":
            checks.mapping(entry, "it", _MESH_KEYS, ("mesh", "position"))
            shape: Shape = meshes(entry["mesh"], entry.get("scale", 1.0))
        elif kind == "cloud":
            checks.mapping(entry, "it", _CLOUD_KEYS, ("cloud",))
            shape = meshes.cloud(entry["cloud"], entry.get("radius", PointCloud.radius), entry.get("scale", 1.0))
        else:
            checks.mapping(entry, "it", _PRIMITIVE_KEYS, ("shape", "dimensions", "position"))
            shape = primitive(entry["shape"], entry["dimensions"])
        return Obstacle(name, shape, read_pose(entry), entry.get("link"), entry.get("touch_links", ()))
    except InvalidInput as error:
        raise InvalidInput(f"obstacle '{name}': {str(error).removeprefix('it: ')}") from None


def _marker(entry: object) -> Marker:
    fields = checks.mapping(entry, "a marker", ("name", "parent", "position", "orientation"), ("name", "parent"))
    return Marker(fields["name"], fields["parent"], read_pose(fields))


def read_scene(document: dict[str, Any], meshes: MeshFiles) -> Scene:
    """Return the scene under a mapping's `SCENE_KEYS`."""
    obstacles, markers, allowed = (entries(document, key, sizes.OBSTACLES) for key in SCENE_KEYS)
    return Scene(
        [_obstacle(entry, i, meshes) for i, entry in enumerate(obstacles)], list(map(_marker, markers)), allowed
    )


def load_scene(path: str | Path) -> Scene:
    """Read a YAML or JSON file with `obstacles`, `markers` and `allowed`, or a `.scene` file of MoveIt."""
    if Path(path).suffix.lower() == ".scene":
        return load_moveit_scene(Path(path))
    document = checks.mapping(read_document(Path(path)), str(path), ("version", *SCENE_KEYS))
    try:
        require_version(document)
        return read_scene(document, MeshFiles(Path(path).parent))
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None
