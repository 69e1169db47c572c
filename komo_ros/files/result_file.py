"""Results as lines of JSON."""

import json
from pathlib import Path
from typing import Any

from komo_ros.common.errors import InvalidInput
from komo_ros.files.scene_file import FORMAT_VERSION
from komo_ros.planning.request import Result
from komo_ros.safety.trajectory import Trajectory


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


def result_line(problem_id: str | int, result: Result) -> str:
    """Return one line of a result file, with its line end."""
    record: dict[str, Any] = {
        "id": problem_id,
        "success": result.success,
        "status": result.status.name,
        "message": result.message,
        "warnings": result.warnings,
        "planning_time": result.planning_time,
        "trajectory": _points(result.trajectory) or None,
        "segments": [
            _points(part.trajectory) | {"clearance": part.clearance, "chosen": part.chosen, "report": _report(part)}
            for part in result.segments
        ],
        "step": result.step,
        "chosen": result.chosen,
        "clearance": result.clearance,
        "phase_times": result.phase_times,
        "report": _report(result),
        "parameters": result.parameters.values(),
        "parameter_sources": result.parameters.sources,
        "version": FORMAT_VERSION,
    }
    return json.dumps(record) + "\n"


def finished_results(path: Path) -> dict[str | int, bool]:
    """Return whether each result in a file is a success. A last line that was cut short is removed from the file."""
    finished, whole = {}, 0
    with path.open("r+b") as lines:
        for number, line in enumerate(lines, 1):
            try:
                if line.strip():
                    record = json.loads(line)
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
    return finished
