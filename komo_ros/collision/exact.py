"""FCL's verdict on the true shapes, and the one case that surfaces cannot show: a body inside a closed mesh.

Only FCL's yes-or-no query is used. Its signed distance can run for ever on concentric shapes.
"""

import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import fcl
import numpy as np

from komo_ros.collision.box_tree import winding_number
from komo_ros.collision.hull_tree import hull_tree
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape

_MOST_PROBES = 64
_PATCH = 512  # triangles


class Placed(NamedTuple):
    """A shape at a pose (4, 4) in the world."""

    shape: Shape
    pose: Array


class _Patches:
    """A mesh as patches of neighbouring triangles, each within a ball.

    FCL takes 10 us a triangle to build a model, and blocks all threads meanwhile, so each waits until it is needed.
    """

    def __init__(self, mesh: Mesh) -> None:
        corners = mesh.vertices[mesh.faces[hull_tree(mesh).order]]
        # FCL reports contact with a triangle of no area from any distance.
        corners = corners[
            np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) > 1e-14
        ]
        self._corners = [corners[first : first + _PATCH].reshape(-1, 3) for first in range(0, len(corners), _PATCH)]
        self._models: dict[int, Any] = {}
        self.centers = np.array([(patch.min(axis=0) + patch.max(axis=0)) / 2 for patch in self._corners]).reshape(-1, 3)
        self.radii = np.array(
            [
                np.linalg.norm(patch - center, axis=1).max() + 1e-6
                for patch, center in zip(self._corners, self.centers, strict=True)
            ]
        )

    def model(self, index: int) -> Any:
        if index not in self._models:
            corners, model = self._corners[index], fcl.BVHModel()
            model.beginModel(len(corners) // 3, len(corners))
            model.addSubModel(corners, np.arange(len(corners)).reshape(-1, 3))
            model.endModel()
            self._models[index] = model
        return self._models[index]


_PATCHES: "weakref.WeakKeyDictionary[Mesh, _Patches]" = weakref.WeakKeyDictionary()


def patches(mesh: Mesh) -> _Patches:
    """Return a mesh's patches, which last as long as the mesh."""
    if mesh not in _PATCHES:
        _PATCHES[mesh] = _Patches(mesh)
    return _PATCHES[mesh]


def _fcl_object(geometry: Any, T: Array) -> Any:
    return fcl.CollisionObject(geometry, fcl.Transform(T[:3, :3].copy(), T[:3, 3].copy()))


def _primitive(placed: Placed, near: Array) -> tuple[Any, Array, Array]:
    """Return the FCL object, its pose and its half lengths. Of a cloud, it is the ball nearest to the point `near`."""
    shape, T = placed
    if isinstance(shape, PointCloud):
        T = T.copy()
        T[:3, 3] += (
            T[:3, :3] @ shape.points[np.square(shape.points - (near - T[:3, 3]) @ T[:3, :3]).sum(axis=1).argmin()]
        )
    if isinstance(shape, Box):
        return _fcl_object(fcl.Box(*shape.size), T), T, np.array(shape.size) / 2
    if isinstance(shape, Cylinder | Capsule):
        geometry = (fcl.Cylinder if isinstance(shape, Cylinder) else fcl.Capsule)(shape.radius, shape.height)
        return _fcl_object(geometry, T), T, np.array([0, 0, shape.height / 2]) + shape.radius
    assert not isinstance(shape, Mesh)
    return _fcl_object(fcl.Sphere(shape.radius), T), T, np.full(3, shape.radius)


def _object_pairs(a: Placed, b: Placed, near: Array) -> Iterator[tuple[Any, Any]]:
    """Yield the FCL objects of the two shapes that are near enough to touch."""
    if not isinstance(a.shape, Mesh):
        yield _primitive(a, near)[0], _primitive(b, near)[0]
        return
    own = patches(a.shape)
    centers = own.centers @ a.pose[:3, :3].T + a.pose[:3, 3]
    if isinstance(b.shape, Mesh):
        other = patches(b.shape)
        gaps = np.linalg.norm(centers[:, None] - other.centers @ b.pose[:3, :3].T - b.pose[:3, 3], axis=2)
        for i, j in np.argwhere(gaps <= own.radii[:, None] + other.radii).tolist():
            yield _fcl_object(own.model(i), a.pose), _fcl_object(other.model(j), b.pose)
        return
    solid, T, half = _primitive(b, near)
    gaps = np.linalg.norm(np.maximum(np.abs((centers - T[:3, 3]) @ T[:3, :3]) - half, 0), axis=1)
    for i in np.flatnonzero(gaps <= own.radii).tolist():
        yield _fcl_object(own.model(i), a.pose), solid


def collide(a: Placed, b: Placed, near: Array) -> bool:
    """Return whether FCL finds the shapes in contact. `near` is a world point where they come closest."""
    pairs = _object_pairs(b, a, near) if isinstance(b.shape, Mesh) else _object_pairs(a, b, near)
    return any(fcl.collide(*pair, fcl.CollisionRequest(), fcl.CollisionResult()) for pair in pairs)


def lies_inside(inner: Placed, outer: Placed) -> bool:
    """Return whether a piece of `inner` is within the volume of `outer`, given that their surfaces are apart."""
    if not isinstance(outer.shape, Mesh) or not len(solid := hull_tree(outer.shape).solid):
        return False
    probes = hull_tree(inner.shape).probes if isinstance(inner.shape, Mesh | PointCloud) else np.zeros((1, 3))
    T_outer_inner = np.linalg.solve(outer.pose, inner.pose)
    points = probes @ T_outer_inner[:3, :3].T + T_outer_inner[:3, 3]
    root = hull_tree(outer.shape).pool.nodes[0]
    points = points[(np.abs((points - root["box"][3]) @ root["box"][:3].T) <= root["half"]).all(axis=1)]
    points = points[:: max(1, len(points) // _MOST_PROBES)]
    return any(abs(winding_number(solid, tuple(point))) > 0.5 for point in points.tolist())
