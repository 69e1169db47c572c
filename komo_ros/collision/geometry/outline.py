"""What is known of a placed shape before it is prepared: a primitive whole, and a box around anything else."""

import struct
import weakref

import numpy as np

from komo_ros.collision.geometry.convex import BOX, CYLINDER, ORIENTED_BOX
from komo_ros.common.arrays import Array, Record
from komo_ros.common.tracing import formula
from komo_ros.common.vectors import Transform
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, Shape, Sphere

OUTLINE = np.dtype(
    [
        ("kind", "i8"),  # of a convex node; ORIENTED_BOX stands for a mesh or a cloud
        ("half", "f8", (3,)),
        ("rounding", "f8"),
        ("center", "f8", (3,)),  # of the box, whose axes are the shape's
        ("matrix", "f8", (4, 4)),  # of the shape, in its carrier's frame
    ]
)
_CORE = struct.Struct("=q7d")
_BOUNDS: "weakref.WeakKeyDictionary[Shape, bytes]" = weakref.WeakKeyDictionary()


def _core(shape: Shape) -> bytes:
    if isinstance(shape, Box):
        return _CORE.pack(BOX, shape.size[0] / 2, shape.size[1] / 2, shape.size[2] / 2, 0, 0, 0, 0)
    if isinstance(shape, Cylinder):
        return _CORE.pack(CYLINDER, shape.radius, shape.radius, shape.height / 2, 0, 0, 0, 0)
    if isinstance(shape, (Sphere, Capsule)):
        return _CORE.pack(BOX, 0, 0, shape.height / 2 if isinstance(shape, Capsule) else 0, shape.radius, 0, 0, 0)
    if shape not in _BOUNDS:
        points, rounding = (shape.vertices, 0.0) if isinstance(shape, Mesh) else (shape.points, shape.radius)
        low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
        _BOUNDS[shape] = _CORE.pack(ORIENTED_BOX, *(high - low) / 2, rounding, *(high + low) / 2)
    return _BOUNDS[shape]


def outline(shape: Shape, T_carrier_shape: Array) -> bytes:
    """Return an OUTLINE. Bytes, unlike records, are joined at the speed of a copy."""
    return _core(shape) + np.asarray(T_carrier_shape, np.float64).tobytes()


@formula
def pose_of(record: Record) -> Transform:
    """Return the pose in an OUTLINE."""
    T = record.matrix
    return (
        (T[0, 0], T[1, 0], T[2, 0]),
        (T[0, 1], T[1, 1], T[2, 1]),
        (T[0, 2], T[1, 2], T[2, 2]),
        (T[0, 3], T[1, 3], T[2, 3]),
    )
