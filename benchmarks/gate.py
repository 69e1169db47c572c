"""Plan seeded problems of every kind of job, and have an independent referee judge each result.

The exit status is 1 after a false success, or if trajectories differ from those of --compare-digests.
"""

import argparse
import json
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

import scoring
from problems import KINDS, REACHES, ROBOTS, custom_cell, write_problems
from robot_flags import add_robot_flags, robot_from


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40, help="problems of each kind; its robots take turns")
    parser.add_argument("--seed", type=int, default=0, help="of the problems")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, metavar="KIND", help=f"of: {', '.join(KINDS)}")
    parser.add_argument("--robots", nargs="+", choices=ROBOTS, default=list(ROBOTS))
    parser.add_argument("--deadline", type=float, default=20.0, help="seconds for each problem")
    parser.add_argument("--write-digests", type=Path, metavar="FILE", help="store a digest of each trajectory")
    parser.add_argument("--compare-digests", type=Path, metavar="FILE", help="fail unless they are as stored")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--write-problems", type=Path, metavar="FOLDER", help="only write a file for each robot")
    instead.add_argument("--record", action="store_true", help="run CI's fixed share instead, and store its figures")
    own = parser.add_argument_group("reaches for an arm of your own, from a plain URDF")
    add_robot_flags(own)
    own.add_argument("--frame", default="tool", help="its end effector")
    flags = parser.parse_args(arguments)
    if flags.count < 1:
        parser.error("--count must be at least 1")
    if not flags.urdf and (flags.srdf or flags.joint_limits or flags.group):
        parser.error("--srdf, --joint-limits and --group need --urdf")
    if flags.urdf and not set(flags.kinds or ()) <= REACHES.keys():
        parser.error(f"with --urdf the kinds are {', '.join(REACHES)}")
    return flags


def write(folder, flags):
    custom = None
    if flags.urdf:
        entry, planner = robot_from(flags)
        custom = custom_cell(entry, planner.joint_names, flags.frame)
    folder.mkdir(parents=True, exist_ok=True)
    kinds = dict.fromkeys(flags.kinds or (REACHES if custom else KINDS))
    if not (paths := write_problems(folder.absolute(), kinds, flags.count, flags.seed, flags.robots, custom)):
        raise SystemExit("none of these robots has a problem of these kinds")
    return paths


def run(flags):
    with tempfile.TemporaryDirectory() as folder:
        paths = write(Path(folder), flags)
        return [outcome for path in paths for outcome in scoring.run_file(path, {"deadline": flags.deadline})]


def print_report(outcomes):
    print("| kind | valid | false | median, ms | 95th percentile, ms | duration, s | iterations |")
    print("| --- " * 7 + "|")
    for kind, own in scoring.by_kind(outcomes).items():
        valid, false = [outcome for outcome in own if outcome.valid], sum(outcome.false for outcome in own)
        duration = scoring.geometric_mean([outcome.duration for outcome in valid])
        iterations = scoring.geometric_mean([outcome.iterations for outcome in valid])
        median, tail = 1e3 * np.percentile([outcome.time for outcome in own], [50, 95])
        print(
            f"| {kind} | {len(valid)} of {len(own)} | {false} | {median:.1f} | {tail:.1f} "
            f"| {duration:.2f} | {iterations:.1f} |"
        )
    for outcome in outcomes:
        if not outcome.valid:
            print(f"{'FALSE SUCCESS' if outcome.false else 'unsolved'} {outcome.id}: {outcome.complaint}")


def main(arguments=None):
    flags = parse(arguments)
    if flags.write_problems:
        print(*write(flags.write_problems, flags), sep="\n")
        return 0
    stored = json.loads(flags.compare_digests.read_text()) if flags.compare_digests else None
    outcomes = scoring.run_ci_share() if flags.record else run(flags)
    print_report(outcomes)
    failed, digests = any(outcome.false for outcome in outcomes), {outcome.id: outcome.digest for outcome in outcomes}
    if flags.record and not failed:
        scoring.record(outcomes)
    if flags.write_digests:
        flags.write_digests.write_text(json.dumps(digests, indent=0))
    if stored is not None:
        changed = [name for name, digest in digests.items() if stored.get(name) != digest]
        print(f"{len(digests) - len(changed)} of {len(digests)} results are as stored")
        if changed:
            print("changed, or not stored:", *changed)
        failed |= bool(changed)
    return int(failed)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
