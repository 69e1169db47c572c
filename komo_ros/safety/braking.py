"""Stopping a motion early, within the limits."""

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.kinematics.kinematics import Limits
from komo_ros.motion.spline import Start
from komo_ros.safety.trajectory import Trajectory
from komo_ros.safety.validator import limit_fault, prove_free

_DELAYS = (0.0, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6, 1.0, 2.0, 4.0)  # seconds on the old path before leaving it
_RAMPS = (0.08, 0.02)  # seconds from one acceleration to another
_APART = 2e-3  # seconds between two points, at least
_ENOUGH_CLEARANCE = 1e-4

_Point = tuple[float, Array, Array, Array]


def _trajectory(names: tuple[str, ...], points: list[_Point]) -> Trajectory:
    times, *rows = (np.array(part) for part in zip(*points, strict=True))
    return Trajectory(names, np.round(times - times[0], 9), *rows)


def _stretch(trajectory: Trajectory, begin: float, end: float) -> list[_Point]:
    """Return points that give the same curve from `begin` to `end`. Either may move a little to meet a point."""
    knots = trajectory.times
    begin, end = (
        float(knots[at]) if abs(knots[at := np.abs(knots - t).argmin()] - t) < _APART else round(t, 9)
        for t in (begin, end)
    )
    times = np.unique([begin, *knots[(knots > begin) & (knots < end)], end])
    return list(zip(times.tolist(), *(trajectory.sample(times, order) for order in range(3)), strict=True))


def _stopping(first: _Point, limits: Limits, ramp: float) -> list[_Point]:
    """Return the points after `first`: all joints ramp to a steady deceleration, hold it, and come to rest together."""
    time, position, velocity, acceleration = first
    ramp = round(max(ramp, float(((np.abs(acceleration) + limits.acceleration) / limits.jerk).max())) + 1e-6, 6)
    to_lose = velocity + acceleration * ramp / 2
    hold = round(max(float((np.abs(to_lose) / limits.acceleration).max()) - ramp, 0.0) + _APART, 6)
    steady, points = -to_lose / (ramp + hold), []
    for span, reached in ((ramp, steady), (hold, steady), (ramp, np.zeros_like(steady))):
        position = position + span * velocity + span**2 * (2 * acceleration + reached) / 6
        time, velocity, acceleration = time + span, velocity + span * (acceleration + reached) / 2, reached
        points.append((time, position, velocity, acceleration))
    points[-1] = (time, position, acceleration, acceleration)
    return points


def remainder(trajectory: Trajectory, time: float) -> Trajectory:
    """Return the same curve from `time` on, with its times counted from there."""
    time = min(max(time, 0.0), trajectory.duration - min(2 * _APART, trajectory.duration))
    points = _stretch(trajectory, time, trajectory.duration)
    return _trajectory(trajectory.joint_names, points) if len(points) > 1 else trajectory


def obstruction(world: World, trajectory: Trajectory) -> str:
    """Return what a trajectory would hit, or nothing."""
    if contact := world.contact(trajectory.positions[0]):
        return str(contact)
    return prove_free(world, trajectory, lambda: None, _ENOUGH_CLEARANCE).fault


def stop_from(world: World, state: Start) -> Trajectory:
    """Return the quickest smooth stop from any state. It is the only choice there, so it is not checked."""
    first = (0.0, *state)
    return _trajectory(world.joint_names, [first, *_stopping(first, world.limits, _RAMPS[0])])


def brake(world: World, rest: Trajectory, lead: float) -> Trajectory:
    """Return a motion that follows `rest` for at least `lead` seconds, and then stops within the limits.

    It is the earliest such stop that is proven free; at the latest that is `rest` itself. If all would hit
    something, it is the earliest.
    """
    own = world.limits
    limits = own._replace(
        lower=np.minimum(own.lower, rest.positions[0]), upper=np.maximum(own.upper, rest.positions[0])
    )
    earliest = None
    for branch in (lead + delay for delay in _DELAYS if lead + delay < rest.duration):
        followed = _stretch(rest, 0.0, branch)
        for ramp in _RAMPS:
            stop = _trajectory(rest.joint_names, followed + _stopping(followed[-1], limits, ramp))
            if stop.duration < rest.duration and not limit_fault(stop, limits):
                if not obstruction(world, stop):
                    return stop
                earliest = earliest or stop
    return earliest if earliest is not None and obstruction(world, rest) else rest
