"""What tasks and the solver both compute with: the modes of a residual, finite differences, and rotations.

Rotation matrices and quaternions (x, y, z, w) come in batches. SciPy's `Rotation` spends longer checking one matrix
than a plan spends on all its other geometry, so these functions do not check their input.
"""

import enum
import functools
import math

import numpy as np

from komo_ros.common.arrays import Array


class Mode(enum.IntEnum):
    """What is asked of a residual r."""

    COST = 0  # r^2 is small
    INEQUALITY = 1  # r <= 0
    EQUALITY = 2  # r = 0
    HINGE = 3  # max(0, r)^2 is small


@functools.cache
def difference_weights(order: int) -> Array:
    """Return the weights of the `order`-th backward difference, oldest state first."""
    return np.array([(-1.0) ** (order - i) * math.comb(order, i) for i in range(order + 1)])


def _products() -> Array:
    """Return (4, 4, 3, 3): the coefficients of a rotation matrix as a quadratic form of its quaternion."""
    table, eye = np.zeros((4, 4, 3, 3)), np.eye(3)
    table[3, 3] = eye
    for i in range(3):
        table[i, 3] = table[3, i] = np.cross(eye, eye[i])
        for j in range(3):
            table[i, j] = np.outer(eye[i], eye[j]) + np.outer(eye[j], eye[i]) - (i == j) * eye
    return table


_PRODUCTS = _products().reshape(16, 9)
_IDENTITY = np.eye(4).ravel()
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(1, 2, 0).reshape(3, 9)


def matrices_of(quaternions: Array) -> Array:
    """Return the rotations (S, 3, 3) of quaternions (S, 4) of any length."""
    products = (quaternions[:, :, None] * quaternions[:, None]).reshape(-1, 16)
    return np.asarray(products @ _PRODUCTS / (products @ _IDENTITY)[:, None]).reshape(-1, 3, 3)


def quaternions_of(rotations: Array) -> Array:
    """Return the quaternions (S, 4) of rotations (S, 3, 3), each with its largest entry positive."""
    products = (rotations.reshape(-1, 9) @ _PRODUCTS.T + _IDENTITY).reshape(-1, 4, 4)
    rows = products[np.arange(len(products)), products.diagonal(0, 1, 2).argmax(axis=1)]
    return np.asarray(rows / np.sqrt((rows * rows).sum(axis=1, keepdims=True)))


def turned(angular: Array, vectors: Array) -> Array:
    """Return the Jacobian (S, 3, n) of vectors (S, 3) that turn with an angular Jacobian."""
    return np.asarray((vectors @ _CROSS).reshape(-1, 3, 3) @ angular)


def rotation_vector(rotation: Array) -> Array:
    """Return the rotation vector (the logarithm) of one rotation: its axis times its angle."""
    *vector, scalar = quaternions_of(rotation)[0].tolist()
    sine = float(np.linalg.norm(vector))
    return np.array(vector) * (2 * np.arctan2(sine, abs(scalar)) * np.copysign(1.0, scalar) / sine if sine else 0.0)


def axes_around(direction: Array) -> Array:
    """Return a rotation whose first row is this unit vector."""
    x, y, z = np.asarray(direction).tolist()
    sign = 1.0 if z >= 0 else -1.0
    a = -1.0 / (sign + z)
    return np.array([[x, y, z], [1 + sign * x * x * a, sign * x * y * a, -sign * x], [x * y * a, sign + y * y * a, -y]])
