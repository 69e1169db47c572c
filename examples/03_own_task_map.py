"""A task map in plain NumPy, checked against finite differences, and used as a constraint."""

import numpy as np

import komo_ros as komo


class Radius(komo.TaskMap):
    """How far a frame is from the vertical axis through the base."""

    def __init__(self, frame):
        self.frame = frame

    def evaluate(self, engine, q):
        frame = engine.frame(self.frame, q)
        radius = np.linalg.norm(frame.position[:, :2], axis=1, keepdims=True)
        return radius, (frame.position[:, :2] / radius)[:, None] @ frame.linear[:, :2]


planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm")
start, goal = [-1.0, 0.5, 0, 1.5, 0, 1.1, 0], [1.0, 0.5, 0, 1.5, 0, 1.1, 0]
error = komo.check_jacobian(Radius("tool"), planner.kinematics, [start, goal])

tuck_in = komo.Task(Radius("tool"), mode="inequality", window=(0.4, 0.6), target=0.35)
result = planner.plan(komo.Request(start, komo.JointGoal(goal), tasks=[tuck_in]))
print(f"the Jacobian is off by {error:.1e}", result.message, sep="\n")
assert error < 1e-5 and result.success
