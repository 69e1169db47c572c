"""Reading planning scenes: from YAML or JSON, and from the `.scene` files that MoveIt exports."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import decode, floats_in, read_bytes, read_document, require_decoded
from komo_ros.description.mesh_io import load_cloud, load_mesh
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Pose, Shape, Sphere, compose, cone
from komo_ros.description.xacro import Resolver

FORMAT_VERSION = 1
SCENE_KEYS = ("obstacles", "markers", "allowed", "link_padding")

_PRIMITIVES: dict[str, tuple[int, Callable[..., Shape]]] = {
    "box": (3, lambda *size: Box(size)),
    "sphere": (1, Sphere),
    "cylinder": (2, Cylinder),
    "capsule": (2, Capsule),
}
_KINDS = (*_PRIMITIVES, "mesh", "cloud")
_COMMON_KEYS = ("name", "shape", "position", "orientation", "link", "touch_links", "mass", "center_of_mass")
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


def named_values(document: dict[str, Any], key: str) -> dict[str, Any]:
    """Return the mapping under `key`, which may be left out or empty."""
    return {} if document.get(key) is None else checks.mapping(document[key], key)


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
            checks.mapping(entry, "", _PRIMITIVE_KEYS | _MESH_KEYS | _CLOUD_KEYS, ("shape",))
        if kind not in _KINDS:
            raise InvalidInput(unknown("shape", kind, _KINDS))
        if kind == "mesh":
            checks.mapping(entry, "", _MESH_KEYS, ("mesh", "position"))
            shape: Shape = meshes(entry["mesh"], entry.get("scale", 1.0))
        elif kind == "cloud":
            checks.mapping(entry, "", _CLOUD_KEYS, ("cloud",))
            shape = meshes.cloud(entry["cloud"], entry.get("radius", PointCloud.radius), entry.get("scale", 1.0))
        else:
            checks.mapping(entry, "", _PRIMITIVE_KEYS, ("shape", "dimensions", "position"))
            shape = primitive(entry["shape"], entry["dimensions"])
        load = {"mass": entry.get("mass", 0.0), "center_of_mass": entry.get("center_of_mass")}
        return Obstacle(name, shape, read_pose(entry), entry.get("link"), entry.get("touch_links", ()), **load)
    except InvalidInput as error:
        raise InvalidInput(f"obstacle '{name}': {error}") from None


def _marker(entry: object) -> Marker:
    fields = checks.mapping(entry, "a marker", ("name", "parent", "position", "orientation"), ("name", "parent"))
    return Marker(fields["name"], fields["parent"], read_pose(fields))


def read_scene(document: dict[str, Any], meshes: MeshFiles) -> Scene:
    """Return the scene under a mapping's `SCENE_KEYS`."""
    obstacles, markers = (entries(document, key, sizes.OBSTACLES) for key in ("obstacles", "markers"))
    return Scene(
        [_obstacle(entry, i, meshes) for i, entry in enumerate(obstacles)],
        list(map(_marker, markers)),
        entries(document, "allowed", sizes.PAIRS),
        link_padding=named_values(document, "link_padding"),
    )


class _SceneLines:
    """The lines of a `.scene` file after its name, less blank ones. `number` is that of the last one taken."""

    def __init__(self, text: str) -> None:
        self._left = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()][::-1]
        self.number = 1
        if self._left and not self.peek().startswith("* ") and self.peek() != ".":
            self.take()

    def peek(self) -> str:
        if not self._left:
            raise InvalidInput("the file is cut short; its last line must be '.'")
        return self._left[-1][1]

    def take(self) -> str:
        line = self.peek()
        self.number = self._left.pop()[0]
        return line

    def numbers(self, count: int, what: str) -> list[float]:
        if len(values := floats_in(line := self.take())) == count:
            return values
        raise InvalidInput(f"{what} must be {count} number(s), not '{line[:60]}'")

    def count(self, what: str) -> int:
        return checks.integer(self.numbers(1, what)[0], what, 0, sizes.OBSTACLES)

    def pose(self) -> Pose:
        return Pose(self.numbers(3, "a position"), self.numbers(4, "an orientation"))

    def require_end(self) -> None:
        if self._left:
            self.take()
            raise InvalidInput("there is more after the closing '.'")


def _moveit_shape(lines: _SceneLines) -> Shape:
    kind = lines.take()
    if kind == "box":
        return Box(lines.numbers(3, "a box's size"))
    if kind == "sphere":
        return Sphere(*lines.numbers(1, "a sphere's radius"))
    if kind in ("cylinder", "cone"):
        radius, height = lines.numbers(2, f"a {kind}'s radius and height")
        return Cylinder(height, radius) if kind == "cylinder" else cone(height, radius)
    if kind == "mesh":
        corners, faces = lines.numbers(2, "a mesh's counts")
        corners = checks.integer(corners, "the number of vertices", 1, 3 * sizes.TRIANGLES)
        faces = checks.integer(faces, "the number of triangles", 1, sizes.TRIANGLES)
        vertices = np.array([lines.numbers(3, "a vertex") for _ in range(corners)])
        return Mesh(vertices, np.array([lines.numbers(3, "a triangle") for _ in range(faces)]))
    if kind == "plane":
        raise InvalidInput("a plane has no bounds, and cannot be an obstacle; give a box in its place")
    raise InvalidInput(unknown("shape", kind, ("box", "sphere", "cylinder", "cone", "mesh")))


def _moveit_object(name: str, lines: _SceneLines) -> tuple[list[Obstacle], list[Marker]]:
    posed = len(lines.peek().split()) > 1  # the older form gives an object no pose of its own
    pose = lines.pose() if posed else Pose()
    obstacles = []
    for index in range(lines.count("the number of shapes")):
        obstacles.append(
            Obstacle(f"{name}#{index + 1}" if index else name, _moveit_shape(lines), compose(pose, lines.pose()))
        )
        lines.numbers(4, "a colour")
    subframes = [(lines.take(), lines.pose()) for _ in range(lines.count("the number of subframes") if posed else 0)]
    if not obstacles:
        return [], []
    in_first = Pose.from_matrix(np.linalg.inv(obstacles[0].pose.matrix) @ pose.matrix) if subframes else pose
    return obstacles, [Marker(f"{name}/{frame}", name, compose(in_first, offset)) for frame, offset in subframes]


def _load_moveit_scene(path: Path) -> Scene:
    """Read the objects as obstacles, and their subframes as markers `OBJECT/SUBFRAME`.

    An object's further shapes are the obstacles `OBJECT#2` and so on.
    """
    lines = _SceneLines(require_decoded(decode(read_bytes(path), str(path)), str(path)))
    obstacles, markers = list[Obstacle](), list[Marker]()
    try:
        while (line := lines.take()) != ".":
            if not line.startswith("*"):
                raise InvalidInput(f"expected '* NAME' or the closing '.', not '{line[:60]}'")
            solids, frames = _moveit_object(line[1:].strip(), lines)
            obstacles += solids
            markers += frames
            sizes.require_at_most(len(obstacles), sizes.OBSTACLES, "obstacles")
        lines.require_end()
        return Scene(obstacles, markers)
    except InvalidInput as error:
        raise InvalidInput(f"{path}, line {lines.number}: {error}") from None


def load_scene(path: str | Path) -> Scene:
    """Read a YAML or JSON file with the keys of a scene, or a `.scene` file of MoveIt."""
    if Path(path).suffix.lower() == ".scene":
        return _load_moveit_scene(Path(path))
    document = checks.mapping(read_document(Path(path)), str(path), ("version", *SCENE_KEYS))
    with checks.prefixed(str(path)):
        require_version(document)
        return read_scene(document, MeshFiles(Path(path).parent))
