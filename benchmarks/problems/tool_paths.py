"""Straight lines and Cartesian paths, in clutter that leaves room for the states that followed them."""

import numpy as np

from problems.entries import pose, problem
from problems.witness import Unsuitable, clutter, follow, pointing_down, reach, require_free

LOWER, UPPER = (0.3, -0.35, 0.15), (0.55, 0.35, 0.45)  # where the tool goes


def along(cell, random, points, yaws, held=()):
    """Return states from the first point to the last, the tool's poses after the first, and obstacles."""
    if np.linalg.norm(np.diff(points, axis=0), axis=1).min() < 0.08:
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
