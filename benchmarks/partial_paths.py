"""CPU time of MoveIt's compute_cartesian_path on random lines among boxes, where all of one is valid and where not.

Each line is also planned with the planner's full search, to show what giving up early costs.
"""

import argparse
import functools
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import komo_ros as komo
from komo_ros.planning.pipeline.partial_path import JumpThresholds, PartialPath
from komo_ros.planning.pipeline.regions import RegionRequest

from problems.cells import ROBOTS


def follow(planner, start, scene, frame, target, plan):
    """Return the valid share of a line, and the milliseconds that it took."""
    began, q = time.process_time(), np.array([start[name] for name in planner.joint_names])
    locked = {name: value for name, value in start.items() if name not in planner.joint_names}
    path = PartialPath(planner.world(scene, locked), q, frame, [target], 0.01)
    validate = functools.partial(planner.validate, scene=scene, held=locked)
    fraction, result = path.plan(RegionRequest(start, scene=scene), JumpThresholds(), plan, validate, 60.0)
    if not result.success:
        raise SystemExit(result.message)
    return fraction, 1e3 * (time.process_time() - began)


def measure(cell, count):
    entry, frame, rng, rows = cell.entry, cell.arms[0].tool, np.random.default_rng(0), []
    robot = komo.load_robot(entry["urdf"], entry["srdf"], entry["joint_limits"])
    planner = komo.Planner(robot, entry.get("group"), {"deadline": 60})

    def thorough(request):
        return planner.plan(replace(request, ends_at_dead_end=False))

    while len(rows) < count:
        start = cell.home | {name: cell.home[name] + rng.uniform(-0.4, 0.4) for name in planner.joint_names}
        here = komo.Pose.from_matrix(planner.kinematics.transform(frame, [start[n] for n in planner.joint_names]))
        places = (here.position + rng.uniform(-0.5, 0.5, 3) for _ in range(6))
        scene = komo.Scene(
            [komo.Obstacle(f"box{i}", komo.Box([0.1] * 3), komo.Pose(at)) for i, at in enumerate(places)]
        )
        target = komo.Pose(here.position + rng.uniform(-0.4, 0.4, 3), here.orientation)
        if planner.check_state(start, scene).success:
            rows.append([follow(planner, start, scene, frame, target, plan) for plan in (planner.plan, thorough)])
    return np.array(rows).transpose(1, 2, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="lines for each robot")
    parser.add_argument("--robots", nargs="+", default=["demo", "panda", "ur5"], choices=ROBOTS)
    flags = parser.parse_args()
    print("robot   whole  median, ms  partial  median, ms  90 %, ms  full search, ms  whole ones lost  share lost")
    for name in flags.robots:
        with tempfile.TemporaryDirectory() as folder:
            (fractions, times), (most, slow) = measure(ROBOTS[name](Path(folder)), flags.count)
        whole, lost = fractions == 1, most - fractions
        print(
            f"{name:6}  {whole.sum():5}  {np.median(times[whole]):10.0f}  {(~whole).sum():7}  "
            f"{np.median(times[~whole]):10.0f}  {np.percentile(times[~whole], 90):8.0f}  "
            f"{np.median(slow[~whole]):15.0f}  {(most[~whole] == 1).sum():15}  {lost[~whole].mean():10.3f}"
        )


if __name__ == "__main__":
    main()
