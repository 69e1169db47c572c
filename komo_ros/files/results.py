"""Result files, which hold one line of JSON for each problem."""

import json
import shutil
import tempfile
from collections.abc import Container
from pathlib import Path
from typing import Any

from komo_ros.common.errors import InvalidInput, Status
from komo_ros.files.scenes import FORMAT_VERSION
from komo_ros.planning.base.request import Result
from komo_ros.trajectory.trajectory import Trajectory


def _points(trajectory: Trajectory | None) -> dict[str, Any]:
    if trajectory is None:
        return {}
    parts = {name: getattr(trajectory, name).tolist() for name in ("times", "positions", "velocities", "accelerations")}
    return {"joint_names": trajectory.joint_names, **parts}


def _report(result: Result) -> list[dict[str, Any]]:
    return [
        {"name": t.name, "mode": t.mode.name.lower(), "cost": t.cost, "violation": t.violation}
        for t in result.report.tasks
    ]


def _figures(result: Result) -> dict[str, Any]:
    """Return what both a result and each of its segments have."""
    names = ("chosen", "clearance", "effort_shares", "limited_by", "through_times")
    return {name: getattr(result, name) for name in names} | {"report": _report(result)}


def _segment(part: Result, parameters: dict[str, Any]) -> dict[str, Any]:
    own = {name: value for name, value in part.parameters.values().items() if value != parameters[name]}
    return _points(part.trajectory) | _figures(part) | {"parameters": own}


def result_line(problem_id: str | int, result: Result) -> str:
    """Return one line of a result file, with its line end."""
    parameters = result.parameters.values()
    record: dict[str, Any] = {
        "id": problem_id,
        "success": result.success,
        "status": result.status.name,
        "message": result.message,
        "warnings": result.warnings,
        "planning_time": result.planning_time,
        "trajectory": _points(result.trajectory) or None,
        "segments": [_segment(part, parameters) for part in result.segments],
        "step": result.step,
        **_figures(result),
        "phase_times": result.phase_times,
        "parameters": parameters,
        "parameter_sources": result.parameters.sources,
        "version": FORMAT_VERSION,
    }
    return json.dumps(record) + "\n"


def _remove_lines(path: Path, numbers: set[int]) -> None:
    """Replace the file at once, so that an interruption loses no result."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with path.open("rb") as lines, (copy := Path(folder, path.name)).open("wb") as kept:
            kept.writelines(line for number, line in enumerate(lines, 1) if number not in numbers)
        shutil.copymode(path, copy)
        copy.replace(path)


def finished_results(path: Path, retried: Container[str | int] = ()) -> dict[str | int, bool]:
    """Return whether each result in a file is a success. A last line that was cut short is removed from the file.

    So is an INTERNAL_ERROR of a problem in `retried`: it tells of a lost worker or a fault, and not of the problem.
    """
    finished, whole, removed = {}, 0, set()
    with path.open("r+b") as lines:
        for number, line in enumerate(lines, 1):
            try:
                if line.strip():
                    record = json.loads(line)
                    if record["id"] in retried and record.get("status") == Status.INTERNAL_ERROR.name:
                        removed.add(number)
                    else:
                        finished[record["id"]] = bool(record["success"])
            except (ValueError, KeyError, TypeError):
                if line.endswith(b"\n") or not line.startswith(b'{"id"'[: len(line)]):
                    raise InvalidInput(
                        f"{path}, line {number}: this is not a result, so the run cannot be resumed"
                    ) from None
                lines.truncate(whole)
                break
            whole += len(line)
            if not line.endswith(b"\n"):
                lines.write(b"\n")
    if removed:
        _remove_lines(path.resolve(), removed)
    return finished
