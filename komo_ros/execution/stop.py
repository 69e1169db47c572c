"""Why and how the arm is stopped, from the first command until it is measured at rest.

The arm brakes along its path if it is known well enough where that command will find it. Otherwise, and whenever the
brake is not seen to work, the controller's own stop (a hold) is sent, and repeated.
"""

import enum
import logging
from typing import NamedTuple

import numpy as np

from komo_ros.common.errors import KomoError, Status
from komo_ros.execution.commands import HOLD, Command, Splice
from komo_ros.execution.progress import ProgressEstimator
from komo_ros.execution.tuning import TUNING
from komo_ros.timing.braking import StopTrajectory, brake
from komo_ros.trajectory.trajectory import state_at, too_many_points


class StopReason(enum.Enum):
    """Why a trajectory is no longer running. Each comment names the code that decides it for a planned motion.

    The servo has no executor, and `supervisor.servo_stream.ServoStream` decides in its place.
    """

    ARRIVED = enum.auto()  # TrajectoryExecutor._check_tracking
    NOT_STARTED = enum.auto()  # Execution.begin
    CANCELLED = enum.auto()  # ControlServer, at a cancel, a stop event or a signal; or ActiveRequest.cancel
    PATH_BLOCKED = enum.auto()  # TrajectoryExecutor.path_blocked, told by supervisor.PathMonitor; or a replan failed
    STALE_STATE = enum.auto()  # TrajectoryExecutor._check_tracking; for other joints, TrajectoryExecutionManager._tick
    OFF_PATH = enum.auto()  # TrajectoryExecutor._check_tracking: past `path_tolerance`
    NO_PROGRESS = enum.auto()  # TrajectoryExecutor._check_tracking: past `lag_tolerance`
    CONTROLLER_FAILED = enum.auto()  # Execution.failed: a controller rejected the trajectory, or aborted it
    ERROR = enum.auto()  # Execution.tick and PathMonitor._execute: an exception while the robot moved
    PROCESS_LOST = enum.auto()  # ControlServer and ControlLink: the other process has died, or is silent
    CLOCK_JUMPED = enum.auto()  # ServoStream._advance: a stream's stamps would no longer say where the arm is


class ExecutionResult(NamedTuple):
    """Code reads the `status` and the `reason`. The `message` is only for people.

    A robot that was not seen to come to rest has EXECUTION_FAILED, whatever the reason for its stop.
    """

    status: Status
    message: str
    reason: StopReason


def result_of(error: Exception, reason: StopReason) -> ExecutionResult:
    """Return the result of an execution that raised."""
    if isinstance(error, KomoError):
        return ExecutionResult(error.status, str(error), reason)
    logging.getLogger("komo_ros").debug("an execution failed", exc_info=error)
    return ExecutionResult(Status.INTERNAL_ERROR, f"{type(error).__name__}: {error}", reason)


class Tolerances(NamedTuple):
    """The node's parameters of these names: three in radians or metres, and two in seconds."""

    arrival_tolerance: float
    path_tolerance: float
    jump_tolerance: float
    lag_tolerance: float
    state_timeout: float


def brake_at(progress: ProgressEstimator, first: float, begin: float) -> StopTrajectory | None:
    """Return the running trajectory from the path parameter `first` on, slowing down from `begin`."""
    names = progress.trajectory.joint_names
    return brake(names, progress.curve, progress.limits, first, begin, progress.dynamics_at(begin))


def may_reach(progress: ProgressEstimator, s: float, now: float) -> bool:
    """Return whether the arm might get to the path parameter `s` unless it is told to hold now. Holds may get lost."""
    if s == np.inf:
        return False
    scaling = 1.0 if (measured := progress.speed_scaling()) is None else min(sum(measured), 1.0)
    return progress.position.high + progress.dead_time(now) + scaling * (3 * TUNING.quick_hold_period) >= s


class Stop:
    """`result` is set once the arm rests, or it is clear that it cannot be seen to. `cause` is why it must stop."""

    def __init__(
        self, progress: ProgressEstimator, tolerances: Tolerances, cause: ExecutionResult, max_points: int
    ) -> None:
        self._progress, self._tolerances, self._cause, self._max_points = progress, tolerances, cause, max_points
        self.result: ExecutionResult | None = None
        self._abrupt, self._given_up = False, ""
        self._braking: tuple[StopTrajectory, Splice] | None = None
        self._began, self._max_scaling = 0.0, 1.0
        self._holds: list[float] = []  # when each was sent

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

    def step(self, now: float, blocked: float) -> Command | None:
        """Return what to send now, if anything. The arm must not reach the path parameter `blocked`."""
        if why := self._given_up:
            self._end(Status.EXECUTION_FAILED, f"THE ROBOT WAS NOT SEEN TO STOP: {why}")
            return HOLD
        if self._braking is not None and not self._abrupt:
            self._check_brake(*self._braking, now, blocked)
        elif not self._abrupt:
            if command := self._begin_braking(now, blocked):
                return command
            self._abrupt = True
        return self._hold(now) if self._abrupt else None

    def _end(self, status: Status, how: str) -> None:
        self.result = self._cause._replace(status=status, message=f"{self._cause.message}; {how}")

    def _begin_braking(self, now: float, blocked: float) -> Command | None:
        progress = self._progress
        if (splice := progress.splice(now, self._tolerances.jump_tolerance)) is None:
            return None
        stop = brake_at(progress, splice.earliest, splice.latest + TUNING.send_time)
        if stop is None or stop.s[-1] >= blocked or may_reach(progress, blocked, now):
            return None
        if too_many_points(len(stop.trajectory.times), self._max_points):
            return None
        self._braking, self._began = (stop, splice), now
        self._max_scaling = min(1.1 * sum(progress.speed_scaling() or (1.0,)), 1.0)
        return Command(stop.trajectory, splice)

    def _check_brake(self, stop: StopTrajectory, splice: Splice, now: float, blocked: float) -> None:
        progress, position, end = self._progress, self._progress.position, stop.s[-1]
        if self._brake_has_failed(stop, splice, now) or may_reach(progress, blocked, now):
            self._abrupt = True
        elif progress.readings.at_rest(progress.limits.velocity, self._began):
            # Anywhere but plainly at the brake's end, the controller may only be pausing on the old trajectory.
            distance = np.abs(stop.trajectory.positions[-1] - state_at(progress.curve, splice.latest)[0]).max()
            if position.low <= end <= position.high and distance > 100 * progress.margin:
                self._end(self._cause.status, "the robot braked on its path, and rests")
            else:
                self._abrupt = True

    def _brake_has_failed(self, stop: StopTrajectory, splice: Splice, now: float) -> bool:
        curve, tolerances, position = self._progress.curve, self._tolerances, self._progress.position
        if (
            now - position.stamp > min(tolerances.state_timeout, TUNING.brake_state_timeout)
            or np.abs(position.error).max() > tolerances.path_tolerance
        ):
            return True
        if position.stamp <= self._began:
            return False
        time = splice.latest + self._max_scaling * (position.stamp - self._began)
        due = float(np.interp(time, stop.trajectory.times, stop.s))
        if position.low <= due:
            return False
        return bool(np.abs(state_at(curve, position.low)[0] - state_at(curve, due)[0]).max() > TUNING.brake_overrun)

    def _hold(self, now: float) -> Command | None:
        progress, holds = self._progress, self._holds
        if len(holds) >= TUNING.quick_holds:
            shows = (holds[0] if progress.has_moved else progress.sent) + progress.longest_latency()
            if progress.readings.at_rest(progress.limits.velocity, max(shows, holds[0])):
                self._end(self._cause.status, "the controller holds the robot, which rests")
                return None
            if now > holds[0] + progress.longest_latency() + TUNING.hold_timeout:
                silent = now - progress.position.stamp > 3 * TUNING.rest_window
                self.give_up("its state is not coming" if silent else "it goes on moving")
        period = TUNING.quick_hold_period if len(holds) < TUNING.quick_holds else TUNING.hold_period
        if holds and now < holds[-1] + period:
            return None
        holds.append(now)
        return HOLD
