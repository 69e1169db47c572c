"""Every kind of problem, the robots that take turns at it, and the files that they are written to."""

import json
import zlib
from functools import partial

import numpy as np

from problems import loads, mixes, production, reaches, tabletop, tool_paths, two_arms
from problems.cells import ROBOTS
from problems.witness import Unsuitable

_ONE_ARM, _TWO_ARMS = ("demo", "panda", "ur5", "xarm7"), ("two_arms",)
_ANY_MOUNT, _WELDERS = (*_ONE_ARM, "demo_on_wall", "ur5_on_ceiling"), ("demo_welder", "ur5_welder")

# These need no more of an arm than a tool frame.
REACHES = {
    **{f"joint_{scene}": partial(reaches.to_joints, scene=scene) for scene in ("clutter", "cubby", "cage")},
    **{f"pose_{scene}": partial(reaches.to_pose, scene=scene) for scene in ("clutter", "cubby", "cage")},
    "goal_set": reaches.goal_set,
    "carry": reaches.carry,
    "clearance": reaches.clearance,
}
KINDS = {name: (draw, _ONE_ARM) for name, draw in REACHES.items()} | {
    "approach_depart": (tabletop.approach_depart, _ONE_ARM),
    "straight_line": (tool_paths.straight_line, _ONE_ARM),
    "cartesian": (tool_paths.cartesian, _ONE_ARM),
    "upright": (tabletop.upright, _ONE_ARM),
    "resting": (tabletop.resting, _ONE_ARM),
    "pick_and_place": (tabletop.pick_and_place, _ONE_ARM),
    "hand_over": (two_arms.hand_over, _TWO_ARMS),
    "two_arm_reach": (REACHES["joint_clutter"], _TWO_ARMS),
    "two_arm_carry": (two_arms.shared_load, _TWO_ARMS),
    "payload": (loads.payload, _ANY_MOUNT),
    "too_heavy_straight": (loads.too_heavy_straight, _ANY_MOUNT),
    "pallet": (production.pallet, _ONE_ARM),
    "via": (production.via, _ONE_ARM),
    "seam": (production.seam, _WELDERS),
    "seam_cycle": (production.seam_cycle, _WELDERS),
    "goal_mix": (mixes.goal_mix, _ONE_ARM),
    "path_mix": (mixes.path_mix, _ONE_ARM),
    "step_mix": (production.step_mix, _ONE_ARM),
    "arc": (tool_paths.arc, _ONE_ARM),
    "blend_radius": (tool_paths.blend_radius, _ONE_ARM),
}


def _draw(kind, cell, seed, number):
    """A problem depends on its own kind and number alone, so a small set is part of every larger one."""
    random = np.random.default_rng([seed, zlib.crc32(kind.encode()), number])
    for _ in range(1000):
        try:
            return {"id": f"{kind}-{number}", **KINDS[kind][0](cell, random)}
        except Unsuitable:
            continue
    raise ValueError(f"no problem of the kind {kind} suits {cell.entry['urdf']}")


def write_problems(folder, kinds, count, seed=0, robots=tuple(ROBOTS), custom=None):
    """Write a problem file for each robot into a folder, and return their paths. An id is KIND-NUMBER.

    There are `count` problems of each kind, less those of the robots left out. A `custom` cell gets them all.
    """
    cells = {"custom": custom} if custom else {name: ROBOTS[name](folder) for name in robots}
    paths = []
    for name, cell in cells.items():
        problems = [
            _draw(kind, cell, seed, number)
            for kind in kinds
            for number in range(count)
            if custom or KINDS[kind][1][number % len(KINDS[kind][1])] == name
        ]
        if problems:
            # Rounded, so that the last bits of another machine's arithmetic do not get into the file.
            text = json.dumps(problems, default=lambda value: value.tolist())
            rounded = json.loads(text, parse_float=lambda digits: round(float(digits), 9) + 0.0)
            paths.append(folder / f"{name}.json")
            paths[-1].write_text(json.dumps({"robot": cell.entry, "problems": rounded}))
    return paths
