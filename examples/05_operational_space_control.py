"""Operational-space control is one step of second order: here a spring and a damper pull the tool to a point."""

import numpy as np

import komo_ros as komo
from komo_ros import Task, maps, special_cases

arm = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
q, velocity, period = np.array([0, 0.4, 0, 1.5, 0, 1.2, 0]), np.zeros(7), 0.01
target = np.array([0.4, 0.3, 0.3])
for _ in range(150):
    tool = arm.frame("tool", q)
    pull = 100 * (target - tool.position[0]) - 20 * tool.linear[0] @ velocity
    tasks = [Task(maps.Position("tool"), order=2, target=pull), Task(maps.JointState(), order=1, precision=0.03)]
    velocity = velocity + period * special_cases.operational_space_control(arm, q, velocity, tasks, period)
    q = q + period * velocity
miss = np.linalg.norm(arm.transform("tool", q)[:3, 3] - target)
print(f"after 1.5 s the tool is {1e3 * miss:.2f} mm from the target")
assert miss < 1e-3
