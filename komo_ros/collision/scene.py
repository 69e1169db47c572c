"""What surrounds the robot."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from komo_ros.collision.geometry.outline import OUTLINE, outline
from komo_ros.collision.geometry.preparation import prepared
from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.pose import Pose
from komo_ros.description.shapes import Mesh, PointCloud, Shape


def _require_pose(pose: object, owner: str) -> None:
    if not isinstance(pose, Pose):
        raise InvalidInput(f"the pose of '{owner}' must be a Pose, not {type(pose).__name__}")


def _names(value: object, what: str) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InvalidInput(f"{what} must be a list of names")
    return tuple(checks.text(name, f"each of {what}") for name in value)


@dataclass(frozen=True)
class Obstacle:
    """A solid at `pose` in the root frame, or, if a `link` holds it, in that link's frame.

    A held object is checked against the world, and against all links but `link` and the `touch_links`.
    """

    name: str
    shape: Shape
    pose: Pose = field(default_factory=Pose)
    link: str | None = None
    touch_links: Sequence[str] = ()

    def __post_init__(self) -> None:
        checks.text(self.name, "an obstacle's name")
        if not isinstance(self.shape, Shape):
            raise InvalidInput(f"obstacle '{self.name}' needs a shape, not {type(self.shape).__name__}")
        _require_pose(self.pose, self.name)
        if self.link is not None:
            checks.text(self.link, f"the link of '{self.name}'")
        if self.touch_links != ():
            object.__setattr__(self, "touch_links", _names(self.touch_links, f"the touch links of '{self.name}'"))
        vars(self)["_outline"] = outline(self.shape, self.pose.matrix)


@dataclass(frozen=True)
class Marker:
    """A frame at `pose` from a link, an obstacle or an earlier marker. It may serve as a tool or as a target."""

    name: str
    parent: str
    pose: Pose = field(default_factory=Pose)

    def __post_init__(self) -> None:
        checks.text(self.name, "a marker's name")
        checks.text(self.parent, f"the parent of '{self.name}'")
        _require_pose(self.pose, self.name)


@dataclass(frozen=True)
class Scene:
    """Obstacles, marker frames, and the pairs of links or obstacles that may touch. It never changes."""

    obstacles: Sequence[Obstacle] = ()
    markers: Sequence[Marker] = ()
    allowed: Sequence[tuple[str, str]] = ()

    def __post_init__(self) -> None:
        for part, kind in (("obstacles", Obstacle), ("markers", Marker)):
            items = tuple(getattr(self, part))
            sizes.require_at_most(len(items), sizes.OBSTACLES, part)
            for given in set(map(type, items)):
                if not issubclass(given, kind):
                    raise InvalidInput(f"a scene's {part} must each be {kind.__name__}, not {given.__name__}")
            object.__setattr__(self, part, items)
        allowed = tuple(_names(pair, "an allowed pair") for pair in self.allowed)
        if any(len(pair) != 2 for pair in allowed):
            raise InvalidInput("an allowed pair must have two names")
        object.__setattr__(self, "allowed", allowed)
        vars(self)["_index"] = SceneIndex(self)

    def __reduce__(self) -> tuple[type["Scene"], tuple[object, ...]]:
        return Scene, (self.obstacles, self.markers, self.allowed)


class SceneIndex:
    """A scene arranged so that a request need not go through it. It is the same for every robot and group.

    It is put together from what each obstacle knows of itself, so a scene that differs in one shares all other work.
    """

    def __init__(self, scene: Scene) -> None:
        self.held = [obstacle for obstacle in scene.obstacles if obstacle.link is not None]
        self.fixed = [o for o in scene.obstacles if o.link is None] if self.held else scene.obstacles
        self.fixed_outlines: list[bytes] = [vars(obstacle)["_outline"] for obstacle in self.fixed]
        self.outlines = np.frombuffer(bytearray().join(self.fixed_outlines), OUTLINE)
        names = [obstacle.name for obstacle in self.fixed]
        self.numbers = dict(zip(names, range(len(names)), strict=True))  # of the fixed obstacles
        names += [thing.name for things in (self.held, scene.markers) for thing in things]
        self.names = set(names) if len(names) > len(self.fixed) else self.numbers.keys()
        if len(self.names) < len(names):
            raise InvalidInput(f"the scene has two things named '{Counter(names).most_common(1)[0][0]}'")
        self.allowed = [*scene.allowed]
        self.allowed += [(o.name, other) for o in self.held for other in (o.name, str(o.link), *o.touch_links)]
        # The names in allowed pairs that must be links, each with the name that it is paired with.
        self.outsiders = {a: b for pair in self.allowed for a, b in (pair, pair[::-1]) if a not in self.names}
        self.complex_shapes = {o.shape for o in scene.obstacles if isinstance(o.shape, (Mesh, PointCloud))}
        meshes = [shape for shape in self.complex_shapes if isinstance(shape, Mesh)]
        clouds = [shape for shape in self.complex_shapes if isinstance(shape, PointCloud)]
        sizes.require_at_most(sum([len(mesh.faces) for mesh in meshes]), sizes.TRIANGLES, "triangles")
        sizes.require_at_most(sum([len(cloud.points) for cloud in clouds]), sizes.POINTS, "points")
        self._prepared = False

    def prepare(self) -> None:
        """Prepare every mesh and cloud, in reach or not, so that no request of any planner waits for one."""
        for shape in () if self._prepared else self.complex_shapes:
            prepared(shape)
        self._prepared = True


def index_of(scene: Scene) -> SceneIndex:
    """Return the scene's index."""
    return vars(scene)["_index"]
