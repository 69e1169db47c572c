"""What the joints report, and whether that shows them at rest.

Where on a curve the arm is, from its positions alone. A place on the curve is given as the curve's own time.

The arm's progress and pace, and from them where a new trajectory will find the controller.

The controller keeps a clock of its own, which speed scaling slows, so the time says nothing of the place. All times
are on the clock of the readings' stamps, as it appears when they arrive. So the delay of the readings counts as part of
the `latency`, the time from sending a command until readings show it. The start of each motion measures it.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.execution.splice import Splice
from komo_ros.jit.decorators import kernel
from komo_ros.kinematics.kinematics import Limits
from komo_ros.trajectory.trajectory import PiecewiseQuintic, Trajectory, curve_of, evaluate, state_at

RESTING_TIME = 0.1  # seconds for which readings must agree
_STILL = 5e-4  # share of a velocity limit below which a joint is at rest
_APART = 0.004  # seconds; a faster stream is thinned
_KEPT = 128
_USUAL_PERIOD = 0.01  # seconds; ros2_control's default
_MEDIAN_THIRD_DIFFERENCE = 3.02  # of white noise, in standard deviations


_SPACING, _MOST_CHORDS = 0.002, 4000  # seconds between the samples that chords join
_SLACK = 0.05  # seconds by which a stamp may be early


LONGEST_LATENCY = 1.2  # seconds that are waited for a command to show, while it has not been measured
_FINEST = 1e-4  # radians or metres
_PACE_TIME = 0.02  # seconds over which the pace is taken
_EARLY = 0.1  # seconds of the curve over which the latency is fitted
_CYCLE = 0.005  # seconds by which a controller's cycle makes the latency vary
_SLOWEST = 0.03  # pace; below it the controller may have let go of the trajectory, and would resume at full speed
_ADVANCE = 0.005  # seconds of the curve that count as progress
_SLOWED = 0.001  # seconds that speed scaling costs while a command is under way, above which its arrival matters
_FEEDBACK = 0.2  # seconds of the curve around the last place in which a feedback's positions are looked for
_CRAWL = 0.1  # pace at which a stretch is taken to be crossed where the positions show no progress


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
        self.recent: deque[Reading] = deque(maxlen=_KEPT)
        self._delays: deque[float] = deque(maxlen=_KEPT)
        self._by_joint: dict[str, deque[tuple[float, float]]] = {name: deque(maxlen=_KEPT) for name in names}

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
        if reading is None or (self.recent and reading.stamp < self.recent[-1].stamp + _APART):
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

    def noise(self, seconds: float = 3 * RESTING_TIME) -> Array:
        """Return each joint's standard deviation, from differences that a smooth motion hardly shows in."""
        positions = self._window(seconds, 8)[1]
        if len(positions) < 8:
            return np.zeros(len(self.names))
        return np.asarray(np.median(np.abs(np.diff(positions, 3, axis=0)), axis=0) / _MEDIAN_THIRD_DIFFERENCE)

    def at_rest(self, top_speeds: Array, since: float = -np.inf) -> bool:
        """Return whether readings from after `since` show every joint standing, to within its noise."""
        if len(self.recent) < 3:
            return False
        stamps, positions = self._window(RESTING_TIME, 3)
        if stamps[-1] > -RESTING_TIME or self.recent[-1].stamp + stamps[-1] < since:
            return False
        half, noise, creep = len(stamps) // 2, self.noise(RESTING_TIME), _STILL * top_speeds * -stamps[-1]
        drift = np.abs(positions[:half].mean(axis=0) - positions[-half:].mean(axis=0))
        return bool(
            (drift <= creep / 2 + 3 * noise / half**0.5).all()
            and (np.ptp(positions, axis=0) <= creep + 8 * noise).all()
        )


class PathPosition(NamedTuple):
    """At `stamp` the arm was nearest to `at`, and might have been anywhere from `low` to `high`."""

    stamp: float
    at: float
    low: float
    high: float
    miss: Array  # from the curve at `at` to the arm


@kernel
def _locate(
    curve: PiecewiseQuintic, q: Array, wraps: NDArray[np.bool_], span: Array, margin: float, miss: Array
) -> float:
    """Return the place within `span` (2,) that is nearest to `q`, and narrow the span to those that fit as well."""
    count = min(int((span[1] - span[0]) / _SPACING) + 1, _MOST_CHORDS)
    first, length, state = span[0], (span[1] - span[0]) / count, np.empty((4, len(q)))
    here, chords = np.empty(len(q)), np.empty((count, 3))
    least, nearest = 1e300, first
    for k in range(count + 1):
        evaluate(curve, first + k * length, state)
        square = along = distance = 0.0
        for j in range(len(q)):
            offset = q[j] - here[j] if k else 0.0
            offset -= 2 * np.pi * np.rint(offset / (2 * np.pi)) if wraps[j] else 0.0
            way, here[j] = state[0, j] - here[j] if k else 0.0, state[0, j]
            square, along, distance = square + way * way, along + way * offset, distance + offset * offset
        if k:  # at the share s of a chord, the squared distance is distance - 2 s along + s^2 square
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
                span[0], span[1] = (
                    min(span[0], first + (k + enters) * length),
                    max(span[1], first + (k + leaves) * length),
                )
    evaluate(curve, nearest, state)
    for j in range(len(q)):
        miss[j] = q[j] - state[0, j]
        miss[j] -= 2 * np.pi * np.rint(miss[j] / (2 * np.pi)) if wraps[j] else 0.0
    return nearest


def next_place(
    curve: PiecewiseQuintic,
    last: PathPosition,
    reading: Reading,
    wraps: NDArray[np.bool_],
    margin: float,
    furthest: float,
) -> PathPosition:
    """Return the place of a reading, which is not before the last one, nor further on than time allows.

    Positions within `margin` count as alike. A span, and not one place, is carried on, so that a curve may pause,
    turn back or cross itself.
    """
    end = min(last.high + reading.stamp - last.stamp + _SLACK, furthest + _SLACK) if furthest < np.inf else np.inf
    span = np.clip([last.low - (last.at - last.low), max(end, last.low)], 0.0, curve.times[-1])
    at = _locate(curve, reading.positions, wraps, span, margin, miss := np.empty(len(wraps)))
    low = max(float(span[0]), min(last.low, at))
    return PathPosition(reading.stamp, at, low, float(span[1]), miss)


class ProgressEstimator:
    """Follows one trajectory that was sent at `sent` to start on arrival. Without `timed` it may run at any speed."""

    def __init__(
        self, trajectory: Trajectory, limits: Limits, readings: JointStateBuffer, sent: float, timed: bool, split: bool
    ) -> None:
        self.limits, self.readings, self.sent, self.timed = limits, readings, sent, timed
        self._split = split
        self.margin = _FINEST + 3 * float(readings.noise().max())
        self.place = self._advanced = PathPosition(sent, 0.0, 0.0, 0.0, np.zeros(len(readings.names)))
        self.transit: float | None = None  # the share of the latency before the controller has a command, if it tells
        self._places: deque[PathPosition] = deque(maxlen=16)  # those that the positions pin down
        self._lags: deque[float] = deque(maxlen=3)  # seconds by which the arm is behind its command
        self._period = readings.period()
        self._early: list[PathPosition] = []
        self._most_latency = LONGEST_LATENCY
        self.follow(trajectory)

    def follow(self, trajectory: Trajectory) -> None:
        """Go on along another trajectory, which is the same up to the present place."""
        self.trajectory, self.curve = trajectory, curve_of(trajectory)

    def place_on(self, curve: PiecewiseQuintic, last: PathPosition, reading: Reading) -> PathPosition:
        """Return the place of the latest reading. The way made in a long cycle may show only in the cycle after."""
        recent, furthest = self.readings.recent, reading.stamp - self.sent if self.timed else np.inf
        if len(recent) > 2:
            last = last._replace(stamp=min(last.stamp, reading.stamp - (recent[-2].stamp - recent[-3].stamp)))
        return next_place(curve, last, reading, self.readings.wraps, self.margin, furthest)

    def read(self, reading: Reading) -> None:
        """Take a new reading."""
        if reading.stamp <= self.sent:
            return
        self.place = place = self.place_on(self.curve, self.place, reading)
        if place.high >= self._advanced.high + _ADVANCE:
            self._advanced = place
        if place.low > 0:
            self._most_latency = min(self._most_latency, max(place.stamp - self.sent - place.low, 0.0))
            self._places.append(place)
            if len(self._early) < 3 or (self._early[-1].at < self._early[0].at + _EARLY and len(self._early) < 200):
                self._early.append(place)

    def feedback(self, desired: Array, actual: Array) -> None:
        """Take where the controller says that the arm should be in one cycle, and where it is."""
        if (paces := self.pace()) is None or (pace := paces[0]) < _SLOWEST:
            return
        stamp, at = self.place[:2]
        around = PathPosition(stamp, at - _FEEDBACK, at - _FEEDBACK, at + _FEEDBACK, self.place.miss)
        wanted, found = (
            next_place(self.curve, around, Reading(stamp, q), self.readings.wraps, self.margin, stamp - self.sent)
            for q in (desired, actual)
        )
        # An arm that is off the curve is located less well, but then `place` is wrong in the same way.
        is_on_curve = np.abs(wanted.miss).max() <= self.margin
        if is_on_curve and wanted.high - wanted.low < _CYCLE and found.high - found.low < _FEEDBACK / 4:
            self._lags.append((wanted.at - found.at + (1 - pace) * self._period) / pace)

    @property
    def has_moved(self) -> bool:
        """Whether any reading has shown the arm past the start."""
        return bool(self._early)

    def stalled_for(self) -> float:
        """Return the seconds without progress that neither the latency nor a slow stretch accounts for."""
        last = self._advanced
        excuse = (self.place.high - self.place.low) / _CRAWL + (0.0 if self.has_moved else LONGEST_LATENCY)
        return self.place.stamp - last.stamp - excuse

    def pace(self) -> tuple[float, float] | None:
        """Return the curve's seconds for each of the clock's, and by how much that may be wrong."""
        places = self._places
        if len(places) < 3 or places[-1] is not self.place:
            return None
        last, back = places[-1], 3
        while back < len(places) and last.stamp - places[-back].stamp < _PACE_TIME:
            back += 1
        first, before = places[-back], places[-2]
        pace = (last.at - first.at) / (last.stamp - first.stamp)
        change = abs((last.at - before.at) / (last.stamp - before.stamp) - pace)
        return min(pace, 1.0), change + (last.high - last.low) / (last.stamp - first.stamp) / 2

    def latency(self) -> tuple[float, float]:
        """Return the latency, and by how much that may be wrong. The first places lead back to when the arm set off."""
        most = self._most_latency
        if len(self._early) < 3:
            return most / 2, most / 2
        stamps, places, lows, highs = np.array([place[:4] for place in self._early]).T
        weights = 1 / np.maximum(highs - lows, 1e-4) ** 2
        stamps, weights = stamps - self.sent, weights / weights.sum()
        place, stamp = weights @ places, weights @ stamps
        spread = weights @ (places - place) ** 2
        if not spread > 1e-12:
            return most / 2, most / 2
        slowness = max(weights @ ((places - place) * (stamps - stamp)) / spread, 1.0)
        scatter = math.sqrt(weights @ (stamps - stamp - slowness * (places - place)) ** 2)
        # The first command is a whole period along the curve, at any pace.
        fitted = min(max(stamp - slowness * (place - self._period) - self._period, 0.0), most)
        error = 2 * scatter * (1 + place / math.sqrt(spread))
        return fitted, min(error, max(fitted, most - fitted))

    def longest_latency(self) -> float:
        """Return the seconds after which any command has shown its effect."""
        if self.transit is not None and not self.has_moved:
            return self.transit + 0.1
        return self._most_latency

    def blind_time(self, now: float) -> float:
        """Return the seconds between the last reading and the effect of a command that is sent now."""
        return max(now - self.place.stamp, 0.0) + sum(self.latency()) + _CYCLE

    def handover(self, now: float, tolerance: float) -> Splice | None:
        """Return how a trajectory sent now takes over, or None if it might miss the arm by more than `tolerance`."""
        if not self.timed or (paces := self.pace()) is None or paces[0] - paces[1] < _SLOWEST:
            return None
        (pace, pace_error), (latency, latency_error), place = paces, self.latency(), self.place
        period, lag = self._period, float(np.median(self._lags)) if self._lags else 0.0
        # Up to a period of the latency was the wait for the controller's next cycle. The rest is transit or servo lag.
        most = max(latency - max(lag, 0.0) - period, 0.0)
        least, most = (0.0, most) if self.transit is None else (min(most, self.transit),) * 2
        slowed = (1 - pace) * (most + period) > _SLOWED
        transit = (least + most) / 2 if slowed else most
        blind = max(now - place.stamp, 0.0) + latency + latency_error + _CYCLE + slowed * period
        unsure = (1 - pace) * (most - least + latency_error + _CYCLE) + slowed * pace * (most - least) / 2
        unsure += (place.high - place.low) / 2 + pace_error * blind
        speeds = np.abs([state_at(self.curve, place.at + share * blind)[1] for share in (0.0, 0.5, 1.0)]).max(axis=0)
        # Meanwhile the pace may change, as quickly as the joints can follow.
        drift = np.minimum(speeds * blind, self.limits.acceleration * blind**2 / 2)
        # Two controllers may be out of step, which shows as a miss of the curve.
        if (speeds * unsure + drift + self._split * np.abs(place.miss)).max() > tolerance:
            return None
        # A reading shows what was commanded a cycle earlier, for an unscaled period ahead of the controller's clock.
        at = place.at + pace * lag - (1 - pace) * period
        return Splice(place.stamp, at, pace, period, transit, slowed, place.low - blind, place.high + blind)
