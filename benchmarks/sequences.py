"""What a sequence costs beside a plain pose goal, and what optimizing its motions together gains.

    ./run python benchmarks/sequences.py SEQUENCES.json POSES.json [COUNT]

Both files are for the same robot. Times are CPU time. COUNT sequences take turns with all the pose goals.
"""

import sys
import time
from unittest import mock

import numpy as np

import komo_ros as komo
from komo_ros.planning.sequences import plan


def timed(planner: komo.Planner, request: komo.Request) -> tuple[float, komo.Result]:
    """Return the seconds of a plan, and its result."""
    began = time.process_time()
    result = planner.plan(request)
    return time.process_time() - began, result


def duration(result: komo.Result) -> float:
    """Return the seconds of all motions."""
    return sum(part.trajectory.duration for part in result.segments if part.trajectory)


def main() -> None:
    """Print the ratios."""
    sequences, poses = map(komo.load_problems, sys.argv[1:3])
    planner, reacher = (komo.Planner(file.robot, file.group, {"deadline": 30}) for file in (sequences, poses))
    count = int(sys.argv[3]) if sys.argv[3:] else 70
    numbers = np.unique(np.linspace(0, len(sequences.ids) - 1, count).astype(int))
    pose_times, both = [], []
    for index, some in zip(numbers, np.array_split(range(len(poses.ids)), len(numbers)), strict=True):  # in turns
        pose_times += [timed(reacher, poses.request(i))[0] for i in some]
        first = timed(planner, sequences.request(index))
        with mock.patch.object(plan, "optimize_jointly", lambda _, results: results):
            both.append((*first, *timed(planner, sequences.request(index))))
    joint_times, joint, chain_times, chained = zip(*both, strict=True)
    pose_time, joint_time, chain_time = map(np.median, (pose_times, joint_times, chain_times))
    shares = [duration(a) / duration(b) for a, b in zip(joint, chained, strict=True) if a.success and b.success]
    print(f"solved {sum(result.success for result in joint)} of {len(joint)}")
    print(f"a pose goal takes {1e3 * pose_time:.3g} ms, and a sequence {joint_time / pose_time:.3g} times that")
    print(f"only chained, it takes {chain_time / pose_time:.3g} times")
    print(f"together, {sum(s < 1 for s in shares)} are shorter; the median is {np.median(shares):.3f} of the chain")


if __name__ == "__main__":
    main()
