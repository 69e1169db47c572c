"""A position with an orientation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.rotations import matrices_of, quaternions_of

_NORM_SLACK = 0.02  # more than rounding a unit quaternion to two digits does to its norm
_GIVEN = "_odd_quaternion"


@dataclass(frozen=True)
class Pose:
    """A position in metres and a quaternion (x, y, z, w), which is normalised."""

    position: Sequence[float] = (0.0, 0.0, 0.0)
    orientation: Sequence[float] = (0.0, 0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", checks.vector(self.position, 3, "position"))
        given = self.orientation
        object.__setattr__(self, "orientation", checks.unit(given, 4, "orientation"))
        if abs(math.hypot(*given) - 1) > _NORM_SLACK:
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
    """Return `inner`, which is given in the frame at `outer`, in that frame's parent. It keeps an odd quaternion."""
    pose = Pose.from_matrix(outer.matrix @ inner.matrix)
    if given := odd_quaternion(inner) or odd_quaternion(outer):
        object.__setattr__(pose, _GIVEN, given)
    return pose
