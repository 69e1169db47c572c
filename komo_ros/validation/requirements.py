"""What was asked of a trajectory. The validator judges against this, and knows nothing else of a request.

The goal constraints are here too: a configuration, a pose of a frame, or any of several poses.
"""

from typing import NamedTuple, Protocol

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import Limits
from komo_ros.tasks.frame_maps import relative_transform
from komo_ros.trajectory.spline import Start
from komo_ros.trajectory.trajectory import Trajectory

MOST_CLEARANCE = 0.02  # metres; more is not looked for
POSITION_ROUNDING = 1e-9  # radians or metres
POSTURE_RANGE = 1.6  # likewise
SINGLE_AXES = {1: 0, 2: 1, 4: 2}  # the column of each bit of `axes`; any two aligned axes align the third


class GoalConstraint(Protocol):
    """Where a motion must end."""

    def violation(self, world: CollisionWorld, q: Array) -> str:
        """Return how the last configuration misses it, or nothing."""


class PathConstraint(Protocol):
    """What must hold along the whole motion."""

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return how and when the curve breaks it, or nothing."""


class Requirements(NamedTuple):
    """One motion from `start` to rest, within `limits` and free in `world`."""

    world: CollisionWorld
    start: Start
    limits: Limits
    target: GoalConstraint | None = None
    constraints: tuple[PathConstraint, ...] = ()
    duration: float = 0.0  # seconds; zero leaves it open
    enough_clearance: float = MOST_CLEARANCE
    dynamics: Dynamics | None = None  # if the effort limits bind


def pose_errors(T_a: Array, T_b: Array, axes: int) -> tuple[Array, Array]:
    """Return the metres between poses (..., 4, 4), and the radians between their `axes`."""
    squares, single = np.square(T_a[..., :3, :] - T_b[..., :3, :]).sum(axis=-2), SINGLE_AXES.get(axes)
    chord = np.sqrt(squares[..., :3].sum(axis=-1) / 2 if single is None else squares[..., single])
    return np.sqrt(squares[..., 3]), 2 * np.arcsin(np.minimum(chord / 2, 1.0)) * bool(axes)


class JointGoalConstraint(NamedTuple):
    """A configuration, which is met exactly."""

    q: Array

    def violation(self, world: CollisionWorld, q: Array) -> str:
        """Return which joint misses it most, or nothing."""
        if q.tolist() == self.q.tolist() or (miss := np.abs(q - self.q)).max() <= POSITION_ROUNDING:
            return ""
        return f"'{world.joint_names[miss.argmax()]}' ends {miss.max():.3g} from the goal"


class PoseGoalConstraint(NamedTuple):
    """A pose in the frame `base`, or in the root. `axes` are the frame's axes to align with it: x 1, y 2, z 4."""

    frame: str
    T_base_target: Array
    axes: int
    position_tolerance: float
    orientation_tolerance: float
    base: str | None = None

    def transform(self, world: CollisionWorld, q: Array) -> Array:
        """Return T_base_frame at a configuration."""
        return relative_transform(world, self.frame, self.base, q)

    def error(self, world: CollisionWorld, q: Array) -> tuple[float, float]:
        """Return the metres and radians by which a configuration misses it."""
        metres, radians = pose_errors(self.transform(world, q), self.T_base_target, self.axes)
        return float(metres), float(radians)

    def violation(self, world: CollisionWorld, q: Array) -> str:
        """Return by how much the frame misses it, if by more than a tolerance."""
        metres, radians = self.error(world, q)
        if metres <= self.position_tolerance and radians <= self.orientation_tolerance:
            return ""
        return f"'{self.frame}' ends {metres:.3g} m and {radians:.3g} rad from the goal"


class PoseSetConstraint(NamedTuple):
    """Poses (m, 4, 4), any of which will do. The other fields are as in `PoseGoalConstraint`."""

    frame: str
    poses: Array
    axes: int
    position_tolerance: float
    orientation_tolerance: float
    base: str | None = None

    def transform(self, world: CollisionWorld, q: Array) -> Array:
        """Return T_base_frame at a configuration."""
        return relative_transform(world, self.frame, self.base, q)

    def one(self, index: int) -> PoseGoalConstraint:
        """Return one of them."""
        return PoseGoalConstraint(self.frame, self.poses[index], *self[2:])

    def nearest(self, world: CollisionWorld, q: Array) -> int:
        """Return the one that a configuration misses by the least fraction of the tolerances."""
        if len(self.poses) == 1:
            return 0
        metres, radians = pose_errors(self.transform(world, q), self.poses, self.axes)
        return int(np.maximum(metres / self.position_tolerance, radians / self.orientation_tolerance).argmin())

    def violation(self, world: CollisionWorld, q: Array) -> str:
        """Return by how much the frame misses the nearest, if by more than a tolerance."""
        return self.one(self.nearest(world, q)).violation(world, q)


class PostureConstraint(NamedTuple):
    """The joints that must end within `POSTURE_RANGE` of a value, by their indices."""

    joints: IntArray
    values: Array

    def distances(self, q: Array) -> Array:
        """Return how far each of those joints is from its value, at states (..., n)."""
        return np.abs(q[..., self.joints] - self.values)

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return which joint ends too far from its value, or nothing."""
        if (distances := self.distances(trajectory.positions[-1])).max() <= POSTURE_RANGE:
            return ""
        name = world.joint_names[self.joints[distances.argmax()]]
        return f"'{name}' ends {distances.max():.3g} from its value in the posture, which allows {POSTURE_RANGE:g}"
