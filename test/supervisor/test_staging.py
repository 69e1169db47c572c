"""An arm waits just outside the way of another that is going to its goal. Leaving a `Cell` looks for contacts."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Status
from komo_ros.execution.stop import StopReason
from komo_ros.supervisor import leases

from support.arms import Cell, place, until

START = place("left", "out") | place("right", "out")


def tool_at(cell, joints):
    kinematics = cell.planners.named("right_arm").kinematics
    return komo.Pose.from_matrix(kinematics.transform("right_tool", [joints[name] for name in kinematics.joint_names]))


def both_ask_for_the_middle(cell, goal=None, **fields):
    """The left arm comes first, and is paused at its start."""
    cell.pause("left_arm")
    left = cell.go("left", "middle")
    until(lambda: cell.runs)
    right = cell.send("right_arm", goal or place("right", "middle"), **fields)
    right.waits("left_arm")
    return left, right


def staging_point(cell):
    until(lambda: len(cell.admission.leases.reservations()) == 1)
    return {name: cell.state[name] for name in place("right", "out")}


@pytest.mark.parametrize("is_pose", [False, True])
def test_an_arm_goes_much_of_its_way_while_its_goal_is_taken(monkeypatch, is_pose):
    monkeypatch.setattr(leases, "TUNING", leases.TUNING._replace(rest_time=60.0))  # however slow the clients are
    with Cell(START) as cell:
        middle = tool_at(cell, place("right", "middle"))
        left, right = both_ask_for_the_middle(cell, komo.PoseGoal("right_tool", middle) if is_pose else None)
        start, waits = (np.array(tool_at(cell, each).position) for each in (START, staging_point(cell)))
        assert np.linalg.norm(waits - middle.position) < 0.7 * np.linalg.norm(start - middle.position)
        cell.drives["left_arm"].pace = 1.0
        left.result()
        cell.go("left", "out").result()
        whole = right.result(words="stopped on the way").trajectory
        assert tool_at(cell, cell.state).position == pytest.approx(middle.position, abs=1e-3)
        assert right.moved.replanned is whole
        assert whole.positions[[0, -1], 0] == pytest.approx([-0.9, cell.state["right_joint1"]])


@pytest.mark.parametrize("promise", ["duration", "tool speed", "replans"])
def test_a_goal_that_a_stop_would_change_waits_at_its_start(promise):
    with Cell(START) as cell:
        pose = tool_at(cell, place("right", "middle"))
        asked = {
            "duration": {"parameters": {"duration": 2.0}},
            "tool speed": {"goal": komo.PoseGoal("right_tool", pose, tool_speed=0.5)},
            "replans": {"replans": True},
        }
        both_ask_for_the_middle(cell, **asked[promise])
        assert len(cell.runs) == 1 and cell.is_at(START)


def test_an_arm_goes_back_before_it_is_refused():
    with Cell(START) as cell:
        left, right = both_ask_for_the_middle(cell)
        staging_point(cell)
        cell.drives["left_arm"].pace = 1.0
        left.result(), right.result(Status.GOAL_IN_COLLISION)
        assert cell.is_at(place("right", "out"))


def test_an_arm_gives_way_if_the_other_wants_to_go_where_it_waits(monkeypatch):
    with Cell(START) as cell:
        left, right = both_ask_for_the_middle(cell)
        planner, state = cell.planners.default, cell.state | staging_point(cell)
        leaning = (place("left", "middle", 0.05 * k) | {"left_joint2": 0.8, "left_joint4": 1.0} for k in range(12))
        taken = next(each for each in leaning if planner.check_state(state | each).contact)
        monkeypatch.setattr(leases, "TUNING", leases.TUNING._replace(rest_time=2.0))
        cell.drives["left_arm"].pace = 1.0
        left.result()
        cell.send("left_arm", taken).result()
        right.result(None)


@pytest.mark.parametrize("ending", ["cancel", "obstacle"])
def test_a_stop_on_the_way_to_the_staging_point_ends_the_goal(ending):
    with Cell(START) as cell:
        cell.pause("right_arm")
        left, right = both_ask_for_the_middle(cell)
        if ending == "cancel":
            right.active.cancel("enough")
            right.result(Status.CANCELLED, "enough")
        else:
            cell.scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.1), tool_at(cell, place("right", "home")))])
            right.result(Status.EXECUTION_FAILED, "'ball'")
            assert right.moved.reason is StopReason.PATH_BLOCKED
        assert cell.is_at(START) and not left.answer.done()
