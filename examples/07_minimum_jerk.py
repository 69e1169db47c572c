"""Minimum jerk is the third-order problem with a prefix and a postfix."""

import numpy as np

import komo_ros as komo
from komo_ros import special_cases

arm = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
goal, steps = np.array([1.0, 0.4, 0, 1.5, 0, 1.2, 0]), 200
path = special_cases.minimum_jerk(arm, np.zeros(7), goal, steps).path

t = np.arange(2, steps + 2)[:, None] / (steps + 3)  # the prefix and the postfix each add a step and a half
gap = np.abs(path - goal * (10 * t**3 - 15 * t**4 + 6 * t**5)).max()
print(f"the path is within {gap:.1e} rad of the textbook quintic")
assert gap < 1e-3
