"""What task maps read from a robot."""

from typing import NamedTuple, Protocol

from komo_ros.common.arrays import Array


class FrameStates(NamedTuple):
    """One frame at S configurations of n joints, all in the axes of the root."""

    position: Array  # (S, 3)
    rotation: Array  # (S, 3, 3)
    linear: Array  # (S, 3, n), the Jacobian of the position
    angular: Array  # (S, 3, n), from joint velocities to the frame's angular velocity


class KinematicEngine(Protocol):
    """Maps configurations to frames. This is all that the maps of joints and frames need."""

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The joints that a configuration gives values for, in order."""
        ...

    def frame(self, name: str, q: Array) -> FrameStates:
        """Return a frame at each row of `q` (S, n)."""
        ...
