"""Stopping early without leaving the curve: only its clock slows down, so what was proven of the path still holds.

The clock has a reading, a rate that falls from one to zero, and a bend, the rate's slope. A joint then has the
acceleration q'' rate^2 + q' bend. Each step takes the hardest bend from which one more step can return to no bend
within the limits. With no bend any rate up to one keeps them, so a step can always be taken. Nothing reads the scene.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inner_kernel, kernel
from komo_ros.kinematics.kinematics import Limits
from komo_ros.trajectory.trajectory import APART, PiecewiseQuintic, Trajectory, evaluate
from komo_ros.validation.limits import limit_violation

_SHORTEST_STEP = 0.04  # seconds from one bend to the next
_USUAL_STEPS, _MOST_STEPS = 50, 2000
_SAMPLES, _HALVINGS = 16, 8
_STRAY = 1e-6  # radians or metres off the curve, halfway between two points
# A share of the limits, and seconds of delay. The next is tried if the points pass a limit between two samples.
_TRIES = ((0.97, 0.0), (0.9, 0.005), (0.8, 0.011), (0.6, 0.023), (0.9, 0.05), (0.9, 0.1), (0.9, 0.2), (0.9, 0.4))

_Clock = tuple[float, float, float]


class StopTrajectory(NamedTuple):
    """`trajectory` has the running curve's times until it slows. `places` are its points' times on that curve."""

    trajectory: Trajectory
    places: Array


@inner_kernel
def _after(clock: _Clock, slope: float, t: float) -> _Clock:
    reading, rate, bend = clock
    return reading + t * (rate + t * (bend / 2 + t * slope / 6)), rate + t * (bend + t * slope / 2), bend + t * slope


@inner_kernel
def _keeps(curve: PiecewiseQuintic, bounds: Array, clock: _Clock, slope: float, step: float, q: Array) -> bool:
    """Return whether one step keeps `bounds` (2, n) on acceleration and jerk, or what the curve itself takes."""
    for sample in range(_SAMPLES + 1):
        reading, rate, bend = _after(clock, slope, step * sample / _SAMPLES)
        evaluate(curve, reading, q)
        for j in range(q.shape[1]):
            acceleration, jerk = q[2, j] * rate**2, q[3, j] * rate**3
            if abs(acceleration + q[1, j] * bend) > max(bounds[0, j], abs(acceleration)):
                return False
            if abs(jerk + 3 * q[2, j] * rate * bend + q[1, j] * slope) > max(bounds[1, j], abs(jerk)):
                return False
    return True


@kernel
def _slow_down(curve: PiecewiseQuintic, bounds: Array, begin: float, step: float, clocks: Array) -> int:
    """Write the clock and the bend's slope at each step to `clocks` (K, 4). Return how many; zero if K is too few."""
    clock, q = (begin, 1.0, 0.0), np.empty((4, bounds.shape[1]))
    for count in range(len(clocks)):
        clocks[count, 0], clocks[count, 1], clocks[count, 2] = clock
        if clock[1] < 1e-12 or clock[0] >= curve.times[-1]:
            return count + 1
        # The hardest bend leaves no rate once it has returned to zero.
        kept, broken = 0.0, min(-clock[1] / step - clock[2] / 2, 0.0)
        for halving in range(_HALVINGS):
            bend = (kept + broken) / 2 if halving else broken
            slope = (bend - clock[2]) / step
            if _keeps(curve, bounds, clock, slope, step, q) and _keeps(
                curve, bounds, _after(clock, slope, step), -bend / step, step, q
            ):
                kept = bend
            else:
                broken = bend
            if kept == broken:
                break
        clocks[count, 3] = (kept - clock[2]) / step
        reading, rate, _ = _after(clock, clocks[count, 3], step)
        clock = reading, rate, kept
    return 0


@kernel
def _retimed(curve: PiecewiseQuintic, clocks: Array, step: float, places: Array, times: Array) -> Array:
    """Return the state (3, P, n) at each place on the curve, and write to `times` how long the brake takes to it."""
    q, rows, k = np.empty((4, curve.powers.shape[2])), np.empty((3, len(places), curve.powers.shape[2])), 0
    for p in range(len(places)):
        while k + 1 < len(clocks) and clocks[k + 1, 0] <= places[p]:
            k += 1
        clock, low, high = (clocks[k, 0], clocks[k, 1], clocks[k, 2]), 0.0, step
        for _ in range(48 if places[p] > clock[0] else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if _after(clock, clocks[k, 3], middle)[0] < places[p] else (low, middle)
        low = np.rint(1e9 * low) / 1e9  # a message has whole nanoseconds
        times[p] = k * step + low + min(places[p] - clock[0], 0.0)
        reading, rate, bend = _after(clock, clocks[k, 3], low)
        evaluate(curve, reading if places[p] > clock[0] else places[p], q)
        for j in range(q.shape[1]):
            rows[0, p, j], rows[1, p, j], rows[2, p, j] = q[0, j], q[1, j] * rate, q[2, j] * rate**2 + q[1, j] * bend
    return rows


def _points(
    names: tuple[str, ...], curve: PiecewiseQuintic, clocks: Array, step: float, since: float
) -> StopTrajectory:
    """Put a point wherever the jerk may change: at the curve's own, and at each of the clock's steps."""
    knots, end = curve.times, min(clocks[-1, 0], curve.times[-1])
    own = knots[max(np.searchsorted(knots, since, "right") - 1, 0) : np.searchsorted(knots, end)]
    places = np.r_[own, clocks[(clocks[:, 0] < end) & (np.diff(clocks[:, 3], prepend=0.0) != 0), 0]]
    order = places.argsort(kind="stable")
    places, is_own = np.r_[places[order], end], np.r_[order < len(own), True]
    rows = _retimed(curve, clocks, step, places, times := np.empty(len(places)))
    crowded = np.diff(times) < APART
    kept = is_own | ~(np.r_[False, crowded] | np.r_[crowded, False])
    if end < knots[-1] and len(places) > 2:
        kept[-2] &= not crowded[-1]
    rows[1:, -1] = 0.0
    places, times, rows = places[kept], times[kept], rows[:, kept]
    while True:  # the slowed curve is no quintic, so a long piece needs points between
        trajectory = Trajectory(names, np.round(clocks[0, 0] + times, 9), *rows)
        middles = (places[:-1] + places[1:]) / 2
        exact = _retimed(curve, clocks, step, middles, when := np.empty(len(middles)))
        strays = np.abs(trajectory.sample(clocks[0, 0] + when) - exact[0]).max(axis=1) > _STRAY
        if not len(after := np.flatnonzero(strays & (np.minimum(when - times[:-1], times[1:] - when) > APART))):
            return StopTrajectory(trajectory, places)
        places, times = np.insert(places, after + 1, middles[after]), np.insert(times, after + 1, when[after])
        rows = np.insert(rows, after + 1, exact[:, after], axis=1)


def brake(
    names: tuple[str, ...], curve: PiecewiseQuintic, limits: Limits, since: float, begin: float
) -> StopTrajectory | None:
    """Return a motion that is the curve from `since` or earlier until `begin`, and then stops on it within the limits.

    Where the curve leaves no room to slow down it is followed, at the latest to its end.
    """
    ramps = np.maximum(limits.acceleration / limits.jerk, limits.velocity / limits.acceleration / _USUAL_STEPS)
    step, clocks = round(max(_SHORTEST_STEP, float(ramps.max())), 6), np.empty((_MOST_STEPS, 4))
    # The path is the curve's, so only the rates are in question.
    rates = limits._replace(lower=np.full(len(names), -np.inf), upper=np.full(len(names), np.inf))
    for share, delay in _TRIES:
        first, bounds = (
            min(round(begin + delay, 6), curve.times[-1]),
            share * np.array([limits.acceleration, limits.jerk]),
        )
        clocks[:] = 0.0
        if count := _slow_down(curve, bounds, float(first), step, clocks):
            stop = _points(names, curve, clocks[:count], step, min(since, first - 2 * APART))
            if not limit_violation(stop.trajectory, rates):
                return stop
    return None
