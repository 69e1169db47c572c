"""One trajectory as a controller would run it, and the checks that need only its joints."""

import numpy as np
from scipy.interpolate import BPoly

from referee.rules import Violation
from referee.snapshots import Snapshots

RESOLUTION = 4e-3  # radians or metres that a joint moves between two samples, at most
_SAMPLES_PER_INTERVAL = 24  # for the joint limits
_SAMPLES_TOWARDS_ENDS = 120  # so that the first and last millimetres, where contact is allowed, are resolved
_ROUNDING = 1e-5  # share by which a rate may pass its limit


def curve(trajectory):
    """Return the quintics that joint_trajectory_controller draws through the points."""
    return BPoly.from_derivatives(
        trajectory.times, np.stack([trajectory.positions, trajectory.velocities, trajectory.accelerations], axis=1)
    )


def _fine_times(trajectory):
    knots = np.arange(len(trajectory.times))
    return np.interp(np.linspace(0, knots[-1], _SAMPLES_PER_INTERVAL * knots[-1] + 1), knots, trajectory.times)


def check_limits(robot, trajectory, rules):
    """Yield each joint limit that is passed. A start past a position limit moves that limit."""
    names, first = trajectory.joint_names, trajectory.positions[0]
    lower, upper, velocity, acceleration, jerk = np.transpose([robot.limits[name] for name in names])
    path, times = curve(trajectory), _fine_times(trajectory)
    q = path(times)
    excess = np.maximum(np.minimum(lower, first) - q, q - np.maximum(upper, first)).max(axis=0)
    for joint in np.flatnonzero(excess > _ROUNDING):
        yield Violation("position", f"'{names[joint]}' is {excess[joint]:.3g} past its limit")
    for order, kind, limit in (
        (1, "velocity", velocity * rules.velocity_scaling),
        (2, "acceleration", acceleration * rules.acceleration_scaling),
        (3, "jerk", jerk),
    ):
        shares = np.abs(path(times, order)).max(axis=0) / limit
        for joint in np.flatnonzero(shares > 1 + _ROUNDING):
            yield Violation(kind, f"'{names[joint]}' reaches {shares[joint]:.5f} times its {kind} limit")


class Motion(Snapshots):
    """The samples of a trajectory in a scene. `start` is the state that it should begin in, for all joints."""

    def __init__(self, robot, scene, start, trajectory):
        self.start, self.trajectory, self.curve = start, trajectory, curve(trajectory)
        self.end = start | dict(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
        fine_times = _fine_times(trajectory)
        travel = np.append(0, np.cumsum(np.abs(np.diff(self.curve(fine_times), axis=0)).max(axis=1)))
        self.times = np.union1d(
            np.interp(np.arange(0, travel[-1], RESOLUTION), travel, fine_times),
            trajectory.times[-1] * np.sin(np.linspace(0, np.pi / 2, _SAMPLES_TOWARDS_ENDS)) ** 2,
        )
        super().__init__(robot, scene, self._state_at(self.times), trajectory.joint_names)

    def speeds(self, frame, dt=1e-6):
        """Return the speed of a frame's origin at each sample."""
        later = Snapshots(self.robot, self.scene, self._state_at(self.times + dt), ())
        return np.linalg.norm(later.poses(frame)[:, :3, 3] - self.poses(frame)[:, :3, 3], axis=1) / dt

    def moves(self, first, second):
        """Return whether one frame moves against another."""
        return np.ptp(np.linalg.solve(self.poses(first), self.poses(second)), axis=0).max() > 1e-9

    def check_ends(self, start_velocity, start_acceleration):
        """Yield what is wrong with the first and the last point. The rates at the start are by name, or else zero."""
        trajectory = self.trajectory
        if trajectory.times[0] != 0:
            yield Violation("start", f"it begins at {trajectory.times[0]:g} s")
        for what, wanted, points in (
            ("position", self.start, trajectory.positions),
            ("velocity", start_velocity, trajectory.velocities),
            ("acceleration", start_acceleration, trajectory.accelerations),
        ):
            if points[0].tolist() != [wanted.get(name, 0.0) for name in trajectory.joint_names]:
                yield Violation("start", f"it begins with another {what} than the start's")
        if trajectory.velocities[-1].any() or trajectory.accelerations[-1].any():
            yield Violation("rest", "it does not end at rest")

    def _state_at(self, times):
        return self.start | dict(zip(self.trajectory.joint_names, self.curve(times).T, strict=True))
