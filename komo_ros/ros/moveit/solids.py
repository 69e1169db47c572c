"""MoveIt's shapes, of which cones and planes become shapes of the planner that remember what they were."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shape_msgs.msg as messages
from scipy.spatial.transform import Rotation

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.pose import Pose
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape, cone
from komo_ros.files.scene_file import primitive
from komo_ros.ros import from_messages, to_messages
from komo_ros.ros.moveit.records import Shapes

_SHEET = (200.0, 200.0, 1e-4)  # metres of the box that stands for a plane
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
    """A shape at a pose."""

    shape: Shape
    pose: Pose


def pose_of(message: Any) -> Pose:
    """Return a Pose message, or the identity for None."""
    return Pose() if message is None else from_messages.pose(message.position, message.orientation)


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


def write_parts(parts: Sequence[Part]) -> tuple[Shapes, Shapes, Shapes]:
    """Return the primitives, meshes and planes. A capsule shows as the cylinder around it, and a cloud does not."""
    kinds: list[tuple[list[Any], list[Any]]] = [([], []) for _ in range(3)]
    for shape, pose in parts:
        if isinstance(shape, PointCloud):
            continue
        if isinstance(shape, Plane):
            kind, message = 2, messages.Plane(coef=list(shape.coefficients))
        elif isinstance(shape, Cone):
            kind, message = 0, messages.SolidPrimitive(type=_CONE, dimensions=list(shape.dimensions))
        elif isinstance(shape, Mesh):
            kind, message = 1, to_messages.triangles(shape)
        elif isinstance(shape, Capsule):
            kind, message = 0, to_messages.primitive(Cylinder(shape.height + 2 * shape.radius, shape.radius))
        else:
            kind, message = 0, to_messages.primitive(shape)
        kinds[kind][0].append(message)
        kinds[kind][1].append(to_messages.pose(pose))
    return Shapes(*kinds[0]), Shapes(*kinds[1]), Shapes(*kinds[2])
