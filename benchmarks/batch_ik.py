"""Time batch inverse kinematics against single calls, on the poses of random free states in a problem's scene.

The referee draws the states and judges every solution. The exit status is 1 if one is wrong.
"""

import argparse
import json
import logging
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import komo_ros as komo

SINGLE_CALLS = 100  # of each scene's poses, which is enough for their mean time


def serve(path):
    """For each line of input, print the mean seconds of single calls and the share that is solved."""
    file = komo.load_problems(path)
    planner = komo.Planner(file.robot, file.group, file.parameters)
    for line in sys.stdin:
        index, frame, poses = json.loads(line)
        problem = file.request(index)
        goals = [komo.PoseGoal(frame, komo.Pose(pose[:3], pose[3:])) for pose in poses]
        requests = [komo.Request(problem.start, goal, scene=problem.scene) for goal in goals]
        planner.inverse_kinematics(requests[0])
        results = [planner.inverse_kinematics(request) for request in requests]
        print(json.dumps(np.mean([(r.planning_time, r.success) for r in results], axis=0).tolist()), flush=True)


def _robot_of(path):
    import yaml

    from problems import described  # the other version's Python may lack the referee's libraries

    entry = (json.loads if path.suffix == ".json" else yaml.safe_load)(path.read_text())["robot"]
    files = {key: str((path.parent / entry[key]).resolve()) for key in ("urdf", "srdf", "joint_limits") if key in entry}
    return described(entry | files)


def measure(path, flags):
    """Print a row for a problem file, and return the count of wrong solutions."""
    from referee.poses import free_poses, wrong_solutions

    file, robot, random = komo.load_problems(path), _robot_of(path), np.random.default_rng(flags.seed)
    planner = komo.Planner(file.robot, file.group, file.parameters)
    command = [*(shlex.split(flags.baseline) if flags.baseline else [sys.executable]), __file__, "--serve", path]
    rows, names = [], planner.joint_names
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as single:
        for index in np.unique(np.linspace(0, len(file.ids) - 1, flags.scenes, dtype=int)).tolist():
            problem = file.request(index)
            if not (frame := flags.frame or getattr(problem.goal, "frame", None)):
                raise SystemExit(f"problem {file.ids[index]} of {path} has no pose goal, so name a --frame")
            start = problem.start if isinstance(problem.start, dict) else dict(zip(names, problem.start, strict=True))
            poses = free_poses(robot, problem.scene, start, names, frame, flags.count, random)
            options = {"scene": problem.scene, "parameters": {"threads": flags.threads}}
            planner.inverse_kinematics_batch(frame, poses[:1], start, **options)
            began, cpu_began = time.perf_counter(), time.process_time()
            found = planner.inverse_kinematics_batch(frame, poses, start, **options)
            seconds = np.array([time.perf_counter() - began, time.process_time() - cpu_began]) / len(poses)
            single.stdin.write(json.dumps([index, frame, poses[:SINGLE_CALLS].tolist()]) + "\n")
            one_by_one = json.loads(single.stdout.readline())
            states = start | dict(zip(names, found.positions[found.solved].T, strict=True))
            wrong = wrong_solutions(robot, problem.scene, states, names, frame, poses[found.solved], file.parameters)
            rows.append([*seconds, found.solved.mean(), *one_by_one, wrong.sum()])
    wall, cpu, solved, single_time, single_solved, _ = np.mean(rows, axis=0)
    wrong = int(sum(row[-1] for row in rows))
    batch = f"{solved:.2%} | {min(row[2] for row in rows):.1%} | {wrong} | {1e6 * wall:.1f} | {1e6 * cpu:.1f}"
    print(f"| {path.stem} | {batch} | {single_solved:.1%} | {1e6 * single_time:.0f} | {single_time / wall:.1f} |")
    return wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=Path, nargs="*", help="by default, clutter around each of the gate's arms")
    parser.add_argument("--frame", help="by default that of each problem's goal")
    parser.add_argument("--count", type=int, default=1000, help="poses in each scene")
    parser.add_argument("--scenes", type=int, default=7, help="problems of each file, evenly spaced")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=0)
    parser.add_argument("--baseline", metavar="COMMAND", help="runs a Python whose single calls to compare with")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    logging.disable(logging.WARNING)
    if flags.serve:
        return serve(flags.problems[0])
    from problems import write_problems

    columns = "problems", "solved", "in the worst scene", "wrong", "µs a pose", "CPU µs a pose"
    print(f"| {' | '.join(columns)} | single: solved | single: µs | times as fast |\n" + "| --- " * 9 + "|")
    with tempfile.TemporaryDirectory() as folder:
        paths = flags.problems or write_problems(Path(folder), ["pose_clutter"], 4 * flags.scenes, flags.seed)
        return int(sum(measure(path, flags) for path in paths) > 0)


if __name__ == "__main__":
    sys.exit(main())
