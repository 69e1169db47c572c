"""Timing a trajectory that replaces a running one, so that every joint_trajectory_controller goes on without a step.

The arm is somewhere between the new trajectory's points when it arrives. Controllers find that position in two ways:

- Up to ros2_controllers 6.9.0, it is the time since the stamp, whatever the speed scaling.
- Later versions scale the time until the stamp, and take a stamp in the past for now.

Both agree if the stamp is the very cycle in which the controller takes the trajectory, time zero is the arm's position
in that cycle, and the points before it have negative times. At full speed they also agree on any earlier cycle. So
there the stamp is put nearly a cycle later, which forgives a late message. A slowed controller forgives none, and its
message is sent early in a cycle, to be sure of the next.
"""

import math
from typing import NamedTuple

from komo_ros.execution.tuning import TUNING


class Splice(NamedTuple):
    """In its cycle at `stamp` the controller was at the path parameter `s`, running at the speed scaling `scaling`."""

    stamp: float
    s: float
    scaling: float
    period: float  # seconds of a cycle
    transit: float  # seconds that a message takes at least
    slowed: bool
    earliest: float  # the path parameters between which the new trajectory takes over
    latest: float

    def wait(self, now: float) -> float:
        """Return the seconds, less than a cycle, after which to send."""
        phase = (now - self.stamp) % self.period
        return self.period - phase if self.slowed and phase > TUNING.splice_phase * self.period else 0.0

    def start(self, now: float) -> tuple[float, float]:
        """Return the stamp of a message that is sent now, and the path parameter that is its time zero."""
        ahead = self.period * math.floor((now + self.transit - self.stamp) / self.period + 1.01)
        spare = 0.0 if self.slowed else TUNING.splice_spare * self.period
        return self.stamp + ahead + spare, round(self.s + self.scaling * ahead + spare, 9)
