"""Timed points, and the curve that a controller draws through them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.motion.spline import Spline, Start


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
        t = np.clip(np.asarray(times, dtype=float), self.times[0], self.times[-1])
        piece = np.minimum(np.searchsorted(self.times, t, side="right") - 1, len(self.times) - 2)
        order = checks.integer(order, "the order", 0, 5)
        h, degree = (self.times[piece + 1] - self.times[piece])[..., None], 5 - order
        s, k = (t - self.times[piece])[..., None] / h, np.arange(degree + 1)
        basis = np.array([math.comb(degree, i) for i in k]) * s**k * (1 - s) ** (degree - k)
        controls = np.diff(_controls(self, piece), order, axis=-2)
        return np.asarray(math.perm(5, order) * np.einsum("...k,...kn->...n", basis, controls) / h**order)


def from_spline(joint_names: tuple[str, ...], spline: Spline) -> Trajectory:
    """Return the spline's knots. The first is exactly the start, and the last exactly at rest."""
    points, tau = spline.points(), spline.tau
    bends = np.diff(points, 2, axis=0)
    positions, velocities, accelerations = (
        points[1:-1] + bends / 6,
        (points[2:] - points[:-2]) / (2 * tau),
        bends / tau**2,
    )
    positions[0], velocities[0], accelerations[0] = spline.start
    return Trajectory(joint_names, np.round(np.arange(len(positions)) * tau, 9), positions, velocities, accelerations)


def start_of(trajectory: Trajectory) -> Start:
    """Return the state at the first point."""
    return Start(trajectory.positions[0], trajectory.velocities[0], trajectory.accelerations[0])


def pieces_of(trajectory: Trajectory) -> Array:
    """Return the Bezier control points (P - 1, 6, n) of the quintics."""
    return _controls(trajectory, np.arange(len(trajectory.times) - 1))


def _controls(trajectory: Trajectory, piece: IntArray) -> Array:
    """Nothing is cached, so the curve is always that of the points as they are."""
    p, v, a, after = trajectory.positions, trajectory.velocities, trajectory.accelerations, piece + 1
    h = (trajectory.times[after] - trajectory.times[piece])[..., None]
    first, last, out, back, bend = p[piece], p[after], h * v[piece] / 5, h * v[after] / 5, h * h / 20
    return np.stack(
        [first, first + out, first + 2 * out + bend * a[piece], last - 2 * back + bend * a[after], last - back, last],
        axis=-2,
    )
