"""Task maps of one frame, in the world or against a second frame.

The last few serve a goal's own keys: what of a pose a path prescribes, the path itself, and limits on a frame's rates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import axes_around, quaternions_of, turned
from komo_ros.kinematics.kinematics import FrameStates, KinematicEngine, Kinematics
from komo_ros.tasks.task_map import Motion, Rows, TaskMap, dense_rows
from komo_ros.tasks.tuning import TUNING
from komo_ros.trajectory.cartesian_path import CartesianPath
from komo_ros.trajectory.spline import basis

Z_AXIS = (0.0, 0.0, 1.0)
_NUDGE = 1e-7  # radians or metres over which a Jacobian's change is measured
LEVER = 0.2  # metres that a radian counts for


def _seen_from(base: FrameStates, frame: FrameStates) -> FrameStates:
    back, offset = base.rotation.transpose(0, 2, 1), frame.position - base.position
    linear = back @ (frame.linear - base.linear - turned(base.angular, offset))
    return FrameStates(
        (back @ offset[:, :, None])[:, :, 0], back @ frame.rotation, linear, back @ (frame.angular - base.angular)
    )


def relative_states(engine: KinematicEngine, frame: str, base: str | None, q: Array) -> FrameStates:
    """Return a frame as it is seen from another, or with no `base` from the root."""
    return engine.frame(frame, q) if base is None else _seen_from(engine.frame(base, q), engine.frame(frame, q))


def relative_transform(kinematics: Kinematics, frame: str, base: str | None, q: Array) -> Array:
    """Return T_base_frame (4, 4) at one configuration. With no `base`, that is the root."""
    T_root_frame = kinematics.transform(frame, q)
    return T_root_frame if base is None else np.asarray(np.linalg.inv(kinematics.transform(base, q)) @ T_root_frame)


class FrameRates(NamedTuple):
    """How a frame moves at S states, each (S, 3)."""

    position: Array
    velocity: Array
    spin: Array
    acceleration: Array  # of its origin


def frame_rates(engine: KinematicEngine, frame: str, base: str | None, states: Sequence[Array]) -> FrameRates:
    """Return how a frame moves against `base`, given the joints' positions and velocities (S, n).

    Its acceleration is zero unless the joints' accelerations follow those.
    """
    rates = np.zeros((4, len(states[0]), 3))
    for first in range(0, len(states[0]), TUNING.states_at_once):
        rows = slice(first, first + TUNING.states_at_once)
        q, velocity = states[0][rows], states[1][rows]
        now = relative_states(engine, frame, base, q)
        rates[:3, rows] = now.position, _times(now.linear, velocity), _times(now.angular, velocity)
        if len(states) > 2:
            moment = _NUDGE / (np.abs(velocity).max(axis=1, keepdims=True) + _NUDGE)
            later = relative_states(engine, frame, base, q + moment * velocity)
            rates[3, rows] = _times(now.linear, states[2][rows]) + _times(later.linear - now.linear, velocity) / moment
    return FrameRates(*rates)


def _times(jacobians: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("sij,sj->si", jacobians, vectors))


class FrameMap(TaskMap):
    """A map of where a frame is: in the world, seen from `relative_to`, or `minus` another frame."""

    def __init__(self, frame: str, *, relative_to: str | None = None, minus: str | None = None) -> None:
        if relative_to is not None and minus is not None:
            raise InvalidInput(f"{type(self).__name__} takes relative_to or minus, not both")
        self.frame = checks.text(frame, "the frame")
        self.relative_to = None if relative_to is None else checks.text(relative_to, "relative_to")
        self.minus = None if minus is None else checks.text(minus, "minus")

    def _states(self, engine: KinematicEngine, q: Array) -> FrameStates:
        frame = relative_states(engine, self.frame, self.relative_to, q)
        if self.minus is None:
            return frame
        other = engine.frame(self.minus, q)
        rotation = frame.rotation @ other.rotation.transpose(0, 2, 1)
        angular = frame.angular - rotation @ other.angular
        return FrameStates(frame.position - other.position, rotation, frame.linear - other.linear, angular)


def _quaternion(states: FrameStates) -> tuple[Array, Array]:
    quaternion = quaternions_of(states.rotation)
    vector, scalar = quaternion[:, :3], quaternion[:, 3, None, None]
    rates = [scalar * states.angular + turned(states.angular, vector), -vector[:, None] @ states.angular]
    return quaternion, 0.5 * np.concatenate(rates, axis=1)


class Position(FrameMap):
    """A frame's origin, in metres: in the world, in the frame `relative_to`, or `minus` another's in world axes."""

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states = self._states(engine, q)
        return states.position, states.linear


class Orientation(FrameMap):
    """A frame's quaternion (x, y, z, w), with the sign nearest to the target. A small error is half the angle.

    With `minus`, it is the turn in world axes that takes the other frame onto this one.
    """

    _quaternion = 0

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        return _quaternion(self._states(engine, q))


class FramePose(FrameMap):
    """`Position`, then `Orientation`: seven numbers."""

    _quaternion = 3

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states = self._states(engine, q)
        quaternion, rates = _quaternion(states)
        return np.hstack([states.position, quaternion]), np.concatenate([states.linear, rates], axis=1)


def _direction(states: FrameStates, axis: Sequence[float]) -> tuple[Array, Array]:
    vectors = states.rotation @ np.array(axis)
    return vectors, turned(states.angular, vectors)


class Axis(FrameMap):
    """The unit vector along `axis` of a frame. With `minus`, less the same axis of that frame."""

    def __init__(
        self, frame: str, *, axis: Sequence[float] = Z_AXIS, relative_to: str | None = None, minus: str | None = None
    ) -> None:
        super().__init__(frame, relative_to=relative_to, minus=minus)
        self.axis = checks.unit(axis, 3, "the axis")

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        if self.minus is None:
            return _direction(self._states(engine, q), self.axis)
        (a, a_rates), (b, b_rates) = (_direction(engine.frame(name, q), self.axis) for name in (self.frame, self.minus))
        return a - b, a_rates - b_rates


class AxisProduct(Axis):
    """The cosine between `axis` of a frame and `other_axis` of `other`, or of the world: 1 parallel, 0 orthogonal."""

    def __init__(
        self,
        frame: str,
        other: str | None = None,
        *,
        axis: Sequence[float] = Z_AXIS,
        other_axis: Sequence[float] = Z_AXIS,
    ) -> None:
        super().__init__(frame, axis=axis, relative_to=other)
        self.other_axis = checks.unit(other_axis, 3, "the other axis")

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        vectors, rates = super().evaluate(engine, q)
        other = np.array([self.other_axis])
        return vectors @ other.T, other @ rates


class Gaze(FrameMap):
    """The unit vector from a frame to `point`, in that frame, less `axis`. It is zero when the axis looks at the point.

    The point is in the frame `at`, or in the world.
    """

    def __init__(
        self,
        frame: str,
        at: str | None = None,
        *,
        point: Sequence[float] = (0.0, 0.0, 0.0),
        axis: Sequence[float] = Z_AXIS,
    ) -> None:
        super().__init__(frame, relative_to=at)
        self.point, self.axis = checks.vector(point, 3, "the point"), checks.unit(axis, 3, "the axis")

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        eye = self._states(engine, q)
        still = np.zeros_like(eye.linear)
        seen = _seen_from(eye, FrameStates(np.broadcast_to(self.point, eye.position.shape), eye.rotation, still, still))
        length = np.maximum(np.linalg.norm(seen.position, axis=1, keepdims=True), 1e-9)
        unit = seen.position / length
        return unit - self.axis, (seen.linear - unit[:, :, None] * (unit[:, None] @ seen.linear)) / length[:, :, None]


class Line(Position):
    """A frame's offset from the straight line through `point` along `direction`, in metres: two numbers."""

    def __init__(
        self, frame: str, *, point: Sequence[float], direction: Sequence[float], relative_to: str | None = None
    ) -> None:
        super().__init__(frame, relative_to=relative_to)
        self.point = checks.vector(point, 3, "the point")
        self.across = np.linalg.svd(np.array([checks.unit(direction, 3, "the direction")]))[2][1:]

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        position, linear = super().evaluate(engine, q)
        return (position - self.point) @ self.across.T, self.across @ linear


class Segment(Position):
    """A frame's offset from the segment between two points, in metres: how far past an end, then two numbers across."""

    def __init__(self, frame: str, *, first: Array, last: Array, relative_to: str | None = None) -> None:
        super().__init__(frame, relative_to=relative_to)
        self.first, self.length = first, float(np.linalg.norm(last - first))
        self.axes = axes_around((last - first) / self.length)

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        position, linear = super().evaluate(engine, q)
        values, jacobian = (position - self.first) @ self.axes.T, self.axes @ linear
        values[:, 0] -= np.clip(values[:, 0], 0.0, self.length)
        jacobian[values[:, 0] == 0, 0] = 0.0
        return values, jacobian


class ToolPose(FrameMap):
    """A frame's origin, then its aligned `axes` (x 1, y 2, z 4), scaled so that a radian moves them by `LEVER`."""

    def __init__(self, frame: str, axes: int, relative_to: str | None = None) -> None:
        super().__init__(frame, relative_to=relative_to)
        self.columns = {0: [], 1: [0], 2: [1], 4: [2]}.get(axes, [0, 1, 2])
        self.scale = LEVER / np.sqrt(2) if len(self.columns) == 3 else LEVER

    def of(self, positions: Array, rotations: Array) -> Array:
        """Return the values (S, d) of poses."""
        return np.hstack([positions, *(self.scale * rotations[:, :, k] for k in self.columns)])

    def values(self, engine: KinematicEngine, q: Array) -> Array:
        """Return the values (S, d) at configurations, without their Jacobian."""
        return self.of(*self._states(engine, q)[:2])

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states = self._states(engine, q)
        values = self.of(states.position, states.rotation)
        axes, spin = values[:, 3:].reshape(len(q), -1, 3, 1), states.angular[:, None]
        after, before = [1, 2, 0], [2, 0, 1]
        turned = spin[:, :, after] * axes[:, :, before] - spin[:, :, before] * axes[:, :, after]
        return values, np.concatenate([states.linear, turned.reshape(len(q), -1, q.shape[1])], axis=1)


class OnCartesianPath(TaskMap):
    """That `tool` runs along the whole of a Cartesian path, to within the tolerances in metres and radians.

    It says nothing of when, so it has no entries, and only the validator reads it. Once the path is timed, the
    optimizer gets a target for `tool` at each step instead.
    """

    def __init__(
        self, tool: ToolPose, cartesian_path: CartesianPath, position_tolerance: float, orientation_tolerance: float
    ) -> None:
        self.tool, self.cartesian_path = tool, cartesian_path
        self.tolerances = position_tolerance, orientation_tolerance

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        return Rows(steps[:0], steps[:0], np.zeros(0), np.zeros((0, 1, motion.controls.shape[1])), np.zeros(0), 1)


class FrameRateLimit(FrameMap):
    """By what fraction the length of a time derivative of a frame's origin is past `limit`, on a spline's steps.

    As in `Bounds`, the fraction is taken at the nominal duration, so that a speed limit is linear in the duration.
    """

    _one_sided = True
    order: int  # of the derivative
    _shares: Array  # of a step, evenly spaced, between which differences are taken
    _aim: float  # the share of the limit that those may reach

    def __init__(self, frame: str, limit: float, relative_to: str | None = None) -> None:
        super().__init__(frame, relative_to=relative_to)
        self.limit = limit

    def _reach(self, knot: int, order: int) -> int:
        return knot + order

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        weights, order = basis(self._shares), self.order
        samples = weights @ motion.windows(steps, 4)
        states = self._states(motion.engine, samples.reshape(-1, samples.shape[2]))
        changes = np.diff(states.position.reshape(len(steps), -1, 3), order, axis=1)
        lengths = np.linalg.norm(changes, axis=2)
        by_controls = states.linear.reshape(len(steps), -1, 3, 1, samples.shape[2]) * weights[:, None, :, None]
        directions = changes / np.maximum(lengths, 1e-12)[:, :, None]
        jacobian = np.einsum("scx,scxwn->scwn", directions, np.diff(by_controls, order, axis=1))
        unit = self._aim * self.limit * (motion.nominal_dt * (self._shares[1] - self._shares[0])) ** order
        allowed = (motion.dt / motion.nominal_dt) ** order
        by_dt = np.full(lengths.shape, -order * allowed / motion.dt)
        return dense_rows(steps, lengths / unit - allowed, jacobian / unit, by_dt)


class FrameSpeed(FrameRateLimit):
    """A limit in metres a second, on each part of a step."""

    order, _shares, _aim = 1, np.linspace(0, 1, TUNING.speed_chords + 1), TUNING.speed_fraction


class FrameAcceleration(FrameRateLimit):
    """A limit in metres a second squared, at the end of each step, where a spline's accelerations peak."""

    order, _shares, _aim = 2, np.array([0.96, 0.98, 1.0]), TUNING.acceleration_fraction
