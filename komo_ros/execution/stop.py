"""One stop, from the first command until the arm is measured at rest.

The arm brakes along its curve where it is known well enough where that command will find it. Otherwise, and whenever
the brake is not seen to work, the controller's own stop is repeated.
"""

import numpy as np

from komo_ros.common.errors import Status
from komo_ros.execution.commands import HOLD, Command, ExecutionResult, Tolerances
from komo_ros.execution.progress import RESTING_TIME, ProgressEstimator
from komo_ros.execution.splice import Splice
from komo_ros.planning.base.parameters import too_many_points
from komo_ros.timing.braking import StopTrajectory, brake
from komo_ros.trajectory.trajectory import state_at

LEAD = 0.03  # seconds for a command to be made and sent
_QUICK_HOLDS, _QUICK, _SLOW = (
    4,
    0.04,
    0.25,
)  # so many are sent in any case; seconds between those, and between later ones
_PATIENCE = 3.0  # seconds for the arm to come to rest under the controller's own stop
_UNSEEN = 1.0  # seconds without a reading, after which a brake is not trusted to have taken
_OVERRUN = 0.01  # radians or metres ahead of the brake, at which it has not taken
_RESERVE = 3 * _QUICK  # seconds before an obstacle for holds that get lost


def brake_at(tracker: ProgressEstimator, since: float, begin: float) -> StopTrajectory | None:
    """Return the brake that leaves the tracked trajectory's timing at the place `begin`."""
    return brake(tracker.trajectory.joint_names, tracker.curve, tracker.limits, since, begin)


def may_reach(tracker: ProgressEstimator, place: float, now: float) -> bool:
    """Return whether the arm might get to a place unless it is told to hold now."""
    if place == np.inf:
        return False
    pace = 1.0 if (measured := tracker.pace()) is None else min(sum(measured), 1.0)
    return tracker.place.high + tracker.blind_time(now) + pace * _RESERVE >= place


class Stop:
    """`outcome` is set once the arm rests, or it is clear that it cannot be seen to. `cause` is why it must stop."""

    def __init__(
        self, tracker: ProgressEstimator, tolerances: Tolerances, cause: ExecutionResult, max_points: int
    ) -> None:
        self._tracker, self._tolerances, self._cause, self._max_points = tracker, tolerances, cause, max_points
        self.outcome: ExecutionResult | None = None
        self._abrupt, self._given_up = False, ""
        self._braking: tuple[StopTrajectory, Splice] | None = None
        self._began, self._most_pace = 0.0, 1.0
        self._holds: list[float] = []

    @property
    def has_begun(self) -> bool:
        """Whether a command has been given."""
        return self._braking is not None or bool(self._holds)

    def escalate(self) -> None:
        """Use the controller's own stop from now on."""
        self._abrupt = True

    def give_up(self, why: str) -> None:
        """End at the next step, without having seen the arm at rest."""
        self._given_up = why

    def _begin_braking(self, now: float, blocked: float) -> Command | None:
        tracker = self._tracker
        if (handover := tracker.handover(now, self._tolerances.jump_tolerance)) is None:
            return None
        stop = brake_at(tracker, handover.since, handover.by + LEAD)
        if stop is None or stop.places[-1] >= blocked or may_reach(tracker, blocked, now):
            return None
        if too_many_points(len(stop.trajectory.times), self._max_points):
            return None
        self._braking, self._began = (stop, handover), now
        self._most_pace = min(1.1 * sum(tracker.pace() or (1.0,)), 1.0)
        return Command(stop.trajectory, handover)

    def _brake_has_failed(self, stop: StopTrajectory, handover: Splice, now: float) -> bool:
        tracker, tolerances, place = self._tracker, self._tolerances, self._tracker.place
        if (
            now - place.stamp > min(tolerances.state_timeout, _UNSEEN)
            or np.abs(place.miss).max() > tolerances.path_tolerance
        ):
            return True
        if place.stamp <= self._began:
            return False
        time = handover.by + self._most_pace * (place.stamp - self._began)
        due = float(np.interp(time, stop.trajectory.times, stop.places))
        if place.low <= due:
            return False
        return bool(np.abs(state_at(tracker.curve, place.low)[0] - state_at(tracker.curve, due)[0]).max() > _OVERRUN)

    def _watch_brake(self, stop: StopTrajectory, handover: Splice, now: float, blocked: float) -> None:
        tracker, place, end = self._tracker, self._tracker.place, stop.places[-1]
        if self._brake_has_failed(stop, handover, now) or may_reach(tracker, blocked, now):
            self._abrupt = True
        elif tracker.readings.at_rest(tracker.limits.velocity, self._began):
            # Anywhere but plainly at the brake's end, the controller may only be pausing on the old trajectory.
            way = np.abs(stop.trajectory.positions[-1] - state_at(tracker.curve, handover.by)[0]).max()
            if place.low <= end <= place.high and way > 100 * tracker.margin:
                self.outcome = self._cause._replace(
                    message=f"{self._cause.message}; the robot braked on its path, and rests"
                )
            else:
                self._abrupt = True

    def _hold(self, now: float) -> Command | None:
        tracker, holds = self._tracker, self._holds
        if len(holds) >= _QUICK_HOLDS:
            shows = (holds[0] if tracker.has_moved else tracker.sent) + tracker.longest_latency()
            if tracker.readings.at_rest(tracker.limits.velocity, max(shows, holds[0])):
                self.outcome = self._cause._replace(
                    message=f"{self._cause.message}; the controller holds the robot, which rests"
                )
                return None
            if now > holds[0] + tracker.longest_latency() + _PATIENCE:
                silent = now - tracker.place.stamp > 3 * RESTING_TIME
                self.give_up("its state is not coming" if silent else "it goes on moving")
        if holds and now < holds[-1] + (_QUICK if len(holds) < _QUICK_HOLDS else _SLOW):
            return None
        holds.append(now)
        return HOLD

    def step(self, now: float, blocked: float) -> Command | None:
        """Return what to send now, if anything. The arm must not reach the place `blocked`."""
        if why := self._given_up:
            self.outcome = ExecutionResult(
                Status.EXECUTION_FAILED, f"{self._cause.message}; THE ROBOT WAS NOT SEEN TO STOP: {why}"
            )
            return HOLD
        if self._braking is not None and not self._abrupt:
            self._watch_brake(*self._braking, now, blocked)
        elif not self._abrupt:
            if command := self._begin_braking(now, blocked):
                return command
            self._abrupt = True
        return self._hold(now) if self._abrupt else None
