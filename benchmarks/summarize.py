"""Print a row of figures for each result file of one problem file. Times are also given over the first file's."""

import argparse
import json
from pathlib import Path

import numpy as np

import komo_ros as komo


def figures(problems, planner, path):
    """Return the count that passes the validator afresh, two times in ms, duration over bound, and peak jerk."""
    results = {result["id"]: result for result in map(json.loads, path.read_text().splitlines())}
    times, ratios, jerks = [result["planning_time"] for result in results.values()], [], []
    for index, name in enumerate(problems.ids):
        if not results.get(name, {}).get("success"):
            continue
        request, trajectory = problems.request(index), komo.Trajectory(**results[name]["trajectory"])
        held = {joint: value for joint, value in request.start.items() if joint not in planner.joint_names}
        if planner.validate(trajectory, request.scene, held).success:
            bound = planner.kinematics.limits.time_bound(trajectory.positions[-1] - trajectory.positions[0])
            ratios.append(trajectory.duration / bound if bound else np.nan)
            jerks.append(np.abs(trajectory.sample(np.linspace(0, trajectory.duration, 1000), 3)).max())
    return (
        len(ratios),
        *1e3 * np.percentile(times, [50, 95]),
        np.nanmedian(ratios or [np.nan]),
        np.median(jerks or [np.nan]),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=Path)
    parser.add_argument("results", type=Path, nargs="+")
    flags = parser.parse_args()
    problems = komo.load_problems(flags.problems)
    planner = komo.Planner(problems.robot, problems.group)
    rows = [figures(problems, planner, path) for path in flags.results]
    print("| results | valid | median | 95th percentile | duration over bound | peak jerk |\n" + "| --- " * 6 + "|")
    for path, (valid, median, p95, ratio, jerk) in zip(flags.results, rows, strict=True):
        times = f"{median:.1f} ms (x{median / rows[0][1]:.1f}) | {p95:.1f} ms (x{p95 / rows[0][2]:.1f})"
        print(f"| {path.stem} | {valid} of {len(problems.ids)} | {times} | {ratio:.2f} | {jerk:.0f} |")
