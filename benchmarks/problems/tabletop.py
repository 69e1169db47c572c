"""Jobs with the tool pointing down, from one side of a wall on a table to the other."""

import numpy as np

import komo_ros as komo

from problems.entries import box, joint_goal, pose, problem, vertical
from problems.witness import follow, pointing_down, reach, require_free, shifted

TOP = 0.1  # the table's height
TABLE = box("table", (0.6, 1.6, 0.04), (0.55, 0, TOP - 0.02))


def wall_on_table(random):
    height = random.uniform(0.1, 0.25)
    return [TABLE, box("wall", (0.35, 0.03, height), (0.55, random.uniform(-0.05, 0.05), TOP + height / 2))]


def either_side(cell, random, heights):
    """Return the tool's poses on the two sides, at these heights above the table, and a state for each."""
    (arm,), side = cell.arms, random.choice([-1, 1])
    poses = [
        pointing_down(cell, arm, (random.uniform(0.35, 0.5), sign * random.uniform(0.25, 0.4), TOP + height), yaw)
        for sign, height, yaw in zip((side, -side), heights, random.uniform(-0.6, 0.6, 2), strict=True)
    ]
    return poses, [reach(cell, arm, cell.home, T) for T in poses]


def _require_room_above(cell, poses, states, obstacles, height):
    for T, state in zip(poses, states, strict=True):
        require_free(cell, follow(cell, cell.arms[0], state, [shifted(T, (0, 0, height))], 4), obstacles)


def approach_depart(cell, random):
    obstacles, (poses, states) = wall_on_table(random), either_side(cell, random, random.uniform(0.04, 0.1, 2))
    _require_room_above(cell, poses, states, obstacles, 0.12)
    up, down = random.uniform(0.04, 0.12, 2)
    ends = {"depart": vertical(up), "approach": {"direction": [0, 0, 1], "distance": down}}
    return problem(states[0], obstacles, goal={"frame": cell.arms[0].tool, **pose(poses[1]), **ends})


def upright(cell, random):
    tool = cell.arms[0].tool
    obstacles = [*wall_on_table(random), komo.Obstacle("cup", komo.Cylinder(0.08, 0.03), komo.Pose((0, 0, 0.07)), tool)]
    poses, states = either_side(cell, random, random.uniform(0.13, 0.2, 2))
    require_free(cell, states, obstacles)
    goal = {"frame": tool, **pose(poses[1]), "align_axes": 4, "keep_orientation": True}
    return problem(states[0], obstacles, goal=goal)


def resting(cell, random):
    """A held part is up to 1.9 mm in the table at both ends."""
    tool, obstacles = cell.arms[0].tool, wall_on_table(random)
    part = box("part", (*random.uniform(0.03, 0.08, 2), 0.06), (0, 0, 0.06), link=tool)
    poses, states = either_side(cell, random, 0.09 - random.uniform(0, 1.9e-3, 2))
    _require_room_above(cell, poses, states, obstacles, 0.05)
    return problem(states[0], [*obstacles, part], goal={"frame": tool, **pose(poses[1])})


def take(arm, name, width):
    """Return the steps that close a gripper, a little into the part, and attach it."""
    attach = {"object": name, "link": arm.tool, "touch_links": arm.gripper.fingers if arm.gripper else []}
    return [*_fingers(arm, width - 1e-3), {"attach": attach}]


def let_go(arm):
    return _fingers(arm, 0.08)


def _fingers(arm, width):
    if not (gripper := arm.gripper):
        return []
    return [{"group": gripper.group, "goal": {"joints": {gripper.joint: gripper.position(width)}}}]


def pick_and_place(cell, random):
    (arm,), obstacles = cell.arms, wall_on_table(random)
    height, radius = random.uniform((0.06, 0.015), (0.12, 0.03))
    grip = height / 2 + (-0.02 if arm.gripper else 3e-3)  # the tool's height above the middle of the can
    poses, states = either_side(cell, random, [height / 2 + grip] * 2)
    _require_room_above(cell, poses, states, obstacles, 0.08)
    require_free(cell, [cell.home], obstacles)
    here, there = (T[:3, 3] - (0, 0, grip + 5e-4) for T in poses)
    grasps = [pose(pointing_down(cell, arm, (0, 0, grip), yaw)) for yaw in np.arange(8) * np.pi / 4]
    place = {"position": there, "orientation": [0, 0, 0, 1], "align_axes": 4}
    steps = [
        {"goal": {"frame": arm.tool, "relative_to": "can", "any_of": grasps, "approach": vertical(-0.06)}},
        *take(arm, "can", 2 * radius),
        {"goal": {"frame": "can", **place, "depart": vertical(0.04), "approach": vertical(-0.04)}},
        {"detach": "can"},
        *let_go(arm),
        {"goal": joint_goal(arm.home, arm.home)},
    ]
    can = komo.Obstacle("can", komo.Cylinder(height, radius), komo.Pose(here))
    return problem(cell.home, [*obstacles, can], sequence=steps)
