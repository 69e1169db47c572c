"""A second opinion on whether two shapes touch, from FCL (Pan, Chitta and Manocha, 2012).

Only FCL's yes-or-no query is used. Its signed distance can run for ever on concentric shapes.
"""

import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import fcl
import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck, never_cancelled, prepared
from komo_ros.collision.geometry.tuning import TUNING
from komo_ros.common.arrays import Array, IntArray
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape
from komo_ros.jit.decorators import kernel, lean_kernel
from komo_ros.jit.vectors import dot, norm, row, sub, vector

_MOST_PATCHES = 512  # of one mesh that FCL is asked about: those nearest to where the shapes come closest


class Placed(NamedTuple):
    """A shape at a pose (4, 4) in the world."""

    shape: Shape
    pose: Array


@kernel
def _patch_spheres(triangles: Array, size: int) -> Array:
    """Return the centre and the radius of a sphere around each patch."""
    spheres = np.zeros(((len(triangles) + size - 1) // size, 4))
    for i in range(len(spheres)):
        patch, sphere = triangles[i * size : (i + 1) * size], spheres[i]
        for k in range(3):
            low, high = np.inf, -np.inf
            for corners in patch:
                low = min(low, corners[0, k], corners[1, k], corners[2, k])
                high = max(high, corners[0, k], corners[1, k], corners[2, k])
            sphere[k] = 0.5 * (low + high)
        for corners in patch:
            for k in range(3):
                sphere[3] = max(sphere[3], norm(sub(row(corners, k), vector(sphere))) + 1e-6)
    return spheres


@lean_kernel
def _nearest(points: Array, point: Array) -> int:
    best, least = 0, np.inf
    for i in range(len(points)):
        offset = sub(row(points, i), vector(point))
        if dot(offset, offset) < least:
            best, least = i, dot(offset, offset)
    return best


class _Patches:
    """A mesh as patches of neighbouring triangles, each within a sphere.

    FCL takes 10 us a triangle to build a model, and blocks all threads meanwhile, so each waits until it is needed.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._triangles, self._models = prepared(mesh).elements, dict[int, Any]()
        self._size = len(mesh.faces) if len(mesh.faces) <= TUNING.one_patch_triangles else TUNING.patch_triangles
        self._spheres = _patch_spheres(self._triangles, self._size)
        self.count = len(self._spheres)

    def around(self, T: Array, near: Array) -> tuple[IntArray, Array, Array]:
        """Return the numbers, world centres and radii of the patches to ask about."""
        centers, radii = self._spheres[:, :3] @ T[:3, :3].T + T[:3, 3], self._spheres[:, 3]
        if len(radii) <= _MOST_PATCHES:
            return np.arange(len(radii)), centers, radii
        numbers = np.argpartition(np.linalg.norm(centers - near, axis=1) / radii, _MOST_PATCHES)[:_MOST_PATCHES]
        return numbers, centers[numbers], radii[numbers]

    def model(self, index: int) -> Any:
        """Return FCL's model of a patch, or None if it has no area."""
        if index not in self._models:
            corners, model = self._triangles[index * self._size : (index + 1) * self._size], None
            # FCL reports contact with a triangle of no area from any distance.
            areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
            if len(corners := corners[areas > 1e-14].reshape(-1, 3)):
                model = fcl.BVHModel()
                model.beginModel(len(corners) // 3, len(corners))
                model.addSubModel(corners, np.arange(len(corners)).reshape(-1, 3))
                model.endModel()
            self._models[index] = model
        return self._models[index]


_PATCHES: "weakref.WeakKeyDictionary[Mesh, _Patches]" = weakref.WeakKeyDictionary()


def _patches(mesh: Mesh) -> _Patches:
    if mesh not in _PATCHES:
        _PATCHES[mesh] = _Patches(mesh)
    return _PATCHES[mesh]


def build_ahead(mesh: Mesh) -> None:
    """Build the models of a small mesh, so that no request waits for them."""
    for index in range(count if (count := _patches(mesh).count) <= TUNING.prebuilt_patches else 0):
        _patches(mesh).model(index)


def is_asked_in_part(shape: Shape) -> bool:
    """Return whether `collide` looks only at the shape's surroundings of the point `near`."""
    most = TUNING.patch_triangles * _MOST_PATCHES
    return isinstance(shape, PointCloud) or (isinstance(shape, Mesh) and len(shape.faces) > most)


def _fcl_object(geometry: Any, T: Array) -> Any:
    return fcl.CollisionObject(geometry, fcl.Transform(T[:3, :3].copy(), T[:3, 3].copy()))


def _primitive(placed: Placed, near: Array) -> tuple[Any, Array, Array]:
    """Return the FCL object, its pose and its half lengths. Of a cloud, it is the sphere nearest to `near`."""
    shape, T = placed
    if isinstance(shape, PointCloud):
        T, points = T.copy(), prepared(shape).elements[:, 0]
        T[:3, 3] += T[:3, :3] @ points[_nearest(points, (near - T[:3, 3]) @ T[:3, :3])]
    if isinstance(shape, Box):
        return _fcl_object(fcl.Box(*shape.size), T), T, np.array(shape.size) / 2
    if isinstance(shape, Cylinder | Capsule):
        geometry = (fcl.Cylinder if isinstance(shape, Cylinder) else fcl.Capsule)(shape.radius, shape.height)
        return _fcl_object(geometry, T), T, np.array([0, 0, shape.height / 2]) + shape.radius
    assert not isinstance(shape, Mesh)
    return _fcl_object(fcl.Sphere(shape.radius), T), T, np.full(3, shape.radius)


def _patch_objects(placed: Placed, patches: _Patches, numbers: IntArray, check_cancel: CancelCheck) -> dict[int, Any]:
    objects = {}
    for number in set(numbers.tolist()):
        check_cancel()
        if (model := patches.model(number)) is not None:
            objects[number] = _fcl_object(model, placed.pose)
    return objects


def _box_gaps(mesh: Placed, points: Array) -> Array:
    """Return how far world points are from the box around a mesh."""
    root = prepared(mesh.shape).arrays.nodes[0]  # type: ignore[arg-type]
    inside = ((points - mesh.pose[:3, 3]) @ mesh.pose[:3, :3] - root["box"][3]) @ root["box"][:3].T
    return np.linalg.norm(np.maximum(np.abs(inside) - root["half"], 0), axis=1)


def _whole(placed: Placed, near: Array) -> Any:
    """Return the object of a shape that is not cut into patches, or None if it has no area."""
    if not isinstance(placed.shape, Mesh):
        return _primitive(placed, near)[0]
    model = _patches(placed.shape).model(0)
    return None if model is None else _fcl_object(model, placed.pose)


def _object_pairs(a: Placed, b: Placed, near: Array, check_cancel: CancelCheck) -> Iterator[tuple[Any, Any]]:
    """Yield the FCL objects of the two shapes that are near enough to touch."""
    if not any(isinstance(shape, Mesh) and _patches(shape).count > 1 for shape in (a.shape, b.shape)):
        if None not in (pair := (_whole(a, near), _whole(b, near))):
            yield pair
        return
    assert isinstance(a.shape, Mesh)
    numbers, centers, radii = _patches(a.shape).around(a.pose, near)
    if isinstance(b.shape, Mesh):
        others, other_centers, other_radii = _patches(b.shape).around(b.pose, near)
        i, j = np.nonzero(np.linalg.norm(centers[:, None] - other_centers, axis=2) <= radii[:, None] + other_radii)
        kept = (_box_gaps(b, centers) <= radii)[i] & (_box_gaps(a, other_centers) <= other_radii)[j]
        i, j = i[kept], j[kept]
        firsts = _patch_objects(a, _patches(a.shape), numbers[i], check_cancel)
        seconds = _patch_objects(b, _patches(b.shape), others[j], check_cancel)
        for first, second in zip(numbers[i].tolist(), others[j].tolist(), strict=True):
            check_cancel()
            if first in firsts and second in seconds:
                yield firsts[first], seconds[second]
        return
    solid, T, half = _primitive(b, near)
    gaps = np.linalg.norm(np.maximum(np.abs((centers - T[:3, 3]) @ T[:3, :3]) - half, 0), axis=1)
    for patch in _patch_objects(a, _patches(a.shape), numbers[gaps <= radii], check_cancel).values():
        check_cancel()
        yield patch, solid


def collide(a: Placed, b: Placed, near: Array, check_cancel: CancelCheck = never_cancelled) -> bool:
    """Return whether FCL finds the shapes in contact. `near` is a world point where they come closest."""
    if isinstance(b.shape, Mesh):
        a, b = b, a
    pairs = _object_pairs(a, b, near, check_cancel)
    return any(fcl.collide(*pair, fcl.CollisionRequest(), fcl.CollisionResult()) for pair in pairs)
