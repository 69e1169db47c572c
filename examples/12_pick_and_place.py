"""A pick and place as one request: the planner chooses the grasp with which the can also goes into the shelf."""

import komo_ros as komo

cell = komo.load_problems(komo.PICK_FILE)
planner, given = komo.Planner(cell.robot, "arm"), cell.request(0)

from_above = komo.Pose((0, 0, 0.04), (0, 1, 0, 0))
from_the_side = komo.Pose((0, 0, 0.03), (0.2706, 0.6533, -0.2706, 0.6533))
up, down = komo.Straight((0, 0, 1), 0.05, "world"), komo.Straight((0, 0, -1), 0.03, "world")
steps = [
    komo.PoseGoal(
        "tool", any_of=[from_above, from_the_side], relative_to="can", approach=komo.Straight((0, 0, 1), 0.08)
    ),
    komo.Move(komo.JointGoal({"gripper": 0.0125}), "gripper"),
    komo.Attach("can", "hand", ["left_finger", "right_finger"]),
    komo.PoseGoal("can", komo.Pose((0.7, 0.22, 0.48)), align_axes="z", depart=up, approach=down),
    komo.Detach("can"),
    komo.Move(komo.NamedGoal("open"), "gripper"),
    komo.NamedGoal("ready"),
]
result = planner.plan(komo.Request(given.start, sequence=steps, scene=given.scene, parameters={"deadline": 30}))
print(result.status.name, result.message)
for segment in result.segments:
    print(" ", segment.message)
assert result.success and result.segments[0].chosen == 1  # from above, the hand would not fit under the next board
