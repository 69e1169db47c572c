"""Key poses without the motion between them: the end pose alone, and a pick and a place chosen together."""

import numpy as np

import komo_ros as komo
from komo_ros import Task, maps, special_cases

arm = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
start = [0, 0.4, 0, 1.5, 0, 1.2, 0]


def above(position):
    down = Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1])
    return [Task(maps.Position("tool"), mode="equality", window=(1, 1), target=position), down]


pick, place = [0.5, -0.2, 0.1], [0.2, 0.5, 0.3]
end = special_cases.end_pose(arm, start, above(place))
both = special_cases.multi_pose(arm, start, [above(pick), above(place)])
print("end pose:", end.path.round(2), "pick and place:", both.path.round(2), sep="\n")
assert np.allclose(arm.frame("tool", both.path).position, [pick, place], atol=1e-5)
