"""Pose goals that draw their keys at random, to find the combinations that nobody thought of."""

import numpy as np

from problems.entries import box, pose, problem, some_of, vertical
from problems.tabletop import TOP, either_side, wall_on_table
from problems.tool_paths import LOWER, UPPER, along
from problems.witness import follow, pointing_down, posture_of, ranges_around, require_free, shifted, weighted


def _settings(cell, random, way, part):
    """Return the part, with a mass or none, and the keys of a problem that the way keeps."""
    if random.random() < 0.7:
        part = weighted(cell, way, part, random.uniform(0.4, 0.75))
    parameters = {
        "effort_scaling": random.uniform(0.85, 1),
        "check_efforts": "always",
        "velocity_scaling": random.uniform(0.3, 1),
        "score_weight": random.uniform(0, 3),
    }
    ranges = some_of(random, {"joint_ranges": ranges_around(random, cell.arms[0], way)})
    return part, {"parameters": some_of(random, parameters, 0.3), **ranges}


def _tool_limits(cell, random, way):
    limits = {"max_tilt": random.uniform(0.02, 0.5), "tool_acceleration": random.uniform(0.5, 6)}
    return some_of(random, limits | {"posture": posture_of(cell.arms[0], way)})


def _part(cell):
    return box("part", (0.05, 0.05, 0.05), (0, 0, 0.055), link=cell.arms[0].tool)


def goal_mix(cell, random):
    """Over a wall, to one of some scored poses. One of those is known to be free, and one is in the table."""
    (arm,), obstacles, part = cell.arms, wall_on_table(random), _part(cell)
    (T_start, T_end), (start, _) = either_side(cell, random, random.uniform(0.1, 0.18, 2))
    over = pointing_down(cell, arm, (0.42, 0, TOP + 0.38))
    way = follow(cell, arm, start, [shifted(T_start, (0, 0, 0.25)), over, shifted(T_end, (0, 0, 0.25)), T_end])
    require_free(cell, way, [*obstacles, part])
    part, settings = _settings(cell, random, way, part)
    ends = {
        key: vertical(sign * random.uniform(0.03, 0.1), random.choice([None, random.uniform(0.05, 0.4)]))
        for key, sign in (("depart", 1), ("approach", -1))
    }
    others = [pointing_down(cell, arm, T_end[:3, 3] + random.normal(0, 0.04, 3), random.normal()) for _ in range(3)]
    poses = [T_end, shifted(T_end, (0, 0, TOP - T_end[2, 3])), *others]
    choices = [pose(poses[index]) | {"score": random.random()} for index in random.permutation(len(poses))]
    goal = {"frame": arm.tool, **({"any_of": choices} if random.random() < 0.6 else pose(T_end))}
    goal |= some_of(random, ends) | some_of(random, {"tool_speed": random.uniform(0.3, 1), "align_axes": 4}, 0.3)
    return problem(start, [*obstacles, part], goal=goal | _tool_limits(cell, random, way), **settings)


def path_mix(cell, random):
    """A Cartesian path with one blended corner."""
    part = _part(cell)
    points, yaws = random.uniform(LOWER, UPPER, (3, 3)), random.uniform(-0.3, 0.3, 3)
    way, (T_corner, T_end), obstacles = along(cell, random, points, yaws, [part])
    part, settings = _settings(cell, random, way, part)
    goal = {"frame": cell.arms[0].tool, **pose(T_end), "through": [pose(T_corner)], "blend": 0.03}
    legs = np.diff(points, axis=0)
    if random.random() < 0.5:
        goal["tool_speed"] = speed = random.uniform(0.03, 0.08)
        goal |= {"min_tool_speed": 0.8 * speed} if legs[0] @ legs[1] > 0 else {}  # the corner is not sharp
    return problem(way[0], [*obstacles, part], goal=goal | _tool_limits(cell, random, way), **settings)
