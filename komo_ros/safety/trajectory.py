"""Timed points, and the curve that a controller draws through them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.jit import inline_kernel, kernel, lean_kernel
from komo_ros.motion.spline import Spline, Start

Points = tuple[Array, Array, Array, Array]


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
    return (
        first,
        first + out,
        first + 2 * out + bend * a[piece, j],
        last - 2 * back + bend * a[after, j],
        last - back,
        last,
    )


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
def _write_knots(points: Array, tau: float, times: Array, knots: Array) -> None:
    for i in range(len(times)):
        times[i] = np.rint(i * tau * 1e9) / 1e9
        for j in range(points.shape[1]):
            before, after = points[i + 1, j] - points[i, j], points[i + 2, j] - points[i + 1, j]
            knots[0, i, j], knots[1, i, j] = points[i + 1, j] + (after - before) / 6, (after + before) / (2 * tau)
            knots[2, i, j] = (after - before) / tau**2


def from_spline(joint_names: tuple[str, ...], spline: Spline) -> Trajectory:
    """Return the spline's knots, which only the validator checks. The first is exactly the start, the last at rest."""
    points, tau = spline.points(), float(spline.tau)
    times, knots = np.empty(len(points) - 2), np.empty((3, len(points) - 2, points.shape[1]))
    _write_knots(points, tau, times, knots)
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
