"""The uniform cubic B-spline that the planner optimizes.

The spline is exactly the curve that a controller draws through its knots, and differences of its control points
bound its derivatives at all times. A spline of N steps has N + 3 control points. The first three state how it
starts, and the last three are equal, so that it ends at rest.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array

KNOT = np.array([1.0, 4.0, 1.0]) / 6
FEWEST_STEPS = 4


def basis(shares: Array) -> Array:
    """Return the weights (M, 4) of a step's control points at `shares` (M,) of that step."""
    s, r = shares[:, None], 1 - shares[:, None]
    return np.hstack([r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3]) / 6


def at_knots(points: Array) -> Array:
    """Return a spline's values at the start and after each step, given all its control points."""
    return np.asarray(KNOT[0] * points[:-2] + KNOT[1] * points[1:-1] + KNOT[2] * points[2:])


class Start(NamedTuple):
    """The state that a motion continues from."""

    position: Array
    velocity: Array
    acceleration: Array

    @property
    def moving(self) -> bool:
        """Whether it is not at rest."""
        return any(self.velocity.tolist()) or any(self.acceleration.tolist())

    def prefix(self, count: int, dt: float) -> tuple[Array, Array]:
        """Return the `count` control points up to the third, and their derivative by `dt`."""
        index = np.arange(2.0 - count, 2.0)[:, None]
        drift, bend = index * self.velocity, (index**2 - 1 / 3) * self.acceleration
        return self.position + dt * (drift + 0.5 * dt * bend), drift + dt * bend


class Spline(NamedTuple):
    """A start, the N control points after the three that it fixes, and the seconds from one knot to the next."""

    start: Start
    controls: Array
    dt: float

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.dt * len(self.controls)

    def points(self, lead: int = 3) -> Array:
        """Return all control points, `lead` of them from the start."""
        if not self.start.moving:
            return np.concatenate([*[self.start.position[None]] * lead, self.controls])
        return np.concatenate([self.start.prefix(lead, self.dt)[0], self.controls])

    def halved(self) -> "Spline":
        """Return the same curve with twice the steps."""
        points = self.points()
        finer = np.empty((2 * len(self.controls), points.shape[1]))
        finer[0::2], finer[1::2] = (points[1:-2] + 6 * points[2:-1] + points[3:]) / 8, (points[2:-1] + points[3:]) / 2
        finer[-3:] = points[-1]
        return Spline(self.start, finer, self.dt / 2)

    def resampled(self, steps: int) -> "Spline":
        """Return nearly the same curve with more steps."""
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        dt, curve = self.duration / steps, BSpline(self.dt * np.arange(-3, len(self.controls) + 4), self.points(), 3)
        times = np.minimum(np.arange(2, steps + 2) * dt, self.duration)
        controls = curve(times) - dt**2 / 6 * curve(times, 2)
        controls[-3:] = self.controls[-1]
        return Spline(self.start, controls, dt)
