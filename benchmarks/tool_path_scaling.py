"""Time and memory of tool paths, against the number of poses and against the length. Ratios are to the first row."""

import time
import tracemalloc

import numpy as np

import komo_ros as komo

START = [0, 0.5, 0, 1.5, 0, np.pi - 2.0, 0]


def spiral(here: komo.Pose, poses: int, turns: int) -> komo.PoseGoal:
    """Return a helix of half a metre a turn, at 0.1 m/s."""
    angles = np.linspace(0, 2 * np.pi * turns, poses + 2)[1:]
    offsets = np.column_stack([0.08 * (np.cos(angles) - 1), 0.08 * np.sin(angles), 0.0005 * angles])
    *through, last = (komo.Pose(here.position + offset, here.orientation) for offset in offsets)
    return komo.PoseGoal("tool", last, align_axes=4, through=through, blend=0.002, tool_speed=0.1)


def main() -> None:
    planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm", {"deadline": 60})
    here, first = komo.Pose.from_matrix(planner.kinematics.transform("tool", START)), None
    planner.plan(komo.Request(START, spiral(here, 50, 1)))
    print("poses  metres  steps  CPU, s  ratio  peak, MB  ratio")
    for poses, turns in ((250, 1), (5000, 1), (1000, 4), (5000, 20)):
        request, began = komo.Request(START, spiral(here, poses, turns)), time.process_time()
        result, seconds = planner.plan(request), time.process_time() - began
        if result.trajectory is None:
            raise SystemExit(result.message)
        tracemalloc.start()
        planner.plan(request)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        first = first or (seconds, peak)
        sizes = f"{poses:5}  {0.5 * turns:6.1f}  {len(result.trajectory.times) - 1:5}"
        print(f"{sizes}  {seconds:6.2f}  {seconds / first[0]:5.1f}  {peak:8.1f}  {peak / first[1]:5.1f}")


if __name__ == "__main__":
    main()
