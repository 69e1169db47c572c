"""Cycles of a production cell: filling a pallet, passing through poses with no stop, and welding on a positioner."""

import itertools
from dataclasses import replace

import numpy as np

import komo_ros as komo

from problems.entries import box, joint_goal, pose, problem, some_of, vertical
from problems.witness import (
    Unsuitable,
    clutter,
    follow,
    joint_line,
    pointing_down,
    pose_at,
    posture_of,
    ranges_around,
    reach,
    require_free,
    shifted,
    weighted,
)

_SUCTION = 0.03  # metres from the tool's frame to the box that it holds, which leaves room for fingers
_DECK = 0.05  # the height of the conveyor and of the pallet
_LOOSE = {"position_tolerance": 0.02, "orientation_tolerance": 0.1}  # for a goal that is only passed


def _pallet_slots(random, side, size):
    """Return the middles of two layers of four boxes, in the order of filling."""
    corner = np.array([random.uniform(0.15, 0.25), side * random.uniform(0.28, 0.33), _DECK + size[2] / 2 + 1e-3])
    pitch = np.add(size, (0.008, 0.008, 1e-3)) * (1, side, 1)
    return [corner + pitch * (column, row, layer) for layer, row, column in itertools.product((0, 1), (1, 0), (1, 0))]


def pallet(cell, random):
    """A box goes level from a conveyor to its place among others. Either end may be turned half round."""
    (arm,), side, size = cell.arms, random.choice([-1, 1]), random.uniform((0.12, 0.12, 0.06), (0.16, 0.16, 0.1))
    slots, filled = _pallet_slots(random, side, size), random.integers(8)
    here = np.array([random.uniform(0.25, 0.4), -side * random.uniform(0.3, 0.45), slots[0][2]])
    obstacles = [
        box("conveyor", (0.6, 0.3, 0.04), (0.45, here[1], _DECK - 0.02)),
        box("pallet", (0.36, 0.36, 0.04), (*np.mean(slots, axis=0)[:2], _DECK - 0.02)),
        *(box(f"box_{index}", size, slot) for index, slot in enumerate(slots[:filled])),
    ]
    up, lift = (0, 0, size[2] / 2 + _SUCTION), size[2] + 0.02
    T_pick, T_place = (pointing_down(cell, arm, point + up) for point in (here, slots[filled]))
    corners = [shifted(T_pick, (0, 0, 0.3)), pointing_down(cell, arm, (0.45, 0, 0.45)), shifted(T_place, (0, 0, 0.2))]
    way = follow(cell, arm, reach(cell, arm, cell.home, T_pick), [*corners, T_place])
    carried = komo.Pose.from_matrix(np.linalg.inv(T_pick) @ komo.Pose(here).matrix)
    load = weighted(cell, way, komo.Obstacle("box", komo.Box(size), carried, arm.tool), random.uniform(0.6, 0.85))
    require_free(cell, [cell.home, *way], obstacles)
    require_free(cell, way[1:-11], [*obstacles, load])
    posture = posture_of(arm, way)
    grasps = [pose(pointing_down(cell, arm, here + up, yaw)) for yaw in (0, np.pi)]
    places = [{"position": slots[filled], "orientation": turn} for turn in ([0, 0, 0, 1], [0, 0, 1, 0])]
    carry = {"depart": vertical(0.04), "approach": vertical(-lift, 0.3), "max_tilt": 0.05, "tool_acceleration": 5.0}
    steps = [
        {"goal": {"frame": arm.tool, "any_of": grasps, "approach": vertical(-0.05, 0.2), "posture": posture}},
        {"call": {"service": "vacuum", "value": True}},
        {"attach": {"object": "box", "link": arm.tool}},
        {"goal": {"frame": "box", "any_of": places, **carry, "posture": posture}},
        {"detach": "box"},
    ]
    ranges = ranges_around(random, arm, [cell.home, *way])
    return problem(cell.home, [*obstacles, box("box", size, here, mass=load.mass)], sequence=steps, joint_ranges=ranges)


def _tour(cell, random, held=()):
    """Return the tool's poses, which point down, a state for each, the way through those, and clutter around it."""
    (arm,), count = cell.arms, random.integers(4, 7)
    bearings, radii, heights = random.uniform((-1.4, 0.35, 0.25), (1.4, 0.55, 0.5), (count, 3)).T
    bearings = np.sort(bearings)[:: random.choice([-1, 1])]
    points = np.column_stack([radii * np.cos(bearings), radii * np.sin(bearings), heights])
    if np.linalg.norm(np.diff(points, axis=0), axis=1).min() < 0.1:
        raise Unsuitable
    poses = [pointing_down(cell, arm, point, bearing) for point, bearing in zip(points, bearings, strict=True)]
    states = [reach(cell, arm, cell.home, T) for T in poses]
    way = [state for ends in itertools.pairwise(states) for state in joint_line(*ends)]
    require_free(cell, way, held)
    return poses, states, way, clutter(cell, random, way, points.mean(axis=0), held, margin=0.03)


def via(cell, random):
    """All poses but the last are passed in motion, within 2 cm."""
    (_, *poses), states, _, obstacles = _tour(cell, random)
    *passed, last = ({"goal": {"frame": cell.arms[0].tool, **pose(T)}} for T in poses)
    return problem(
        states[0], obstacles, sequence=[*(step | {"stop": False, "parameters": _LOOSE} for step in passed), last]
    )


def step_mix(cell, random):
    """A tour with a load, in which each step draws settings of its own."""
    (arm,) = cell.arms
    part = box("part", (0.06, 0.06, 0.06), (0, 0, 0.06), link=arm.tool)
    poses, states, way, obstacles = _tour(cell, random, [part])
    part, steps = weighted(cell, way, part, random.uniform(0.4, 0.7)), []
    level = {"map": "axis_product", "frames": [arm.tool], "mode": "inequality", "target": -np.cos(0.3)}
    for index in range(1, len(poses)):
        own = {
            "velocity_scaling": random.uniform(0.2, 1),
            "acceleration_scaling": random.uniform(0.2, 1),
            "effort_scaling": random.uniform(0.85, 1),
            "required_clearance": 0.01,
        }
        step = {"goal": {"frame": arm.tool, **pose(poses[index])}, "parameters": some_of(random, own, 0.3)}
        ranges = ranges_around(random, arm, states[max(index - 2, 0) : index + 2])
        step |= some_of(random, {"tasks": [level], "joint_ranges": ranges}, 0.3)
        if index < len(poses) - 1 and random.random() < 0.5:
            steps.append(step | {"stop": False, "parameters": step["parameters"] | _LOOSE})
        else:
            pauses = some_of(random, {"wait": 0.5, "call": {"service": "door"}}, 0.4)
            steps += [step, *({key: value} for key, value in pauses.items())]
    return problem(states[0], [*obstacles, part], sequence=steps)


def _weld(cell, random):
    """Return a pipe off the middle of the positioner's plate, and a weld round it: its start, first pose and goal."""
    arm, positioner = cell.arms
    radius, center = random.uniform(0.03, 0.06), np.append(random.uniform(-0.04, 0.04, 2), 0)
    pipe = komo.Obstacle("pipe", komo.Cylinder(0.06, radius), komo.Pose((*center[:2], 0.03)), positioner.tool)
    first, arc = random.uniform(-1, 1), random.choice([-1, 1]) * random.uniform(2, 5)
    states, poses = [cell.home], []
    for angle in np.linspace(first, first + arc, int(abs(arc) / 0.1)):
        state = states[-1] | dict(zip(positioner.home, (-np.pi / 4, -angle), strict=True))  # the weld is then on top
        T_plate = pose_at(cell, state, positioner.tool)
        point = center + (radius + 0.01) * np.array([np.cos(angle), np.sin(angle), 0]) + (0, 0, 0.01)
        T_tip = pointing_down(cell, arm, (T_plate @ np.append(point, 1))[:3])
        states.append(reach(cell, arm, state, T_tip))
        poses.append(pose(np.linalg.inv(T_plate) @ T_tip))
    require_free(cell, states[1:], [pipe])
    speed = random.uniform(0.01, 0.03)
    path = {"through": poses[1:-1], "blend": 0.002, "tool_speed": speed, "min_tool_speed": 0.9 * speed}
    torch = {"frame": arm.tool, "align_axes": 4, "workpiece": positioner.tool}
    return replace(pipe, mass=random.choice([0, 5])), states[1], torch | poses[0], torch | poses[-1] | path


def seam(cell, random):
    """The arm and the positioner follow a seam together, at an even speed."""
    pipe, start, _, weld = _weld(cell, random)
    return problem(start, [pipe], goal=weld)


def seam_cycle(cell, random):
    """From home past a pose above the seam, down to its start, along it, and home again."""
    pipe, _, first, weld = _weld(cell, random)
    require_free(cell, [cell.home], [pipe])
    steps = [
        {"goal": first | {"position": np.add(first["position"], (0, 0, 0.12))}, "stop": False, "parameters": _LOOSE},
        {"goal": first | {"approach": {"direction": [0, 0, 1], "distance": 0.03, "speed": 0.1}}},
        {"call": {"service": "torch", "value": True}},
        {"goal": weld},
        {"wait": 0.3},
        {"goal": joint_goal(cell.joint_names, cell.home)},
    ]
    return problem(cell.home, [pipe], sequence=steps)
