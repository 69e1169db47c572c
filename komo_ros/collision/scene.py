"""The planning scene: obstacles, marker frames and allowed pairs, with the index and the frames that a world reads."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from komo_ros.collision.geometry.bvh_cache import SHAPE_BOUNDS, joined, packed_bounds, prepared
from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.shapes import Mesh, PointCloud, Pose, Shape
from komo_ros.kinematics.tree import FramePlacement

_MOST_PADDING = 1.0  # metres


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

    A held object is checked against the world, and against all links but `link` and the `touch_links`. Its `mass`, in
    kilograms, counts while it is held. That is spread evenly through the shape, and moved to `center_of_mass`, a point
    in the object's frame, if that is given.
    """

    name: str
    shape: Shape
    pose: Pose = field(default_factory=Pose)
    link: str | None = None
    touch_links: Sequence[str] = ()
    mass: float = field(default=0.0, kw_only=True)
    center_of_mass: Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.text(self.name, "an obstacle's name")
        vars(self)["mass"] = checks.number(self.mass, f"the mass of '{self.name}'", 0)
        if self.center_of_mass is not None:
            vars(self)["center_of_mass"] = checks.vector(self.center_of_mass, 3, f"the center_of_mass of '{self.name}'")
        if not isinstance(self.shape, Shape):
            raise InvalidInput(f"obstacle '{self.name}' needs a shape, not {type(self.shape).__name__}")
        _require_pose(self.pose, self.name)
        if self.link is not None:
            checks.text(self.link, f"the link of '{self.name}'")
        if self.touch_links != ():
            object.__setattr__(self, "touch_links", _names(self.touch_links, f"the touch links of '{self.name}'"))
        triangles = len(self.shape.faces) if isinstance(self.shape, Mesh) else 0
        points = len(self.shape.points) if isinstance(self.shape, PointCloud) else 0
        vars(self)["_entry"] = self.name, packed_bounds(self.shape, self.pose.matrix), self.link, triangles, points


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
    """Obstacles, marker frames, and the pairs of links or obstacles that may touch. It never changes.

    `link_padding` gives the metres that a link, and what it holds, always keeps from the obstacles that are not held.
    """

    obstacles: Sequence[Obstacle] = ()
    markers: Sequence[Marker] = ()
    allowed: Sequence[tuple[str, str]] = ()
    link_padding: Mapping[str, float] = field(default_factory=dict, hash=False, kw_only=True)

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
        padding = {
            link: checks.number(metres, f"the padding of '{link}'", 0, _MOST_PADDING)
            for link, metres in checks.mapping(self.link_padding, "link_padding").items()
        }
        object.__setattr__(self, "link_padding", padding)
        vars(self)["_index"] = SceneIndex(self)

    def __reduce__(self) -> tuple[Callable[..., "Scene"], tuple[object, ...]]:
        return functools.partial(Scene, link_padding=self.link_padding), (self.obstacles, self.markers, self.allowed)


@dataclass(frozen=True)
class SceneAfterRelease(Scene):
    """The scene of a motion of a sequence that may begin with a hand still in touch with what it has let go of."""

    released: frozenset[frozenset[str]] = frozenset()  # pairs of an object and a link


def _columns(obstacles: Sequence[Obstacle]) -> list[tuple[Any, ...]]:
    """Return the names, bounding boxes, links, and counts of triangles and points, in one pass, which is quickest."""
    return list(zip(*map(attrgetter("_entry"), obstacles), strict=True)) or [()] * 5


class SceneIndex:
    """A scene arranged so that a request need not go through it. It is the same for every robot and group.

    It is put together from what each obstacle knows of itself, so a scene that differs in one shares all other work.
    """

    def __init__(self, scene: Scene) -> None:
        self._obstacles, self.fixed, self.held = scene.obstacles, scene.obstacles, list[Obstacle]()
        names, bounds, links, triangles, points = _columns(scene.obstacles)
        if any(links):
            self.held = [obstacle for obstacle in scene.obstacles if obstacle.link is not None]
            self.fixed = [obstacle for obstacle in scene.obstacles if obstacle.link is None]
            names, bounds, *_ = _columns(self.fixed)
        self.fixed_bounds: Sequence[bytes] = bounds
        self.bounds = joined(bounds, SHAPE_BOUNDS)
        self.numbers = dict(zip(names, range(len(names)), strict=True))  # of the fixed obstacles
        names += tuple(thing.name for things in (self.held, scene.markers) for thing in things)
        self.names = set(names) if len(names) > len(self.fixed) else self.numbers.keys()
        if len(self.names) < len(names):
            raise InvalidInput(f"the scene has two things named '{Counter(names).most_common(1)[0][0]}'")
        self.allowed = [*scene.allowed]
        self.allowed += [(o.name, other) for o in self.held for other in (o.name, str(o.link), *o.touch_links)]
        self.padding = {link: metres for link, metres in scene.link_padding.items() if metres}  # and of held objects
        self.padding |= {o.name: self.padding[o.link] for o in self.held if o.link in self.padding}
        # The names in allowed pairs that must be links, each with the name that it is paired with.
        self.outsiders = {a: b for pair in self.allowed for a, b in (pair, pair[::-1]) if a not in self.names}
        self.has_complex_shapes, self._prepared = any(triangles) or any(points), False
        for what, counts, most in (("triangles", triangles, sizes.TRIANGLES), ("points", points, sizes.POINTS)):
            if sum(counts) > most:  # a shape that several obstacles share counts once
                by_shape = {o.shape: count for o, count in zip(scene.obstacles, counts, strict=True) if count}
                sizes.require_at_most(sum(by_shape.values()), most, what)

    def prepare(self) -> None:
        """Build the tree of every mesh and cloud, in reach or not, so that no request of any planner waits for one."""
        for obstacle in () if self._prepared else self._obstacles:
            if isinstance(obstacle.shape, (Mesh, PointCloud)):
                prepared(obstacle.shape)
        self._prepared = True


def index_of(scene: Scene) -> SceneIndex:
    """Return the scene's index."""
    return vars(scene)["_index"]


class SceneFrames(Mapping[str, FramePlacement]):
    """Links, obstacles and markers. A fixed obstacle costs nothing until it is asked for.

    Making one refuses a scene that does not fit the robot.
    """

    def __init__(self, links: Mapping[str, FramePlacement], scene: Scene) -> None:
        self._index = index = index_of(scene)
        self._placements = dict(links)
        for name in links:
            if name in index.names:
                raise InvalidInput(f"'{name}' is the name of a link, so the scene cannot use it")
        for obstacle in index.held:
            self._fix(obstacle.name, str(obstacle.link), obstacle.pose, links)
        for marker in scene.markers:
            self._fix(marker.name, marker.parent, marker.pose, self)
        for name in scene.link_padding:
            if name not in links:
                raise InvalidInput(f"link_padding names an {unknown('link', name, links)}")
        for name, other in index.outsiders.items():
            if name not in links:
                raise InvalidInput(f"'{other}' may touch an {unknown('link or obstacle', name, self)}")

    def _fix(self, name: str, parent: str, pose: Pose, parents: Mapping[str, FramePlacement]) -> None:
        if parent not in parents:
            raise InvalidInput(f"'{name}' is fixed to an {unknown('frame', parent, parents)}")
        self._placements[name] = FramePlacement(parents[parent].body, parents[parent].T_body_frame @ pose.matrix)

    def __getitem__(self, name: str) -> FramePlacement:
        if name in self._placements:
            return self._placements[name]
        return FramePlacement(0, self._index.fixed[self._index.numbers[name]].pose.matrix)

    def __contains__(self, name: object) -> bool:
        return name in self._placements or name in self._index.numbers

    def __iter__(self) -> Iterator[str]:
        return itertools.chain(self._placements, self._index.numbers)

    def __len__(self) -> int:
        return len(self._placements) + len(self._index.numbers)
