"""The arm's progress and pace, and from them where a new trajectory will find the controller.

The controller keeps a clock of its own, which speed scaling slows, so the time says nothing of the place. All times
are on the clock of the readings' stamps, as it appears when they arrive. So the delay of the readings counts as part of
the `latency`, the time from sending a command until readings show it. The start of each motion measures it.
"""

import math
from collections import deque

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.execution.handover import Handover
from komo_ros.execution.progress import Place, next_place
from komo_ros.execution.readings import Reading, Readings
from komo_ros.kinematics.kinematics import Limits
from komo_ros.safety.curve import Curve, curve_of, state_at
from komo_ros.safety.trajectory import Trajectory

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


class Tracker:
    """Follows one trajectory that was sent at `sent` to start on arrival. Without `timed` it may run at any speed."""

    def __init__(
        self, trajectory: Trajectory, limits: Limits, readings: Readings, sent: float, timed: bool, split: bool
    ) -> None:
        self.limits, self.readings, self.sent, self.timed = limits, readings, sent, timed
        self._split = split
        self.margin = _FINEST + 3 * float(readings.noise().max())
        self.place = self._advanced = Place(sent, 0.0, 0.0, 0.0, np.zeros(len(readings.names)))
        self.transit: float | None = None  # the share of the latency before the controller has a command, if it tells
        self._places: deque[Place] = deque(maxlen=16)  # those that the positions pin down
        self._lags: deque[float] = deque(maxlen=3)  # seconds by which the arm is behind its command
        self._period = readings.period()
        self._early: list[Place] = []
        self._most_latency = LONGEST_LATENCY
        self.follow(trajectory)

    def follow(self, trajectory: Trajectory) -> None:
        """Go on along another trajectory, which is the same up to the present place."""
        self.trajectory, self.curve = trajectory, curve_of(trajectory)

    def place_on(self, curve: Curve, last: Place, reading: Reading) -> Place:
        """Return the place of the latest reading. The way made in a long cycle may show only in the cycle after."""
        recent, furthest = self.readings.recent, reading.stamp - self.sent if self.timed else np.inf
        last = last._replace(stamp=min(last.stamp, recent[-min(len(recent), 3)].stamp))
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
        around = Place(stamp, at - _FEEDBACK, at - _FEEDBACK, at + _FEEDBACK, self.place.miss)
        wanted, found = (
            next_place(self.curve, around, Reading(stamp, q), self.readings.wraps, self.margin, stamp - self.sent)
            for q in (desired, actual)
        )
        if max(wanted.high - wanted.low, found.high - found.low) < _CYCLE:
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

    def handover(self, now: float, tolerance: float) -> Handover | None:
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
        return Handover(place.stamp, at, pace, period, transit, slowed, place.low - blind, place.high + blind)
