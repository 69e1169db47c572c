"""FCL's verdict on the true shapes, and the one case that surfaces cannot show: a body inside a closed mesh.

Only FCL's yes-or-no query is used. Its signed distance can run for ever on concentric shapes.
"""

import weakref
from typing import Any, NamedTuple

import fcl
import numpy as np

from komo_ros.collision.box_tree import winding_number
from komo_ros.collision.hull_tree import hull_tree
from komo_ros.common.arrays import Array
from komo_ros.kinematics.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape, Sphere

_MOST_PROBES = 64
_MESHES: "weakref.WeakKeyDictionary[Mesh, Any]" = weakref.WeakKeyDictionary()


class Placed(NamedTuple):
    """A shape at a pose (4, 4) in the world."""

    shape: Shape
    pose: Array


def fcl_geometry(shape: Box | Sphere | Cylinder | Capsule | Mesh) -> Any:
    """Return a shape as a python-fcl object. A mesh's is built once."""
    if isinstance(shape, Box):
        return fcl.Box(*shape.size)
    if isinstance(shape, Sphere):
        return fcl.Sphere(shape.radius)
    if not isinstance(shape, Mesh):
        return (fcl.Cylinder if isinstance(shape, Cylinder) else fcl.Capsule)(shape.radius, shape.height)
    if shape not in _MESHES:
        # FCL reports contact with a triangle of no area from any distance.
        corners = shape.vertices[shape.faces]
        areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
        faces, model = shape.faces[areas > 1e-14], None
        if len(faces):
            model = fcl.BVHModel()
            model.beginModel(len(faces), len(shape.vertices))
            model.addSubModel(shape.vertices.copy(), faces)
            model.endModel()
        _MESHES[shape] = model
    return _MESHES[shape]


def _fcl_object(placed: Placed, near: Array) -> Any:
    """Return the FCL object, if there is one. Of a cloud, that is the ball nearest to the world point `near`."""
    shape, T = placed
    if isinstance(shape, PointCloud):
        nearest = shape.points[np.square(shape.points - (near - T[:3, 3]) @ T[:3, :3]).sum(axis=1).argmin()]
        return fcl.CollisionObject(fcl.Sphere(shape.radius), fcl.Transform(T[:3, :3] @ nearest + T[:3, 3]))
    geometry = fcl_geometry(shape)
    return None if geometry is None else fcl.CollisionObject(geometry, fcl.Transform(T[:3, :3].copy(), T[:3, 3].copy()))


def collide(a: Placed, b: Placed, near: Array) -> bool:
    """Return whether FCL finds the shapes in contact. `near` is a world point where they come closest."""
    objects = _fcl_object(a, near), _fcl_object(b, near)
    return None not in objects and bool(fcl.collide(*objects, fcl.CollisionRequest(), fcl.CollisionResult()))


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
