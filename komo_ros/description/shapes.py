"""Poses, and the shapes that links and obstacles are made of. Lengths are in metres, about the shape's origin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array, IntArray, read_only
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import matrices_of, quaternions_of

_CONE_SIDES = 64
_NORM_ROUNDING = 0.02  # more than rounding a unit quaternion to two digits does to its norm
_MOMENTS = "_moments"  # the attribute in which a mesh or a cloud keeps how its mass is spread
_GIVEN = "_odd_quaternion"  # the attribute in which a pose keeps a quaternion that was far from norm 1


@dataclass(frozen=True)
class Box:
    """A box with these full lengths along x, y and z."""

    size: Sequence[float]

    def __post_init__(self) -> None:
        lengths = checks.vector(self.size, 3, "a box's size")
        if min(lengths) <= 0:
            raise InvalidInput(f"a box's size must be positive, not {list(lengths)}")
        object.__setattr__(self, "size", lengths)


@dataclass(frozen=True)
class Sphere:
    """A sphere about its origin."""

    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checks.positive(self.radius, "a sphere's radius"))


@dataclass(frozen=True)
class _AlongZ:
    height: float
    radius: float

    def __post_init__(self) -> None:
        kind = type(self).__name__.lower()
        object.__setattr__(self, "height", checks.positive(self.height, f"a {kind}'s height"))
        object.__setattr__(self, "radius", checks.positive(self.radius, f"a {kind}'s radius"))


@dataclass(frozen=True)
class Cylinder(_AlongZ):
    """A cylinder along z, with its origin at half its height."""


@dataclass(frozen=True)
class Capsule(_AlongZ):
    """A cylinder along z with a half sphere added to each end; `height` leaves those out."""


def _points(value: object, what: str, limit: int) -> Array:
    if hasattr(value, "__len__"):
        sizes.require_at_most(len(value), limit, what)
    points = checks.array(value, what)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InvalidInput(f"{what} must be one or more rows of x, y, z")
    return read_only(points)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles, convex or not: `vertices` (V, 3), and `faces` (F, 3) that index them.

    A closed mesh is a solid; an open one is a surface.
    """

    vertices: Array
    faces: IntArray
    _source: tuple[Path, tuple[float, ...]] | None = field(default=None, init=False, repr=False)  # its file and scale

    def __post_init__(self) -> None:
        if hasattr(self.faces, "__len__"):
            sizes.require_at_most(len(self.faces), sizes.TRIANGLES, "triangles")
        vertices = _points(self.vertices, "mesh vertices", 3 * sizes.TRIANGLES)
        corners = checks.array(self.faces, "mesh faces", largest=np.inf)
        if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners):
            raise InvalidInput("mesh faces must be one or more rows of three vertex indices")
        if corners.min() < 0 or corners.max() >= len(vertices) or (corners % 1).any():
            raise InvalidInput(f"mesh faces must index the {len(vertices)} vertices")
        object.__setattr__(self, "vertices", vertices)
        object.__setattr__(self, "faces", read_only(corners.astype(np.int64)))


@dataclass(frozen=True, eq=False)
class PointCloud:
    """A sphere of `radius` around each of `points` (P, 3)."""

    points: Array
    radius: float = 0.01

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", _points(self.points, "points", sizes.POINTS))
        object.__setattr__(self, "radius", checks.positive(self.radius, "a point cloud's radius"))


Shape = Box | Sphere | Cylinder | Capsule | Mesh | PointCloud


def mesh_source(mesh: Mesh) -> tuple[Path, tuple[float, ...]] | None:
    """Return the file that a mesh was read from and its scale, if there was one."""
    return mesh._source


def cone(height: float, radius: float) -> Mesh:
    """Return a pyramid around a cone whose tip is on +z, and whose origin is at half its height."""
    radius, half = checks.positive(radius, "a cone's radius"), checks.positive(height, "a cone's height") / 2
    angles, corner_radius = np.linspace(0, 2 * np.pi, _CONE_SIDES, endpoint=False), radius / np.cos(np.pi / _CONE_SIDES)
    rim = np.column_stack([corner_radius * np.cos(angles), corner_radius * np.sin(angles), np.full(_CONE_SIDES, -half)])
    edges = [(i, (i + 1) % _CONE_SIDES) for i in range(_CONE_SIDES)]
    faces = [face for a, b in edges for face in ((a, b, _CONE_SIDES), (b, a, _CONE_SIDES + 1))]
    return Mesh(np.vstack([rim, (0, 0, half), (0, 0, -half)]), np.array(faces))


@dataclass(frozen=True)
class Pose:
    """A position in metres and a quaternion (x, y, z, w), which is normalised."""

    position: Sequence[float] = (0.0, 0.0, 0.0)
    orientation: Sequence[float] = (0.0, 0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", checks.vector(self.position, 3, "position"))
        given = self.orientation
        object.__setattr__(self, "orientation", checks.unit(given, 4, "orientation"))
        if abs(math.hypot(*given) - 1) > _NORM_ROUNDING:
            object.__setattr__(self, _GIVEN, tuple(map(float, given)))

    @property
    def matrix(self) -> Array:
        """The homogeneous transform, (4, 4)."""
        x, y, z, w = self.orientation
        px, py, pz = self.position
        return np.array(
            (
                *(1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), px),
                *(2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), py),
                *(2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), pz),
                *(0.0, 0.0, 0.0, 1.0),
            )
        ).reshape(4, 4)

    @staticmethod
    def from_matrix(transform: Array) -> "Pose":
        """Return the pose of a homogeneous transform."""
        rotation = np.array(transform[:3, :3], dtype=float)
        quaternions = quaternions_of(rotation)
        if not np.abs(matrices_of(quaternions) - rotation).max() < 1e-12:  # the nearest rotation, or a refusal
            quaternions = Rotation.from_matrix(rotation[None]).as_quat()
        return Pose(transform[:3, 3].tolist(), quaternions[0].tolist())


def odd_quaternion(pose: Pose) -> tuple[float, ...] | None:
    """Return the orientation as it was given, if its norm was far from 1."""
    return getattr(pose, _GIVEN, None)


def compose(outer: Pose, inner: Pose) -> Pose:
    """Return the product of two poses: `inner` is given in the frame of `outer`. `odd_quaternion` carries over."""
    pose = Pose.from_matrix(outer.matrix @ inner.matrix)
    if given := odd_quaternion(inner) or odd_quaternion(outer):
        object.__setattr__(pose, _GIVEN, given)
    return pose


def mass_distribution(shape: Shape) -> tuple[Array, Array]:
    """Return the centre of mass of a shape as a uniform solid, and its inertia tensor about that for one kilogram.

    A mesh that does not enclose a volume, and a point cloud, count as their bounding box.
    """
    center = np.zeros(3)
    if isinstance(shape, Box):
        moments = np.diag(np.square(shape.size) / 12)  # the mean of x x' over the solid
    elif isinstance(shape, Sphere):
        moments = np.eye(3) * shape.radius**2 / 5
    elif isinstance(shape, Cylinder | Capsule):
        r, h = shape.radius, shape.height
        caps = 4 * r / (4 * r + 3 * h) if isinstance(shape, Capsule) else 0.0  # their share of the volume
        across = (1 - caps) * r**2 / 4 + caps * r**2 / 5
        moments = np.diag([across, across, (1 - caps) * h**2 / 12 + caps * (r**2 / 5 + h**2 / 4 + 3 * h * r / 8)])
    else:
        if _MOMENTS not in vars(shape):
            vars(shape)[_MOMENTS] = _moments_of(shape)
        center, moments = vars(shape)[_MOMENTS]
    return center, np.trace(moments) * np.eye(3) - moments


def _moments_of(shape: Mesh | PointCloud) -> tuple[Array, Array]:
    """Return the centre, and the second moments about it, by summing over a tetrahedron from each face to one point."""
    points, radius = (shape.vertices, 0.0) if isinstance(shape, Mesh) else (shape.points, shape.radius)
    middle, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0) + 2 * radius
    if isinstance(shape, Mesh):
        corners = shape.vertices[shape.faces] - middle
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        volumes, sums = (normals * corners[:, 0]).sum(axis=1) / 6, corners.sum(axis=1)
        is_closed = np.abs(normals.sum(axis=0)).max() <= 1e-6 * np.abs(normals).sum()
        if is_closed and abs(volumes.sum()) > 1e-6 * size.max() ** 3:
            shares = volumes / volumes.sum()
            center = shares @ sums / 4
            squares = np.einsum("f,fki,fkj->ij", shares, corners, corners) + (shares * sums.T) @ sums
            return middle + center, squares / 20 - np.outer(center, center)
    return middle, np.diag(size**2 / 12)
