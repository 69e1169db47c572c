"""The shortest way to plan: one call brings the demo arm's tool into a shelf."""

import komo_ros as komo

demo = komo.load_problems(komo.DEMO_FILE)
planner, shelf = komo.Planner(demo.robot, "arm"), demo.request(0)

target = komo.Pose(position=(0.72, 0.12, 0.52), orientation=(0, 0.7071, 0, 0.7071))
result = komo.move_to(planner, shelf.start, "tool", target, scene=shelf.scene)
print(result.status.name, result.message, result.report, sep="\n")
assert result.success
