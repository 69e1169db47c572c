"""Times, velocities and accelerations for a path given as points or as a spline. The validator must judge the result.

The points are split at pauses and at sharp corners. Each part gets a cubic spline, and TOPP times that. The path
parameter s is the least time to each point, so that a cap of one on s' keeps any given times as least times.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy  # which imports its slow parts only when they are used

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.timing.limits import TimingLimits
from komo_ros.timing.rescale import shortest_dt, with_dt
from komo_ros.timing.topp import Discretization, GeometricPath, time_parameterize
from komo_ros.timing.tuning import TUNING
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import APART, Trajectory, followed_by, from_spline

_STILL, _AT_REST = 1e-9, 1e-7  # the rounding of a position and of an acceleration
_SAMPLES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # along each line, where a cubic is furthest from it


def _corners(s: Array, points: Array) -> IntArray:
    """Return the inner points to stop at, since one curve through all points would leave the lines around these."""
    lines, ds = np.diff(points, axis=0), np.diff(s)
    curve = scipy.interpolate.CubicSpline(s, points, bc_type="natural")
    offsets = curve(s[:-1] + _SAMPLES[:, None] * ds) - points[:-1]
    shares = np.clip((offsets * lines).sum(axis=2) / np.square(lines).sum(axis=1), 0, 1)
    deviations = np.linalg.norm(offsets - shares[:, :, None] * lines, axis=2).max(axis=0)
    too_far = np.maximum(deviations[:-1], deviations[1:]) > TUNING.spline_share * TUNING.max_deviation
    turns = np.pad(np.linalg.norm(np.diff(lines / ds[:, None], axis=0), axis=1) * too_far, 1)
    return np.flatnonzero((turns[1:-1] > turns[:-2]) & (turns[1:-1] >= turns[2:])) + 1


def _between_corners(s: Array, points: Array) -> Iterator[tuple[Array, Array]]:
    """Yield in order the parts that one curve can follow. No two points in a row may be equal."""
    waiting = [(0, len(points) - 1)]
    while waiting:
        first, last = waiting.pop()
        part = s[first : last + 1], points[first : last + 1]
        if last - first > 1 and len(corners := first + _corners(*part)):
            waiting += reversed(list(itertools.pairwise([first, *corners, last])))
        else:
            yield part


def _rest_to_rest(s: Array, points: Array, limits: TimingLimits, check: Callable[[], object]) -> Trajectory:
    """Time one curve through the points, nowhere faster than their `s` in seconds."""
    s = (s - s[0]) * max(1.0, TUNING.min_duration / (s[-1] - s[0]))
    nodes = subdivided(s, np.full(len(s) - 1, max(TUNING.nodes_per_line, TUNING.min_nodes // (len(s) - 1))))
    curve = scipy.interpolate.CubicSpline(s, points, bc_type="natural")
    path = GeometricPath(nodes, curve(nodes), np.isin(nodes, s[[0, -1]]))
    room = (1 - TUNING.spline_share) * TUNING.max_deviation
    wanted = Discretization(lambda q: q, room / 2, max_steps=TUNING.max_steps, dt=TUNING.points_dt)
    timed = time_parameterize(path, np.ones(len(nodes)), limits, wanted, check)
    if len(timed.spline.controls) == wanted.max_steps and wanted.error(path, timed.s) > room:
        raise InvalidInput(f"the path takes {timed.seconds:.3g} s without a stop, which is too long to be timed")
    timed.spline.controls[-3:] = points[-1]
    dt = max(float(np.diff(timed.s).max()), shortest_dt(timed.spline, limits))  # the first keeps s' <= 1
    return from_spline(limits.world.joint_names, with_dt(timed.spline, dt))


def retime(
    points: Array, limits: TimingLimits, times: Array | None = None, check: Callable[[], object] = lambda: None
) -> Trajectory:
    """Return a motion through two or more points (P, n), from rest to rest. It stops at corners that it cannot round.

    With rising `times`, no part takes less than it is given, and pauses are kept. `check` may raise to cancel.
    """
    lines = np.abs(np.diff(points, axis=0))
    moves, ds = lines.max(axis=1) > _STILL, (lines / limits.joints.velocity).max(axis=1)
    if times is not None:
        ds = np.maximum(ds, np.diff(times))
    elif moves.any():
        points, ds, moves = points[np.r_[True, moves]], ds[moves], moves[moves]
    s, parts = np.r_[0.0, np.cumsum(ds)], []
    for first, last in itertools.pairwise([0, *(np.flatnonzero(np.diff(moves)) + 1), len(moves)]):
        if moves[first]:
            curves = _between_corners(s[first : last + 1], points[first : last + 1])
            parts += [_rest_to_rest(*curve, limits, check) for curve in curves]
        else:
            pause, rest = np.array([0.0, max(s[last] - s[first], TUNING.min_duration)]), np.zeros((2, points.shape[1]))
            parts.append(Trajectory(limits.world.joint_names, pause, points[[first, last]], rest, rest))
    while len(parts) > 1:  # in pairs, so that many parts are not copied many times
        parts = [functools.reduce(followed_by, parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


def time_optimal(spline: Spline, limits: TimingLimits, max_steps: int, check: Callable[[], object]) -> Spline | None:
    """Return a spline on the path of another from rest to rest, slow only where a limit asks for that.

    Return None if nothing is to be gained: it goes nowhere, or no frame is limited and the efforts hardly slow it.
    """
    by_joints = shortest_dt(spline, TimingLimits(*limits[:2]))
    if by_joints < TUNING.min_dt or (not limits.frames and spline.dt <= TUNING.worth_retiming * by_joints):
        return None
    curve = from_spline(limits.world.joint_names, spline)
    states = curve.sample(subdivided(curve.times, np.full(len(spline.controls), TUNING.spline_samples)))
    s = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(states, axis=0) / limits.joints.velocity, axis=1))]
    shortest = TUNING.shortest_line * s[-1]
    kept = np.unique(np.r_[s.searchsorted(np.arange(0, s[-1] - 2 * shortest, shortest)), len(s) - 1])
    kept = kept[np.r_[True, np.diff(s[kept[:-1]]) > shortest / 2, True]]
    path = GeometricPath(s[kept], states[kept], np.isin(kept, kept[[0, -1]]))
    wanted = Discretization(lambda q: q, TUNING.spline_deviation, max_steps=max_steps, dt=TUNING.points_dt)
    timed = time_parameterize(path, np.full(len(kept), 1e3), limits, wanted, check).spline
    timed.controls[-3:] = spline.controls[-1]
    return timed._replace(start=spline.start)


def completed(
    times: Array | None, points: Array, velocities: Array | None, accelerations: Array | None, limits: TimingLimits
) -> Trajectory:
    """Return a trajectory as it is if no part is missing, and else timed on the path that a controller would draw.

    Accelerations that do not end at zero, as MoveIt's own timing leaves them, count as missing.
    """
    if times is not None and velocities is not None:
        if accelerations is not None and np.abs(accelerations[-1]).max() <= _AT_REST:
            return Trajectory(limits.world.joint_names, times, points, velocities, accelerations)
        if velocities.any() and len(times) <= TUNING.max_cubics:
            cubics = scipy.interpolate.CubicHermiteSpline(times, points, velocities)
            times = subdivided(times, np.full(len(times) - 1, TUNING.nodes_per_line))
            points = np.vstack([cubics(times[:-1]), points[-1]])
    return retime(points, limits, times)


def with_more_points(trajectory: Trajectory, counts: IntArray) -> Trajectory:
    """Return the same curve with each piece cut into its count of parts, as far as those stay `APART`."""
    counts = np.clip(counts, 1, np.maximum(np.diff(trajectory.times) // APART, 1)).astype(np.int64)
    times, old = np.round(subdivided(trajectory.times, counts), 9), np.r_[0, np.cumsum(counts)]
    rows = [trajectory.sample(times, order) for order in range(3)]
    rows[0][old], rows[1][old], rows[2][old] = trajectory.positions, trajectory.velocities, trajectory.accelerations
    return Trajectory(trajectory.joint_names, times, *rows)
