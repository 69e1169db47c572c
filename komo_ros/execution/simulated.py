"""A controller that behaves, and misbehaves, as joint_trajectory_controller on Jazzy does, on an arm with no mass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array

_FASTEST_END = float(np.finfo(np.float32).eps)
# For points with one, two or three orders: from both ends' values, scaled to a piece of length one, to its powers.
_HERMITE = {
    orders: np.linalg.inv(
        [
            np.polynomial.polynomial.polyval(end, np.polynomial.polynomial.polyder(np.eye(2 * orders), order))
            for end in (0.0, 1.0)
            for order in range(orders)
        ]
    )
    for orders in (1, 2, 3)
}


class Points(NamedTuple):
    """A trajectory message. `rows` (P, orders, n) has positions, and perhaps velocities and accelerations."""

    stamp: float  # zero starts it on arrival
    times: Array
    rows: Array


def refusal(points: Points, now: float) -> str:
    """Return why the controller would drop a trajectory, or nothing."""
    if not len(points.times):
        return "it has no points"
    if points.rows.shape[1] > 1 and np.abs(points.rows[-1, 1]).max() > _FASTEST_END:
        return "its last point is not at rest"
    if points.stamp and points.stamp + points.times[-1] < now:
        return "it ends in the past"
    return "its times do not strictly increase" if (np.diff(points.times) <= 0).any() else ""


class SimulatedController:
    """`position` and `velocity` are the arm's. `pace` is the speed scaling, which slows the controller's own clock."""

    def __init__(self, position: Sequence[float] | Array, now: float) -> None:
        self.position, self.velocity = np.array(position, float), np.zeros(len(position))
        self.pace, self._active, self._now = 1.0, True, now
        self._points: Points | None = None
        self._time, self._piece, self._powers = 0.0, -1, np.zeros(0)

    @property
    def running(self) -> bool:
        """Whether a trajectory has not reached its last point."""
        return self._points is not None

    @property
    def active(self) -> bool:
        """An inactive controller takes no trajectory, and does not resume the one that it had."""
        return self._active

    @active.setter
    def active(self, value: bool) -> None:
        self._active = value
        if not value:
            self.hold()

    def hold(self) -> None:
        """Stop dead, as when a goal is cancelled."""
        self._points, self.velocity = None, np.zeros(len(self.position))

    def accept(self, points: Points) -> str:
        """Run a trajectory from wherever its stamp puts it, however far from the arm. Return why it is dropped."""
        if reason := refusal(points, self._now) or ("" if self._active else "the controller is not active"):
            return reason
        self._time, self._piece = self._now - (points.stamp or self._now), -1
        if self._time < points.times[0] or len(points.times) == 1:  # it goes from where it is to the first point
            here = np.array([self.position, self.velocity, 0 * self.velocity])[None, : points.rows.shape[1]]
            times = np.r_[min(self._time, points.times[0] - 1e-9), points.times]
            points = points._replace(times=times, rows=np.vstack([here, points.rows]))
        self._points = points
        self.advance(self._now)
        return ""

    def advance(self, now: float) -> None:
        """Run one cycle."""
        self._time, self._now = self._time + self.pace * (now - self._now), now
        if self._points is None:
            return
        _, times, rows = self._points
        if self._time >= times[-1]:
            self.position = rows[-1, 0].copy()
            self.hold()
            return
        piece = max(int(times.searchsorted(self._time, "right")) - 1, 0)
        length, orders = times[piece + 1] - times[piece], rows.shape[1]
        if piece != self._piece:
            ends = rows[piece : piece + 2] * length ** np.arange(orders)[:, None]
            self._piece, self._powers = piece, _HERMITE[orders] @ ends.reshape(2 * orders, -1)
        exponents = np.arange(2 * orders)
        shares = ((self._time - times[piece]) / length) ** exponents
        self.position = shares @ self._powers
        self.velocity = (self.pace / length * exponents[1:] * shares[:-1]) @ self._powers[1:]
