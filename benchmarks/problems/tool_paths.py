"""Straight lines, arcs and Cartesian paths, in clutter that leaves room for the states that followed them."""

import numpy as np
from scipy.spatial.transform import Rotation

from problems.entries import pose, problem, some_of
from problems.witness import Unsuitable, clutter, follow, pointing_down, reach, require_free

LOWER, UPPER = (0.3, -0.35, 0.15), (0.55, 0.35, 0.45)  # where the tool goes


def along(cell, random, points, yaws, held=(), shortest=0.08):
    """Return states from the first point to the last, the tool's poses after the first, and obstacles."""
    if np.linalg.norm(np.diff(points, axis=0), axis=1).min() < shortest:
        raise Unsuitable
    (arm,) = cell.arms
    first, *corners = (pointing_down(cell, arm, point, yaw) for point, yaw in zip(points, yaws, strict=True))
    states = follow(cell, arm, reach(cell, arm, cell.home, first), corners)
    require_free(cell, states, held)
    return states, corners, clutter(cell, random, states, points.mean(axis=0), held, margin=0.03)


def straight_line(cell, random):
    way, (T_end,), obstacles = along(cell, random, random.uniform(LOWER, UPPER, (2, 3)), [random.normal(0, 0.4)] * 2)
    goal = {"frame": cell.arms[0].tool, **pose(T_end), "straight_line": True, "keep_orientation": True}
    return problem(way[0], obstacles, goal=goal)


def cartesian(cell, random):
    """Three legs, with corners that are blended or that are stops."""
    points = random.uniform(LOWER, UPPER, (4, 3))
    way, (*through, T_end), obstacles = along(cell, random, points, random.uniform(-0.3, 0.3, 4))
    path = {"through": [*map(pose, through)], "blend": random.choice([0, 0.02]), "tool_speed": random.uniform(0.1, 0.3)}
    return problem(way[0], obstacles, goal={"frame": cell.arms[0].tool, **pose(T_end), **path})


def _arc_points(random):
    """Return a center, and points close together on an arc about it, in a plane of any slope."""
    center, radius = random.uniform((0.38, -0.2, 0.25), (0.47, 0.2, 0.35)), random.uniform(0.05, 0.11)
    angles = np.linspace(0, random.uniform(1.0, 5.0), 13)
    flat = radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return center, center + Rotation.from_quat(random.normal(size=4)).apply(flat), angles[-1]


def _arc_keys(random, center, points, angle):
    return (
        {"arc_center": center} if angle < 3 and random.random() < 0.7 else {"arc_via": points[random.integers(3, 10)]}
    )


def arc(cell, random):
    """An arc by its center or by a point on it, on which the tool turns."""
    center, points, angle = _arc_points(random)
    way, corners, obstacles = along(cell, random, points, np.linspace(*random.uniform(-0.3, 0.3, 2), 13), shortest=0)
    keys = _arc_keys(random, center, points, angle) | some_of(random, {"tool_speed": random.uniform(0.1, 0.3)})
    return problem(way[0], obstacles, goal={"frame": cell.arms[0].tool, **pose(corners[-1]), **keys})


def blend_radius(cell, random):
    """Two lines and an arc, as three steps with a blend radius between each two, and speeds of their own."""
    center, points, angle = _arc_points(random)
    ends = np.vstack([random.uniform(LOWER, UPPER, (2, 3)), points[[0, -1]]])
    if (gaps := np.linalg.norm(np.diff(ends, axis=0), axis=1)).min() < 0.06:
        raise Unsuitable
    yaws = np.r_[random.uniform(-0.3, 0.3, 2), np.linspace(*random.uniform(-0.3, 0.3, 2), 13)]
    way, corners, obstacles = along(cell, random, np.vstack([ends[:2], points]), yaws, shortest=0)
    steps = [{"goal": {"frame": cell.arms[0].tool, **pose(T), "cartesian": True}} for T in (*corners[:2], corners[-1])]
    steps[2]["goal"] |= _arc_keys(random, center, points, angle)
    for step in steps:
        step["goal"] |= some_of(random, {"tool_speed": random.uniform(0.1, 0.4)})
        step["parameters"] = some_of(random, {"acceleration_scaling": random.uniform(0.3, 1)})
    for step in steps[:2]:
        step["blend_radius"] = random.uniform(0.05, 0.45) * gaps.min()
    return problem(way[0], obstacles, sequence=steps)
