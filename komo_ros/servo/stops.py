"""The trajectories that the servo proposes. Each goes on for one period, and then stops.

A trajectory that is not replaced runs out: each step cuts a period off its front. Its points lie on whole periods, or
well between them, so that no cut leaves a piece so short that rounding shows in its acceleration.
"""

import math

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inline_kernel, lean_kernel
from komo_ros.servo.tuning import TUNING
from komo_ros.trajectory.spline import Start
from komo_ros.trajectory.trajectory import Trajectory

_ROUNDING = 1e-8  # seconds
_NEAR_A_CUT = 2e-4  # seconds within which a point is moved onto a whole period
_QUINTIC_PEAKS = np.array([[15 / 8], [10 / math.sqrt(3)], [60.0]])  # the rates of a unit move from rest to rest


@inline_kernel
def _periods(seconds: float, period: float) -> float:
    return float(np.ceil(seconds / period - 1e-9))


@lean_kernel
def _stop_timing(state: Array, limits: Array, period: float, least: float) -> tuple[float, float, float]:
    """Return the periods of a stop's three phases, from a velocity and acceleration (2, n), within `limits` (2, n).

    All joints ramp to a steady deceleration, hold it, and ramp it down together, so the stop is nearly a straight line.
    It would take `least` seconds or more at that deceleration. Ever longer first ramps are tried, and one that takes
    twice as long as the limits of acceleration and jerk call for always serves.
    """
    best, longest, first = (np.inf, 0.0, 0.0), 0.0, 1.0
    for j in range(state.shape[1]):
        longest = max(longest, 2.0 * limits[0, j] / limits[1, j])
    while first < best[0] + best[1] + best[2]:
        ramp, braking, by_jerk = first * period, least, 0.0
        for j in range(state.shape[1]):
            left = state[0, j] + 0.5 * ramp * state[1, j]
            hardest = min(limits[0, j], ramp * limits[1, j] - np.sign(left) * state[1, j])
            braking = max(braking, abs(left) / hardest if hardest > 0.0 else np.inf)
            by_jerk = max(by_jerk, abs(left) / limits[1, j])
        braking = max(braking, 0.25 * ramp + math.sqrt(ramp * ramp / 16.0 + 0.5 * by_jerk))
        last = max(_periods(by_jerk / braking, period), 1.0)
        steady = max(_periods(braking, period) - (first + last) // 2, 0.0)
        braking, fits = period * (steady + 0.5 * (first + last)), braking < np.inf
        for j in range(state.shape[1]):
            change = (state[0, j] + 0.5 * ramp * state[1, j]) / braking + state[1, j]
            fits &= abs(change) <= ramp * limits[1, j] * (1.0 + 1e-9)
        is_longest = ramp >= longest
        if (fits or (is_longest and best[0] == np.inf)) and first + steady + last < best[0] + best[1] + best[2]:
            best = first, steady, last
        if is_longest:
            break
        first = np.ceil(first * TUNING.ramp_growth)
    return best


def _integrated(names: tuple[str, ...], start: Start, lengths: list[float], accelerations: list[Array]) -> Trajectory:
    """Return the motion whose acceleration changes evenly to each of these in turn, and that is then at rest."""
    h, a = np.array(lengths)[:, None], np.array([start.acceleration, *accelerations])
    v = np.concatenate([start.velocity[None], h * (a[:-1] + a[1:]) / 2]).cumsum(axis=0)
    q = np.concatenate([start.position[None], h * (v[:-1] + h * (a[:-1] / 3 + a[1:] / 6))]).cumsum(axis=0)
    v[-1] = 0.0
    return Trajectory(names, np.array([0.0, *lengths]).cumsum().round(9), q, v, a)


def straight_stop(
    names: tuple[str, ...], start: Start, lead: Array | None, limits: Array, period: float, braking_time: float
) -> Trajectory:
    """Return a period that ends at the acceleration `lead`, and a stop within `limits` (2, n) on it and on the jerk.

    With no lead, it begins at once. It is no quicker than a steady deceleration over `braking_time` would be.
    """
    _, velocity, acceleration = start
    lengths, accelerations = list[float](), list[Array]()
    if lead is not None:
        lengths, accelerations = [period], [lead]
        velocity, acceleration = velocity + period * (acceleration + lead) / 2, lead
    limits = np.array([np.maximum(limits[0], np.abs(acceleration)), limits[1]])
    phases = _stop_timing(np.array([velocity, acceleration]), limits, period, float(braking_time))
    first, steady, last = (period * count for count in phases)
    braking = -(velocity + first * acceleration / 2) / (steady + (first + last) / 2)
    lengths += [first, steady, last] if steady else [first, last]
    accelerations += [braking] * (1 + bool(steady)) + [np.zeros(len(braking))]
    return _integrated(names, start, lengths, accelerations)


def standing(names: tuple[str, ...], q: Array, period: float) -> Trajectory:
    """Return one period at rest."""
    return short_move(names, q, q, period)


def short_move(names: tuple[str, ...], first: Array, last: Array, seconds: float) -> Trajectory:
    """Return one quintic from rest to rest."""
    rest = np.zeros((2, len(first)))
    return Trajectory(names, np.array([0.0, seconds]), np.array([first, last]), rest, rest)


def short_move_time(travel: Array, limits: Array) -> float:
    """Return the least seconds of such a move, within `limits` (3, n) of velocity, acceleration and jerk."""
    return float(((_QUINTIC_PEAKS * np.abs(travel) / limits).max(axis=1) ** (1 / np.arange(1, 4))).max())


def _at(trajectory: Trajectory, times: Array, first: float) -> Trajectory:
    """Return the states at `times`, counted from `first`. At the trajectory's own points they are those points."""
    knots = trajectory.times
    own = np.minimum(knots.searchsorted(times - _ROUNDING), len(knots) - 1)
    rows = [part[own] for part in (trajectory.positions, trajectory.velocities, trajectory.accelerations)]
    if (between := knots[own] > times + _ROUNDING).any():
        for order, part in enumerate(rows):
            part[between] = trajectory.sample(times[between], order)
    return Trajectory(trajectory.joint_names, (times - first).round(9), *rows)


def remainder(trajectory: Trajectory, seconds: float, period: float) -> Trajectory:
    """Return the same curve from a whole number of periods on. After its end, the robot stands."""
    later = trajectory.times[trajectory.times > seconds + _ROUNDING]
    if not len(later):
        return standing(trajectory.joint_names, trajectory.positions[-1], period)
    return _at(trajectory, np.concatenate([[seconds], later]), seconds)


def state_after(trajectory: Trajectory, seconds: float) -> Start:
    """Return the state with which the remainder begins."""
    if abs(trajectory.times[1] - seconds) <= _ROUNDING:
        return Start(trajectory.positions[1], trajectory.velocities[1], trajectory.accelerations[1])
    rest = _at(trajectory, np.array([seconds, seconds + 1.0]), seconds)
    return Start(rest.positions[0], rest.velocities[0], rest.accelerations[0])


def on_periods(trajectory: Trajectory, period: float) -> Trajectory:
    """Return nearly the same curve, with no point just beside a whole period. It ends on one."""
    counts = trajectory.times / period
    snapped = np.where(np.abs(counts - counts.round()) < _NEAR_A_CUT / period, counts.round(), counts)
    counts = np.unique(np.append(snapped, max(np.ceil(counts[-1] - _ROUNDING / period), 1.0)))
    return _at(trajectory, period * counts, 0.0)
