"""What joint states show: whether the arm rests, where on its path it is, and where a new trajectory will find it.

The path parameter `s` is the trajectory's own time. The controller keeps a clock of its own, which speed scaling slows,
so the time says nothing of `s`: it is found by projecting the measured positions onto the path.

All times are on the clock of the readings' stamps, as it appears when they arrive. So the delay of the readings counts
as part of the latency, the time from sending a command until readings show it. The start of each motion measures it.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.execution.commands import DynamicsAt, Splice
from komo_ros.execution.tuning import TUNING
from komo_ros.jit.decorators import kernel
from komo_ros.kinematics.kinematics import Limits
from komo_ros.trajectory.trajectory import PiecewiseQuintic, Trajectory, curve_of, evaluate, state_at

_USUAL_PERIOD = 0.01  # seconds; ros2_control's default
_MEDIAN_THIRD_DIFFERENCE = 3.02  # of white noise, in standard deviations


class Reading(NamedTuple):
    """Positions at a time on the controller's clock."""

    stamp: float
    positions: Array


def short_way(turn: Array, wraps: NDArray[np.bool_]) -> Array:
    """Return differences of positions, with whole turns taken off the joints that may be reported wrapped."""
    return np.asarray(turn - wraps * 2 * np.pi * np.round(turn / (2 * np.pi)))


class JointStateBuffer:
    """The recent positions of some joints, merged from messages that may each have only a few of them.

    Reported velocities are never used: drivers leave them out, send NaN, or echo the command without its scaling.
    """

    def __init__(self, names: Sequence[str], wraps: NDArray[np.bool_]) -> None:
        self.names, self.wraps = tuple(names), wraps
        self.recent: deque[Reading] = deque(maxlen=TUNING.readings_kept)
        self._delays: deque[float] = deque(maxlen=TUNING.readings_kept)
        self._by_joint = {name: deque[tuple[float, float]](maxlen=TUNING.readings_kept) for name in names}

    def _merged(self, stamp: float, positions: Mapping[str, float]) -> Reading | None:
        """Return all joints at the latest time that each has been reported for."""
        for name in self._by_joint.keys() & positions.keys():
            if not (history := self._by_joint[name]) or stamp > history[-1][0]:
                history.append((stamp, positions[name]))
        if not all(self._by_joint.values()):
            return None
        stamp, values = min(history[-1][0] for history in self._by_joint.values()), []
        for history, wraps in zip(self._by_joint.values(), self.wraps, strict=True):
            if history[-1][0] == stamp:
                values.append(history[-1][1])
            else:
                stamps, row = np.array(history).T
                values.append(np.interp(stamp, stamps, np.unwrap(row) if wraps else row))
        return Reading(stamp, np.array(values))

    def add(self, stamp: float, received: float, positions: Mapping[str, float]) -> Reading | None:
        """Take a message, which came at `received` on our clock. Return the new reading, if it makes one."""
        reading = self._merged(stamp, positions)
        if reading is None or (self.recent and reading.stamp < self.recent[-1].stamp + TUNING.min_reading_spacing):
            return None
        self.recent.append(reading)
        self._delays.append(received - stamp)
        return reading

    def clock_offset(self) -> float:
        """Return by how much our clock is ahead of the stamps of the quickest messages."""
        return min(self._delays)

    def period(self) -> float:
        """Return the seconds of a controller's cycle. Where messages are rare, it takes several cycles for each."""
        stamps = [stamp for stamp, _ in self._by_joint[self.names[0]]]
        apart = float(np.median(np.diff(stamps))) if len(stamps) > 1 else _USUAL_PERIOD
        return apart / max(round(apart / _USUAL_PERIOD), 1)

    def step(self, accelerations: Array) -> Array:
        """Return how far each joint moved just before the last reading, beyond what its speeds around that explain.

        A position may show the command of the cycle before, so each move may have taken either of two intervals.
        """
        if len(self.recent) < 5:
            return np.zeros(len(self.names))
        stamps, positions = (part[::-1] for part in self._window(0.0, 5))
        spans, moves = np.diff(stamps)[:, None], np.diff(positions, axis=0)[1:]
        slowest, fastest = np.sort([moves / spans[1:], moves / spans[:-1]], axis=0)
        excess = np.maximum(slowest[1] - fastest[::2].max(axis=0), slowest[::2].min(axis=0) - fastest[1])
        return np.asarray(np.maximum(excess * spans[1:3].min() - accelerations * spans.max() ** 2 / 4, 0.0))

    def _window(self, seconds: float, fewest: int) -> tuple[Array, Array]:
        """Return the stamps and positions that reach this far back, counted from the last reading's."""
        last, chosen = self.recent[-1], []
        for reading in reversed(self.recent):
            chosen.append(reading)
            if len(chosen) >= fewest and last.stamp - reading.stamp >= seconds:
                break
        stamps, positions = (np.array(part) for part in zip(*chosen, strict=True))
        return stamps - last.stamp, short_way(positions - last.positions, self.wraps)

    def noise(self, seconds: float = 3 * TUNING.rest_window) -> Array:
        """Return each joint's standard deviation, from differences that a smooth motion hardly shows in."""
        positions = self._window(seconds, 8)[1]
        if len(positions) < 8:
            return np.zeros(len(self.names))
        return np.asarray(np.median(np.abs(np.diff(positions, 3, axis=0)), axis=0) / _MEDIAN_THIRD_DIFFERENCE)

    def at_rest(self, top_speeds: Array, since: float = -np.inf) -> bool:
        """Return whether readings from after `since` show every joint standing, to within its noise."""
        if len(self.recent) < 3:
            return False
        stamps, positions = self._window(TUNING.rest_window, 3)
        if stamps[-1] > -TUNING.rest_window or self.recent[-1].stamp + stamps[-1] < since:
            return False
        half, noise = len(stamps) // 2, self.noise(TUNING.rest_window)
        creep = TUNING.rest_speed * top_speeds * -stamps[-1]
        drift = np.abs(positions[:half].mean(axis=0) - positions[-half:].mean(axis=0))
        return bool(
            (drift <= creep / 2 + 3 * noise / half**0.5).all()
            and (np.ptp(positions, axis=0) <= creep + 8 * noise).all()
        )


class PathPosition(NamedTuple):
    """At `stamp` the arm was nearest to the path parameter `s`, and might have been anywhere from `low` to `high`."""

    stamp: float
    s: float
    low: float
    high: float
    error: Array  # from the curve at `s` to the arm


@kernel
def _locate(
    curve: PiecewiseQuintic, q: Array, wraps: NDArray[np.bool_], span: Array, margin: float, error: Array
) -> float:
    """Return the path parameter in `span` (2,) that is nearest to `q`. Narrow the span to those that fit as well."""
    count = min(int((span[1] - span[0]) / TUNING.chord_time) + 1, TUNING.max_chords)
    first, length, state = span[0], (span[1] - span[0]) / count, np.empty((4, len(q)))
    here, chords = np.empty(len(q)), np.empty((count, 3))
    least, nearest = 1e300, first
    for k in range(count + 1):
        evaluate(curve, first + k * length, state)
        square = along = distance = 0.0
        for j in range(len(q)):
            offset = q[j] - here[j] if k else 0.0
            offset -= 2 * np.pi * np.rint(offset / (2 * np.pi)) if wraps[j] else 0.0
            chord, here[j] = state[0, j] - here[j] if k else 0.0, state[0, j]
            square, along, distance = square + chord * chord, along + chord * offset, distance + offset * offset
        if k:  # at the share u of a chord, the squared distance is distance - 2 u along + u^2 square
            square = max(square, 1e-300)
            chords[k - 1, 0], chords[k - 1, 1], chords[k - 1, 2] = square, along, distance
            share = min(max(along / square, 0.0), 1.0)
            found = distance + share * (share * square - 2 * along)
            if found < least:
                least, nearest = found, first + (k - 1 + share) * length
    # An arm that is off the curve by some distance may be as far ahead or behind.
    reach, span[0], span[1] = 2 * max(least, 0.0) + margin**2, nearest, nearest
    for k in range(count):
        square, along, distance = chords[k, 0], chords[k, 1], chords[k, 2]
        room = along * along + square * (reach - distance)
        if room >= 0.0:
            enters, leaves = max((along - np.sqrt(room)) / square, 0.0), min((along + np.sqrt(room)) / square, 1.0)
            if enters <= leaves:
                span[0] = min(span[0], first + (k + enters) * length)
                span[1] = max(span[1], first + (k + leaves) * length)
    evaluate(curve, nearest, state)
    for j in range(len(q)):
        error[j] = q[j] - state[0, j]
        error[j] -= 2 * np.pi * np.rint(error[j] / (2 * np.pi)) if wraps[j] else 0.0
    return nearest


def next_position(
    curve: PiecewiseQuintic,
    last: PathPosition,
    reading: Reading,
    wraps: NDArray[np.bool_],
    margin: float,
    furthest: float,
) -> PathPosition:
    """Return a reading's position on the path, which is not before the last one, nor further on than time allows.

    Positions within `margin` count as alike. A span, and not one value, is carried on, so that a curve may pause,
    turn back or cross itself.
    """
    slack = TUNING.stamp_slack
    end = min(last.high + reading.stamp - last.stamp + slack, furthest + slack) if furthest < np.inf else np.inf
    span = np.clip([last.low - (last.s - last.low), max(end, last.low)], 0.0, curve.times[-1])
    s = _locate(curve, reading.positions, wraps, span, margin, error := np.empty(len(wraps)))
    low = max(float(span[0]), min(last.low, s))
    return PathPosition(reading.stamp, s, low, float(span[1]), error)


class ProgressEstimator:
    """Follows one trajectory that was sent at `sent` to start on arrival. Without `timed` it may run at any speed."""

    def __init__(
        self,
        trajectory: Trajectory,
        limits: Limits,
        readings: JointStateBuffer,
        sent: float,
        timed: bool,
        split: bool,
        dynamics_at: DynamicsAt,
    ) -> None:
        self.limits, self.readings, self.sent, self.timed = limits, readings, sent, timed
        self._split, self.dynamics_at = split, dynamics_at
        self.margin = TUNING.position_resolution + 3 * float(readings.noise().max())
        self.position = self._advanced = PathPosition(sent, 0.0, 0.0, 0.0, np.zeros(len(readings.names)))
        self.transit: float | None = None  # the share of the latency before the controller has a command, if it tells
        self._positions: deque[PathPosition] = deque(maxlen=16)  # those that are surely past the start
        self._lags: deque[float] = deque(maxlen=3)  # seconds by which the arm is behind its command
        self._period = readings.period()
        self._early: list[PathPosition] = []
        self._max_latency = TUNING.max_latency
        self.follow(trajectory)

    def follow(self, trajectory: Trajectory) -> None:
        """Go on along another trajectory, which is the same up to the present position."""
        self.trajectory, self.curve = trajectory, curve_of(trajectory)

    def position_on(self, curve: PiecewiseQuintic, last: PathPosition, reading: Reading) -> PathPosition:
        """Locate the latest reading on a curve. The progress of a long cycle may show only in the cycle after."""
        recent, furthest = self.readings.recent, reading.stamp - self.sent if self.timed else np.inf
        if len(recent) > 2:
            last = last._replace(stamp=min(last.stamp, reading.stamp - (recent[-2].stamp - recent[-3].stamp)))
        return next_position(curve, last, reading, self.readings.wraps, self.margin, furthest)

    def read(self, reading: Reading) -> None:
        """Take a new reading."""
        if reading.stamp <= self.sent:
            return
        self.position = position = self.position_on(self.curve, self.position, reading)
        if position.high >= self._advanced.high + TUNING.min_progress:
            self._advanced = position
        if position.low > 0:
            self._max_latency = min(self._max_latency, max(position.stamp - self.sent - position.low, 0.0))
            self._positions.append(position)
            early = self._early
            if len(early) < 3 or (early[-1].s < early[0].s + TUNING.latency_window and len(early) < 200):
                early.append(position)

    def feedback(self, desired: Array, actual: Array) -> None:
        """Take where the controller says that the arm should be in one cycle, and where it is."""
        if (measured := self.speed_scaling()) is None or (scaling := measured[0]) < TUNING.min_scaling:
            return
        (stamp, s), window = self.position[:2], TUNING.feedback_window
        around = PathPosition(stamp, s - window, s - window, s + window, self.position.error)
        wanted, found = (
            next_position(self.curve, around, Reading(stamp, q), self.readings.wraps, self.margin, stamp - self.sent)
            for q in (desired, actual)
        )
        # An arm that is off the curve is located less well, but then `position` is wrong in the same way.
        is_on_curve = np.abs(wanted.error).max() <= self.margin
        if is_on_curve and wanted.high - wanted.low < TUNING.cycle_jitter and found.high - found.low < window / 4:
            self._lags.append((wanted.s - found.s + (1 - scaling) * self._period) / scaling)

    @property
    def has_moved(self) -> bool:
        """Whether any reading has shown the arm past the start."""
        return bool(self._early)

    def stalled_for(self) -> float:
        """Return the seconds without progress that neither the latency nor a slow part of the path accounts for."""
        position, latency = self.position, 0.0 if self.has_moved else TUNING.max_latency
        return position.stamp - self._advanced.stamp - ((position.high - position.low) / TUNING.crawl_scaling + latency)

    def speed_scaling(self) -> tuple[float, float] | None:
        """Return the trajectory's seconds for each of the clock's, and by how much that may be wrong."""
        positions = self._positions
        if len(positions) < 3 or positions[-1] is not self.position:
            return None
        last, back = positions[-1], 3
        while back < len(positions) and last.stamp - positions[-back].stamp < TUNING.scaling_window:
            back += 1
        first, before = positions[-back], positions[-2]
        scaling = (last.s - first.s) / (last.stamp - first.stamp)
        change = abs((last.s - before.s) / (last.stamp - before.stamp) - scaling)
        return min(scaling, 1.0), change + (last.high - last.low) / (last.stamp - first.stamp) / 2

    def latency(self) -> tuple[float, float]:
        """Return the latency, and by how much that may be wrong. It is a weighted linear fit of the first positions."""
        most = self._max_latency
        if len(self._early) < 3:
            return most / 2, most / 2
        stamps, s_values, lows, highs = np.array([position[:4] for position in self._early]).T
        weights = 1 / np.maximum(highs - lows, 1e-4) ** 2
        stamps, weights = stamps - self.sent, weights / weights.sum()
        s_mean, stamp = weights @ s_values, weights @ stamps
        spread = weights @ (s_values - s_mean) ** 2
        if not spread > 1e-12:
            return most / 2, most / 2
        slowness = max(weights @ ((s_values - s_mean) * (stamps - stamp)) / spread, 1.0)
        scatter = math.sqrt(weights @ (stamps - stamp - slowness * (s_values - s_mean)) ** 2)
        # The first command is a whole period along the curve, at any speed scaling.
        fitted = min(max(stamp - slowness * (s_mean - self._period) - self._period, 0.0), most)
        error = 2 * scatter * (1 + s_mean / math.sqrt(spread))
        return fitted, min(error, max(fitted, most - fitted))

    def longest_latency(self) -> float:
        """Return the seconds after which any command has shown its effect."""
        if self.transit is not None and not self.has_moved:
            return self.transit + 0.1
        return self._max_latency

    def dead_time(self, now: float) -> float:
        """Return the seconds between the last reading and the effect of a command that is sent now."""
        return max(now - self.position.stamp, 0.0) + sum(self.latency()) + TUNING.cycle_jitter

    def splice(self, now: float, tolerance: float) -> Splice | None:
        """Return how a trajectory sent now takes over, or None if it might miss the arm by more than `tolerance`."""
        measured = self.speed_scaling() if self.timed else None
        if measured is None or measured[0] - measured[1] < TUNING.min_scaling:
            return None
        (scaling, scaling_error), (latency, latency_error), position = measured, self.latency(), self.position
        period, jitter = self._period, TUNING.cycle_jitter
        lag = float(np.median(self._lags)) if self._lags else 0.0
        # Up to a period of the latency was the wait for the controller's next cycle. The rest is transit or servo lag.
        most = max(latency - max(lag, 0.0) - period, 0.0)
        least, most = (0.0, most) if self.transit is None else (min(most, self.transit),) * 2
        slowed = (1 - scaling) * (most + period) > TUNING.scaling_loss
        transit = (least + most) / 2 if slowed else most
        dead_time = max(now - position.stamp, 0.0) + latency + latency_error + jitter + slowed * period
        unsure = (1 - scaling) * (most - least + latency_error + jitter) + slowed * scaling * (most - least) / 2
        unsure += (position.high - position.low) / 2 + scaling_error * dead_time
        velocities = [state_at(self.curve, position.s + share * dead_time)[1] for share in (0.0, 0.5, 1.0)]
        speeds = np.abs(velocities).max(axis=0)
        # Meanwhile the speed scaling may change, as quickly as the joints can follow.
        drift = np.minimum(speeds * dead_time, self.limits.acceleration * dead_time**2 / 2)
        # Two controllers may be out of step, which shows as a distance from the curve.
        if (speeds * unsure + drift + self._split * np.abs(position.error)).max() > tolerance:
            return None
        # A reading shows what was commanded a cycle earlier, for an unscaled period ahead of the controller's clock.
        s = position.s + scaling * lag - (1 - scaling) * period
        earliest, latest = position.low - dead_time, position.high + dead_time
        return Splice(position.stamp, s, scaling, period, transit, slowed, earliest, latest)
