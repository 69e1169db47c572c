"""Reaches with a load that is nearly as heavy as the arm can hold on the way."""

from dataclasses import replace

from problems.entries import box, joint_goal, pose, problem
from problems.witness import (
    Unsuitable,
    clutter,
    free_state,
    holding_share,
    joint_line,
    pose_at,
    require_free,
    weighted,
)


def _part(cell, random):
    """Return a held box, whose centre of mass may be off its middle."""
    size = random.uniform(0.04, 0.15, 3)
    part = box("part", size, (0, 0, 0.03 + size[2] / 2), link=cell.arms[0].tool)
    return replace(part, center_of_mass=size * random.uniform(-0.4, 0.4, 3)) if random.random() < 0.5 else part


def _either_goal(cell, random, end):
    tool = cell.arms[0].tool
    return (
        joint_goal(cell.joint_names, end)
        if random.random() < 0.5
        else {"frame": tool, **pose(pose_at(cell, end, tool))}
    )


def payload(cell, random):
    """Holding the load on a known way through clutter takes up to 90 % of what a joint may give."""
    part, scaling = _part(cell, random), random.choice([1.0, 0.8])
    start, via, end = (free_state(cell, random, [part]) for _ in range(3))
    way = [*joint_line(start, via), *joint_line(via, end)]
    require_free(cell, way, [part])
    part = weighted(cell, way, part, scaling * random.uniform(0.7, 0.9))
    obstacles = [part, *clutter(cell, random, way, pose_at(cell, via, part.link)[:3, 3], [part])]
    return problem(start, obstacles, goal=_either_goal(cell, random, end), parameters={"effort_scaling": scaling})


def too_heavy_straight(cell, random):
    """The arm cannot hold the load on the straight line in joint space, but it can on a way by a third state."""
    part = _part(cell, random)
    start, end = (free_state(cell, random, [part]) for _ in range(2))
    part, line = weighted(cell, [start, end], part, 0.8), joint_line(start, end, 0.1)
    if holding_share(cell, line, [part]) < 1.1:
        raise Unsuitable
    for _ in range(20):
        via = free_state(cell, random, [part])
        way = [*joint_line(start, via), *joint_line(via, end)]
        if holding_share(cell, way, [part]) < 0.9:
            require_free(cell, way, [part])
            return problem(start, [part], goal=joint_goal(cell.joint_names, end))
    raise Unsuitable
