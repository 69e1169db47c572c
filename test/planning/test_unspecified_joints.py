"""The warning about joints outside the group that a start leaves out."""

import json

import pytest

import komo_ros as komo

from support.urdf import BALL, collision, joint, link, robot

FAR_BALL = collision(BALL, (0.5, 0, 0))
CELL = robot(
    *map(link, ["floor", "torso", "lens", "crank"]),
    *(link(name, FAR_BALL) for name in ("arm", "other_arm", "door")),
    *(link(name, collision(BALL)) for name in ("finger", "quill", "clamp")),
    joint("lift", "floor", "torso", "prismatic", span=(0.2, 1)),
    joint("swing", "torso", "arm"),
    joint("grip", "arm", "finger", "prismatic", (0.7, 0, 0), span=(0, 0.04)),
    joint("extend", "arm", "quill", "prismatic", (0.9, 0, 0), span=(0, 0.5)),
    joint("other_swing", "floor", "other_arm", xyz=(0, 2, 0)),
    joint("close", "floor", "clamp", "prismatic", (0, -2, 0), span=(0, 0.04)),
    joint("pan", "torso", "lens"),
    joint("drive", "floor", "crank"),
    joint("hinge", "floor", "door", xyz=(-2, 0, 0), more='<mimic joint="drive"/>'),
)
GROUPS = robot('<group name="arm"><joint name="swing"/></group>')
MATTER = {"lift": 0.2, "extend": 0, "other_swing": 0, "close": 0, "drive": 0}


@pytest.fixture(scope="module")
def arm():
    return komo.Planner(komo.load_robot(CELL, GROUPS), "arm", {"deadline": 120})


def assumed(warnings):
    """Return the joints that the warning names, with their values."""
    lists = [text.partition("checked with ")[2] for text in warnings if "leaves out" in text]
    return {part.split("'")[1]: float(part.split()[-1]) for each in lists for part in each.split(", ")}


def test_the_joints_that_move_a_shape_are_named_but_for_the_group_s_own_fingers(arm):
    goal = komo.JointGoal([1.0])
    for result in (
        arm.plan(komo.Request([0], goal)),
        arm.plan(komo.Request([0], sequence=[goal])),
        arm.check_state([0]),
    ):
        assert result.success and assumed(result.warnings) == MATTER


def test_a_joint_that_the_start_gives_is_not_named(arm):
    assert assumed(arm.check_state({"swing": 0, "lift": 0.5, "drive": 0}).warnings).keys() == {
        "extend",
        "other_swing",
        "close",
    }
    assert not any("leaves out" in text for text in arm.check_state({"swing": 0} | MATTER).warnings)


def test_a_problem_file_s_start_earns_it_too(arm, tmp_path):
    (tmp_path / "cell.urdf").write_text(CELL)
    problem = {"start": {"swing": 0, "lift": 0.3}, "goal": {"joints": {"swing": 1}}}
    (path := tmp_path / "cell.json").write_text(json.dumps({"robot": {"urdf": "cell.urdf"}, "problems": [problem]}))
    assert assumed(arm.plan(komo.load_problems(path).request(0)).warnings).keys() == MATTER.keys() - {"lift"}
