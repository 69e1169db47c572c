"""The ends that a motion may be asked to reach: a configuration, or a pose of a frame."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array

POSITION_ROUNDING = 1e-9
SINGLE_AXES = {1: 0, 2: 1, 4: 2}  # any two aligned axes align the third


class JointTarget(NamedTuple):
    """A configuration, which is met exactly."""

    q: Array

    def fault(self, world: World, q: Array) -> str:
        """Return which joint misses it most, or nothing."""
        miss = np.abs(q - self.q)
        if miss.max() <= POSITION_ROUNDING:
            return ""
        return f"'{world.joint_names[miss.argmax()]}' ends {miss.max():.3g} from the goal"


class PoseTarget(NamedTuple):
    """A pose in the root frame. `axes` are the frame's axes to align with it: x 1, y 2, z 4."""

    frame: str
    T_root_target: Array
    axes: int
    position_tolerance: float
    orientation_tolerance: float

    def error(self, world: World, q: Array) -> tuple[float, float]:
        """Return the metres and radians by which a configuration misses it."""
        chords = np.linalg.norm(world.transform(self.frame, q)[:3] - self.T_root_target[:3], axis=0)
        chord = chords[SINGLE_AXES[self.axes]] if self.axes in SINGLE_AXES else np.linalg.norm(chords[:3]) / np.sqrt(2)
        return float(chords[3]), float(2 * np.arcsin(min(chord / 2, 1.0))) if self.axes else 0.0

    def fault(self, world: World, q: Array) -> str:
        """Return by how much the frame misses it, if by more than a tolerance."""
        metres, radians = self.error(world, q)
        if metres <= self.position_tolerance and radians <= self.orientation_tolerance:
            return ""
        return f"'{self.frame}' ends {metres:.3g} m and {radians:.3g} rad from the goal"
