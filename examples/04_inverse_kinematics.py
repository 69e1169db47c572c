"""Inverse kinematics is a motion problem of one step."""

import numpy as np

import komo_ros as komo
from komo_ros import Task, maps, special_cases

arm = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
start, target = [0, 0.4, 0, 1.5, 0, 1.2, 0], [0.4, 0.3, 0.3]
tasks = [
    Task(maps.Position("tool"), mode="equality", target=target),
    Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1]),
    Task(maps.JointLimits(), mode="inequality"),
]
q = special_cases.inverse_kinematics(arm, start, tasks).path[0]
print("joints:", q.round(3))
assert np.allclose(arm.transform("tool", q)[:3, 3], target, atol=1e-5)
