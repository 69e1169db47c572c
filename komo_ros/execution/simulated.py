"""A controller that behaves, and misbehaves, as joint_trajectory_controller does, on an arm with no mass.

In each cycle it commands the state one period ahead, whatever the speed scaling. The arm is there in the next cycle.
What it does with a new trajectory while one runs depends on its `replacement`:

- "stamp", as up to ros2_controllers 6.9.0: it goes at once to where the stamp puts it, however far from the arm.
- "blend", as in later versions: it keeps the old points until the stamp, and takes a stamp in the past for now.
- "reject", as Yaskawa's MotoROS2: it goes on with the old one.

Each new trajectory sets its clock anew. So speed scaling does not slow a stream of them, and only makes it rough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array

PERIOD = 0.01  # seconds
REPLACEMENTS = ("stamp", "blend", "reject")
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
_DERIVATIVES = np.array([np.linalg.matrix_power(np.diag(np.arange(1.0, 6), 1), order) for order in range(3)])


class Points(NamedTuple):
    """A trajectory message. `rows` (P, orders, n) has positions, and perhaps velocities and accelerations."""

    stamp: float  # zero starts it on arrival
    times: Array
    rows: Array


class SimulatedController:
    """`position` and `velocity` are the arm's. `speed_scaling` slows the controller's own clock."""

    def __init__(self, position: Sequence[float] | Array, now: float) -> None:
        self.position, self.velocity = np.array(position, float), np.zeros(len(position))
        self.speed_scaling, self.replacement, self.max_points = 1.0, "stamp", 0
        self._active, self._now = True, now
        self._points: Points | None = None
        self._time = self._last_time = 0.0  # its own clock, in this cycle and in the one before
        self._piece, self._powers = -1, np.zeros(0)
        self.command = self.position, self.velocity

    @property
    def running(self) -> bool:
        """Whether a trajectory has not reached its last point."""
        return self._points is not None and self._time < self._points.times[-1]

    @property
    def reference(self) -> Array:
        """Where the arm should be in this cycle, which the action's feedback calls `desired`."""
        return self._sample(self._time)[0]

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
        self._points, self.command = None, (self.position, np.zeros(len(self.position)))

    def refusal(self, points: Points) -> str:
        """Return why the controller would drop a trajectory, or nothing."""
        if not self._active:
            return "the controller is not active"
        if not len(points.times):
            return "it has no points"
        if 0 < self.max_points < len(points.times):
            return f"it has more than {self.max_points} points"
        if self.running and self.replacement == "reject":
            return "another one is running"
        if points.rows.shape[1] > 1 and np.abs(points.rows[-1, 1]).max() > _FASTEST_END:
            return "its last point is not at rest"
        if points.stamp and points.stamp + points.times[-1] < self._now:
            return "it ends in the past"
        return "its times do not strictly increase" if (np.diff(points.times) <= 0).any() else ""

    def _blended(self, old: Points, new: Points) -> Points:
        """Return the old points up to the new stamp and then all new ones, timed from the last cycle's clock.

        So the clock loses a cycle. New points with negative times may lie before the old ones, and then prevail.
        """
        wait, ahead = self.speed_scaling * max(new.stamp - self._now, 0.0), old.times - self._last_time
        kept = np.r_[ahead[(ahead > 0) & (ahead < wait)], [wait] * bool(new.times[0] > 0)]
        rows = [self._sample(self._last_time + time)[None, : new.rows.shape[1]] for time in kept]
        return Points(0.0, np.r_[kept, wait + new.times], np.vstack([*rows, new.rows]))

    def accept(self, points: Points) -> str:
        """Let a trajectory take over in this cycle. Return why it is dropped."""
        if reason := self.refusal(points):
            return reason
        if self.replacement == "blend" and self._points is not None:
            points = self._blended(self._points, points)
        self._time = self._last_time = self._now - (points.stamp or self._now)
        if self._time < points.times[0] or len(points.times) == 1:  # it goes from where the arm is to the first point
            here = np.array([self.position, self.velocity, 0 * self.velocity])[None, : points.rows.shape[1]]
            times = np.r_[min(self._time, points.times[0] - 1e-9), points.times]
            points = points._replace(times=times, rows=np.vstack([here, points.rows]))
        self._points, self._piece = points, -1
        self._look_ahead()
        return ""

    def advance(self, now: float, elapsed: float | None = None) -> None:
        """Begin a cycle. The seconds `elapsed` since the last are on a steady clock, which does not jump with `now`."""
        elapsed = now - self._now if elapsed is None else elapsed
        self.position, self.velocity = self.command
        self._last_time, self._time, self._now = self._time, self._time + self.speed_scaling * elapsed, now
        late = self._time - self._last_time - self.speed_scaling * PERIOD
        if abs(late) > 1e-9:  # the arm waits for no late cycle
            self.position = self._sample(self._last_time + PERIOD + late)[0]
        self._look_ahead()

    def _look_ahead(self) -> None:
        position, velocity, _ = self._sample(self._time + PERIOD)
        self.command = position, self.speed_scaling * velocity

    def _sample(self, time: float) -> Array:
        """Return the position, velocity and acceleration in the first piece that spans a time."""
        if self._points is None or time >= self._points.times[-1]:
            end = self.position if self._points is None else self._points.rows[-1, 0]
            return np.array([end, 0 * end, 0 * end])
        (_, times, rows), piece = self._points, self._piece
        if piece < 0 or not times[piece] <= time < times[piece + 1]:
            self._piece = piece = int(((times[:-1] <= time) & (time < times[1:])).argmax())
            orders, length = rows.shape[1], times[piece + 1] - times[piece]
            ends = rows[piece : piece + 2] * length ** np.arange(orders)[:, None]
            powers = np.zeros((6, rows.shape[2]))
            powers[: 2 * orders] = _HERMITE[orders] @ ends.reshape(2 * orders, -1)
            self._powers = _DERIVATIVES @ powers / length ** np.arange(3)[:, None, None]
        share = (time - times[piece]) / (times[piece + 1] - times[piece])
        return np.asarray(share ** np.arange(6) @ self._powers)
