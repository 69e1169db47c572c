"""A motion posed as tasks: carry a cup upright, through a via point, within the effort limits."""

import numpy as np

import komo_ros as komo
from komo_ros import Task, maps

planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm")
start = [-1.0, 0.5, 0, 1.5, 0, np.pi - 2.0, 0]  # the tool points down
tasks = [
    Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1], tolerance=0.01, name="upright"),
    Task(maps.Position("tool"), mode="equality", window=(0.5, 0.5), target=[0.45, 0, 0.5], name="via"),
    Task(maps.Position("tool"), mode="equality", window=(1, 1), target=[0.3, 0.45, 0.2], name="goal"),
    Task(maps.EffortLimits(), mode="inequality"),
]
result = planner.plan(komo.Request(start, tasks=tasks))
print(result.status.name, result.message, result.report, sep="\n")
assert result.success
