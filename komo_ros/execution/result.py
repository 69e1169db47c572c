"""How an execution ended, and why."""

import enum
import logging
from typing import NamedTuple

from komo_ros.common.errors import KomoError, Status


class StopReason(enum.Enum):
    """Why a trajectory is no longer running. Each comment names the code that decides it."""

    ARRIVED = enum.auto()  # TrajectoryExecutor._check_tracking
    NOT_STARTED = enum.auto()  # Execution.begin
    CANCELLED = enum.auto()  # Execution._step, once the request is cancelled by its client, a shutdown or Arbiter.stop
    PATH_BLOCKED = enum.auto()  # TrajectoryExecutor.path_blocked, told by supervisor.PathMonitor; or a replan failed
    STALE_STATE = enum.auto()  # TrajectoryExecutor._check_tracking; for joints outside the group, PathMonitor._monitor
    OFF_PATH = enum.auto()  # TrajectoryExecutor._check_tracking: past `path_tolerance`
    NO_PROGRESS = enum.auto()  # TrajectoryExecutor._check_tracking: past `lag_tolerance`
    CONTROLLER_FAILED = enum.auto()  # Execution.failed: a controller rejected the trajectory, or aborted it
    ERROR = enum.auto()  # Execution.tick and PathMonitor._execute: an exception while the robot moved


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
