"""The `.scene` files that MoveIt exports, with a pose for each object and in the older form without."""

from pathlib import Path

import numpy as np

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import decode, read_bytes, require_decoded
from komo_ros.description.pose import Pose, compose
from komo_ros.description.shapes import Box, Cylinder, Mesh, Shape, Sphere, cone


class _Lines:
    """The lines after the scene's name that are not blank. `number` is that of the last one taken."""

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
        line = self.take()
        try:
            if len(values := list(map(float, line.split()))) == count:
                return values
        except ValueError:
            pass
        raise InvalidInput(f"{what} must be {count} number(s), not '{line[:60]}'")

    def count(self, what: str) -> int:
        return checks.integer(self.numbers(1, what)[0], what, 0, sizes.OBSTACLES)

    def pose(self) -> Pose:
        return Pose(self.numbers(3, "a position"), self.numbers(4, "an orientation"))

    def require_end(self) -> None:
        if self._left:
            self.take()
            raise InvalidInput("there is more after the closing '.'")


def _mesh(lines: _Lines) -> Mesh:
    corners, faces = lines.numbers(2, "a mesh's counts")
    corners = checks.integer(corners, "the number of vertices", 1, 3 * sizes.TRIANGLES)
    faces = checks.integer(faces, "the number of triangles", 1, sizes.TRIANGLES)
    return Mesh(
        np.array([lines.numbers(3, "a vertex") for _ in range(corners)]),
        np.array([lines.numbers(3, "a triangle") for _ in range(faces)]),
    )


def _shape(lines: _Lines) -> Shape:
    kind = lines.take()
    if kind == "box":
        return Box(lines.numbers(3, "a box's size"))
    if kind == "sphere":
        return Sphere(*lines.numbers(1, "a sphere's radius"))
    if kind in ("cylinder", "cone"):
        radius, height = lines.numbers(2, f"a {kind}'s radius and height")
        return Cylinder(height, radius) if kind == "cylinder" else cone(height, radius)
    if kind == "mesh":
        return _mesh(lines)
    if kind == "plane":
        raise InvalidInput("a plane has no bounds, and cannot be an obstacle; give a box in its place")
    raise InvalidInput(unknown("shape", kind, ("box", "sphere", "cylinder", "cone", "mesh")))


def _object(name: str, lines: _Lines) -> tuple[list[Obstacle], list[Marker]]:
    posed = len(lines.peek().split()) > 1
    pose = lines.pose() if posed else Pose()
    obstacles = []
    for index in range(lines.count("the number of shapes")):
        obstacles.append(Obstacle(f"{name}#{index + 1}" if index else name, _shape(lines), compose(pose, lines.pose())))
        lines.numbers(4, "a colour")
    subframes = [(lines.take(), lines.pose()) for _ in range(lines.count("the number of subframes") if posed else 0)]
    if not obstacles:
        return [], []
    in_first = Pose.from_matrix(np.linalg.inv(obstacles[0].pose.matrix) @ pose.matrix) if subframes else pose
    return obstacles, [Marker(f"{name}/{frame}", name, compose(in_first, offset)) for frame, offset in subframes]


def load_moveit_scene(path: Path) -> Scene:
    """Read the objects as obstacles, and their subframes as markers `OBJECT/SUBFRAME`.

    An object's further shapes are the obstacles `OBJECT#2` and so on.
    """
    lines = _Lines(require_decoded(decode(read_bytes(path), str(path)), str(path)))
    obstacles, markers = list[Obstacle](), list[Marker]()
    try:
        while (line := lines.take()) != ".":
            if not line.startswith("*"):
                raise InvalidInput(f"expected '* NAME' or the closing '.', not '{line[:60]}'")
            solids, frames = _object(line[1:].strip(), lines)
            obstacles += solids
            markers += frames
            sizes.require_at_most(len(obstacles), sizes.OBSTACLES, "obstacles")
        lines.require_end()
        return Scene(obstacles, markers)
    except InvalidInput as error:
        raise InvalidInput(f"{path}, line {lines.number}: {error}") from None
