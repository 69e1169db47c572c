"""Warm-started replanning: a ball appears in the way while the arm is moving."""

from dataclasses import replace

import komo_ros as komo

planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm")
request = komo.Request([-1.5, 0.5, 0, 1.5, 0, 1.1, 0], komo.JointGoal({"joint1": 1.5}))
running = planner.plan(request).trajectory

in_the_way = komo.Pose.from_matrix(planner.kinematics.transform("tool", running.sample(0.7 * running.duration)))
scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.06), in_the_way)])
print("the running motion:", planner.validate(running, scene).message)

result = komo.special_cases.replan(planner, replace(request, scene=scene), running, time=0.4)
print("from 0.4 s on:", result.message)
assert result.success and (result.trajectory.velocities[0] == running.sample(0.4, 1)).all()
