"""Proof that a quantity stays below a limit at every instant, by branch and bound over time.

Between two samples a curve leaves its chord by at most the *chord error*, which follows from a bound on its second
derivative, here called its curvature. `find_violation` subdivides time until the samples plus that error keep the
limit. `FrameMotionBounds` and `curvature_of` give the bounds for frames and for the built-in task maps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from komo_ros.collision.ccd import piece_bounds
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.tasks.frame_maps import Axis, AxisProduct, FramePose, Gaze, Line, Orientation, Position, Segment
from komo_ros.tasks.joint_maps import JointState
from komo_ros.tasks.regions import AxisCone, JointRegion, OrientationRegion, PositionRegion
from komo_ros.tasks.task_map import TaskMap
from komo_ros.trajectory.trajectory import Trajectory, pieces_of
from komo_ros.validation.tuning import TUNING

PARTS = 8  # into which a span is cut, and again each part that is not yet shown to hold
FRACTIONS = np.linspace(0, 1, PARTS + 1)

# Given the indices (K,) of some spans, and rising times (K, PARTS + 1) within each, it returns the quantity at those
# times, and (K, PARTS) what it cannot exceed between each two.
Sampler = Callable[[IntArray, Array], tuple[Array, Array]]
# The most |second derivative| (K, M or 1, d or 1) between each two of `times` (K, M + 1), which lie on `pieces` (K,).
Curvature = Callable[[IntArray, Array], Array]


class Violation(NamedTuple):
    """A value past the limit, and when. It was reached, or else it could not be ruled out."""

    value: float
    time: float


def chord_error(curvature: Array, times: Array) -> Array:
    """Return the chord error (K, M, d) of curves of at most this `curvature`, between `times` (K, M + 1)."""
    return curvature * (times[:, 1:, None] - times[:, :-1, None]) ** 2 / 8


def higher_end(values: Array) -> Array:
    """Return the larger of each two neighbours along the second axis, which is the most that their chord reaches."""
    return np.maximum(values[:, :-1], values[:, 1:])


def find_violation(spans: Array, sample: Sampler, limit: float, check_cancel: CancelCheck) -> Violation | None:
    """Return None only if the quantity is at most `limit` throughout all `spans` (K, 2) of time. NaN violates it."""
    waiting, chunk = [(np.arange(len(spans)), spans, 1)], TUNING.spans_per_check
    while waiting:
        check_cancel()
        which, spans, cuts = waiting.pop()
        if len(spans) > chunk:
            waiting.append((which[chunk:], spans[chunk:], cuts))
        which, spans = which[:chunk], spans[:chunk]
        times = spans[:, :1] + FRACTIONS * (spans[:, 1:] - spans[:, :1])
        times[:, -1] = spans[:, 1]
        values, bounds = (np.where(np.isnan(part), np.inf, part) for part in sample(which, times))
        if values.max() > limit:
            return Violation(float(values.max()), float(times.flat[values.argmax()]))
        rows, parts = np.nonzero(bounds > limit)
        if len(rows):
            spans, bounds = np.column_stack([times[rows, parts], times[rows, parts + 1]]), bounds[rows, parts]
            room = bounds - higher_end(values)[rows, parts]
            if cuts == TUNING.most_subdivisions or room.min() < TUNING.negligible_excess * limit:
                return Violation(float(bounds[room.argmin()]), float(spans[room.argmin()].mean()))
            waiting.append((which[rows], spans, cuts + 1))
    return None


class FrameMotionBounds:
    """Each method returns (P - 1, 3): bounds on the norms of the first three time derivatives, on each piece.

    A frame of None is the world.
    """

    def __init__(self, world: CollisionWorld, trajectory: Trajectory) -> None:
        self._kinematic_tree, self._pieces = world.kinematic_tree, pieces_of(trajectory)
        self._scales = np.diff(trajectory.times)[:, None] ** np.arange(1, 4)

    def _bounds(self, frames: tuple[str | None, str | None], lever: float, weight: float) -> Array:
        ends = tuple(0 if name is None else int(self._kinematic_tree.placement(name).body) for name in frames)
        return piece_bounds(self._kinematic_tree.bodies, (ends[0], ends[1]), lever, weight, self._pieces) / self._scales

    def point(self, frame: str | None, seen_from: str | None = None, point: Sequence[float] = (0, 0, 0)) -> Array:
        """Of a point that is fixed in `frame`."""
        T_body_frame = np.eye(4) if frame is None else self._kinematic_tree.placement(frame).T_body_frame
        return self._bounds((frame, seen_from), float(np.linalg.norm(T_body_frame[:3] @ [*point, 1.0])), 1.0)

    def direction(self, frame: str | None, seen_from: str | None = None) -> Array:
        """Of any unit vector that is fixed in `frame`. Half of the first two bound those of its quaternion."""
        return self._bounds((frame, seen_from), 1.0, 0.0)

    def joints(self) -> Array:
        """Of each planned joint."""
        rates = [
            factor * np.abs(np.diff(self._pieces, order, axis=1)).max(axis=(1, 2))
            for order, factor in enumerate((5, 20, 60), 1)
        ]
        return np.column_stack(rates) / self._scales


def _summed(bounds: Callable[..., Array], task_map: Any) -> Array:
    own = bounds(task_map.frame, task_map.relative_to)
    return own if task_map.minus is None else own + bounds(task_map.minus)


def _quaternion(rates: FrameMotionBounds, task_map: Any) -> Array:
    own, other = rates.direction(task_map.frame, task_map.relative_to), rates.direction(task_map.minus)
    return (own[:, 1] + other[:, 1] + own[:, 0] * other[:, 0]) / 2


def _gaze(world: CollisionWorld, trajectory: Trajectory, gaze: Any) -> Curvature:
    """The direction to a point bends by at most (A + 2 V^2 / r) / r, while the point stays r away."""
    rates = FrameMotionBounds(world, trajectory).point(gaze.relative_to, gaze.frame, gaze.point)
    eye = Position(gaze.frame, relative_to=gaze.relative_to)

    def curvature(pieces: IntArray, times: Array) -> Array:
        speed, acceleration = rates[pieces, :1], rates[pieces, 1:2]
        offsets = eye.evaluate(world, trajectory.sample(times.ravel()))[0] - gaze.point
        nearest = -higher_end(-np.linalg.norm(offsets, axis=1).reshape(times.shape)) - speed * np.diff(times) / 2
        nearest = np.maximum(nearest, 1e-30)
        return ((acceleration + 2 * speed**2 / nearest) / nearest)[:, :, None]

    return curvature


def _by_speed(speed: Array, times: Array) -> Array:
    """Return the curvature whose chord error is half a span's travel, which is the most that this speed allows."""
    return 4 * speed / np.maximum(np.diff(times), 1e-30)


def _position_region(rates: FrameMotionBounds, region: Any) -> Curvature:
    """For one convex volume each entry is convex in the point and no steeper than 1, so the point's bound holds for it.

    For several volumes it is the least of such entries, for which only the point's speed gives a bound.
    """
    bounds = rates.point(region.frame, region.relative_to, region.point)
    if len(region.solids) == 1:
        return lambda pieces, _: bounds[pieces, None, 1:2]
    return lambda pieces, times: _by_speed(bounds[pieces, :1], times)[:, :, None]


def _orientation_region(world: CollisionWorld, trajectory: Trajectory, region: Any) -> Curvature:
    """With angular speed W and acceleration A, the angles' speed is at most k W, and their curvature k A + k^3 W^2.

    k is pi / 2 for a rotation vector, and root 2 over the cosine of the middle one for Euler angles. Near a half turn
    an angle may change its sign, and only the speed of its size is bounded.
    """
    rates = FrameMotionBounds(world, trajectory).direction(region.frame, region.relative_to)

    def curvature(pieces: IntArray, times: Array) -> Array:
        spin, acceleration = rates[pieces, :1], rates[pieces, 1:2] + rates[pieces, :1] ** 2
        angles = np.abs(region.angles(world, trajectory.sample(times.ravel()))[0]).reshape(*times.shape, 3)
        turned = spin * np.diff(times)
        if region.as_vector:
            gain, largest = np.full(turned.shape, np.pi / 2), np.linalg.norm(angles, axis=2)
        else:
            gain = np.sqrt(2) / np.cos(np.minimum(higher_end(angles[:, :, 1]) + turned, np.pi / 2))
            largest = angles[:, :, region.bounded].max(axis=2, initial=0.0)
        smooth = higher_end(largest) + gain * turned < np.pi
        return np.where(smooth, gain * acceleration + gain**3 * spin**2, _by_speed(gain * spin, times))[:, :, None]

    return curvature


def curvature_of(world: CollisionWorld, trajectory: Trajectory, task_map: TaskMap, order: int) -> Curvature | None:
    """Return the bound for the map's `order`-th time derivative, or None if there is none.

    A map is known by its `evaluate`, so a subclass that computes something else is not taken for its parent.
    """
    kind, rates = type(task_map).evaluate, FrameMotionBounds(world, trajectory)
    if order <= 1 and kind in (Position.evaluate, Line.evaluate):
        bounds = _summed(rates.point, task_map)[:, order + 1, None]
    elif order <= 1 and kind in (Axis.evaluate, AxisProduct.evaluate, AxisCone.evaluate):
        bounds = _summed(rates.direction, task_map)[:, order + 1, None]
    elif order:
        return None
    elif kind is Segment.evaluate:  # each entry rises or falls with one coordinate, and no faster
        bounds = _summed(rates.point, task_map)[:, 1:2]
    elif kind is Orientation.evaluate:
        bounds = _quaternion(rates, task_map)[:, None]
    elif kind is FramePose.evaluate:
        bounds = np.column_stack([_summed(rates.point, task_map)[:, 1]] * 3 + [_quaternion(rates, task_map)] * 4)
    elif kind in (JointState.evaluate, JointRegion.evaluate):
        bounds = rates.joints()[:, 1:2]
    elif kind is PositionRegion.evaluate:
        return _position_region(rates, task_map)
    elif kind is OrientationRegion.evaluate:
        return _orientation_region(world, trajectory, task_map)
    else:
        return _gaze(world, trajectory, task_map) if kind is Gaze.evaluate else None
    return lambda pieces, _: bounds[pieces, None]
