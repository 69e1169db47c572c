"""The recent joint states of a group: their rate, their noise, and whether they show the robot at rest."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.execution.tuning import TUNING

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
        half, noise, creep = (
            len(stamps) // 2,
            self.noise(TUNING.rest_window),
            TUNING.rest_speed * top_speeds * -stamps[-1],
        )
        drift = np.abs(positions[:half].mean(axis=0) - positions[-half:].mean(axis=0))
        return bool(
            (drift <= creep / 2 + 3 * noise / half**0.5).all()
            and (np.ptp(positions, axis=0) <= creep + 8 * noise).all()
        )
