"""Time problem files in this version and in another. They take turns, so the machine is as busy for both."""

import argparse
import json
import logging
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

import komo_ros as komo

TURN = 10  # problems


def serve(path):
    """Print a line with the results of one turn for each line of input, and an empty list after the last."""
    logging.disable(logging.WARNING)
    file = komo.load_problems(path)
    planner, numbers = komo.Planner(file.robot, file.group, file.parameters), list(range(len(file.ids)))
    print(flush=True)
    for turn, _ in enumerate(sys.stdin):
        results = [planner.plan(file.request(i)) for i in numbers[turn * TURN :][:TURN]]
        print(json.dumps([{"success": r.success, "planning_time": r.planning_time} for r in results]), flush=True)


def in_turns(pythons, path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    workers = [subprocess.Popen([*python, __file__, "--serve", path], **pipes) for python in pythons]
    if not all(worker.stdout.readline() for worker in workers):
        raise SystemExit(f"{path} could not be loaded")

    def turn(worker):
        worker.stdin.write("\n")
        return json.loads(worker.stdout.readline())

    turns = []
    while any(latest := [turn(worker) for worker in workers]):
        turns.append(latest)
    for worker in workers:
        worker.communicate()
    return [[result for some in own for result in some] for own in zip(*turns, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=Path, nargs="+")
    parser.add_argument("--baseline", metavar="COMMAND", help="runs a Python with the version to compare with")
    parser.add_argument("--out", type=Path, help="a folder for the times, as solved_in_time.py reads them")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.serve:
        return serve(flags.problems[0])
    pythons = {"komo_ros": [sys.executable]} | ({"baseline": shlex.split(flags.baseline)} if flags.baseline else {})
    print("| problems | version | solved | median, ms | 95th percentile, ms |\n" + "| --- " * 5 + "|")
    for path in flags.problems:
        own = None
        for name, results in zip(pythons, in_turns(pythons.values(), path), strict=True):
            times = 1e3 * np.percentile([result["planning_time"] for result in results], [50, 95])
            own = times if own is None else own
            cells = " | ".join(f"{time:.1f} (x{ratio:.2f})" for time, ratio in zip(times, times / own, strict=True))
            solved = sum(result["success"] for result in results)
            print(f"| {path.stem} | {name} | {solved} of {len(results)} | {cells} |", flush=True)
            if flags.out:
                (flags.out / path.stem).mkdir(parents=True, exist_ok=True)
                (flags.out / path.stem / f"{name}.jsonl").write_text("".join(json.dumps(r) + "\n" for r in results))


if __name__ == "__main__":
    main()
