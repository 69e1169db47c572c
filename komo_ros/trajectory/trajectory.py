"""Timed points, and the quintic polynomials that a controller draws through them.

The quintics come in two forms. Their Bezier control points bound them, which the validator uses. Their coefficients,
in a `PiecewiseQuintic`, are quicker to evaluate, which the control process uses.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, lean_kernel, shared_kernel
from komo_ros.trajectory.spline import Spline, Start

Points = tuple[Array, Array, Array, Array]

APART = 2e-3  # seconds; a point that is added keeps this far from the others, or rounding shows in the accelerations
_MOST_HALVINGS = 40  # after which a piece is shorter than rounding


@dataclass(frozen=True, eq=False)
class Trajectory:
    """P points of n joints: `times` (P,) in seconds, and three arrays (P, n). Quintics join them."""

    joint_names: tuple[str, ...]
    times: Array
    positions: Array
    velocities: Array
    accelerations: Array

    def __post_init__(self) -> None:
        names, times = tuple(self.joint_names), checks.array(self.times, "the trajectory's times")
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
            raise InvalidInput("a trajectory needs two or more points at increasing times")
        vars(self).update(joint_names=names, times=times)
        for part in ("positions", "velocities", "accelerations"):
            vars(self)[part] = rows = checks.array(getattr(self, part), f"the trajectory's {part}", 1e12)
            if rows.shape != (len(times), len(names)):
                raise InvalidInput(
                    f"the trajectory's {part} must have shape {(len(times), len(names))}, not {rows.shape}"
                )
        for part in ("times", "positions", "velocities", "accelerations"):
            vars(self)[part].flags.writeable = False

    @property
    def duration(self) -> float:
        """In seconds."""
        return float(self.times[-1] - self.times[0])

    def __reduce__(self) -> tuple[type["Trajectory"], tuple[object, ...]]:
        """A copy goes through the constructor, so that it is checked and read-only too."""
        return Trajectory, (self.joint_names, self.times, self.positions, self.velocities, self.accelerations)

    def sample(self, times: ArrayLike, order: int = 0) -> Array:
        """Return the position, or its `order`-th derivative, at `times`. Outside its span the ends hold."""
        at = np.array(times, dtype=float, order="C")
        out = np.empty((*at.shape, len(self.joint_names)))
        _sample(
            _points(self), at.reshape(-1), checks.integer(order, "the order", 0, 5), out.reshape(at.size, out.shape[-1])
        )
        return out


def _points(trajectory: Trajectory) -> Points:
    return trajectory.times, trajectory.positions, trajectory.velocities, trajectory.accelerations


@inline_kernel
def _controls(points: Points, piece: int, j: int) -> tuple[float, float, float, float, float, float]:
    """Nothing is cached, so the curve is always that of the points as they are."""
    (times, p, v, a), after = points, piece + 1
    h = times[after] - times[piece]
    first, last, out, back, bend = p[piece, j], p[after, j], h * v[piece, j] / 5, h * v[after, j] / 5, h * h / 20
    third, fourth = first + 2 * out + bend * a[piece, j], last - 2 * back + bend * a[after, j]
    return first, first + out, third, fourth, last - back, last


@kernel
def _sample(points: Points, at: Array, order: int, out: Array) -> None:
    times, controls = points[0], np.empty(6)
    for i in range(len(at)):
        piece, high, t = 0, len(times) - 1, min(max(at[i], times[0]), times[-1]) if at[i] == at[i] else np.nan
        while high - piece > 1:
            middle = (piece + high) // 2
            piece, high = (middle, high) if times[middle] <= t else (piece, middle)
        h = times[high] - times[piece]
        s = (t - times[piece]) / h
        for j in range(out.shape[1]):
            for k, control in enumerate(_controls(points, piece, j)):
                controls[k] = control
            for degree in range(5, 0, -1):  # differences first, then de Casteljau
                for k in range(degree):
                    change = controls[k + 1] - controls[k]
                    if 5 - degree < order:
                        controls[k] = degree * change / h
                    else:
                        controls[k] = controls[k + 1] if s == 1.0 else controls[k] + s * change
            out[i, j] = controls[0]


@lean_kernel
def _write_knots(points: Array, dt: float, times: Array, knots: Array) -> None:
    for i in range(len(times)):
        times[i] = np.rint(i * dt * 1e9) / 1e9
        for j in range(points.shape[1]):
            before, after = points[i + 1, j] - points[i, j], points[i + 2, j] - points[i + 1, j]
            knots[0, i, j], knots[1, i, j] = points[i + 1, j] + (after - before) / 6, (after + before) / (2 * dt)
            knots[2, i, j] = (after - before) / dt**2


def from_spline(joint_names: tuple[str, ...], spline: Spline) -> Trajectory:
    """Return the spline's knots, which only the validator checks. The first is exactly the start, the last at rest."""
    points, dt = spline.points(), float(spline.dt)
    times, knots = np.empty(len(points) - 2), np.empty((3, len(points) - 2, points.shape[1]))
    _write_knots(points, dt, times, knots)
    knots[0, 0], knots[1, 0], knots[2, 0] = spline.start
    times.flags.writeable = knots.flags.writeable = False
    trajectory = object.__new__(Trajectory)
    vars(trajectory).update(
        joint_names=joint_names, times=times, positions=knots[0], velocities=knots[1], accelerations=knots[2]
    )
    return trajectory


def start_of(trajectory: Trajectory) -> Start:
    """Return the state at the first point."""
    return Start(trajectory.positions[0], trajectory.velocities[0], trajectory.accelerations[0])


@lean_kernel
def _write_pieces(points: Points, pieces: Array) -> None:
    for piece in range(len(pieces)):
        for j in range(pieces.shape[2]):
            for k, control in enumerate(_controls(points, piece, j)):
                pieces[piece, k, j] = control


def pieces_of(trajectory: Trajectory) -> Array:
    """Return the Bezier control points (P - 1, 6, n) of the quintics."""
    _write_pieces(_points(trajectory), pieces := np.empty((len(trajectory.times) - 1, 6, len(trajectory.joint_names))))
    return pieces


class PiecewiseQuintic(NamedTuple):
    """Piece i begins at `times[i]`. `powers[i, k]` (n,) multiplies the k-th power of the time since then."""

    times: Array
    powers: Array


def curve_of(trajectory: Trajectory) -> PiecewiseQuintic:
    """Return the quintics through a trajectory's points."""
    h, (_, p, v, a) = np.diff(trajectory.times)[:, None], _points(trajectory)
    # What a constant acceleration leaves to be done, in position, velocity and acceleration.
    dp = p[1:] - p[:-1] - h * (v[:-1] + h * a[:-1] / 2)
    dv = h * (v[1:] - v[:-1] - h * a[:-1])
    da = h * h * (a[1:] - a[:-1])
    higher = (10 * dp - 4 * dv + da / 2) / h**3, (7 * dv - 15 * dp - da) / h**4, (6 * dp - 3 * dv + da / 2) / h**5
    return PiecewiseQuintic(trajectory.times.copy(), np.stack([p[:-1], v[:-1], a[:-1] / 2, *higher], axis=1))


@shared_kernel
def evaluate(curve: PiecewiseQuintic, time: float, out: Array) -> None:
    """Write position, velocity, acceleration and jerk to `out` (4, n). Outside the curve's span its ends hold."""
    low, high = 0, len(curve.times) - 1
    time = min(max(time, curve.times[low]), curve.times[high])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curve.times[middle] <= time else (low, middle)
    t, c = time - curve.times[low], curve.powers[low]
    for j in range(out.shape[1]):
        out[0, j] = c[0, j] + t * (c[1, j] + t * (c[2, j] + t * (c[3, j] + t * (c[4, j] + t * c[5, j]))))
        out[1, j] = c[1, j] + t * (2 * c[2, j] + t * (3 * c[3, j] + t * (4 * c[4, j] + t * 5 * c[5, j])))
        out[2, j] = 2 * c[2, j] + t * (6 * c[3, j] + t * (12 * c[4, j] + t * 20 * c[5, j]))
        out[3, j] = 6 * c[3, j] + t * (24 * c[4, j] + t * 60 * c[5, j])


def state_at(curve: PiecewiseQuintic, time: float) -> Array:
    """Return position, velocity, acceleration and jerk, (4, n)."""
    evaluate(curve, float(time), out := np.empty((4, curve.powers.shape[2])))
    return out


def sub_trajectory(trajectory: Trajectory, begin: float, end: float) -> Trajectory:
    """Return the same curve, at the same times, from `begin` to `end`.

    A cut keeps `APART` from the points, so it may move outwards by up to twice that. Cuts keep their order.
    """
    knots = trajectory.times
    begin = min(max(begin, knots[0]), knots[-1])
    end = min(max(end, begin), knots[-1])
    first = min(int(np.searchsorted(knots, begin, "right")) - 1, len(knots) - 2)
    last = max(int(np.searchsorted(knots, end)), first + 1)
    times = knots[first : last + 1].copy()
    if (begin := round(min(begin, times[1] - APART), 9)) >= round(times[0] + APART, 9):
        times[0] = begin
    if (end := round(max(end, times[-2] + APART), 9)) <= round(times[-1] - APART, 9):
        times[-1] = end
    rows = [part[first : last + 1].copy() for part in _points(trajectory)[1:]]
    for at, knot in ((0, first), (-1, last)):
        for order, part in enumerate(rows if times[at] != knots[knot] else ()):
            part[at] = trajectory.sample(times[at], order)
    return Trajectory(trajectory.joint_names, times, *rows)


def followed_by(first: Trajectory, second: Trajectory) -> Trajectory:
    """Return `first`, and then `second`, which begins with the state that `first` ends in."""
    times = np.round(second.times[1:] - second.times[0] + first.times[-1], 9)
    rows = (np.vstack([head, tail[1:]]) for head, tail in zip(_points(first)[1:], _points(second)[1:], strict=True))
    return Trajectory(first.joint_names, np.r_[first.times, times], *rows)


@inner_kernel
def _peak(stack: Array, degree: int, at_least: float, precision: float) -> float:
    """Return the larger of `at_least` and the maximum of the curve in `stack[0]`, too high by `precision` at most.

    A curve stays below its highest control point and passes through its two ends, so halving closes in.
    """
    reached = bound = at_least
    size = 1
    while size:
        size -= 1
        curve, highest = stack[size], -np.inf
        reached = max(reached, curve[0], curve[degree])
        for k in range(degree + 1):
            highest = max(highest, curve[k])
        if highest <= reached + precision or size == _MOST_HALVINGS:
            bound = max(bound, highest)
            continue
        for level in range(degree + 1):  # de Casteljau: the row itself becomes the second half
            stack[size + 1, level] = curve[0]
            for k in range(degree - level):
                curve[k] = 0.5 * (curve[k] + curve[k + 1])
        size += 2
    return bound


@lean_kernel
def _widen(spans: Array, pieces: Array, times: Array, stack: Array) -> bool:
    controls, widened = stack[-1], False
    for j in range(pieces.shape[2]):
        for s in range(len(pieces)):
            for k in range(6):
                controls[k] = pieces[s, k, j]
            for order in range(4):
                for side in range(2):
                    sign, size, within = 2.0 * side - 1.0, 1.0, True
                    for k in range(6 - order):
                        stack[0, k], size = sign * controls[k], max(size, abs(controls[k]))
                        within &= stack[0, k] <= sign * spans[order, side, j]
                    if not within:
                        peak = _peak(stack, 5 - order, sign * spans[order, side, j], 1e-12 * size)
                        spans[order, side, j], widened = sign * peak, widened or peak > sign * spans[order, side, j]
                for k in range(5 - order):
                    controls[k] = (5 - order) * (controls[k + 1] - controls[k]) / (times[s + 1] - times[s])
    return widened


def widen(spans: Array, pieces: Array, times: Array) -> bool:
    """Widen `spans` (4, 2, n) to the least and greatest position, velocity, acceleration and jerk of a curve.

    That is finite quintics (S, 6, n) between rising `times`. Return whether any span was too narrow.
    """
    return _widen(spans, pieces, times, np.empty((_MOST_HALVINGS + 3, 6)))


def too_many_points(count: int, max_points: int) -> str:
    """Return that a trajectory has more points than allowed, or nothing. Zero allows any number."""
    return f"the trajectory has {count} points, and max_points is {max_points}" if 0 < max_points < count else ""
