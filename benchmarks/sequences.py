"""What a sequence costs beside a plain pose goal, and what optimizing its motions together gains.

    ./run python benchmarks/sequences.py SEQUENCES.json POSES.json [COUNT]

Both files are for the same robot. Times are CPU time, and COUNT problems are spread over each file.
"""

import sys
import time
from unittest import mock

import numpy as np

import komo_ros as komo
from komo_ros.planning.sequences import plan


def timed(path: str, count: int) -> tuple[float, list[komo.Result]]:
    """Return the median seconds of a plan, and the results."""
    problems = komo.load_problems(path)
    planner, seconds, results = komo.Planner(problems.robot, problems.group, {"deadline": 30}), [], []
    for index in np.unique(np.linspace(0, len(problems.ids) - 1, count).astype(int)):
        began = time.process_time()
        results.append(planner.plan(problems.request(index)))
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), results


def duration(result: komo.Result) -> float:
    """Return the seconds of all motions."""
    return sum(part.trajectory.duration for part in result.segments if part.trajectory)


def main() -> None:
    """Print the ratios."""
    sequences, poses, count = *sys.argv[1:3], int(sys.argv[3]) if sys.argv[3:] else 70
    (pose_time, _), (joint_time, joint) = timed(poses, count), timed(sequences, count)
    with mock.patch.object(plan, "together", lambda _, chain: [stop.found for stop in chain]):
        chain_time, chained = timed(sequences, count)
    shares = [duration(a) / duration(b) for a, b in zip(joint, chained, strict=True) if a.success and b.success]
    print(f"solved {sum(result.success for result in joint)} of {len(joint)}")
    print(f"a pose goal takes {1e3 * pose_time:.3g} ms, and a sequence {joint_time / pose_time:.3g} times that")
    print(f"only chained, it takes {chain_time / pose_time:.3g} times")
    print(f"together, {sum(s < 1 for s in shares)} are shorter; the median is {np.median(shares):.3f} of the chain")


if __name__ == "__main__":
    main()
