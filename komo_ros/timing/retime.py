"""Times, velocities and accelerations for a path that lacks them. The validator judges the result like any other."""

import functools
import itertools

import numpy as np
from scipy.interpolate import CubicSpline

from komo_ros.common.arrays import Array, IntArray
from komo_ros.kinematics.kinematics import Limits
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import APART, Trajectory, followed_by, pieces_of

STRAY = 5e-3  # radians or metres by which the curve may leave the straight line between two points
_STILL, _BRIEF = 1e-9, 0.05  # radians or metres that are no motion, and the seconds that the least one takes
_RAMP_POINTS, _SPARE = 8, 1.001
_LOOKS = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # along each line


def slowed(trajectory: Trajectory, factor: float) -> Trajectory:
    """Return the same path, in `factor` times the time."""
    rates = trajectory.velocities / factor, trajectory.accelerations / factor**2
    return Trajectory(trajectory.joint_names, np.round(trajectory.times * factor, 9), trajectory.positions, *rates)


def _spline(marks: Array, points: Array) -> CubicSpline:
    return CubicSpline(marks, points, bc_type="natural")


def _corners(marks: Array, points: Array) -> IntArray:
    """Return the inner points to stop at, since one curve through them all would leave the lines around these."""
    lines, spans = np.diff(points, axis=0), np.diff(marks)
    seen = _spline(marks, points)(marks[:-1] + _LOOKS[:, None] * spans) - points[:-1]
    along = np.clip((seen * lines).sum(axis=2) / np.square(lines).sum(axis=1), 0, 1)
    strays = np.linalg.norm(seen - along[:, :, None] * lines, axis=2).max(axis=0)
    bends = np.linalg.norm(np.diff(lines / spans[:, None], axis=0), axis=1)
    bends = np.pad(bends * (np.maximum(strays[:-1], strays[1:]) > 0.8 * STRAY), 1)
    return np.flatnonzero((bends[1:-1] > bends[:-2]) & (bends[1:-1] >= bends[2:])) + 1


def _sweep(names: tuple[str, ...], marks: Array, points: Array, limits: Limits) -> Trajectory:
    """Run through points from rest to rest, within the limits, and nowhere faster than their `marks` in seconds."""
    marks = (marks - marks[0]) * max(1.0, _BRIEF / (marks[-1] - marks[0]))
    spline, length = _spline(marks, points), marks[-1]
    speeds = np.abs(spline(marks, 1)).max(axis=0)
    needed = max((1.5 * speeds / limits.acceleration).max(), np.sqrt(6 * speeds / limits.jerk).max(), _BRIEF)
    ramp = min(needed, length)

    def clock(times: Array) -> tuple[Array, Array, Array]:
        """Return the mark at each time and its two rates. Its pace rises to one over a ramp, and falls over another."""
        up, down = np.clip(times / ramp, 0, 1), np.clip((times - length) / ramp, 0, 1)
        place = ramp * (up**3 - up**4 / 2 - down**3 + down**4 / 2) + np.maximum(times - ramp, 0)
        return place, up**2 * (3 - 2 * up) - down**2 * (3 - 2 * down), 6 * (up - up**2 - down + down**2) / ramp

    rising = np.linspace(0, ramp, _RAMP_POINTS + 1)
    table = np.r_[np.linspace(0, ramp, 200), np.linspace(length, length + ramp, 200)]
    times = np.r_[rising, length + rising, np.interp(marks, clock(table)[0], table)]
    cells = max(round((length + ramp) / APART), 1)
    times = np.round(np.unique(np.round(times / (length + ramp) * cells)) * (length + ramp) / cells, 9)
    place, pace, push = (part[:, None] for part in clock(times))
    positions, slopes, bends = (spline(place[:, 0], order) for order in range(3))
    velocities, accelerations = slopes * pace, bends * pace**2 + slopes * push
    positions[[0, -1]], velocities[[0, -1]], accelerations[[0, -1]] = points[[0, -1]], 0.0, 0.0
    draft = Trajectory(names, times, positions, velocities, accelerations)
    controls, peaks = pieces_of(draft), np.zeros((3, len(names)))
    for order in range(3):  # each rate is a Bezier curve too, and keeps within its control points
        controls = (5 - order) * np.diff(controls, axis=1) / np.diff(times)[:, None, None]
        peaks[order] = np.abs(controls).max(axis=(0, 1))
    shares = (peaks / (limits.velocity, limits.acceleration, limits.jerk)).max(axis=1)
    return slowed(draft, _SPARE * max(1.0, float((shares ** (1 / np.arange(1, 4))).max())))


def _sweeps(names: tuple[str, ...], marks: Array, points: Array, limits: Limits) -> list[Trajectory]:
    """Return motions through points of which no two in a row are equal."""
    done, waiting = [], [(0, len(points) - 1)]
    while waiting:
        first, last = waiting.pop()
        part = slice(first, last + 1)
        stops = [first, *(first + _corners(marks[part], points[part])), last]
        if len(stops) == 2:
            done.append(_sweep(names, marks[part], points[part], limits))
        else:
            waiting += zip(stops[-2::-1], stops[:0:-1], strict=True)
    return done


def retimed(names: tuple[str, ...], points: Array, times: Array | None, limits: Limits) -> Trajectory:
    """Return a motion through two or more points (P, n), from rest to rest. It stops at corners that it cannot round.

    With rising `times`, no stretch takes less than it is given, and pauses are kept.
    """
    lines = np.abs(np.diff(points, axis=0))
    moves, spans = lines.max(axis=1) > _STILL, (lines / limits.velocity).max(axis=1)
    if times is None:
        if moves.any():
            points, spans, moves = points[np.r_[True, moves]], spans[moves], moves[moves]
    else:
        spans = np.maximum(spans, np.diff(times))
    marks, parts = np.r_[0.0, np.cumsum(spans)], []
    turns = [0, *(np.flatnonzero(np.diff(moves)) + 1), len(moves)]
    for first, last in itertools.pairwise(turns):
        if moves[first]:
            parts += _sweeps(names, marks[first : last + 1], points[first : last + 1], limits)
        else:
            pause, rest = np.array([0.0, max(marks[last] - marks[first], _BRIEF)]), np.zeros((2, len(names)))
            parts.append(Trajectory(names, pause, points[[first, last]], rest, rest))
    while len(parts) > 1:  # in pairs, so that many parts are not copied many times
        parts = [functools.reduce(followed_by, parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


def with_more_points(trajectory: Trajectory, counts: IntArray) -> Trajectory:
    """Return the same curve with each piece cut into its count of parts, as far as those stay `APART`."""
    counts = np.clip(counts, 1, np.maximum(np.diff(trajectory.times) // APART, 1)).astype(np.int64)
    times, old = np.round(subdivided(trajectory.times, counts), 9), np.r_[0, np.cumsum(counts)]
    rows = [trajectory.sample(times, order) for order in range(3)]
    rows[0][old], rows[1][old], rows[2][old] = trajectory.positions, trajectory.velocities, trajectory.accelerations
    return Trajectory(trajectory.joint_names, times, *rows)
