"""The most speed, acceleration and jerk that a frame, or a map of it, can have on each piece of a trajectory."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from komo_ros.collision.rates import piece_bounds
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, IntArray
from komo_ros.motion.frame_maps import Axis, AxisProduct, FramePose, Gaze, Line, Orientation, Position, Segment
from komo_ros.motion.joint_maps import JointState
from komo_ros.motion.region_maps import JointWithin, PointWithin, TurnWithin
from komo_ros.motion.task_map import TaskMap
from komo_ros.safety.between import higher_end
from komo_ros.safety.trajectory import Trajectory, pieces_of

# The most |second derivative| (K, M or 1, d or 1) between each two of `times` (K, M + 1), which lie on `pieces` (K,).
Curvature = Callable[[IntArray, Array], Array]


class FrameRates:
    """Each method returns (P - 1, 3): bounds on the norms of the first three time derivatives, on each piece.

    A frame of None is the world.
    """

    def __init__(self, world: World, trajectory: Trajectory) -> None:
        self._skeleton, self._pieces = world.skeleton, pieces_of(trajectory)
        self._scales = np.diff(trajectory.times)[:, None] ** np.arange(1, 4)

    def _bounds(self, frames: tuple[str | None, str | None], lever: float, weight: float) -> Array:
        ends = tuple(0 if name is None else int(self._skeleton.mount(name).carrier) for name in frames)
        return piece_bounds(self._skeleton.carriers, (ends[0], ends[1]), lever, weight, self._pieces) / self._scales

    def point(self, frame: str | None, seen_from: str | None = None, point: Sequence[float] = (0, 0, 0)) -> Array:
        """Of a point that is fixed in `frame`."""
        T_carrier_frame = np.eye(4) if frame is None else self._skeleton.mount(frame).T_carrier_frame
        return self._bounds((frame, seen_from), float(np.linalg.norm(T_carrier_frame[:3] @ [*point, 1.0])), 1.0)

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
    return bounds(task_map.frame, task_map.relative_to) + bounds(task_map.minus)


def _quaternion(rates: FrameRates, task_map: Any) -> Array:
    own, other = rates.direction(task_map.frame, task_map.relative_to), rates.direction(task_map.minus)
    return (own[:, 1] + other[:, 1] + own[:, 0] * other[:, 0]) / 2


def _gaze(world: World, trajectory: Trajectory, gaze: Any) -> Curvature:
    """The direction to a point bends by at most (A + 2 V^2 / r) / r, while the point stays r away."""
    rates = FrameRates(world, trajectory).point(gaze.relative_to, gaze.frame, gaze.point)
    eye = Position(gaze.frame, relative_to=gaze.relative_to)

    def curvature(pieces: IntArray, times: Array) -> Array:
        speed, acceleration = rates[pieces, :1], rates[pieces, 1:2]
        offsets = eye.evaluate(world, trajectory.sample(times.ravel()))[0] - gaze.point
        nearest = -higher_end(-np.linalg.norm(offsets, axis=1).reshape(times.shape)) - speed * np.diff(times) / 2
        nearest = np.maximum(nearest, 1e-30)
        return ((acceleration + 2 * speed**2 / nearest) / nearest)[:, :, None]

    return curvature


def _by_speed(speed: Array, times: Array) -> Array:
    """Return the curvature that strays as far as a quantity of at most this speed can: half of a span's travel."""
    return 4 * speed / np.maximum(np.diff(times), 1e-30)


def _point_within(rates: FrameRates, region: Any) -> Curvature:
    """Of a convex solid each entry is convex in the point and no steeper than 1, so it rises no more than that strays.

    Of several solids it is the least of such entries, for which only the point's speed gives a bound.
    """
    bounds = rates.point(region.frame, region.relative_to, region.point)
    if len(region.solids) == 1:
        return lambda pieces, _: bounds[pieces, None, 1:2]
    return lambda pieces, times: _by_speed(bounds[pieces, :1], times)[:, :, None]


def _turn_within(world: World, trajectory: Trajectory, region: Any) -> Curvature:
    """With a spin W and its rate A, the angles have a speed of at most k W and bend by at most k A + k^3 W^2.

    k is pi / 2 for a rotation vector, and root 2 over the cosine of the middle one for Euler angles. Near a half turn
    an angle may change its sign, and only the speed of its size is bounded.
    """
    rates = FrameRates(world, trajectory).direction(region.frame, region.relative_to)

    def curvature(pieces: IntArray, times: Array) -> Array:
        spin, push = rates[pieces, :1], rates[pieces, 1:2] + rates[pieces, :1] ** 2
        angles = np.abs(region.angles(world, trajectory.sample(times.ravel()))[0]).reshape(*times.shape, 3)
        turned = spin * np.diff(times)
        if region.as_vector:
            gain, largest = np.full(turned.shape, np.pi / 2), np.linalg.norm(angles, axis=2)
        else:
            gain = np.sqrt(2) / np.cos(np.minimum(higher_end(angles[:, :, 1]) + turned, np.pi / 2))
            largest = angles[:, :, region.bounded].max(axis=2, initial=0.0)
        smooth = higher_end(largest) + gain * turned < np.pi
        return np.where(smooth, gain * push + gain**3 * spin**2, _by_speed(gain * spin, times))[:, :, None]

    return curvature


def curvature_of(world: World, trajectory: Trajectory, task_map: TaskMap, order: int) -> Curvature | None:
    """Return the bound for the map's `order`-th time derivative, or None if there is none.

    A map is known by its `evaluate`, so a subclass that computes something else is not taken for its parent.
    """
    kind, rates = type(task_map).evaluate, FrameRates(world, trajectory)
    if order <= 1 and kind in (Position.evaluate, Line.evaluate):
        bounds = _summed(rates.point, task_map)[:, order + 1, None]
    elif order <= 1 and kind in (Axis.evaluate, AxisProduct.evaluate):
        bounds = _summed(rates.direction, task_map)[:, order + 1, None]
    elif order:
        return None
    elif kind is Segment.evaluate:  # each entry rises or falls with one coordinate, and no faster
        bounds = _summed(rates.point, task_map)[:, 1:2]
    elif kind is Orientation.evaluate:
        bounds = _quaternion(rates, task_map)[:, None]
    elif kind is FramePose.evaluate:
        bounds = np.column_stack([_summed(rates.point, task_map)[:, 1]] * 3 + [_quaternion(rates, task_map)] * 4)
    elif kind in (JointState.evaluate, JointWithin.evaluate):
        bounds = rates.joints()[:, 1:2]
    elif kind is PointWithin.evaluate:
        return _point_within(rates, task_map)
    elif kind is TurnWithin.evaluate:
        return _turn_within(world, trajectory, task_map)
    else:
        return _gaze(world, trajectory, task_map) if kind is Gaze.evaluate else None
    return lambda pieces, _: bounds[pieces, None]
