"""What surrounds the robot."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from komo_ros.collision.solids import Solids, compile_shapes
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
        seen = set()
        for part, kind in (("obstacles", Obstacle), ("markers", Marker)):
            items = tuple(getattr(self, part))
            sizes.require_at_most(len(items), sizes.OBSTACLES, part)
            for item in items:
                if not isinstance(item, kind):
                    raise InvalidInput(f"a scene's {part} must each be {kind.__name__}, not {type(item).__name__}")
                if item.name in seen:
                    raise InvalidInput(f"the scene has two things named '{item.name}'")
                seen.add(item.name)
            object.__setattr__(self, part, items)
        allowed = tuple(_names(pair, "an allowed pair") for pair in self.allowed)
        if any(len(pair) != 2 for pair in allowed):
            raise InvalidInput("an allowed pair must have two names")
        object.__setattr__(self, "allowed", allowed)
        shapes = {obstacle.shape for obstacle in self.obstacles if isinstance(obstacle.shape, Mesh | PointCloud)}
        sizes.require_at_most(sum(len(s.faces) for s in shapes if isinstance(s, Mesh)), sizes.TRIANGLES, "triangles")
        sizes.require_at_most(sum(len(s.points) for s in shapes if isinstance(s, PointCloud)), sizes.POINTS, "points")

    def __reduce__(self) -> tuple[type["Scene"], tuple[object, ...]]:
        return Scene, (self.obstacles, self.markers, self.allowed)

    @functools.cached_property
    def _solids(self) -> Solids:
        return compile_shapes([obstacle.shape for obstacle in self.obstacles], in_parts=True)


def solids_of(scene: Scene) -> Solids:
    """Return the scene's obstacles as the kernels read them."""
    return scene._solids
