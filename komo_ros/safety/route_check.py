"""Proving that a frame runs along the whole of a route, in order, at every instant.

Each instant is matched with a place that never goes back. Any such match proves it, so the match may be a guess.
"""

import numpy as np

from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.motion.route import along, subdivided
from komo_ros.motion.tool_maps import LEVER, OnRoute
from komo_ros.safety.frame_rates import FrameRates
from komo_ros.safety.trajectory import Trajectory

# Shares of a tolerance: what is left once the route has rounded its corners, and what the chords may take of that.
_TUBE, _OUTLINE, _STRAY = 0.67, 0.03, 0.1
_CHUNK = 256
_MOST_SAMPLES = 4096  # of one piece


class RouteConstraint:
    """A tool follows its route from end to end."""

    def __init__(self, path: OnRoute) -> None:
        tool, route, (position_tolerance, orientation_tolerance) = path.tool, path.route, path.tolerances
        self._tool = tool
        self._tolerances = np.array([position_tolerance, 2 * LEVER * np.sin(min(orientation_tolerance, np.pi) / 2)])
        places = route.outline(_OUTLINE * position_tolerance, _OUTLINE * orientation_tolerance)
        self._points = tool.of(*route.at(places))
        self._marks = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(self._points, axis=0), axis=1) + 1e-12)]

    def _match(self, values: Array, first: float) -> Array:
        """Return where on the outline the frame's `values` are: by the way covered, and then by the nearest point."""
        places = first + np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(values, axis=0), axis=1))]
        for _ in range(3):
            legs = np.clip(self._marks.searchsorted(places, "right") - 1, 0, len(self._marks) - 2)
            tangents = (self._points[legs + 1] - self._points[legs]) / (self._marks[legs + 1] - self._marks[legs])[
                :, None
            ]
            places = np.clip(places + ((values - self._at(places)) * tangents).sum(axis=1), first, self._marks[-1])
        places[0] = first
        return np.maximum.accumulate(places)

    def _at(self, places: Array) -> Array:
        span = slice(max(self._marks.searchsorted(places.min()) - 1, 0), self._marks.searchsorted(places.max()) + 1)
        return along(self._marks[span], self._points[span], places)

    def _values(self, world: World, trajectory: Trajectory, times: Array) -> Array:
        states = world.frame(self._tool.frame, trajectory.sample(times))
        return self._tool.of(states.position, states.rotation)

    def fault(self, world: World, trajectory: Trajectory, pause: Pause) -> str:
        """Return by how much and when the frame leaves the route, or nothing."""
        rates, tool = FrameRates(world, trajectory), self._tool
        swing = tool.scale * np.sqrt(len(tool.columns)) * rates.direction(tool.frame)[:, 1]
        bends = np.column_stack([rates.point(tool.frame)[:, 1], swing]) / self._tolerances
        counts = np.diff(trajectory.times) * np.sqrt(bends.max(axis=1) / (8 * _STRAY))
        counts = np.minimum(counts, _MOST_SAMPLES).astype(np.int64) + 1
        times, place = subdivided(trajectory.times, counts), 0.0
        strays = np.repeat(bends * (np.diff(trajectory.times) / counts)[:, None] ** 2 / 8, counts, axis=0)
        for begin in range(0, len(times) - 1, _CHUNK):
            pause()
            values = self._values(world, trajectory, times[begin : begin + _CHUNK + 1])
            places = self._match(values, place)
            if begin + _CHUNK >= len(times) - 1:
                places[-1] = self._marks[-1]
            # Between these samples and the outline's own points, both the frame's chord and the route are straight.
            passed = self._marks[self._marks.searchsorted(place, "right") : self._marks.searchsorted(places[-1])]
            samples = np.arange(len(places), dtype=float)
            indices = np.r_[samples, np.interp(passed, places, samples)]
            errors = along(samples, values, indices) - self._at(np.r_[places, passed])
            misses = np.column_stack([np.linalg.norm(errors[:, :3], axis=1), np.linalg.norm(errors[:, 3:], axis=1)])
            shares = (misses / self._tolerances + strays[begin : begin + _CHUNK].max(axis=0)).max(axis=1)
            if not shares.max() <= _TUBE:
                worst = int(np.argmin(np.where(shares <= _TUBE, np.inf, indices)))
                when, (metres, turn) = times[begin + int(indices[worst])], misses[worst]
                return f"'{tool.frame}' leaves its path at {when:.3g} s, by {metres:.2g} m and {turn / LEVER:.2g} rad"
            place = float(places[-1])
        return ""
