"""`align_axes` by name."""

import pytest

import komo_ros as komo

from support import LEFT, RIGHT, ROOT, pose_at


@pytest.mark.parametrize(("name", "number"), [("", 0), ("x", 1), ("y", 2), ("z", 4), ("zx", 5), ("xyz", 7)])
def test_a_name_makes_the_same_goal_as_its_number(name, number):
    assert komo.PoseGoal("tool", align_axes=name) == komo.PoseGoal("tool", align_axes=number)


@pytest.mark.parametrize("axes", ["w", "Z", "zz", "x,y", "4", 8, None, ["z"]])
def test_anything_else_is_refused(axes):
    with pytest.raises(komo.InvalidInput, match="align_axes must"):
        komo.PoseGoal("tool", align_axes=axes)


def test_move_to_takes_a_name(planner):
    ends = [komo.move_to(planner, LEFT, "tool", pose_at(planner, RIGHT), axes) for axes in ("z", 4)]
    assert ends[0].trajectory.positions.tolist() == ends[1].trajectory.positions.tolist()


def test_a_stored_file_with_names_opens_and_plans():
    """This file stands for what users have stored, so it is never edited."""
    problems = komo.load_problems(ROOT / "test/formats/1-axis-names/problems.yaml")
    planner = komo.Planner(problems.robot, problems.group, {"deadline": 120})
    requests = [problems.request(index) for index in range(4)]
    assert [request.goal.align_axes for request in requests] == [4, 2, 3, 0]
    assert all(planner.plan(request).success for request in requests)
