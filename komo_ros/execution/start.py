"""Making a plan begin where the arm rests."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.execution.readings import Readings, short_way
from komo_ros.kinematics.kinematics import Limits
from komo_ros.safety.trajectory import Trajectory

_AT_REST = 0.05  # share of a velocity limit that a trajectory may begin with, since a measured start has noise
_FAILED = Status.EXECUTION_FAILED


def worst(names: tuple[str, ...], errors: Array) -> str:
    """Name the joint with the largest error."""
    return f"'{names[int(np.abs(errors).argmax())]}' is {np.abs(errors).max():.3g}"


def from_here(trajectory: Trajectory, limits: Limits, readings: Readings, tolerance: float) -> Trajectory:
    """Return a trajectory that begins where the arm rests: in the same turn, and led in if it is a little off."""
    names, here = trajectory.joint_names, readings.recent[-1].positions
    offset = short_way(here - trajectory.positions[0], readings.wraps)
    if np.abs(offset).max() > tolerance:
        raise Failure(_FAILED, f"the robot is not at the plan's start: {worst(names, offset)} from it")
    if np.abs(shares := trajectory.velocities[0] / limits.velocity).max() > _AT_REST:
        raise Failure(_FAILED, f"execution must start at rest, but {worst(names, shares)} of its velocity limit")
    turns = 2 * np.pi * np.round((here - offset - trajectory.positions[0]) / (2 * np.pi))
    times, rows = (
        trajectory.times - trajectory.times[0],
        [trajectory.positions + turns, trajectory.velocities, trajectory.accelerations],
    )
    if (np.abs(offset) > 1e-4 + 6 * readings.noise()).any():
        # A quintic from rest to rest peaks at 1.9, 5.8 and 60 times its way over the powers of its time.
        peaks = zip((4, 12, 120), (limits.velocity, limits.acceleration, limits.jerk), strict=True)
        lead = max(float((peak * np.abs(offset) / limit).max()) ** (1 / k) for k, (peak, limit) in enumerate(peaks, 1))
        times = np.round(np.r_[0.0, times + max(lead, 0.02)], 9)
        rows = [np.vstack([first, part]) for first, part in zip((here, 0 * here, 0 * here), rows, strict=True)]
    return Trajectory(names, times, *rows)


def from_within(trajectory: Trajectory, readings: Readings) -> Trajectory:
    """Return a gripper's motion from where it is, if that is on its way. A part may have kept it from closing fully."""
    here, positions = readings.recent[-1].positions, trajectory.positions
    if (here < positions.min(axis=0)).any() or (here > positions.max(axis=0)).any():
        return trajectory
    rest = np.zeros((2, len(here)))
    return Trajectory(trajectory.joint_names, trajectory.times[[0, -1]], np.array([here, positions[-1]]), rest, rest)
