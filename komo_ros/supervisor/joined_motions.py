"""Motions that are sent as one command, since the arm does not stop between them, and which of them the arm is in."""

import bisect
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from komo_ros.execution.events import ExecutionSnapshot
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.trajectory.trajectory import Trajectory, followed_by, sub_trajectory


def end_positions(trajectory: Trajectory) -> dict[str, float]:
    """Return where a trajectory leaves its joints."""
    return dict(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))


class PlannedMotion(NamedTuple):
    """A valid trajectory, and the request that it answers. `step` has the feedback's fields in a sequence."""

    resolved: ResolvedRequest
    trajectory: Trajectory
    through_times: Sequence[float] = ()
    step: Mapping[str, object] = {}


class JoinedMotions:
    """Each motion begins in the state that the last one ends in, and `trajectory` is all of them.

    The trajectory that runs may have a lead-in before that. If there is only one motion, it may also be a new plan.
    `current` is the index of the motion that the arm is in. Neither it nor the count of poses passed ever goes back.
    """

    def __init__(self, motions: Sequence[PlannedMotion], active: ActiveRequest) -> None:
        self.motions, self.active = motions, active
        self.has_begun = False
        self.trajectory = functools.reduce(followed_by, (motion.trajectory for motion in motions))
        self._ends = list(itertools.accumulate(motion.trajectory.duration for motion in motions))
        self.current, self._passed, self._lead_in = 0, 0, 0.0

    def parts(self, running: Trajectory) -> list[Trajectory]:
        """Return each motion's part of the trajectory that runs. The first has the lead-in."""
        if len(self.motions) == 1:
            return [running]
        pieces = (len(motion.trajectory.times) - 1 for motion in self.motions)
        joins = list(itertools.accumulate(pieces, initial=len(running.times) - len(self.trajectory.times)))
        return [sub_trajectory(running, *span) for span in itertools.pairwise(running.times[[0, *joins[1:]]])]

    @property
    def joins(self) -> tuple[float, ...]:
        """The times of `trajectory` at which one motion ends and the next begins."""
        return tuple(self._ends[:-1])

    def index_at(self, s: float) -> int:
        """Return the index of the motion at a path parameter of the trajectory that runs."""
        return bisect.bisect(self._ends, s - self._lead_in, hi=len(self._ends) - 1)

    def advance(self, snapshot: ExecutionSnapshot) -> None:
        """Show in the feedback where the arm was measured to be."""
        self.has_begun, self._lead_in = True, snapshot.trajectory.duration - self._ends[-1]
        self._reach(snapshot.position.s, snapshot.pace)

    def arrive(self) -> None:
        """The arm has arrived, and so has passed whatever lies too near the end for a reading to tell."""
        self._reach(float("inf"), 0.0)

    def _reach(self, s: float, pace: float) -> None:
        """Make a milestone of each pose of `through` and each goal that lies before the path parameter `s`."""
        while True:
            times, is_past = self.motions[self.current].through_times, self.index_at(s) > self.current
            begin = self._lead_in + (self._ends[self.current - 1] if self.current else 0.0)
            if self._passed < len(times) and (is_past or s - begin >= times[self._passed]):
                self._passed += 1
            elif is_past:
                self.current, self._passed = self.current + 1, 0
            else:
                break
            self.active.show(self._fields(s, pace), is_milestone=True)
        self.active.show(self._fields(s, pace))

    def _fields(self, s: float, pace: float) -> dict[str, object]:
        begin = self._lead_in + self._ends[self.current - 1] if self.current else 0.0
        share = min(max((s - begin) / (self._lead_in + self._ends[self.current] - begin), 0.0), 1.0)
        return {**self.motions[self.current].step, "progress": share, "pace": pace, "passed": self._passed}
