"""Uniform time scaling: the same path, with all its times multiplied by one factor (Hollerbach, 1984).

A factor k divides velocities by k, accelerations by k^2 and jerks by k^3, and by k^2 the torques less gravity's. So
each limit asks for a least factor, its *limit ratio*, and the largest of these is taken. Only a motion from rest to
rest keeps its start and end states.
"""

import math

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import lean_kernel
from komo_ros.timing.limits import TimingLimits
from komo_ros.timing.tuning import TUNING
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import Trajectory, from_spline, pieces_of, widen

_ROUNDING = 1 + 1e-7


def _joint_ratio(trajectory: Trajectory, limits: TimingLimits) -> float:
    """Return the limit ratio of the joints' velocity, acceleration and jerk, which holds at all times."""
    spans, joints = np.zeros((4, 2, len(trajectory.joint_names))), limits.joints
    widen(spans, pieces_of(trajectory), trajectory.times)
    shares = np.abs(spans[1:]).max(axis=1) / (joints.velocity, joints.acceleration, joints.jerk)
    return float((shares.max(axis=1) ** (1 / np.arange(1, 4))).max())


def _sampled_ratio(trajectory: Trajectory, limits: TimingLimits) -> float:
    """Return the limit ratio of the efforts and the frames, or zero if they are not limited."""
    if not limits.need_samples:
        return 0.0
    count = TUNING.frame_samples if limits.frames else TUNING.effort_samples
    times = subdivided(trajectory.times, np.full(len(trajectory.times) - 1, count))
    ratios = limits.sampled_ratios([trajectory.sample(times, order) for order in range(3)])
    return float(np.max(list(ratios.values())))


def rescale(trajectory: Trajectory, limits: TimingLimits) -> Trajectory:
    """Return the trajectory slowed down just enough to keep the limits, or the same object if it keeps them."""
    factor = max(_joint_ratio(trajectory, limits), _sampled_ratio(trajectory, limits))
    if factor <= _ROUNDING:
        return trajectory
    # A message has whole nanoseconds. Rounding the times without moving the points would show in the jerk.
    times = np.ceil(1e9 * factor * trajectory.times) / 1e9
    rows = (trajectory.sample(times / factor, order) / factor**order for order in range(3))
    return Trajectory(trajectory.joint_names, times, *rows)


@lean_kernel
def _joint_dt(start: Array, controls: Array, rates: Array) -> float:
    """Differences of a B-spline's control points bound its derivatives, and take far less time than `_joint_ratio`."""
    velocity, acceleration, jerk = 0.0, 0.0, 0.0
    for j in range(len(start)):
        last, first, second = start[j], 0.0, 0.0
        for point in controls[:, j]:
            jerk = max(jerk, abs(point - last - first - second) / rates[2, j])
            last, first, second = point, point - last, point - last - first
            velocity = max(velocity, abs(first) / rates[0, j])
            acceleration = max(acceleration, abs(second) / rates[1, j])
    return max(velocity, np.sqrt(acceleration), jerk ** (1 / 3))


def sampled_dt(spline: Spline, limits: TimingLimits) -> float:
    """Return the seconds of the shortest step at which a spline keeps the sampled limits, or zero if there are none."""
    if not limits.need_samples:
        return 0.0
    spline = spline._replace(dt=max(spline.dt, TUNING.min_dt))
    return spline.dt * _sampled_ratio(from_spline(limits.world.joint_names, spline), limits)


def shortest_dt(spline: Spline, limits: TimingLimits) -> float:
    """Return the seconds of the shortest step at which a spline, started at rest, keeps the limits."""
    rates = np.array([limits.joints.velocity, limits.joints.acceleration, limits.joints.jerk])
    dt = _joint_dt(np.array(spline.start.position), np.array(spline.controls, order="C"), rates)
    return max(dt, sampled_dt(spline, limits))


def with_dt(spline: Spline, dt: float) -> Spline:
    """Return the spline with the shortest step, of at least `dt` seconds, that a message can state."""
    return spline._replace(dt=math.ceil(1e9 * max(dt, TUNING.min_dt)) / 1e9)
