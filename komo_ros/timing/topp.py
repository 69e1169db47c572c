"""The quickest way along a curve in joint space whose speed is capped at each node: when each distance is reached."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, IntArray
from komo_ros.trajectory.cartesian_path import along, subdivided

_PASSES = 3
_CURVING = 0.8  # share of an acceleration limit that following the curve may take


class GeometricPath:
    """Cubics through `states` (S, n) at rising `marks` (S,), smooth but at the `stops`, which include both ends."""

    def __init__(self, marks: Array, states: Array, stops: NDArray[np.bool_]) -> None:
        self.marks, self.states, self.stops, self.gaps = marks, states, stops, np.diff(marks)
        self.slopes = np.diff(states, axis=0) / self.gaps[:, None]
        bends = 2 * np.diff(self.slopes, axis=0) / (self.gaps[:-1] + self.gaps[1:])[:, None]
        self.bends = np.pad(bends, ((1, 1), (0, 0))) * ~stops[:, None]  # second derivatives at the nodes

    def at(self, distances: Array) -> Array:
        """Return the configurations (K, n) at distances."""
        k = np.clip(self.marks.searchsorted(distances, "right") - 1, 0, len(self.gaps) - 1)
        gap, share = self.gaps[k, None], ((distances - self.marks[k]) / self.gaps[k])[:, None]
        first = np.where(self.stops[k, None], self.bends[k + 1], self.bends[k])
        last = np.where(self.stops[k + 1, None], self.bends[k], self.bends[k + 1])
        sag = gap**2 / 2 * share * (1 - share) * ((1 - share) * first + share * last)
        return np.asarray(self.states[k] + share * gap * self.slopes[k] - sag)

    def refined(self, counts: IntArray) -> "GeometricPath":
        """Return the curve with each gap cut into its count of parts."""
        marks, stops = subdivided(self.marks, counts), np.zeros(counts.sum() + 1, bool)
        stops[np.r_[0, np.cumsum(counts)]] = self.stops
        finer = GeometricPath(marks, self.at(marks), stops)
        finer.bends = along(self.marks, self.bends, marks)
        return finer

    def most_speed(self, velocity: Array, acceleration: Array) -> Array:
        """Return the speed at each node that these limits allow, were it steady."""
        steep = (np.abs(self.slopes) / velocity).max(axis=1)
        slowness = np.maximum(np.r_[steep, 0.0], np.r_[0.0, steep])
        curving = np.sqrt((np.abs(self.bends) / (_CURVING * acceleration)).max(axis=1))
        return np.asarray(1 / np.maximum(np.maximum(slowness, curving), 1e-3))

    def most_speed_for_jerk(self, jerk: Array) -> Array:
        """Return the steady speed at each node at which the change of the curve's bend keeps these limits."""
        changes = (
            np.abs(np.diff(self.bends, axis=0)) / self.gaps[:, None] * ~(self.stops[:-1] | self.stops[1:])[:, None]
        )
        slowness = np.cbrt((changes / (_CURVING * jerk)).max(axis=1))
        return np.asarray(1 / np.maximum(np.maximum(np.r_[slowness, 0.0], np.r_[0.0, slowness]), 1e-3))


class VelocityProfile(NamedTuple):
    """The speed at each node, and when it is reached and left. Between two nodes the acceleration is constant."""

    curve: GeometricPath
    speeds: Array
    arrivals: Array
    departures: Array

    def distances(self, times: Array) -> Array:
        """Return how far along it is at `times`. Outside its span the ends hold."""
        k = np.clip(self.departures.searchsorted(times, "right") - 1, 0, len(self.speeds) - 2)
        span = self.arrivals[k + 1] - self.departures[k]
        t = np.clip(times - self.departures[k], 0, span)
        return np.asarray(
            self.curve.marks[k] + t * (self.speeds[k] + (self.speeds[k + 1] - self.speeds[k]) * t / (2 * span))
        )


def time_optimal(curve: GeometricPath, caps: Array, acceleration: Array, dwell: float) -> VelocityProfile:
    """Return the profile under `caps` (S,), with limits of `acceleration` (S - 1, n). It waits `dwell` at inner stops.

    The squared speed rises and falls by a bounded amount over each gap, so both sweeps are running minima. What is
    left for that after following the curve depends on the speed, which each pass takes from the one before.
    """
    ceiling, squares = np.where(curve.stops, 0.0, caps**2), np.zeros(len(caps))
    bends, steep = (curve.bends[:-1] + curve.bends[1:]) / 2 * np.sign(curve.slopes), np.abs(curve.slopes) + 1e-6
    for count in range(_PASSES):
        taken = bends * ((squares[:-1] + squares[1:]) / 2)[:, None]
        rise, fall = (
            np.r_[
                0.0, np.cumsum(2 * curve.gaps * (np.maximum(left, (1 - _CURVING) * acceleration) / steep).min(axis=1))
            ]
            for left in (acceleration - taken, acceleration + taken)
        )
        forward = np.minimum.accumulate(ceiling - rise) + rise
        backward = np.minimum.accumulate((ceiling + fall)[::-1])[::-1] - fall
        new = np.clip(np.minimum(forward, backward), 0, ceiling)
        squares = (squares + new) / 2 if 0 < count < _PASSES - 1 else new
    speeds = np.sqrt(squares)
    waits = np.r_[0.0, dwell * curve.stops[1:-1], 0.0]
    arrivals = np.r_[0.0, np.cumsum(2 * curve.gaps / np.maximum(speeds[:-1] + speeds[1:], 1e-9) + waits[:-1])]
    return VelocityProfile(curve, speeds, arrivals, arrivals + waits)
