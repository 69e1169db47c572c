"""Path-consistent braking: the robot stops on its trajectory, so what was proven of the path still holds.

The stop is q(s(t)), where q is the running trajectory and s(t) a time scaling whose rate s' falls from one to zero. A
joint then has the acceleration q'' s'^2 + q' s''. Each step takes the hardest s'' from which one more step can return
to s'' = 0 within the limits. There any rate up to one keeps them, so a step can always be taken. That holds for torques
too, which then lie between those of the running trajectory and those that hold the robot still.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, read_only
from komo_ros.jit.decorators import inner_kernel, kernel
from komo_ros.kinematics.dynamics import Dynamics, write_torques
from komo_ros.kinematics.kinematics import Limits
from komo_ros.kinematics.tree import BODY, MASS
from komo_ros.timing.tuning import TUNING
from komo_ros.trajectory.trajectory import APART, PiecewiseQuintic, Trajectory, evaluate
from komo_ros.validation.efforts import Overload, peak_torques
from komo_ros.validation.limits import limit_violation

_Scaling = tuple[float, float, float]  # s, s' and s''
_Efforts = tuple[Dynamics, Array, Array]  # with its scratch, and room (5, n) for a state and two sets of torques
_NO_DYNAMICS = Dynamics(read_only(np.zeros(0, BODY)), np.zeros(0, MASS), np.zeros(3), np.zeros(0))


class StopTrajectory(NamedTuple):
    """`trajectory` has the running curve's times until it slows. `s` is the running curve's time at each point."""

    trajectory: Trajectory
    s: Array


@inner_kernel
def _after(scaling: _Scaling, ddds: float, t: float) -> _Scaling:
    s, ds, dds = scaling
    return s + t * (ds + t * (dds / 2 + t * ddds / 6)), ds + t * (dds + t * ddds / 2), dds + t * ddds


@inner_kernel
def _keeps(curve: PiecewiseQuintic, bounds: Array, scaling: _Scaling, ddds: float, step: float, q: Array) -> bool:
    """Return whether one step keeps `bounds` (2, n) on acceleration and jerk, or what the curve itself takes."""
    for sample in range(TUNING.brake_samples + 1):
        s, ds, dds = _after(scaling, ddds, step * sample / TUNING.brake_samples)
        evaluate(curve, s, q)
        for j in range(q.shape[1]):
            acceleration, jerk = q[2, j] * ds**2, q[3, j] * ds**3
            if abs(acceleration + q[1, j] * dds) > max(bounds[0, j], abs(acceleration)):
                return False
            if abs(jerk + 3 * q[2, j] * ds * dds + q[1, j] * ddds) > max(bounds[1, j], abs(jerk)):
                return False
    return True


@inner_kernel
def _has_torque(
    curve: PiecewiseQuintic, efforts: _Efforts, scaling: _Scaling, ddds: float, step: float, q: Array
) -> bool:
    """Return whether one step keeps the effort limits, or takes no more than it would at a steady rate."""
    dynamics, scratch, work = efforts
    state, steady, braking = work[:3], work[3], work[4]
    for sample in range(1, TUNING.brake_effort_samples + 1 if len(dynamics.limits) else 0):
        s, ds, dds = _after(scaling, ddds, step * sample / TUNING.brake_effort_samples)
        evaluate(curve, s, q)
        for j in range(q.shape[1]):
            state[0, j], state[1, j], state[2, j] = q[0, j], q[1, j] * ds, q[2, j] * ds**2
        write_torques(dynamics, state, scratch, steady)
        for j in range(q.shape[1]):
            state[2, j] += q[1, j] * dds
        write_torques(dynamics, state, scratch, braking)
        for j in range(q.shape[1]):
            if abs(braking[j]) > max(dynamics.limits[j], abs(steady[j])):
                return False
    return True


@inner_kernel
def _is_allowed(
    curve: PiecewiseQuintic, bounds: Array, efforts: _Efforts, scaling: _Scaling, ddds: float, step: float, q: Array
) -> bool:
    return _keeps(curve, bounds, scaling, ddds, step, q) and _has_torque(curve, efforts, scaling, ddds, step, q)


@kernel
def _slow_down(
    curve: PiecewiseQuintic, bounds: Array, efforts: _Efforts, begin: float, step: float, scalings: Array
) -> int:
    """Write s and its three derivatives at each step to `scalings` (K, 4). Return how many; zero if K is too few."""
    scaling, q = (begin, 1.0, 0.0), np.empty((4, bounds.shape[1]))
    for count in range(len(scalings)):
        scalings[count, 0], scalings[count, 1], scalings[count, 2] = scaling
        if scaling[1] < 1e-12 or scaling[0] >= curve.times[-1]:
            return count + 1
        # The hardest s'' leaves no speed once it has returned to zero.
        kept, broken = 0.0, min(-scaling[1] / step - scaling[2] / 2, 0.0)
        for halving in range(TUNING.brake_bisections):
            dds = (kept + broken) / 2 if halving else broken
            ddds = (dds - scaling[2]) / step
            if _is_allowed(curve, bounds, efforts, scaling, ddds, step, q) and _is_allowed(
                curve, bounds, efforts, _after(scaling, ddds, step), -dds / step, step, q
            ):
                kept = dds
            else:
                broken = dds
            if kept == broken:
                break
        scalings[count, 3] = (kept - scaling[2]) / step
        s, ds, _ = _after(scaling, scalings[count, 3], step)
        scaling = s, ds, kept
    return 0


@kernel
def _retimed(curve: PiecewiseQuintic, scalings: Array, step: float, s_values: Array, times: Array) -> Array:
    """Return the state (3, P, n) at each of `s_values`, and write to `times` how long braking takes to get there."""
    q, rows, k = np.empty((4, curve.powers.shape[2])), np.empty((3, len(s_values), curve.powers.shape[2])), 0
    for p in range(len(s_values)):
        while k + 1 < len(scalings) and scalings[k + 1, 0] <= s_values[p]:
            k += 1
        scaling, low, high = (scalings[k, 0], scalings[k, 1], scalings[k, 2]), 0.0, step
        for _ in range(48 if s_values[p] > scaling[0] else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if _after(scaling, scalings[k, 3], middle)[0] < s_values[p] else (low, middle)
        low = np.rint(1e9 * low) / 1e9  # a message has whole nanoseconds
        times[p] = k * step + low + min(s_values[p] - scaling[0], 0.0)
        s, ds, dds = _after(scaling, scalings[k, 3], low)
        evaluate(curve, s if s_values[p] > scaling[0] else s_values[p], q)
        for j in range(q.shape[1]):
            rows[0, p, j], rows[1, p, j], rows[2, p, j] = q[0, j], q[1, j] * ds, q[2, j] * ds**2 + q[1, j] * dds
    return rows


def _points(
    names: tuple[str, ...], curve: PiecewiseQuintic, scalings: Array, step: float, since: float
) -> StopTrajectory:
    """Put a point wherever the jerk may change: at the curve's own, and at each step of the time scaling."""
    knots, end = curve.times, min(scalings[-1, 0], curve.times[-1])
    own = knots[max(np.searchsorted(knots, since, "right") - 1, 0) : np.searchsorted(knots, end)]
    s_values = np.r_[own, scalings[(scalings[:, 0] < end) & (np.diff(scalings[:, 3], prepend=0.0) != 0), 0]]
    order = s_values.argsort(kind="stable")
    s_values, is_own = np.r_[s_values[order], end], np.r_[order < len(own), True]
    rows = _retimed(curve, scalings, step, s_values, times := np.empty(len(s_values)))
    crowded = np.diff(times) < APART
    kept = is_own | ~(np.r_[False, crowded] | np.r_[crowded, False])
    if end < knots[-1] and len(s_values) > 2:
        kept[-2] &= not crowded[-1]
    rows[1:, -1] = 0.0
    s_values, times, rows = s_values[kept], times[kept], rows[:, kept]
    while True:  # the slowed curve is no quintic, so a long piece needs points between
        trajectory = Trajectory(names, np.round(scalings[0, 0] + times, 9), *rows)
        middles = (s_values[:-1] + s_values[1:]) / 2
        exact = _retimed(curve, scalings, step, middles, when := np.empty(len(middles)))
        too_far = np.abs(trajectory.sample(scalings[0, 0] + when) - exact[0]).max(axis=1) > TUNING.brake_deviation
        if not len(after := np.flatnonzero(too_far & (np.minimum(when - times[:-1], times[1:] - when) > APART))):
            return StopTrajectory(trajectory, s_values)
        s_values, times = np.insert(s_values, after + 1, middles[after]), np.insert(times, after + 1, when[after])
        rows = np.insert(rows, after + 1, exact[:, after], axis=1)


def brake(
    names: tuple[str, ...],
    curve: PiecewiseQuintic,
    limits: Limits,
    since: float,
    begin: float,
    dynamics: Dynamics | None = None,
) -> StopTrajectory | None:
    """Return a motion that is the curve from `since` or earlier until `begin`, and then stops on it within the limits.

    Where the curve leaves no room to slow down it is followed, at the latest to its end. With `dynamics`, the stop
    keeps the effort limits too.
    """
    stops = limits.velocity / limits.acceleration
    ramps = np.maximum(limits.acceleration / limits.jerk, stops / TUNING.brake_usual_steps)
    step, scalings = round(max(TUNING.brake_min_step, float(ramps.max())), 6), np.empty((TUNING.brake_max_steps, 4))
    # The path is the curve's, so only the rates are in question.
    rates = limits._replace(lower=np.full(len(names), -np.inf), upper=np.full(len(names), np.inf))
    for share, delay in TUNING.brake_tries:
        first = min(round(begin + delay, 6), curve.times[-1])
        bounds = share * np.array([limits.acceleration, limits.jerk])
        scalings[:] = 0.0
        model = dynamics._replace(limits=share * dynamics.limits) if dynamics else _NO_DYNAMICS
        efforts = model, model.scratch(), np.empty((5, len(names)))
        if count := _slow_down(curve, bounds, efforts, float(first), step, scalings):
            stop = _points(names, curve, scalings[:count], step, min(since, first - 2 * APART))
            overload = dynamics and peak_torques(dynamics, stop.trajectory, float(first))
            if not limit_violation(stop.trajectory, rates) and not isinstance(overload, Overload):
                return stop
    return None
