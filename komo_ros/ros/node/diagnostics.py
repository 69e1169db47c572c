"""/diagnostics: whether the planner is ready, and how its last request went."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus

from komo_ros.common.errors import Status
from komo_ros.planning.base.request import Result
from komo_ros.ros.base.to_messages import key_values, status
from komo_ros.ros.tuning import TUNING

_LEVELS = {
    Status.SUCCESS: DiagnosticStatus.OK,
    Status.CANCELLED: DiagnosticStatus.OK,
    Status.EXECUTION_FAILED: DiagnosticStatus.ERROR,
    Status.INTERNAL_ERROR: DiagnosticStatus.ERROR,
}


def _figures(result: Result) -> Iterator[tuple[str, object]]:
    yield "status", result.status.name
    yield "planning_time", result.planning_time
    yield "clearance", result.clearance or 0.0
    for phase, seconds in result.phase_times.items():
        yield f"time/{phase}", seconds
    for task in result.report.tasks:
        yield f"cost/{task.name}", task.cost
        yield f"violation/{task.name}", task.violation


class Diagnostics:
    """Publishes once a second, and sooner when something changes."""

    def __init__(self, node: Any) -> None:
        self._node, self._publisher = node, node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._shown: tuple[object, ...] = ()
        self._due = 0.0

    def update(
        self, waiting_for: str, faults: Mapping[str, str], facts: Mapping[str, object], last: Result | None
    ) -> None:
        """`waiting_for` is empty once the interfaces are offered. `faults` say what is wrong with each input."""
        shown = waiting_for, [name for name, fault in faults.items() if fault], last
        if shown == self._shown and time.monotonic() < self._due:
            return
        self._shown, self._due = shown, time.monotonic() + TUNING.diagnostics_period
        message = waiting_for or "; ".join(["ready", *(f"{name}: {fault}" for name, fault in faults.items() if fault)])
        level = DiagnosticStatus.OK if message == "ready" else DiagnosticStatus.WARN
        values = {"ready": not waiting_for, **facts}.items()
        array = DiagnosticArray(status=[self._entry("readiness", level, message, values)])
        if last is not None:
            level, message = _LEVELS.get(last.status, DiagnosticStatus.WARN), status(last).message
            array.status.append(self._entry("last request", level, f"{last.status.name}: {message}", _figures(last)))
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)

    def _entry(self, name: str, level: bytes, message: str, values: Iterable[tuple[str, object]]) -> Any:
        entry = DiagnosticStatus(level=level, message=message, values=key_values(values))
        entry.name, entry.hardware_id = f"{self._node.get_name()}: {name}", self._node.get_fully_qualified_name()
        return entry
