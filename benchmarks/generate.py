"""Write a problem file for any arm: reaches into cubbies, between bars, and through clutter.

Starts and goals are free. That a motion joins them is likely, but not known.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import komo_ros as komo

from robot_flags import add_robot_flags, robot_from

KINDS = ("cubby", "cage", "clutter")


def free_state(planner, random):
    limits = planner.kinematics.limits
    while True:
        q = random.uniform(np.maximum(limits.lower, -np.pi), np.minimum(limits.upper, np.pi))
        if planner.check_state(q).success:
            return q


def boxes(kind, tool, random):
    """Return (size, centre) pairs in a frame at the tool whose x axis points away from the robot."""
    width, height, depth = random.uniform((0.35, 0.28, 0.3), (0.6, 0.45, 0.5))
    if kind == "clutter":
        return [(random.uniform(0.04, 0.25, 3), random.uniform(-0.7, 0.7, 3) - (tool / 2, 0, 0)) for _ in range(30)]
    if kind == "cage":
        width, height = width + 0.2, height + 0.3
    walls = [((0.02, width, height), (depth / 2, 0, 0))]
    for side in (-0.5, 0.5):
        walls += [((depth, 2 * width, 0.02), (0, 0, side * height)), ((depth, 0.02, 2 * height), (0, side * width, 0))]
        walls += [((0.03, width, 0.03), (-depth / 2, 0, side * 0.3))] * (kind == "cage")
    return walls


def problem(planner, frame, kind, random):
    while True:
        start, goal = free_state(planner, random), free_state(planner, random)
        tool = planner.kinematics.transform(frame, goal)
        yaw = np.arctan2(tool[1, 3], tool[0, 3])
        facing = komo.Pose(tool[:3, 3], (0, 0, np.sin(yaw / 2), np.cos(yaw / 2)))
        obstacles = [
            komo.Obstacle(
                f"box_{index}", komo.Box(size), komo.Pose(facing.matrix[:3] @ [*center, 1], facing.orientation)
            )
            for index, (size, center) in enumerate(boxes(kind, np.hypot(*tool[:2, 3]), random))
        ]

        def clear(some, ends=(goal, start)):
            world = planner.world(komo.Scene(some))
            return not any(map(world.contact, ends))

        if kind == "clutter":
            obstacles = [obstacle for obstacle in obstacles if clear([obstacle])]
        if clear(obstacles):
            return start, goal, obstacles


def entry_of(obstacle):
    pose = obstacle.pose
    return {
        "name": obstacle.name,
        "shape": "box",
        "dimensions": obstacle.shape.size,
        "position": pose.position,
        "orientation": pose.orientation,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--frame", default="tool", help="the end effector")
    parser.add_argument("--pose-goals", action="store_true")
    parser.add_argument("--count", type=int, default=50, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    add_robot_flags(parser)
    flags = parser.parse_args()
    (robot, planner), random, problems = robot_from(flags), np.random.default_rng(flags.seed), []
    for kind in KINDS:
        for number in range(flags.count):
            start, end, obstacles = problem(planner, flags.frame, kind, random)
            start, goal = (dict(zip(planner.joint_names, q.tolist(), strict=True)) for q in (start, end))
            pose = komo.Pose.from_matrix(planner.kinematics.transform(flags.frame, end))
            goal = (
                {"frame": flags.frame, "position": pose.position, "orientation": pose.orientation}
                if flags.pose_goals
                else {"joints": goal}
            )
            problems.append(
                {"id": f"{kind}-{number}", "start": start, "goal": goal, "obstacles": list(map(entry_of, obstacles))}
            )
    flags.out.write_text(json.dumps({"robot": robot, "problems": problems}))
    print(f"{len(problems)} problems")
