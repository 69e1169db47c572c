"""Two hands carry one tray over a post: the goal moves one hand, and a task ties the other to it."""

import numpy as np

import komo_ros as komo
from komo_ros import Task, maps

# For each joint of an arm: its axis, and the length of the link that it turns.
JOINTS = [("0 0 1", 0.25), ("0 1 0", 0.4), ("0 1 0", 0.2), ("0 0 1", 0.2), ("0 1 0", 0.06), ("0 0 1", 0.08)]


def arm(side: str, y: float) -> str:
    """Return the URDF of a six-axis arm that stands on the floor."""
    text, parent, origin = "", "floor", f"0 {y} 0"
    for number, (axis, length) in enumerate(JOINTS, 1):
        link = f"{side}_hand" if number == len(JOINTS) else f"{side}_link{number}"
        text += f"""
        <link name="{link}"><collision><origin xyz="0 0 {length / 2}"/>
          <geometry><cylinder radius="0.025" length="{0.8 * length}"/></geometry></collision></link>
        <joint name="{side}_{number}" type="revolute">
          <parent link="{parent}"/><child link="{link}"/><origin xyz="{origin}"/><axis xyz="{axis}"/>
          <limit lower="-2.8" upper="2.8" velocity="2" effort="50"/></joint>"""
        parent, origin = link, f"0 0 {length}"
    return text


robot = komo.load_robot(f'<robot name="pair"><link name="floor"/>{arm("left", 0.25)}{arm("right", -0.25)}</robot>')
planner = komo.Planner(robot)
start = {f"{side}_{k}": q for side in ("left", "right") for k, q in enumerate([0, 0.2, 1.9, 0, np.pi - 2.1, 0], 1)}


def grip(q: np.ndarray) -> komo.Pose:
    """Return the right hand as the left one sees it."""
    T_left, T_right = (planner.kinematics.transform(hand, q) for hand in ("left_hand", "right_hand"))
    return komo.Pose.from_matrix(np.linalg.inv(T_left) @ T_right)


grasp = grip(np.array([start[name] for name in planner.joint_names]))
both = Task(
    maps.FramePose("right_hand", relative_to="left_hand"),
    mode="equality",
    target=[*grasp.position, *grasp.orientation],
    name="grip",
)
tray = komo.Obstacle(
    "tray", komo.Box((0.1, 0.5, 0.02)), komo.Pose((0, -0.25, 0.08)), link="left_hand", touch_links=["right_hand"]
)
post = komo.Obstacle("post", komo.Box((0.02, 0.1, 0.38)), komo.Pose((0.53, 0, 0.19)))
further = komo.PoseGoal("left_hand", komo.Pose((-0.21, 0.05, 0)), relative_to="left_hand")
result = planner.plan(komo.Request(start, further, tasks=[both], scene=komo.Scene([tray, post])))
print(result.status.name, result.message)
assert result.success

states = result.trajectory.sample(np.linspace(0, result.trajectory.duration, 200))
slip = max(np.abs(np.subtract(grip(q).position, grasp.position)).max() for q in states)
print(f"the hands move against each other by {1e3 * slip:.2f} mm at most")
assert slip <= 1e-3
