"""Motion problems whose variables are the control points of a uniform cubic B-spline.

The spline is exactly the curve that a controller draws through its knots, and differences of its control points
bound its derivatives at all times. A spline of N steps has N + 3 control points. The first three state how it
starts, and the last three are equal, so that it ends at rest.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.problem import TaskTerms
from komo_ros.motion.report import Report
from komo_ros.motion.task import Task
from komo_ros.motion.task_map import Motion
from komo_ros.optim.k_order import KOrderProblem

KNOT = np.array([1.0, 4.0, 1.0]) / 6
FEWEST_STEPS = 4


def basis(shares: Array) -> Array:
    """Return the weights (M, 4) of a step's control points at `shares` (M,) of that step."""
    s, r = shares[:, None], 1 - shares[:, None]
    return np.hstack([r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3]) / 6


class Start(NamedTuple):
    """The state that a motion continues from."""

    position: Array
    velocity: Array
    acceleration: Array

    @property
    def moving(self) -> bool:
        """Whether it is not at rest."""
        return bool(self.velocity.any() or self.acceleration.any())

    def prefix(self, count: int, tau: float) -> tuple[Array, Array]:
        """Return the `count` control points up to the third, and their derivative by tau."""
        index = np.arange(2.0 - count, 2.0)[:, None]
        drift, bend = index * self.velocity, (index**2 - 1 / 3) * self.acceleration
        return self.position + tau * (drift + 0.5 * tau * bend), drift + tau * bend


class Spline(NamedTuple):
    """A start, and the N control points after the three that it fixes."""

    start: Start
    controls: Array
    tau: float

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.tau * len(self.controls)

    def points(self, lead: int = 3) -> Array:
        """Return all control points, `lead` of them from the start."""
        return np.concatenate([self.start.prefix(lead, self.tau)[0], self.controls])

    def halved(self) -> "Spline":
        """Return the same curve with twice the steps."""
        points = self.points()
        finer = np.empty((2 * len(self.controls), points.shape[1]))
        finer[0::2], finer[1::2] = (points[1:-2] + 6 * points[2:-1] + points[3:]) / 8, (points[2:-1] + points[3:]) / 2
        finer[-3:] = points[-1]
        return Spline(self.start, finer, self.tau / 2)

    def resampled(self, steps: int) -> "Spline":
        """Return nearly the same curve with more steps."""
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        tau, curve = self.duration / steps, BSpline(self.tau * np.arange(-3, len(self.controls) + 4), self.points(), 3)
        times = np.minimum(np.arange(2, steps + 2) * tau, self.duration)
        controls = curve(times) - tau**2 / 6 * curve(times, 2)
        controls[-3:] = self.controls[-1]
        return Spline(self.start, controls, tau)

    def motion(self, engine: KinematicEngine, lead: int) -> Motion:
        """Return the spline as task maps read it."""
        return Motion(engine, self.points(lead), lead, self.tau, self.tau, KNOT)


class SplineProblem:
    """Improves `guess`. Its end stays where it is unless `free_end`, and its duration unless `free_duration`."""

    def __init__(
        self,
        engine: KinematicEngine,
        tasks: Sequence[Task],
        guess: Spline,
        *,
        free_end: bool,
        free_duration: bool,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        steps, n = guess.controls.shape
        self._guess, self._terms = guess, TaskTerms(engine, tasks, steps, guess.tau, KNOT, pause)
        free, order = steps - (2 if free_end else 3), self._terms.order
        self.initial = np.concatenate([guess.controls[:free].ravel(), np.ones(int(free_duration))])
        self.k_order = KOrderProblem(
            free,
            n,
            order,
            self._terms,
            prefix=self._prefix if guess.start.moving and free_duration else guess.start.prefix(order, guess.tau)[0],
            postfix=2 if free_end else guess.controls[free:],
            shared=int(free_duration),
        )

    def _prefix(self, shared: Array) -> tuple[Array, Array]:
        points, by_tau = self._guess.start.prefix(self._terms.order, self._terms.tau(shared))
        return points, by_tau[:, :, None] * self._guess.tau

    def spline(self, x: Array) -> Spline:
        """Return the curve that the variables stand for."""
        path = self.k_order.path(x)
        return Spline(self._guess.start, path.states[path.order :], self._terms.tau(path.shared))

    def report(self, spline: Spline) -> Report:
        """Return each task's cost and violation on a curve with these steps, at its own duration."""
        return self._terms.report(spline.motion(self._terms.engine, self._terms.order))
