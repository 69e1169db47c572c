"""A second opinion on whether two shapes touch, from FCL (Pan, Chitta and Manocha, 2012).

Only FCL's yes-or-no query is used. Its signed distance can run for ever on concentric shapes.
"""

import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import fcl
import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck, bounding_box, never_cancelled, prepared
from komo_ros.collision.geometry.tuning import TUNING
from komo_ros.common.arrays import Array, IntArray
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape, Sphere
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

    def __init__(self, mesh: Mesh, most_whole: int) -> None:
        self._triangles, self._models, self._objects = prepared(mesh).elements, dict[int, Any](), threading.local()
        self._size = TUNING.patch_triangles if len(mesh.faces) > most_whole else len(mesh.faces)
        self.spheres = _patch_spheres(self._triangles, self._size)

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

    def movable(self, index: int, side: int) -> Any:
        """Return this thread's object of a patch, or None. Each `side` of a pair has its own, as both may be this mesh.

        They are kept because FCL goes through all vertices to make one.
        """
        objects = vars(self._objects)
        if (key := f"{index} {side}") not in objects:
            objects[key] = None if (model := self.model(index)) is None else fcl.CollisionObject(model)
        return objects[key]


_PATCHES: "weakref.WeakKeyDictionary[Mesh, _Patches]" = weakref.WeakKeyDictionary()


def _patches(mesh: Mesh, most_whole: int = TUNING.one_patch_triangles) -> _Patches:
    return _PATCHES.get(mesh) or _PATCHES.setdefault(mesh, _Patches(mesh, most_whole))


def _has_patches(shape: Shape) -> bool:
    return isinstance(shape, Mesh) and len(_patches(shape).spheres) > 1


def build_ahead(mesh: Mesh) -> None:
    """Build the model of a small mesh, so that no request waits for it. It is then a single patch, which is quicker."""
    if len(_patches(mesh, TUNING.prebuilt_triangles).spheres) == 1:
        _patches(mesh).model(0)


def is_asked_in_part(shape: Shape) -> bool:
    """Return whether `collide` looks only at the shape's surroundings of the point `near`."""
    most = TUNING.patch_triangles * _MOST_PATCHES
    return isinstance(shape, PointCloud) or (isinstance(shape, Mesh) and len(shape.faces) > most)


def _narrowed(placed: Placed, near: Array) -> Placed:
    """Return of a cloud the sphere that is nearest to `near`, and any other shape as it is."""
    if not isinstance(placed.shape, PointCloud):
        return placed
    T, points = placed.pose.copy(), prepared(placed.shape).elements[:, 0]
    T[:3, 3] += T[:3, :3] @ points[_nearest(points, (near - T[:3, 3]) @ T[:3, :3])]
    return Placed(Sphere(placed.shape.radius), T)


def _fcl_object(placed: Placed, patch: int, side: int) -> Any:
    """Return FCL's object of a primitive or of one patch of a mesh, or None if that has no area."""
    shape, T = placed
    transform = fcl.Transform(T[:3, :3].copy(), T[:3, 3].copy())
    if isinstance(shape, Mesh):
        if (movable := _patches(shape).movable(patch, side)) is not None:
            movable.setTransform(transform)
        return movable
    if isinstance(shape, Box):
        geometry = fcl.Box(*shape.size)
    elif isinstance(shape, (Cylinder, Capsule)):
        geometry = (fcl.Cylinder if isinstance(shape, Cylinder) else fcl.Capsule)(shape.radius, shape.height)
    else:
        geometry = fcl.Sphere(shape.radius)
    return fcl.CollisionObject(geometry, transform)


def _box_gaps(placed: Placed, points: Array) -> Array:
    """Return how far world points are from the box around a mesh or a primitive."""
    shape, T = placed
    points = (points - T[:3, 3]) @ T[:3, :3]
    if isinstance(shape, Mesh):
        box = prepared(shape).arrays.nodes[0]
        points = (points - box["box"][3]) @ box["box"][:3].T
    else:
        box = bounding_box(shape)
    return np.linalg.norm(np.maximum(np.abs(points) - box["half"] - box["rounding"], 0), axis=1)


def _patches_at(placed: Placed, other: Placed, near: Array) -> tuple[IntArray, Array, Array]:
    """Return the numbers, world centres and radii of a shape's patches that reach the box around the `other`.

    A primitive is one patch without bounds.
    """
    shape, T = placed
    if not isinstance(shape, Mesh):
        return np.zeros(1, np.int64), np.zeros((1, 3)), np.full(1, np.inf)
    spheres = _patches(shape).spheres
    numbers, centers, radii = np.arange(len(spheres)), spheres[:, :3] @ T[:3, :3].T + T[:3, 3], spheres[:, 3]
    if len(numbers) > _MOST_PATCHES:
        numbers = np.argpartition(np.linalg.norm(centers - near, axis=1) / radii, _MOST_PATCHES)[:_MOST_PATCHES]
    numbers = numbers[_box_gaps(other, centers[numbers]) <= radii[numbers]]
    return numbers, centers[numbers], radii[numbers]


def _object_pairs(a: Placed, b: Placed, near: Array, check_cancel: CancelCheck) -> Iterator[tuple[Any, Any]]:
    """Yield the FCL objects of the patches of two shapes that are near enough to touch."""
    firsts, centers, radii = _patches_at(a, b, near)
    if not len(firsts):
        return
    seconds, other_centers, other_radii = _patches_at(b, a, near)
    i, j = np.nonzero(np.linalg.norm(centers[:, None] - other_centers, axis=2) <= radii[:, None] + other_radii)
    for first, second in zip(firsts[i].tolist(), seconds[j].tolist(), strict=True):
        check_cancel()
        yield _fcl_object(a, first, 0), _fcl_object(b, second, 1)


def collide(a: Placed, b: Placed, near: Array, check_cancel: CancelCheck = never_cancelled) -> bool:
    """Return whether FCL finds the shapes in contact. `near` is a world point where they come closest."""
    a, b = _narrowed(a, near), _narrowed(b, near)
    if isinstance(b.shape, Mesh):
        a, b = b, a
    is_cut = _has_patches(a.shape) or _has_patches(b.shape)
    pairs = _object_pairs(a, b, near, check_cancel) if is_cut else [(_fcl_object(a, 0, 0), _fcl_object(b, 0, 1))]
    return any(None not in pair and fcl.collide(*pair, fcl.CollisionRequest(), fcl.CollisionResult()) for pair in pairs)
