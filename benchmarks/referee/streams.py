"""Judge a servo: a stream of trajectories, of which a controller runs each only until the next one comes."""

from dataclasses import replace

import numpy as np

import komo_ros as komo

from referee.motion import curve
from referee.rules import Violation

_JUMPS = np.array([1e-8, 1e-6, 1e-4])  # of position, velocity and acceleration, that count as rounding
_ROUNDING = 1e-8  # seconds


def _points(trajectory):
    return np.stack([trajectory.positions, trajectory.velocities, trajectory.accelerations], axis=1)


def _trajectory(names, times, points):
    return komo.Trajectory(names, times, *np.swapaxes(points, 0, 1))


def state_at(trajectory, time):
    """Return position, velocity and acceleration (3, n). After its end, the robot stays at its last point."""
    times, points = trajectory.times, _points(trajectory)
    after = min(times.searchsorted(time - _ROUNDING), len(times) - 1)
    if times[after] <= time + _ROUNDING:
        return points[after]
    piece = curve(_trajectory(trajectory.joint_names, times[after - 1 : after + 1], points[after - 1 : after + 1]))
    return np.array([piece(time, order) for order in range(3)])


def as_run(trajectories, seconds):
    """Return what the robot runs, if each trajectory but the last is replaced after its `seconds`."""
    times, points = [], []
    for trajectory, begin, length in zip(trajectories, np.cumsum([0, *seconds]), [*seconds, np.inf], strict=True):
        used = trajectory.times < length - _ROUNDING
        times.append(begin + trajectory.times[used])
        points.append(_points(trajectory)[used])
    return _trajectory(trajectories[0].joint_names, np.concatenate(times).round(9), np.concatenate(points))


def check_chain(trajectories, seconds):
    """Yield each trajectory that does not go on from the one before, or does not end at rest."""
    for number, trajectory in enumerate(trajectories):
        if _points(trajectory)[-1, 1:].any():
            yield Violation("rest", f"command {number} does not end at rest")
        before = state_at(trajectories[number - 1], seconds[number - 1]) if number else _points(trajectory)[0]
        if trajectory.times[0] or (np.abs(_points(trajectory)[0] - before).max(axis=1) > _JUMPS).any():
            yield Violation("jump", f"command {number} does not begin where the one before has got to")


def judge_stream(referee, request, trajectories, seconds, every=50):
    """Return all that is wrong with what the robot runs, and with the stop of one command in `every`.

    The request gives the start, the scene and the settings. It has no goal.
    """

    def judged(asked, trajectory, what):
        result = komo.Result(status=komo.Status.SUCCESS, message="", trajectory=trajectory)
        return [Violation(kind, f"{what}: {text}") for kind, text in referee.judge(asked, result).violations]

    violations = [*check_chain(trajectories, seconds), *judged(request, as_run(trajectories, seconds), "as run")]
    for number in range(every, len(trajectories), every):
        stop = trajectories[number]
        q, velocity, acceleration = (dict(zip(stop.joint_names, row.tolist(), strict=True)) for row in _points(stop)[0])
        start = (request.start if isinstance(request.start, dict) else {}) | q
        moving = replace(request, start=start, start_velocity=velocity, start_acceleration=acceleration)
        violations += judged(moving, stop, f"command {number}") if any(velocity.values()) else []
    return violations
