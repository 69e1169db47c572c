"""Reaches with a load that is nearly as heavy as the arm can hold on the way."""

from dataclasses import replace

import numpy as np

from problems.entries import box, joint_goal, pose, problem
from problems.witness import (
    Unsuitable,
    any_state,
    clutter,
    holding_share,
    joint_line,
    pose_at,
    require_free,
    weighted,
)
from referee import Dynamics


def _part(cell, random):
    """Return a held box, whose centre of mass may be off its middle."""
    size = random.uniform(0.04, 0.15, 3)
    part = box("part", size, (0, 0, 0.03 + size[2] / 2), link=cell.arms[0].tool)
    return replace(part, center_of_mass=size * random.uniform(-0.4, 0.4, 3)) if random.random() < 0.5 else part


def _either_goal(cell, random, end):
    if random.random() < 0.5:
        return joint_goal(cell.joint_names, end)
    return {"frame": cell.arms[0].tool, **pose(pose_at(cell, end, cell.arms[0].tool))}


def _dash_share(cell, start, end, part):
    """Return the share of an effort limit that it takes to set out, or to brake, as hard as the other limits allow."""
    way = np.array([end[name] - start[name] for name in cell.joint_names])
    acceleration = way / np.max(np.abs(way) / [cell.robot.limits[name].acceleration for name in cell.joint_names])
    dynamics = Dynamics(cell.robot, [part], cell.joint_names)
    return np.abs([dynamics.shares(start, 0, acceleration), dynamics.shares(end, 0, -acceleration)]).max()


def payload(cell, random):
    """Holding the load on a known way through clutter takes up to 90 % of what a joint may give, and haste more."""
    part, scaling = _part(cell, random), random.choice([1.0, 0.8])
    start, via, end = (any_state(cell, random) for _ in range(3))
    way = [*joint_line(start, via), *joint_line(via, end)]
    part = weighted(cell, way[::4], part, scaling * random.uniform(0.8, 0.9))
    if _dash_share(cell, start, end, part) < 1.1 * scaling:
        raise Unsuitable
    require_free(cell, way, [part])
    obstacles = [part, *clutter(cell, random, way, pose_at(cell, via, part.link)[:3, 3], [part])]
    return problem(start, obstacles, goal=_either_goal(cell, random, end), parameters={"effort_scaling": scaling})


def too_heavy_straight(cell, random):
    """The arm cannot hold the load on the straight line in joint space, but it can on a way by a third state."""
    part = _part(cell, random)
    start, end = (any_state(cell, random) for _ in range(2))
    part, line = weighted(cell, [start, end], part, 0.8), joint_line(start, end, 0.1)
    if holding_share(cell, line, [part]) < 1.1:
        raise Unsuitable
    for _ in range(20):
        via = any_state(cell, random)
        way = [*joint_line(start, via), *joint_line(via, end)]
        if holding_share(cell, way, [part]) < 0.9:
            require_free(cell, way, [part])
            return problem(start, [part], goal=joint_goal(cell.joint_names, end))
    raise Unsuitable
