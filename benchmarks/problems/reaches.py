"""Motions between random states: through clutter, into a cubby, and between the bars of a cage."""

import numpy as np
from scipy.spatial.transform import Rotation

import komo_ros as komo

from problems.entries import box, joint_goal, pose, problem
from problems.witness import (
    MARGIN,
    Unsuitable,
    close_pairs,
    clutter,
    free_state,
    joint_line,
    pose_at,
    require_free,
    shifted,
)


def _enclosure(random, point, has_bars):
    """Return a cubby around a point, open towards the robot. With bars across its opening it is larger: a cage."""
    width, height, depth = random.uniform((0.35, 0.28, 0.3), (0.6, 0.45, 0.5)) + has_bars * np.array([0.2, 0.3, 0])
    walls = [((0.02, width, height), (depth / 2, 0, 0))]
    for side in (-0.5, 0.5):
        walls += [((depth, 2 * width, 0.02), (0, 0, side * height)), ((depth, 0.02, 2 * height), (0, side * width, 0))]
        walls += [((0.03, width, 0.03), (-depth / 2, 0, side * 0.3))] * has_bars
    facing = Rotation.from_euler("z", np.arctan2(point[1], point[0]))
    return [
        komo.Obstacle(f"wall_{index}", komo.Box(size), komo.Pose(point + facing.apply(center), facing.as_quat()))
        for index, (size, center) in enumerate(walls)
    ]


def _detour(cell, random, start, end, held, margin):
    """Return clutter that blocks the straight line between two states, and leaves a way by a third one free."""
    via = free_state(cell, random, held)
    way, line = [*joint_line(start, via), *joint_line(via, end)], joint_line(start, end)
    require_free(cell, way, held)
    center = pose_at(cell, line[len(line) // 2], cell.arms[0].tool)[:3, 3]
    for _ in range(3):
        obstacles = [*held, *clutter(cell, random, way, center, held, margin)]
        if any(close_pairs(cell, line, obstacles, margin)):
            return obstacles
    raise Unsuitable


def _ends(cell, random, scene, held=(), margin=MARGIN):
    """Return a start, an end, the tool's pose at the end, and obstacles."""
    end = free_state(cell, random, held)
    T_end = pose_at(cell, end, cell.arms[0].tool)
    if scene == "clutter":
        start = free_state(cell, random, held)
        return start, end, T_end, _detour(cell, random, start, end, held, margin)
    obstacles = [*held, *_enclosure(random, T_end[:3, 3], scene == "cage")]
    require_free(cell, [end], obstacles)
    start = free_state(cell, random, held)
    require_free(cell, [start], obstacles)
    return start, end, T_end, obstacles


def to_joints(cell, random, scene):
    start, end, _, obstacles = _ends(cell, random, scene)
    return problem(start, obstacles, goal=joint_goal(cell.joint_names, end))


def to_pose(cell, random, scene):
    start, _, T_end, obstacles = _ends(cell, random, scene)
    return problem(start, obstacles, goal={"frame": cell.arms[0].tool, **pose(T_end)})


def goal_set(cell, random):
    """One pose is known to be free. Of the others some are in an obstacle, and some out of reach."""
    start, _, T_end, obstacles = _ends(cell, random, "clutter")
    poses = [T_end, *(shifted(T_end, random.normal(0, 0.3, 3)) for _ in range(4))]
    poses += [obstacle.pose.matrix for obstacle in obstacles[:7]]
    choices = [pose(poses[index]) for index in random.permutation(len(poses))]
    return problem(start, obstacles, goal={"frame": cell.arms[0].tool, "any_of": choices})


def carry(cell, random):
    size = random.uniform((0.03, 0.03, 0.05), (0.2, 0.06, 0.12))
    part = box("part", size, (0, 0, 0.03 + size[2] / 2), link=cell.arms[0].tool)
    start, end, _, obstacles = _ends(cell, random, "clutter", [part])
    return problem(start, obstacles, goal=joint_goal(cell.joint_names, end))


def clearance(cell, random):
    required = random.uniform(0.01, 0.04)
    start, end, _, obstacles = _ends(cell, random, "clutter", margin=required + MARGIN)
    goal = joint_goal(cell.joint_names, end)
    return problem(start, obstacles, goal=goal, parameters={"required_clearance": required})
