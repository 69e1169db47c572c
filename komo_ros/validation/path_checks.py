"""Proving that a frame runs along the whole of a route, in order, at every instant.

Each instant is matched with a place that never goes back. Any such match proves it, so the match may be a guess.

Proving that a frame keeps a speed limit at every instant.

Proving that a motion begins or ends with a straight stretch of a frame, with no turn.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.tasks.frame_maps import LEVER, FrameSpeed, OnCartesianPath
from komo_ros.trajectory.cartesian_path import along, subdivided
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.interval_bounds import PARTS, FrameMotionBounds, find_violation, higher_end, stray

# Shares of a tolerance: what is left once the route has rounded its corners, and what the chords may take of that.
_TUBE, _OUTLINE, _STRAY = 0.67, 0.03, 0.1
_CHUNK = 256
_MOST_SAMPLES = 4096  # of one piece


_SPEED_CHUNK = 4096


_ZOOMS = 3  # each finds the far end of the stretch PARTS times as exactly


class CartesianPathConstraint:
    """A tool follows its route from end to end."""

    def __init__(self, path: OnCartesianPath) -> None:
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

    def _values(self, world: CollisionWorld, trajectory: Trajectory, times: Array) -> Array:
        states = world.frame(self._tool.frame, trajectory.sample(times))
        return self._tool.of(states.position, states.rotation)

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return by how much and when the frame leaves the route, or nothing."""
        rates, tool = FrameMotionBounds(world, trajectory), self._tool
        swing = tool.scale * np.sqrt(len(tool.columns)) * rates.direction(tool.frame)[:, 1]
        bends = np.column_stack([rates.point(tool.frame)[:, 1], swing]) / self._tolerances
        counts = np.diff(trajectory.times) * np.sqrt(bends.max(axis=1) / (8 * _STRAY))
        counts = np.minimum(counts, _MOST_SAMPLES).astype(np.int64) + 1
        times, place = subdivided(trajectory.times, counts), 0.0
        strays = np.repeat(bends * (np.diff(trajectory.times) / counts)[:, None] ** 2 / 8, counts, axis=0)
        for begin in range(0, len(times) - 1, _CHUNK):
            check_cancel()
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


def speeds(world: CollisionWorld, trajectory: Trajectory, frame: str, times: Array) -> Array:
    """Return the speed of a frame's origin at `times` (K,)."""
    velocities = [
        world.frame(frame, trajectory.sample(part)).linear @ trajectory.sample(part, 1)[:, :, None]
        for part in np.split(times, range(_SPEED_CHUNK, len(times), _SPEED_CHUNK))
    ]
    return np.asarray(np.linalg.norm(np.concatenate(velocities), axis=(1, 2)))


def speed_violation(world: CollisionWorld, trajectory: Trajectory, speed: FrameSpeed, check_cancel: CancelCheck) -> str:
    """Return when the frame is too fast, or nothing. Its jerk bounds how far its velocity leaves a chord."""
    jerks = FrameMotionBounds(world, trajectory).point(speed.frame)[:, 2]

    def look(pieces: IntArray, times: Array) -> tuple[Array, Array]:
        values = speeds(world, trajectory, speed.frame, times.ravel()).reshape(times.shape)
        return values, higher_end(values) + stray(jerks[pieces, None, None], times)[:, :, 0]

    breach = find_violation(
        np.column_stack([trajectory.times[:-1], trajectory.times[1:]]), look, speed.limit, check_cancel
    )
    if breach is None:
        return ""
    return f"'{speed.frame}' reaches {breach.value:.4g} m/s at {breach.time:.3g} s, and tool_speed is {speed.limit:g}"


class LinearSegmentConstraint(NamedTuple):
    """The first `distance` metres of a frame's way, or the last. It is measured from the pose at that end."""

    frame: str
    direction: Array  # of travel
    distance: float
    in_frame_axes: bool
    arrives: bool
    position_tolerance: float
    orientation_tolerance: float

    @property
    def name(self) -> str:
        """Its key in a goal."""
        return "approach" if self.arrives else "depart"

    def outward(self, rotation: Array) -> Array:
        """Return the direction (..., 3) in the world from that end along the stretch, given the frame's rotation."""
        direction = -self.direction if self.arrives else self.direction
        return rotation @ direction if self.in_frame_axes else np.broadcast_to(direction, rotation.shape[:-1])

    def _far_time(self, world: CollisionWorld, trajectory: Trajectory, T_root_end: Array) -> float | None:
        """Return a time, as near to that end as samples show, at which the frame is all the way along."""
        marks = trajectory.times[::-1] if self.arrives else trajectory.times
        outward, far = self.outward(T_root_end[:3, :3]), self.distance - min(self.position_tolerance, self.distance / 2)
        for _ in range(_ZOOMS):
            marks = np.append(np.linspace(marks[:-1], marks[1:], PARTS, endpoint=False, axis=1), marks[-1])
            beyond = (world.frame(self.frame, trajectory.sample(marks)).position - T_root_end[:3, 3]) @ outward >= far
            if not (first := int(beyond.argmax())):
                return None
            marks = marks[first - 1 : first + 1]
        return float(marks[-1])

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return how and when the frame leaves the stretch, or nothing."""
        T = world.transform(self.frame, trajectory.positions[-1 if self.arrives else 0])
        if (far := self._far_time(world, trajectory, T)) is None:
            return f"the {self.name} of '{self.frame}' is shorter than {self.distance:.3g} m"
        spans = np.column_stack([trajectory.times[:-1], trajectory.times[1:]])
        spans = np.maximum(spans, far) if self.arrives else np.minimum(spans, far)
        pieces, rates = np.flatnonzero(spans[:, 1] > spans[:, 0]), FrameMotionBounds(world, trajectory)
        outward, limits = self.outward(T[:3, :3]), (self.position_tolerance, 2 * np.sin(self.orientation_tolerance / 2))
        # Both misses are convex in the entries of the pose, so between samples they grow by no more than those stray.
        bends = np.column_stack([rates.point(self.frame)[:, 1], np.sqrt(1.5) * rates.direction(self.frame)[:, 1]])

        def misses(times: Array) -> Array:
            states = world.frame(self.frame, trajectory.sample(times.ravel()))
            offsets = states.position - T[:3, 3]
            aside = np.linalg.norm(offsets - np.maximum(offsets @ outward, 0)[:, None] * outward, axis=1)
            chords = np.linalg.norm(states.rotation - T[:3, :3], axis=(1, 2)) / np.sqrt(2)
            return np.column_stack([aside, chords]).reshape(*times.shape, 2)

        def look(which: IntArray, times: Array) -> tuple[Array, Array]:
            values = misses(times)
            bounds = higher_end(values) + stray(bends[pieces[which], None], times)
            return (values / limits).max(axis=2), (bounds / limits).max(axis=2)

        if (breach := find_violation(spans[pieces], look, 1.0, check_cancel)) is None:
            return ""
        metres, radians = misses(np.array(breach.time))
        return f"'{self.frame}' is {metres:.3g} m and {radians:.3g} rad off its {self.name} at {breach.time:.3g} s"
