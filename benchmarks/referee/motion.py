"""One trajectory as a controller would run it, and the checks that need only its joints."""

import numpy as np
from scipy.interpolate import BPoly

from referee.rules import Violation, at_most
from referee.snapshots import Snapshots

RESOLUTION = 4e-3  # radians or metres that a joint moves between two samples, at most
_SAMPLES_PER_INTERVAL = 24  # for the joint limits and the efforts
_SAMPLES_TOWARDS_ENDS = 120  # so that the first and last millimetres, where contact is allowed, are resolved
ROUNDING = 1e-5  # share by which a rate may pass its limit


def curve(trajectory):
    """Return the quintics that joint_trajectory_controller draws through the points."""
    return BPoly.from_derivatives(
        trajectory.times, np.stack([trajectory.positions, trajectory.velocities, trajectory.accelerations], axis=1)
    )


def fine_times(trajectory, per_interval=_SAMPLES_PER_INTERVAL):
    knots = np.arange(len(trajectory.times))
    return np.interp(np.linspace(0, knots[-1], per_interval * knots[-1] + 1), knots, trajectory.times)


def check_limits(robot, trajectory, rules):
    """Yield each joint limit that is passed. A start past a position limit moves that limit."""
    names, first = trajectory.joint_names, trajectory.positions[0]
    lower, upper, velocity, acceleration, jerk, _ = np.transpose([robot.limits[name] for name in names])
    path, times = curve(trajectory), fine_times(trajectory)
    q = path(times)
    excess = np.maximum(np.minimum(lower, first) - q, q - np.maximum(upper, first)).max(axis=0)
    for joint in np.flatnonzero(excess > ROUNDING):
        yield Violation("position", f"'{names[joint]}' is {excess[joint]:.3g} past its limit")
    for order, kind, limit in (
        (1, "velocity", velocity * rules.velocity_scaling),
        (2, "acceleration", acceleration * rules.acceleration_scaling),
        (3, "jerk", jerk),
    ):
        shares = np.abs(path(times, order)).max(axis=0) / limit
        for joint in np.flatnonzero(shares > 1 + ROUNDING):
            yield Violation(kind, f"'{names[joint]}' reaches {shares[joint]:.5f} times its {kind} limit")


class Motion(Snapshots):
    """The samples of a trajectory in a scene. `start` is the state that it should begin in, for all joints."""

    def __init__(self, robot, scene, start, trajectory):
        self.start, self.trajectory, self.curve = start, trajectory, curve(trajectory)
        self.end = start | dict(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
        fine = fine_times(trajectory)
        travel = np.append(0, np.cumsum(np.abs(np.diff(self.curve(fine), axis=0)).max(axis=1)))
        self.times = np.union1d(
            np.interp(np.arange(0, travel[-1], RESOLUTION), travel, fine),
            trajectory.times[-1] * np.sin(np.linspace(0, np.pi / 2, _SAMPLES_TOWARDS_ENDS)) ** 2,
        )
        super().__init__(robot, scene, self.state_at(self.times), trajectory.joint_names)

    def state_at(self, times):
        return self.start | dict(zip(self.trajectory.joint_names, self.curve(times).T, strict=True))

    def poses_at(self, times, frame, base=None):
        """Return a frame's poses at other times than the samples'. They are in `base`, as that moves."""
        return Snapshots(self.robot, self.scene, self.state_at(times), ()).poses_in(frame, base)

    def speeds(self, frame, base=None, dt=1e-6):
        """Return the speed of a frame's origin at each sample."""
        steps = self.poses_at(self.times + dt, frame, base) - self.poses_in(frame, base)
        return np.linalg.norm(steps[:, :3, 3], axis=1) / dt

    def accelerations(self, frame, base=None, dt=5e-5):
        """Return sizes of the acceleration of a frame's origin, at the samples and at the trajectory's points."""
        times = np.clip(np.union1d(self.times, fine_times(self.trajectory, 2)), dt, self.times[-1] - dt)
        before, now, after = (self.poses_at(times + shift, frame, base)[:, :3, 3] for shift in (-dt, 0, dt))
        return np.linalg.norm(before - 2 * now + after, axis=1) / dt**2

    def moves(self, first, second):
        """Return whether one frame moves against another."""
        return np.ptp(np.linalg.solve(self.poses(first), self.poses(second)), axis=0).max() > 1e-9

    def check_start(self, start_velocity, start_acceleration, rules):
        """Yield what is wrong with the first point and the duration. The rates are by name, or else zero."""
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
        if rules.duration:
            yield from at_most("duration", "the duration's miss", abs(trajectory.times[-1] - rules.duration), 1e-6)

    def end_rates(self):
        """Return the last velocities and accelerations that are not zero, by name."""
        names, trajectory = self.trajectory.joint_names, self.trajectory
        lasts = trajectory.velocities[-1].tolist(), trajectory.accelerations[-1].tolist()
        return [{name: rate for name, rate in zip(names, last, strict=True) if rate} for last in lasts]

    def check_ranges(self, ranges, rules):
        """Yield each joint that leaves its range. A start that is outside by `start_tolerance` moves that bound."""
        state = self.state_at(fine_times(self.trajectory))
        for name, (lower, upper) in ranges.items():
            first = np.clip(self.start[name], lower - rules.start_tolerance, upper + rules.start_tolerance)
            excess = np.maximum(min(lower, first) - state[name], state[name] - max(upper, first))
            yield from at_most("joint_ranges", f"the excess of '{name}' over its range", excess, ROUNDING)
