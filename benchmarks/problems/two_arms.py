"""Jobs for two arms that stand side by side."""

import numpy as np

from problems.entries import box, joint_goal, pose, problem, vertical
from problems.tabletop import TABLE, TOP, let_go, take
from problems.witness import clutter, follow, pointing_down, reach, require_free, shifted


def hand_over(cell, random):
    """The left arm lifts a bar off the table and gives it to the right one, which puts it down."""
    left, right = cell.arms
    here, there = (
        np.array([random.uniform(0.4, 0.55), side * random.uniform(0.3, 0.5), TOP + 0.0245]) for side in (1, -1)
    )
    middle = random.uniform((0.35, -0.05, 0.25), (0.5, 0.05, 0.4))
    T_bar_left, T_bar_right = (
        pointing_down(cell, arm, (0, y, 0.01), np.pi / 2) for arm, y in ((left, 0.12), (right, -0.12))
    )
    meeting = reach(
        cell, right, reach(cell, left, cell.home, shifted(T_bar_left, middle)), shifted(T_bar_right, middle)
    )
    ends = [
        reach(cell, left, cell.home, shifted(T_bar_left, here)),
        reach(cell, right, cell.home, shifted(T_bar_right, there)),
    ]
    require_free(cell, [meeting, *ends], [TABLE])

    def grasp(arm, T_bar_tool):
        goal = {"frame": arm.tool, "relative_to": "bar", **pose(T_bar_tool), "approach": vertical(-0.05)}
        return [{"group": arm.group, "goal": goal}, *take(arm, "bar", 0.03)]

    def bring(arm, position):
        return {"group": arm.group, "goal": {"frame": "bar", "position": position, "orientation": [0, 0, 0, 1]}}

    def leave(arm):
        return [*let_go(arm), {"group": arm.group, "goal": joint_goal(arm.home, arm.home)}]

    steps = [*grasp(left, T_bar_left), bring(left, middle), *grasp(right, T_bar_right), *leave(left)]
    steps += [bring(right, there), {"detach": "bar"}, *leave(right)]
    return problem(cell.home, [TABLE, box("bar", (0.03, 0.3, 0.05), here)], sequence=steps)


def shared_load(cell, random):
    """Both hands carry a tray: the goal moves the left one, and a task ties the right one to it."""
    center, way = random.uniform((0.35, -0.1, 0.25), (0.5, 0.1, 0.4)), random.uniform(-0.15, 0.15, 3)
    left, right = cell.arms
    T_left = pointing_down(cell, left, np.add(center, (0, 0.25, 0)))
    T_right = pointing_down(cell, right, np.add(center, (0, -0.25, 0)))
    start = reach(cell, right, reach(cell, left, cell.home, T_left), T_right)
    states = [
        of_left | {name: of_right[name] for name in right.home}
        for of_left, of_right in zip(
            follow(cell, left, start, [shifted(T_left, way)]),
            follow(cell, right, start, [shifted(T_right, way)]),
            strict=True,
        )
    ]
    T_left_right = np.linalg.inv(T_left) @ T_right
    tray = box("tray", (0.15, 0.56, 0.02), T_left_right[:3, 3] / 2 + (0, 0, 0.04), link=left.tool)
    require_free(cell, states, [tray])
    grip = pose(T_left_right)
    tie = {"map": "pose", "frames": [right.tool], "arguments": {"relative_to": left.tool}, "mode": "equality"}
    return problem(
        start,
        [tray, *clutter(cell, random, states, center, [tray], margin=0.02)],
        goal={"frame": left.tool, **pose(shifted(T_left, way))},
        tasks=[tie | {"target": [*grip["position"], *grip["orientation"]]}],
    )
