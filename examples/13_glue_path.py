"""A bead of glue around a lid: a Cartesian path at constant speed, with the turn about the nozzle left free."""

import numpy as np

import komo_ros as komo

planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm")
start = [0, 0.5, 0, 1.5, 0, np.pi - 2.0, 0]  # the tool points down
here = komo.Pose.from_matrix(planner.kinematics.transform("tool", start))
offsets = [(0, 0.1, 0), (-0.15, 0.1, 0), (-0.15, -0.1, 0), (0, -0.1, 0)]
corners = [komo.Pose(np.add(here.position, offset), here.orientation) for offset in offsets]
lid = komo.Obstacle("lid", komo.Box((0.2, 0.25, 0.02)), komo.Pose(np.add(here.position, (-0.075, 0, -0.04))))

bead = komo.PoseGoal("tool", here, align_axes="z", through=corners, blend=0.015, tool_speed=0.08)
result = planner.plan(komo.Request(start, bead, scene=komo.Scene([lid])))
print(result.status.name, result.message)
assert result.success

times = np.linspace(0.3, result.trajectory.duration - 0.3, 500)  # between the two ramps
positions = planner.kinematics.frame("tool", result.trajectory.sample(times)).position
speeds = np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.diff(times)
print(f"the nozzle runs at {speeds.min():.4f} to {speeds.max():.4f} m/s")
assert speeds.min() > 0.95 * 0.08 and speeds.max() <= 0.08
