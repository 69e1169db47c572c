"""Saving failed requests as problem files, on a thread of its own, so that no answer and no stop waits for a disk."""

import functools
from pathlib import Path
from typing import Any

from komo_ros.common.errors import Failure, Status
from komo_ros.files.failures import FailureLog, RobotSources
from komo_ros.planning.base.request import Request, Result, failed
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.tuning import TUNING

_NOT_FAILURES = (Status.SUCCESS, Status.CANCELLED, Status.BUSY)


class FailureSaver:
    """It does nothing unless the parameter `failure_folder` is set. Whatever goes wrong in it is only a warning."""

    def __init__(self, logger: Any, settings: Settings) -> None:
        self._logger, self._settings = logger, settings
        self._worker = WorkerThread("saving", TUNING.failures_waiting) if settings["failure_folder"] else None
        if self._worker is not None:
            self._worker.submit(self._open)

    @functools.cached_property
    def _log(self) -> FailureLog:
        folder, megabytes = Path(self._settings["failure_folder"]).expanduser(), self._settings["failure_megabytes"]
        return FailureLog(folder, round(1e6 * megabytes), RobotSources(*self._settings.sources()))

    def _open(self) -> None:
        """Read the robot's files while they are those that were loaded. If that fails, each failure tries again."""
        try:
            _ = self._log
        except Exception as error:
            self._logger.warning(f"failure_folder cannot be used: {failed(error).message}")

    def note(self, planner: Planner, request: Request, result: Result) -> None:
        """From any thread: have a request saved, if it has failed."""
        if self._worker is not None and result.status not in _NOT_FAILURES:
            try:
                self._worker.submit(lambda: self._save(planner, request, result))
            except Failure as error:
                self._warn(error)

    def _save(self, planner: Planner, request: Request, result: Result) -> None:
        try:
            self._logger.info(f"a failed request is saved as {self._log.save(planner, request, result)}")
        except Exception as error:
            self._warn(error)

    def _warn(self, error: Exception) -> None:
        self._logger.warning(f"a failed request was not saved: {failed(error).message}", throttle_duration_sec=1.0)
