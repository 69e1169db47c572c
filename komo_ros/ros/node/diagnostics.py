"""/diagnostics: whether the planner is ready, and how its last request went."""

import time
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus

from komo_ros.common.errors import Status
from komo_ros.planning.request import Result
from komo_ros.ros.to_messages import key_values, status

_PERIOD = 1.0  # seconds, when nothing changes


def _last_request(result: Result) -> Any:
    values: list[tuple[str, object]] = [
        ("status", result.status.name),
        ("planning_time", result.planning_time),
        ("clearance", result.clearance or 0.0),
    ]
    values += [(f"time/{phase}", seconds) for phase, seconds in result.phase_times.items()]
    for task in result.report.tasks:
        values += [(f"cost/{task.name}", task.cost), (f"violation/{task.name}", task.violation)]
    grave = result.status in (Status.EXECUTION_FAILED, Status.INTERNAL_ERROR)
    level = (
        DiagnosticStatus.OK
        if result.status in (Status.SUCCESS, Status.CANCELLED)
        else DiagnosticStatus.ERROR
        if grave
        else DiagnosticStatus.WARN
    )
    return DiagnosticStatus(
        name="last request",
        level=level,
        message=f"{result.status.name}: {status(result).message}",
        values=key_values(values),
    )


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
        self._shown, self._due = shown, time.monotonic() + _PERIOD
        message = waiting_for or "; ".join(["ready", *(f"{name}: {fault}" for name, fault in faults.items() if fault)])
        level = DiagnosticStatus.OK if message == "ready" else DiagnosticStatus.WARN
        array = DiagnosticArray()
        array.header.stamp = self._node.get_clock().now().to_msg()
        array.status = [
            DiagnosticStatus(
                name="readiness",
                level=level,
                message=message,
                values=key_values({"ready": not waiting_for, **facts}.items()),
            )
        ]
        array.status += [] if last is None else [_last_request(last)]
        for entry in array.status:
            entry.name, entry.hardware_id = (
                f"{self._node.get_name()}: {entry.name}",
                self._node.get_fully_qualified_name(),
            )
        self._publisher.publish(array)
