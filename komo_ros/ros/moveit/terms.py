"""What a MoveIt scene says that the node's scene has no place for, and the scene that a request sees under it."""

import functools
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.common.arrays import Array
from komo_ros.description.model import Robot
from komo_ros.description.pose import Pose
from komo_ros.description.shapes import Box, Cylinder, Mesh, Shape
from komo_ros.ros.moveit.objects import Things, objects_in, obstacles_of
from komo_ros.ros.moveit.records import Pair
from komo_ros.ros.scene.edit import things_of

PADDED = " (padded)"


class Terms(NamedTuple):
    """`waiting` are allowed pairs of which a name is not there yet, and `denied` are exceptions to the `defaults`."""

    waiting: frozenset[Pair] = frozenset()
    denied: frozenset[Pair] = frozenset()
    defaults: Mapping[str, bool] = {}
    padding: Mapping[str, float] = {}
    fixed_frames: Mapping[str, Pose] = {}

    def allows_by_default(self, first: str, second: str) -> bool:
        """A pair may touch if one of its names has a default that says so, and the other none that forbids it."""
        given = [self.defaults[name] for name in (first, second) if name in self.defaults]
        return bool(given) and all(given) and pair(first, second) not in self.denied


def pair(first: str, second: str) -> Pair:
    """Return two names in their order."""
    return min(first, second), max(first, second)


def pairs_between(things: Things, links: Collection[str], first: str, second: str) -> list[Pair]:
    """Return the pairs of links and obstacles for two of MoveIt's names. There is none if either is unknown."""
    sides = ([name] if name in links else [o.name for o in obstacles_of(things, name)] for name in (first, second))
    return [pair(*names) for names in itertools.product(*sides)]


@functools.cache
def _around_ball() -> Array:
    """Return the corners of a polyhedron that holds the unit ball, and is at most 8 % larger."""
    corners = np.array([way for way in itertools.product(range(-2, 3), repeat=3) if 2 in np.abs(way)], dtype=float)
    corners /= np.linalg.norm(corners, axis=1, keepdims=True)
    return corners / -ConvexHull(corners).equations[:, 3].max()


@functools.lru_cache(maxsize=256)
def grown(shape: Shape, metres: float) -> Shape:
    """Return a shape that holds all within `metres` of this one. A mesh is grown from its hull."""
    if isinstance(shape, Box):
        return Box([length + 2 * metres for length in shape.size])
    if isinstance(shape, Cylinder):
        return Cylinder(shape.height + 2 * metres, shape.radius + metres)
    if not isinstance(shape, Mesh):
        return replace(shape, radius=shape.radius + metres)
    core = shape.vertices
    core = core[ConvexHull(core, qhull_options="QJ").vertices] if len(core) > 4 else core
    hull = ConvexHull((core[:, None] + metres * _around_ball()).reshape(-1, 3))
    corners = hull.points[hull.simplices]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    outward = (normals * hull.equations[:, :3]).sum(axis=1, keepdims=True) >= 0
    used, faces = np.unique(np.where(outward, hull.simplices, hull.simplices[:, ::-1]), return_inverse=True)
    return Mesh(hull.points[used], faces.reshape(-1, 3))


def _pads(scene: Scene, robot: Robot, terms: Terms, slack: float) -> Iterator[tuple[str, Obstacle]]:
    """Yield a grown copy of each shape on a padded link, held by that link, with the name of what it pads."""
    for link in (link for link in robot.links if terms.padding.get(link.name)):
        shapes = [(link.name, part.shape, Pose.from_matrix(part.T_link_shape)) for part in link.collisions]
        shapes += [(held.name, held.shape, held.pose) for held in scene.obstacles if held.link == link.name]
        for number, (name, shape, pose) in enumerate(shapes):
            own = f"{name}{PADDED}" + (f" {number + 1}" if name == link.name and number else "")
            yield name, Obstacle(own, grown(shape, terms.padding[link.name] + slack), pose, link.name)


def _by_default(scene: Scene, links: list[str], terms: Terms) -> Iterator[Pair]:
    things = things_of(scene)
    objects = objects_in(things)
    moving = [*links, *(name for name, parts in objects.items() if parts[0].link)]
    for name in (name for name, allowed in terms.defaults.items() if allowed):
        for other in [*links, *objects] if name in moving else moving:
            if terms.allows_by_default(name, other):
                yield from pairs_between(things, links, name, other)


def under(terms: Terms, scene: Scene, robot: Robot, resting_depth: float) -> Scene:
    """Return the scene with all that MoveIt allows, and with its padding, which counts only against the world.

    A pad is a held obstacle, so it may rest in something at an end of a motion. It is thicker by that depth.
    """
    links, held = [link.name for link in robot.links], [o for o in scene.obstacles if o.link]
    more = [(a.name, b.name) for a, b in itertools.combinations(held, 2) if a.link == b.link]
    more += _by_default(scene, links, terms) if any(terms.defaults.values()) else ()
    pads = list(_pads(scene, robot, terms, resting_depth))
    if not more and not pads:
        return scene
    allowed, carried = [*scene.allowed, *more], [*links, *(o.name for o in held), *(pad.name for _, pad in pads)]
    allowed += [(pad.name, b if a == name else a) for name, pad in pads for a, b in allowed if name in (a, b)]
    obstacles = [*scene.obstacles, *(replace(pad, touch_links=carried) for _, pad in pads)]
    return replace(scene, obstacles=obstacles, allowed=allowed)
