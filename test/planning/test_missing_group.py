"""A request that lacks its group is told which groups there are."""

import pytest

import komo_ros as komo

from support import LEFT


@pytest.mark.parametrize(
    "start", [LEFT, {f"joint{i + 1}": value for i, value in enumerate(LEFT)}], ids=["list", "names"]
)
def test_a_start_of_the_arm_alone(start, demo, planner):
    assert komo.Planner(demo.robot).check_state(start).message.endswith("set group to one of: arm, gripper")
    assert "group" not in planner.check_state({"joint1": 0.0}).message


def test_a_goal_for_the_joints_of_another_group(planner):
    result = planner.plan(komo.Request(LEFT, komo.JointGoal({"gripper": 0.02})))
    assert result.message.endswith("set group to one of: gripper")
