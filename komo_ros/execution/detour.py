"""Leaving a blocked trajectory for a new one, without stopping."""

import numpy as np

from komo_ros.execution.readings import Reading
from komo_ros.execution.stop import LEAD, brake_at
from komo_ros.execution.tracker import Tracker
from komo_ros.safety.curve import stretch
from komo_ros.safety.trajectory import Trajectory

_MOST_TIME, _LEAST_TIME = 2.0, 0.05  # seconds of the curve that are left for planning
_ROOM = 0.1  # seconds of the curve between the end of the fallback's brake and the obstacle
_DISTINCT = 2e-3  # radians or metres by which one curve must fit better than the other


def leaves_room(tracker: Tracker, fork: float, blocked: float) -> bool:
    """Return whether a brake that begins at `fork` ends well before `blocked`."""
    stop = brake_at(tracker, fork, fork)
    return stop is not None and stop.places[-1] + _ROOM < blocked


def up_to_fork(tracker: Tracker, now: float, blocked: float) -> Trajectory | None:
    """Return the trajectory up to where a new plan should begin: late enough to plan, and early enough to brake."""
    earliest = tracker.place.high + tracker.blind_time(now) + 2 * LEAD
    time = min((blocked - earliest) / 4, _MOST_TIME)
    while time >= _LEAST_TIME:
        head = stretch(tracker.trajectory, 0.0, earliest + time)
        if leaves_room(tracker, head.times[-1], blocked):
            return head
        time /= 2
    return None


class Abandoned:
    """The old trajectory, which the controller may still be running until readings show that it is not."""

    def __init__(self, tracker: Tracker, fork: float, blocked: float) -> None:
        self._tracker, self._curve, self._place = tracker, tracker.curve, tracker.place
        self.fork, self.blocked = fork, blocked
        self.left = self.kept = False

    def read(self, reading: Reading) -> None:
        """Compare both curves with a reading that the tracker has taken."""
        tracker = self._tracker
        self._place = tracker.place_on(self._curve, self._place, reading)
        old, new = (float(np.linalg.norm(place.miss)) for place in (self._place, tracker.place))
        self.left, self.kept = (
            worse > 2 * better + _DISTINCT + 2 * tracker.margin for worse, better in ((old, new), (new, old))
        )

    def blocked_on_new(self) -> float:
        """Return the place on the new curve at which the old one, run instead, would be at the obstacle."""
        return self.blocked - (self._place.high - self._tracker.place.high)
