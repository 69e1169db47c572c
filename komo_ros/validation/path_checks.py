"""Proofs, for every instant, of how a frame moves: on its path, within limits of its rates and tilt, and so on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.tasks.frame_maps import (
    LEVER,
    FrameRateLimit,
    FrameSpeed,
    OnCartesianPath,
    frame_rates,
    relative_states,
    relative_transform,
)
from komo_ros.trajectory.cartesian_path import along, subdivided
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.interval_bounds import (
    FRACTIONS,
    PARTS,
    FrameMotionBounds,
    Violation,
    chord_error,
    find_violation,
    higher_end,
)
from komo_ros.validation.tuning import TUNING

# Fractions of a path's tolerance.
_TUBE = 0.67  # what is left for the motion, once the path has rounded its corners and become a polyline
_POLYLINE_ERROR = 0.03  # by which that polyline may leave the path
_CHORD_ERROR = 0.1  # what the frame's motion between two samples should take of the tube

RAMP_SHARE = 0.06  # of a path's length, at most, in which a frame may be below its least speed at each end
RAMP_STEPS = 4  # that a ramp may last longer, since a spline takes some to start and to stop

_RISEN = 1.005  # times a least speed, at which a ramp is over; exactly at that speed, no bound could prove it


class CartesianPathConstraint:
    """A tool follows the whole of its path, in order.

    The path is taken as a polyline. Each instant is matched with an arc length on it that never decreases, as for the
    Frechet distance. Any match that keeps the tolerances is a proof, so the match may be a guess.

    `trim` takes the polyline's points (K, d), and returns the part of it that is to be followed.
    """

    def __init__(self, task_map: OnCartesianPath, trim: Callable[[Array], Array] = np.asarray) -> None:
        self._tool, path = task_map.tool, task_map.cartesian_path
        position_tolerance, orientation_tolerance = task_map.tolerances
        self._tolerances = np.array([position_tolerance, 2 * LEVER * np.sin(min(orientation_tolerance, np.pi) / 2)])
        s = path.breakpoints(_POLYLINE_ERROR * position_tolerance, _POLYLINE_ERROR * orientation_tolerance)
        self._points = trim(self._tool.of(*path.at(s)))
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

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return by how much and when the frame leaves the path, or nothing."""
        rates, tool, chunk = FrameMotionBounds(world, trajectory), self._tool, TUNING.path_samples_per_check
        swing = tool.scale * np.sqrt(len(tool.columns)) * rates.direction(tool.frame, tool.relative_to)[:, 1]
        curvatures = np.column_stack([rates.point(tool.frame, tool.relative_to)[:, 1], swing]) / self._tolerances
        counts = np.diff(trajectory.times) * np.sqrt(curvatures.max(axis=1) / (8 * _CHORD_ERROR))
        counts = np.minimum(counts, TUNING.most_path_samples).astype(np.int64) + 1
        times, arc = subdivided(trajectory.times, counts), 0.0
        chord_errors = np.repeat(curvatures * (np.diff(trajectory.times) / counts)[:, None] ** 2 / 8, counts, axis=0)
        for begin in range(0, len(times) - 1, chunk):
            check_cancel()
            values = tool.values(world, trajectory.sample(times[begin : begin + chunk + 1]))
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


def rates_at(world: CollisionWorld, trajectory: Trajectory, rate: FrameRateLimit, times: Array) -> Array:
    """Return the speed or the acceleration that `rate` limits, at `times` (K,)."""
    states = [trajectory.sample(times, order) for order in range(rate.order + 1)]
    rates = frame_rates(world, rate.frame, rate.relative_to, states)
    return np.asarray(np.linalg.norm(rates.velocity if rate.order == 1 else rates.acceleration, axis=1))


def _first_excess(
    world: CollisionWorld, trajectory: Trajectory, rate: FrameRateLimit, spans: Array, check_cancel: CancelCheck
) -> Violation | None:
    """Look within a span of each piece. The frame's jerk bounds what its rates do between two samples."""
    pieces = np.flatnonzero(spans[:, 1] > spans[:, 0])
    jerks = FrameMotionBounds(world, trajectory).point(rate.frame, rate.relative_to)[pieces, 2, None]

    def sample(which: IntArray, times: Array) -> tuple[Array, Array]:
        values = rates_at(world, trajectory, rate, times.ravel()).reshape(times.shape)
        if rate.order == 1:
            return values, higher_end(values) + chord_error(jerks[which, None], times)[:, :, 0]
        return values, higher_end(values) + jerks[which] * np.diff(times) / 2

    return find_violation(spans[pieces], sample, rate.limit, check_cancel)


def rate_violation(
    world: CollisionWorld, trajectory: Trajectory, rate: FrameRateLimit, check_cancel: CancelCheck
) -> str:
    """Return when the frame is too fast or accelerates too hard, or nothing."""
    if (found := _first_excess(world, trajectory, rate, _spans(trajectory), check_cancel)) is None:
        return ""
    unit, key = ("m/s", "tool_speed") if rate.order == 1 else ("m/s^2", "tool_acceleration")
    return f"'{rate.frame}' reaches {found.value:.4g} {unit} at {found.time:.3g} s, and {key} is {rate.limit:g}"


class MinSpeedConstraint(NamedTuple):
    """A frame's origin keeps at least a `speed`, in the world or in the frame `base`, between a ramp at each end.

    A ramp ends after `ramp` seconds and `RAMP_STEPS`, or sooner if it has covered `RAMP_SHARE` of the origin's way or
    has risen past that speed.
    """

    frame: str
    speed: float
    ramp: float
    base: str | None = None

    def speeds(self, world: CollisionWorld, trajectory: Trajectory, times: Array) -> Array:
        """Return the frame's speed at `times` (K,)."""
        return rates_at(world, trajectory, FrameSpeed(self.frame, self.speed, self.base), times)

    def between_ramps(self, world: CollisionWorld, trajectory: Trajectory) -> tuple[float, float]:
        """Return the times at which the first ramp ends and the last begins."""
        times = subdivided(trajectory.times, np.full(len(trajectory.times) - 1, PARTS))
        speeds = self.speeds(world, trajectory, times)
        covered = np.r_[0.0, np.cumsum((speeds[:-1] + speeds[1:]) / 2 * np.diff(times))]
        if not covered[-1] > 0:
            return times[0], times[-1]
        first, last = np.interp([RAMP_SHARE, 1 - RAMP_SHARE], covered / covered[-1], times)
        longest = self.ramp + RAMP_STEPS * np.diff(trajectory.times).min()
        risen = times[speeds >= _RISEN * self.speed]
        return risen.min(initial=min(first, times[0] + longest)), risen.max(initial=max(last, times[-1] - longest))

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return when the frame is too slow, or nothing."""
        spans = _spans(trajectory).clip(*self.between_ramps(world, trajectory))
        pieces = np.flatnonzero(spans[:, 1] > spans[:, 0])
        jerks = FrameMotionBounds(world, trajectory).point(self.frame, self.base)[pieces, 2, None, None]

        def sample(which: IntArray, times: Array) -> tuple[Array, Array]:
            """The speed is at least the velocity's part along any one direction, whose curvature the jerk bounds."""
            states = [trajectory.sample(times.ravel(), order) for order in range(2)]
            velocities = frame_rates(world, self.frame, self.base, states).velocity.reshape(*times.shape, 3)
            ends = np.array([velocities[:, :-1], velocities[:, 1:]])
            directions = ends.sum(axis=0) / (np.linalg.norm(ends.sum(axis=0), axis=2, keepdims=True) + 1e-30)
            least = (ends * directions).sum(axis=3).min(axis=0) - chord_error(jerks[which], times)[:, :, 0]
            return 2 - np.linalg.norm(velocities, axis=2) / self.speed, 2 - least / self.speed

        if (found := find_violation(spans[pieces], sample, 1.0, check_cancel)) is None:
            return ""
        speed = max(2 - found.value, 0.0) * self.speed
        return f"'{self.frame}' slows to {speed:.4g} m/s at {found.time:.3g} s, and min_tool_speed is {self.speed:g}"


class TiltConstraint(NamedTuple):
    """A frame's z axis stays within `angle` of where it ends, in the world or in the frame `base`."""

    frame: str
    angle: float
    base: str | None = None

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return how far and when it tilts, or nothing."""
        last = relative_states(world, self.frame, self.base, trajectory.positions[-1:]).rotation[0, :, 2]
        curvatures = FrameMotionBounds(world, trajectory).direction(self.frame, self.base)[:, 1, None, None]

        def sample(pieces: IntArray, times: Array) -> tuple[Array, Array]:
            axes = relative_states(world, self.frame, self.base, trajectory.sample(times.ravel())).rotation[:, :, 2]
            chords = np.linalg.norm(axes - last, axis=1).reshape(times.shape)
            return chords, higher_end(chords) + chord_error(curvatures[pieces], times)[:, :, 0]

        if (found := find_violation(_spans(trajectory), sample, 2 * np.sin(self.angle / 2), check_cancel)) is None:
            return ""
        tilt = 2 * np.arcsin(min(found.value / 2, 1.0))
        return f"'{self.frame}' tilts by {tilt:.3g} rad at {found.time:.3g} s, and max_tilt is {self.angle:g}"


class LinearSegmentConstraint(NamedTuple):
    """A linear retreat or approach: a frame's first or last `distance` metres, measured from its pose at that end."""

    frame: str
    direction: Array  # of travel
    distance: float
    in_frame_axes: bool
    arrives: bool
    position_tolerance: float
    orientation_tolerance: float
    speed: float = np.inf  # metres a second that the frame keeps below on it
    base: str | None = None  # the frame that all of this is measured in, if not the world

    @property
    def name(self) -> str:
        """Its key in a goal."""
        return "approach" if self.arrives else "depart"

    @property
    def speed_limit(self) -> FrameSpeed:
        """Its `speed`, as a task map."""
        return FrameSpeed(self.frame, self.speed, self.base)

    def transform(self, world: CollisionWorld, q: Array) -> Array:
        """Return T_base_frame at a configuration."""
        return relative_transform(world, self.frame, self.base, q)

    def outward(self, rotation: Array) -> Array:
        """Return the direction (..., 3) from that end along the segment, given the frame's rotation in the base."""
        direction = -self.direction if self.arrives else self.direction
        return rotation @ direction if self.in_frame_axes else np.broadcast_to(direction, rotation.shape[:-1])

    def _far_time(self, world: CollisionWorld, trajectory: Trajectory, T_base_end: Array) -> float | None:
        """Return a time, as near to that end as samples show, at which the frame is all the way along."""
        times = trajectory.times[::-1] if self.arrives else trajectory.times
        outward, far = self.outward(T_base_end[:3, :3]), self.distance - min(self.position_tolerance, self.distance / 2)
        for _ in range(TUNING.segment_zooms):
            times = np.append(times[:-1, None] + FRACTIONS[:-1] * (times[1:] - times[:-1])[:, None], times[-1])
            points = relative_states(world, self.frame, self.base, trajectory.sample(times)).position
            beyond = (points - T_base_end[:3, 3]) @ outward >= far
            if not (first := int(beyond.argmax())):
                return None
            times = times[first - 1 : first + 1]
        return float(times[-1])

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return how and when the frame leaves the segment, or nothing."""
        T = self.transform(world, trajectory.positions[-1 if self.arrives else 0])
        if (far := self._far_time(world, trajectory, T)) is None:
            return f"the {self.name} of '{self.frame}' is shorter than {self.distance:.3g} m"
        spans = (np.maximum if self.arrives else np.minimum)(_spans(trajectory), far)
        pieces, rates = np.flatnonzero(spans[:, 1] > spans[:, 0]), FrameMotionBounds(world, trajectory)
        outward, limits = self.outward(T[:3, :3]), (self.position_tolerance, 2 * np.sin(self.orientation_tolerance / 2))
        # Both misses are convex in the entries of the pose, so the chord errors of those bound theirs.
        shift, swing = (bounds(self.frame, self.base)[:, 1] for bounds in (rates.point, rates.direction))
        curvatures = np.column_stack([shift, np.sqrt(1.5) * swing])

        def misses(times: Array) -> Array:
            states = relative_states(world, self.frame, self.base, trajectory.sample(times.ravel()))
            offsets = states.position - T[:3, 3]
            aside = np.linalg.norm(offsets - np.maximum(offsets @ outward, 0)[:, None] * outward, axis=1)
            chords = np.linalg.norm(states.rotation - T[:3, :3], axis=(1, 2)) / np.sqrt(2)
            return np.column_stack([aside, chords]).reshape(*times.shape, 2)

        def sample(which: IntArray, times: Array) -> tuple[Array, Array]:
            values = misses(times)
            bounds = higher_end(values) + chord_error(curvatures[pieces[which], None], times)
            return (values / limits).max(axis=2), (bounds / limits).max(axis=2)

        if found := find_violation(spans[pieces], sample, 1.0, check_cancel):
            metres, radians = misses(np.array(found.time))
            return f"'{self.frame}' is {metres:.3g} m and {radians:.3g} rad off its {self.name} at {found.time:.3g} s"
        if self.speed < np.inf and (found := _first_excess(world, trajectory, self.speed_limit, spans, check_cancel)):
            return f"'{self.frame}' reaches {found.value:.4g} m/s on its {self.name}, whose speed is {self.speed:g}"
        return ""
