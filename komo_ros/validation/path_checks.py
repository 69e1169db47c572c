"""Proofs, for every instant, of how a frame moves: along a Cartesian path, below a speed, or on a linear segment."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.tasks.frame_maps import LEVER, FrameSpeed, OnCartesianPath
from komo_ros.trajectory.cartesian_path import along, subdivided
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.interval_bounds import PARTS, FrameMotionBounds, chord_error, find_violation, higher_end
from komo_ros.validation.tuning import TUNING

# Fractions of a path's tolerance.
_TUBE = 0.67  # what is left for the motion, once the path has rounded its corners and become a polyline
_POLYLINE_ERROR = 0.03  # by which that polyline may leave the path
_CHORD_ERROR = 0.1  # what the frame's motion between two samples should take of the tube


class CartesianPathConstraint:
    """A tool follows the whole of its path, in order.

    The path is taken as a polyline. Each instant is matched with an arc length on it that never decreases, as for the
    Frechet distance. Any match that keeps the tolerances is a proof, so the match may be a guess.
    """

    def __init__(self, task_map: OnCartesianPath) -> None:
        self._tool, path = task_map.tool, task_map.cartesian_path
        position_tolerance, orientation_tolerance = task_map.tolerances
        self._tolerances = np.array([position_tolerance, 2 * LEVER * np.sin(min(orientation_tolerance, np.pi) / 2)])
        s = path.breakpoints(_POLYLINE_ERROR * position_tolerance, _POLYLINE_ERROR * orientation_tolerance)
        self._points = self._tool.of(*path.at(s))
        self._arcs = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(self._points, axis=0), axis=1) + 1e-12)]

    def _match(self, values: Array, first: float) -> Array:
        """Return the arc lengths of the frame's `values`: by the distance covered, then by the nearest point."""
        arcs = first + np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(values, axis=0), axis=1))]
        for _ in range(3):
            edges = np.clip(self._arcs.searchsorted(arcs, "right") - 1, 0, len(self._arcs) - 2)
            lengths = self._arcs[edges + 1] - self._arcs[edges]
            tangents = (self._points[edges + 1] - self._points[edges]) / lengths[:, None]
            arcs = np.clip(arcs + ((values - self._at(arcs)) * tangents).sum(axis=1), first, self._arcs[-1])
        arcs[0] = first
        return np.maximum.accumulate(arcs)

    def _at(self, arcs: Array) -> Array:
        span = slice(max(self._arcs.searchsorted(arcs.min()) - 1, 0), self._arcs.searchsorted(arcs.max()) + 1)
        return along(self._arcs[span], self._points[span], arcs)

    def _values(self, world: CollisionWorld, trajectory: Trajectory, times: Array) -> Array:
        states = world.frame(self._tool.frame, trajectory.sample(times))
        return self._tool.of(states.position, states.rotation)

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return by how much and when the frame leaves the path, or nothing."""
        rates, tool, chunk = FrameMotionBounds(world, trajectory), self._tool, TUNING.path_samples_per_check
        swing = tool.scale * np.sqrt(len(tool.columns)) * rates.direction(tool.frame)[:, 1]
        curvatures = np.column_stack([rates.point(tool.frame)[:, 1], swing]) / self._tolerances
        counts = np.diff(trajectory.times) * np.sqrt(curvatures.max(axis=1) / (8 * _CHORD_ERROR))
        counts = np.minimum(counts, TUNING.most_path_samples).astype(np.int64) + 1
        times, arc = subdivided(trajectory.times, counts), 0.0
        chord_errors = np.repeat(curvatures * (np.diff(trajectory.times) / counts)[:, None] ** 2 / 8, counts, axis=0)
        for begin in range(0, len(times) - 1, chunk):
            check_cancel()
            values = self._values(world, trajectory, times[begin : begin + chunk + 1])
            arcs = self._match(values, arc)
            if begin + chunk >= len(times) - 1:
                arcs[-1] = self._arcs[-1]
            # Between these samples and the polyline's own points, both the frame's chord and the path are straight.
            passed = self._arcs[self._arcs.searchsorted(arc, "right") : self._arcs.searchsorted(arcs[-1])]
            samples = np.arange(len(arcs), dtype=float)
            indices = np.r_[samples, np.interp(passed, arcs, samples)]
            errors = along(samples, values, indices) - self._at(np.r_[arcs, passed])
            misses = np.column_stack([np.linalg.norm(errors[:, :3], axis=1), np.linalg.norm(errors[:, 3:], axis=1)])
            ratios = (misses / self._tolerances + chord_errors[begin : begin + chunk].max(axis=0)).max(axis=1)
            if not ratios.max() <= _TUBE:
                worst = int(np.argmin(np.where(ratios <= _TUBE, np.inf, indices)))
                when, (metres, turn) = times[begin + int(indices[worst])], misses[worst]
                return f"'{tool.frame}' leaves its path at {when:.3g} s, by {metres:.2g} m and {turn / LEVER:.2g} rad"
            arc = float(arcs[-1])
        return ""


def _spans(trajectory: Trajectory) -> Array:
    return np.column_stack([trajectory.times[:-1], trajectory.times[1:]])


def speeds(world: CollisionWorld, trajectory: Trajectory, frame: str, times: Array) -> Array:
    """Return the speed of a frame's origin at `times` (K,)."""
    velocities = [
        world.frame(frame, trajectory.sample(part)).linear @ trajectory.sample(part, 1)[:, :, None]
        for part in np.split(times, range(TUNING.speeds_at_once, len(times), TUNING.speeds_at_once))
    ]
    return np.asarray(np.linalg.norm(np.concatenate(velocities), axis=(1, 2)))


def speed_violation(world: CollisionWorld, trajectory: Trajectory, speed: FrameSpeed, check_cancel: CancelCheck) -> str:
    """Return when the frame is too fast, or nothing. Its jerk bounds how far its velocity leaves a chord."""
    jerks = FrameMotionBounds(world, trajectory).point(speed.frame)[:, 2]

    def sample(pieces: IntArray, times: Array) -> tuple[Array, Array]:
        values = speeds(world, trajectory, speed.frame, times.ravel()).reshape(times.shape)
        return values, higher_end(values) + chord_error(jerks[pieces, None, None], times)[:, :, 0]

    if (found := find_violation(_spans(trajectory), sample, speed.limit, check_cancel)) is None:
        return ""
    return f"'{speed.frame}' reaches {found.value:.4g} m/s at {found.time:.3g} s, and tool_speed is {speed.limit:g}"


class LinearSegmentConstraint(NamedTuple):
    """A linear retreat or approach: a frame's first or last `distance` metres, measured from its pose at that end."""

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
        """Return the world direction (..., 3) from that end along the segment, given the frame's rotation."""
        direction = -self.direction if self.arrives else self.direction
        return rotation @ direction if self.in_frame_axes else np.broadcast_to(direction, rotation.shape[:-1])

    def _far_time(self, world: CollisionWorld, trajectory: Trajectory, T_root_end: Array) -> float | None:
        """Return a time, as near to that end as samples show, at which the frame is all the way along."""
        times = trajectory.times[::-1] if self.arrives else trajectory.times
        outward, far = self.outward(T_root_end[:3, :3]), self.distance - min(self.position_tolerance, self.distance / 2)
        for _ in range(TUNING.segment_zooms):
            times = np.append(np.linspace(times[:-1], times[1:], PARTS, endpoint=False, axis=1), times[-1])
            beyond = (world.frame(self.frame, trajectory.sample(times)).position - T_root_end[:3, 3]) @ outward >= far
            if not (first := int(beyond.argmax())):
                return None
            times = times[first - 1 : first + 1]
        return float(times[-1])

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return how and when the frame leaves the segment, or nothing."""
        T = world.transform(self.frame, trajectory.positions[-1 if self.arrives else 0])
        if (far := self._far_time(world, trajectory, T)) is None:
            return f"the {self.name} of '{self.frame}' is shorter than {self.distance:.3g} m"
        spans = (np.maximum if self.arrives else np.minimum)(_spans(trajectory), far)
        pieces, rates = np.flatnonzero(spans[:, 1] > spans[:, 0]), FrameMotionBounds(world, trajectory)
        outward, limits = self.outward(T[:3, :3]), (self.position_tolerance, 2 * np.sin(self.orientation_tolerance / 2))
        # Both misses are convex in the entries of the pose, so the chord errors of those bound theirs.
        curvatures = np.column_stack([rates.point(self.frame)[:, 1], np.sqrt(1.5) * rates.direction(self.frame)[:, 1]])

        def misses(times: Array) -> Array:
            states = world.frame(self.frame, trajectory.sample(times.ravel()))
            offsets = states.position - T[:3, 3]
            aside = np.linalg.norm(offsets - np.maximum(offsets @ outward, 0)[:, None] * outward, axis=1)
            chords = np.linalg.norm(states.rotation - T[:3, :3], axis=(1, 2)) / np.sqrt(2)
            return np.column_stack([aside, chords]).reshape(*times.shape, 2)

        def sample(which: IntArray, times: Array) -> tuple[Array, Array]:
            values = misses(times)
            bounds = higher_end(values) + chord_error(curvatures[pieces[which], None], times)
            return (values / limits).max(axis=2), (bounds / limits).max(axis=2)

        if (found := find_violation(spans[pieces], sample, 1.0, check_cancel)) is None:
            return ""
        metres, radians = misses(np.array(found.time))
        return f"'{self.frame}' is {metres:.3g} m and {radians:.3g} rad off its {self.name} at {found.time:.3g} s"
