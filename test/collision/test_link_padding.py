"""A scene's link padding, which every kind of request keeps."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Box, Obstacle, Pose, Scene, Sphere, Status
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.revalidate import GONE, RevalidatedResult

from support import LEFT, RIGHT, WALL, dense, pose_at

CUP = Obstacle("cup", Sphere(0.02), Pose((0, 0, 0.2)), "hand")


def beside_cup(planner, q, gap):
    """Return a ball that is `gap` below the cup."""
    center = planner.kinematics.transform("hand", q) @ (0, 0, 0.25 + gap, 1)
    return Obstacle("ball", Sphere(0.03), Pose(center[:3]))


def least_gap(planner, trajectory):
    """Return the least distance of the cup from the wall, by plain geometry."""
    hand = planner.kinematics.frame("hand", dense(trajectory))
    outside = np.abs(hand.position + 0.2 * hand.rotation[:, :, 2] - WALL.pose.position) - np.array(WALL.shape.size) / 2
    return np.linalg.norm(np.maximum(outside, 0), axis=1).min() - 0.02


@pytest.mark.parametrize("in_a_sequence", [False, True])
def test_a_plan_keeps_the_padding_of_what_a_link_holds_or_picks_up(planner, in_a_sequence):
    request = komo.Request(LEFT, komo.JointGoal(RIGHT), scene=Scene([WALL, CUP]))
    if in_a_sequence:
        loose = Obstacle("cup", CUP.shape, Pose.from_matrix(pose_at(planner, LEFT, "hand").matrix @ CUP.pose.matrix))
        steps = [komo.Attach("cup", "hand"), request.goal, komo.Detach("cup")]
        request = komo.Request(LEFT, sequence=steps, scene=Scene([WALL, loose]))
    padded = replace(request, scene=replace(request.scene, link_padding={"hand": 0.08}))
    plain, kept = ((result.segments or [result])[0].trajectory for result in map(planner.plan, (request, padded)))
    assert least_gap(planner, plain) < 0.07 and least_gap(planner, kept) >= 0.08
    scene = Scene([WALL, CUP], link_padding={"hand": 0.08})
    assert planner.validate(kept, scene).success and "link_padding, 0.08 m" in planner.validate(plain, scene).message


def test_padding_counts_while_a_hand_leaves_what_it_has_let_go_of(planner):
    scene = Scene([CUP, WALL], allowed=[("cup", "hand")], link_padding={"hand": 0.1})
    goal = komo.JointGoal(LEFT + 0.72 * np.eye(7)[0])
    request = komo.Request(LEFT, sequence=[komo.Detach("cup"), goal], scene=scene)
    assert planner.plan(replace(request, scene=replace(scene, link_padding={}))).success
    assert "link_padding is 0.1 m" in planner.plan(request).message


@pytest.mark.parametrize(("padding", "clearance"), [(0.02, 0.0), (0.015, 0.005), (0.9, 0.0)])
def test_the_padding_is_exact_and_adds_to_the_required_clearance(planner, padding, clearance):
    for more in (-1e-4, 1e-4):
        scene = Scene([CUP, beside_cup(planner, LEFT, padding + clearance + more)], link_padding={"hand": padding})
        result = planner.check_state(
            LEFT, pickle.loads(pickle.dumps(scene)), parameters={"required_clearance": clearance}
        )
        assert result.success == (more > 0), result.message


def test_padding_reaches_an_obstacle_that_the_robot_cannot(planner):
    far = Obstacle("ceiling", Box((5, 5, 0.1)), Pose((0, 0, 2.0)))
    assert planner.check_state(np.zeros(7), Scene([far], link_padding={"hand": 0.1})).success
    assert planner.check_state(np.zeros(7), Scene([far], link_padding={"hand": 1.0})).contact == ("hand", "ceiling")


@pytest.mark.parametrize("gap", [-0.001, 0.005])
def test_no_parameter_of_a_request_takes_the_padding_back_but_an_allowed_pair_does(planner, gap):
    scene, lax = Scene([CUP, beside_cup(planner, LEFT, gap)]), {"resting_depth": 0.05, "escape_depth": 0.05}
    assert planner.check_state(LEFT, scene, parameters=lax).success
    result = planner.check_state(LEFT, scene := replace(scene, link_padding={"hand": 0.01}), parameters=lax)
    assert result.status == Status.START_IN_COLLISION and "link_padding is 0.01 m" in result.message
    assert planner.check_state(LEFT, replace(scene, allowed=[("cup", "ball")])).success


def test_a_result_that_rviz_shows_is_judged_again_when_the_padding_changes(planner):
    scene = Scene([CUP, beside_cup(planner, RIGHT, 0.03)])
    padded = replace(scene, link_padding={"hand": 0.05})
    requests = (komo.Request(LEFT, komo.JointGoal(RIGHT), scene=each) for each in (scene, padded))
    plan, refusal = (
        RevalidatedResult(DisplayedResult(planner, request, planner.plan(request))) for request in requests
    )
    assert plan.within(scene).valid and plan.within(padded).touching == ("cup", "ball")
    assert refusal.within(padded).touching == ("cup", "ball") and refusal.within(scene) is GONE


@pytest.mark.parametrize("padding", [{"foot": 0.1}, {"cup": 0.1}, {"hand": -1}, {"hand": np.nan}, {"hand": "1"}, 0.1])
def test_bad_padding_is_refused(planner, padding):
    with pytest.raises(komo.InvalidInput, match="padding"):
        planner.world(Scene([CUP], link_padding=padding))
