"""Random robots and motions for the bounds: any tree, and straight chains on which a bound is all but reached."""

import re

import numpy as np

import komo_ros as komo

from support import urdf

SPECK = '<sphere radius="0.00001"/>'


def unchecked(text):
    """Return a planner that checks no link against another."""
    names = re.findall(r'<link name="(\w+)"', text)
    pairs = "".join(f'<disable_collisions link1="{a}" link2="{b}"/>' for a in names for b in names if a < b)
    return komo.Planner(komo.load_robot(text, f"<robot>{pairs}</robot>"))


def tree_with_mimic(random):
    """Return a random tree, with one more link whose joint follows the first."""
    mimic = f'<mimic joint="joint1" multiplier="{random.uniform(-3, 3)}" offset="{random.normal()}"/>'
    text, kind = urdf.random_robot(random), random.choice(["continuous", "prismatic"])
    joint = urdf.joint("copy", f"link{random.integers(3)}", "twin", kind, random.normal(0, 0.2, 3), span=(-20, 20))
    return text.replace("</robot>", urdf.link("twin") + joint.replace("</joint>", mimic + "</joint>") + "</robot>")


def wild_trajectory(planner, random, points=3):
    """Return slow quintics that swing far between their few points."""
    n, limits = len(planner.joint_names), planner.kinematics.limits
    reach = np.minimum(limits.upper, 2.0)
    rows = [random.uniform(-size, size, (points, n)) * reach for size in (0.5, 0.03, 0.002)]
    rows[1][-1] = rows[2][-1] = 0
    return komo.Trajectory(planner.joint_names, 20.0 * np.arange(points), *rows)


def polynomial(planner, derivatives, times):
    """Return the motion that has these position, velocity, acceleration and jerk (4, n) at time zero."""
    q, v, a, j = np.array(derivatives, float)
    t = np.array(times, float)[:, None]
    rows = q + t * v + t**2 / 2 * a + t**3 / 6 * j, v + t * a + t**2 / 2 * j, a + t * j
    return komo.Trajectory(planner.joint_names, times, *rows)


def straight_chain(random, tip=SPECK):
    """Return the URDF and planner of a robot that turns about z, a state that lays it along x, and its joints' kinds.

    One branch runs through two turns, a mimic and a slide to 'tip'. The other runs the other way through two turns to
    'back'. Joints of kind -1 must turn backwards for all to add up, as seen from there.
    """

    def step(name, parent, child, sign=1, **more):
        return urdf.joint(name, parent, child, xyz=(sign * random.uniform(0.1, 0.5), 0, 0), **more)

    mimic = f'<mimic joint="first" multiplier="{-random.uniform(1.5, 3)}"/>'
    text = urdf.robot(
        *map(urdf.link, ("base", "upper", "lower", "hand", "sleeve", "rear", "tail", "back")),
        urdf.link("tip", urdf.collision(tip)),
        step("hip", "base", "rear", -1),
        step("knee", "rear", "tail", -1),
        step("to_back", "tail", "back", -1, kind="fixed"),
        step("first", "base", "upper"),
        step("second", "upper", "lower"),
        step("copy", "lower", "hand", axis=(0, 0, -1), span=(-10, 10), more=mimic),
        step("slide", "hand", "sleeve", kind="prismatic", axis=(1, 0, 0)),
        step("to_tip", "sleeve", "tip", kind="fixed"),
    )
    planner = unchecked(text)
    kinds = np.array([{"slide": 0, "hip": -1, "knee": -1}.get(name, 1) for name in planner.joint_names])
    return text, planner, (kinds == 0) * random.uniform(0.5, 1.0), kinds
