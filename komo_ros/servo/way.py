"""Following a planned way round, so that each command still ends in a stop soon, and on the planned path."""

import numpy as np

from komo_ros.servo.rates import ServoRates
from komo_ros.servo.stops import on_periods, remainder
from komo_ros.servo.stream import CommandStream
from komo_ros.servo.tuning import TUNING
from komo_ros.timing.braking import brake
from komo_ros.trajectory.trajectory import APART, Trajectory, curve_of
from komo_ros.validation.validator import Invalid


def braked(stream: CommandStream, rates: ServoRates, path: Trajectory, seconds: float) -> Trajectory | None:
    """Return a path for some seconds, and then a stop on it."""
    if (gaps := np.abs(path.times - seconds)).min() < 2 * APART and seconds:  # or the point would be dropped
        seconds = float(path.times[gaps.argmin()])
    limits = stream.scene.limits._replace(acceleration=rates.acceleration, jerk=TUNING.way_acceleration * rates.jerk)
    stop = brake(path.joint_names, curve_of(path), limits, 0.0, seconds, stream.scene.dynamics)
    return None if stop is None else _from_state(stream, on_periods(stop.trajectory, rates.period))


def _from_state(stream: CommandStream, trajectory: Trajectory) -> Trajectory:
    """Return a trajectory whose first point is exactly the present state, from which it differs by rounding."""
    parts = trajectory.positions, trajectory.velocities, trajectory.accelerations
    rows = (np.concatenate([first[None], part[1:]]) for first, part in zip(stream.state, parts, strict=True))
    return Trajectory(trajectory.joint_names, trajectory.times, *rows)


class WayFollower:
    """Commands a stretch of the way and a stop, and renews both before the stop begins."""

    def __init__(self, stream: CommandStream, rates: ServoRates, way: Trajectory) -> None:
        self._stream, self._rates, self._way = stream, rates, on_periods(way, rates.period)
        self._lead = max(round(TUNING.way_lead / rates.period), 2)
        self._done, self._commanded = 0, 0  # periods of the way that have passed, and up to which it is commanded
        self._length = round(self._way.duration / rates.period)

    def advance(self, periods: int) -> None:
        """Note that time has passed."""
        self._done += periods

    @property
    def has_ended(self) -> bool:
        """Whether the robot is at the way's end."""
        return self._done >= self._length and self._commanded >= self._length

    @property
    def was_left(self) -> bool:
        """Whether a step came so late that the stop has begun."""
        return self._done > self._commanded

    def go_on(self) -> Invalid | None:
        """Give the stream its next trajectory, or return what blocks the way."""
        stream, period = self._stream, self._rates.period
        if self._commanded >= min(self._done + self._lead / 2, self._length):
            if not stream.is_proven:
                return stream.offer(stream.rest(), may_touch=True)
            stream.run_out()
            return None
        ahead, fault = remainder(self._way, self._done * period, period), None
        stop = self._done + self._lead < self._length and braked(stream, self._rates, ahead, self._lead * period)
        if stop and (fault := stream.offer(stop, may_touch=True)) is None:
            self._commanded = self._done + self._lead
            return None
        # A contact is left, or made, only by a motion that goes all the way.
        if (whole_fault := stream.offer(_from_state(stream, ahead), may_touch=True)) is None:
            self._commanded = self._length
            return None
        return fault or whole_fault
