"""Time optimization: the duration is one more variable, and the limits are constraints."""

import numpy as np

import komo_ros as komo
from komo_ros import special_cases

arm = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
distance, speed, push = 2.0, arm.limits.velocity[0], arm.limits.acceleration[0]
solution = special_cases.minimum_time(arm, np.zeros(7), [distance, 0, 0, 0, 0, 0, 0], steps=100)

ideal = distance / speed + speed / push
print(f"{solution.duration:.3f} s, and accelerate, cruise, brake takes {ideal:.3f} s")
assert abs(solution.duration - ideal) < 0.02
