"""MoveIt's collision objects, as the scene's obstacles and markers.

An object whose one shape is at its own pose is the obstacle `NAME`. Any other is the obstacles `NAME#1`, `NAME#2` and
so on, and the marker `NAME`. Its subframes are the markers `NAME/SUBFRAME`. Cones and planes become shapes of the
planner that remember what they were.
"""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shape_msgs.msg as messages
from geometry_msgs.msg import Transform, Vector3
from scipy.spatial.transform import Rotation

from komo_ros.collision.scene import Marker, Obstacle
from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Pose, Shape, Sphere, compose, cone
from komo_ros.files.scenes import primitive
from komo_ros.occupancy.grid import CUBES, MAP
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.ros.base.cdr import ArrayMesh
from komo_ros.ros.moveit.records import Shapes
from komo_ros.ros.scene.update import SENSED, Things

_SHEET = (200.0, 200.0, 1e-4)  # metres of the box that stands for a plane
_THINNEST = 1e-4  # metres that a flat shape is taken to be thick, so that it has a volume
_CONE = messages.SolidPrimitive.CONE


@dataclass(frozen=True, eq=False)
class Cone(Mesh):
    """The mesh around a cone of this height and radius."""

    dimensions: Sequence[float] = ()


@dataclass(frozen=True)
class Plane(Box):
    """A thin sheet, which lies in the plane of these coefficients once it is at its `offset_of`."""

    coefficients: Sequence[float] = ()


class Part(NamedTuple):
    """A shape at a pose, with the mass and the centre of mass of its obstacle."""

    shape: Shape
    pose: Pose
    mass: float = 0.0
    center_of_mass: Sequence[float] | None = None


def pose_of(message: Any) -> Pose:
    """Return a Pose message, or the identity for None."""
    return Pose() if message is None else from_messages.pose(message.position, message.orientation)


def transform_of(pose: Pose) -> Any:
    """Return a Transform message."""
    shift = Vector3(**dict(zip("xyz", pose.position, strict=True)))
    return Transform(translation=shift, rotation=to_messages.pose(pose).orientation)


def inverse(pose: Pose) -> Pose:
    """Return the pose of the parent frame."""
    return Pose.from_matrix(np.linalg.inv(pose.matrix).astype(float))


def _plane(coefficients: Sequence[float]) -> Plane:
    *normal, offset = coefficients = checks.vector(coefficients, 4, "a plane's coefficients")
    checks.unit(normal, 3, "a plane's normal")
    if offset:
        logging.getLogger("komo_ros").warning(
            "a plane is placed at ax + by + cz + d = 0, as its message says; MoveIt checks it at ax + by + cz = d"
        )
    return Plane(_SHEET, coefficients)


def offset_of(shape: Shape) -> Pose:
    """Return where a shape is in the frame that MoveIt gives it. Only a plane is not at the origin."""
    if not isinstance(shape, Plane):
        return Pose()
    *normal, offset = np.array(shape.coefficients) / math.hypot(*shape.coefficients[:3])
    turn = Rotation.align_vectors([normal], [[0.0, 0.0, 1.0]])[0]
    return Pose((-offset * np.array(normal)).tolist(), turn.as_quat().tolist())


def _shape(message: Any) -> Shape:
    if isinstance(message, messages.Plane):
        return _plane(list(message.coef))
    if isinstance(message, messages.Mesh):
        return from_messages.triangles(message)
    if message.type == _CONE:
        dimensions = checks.vector(list(message.dimensions)[:2], 2, "a cone's dimensions")
        mesh = cone(*dimensions)
        return Cone(mesh.vertices, mesh.faces, dimensions)
    if (kind := from_messages.PRIMITIVES.get(message.type)) is None:
        raise InvalidInput(f"a primitive must be a BOX, SPHERE, CYLINDER or CONE; type {message.type} is not supported")
    used = {"box": 3, "sphere": 1, "cylinder": 2}[kind]  # MoveIt reads no further, and clients do send more
    return primitive(kind, list(message.dimensions)[:used])


def read_parts(geometry: Sequence[Shapes]) -> list[Part]:
    """Return shapes with their poses. One that has no pose is at the origin."""
    sizes.require_at_most(sum(len(kind.shapes) for kind in geometry), sizes.OBSTACLES, "shapes")
    parts = []
    for shapes, poses in geometry:
        if len(poses) > len(shapes):
            raise InvalidInput(f"there are {len(poses)} poses for {len(shapes)} shape(s) of one kind")
        parts += [Part(_shape(shape), pose_of(pose)) for shape, pose in itertools.zip_longest(shapes, poses)]
    return parts


def write_parts(parts: Sequence[Part], *, as_arrays: bool = False) -> tuple[Shapes, Shapes, Shapes]:
    """Return the primitives, meshes and planes. A capsule shows as the cylinder around it, and a cloud does not.

    Meshes `as_arrays` cost nothing, but only `cdr.encoded` can send them.
    """
    kinds: list[tuple[list[Any], list[Any]]] = [([], []) for _ in range(3)]
    for shape, pose, _, _ in parts:
        if isinstance(shape, PointCloud):
            continue
        if isinstance(shape, Plane):
            kind, message = 2, messages.Plane(coef=list(shape.coefficients))
        elif isinstance(shape, Cone):
            kind, message = 0, messages.SolidPrimitive(type=_CONE, dimensions=list(shape.dimensions))
        elif isinstance(shape, Mesh) and as_arrays:
            kind, message = 1, ArrayMesh(triangles=shape.faces, vertices=shape.vertices)
        elif isinstance(shape, Mesh):
            kind, message = 1, to_messages.triangles(shape)
        elif isinstance(shape, Capsule):
            kind, message = 0, to_messages.primitive(Cylinder(shape.height + 2 * shape.radius, shape.radius))
        else:
            kind, message = 0, to_messages.primitive(shape)
        kinds[kind][0].append(message)
        kinds[kind][1].append(to_messages.pose(pose))
    return Shapes(*kinds[0]), Shapes(*kinds[1]), Shapes(*kinds[2])


def _volume(shape: Shape) -> float:
    """Return the cubic metres of a solid. A mesh that encloses none, and a cloud, count as their bounding box."""
    if isinstance(shape, Box):
        return math.prod(shape.size)
    if isinstance(shape, Sphere | Cylinder | Capsule):
        ball = 0.0 if isinstance(shape, Cylinder) else 4 / 3 * shape.radius
        return math.pi * shape.radius**2 * (ball + (0.0 if isinstance(shape, Sphere) else shape.height))
    points = shape.vertices if isinstance(shape, Mesh) else shape.points
    if isinstance(shape, Mesh):
        # The tetrahedra from the faces to a point add up to the same for any point only if the mesh is closed.
        apexes = points.min(axis=0), 2 * points.max(axis=0) - points.mean(axis=0)
        first, second = (float(np.linalg.det(points[shape.faces] - apex).sum()) / 6 for apex in apexes)
        if abs(first) > _THINNEST**3 and math.isclose(first, second, rel_tol=1e-6):
            return abs(first)
    return float(np.prod(np.maximum(np.ptp(points, axis=0), _THINNEST)))


def radius_of(shape: Shape) -> float:
    """Return the farthest that a shape reaches from the point that MoveIt scales it about."""
    if isinstance(shape, Box):
        return math.hypot(*shape.size) / 2
    if isinstance(shape, Cylinder):
        return math.hypot(shape.radius, shape.height / 2)
    if isinstance(shape, Sphere | Capsule):
        return shape.radius + (shape.height / 2 if isinstance(shape, Capsule) else 0.0)
    points = shape.vertices if isinstance(shape, Mesh) else shape.points
    return float(np.linalg.norm(points - (0.0 if isinstance(shape, Cone) else points.mean(axis=0)), axis=1).max())


def _is_same_shape(first: Part, second: Part) -> bool:
    if isinstance(first.shape, Mesh) and isinstance(second.shape, Mesh):
        return np.array_equal(first.shape.vertices, second.shape.vertices)
    return first.shape == second.shape


class CollisionObject(NamedTuple):
    """An object at `pose` in the root frame, or in that of the `link` that holds it. The rest is in its own frame."""

    pose: Pose
    parts: Sequence[Part]
    subframes: Mapping[str, Pose] = {}
    link: str | None = None
    touch_links: Sequence[str] = ()

    @property
    def mass(self) -> float:
        """Of all its parts."""
        return math.fsum(part.mass for part in self.parts)

    def with_mass_of(self, old: "CollisionObject") -> "CollisionObject":
        """Return the object with the mass that it had before it was described anew. The same shapes keep their own."""
        if len(old.parts) != len(self.parts) or not all(map(_is_same_shape, old.parts, self.parts)):
            return self.weighing(old.mass)
        pairs = zip(old.parts, self.parts, strict=True)
        return self._replace(parts=[had._replace(shape=part.shape, pose=part.pose) for had, part in pairs])

    def weighing(self, mass: float) -> "CollisionObject":
        """Return the object with this mass, which its parts share by volume."""
        volumes = [_volume(part.shape) for part in self.parts] if len(self.parts) > 1 else [1.0]
        shares = np.array(volumes) / sum(volumes)
        return self._replace(
            parts=[part._replace(mass=mass * share) for part, share in zip(self.parts, shares.tolist(), strict=True)]
        )


def obstacles_of(things: Things, name: str) -> list[Obstacle]:
    """Return the obstacles of an object, or none. A `.scene` file calls the first of several `NAME` too."""
    own, found = things.get(name), []
    for number in itertools.count(1) if own else ():
        part = own if number == 1 and isinstance(own, Obstacle) else things.get(f"{name}#{number}")
        if not isinstance(part, Obstacle):
            break
        found.append(part)
    return found


def objects_in(things: Things) -> dict[str, list[Obstacle]]:
    """Return every object's obstacles. The point cloud and the map are no objects."""
    found = {name: parts for name in things if name not in SENSED and (parts := obstacles_of(things, name))}
    inner = {part.name for name, parts in found.items() for part in parts if part.name != name}
    return {name: parts for name, parts in found.items() if name not in inner}


def is_cloud(parts: Sequence[Obstacle]) -> bool:
    """Return whether an object is only points, as a scene file may give. MoveIt's messages have no such shape."""
    return all(isinstance(part.shape, PointCloud) for part in parts)


def things_by_object(things: Things) -> dict[str, Things]:
    """Return the obstacles and markers of each object that a message can hold, for `object_named` in a large scene."""
    shown = {name: parts for name, parts in objects_in(things).items() if not is_cloud(parts)}
    found = {name: {name: things[name]} | {part.name: part for part in parts} for name, parts in shown.items()}
    for thing in things.values():
        if isinstance(thing, Marker) and thing.parent in found:
            found[thing.parent][thing.name] = thing
    return found


def owners_in(things: Things) -> dict[str, str]:
    """Return the name of the object that each obstacle is part of."""
    return {CUBES: MAP} | {part.name: name for name, parts in objects_in(things).items() for part in parts}


def object_named(things: Things, name: str) -> CollisionObject | None:
    """Return an object, if there is one of that name."""
    if name in SENSED or not (parts := obstacles_of(things, name)):
        return None
    own, first = things[name], parts[0]
    pose = compose(first.pose, own.pose) if isinstance(own, Marker) else first.pose
    back, siblings = inverse(pose), {part.name for part in parts}
    subframes = {
        thing.name.removeprefix(f"{name}/"): thing.pose
        for thing in things.values()
        if isinstance(thing, Marker) and thing.parent == name and thing.name.startswith(f"{name}/")
    }
    poses = [Pose() if part is own else compose(back, part.pose) for part in parts]
    placed = [
        Part(p.shape, compose(at, inverse(offset_of(p.shape))), p.mass, p.center_of_mass)
        for p, at in zip(parts, poses, strict=True)
    ]
    return CollisionObject(
        pose, placed, subframes, first.link, [link for link in first.touch_links if link not in siblings]
    )


def things_for(name: str, described: CollisionObject) -> Things:
    """Return the obstacles and markers that an object consists of."""
    parts = [part._replace(pose=compose(part.pose, offset_of(part.shape))) for part in described.parts]
    plain = len(parts) == 1 and parts[0].pose == Pose()
    names = [name] if plain else [f"{name}#{number + 1}" for number in range(len(described.parts))]
    things: Things = {}
    for number, (own, (shape, pose, mass, center)) in enumerate(zip(names, parts, strict=True)):
        touched = (
            (*described.touch_links, *names[:number]) if described.link and number else tuple(described.touch_links)
        )
        things[own] = Obstacle(
            own, shape, compose(described.pose, pose), described.link, touched, mass=mass, center_of_mass=center
        )
    if not plain:
        things[name] = Marker(name, names[0], inverse(parts[0].pose))
    return things | {f"{name}/{key}": Marker(f"{name}/{key}", name, pose) for key, pose in described.subframes.items()}


def parents_first(things: Things, links: Iterable[str]) -> Things:
    """Return the things with each marker after its parent, and without those whose parent has gone."""
    kept: Things = {name: thing for name, thing in things.items() if isinstance(thing, Obstacle)}
    children: dict[str, list[Marker]] = {}
    for thing in things.values():
        if isinstance(thing, Marker):
            children.setdefault(thing.parent, []).append(thing)
    parents = [*links, *kept]
    for parent in parents:
        for marker in children.pop(parent, ()):
            kept[marker.name] = marker
            parents.append(marker.name)
    return kept
