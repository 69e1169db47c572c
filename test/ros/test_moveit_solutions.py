"""Solutions of the Task Constructor are validated whole before they run. No test here needs their messages."""

import numpy as np
import pytest
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from komo_ros.description.model import Controller
from komo_ros.occupancy.grid import MAP
from komo_ros.ros.moveit.records import (
    REMOVE,
    AttachedObject,
    Change,
    Code,
    ExecuteRequest,
    Matrix,
    MoveItError,
    Octomap,
    SceneChange,
    answer,
)
from komo_ros.ros.moveit.task_solution import Rehearsal, SubTrajectory, ending
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest

from support import LEFT, RIGHT
from support.moveit import JOINTS, Bench, pose, solid, state, thing
from support.octrees import full, tree_of

CONTROLLERS = [Controller("arm", JOINTS), Controller("hand", ("gripper",), kind="GripperCommand")]
MIDDLE = np.array([0.0, *LEFT[1:]])
FINGERS = ["left_finger", "right_finger"]
NOTHING = SceneChange(is_diff=False)  # a message that is left blank


def part(*states, names=JOINTS, diff=NOTHING, controllers=()):
    points = [JointTrajectoryPoint(positions=list(map(float, q))) for q in states]
    return SubTrajectory(ExecuteRequest(JointTrajectory(joint_names=names, points=points), (), controllers), diff)


def holding(name, **fields):
    return part(
        diff=SceneChange(state=state(RIGHT, attached=[AttachedObject("hand", Change(name, **fields), FINGERS)]))
    )


def rehearsed(bench, *parts, start=NOTHING):
    rehearsal = Rehearsal(bench.context, (bench.scene, bench.extras), CONTROLLERS, 0.01)
    return rehearsal.validated(parts, start, ActiveRequest())


def refusal(bench, *parts, start=NOTHING):
    with pytest.raises(MoveItError) as raised:
        rehearsed(bench, *parts, start=start)
    return raised.value.code, str(raised.value)


@pytest.fixture
def bench(planner):
    """A can lies below the fingers at MIDDLE, and a post would be in its way to RIGHT."""
    bench = Bench(planner)
    can, post = (bench.tool([turn, *LEFT[1:]])[:3] @ [0, 0, 0.1, 1] for turn in (0.0, 0.6))
    bench.apply(thing("can", can), thing("post", post, solid("SPHERE", 0.01)))
    return bench


def test_each_part_is_validated_in_the_scene_that_those_before_it_leave(bench):
    before, reach, carry = bench.scene, part(LEFT, MIDDLE), part(MIDDLE, RIGHT)
    close = part([0.0], [0.01], names=["gripper"])
    assert [each.planner.group for each in rehearsed(bench, reach, close, carry)] == ["arm", "gripper", "arm"]
    code, message = refusal(bench, reach, close, holding("can"), carry)
    assert code == Code.INVALID_MOTION_PLAN and message.startswith("part 3") and "'post'" in message
    allowed = part(diff=SceneChange(matrix=Matrix(["can", "post"], [[False, True], [True, False]])))
    removed = part(diff=SceneChange([Change("post", REMOVE)]))
    for way_out in (allowed, removed, holding("can", operation=REMOVE)):
        valid = rehearsed(bench, reach, holding("can"), way_out, carry)
        assert [(bool(each.trajectory), bool(each.change)) for each in valid[1:]] == [(0, 1), (0, 1), (1, 0)]
    assert bench.scene is before


def whole(*changes, **fields):
    return SceneChange([thing("far", (3, 0, 0)), *changes], is_diff=False, **fields)


def test_a_blank_diff_changes_nothing_and_a_whole_scene_removes_what_the_solution_knew(bench):
    bench.apply(wall := thing("wall", bench.tool(MIDDLE)[:3, 3]))
    assert "'wall'" in refusal(bench, part(), part(LEFT, RIGHT), start=whole(wall))[1]
    assert rehearsed(bench, part(diff=whole()), part(LEFT, RIGHT), start=whole(wall))[1].trajectory


def test_a_whole_scene_undoes_nothing_that_has_happened_since_the_task_was_planned(bench):
    def cell_at(place):
        return Octomap("OcTree", full(tree_of([((0, 0, 0), 2, True)])), 0.01, origin=pose(place))

    def blocked_by(then):
        return refusal(bench, part(diff=then), part(LEFT, RIGHT), start=then)[1]

    bench.apply(wall := thing("wall", place := bench.tool(MIDDLE)[:3, 3]))
    assert "'wall'" in blocked_by(whole()) and "'wall'" in blocked_by(whole(thing("wall", (0, 3, 0))))
    bench.apply(Change("wall", REMOVE))
    assert "'wall'" in blocked_by(whole(wall))
    bench.apply(octomap=cell_at(place))
    assert MAP in blocked_by(whole()) and MAP in blocked_by(whole(octomap=cell_at((0, 3, 0))))


def test_a_whole_scene_puts_down_what_the_solution_held(bench):
    can = thing("can", bench.tool(MIDDLE)[:3] @ [0, 0, 0.1, 1])
    parts = part(LEFT, MIDDLE), holding("can"), part(diff=whole(can)), part(MIDDLE, RIGHT)
    assert rehearsed(bench, *parts, start=whole(can))[3].trajectory


@pytest.mark.parametrize(
    ("second", "code", "words"),
    [
        (part(LEFT, RIGHT), Code.INVALID_MOTION_PLAN, "from where the robot will be"),
        (part([*MIDDLE, 0], [*RIGHT, 0], names=[*JOINTS, "gripper"]), Code.INVALID_MOTION_PLAN, "no group has"),
        (part(MIDDLE, RIGHT, controllers=["other"]), Code.CONTROL_FAILED, "controller_names"),
        (part(MIDDLE, MIDDLE + 9), Code.INVALID_MOTION_PLAN, "limit"),
        (holding("ghost"), Code.INVALID_MOTION_PLAN, "'ghost'"),
    ],
)
def test_a_bad_part_refuses_the_whole_solution(bench, second, code, words):
    found, message = refusal(bench, part(LEFT, MIDDLE), second)
    assert found == code and message.startswith("part 1") and words in message, message


def test_a_part_that_the_scene_has_blocked_since_has_its_own_code(bench):
    (valid,) = rehearsed(bench, part(LEFT, RIGHT))
    bench.apply(thing("wall", bench.tool(MIDDLE)[:3, 3]))
    code, result = answer(ending(4, ExecutedPlan(bench.planner.validate(valid.trajectory, bench.scene))))
    assert code == Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE and result.message.startswith("part 4")
