"""The ends that a motion may be asked to reach: a configuration, a pose of a frame, or any of several."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array

POSITION_ROUNDING = 1e-9
SINGLE_AXES = {1: 0, 2: 1, 4: 2}  # any two aligned axes align the third


def pose_errors(T_a: Array, T_b: Array, axes: int) -> tuple[Array, Array]:
    """Return the metres between poses (..., 4, 4), and the radians between their `axes`."""
    squares, single = np.square(T_a[..., :3, :] - T_b[..., :3, :]).sum(axis=-2), SINGLE_AXES.get(axes)
    chord = np.sqrt(squares[..., :3].sum(axis=-1) / 2 if single is None else squares[..., single])
    return np.sqrt(squares[..., 3]), 2 * np.arcsin(np.minimum(chord / 2, 1.0)) * bool(axes)


class JointTarget(NamedTuple):
    """A configuration, which is met exactly."""

    q: Array

    def fault(self, world: World, q: Array) -> str:
        """Return which joint misses it most, or nothing."""
        if q.tolist() == self.q.tolist() or (miss := np.abs(q - self.q)).max() <= POSITION_ROUNDING:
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
        metres, radians = pose_errors(world.transform(self.frame, q), self.T_root_target, self.axes)
        return float(metres), float(radians)

    def fault(self, world: World, q: Array) -> str:
        """Return by how much the frame misses it, if by more than a tolerance."""
        metres, radians = self.error(world, q)
        if metres <= self.position_tolerance and radians <= self.orientation_tolerance:
            return ""
        return f"'{self.frame}' ends {metres:.3g} m and {radians:.3g} rad from the goal"


class PoseChoices(NamedTuple):
    """Poses (m, 4, 4), any of which will do. The other fields are as in `PoseTarget`."""

    frame: str
    poses: Array
    axes: int
    position_tolerance: float
    orientation_tolerance: float

    def one(self, index: int) -> PoseTarget:
        """Return one of them."""
        return PoseTarget(self.frame, self.poses[index], self.axes, self.position_tolerance, self.orientation_tolerance)

    def nearest(self, world: World, q: Array) -> int:
        """Return the one that a configuration misses by the least share of the tolerances."""
        if len(self.poses) == 1:
            return 0
        metres, radians = pose_errors(world.transform(self.frame, q), self.poses, self.axes)
        return int(np.maximum(metres / self.position_tolerance, radians / self.orientation_tolerance).argmin())

    def fault(self, world: World, q: Array) -> str:
        """Return by how much the frame misses the nearest, if by more than a tolerance."""
        return self.one(self.nearest(world, q)).fault(world, q)
