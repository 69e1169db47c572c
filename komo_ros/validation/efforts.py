"""Whether the joints have the torque to run a trajectory, and to hold the robot still wherever it may be stopped.

Torques are checked at samples. Between two of them, each is allowed twice the bulge that its neighbours' second
differences show. A piece of the curve is smooth and the samples are close, so that covers its peak, but it is no proof.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck, never_cancelled
from komo_ros.common.arrays import Array
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import Trajectory, pieces_of
from komo_ros.validation.tuning import TUNING

_PARTS = 6  # into which each span of time is cut
_LONGEST_SPAN = 0.2  # radians or metres that any joint may travel in one span
_FRACTIONS = np.linspace(0, 1, _PARTS + 1)


def _spans(trajectory: Trajectory) -> Array:
    """Return the ends of spans of time, none of which crosses a point."""
    pieces = pieces_of(trajectory)
    travels = 5 * np.abs(pieces[:, 1:] - pieces[:, :-1]).max(axis=(1, 2))
    return subdivided(trajectory.times, (travels / _LONGEST_SPAN).astype(np.int64) + 1)


def _peaks(torques: Array) -> Array:
    """Return the most (K, n) that each torque reaches in each span, given its samples (K, _PARTS + 1, n)."""
    sizes, bulges = np.abs(torques), np.abs(torques[:, :-2] - 2 * torques[:, 1:-1] + torques[:, 2:]) / 4
    return (np.maximum(sizes[:, :-2], np.maximum(sizes[:, 1:-1], sizes[:, 2:])) + bulges).max(axis=1)


class Overload(NamedTuple):
    """A joint, by its index, that is asked for more than its limit."""

    joint: int
    torque: float
    limit: float
    time: float = 0.0
    is_still: bool = True  # whether it takes that much to hold the robot still

    def words(self, kinematics: Kinematics) -> str:
        """Say what the joint is asked for, and what it may give."""
        own = next(each for each in kinematics.robot.joints if each.name == kinematics.joint_names[self.joint])
        unit = "N" if own.kind == "prismatic" else "N m"
        purpose = " to hold the robot still" if self.is_still else ""
        limit = "effort limit under effort_scaling" if self.limit < own.effort else "effort limit"
        return f"'{own.name}' needs {self.torque:.4g} {unit}{purpose}, and its {limit} is {self.limit:.4g}"


def heaviest(dynamics: Dynamics, q: Array) -> Overload:
    """Return the joint that takes the largest share of its limit to hold one state. It may be within that limit."""
    torques = np.abs(dynamics.torques(q[None])[0])
    j = int((torques / dynamics.limits).argmax())
    return Overload(j, float(torques[j]), float(dynamics.limits[j]))


def peak_torques(
    dynamics: Dynamics, trajectory: Trajectory, since: float = -np.inf, check_cancel: CancelCheck = never_cancelled
) -> Array | Overload:
    """Return each joint's peak torque (n,) from about `since` on, or else which is past its limit and when."""
    ends, peaks = _spans(trajectory), np.zeros(len(dynamics.limits))
    for first in range(max(int(ends.searchsorted(since, "right")) - 1, 0), len(ends) - 1, TUNING.samples_per_check):
        check_cancel()
        some = ends[first : first + TUNING.samples_per_check + 1]
        times = some[:-1, None] + _FRACTIONS * np.diff(some)[:, None]
        q, velocity, acceleration = (trajectory.sample(times.ravel(), order) for order in range(3))
        for rates in ((), (velocity, acceleration)):
            torques = _peaks(dynamics.torques(q, *rates).reshape(*times.shape, -1))
            if not (shares := torques / dynamics.limits).max() <= 1:
                span, j = map(int, np.unravel_index(shares.argmax(), shares.shape))
                return Overload(j, torques[span, j], dynamics.limits[j], times[span].mean(), is_still=not rates)
        peaks = np.maximum(peaks, torques.max(axis=0))
    return peaks
