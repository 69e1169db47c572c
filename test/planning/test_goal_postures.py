"""Which of the states at a pose goal a motion ends in: the start's own posture, or a joint's other way round."""

import numpy as np
import pytest

import komo_ros as komo

from support import pose_at
from support.urdf import BALL, collision, joint, link, robot

ROD = collision('<box size="0.4 0.04 0.04"/>', (0.3, 0, 0))
POST = komo.Obstacle("post", komo.Box((0.05, 0.05, 2)), komo.Pose((0.4, 0, 0)))


def arm(kind="revolute", span=(-6.28, 6.28), wrist_span=(-3, 3)):
    """Return a rod of half a metre that turns, with a lift and a hand that turns too at its end."""
    parts = [link("base"), link("rod", ROD), link("slide"), link("hand", collision(BALL))]
    joints = [
        joint("turn", "base", "rod", kind, span=span),
        joint("lift", "rod", "slide", "prismatic", (0.5, 0, -0.1), span=(-0.2, 0)),
        joint("wrist", "slide", "hand", span=wrist_span),
    ]
    return komo.Planner(komo.load_robot(robot(*parts, *joints)), None, {"deadline": 20})


def ends(result):
    assert result.success, result.message
    return np.array([each.trajectory.positions[-1] for each in result.segments or [result]])


@pytest.mark.parametrize("in_sequence", [False, True])
def test_a_small_move_keeps_its_posture_where_the_elbow_is_near_an_obstacle(in_sequence):
    parts = [link("base"), link("upper"), link("lower", collision(BALL)), link("hand")]
    joints = [
        joint("shoulder", "base", "upper"),
        joint("elbow", "upper", "lower", xyz=(0.5, 0, 0)),
        joint("mount", "lower", "hand", "fixed", (0.5, 0, 0)),
    ]
    planner = komo.Planner(komo.load_robot(robot(*parts, *joints)), None, {"deadline": 120})
    shelf = komo.Obstacle("shelf", komo.Box((0.1, 0.1, 0.1)), komo.Pose((0.5, 0, 0.101)))  # 1 mm above the elbow
    goal = komo.PoseGoal("hand", pose_at(planner, [0.002, 1.5], "hand"), align_axes=0)
    what = {"sequence": [goal]} if in_sequence else {"goal": goal}
    request = komo.Request([0, 1.5], scene=komo.Scene([shelf]), **what)
    assert ends(planner.plan(request))[0] == pytest.approx([0.002, 1.5], abs=1e-4)


@pytest.mark.parametrize("approach", [None, komo.Straight((0, 0, -1), 0.05)])
@pytest.mark.parametrize("kind", ["revolute", "continuous"])
def test_a_joint_turns_the_long_way_only_where_the_short_one_is_blocked(kind, approach):
    planner = arm(kind)
    goal = komo.PoseGoal("hand", pose_at(planner, [0.6, -0.15, 0], "hand"), approach=approach)
    for obstacles, turn in (([], 0.6), ([POST], 0.6 - 2 * np.pi)):
        result = planner.plan(komo.Request([-0.6, 0, 0], goal, scene=komo.Scene(obstacles)))
        assert ends(result)[0] == pytest.approx([turn, -0.15, 0], abs=5e-3)


def test_a_sequence_goes_on_from_where_the_long_way_ended():
    planner = arm()
    steps = [komo.PoseGoal("hand", pose_at(planner, [turn, 0, 0], "hand")) for turn in (0.6, 1.0)]
    result = planner.plan(komo.Request([-0.6, 0, 0], sequence=steps, scene=komo.Scene([POST])))
    assert ends(result)[:, 0] == pytest.approx(np.array([0.6, 1.0]) - 2 * np.pi, abs=5e-3)


@pytest.mark.parametrize("in_sequence", [False, True])
def test_a_wrist_turns_the_long_way_to_keep_the_orientation(in_sequence):
    planner = arm(span=(-3, 3), wrist_span=(-6.28, 6.28))
    goal = komo.PoseGoal("hand", pose_at(planner, [2, 0, -2], "hand"), keep_orientation=True)
    what = {"sequence": [komo.JointGoal([-2, 0, 2]), goal]} if in_sequence else {"goal": goal}
    assert ends(planner.plan(komo.Request([-2, 0, 2], **what)))[-1] == pytest.approx([2, 0, -2], abs=5e-3)
