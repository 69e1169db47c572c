"""A trajectory's quintics in the form that kernels evaluate."""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.jit import shared_kernel
from komo_ros.safety.trajectory import Trajectory

APART = 2e-3  # seconds; a point that is added keeps this far from the others, or rounding shows in the accelerations


class Curve(NamedTuple):
    """Piece i begins at `times[i]`. `powers[i, k]` (n,) multiplies the k-th power of the time since then."""

    times: Array
    powers: Array


def curve_of(trajectory: Trajectory) -> Curve:
    """Return the quintics through a trajectory's points."""
    h, p, v, a = (
        np.diff(trajectory.times)[:, None],
        trajectory.positions,
        trajectory.velocities,
        trajectory.accelerations,
    )
    # What a constant acceleration leaves to be done, in position, velocity and acceleration.
    dp, dv, da = (
        p[1:] - p[:-1] - h * (v[:-1] + h * a[:-1] / 2),
        h * (v[1:] - v[:-1] - h * a[:-1]),
        h * h * (a[1:] - a[:-1]),
    )
    higher = (10 * dp - 4 * dv + da / 2) / h**3, (7 * dv - 15 * dp - da) / h**4, (6 * dp - 3 * dv + da / 2) / h**5
    return Curve(trajectory.times.copy(), np.stack([p[:-1], v[:-1], a[:-1] / 2, *higher], axis=1))


@shared_kernel
def evaluate(curve: Curve, time: float, out: Array) -> None:
    """Write position, velocity, acceleration and jerk to `out` (4, n). Outside the curve's span its ends hold."""
    low, high = 0, len(curve.times) - 1
    time = min(max(time, curve.times[low]), curve.times[high])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curve.times[middle] <= time else (low, middle)
    t, c = time - curve.times[low], curve.powers[low]
    for j in range(out.shape[1]):
        out[0, j] = c[0, j] + t * (c[1, j] + t * (c[2, j] + t * (c[3, j] + t * (c[4, j] + t * c[5, j]))))
        out[1, j] = c[1, j] + t * (2 * c[2, j] + t * (3 * c[3, j] + t * (4 * c[4, j] + t * 5 * c[5, j])))
        out[2, j] = 2 * c[2, j] + t * (6 * c[3, j] + t * (12 * c[4, j] + t * 20 * c[5, j]))
        out[3, j] = 6 * c[3, j] + t * (24 * c[4, j] + t * 60 * c[5, j])


def state_at(curve: Curve, time: float) -> Array:
    """Return position, velocity, acceleration and jerk, (4, n)."""
    evaluate(curve, float(time), out := np.empty((4, curve.powers.shape[2])))
    return out


def stretch(trajectory: Trajectory, begin: float, end: float) -> Trajectory:
    """Return the same curve, at the same times, from `begin` to `end`. Either may move out a little to meet a point."""
    knots = trajectory.times
    begin = min(max(begin, knots[0]), knots[-1])
    end = min(max(end, begin), knots[-1])
    first = min(int(np.searchsorted(knots, begin, "right")) - 1, len(knots) - 2)
    last = max(int(np.searchsorted(knots, end)), first + 1)
    times = knots[first : last + 1].copy()
    if times[0] + APART < begin < times[1] - APART:
        times[0] = round(begin, 9)
    if times[-2] + APART < end < times[-1] - APART:
        times[-1] = round(end, 9)
    rows = [
        part[first : last + 1].copy()
        for part in (trajectory.positions, trajectory.velocities, trajectory.accelerations)
    ]
    for at, knot in ((0, first), (-1, last)):
        for order, part in enumerate(rows if times[at] != knots[knot] else ()):
            part[at] = trajectory.sample(times[at], order)
    return Trajectory(trajectory.joint_names, times, *rows)


def followed_by(first: Trajectory, second: Trajectory) -> Trajectory:
    """Return `first`, and then `second`, which begins with the state that `first` ends in."""
    times = np.round(second.times[1:] - second.times[0] + first.times[-1], 9)
    rows = (
        np.vstack([getattr(first, part), getattr(second, part)[1:]])
        for part in ("positions", "velocities", "accelerations")
    )
    return Trajectory(first.joint_names, np.r_[first.times, times], *rows)
