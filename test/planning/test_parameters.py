"""The paper's parameters each have their effect, and every value knows its source."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Parameters

from support import LEFT, RIGHT, WALLED, dense, pose_at
from support.oracle import Oracle

TARGET = komo.Pose((0.45, 0.1, 0.45), (0.3, 0.8, -0.3, 0.4))
LOOSE = {"position_tolerance": 1, "orientation_tolerance": 3}


def miss(planner, **parameters):
    end = komo.move_to(planner, LEFT, "tool", TARGET, **parameters).trajectory.positions[-1]
    return np.linalg.norm((pose_at(planner, end).matrix - TARGET.matrix)[:3], axis=0)


@pytest.mark.parametrize(("name", "column"), [("position_precision", 3), ("alignment_precision", 2)])
def test_a_goal_precision_weighs_the_squared_error(planner, name, column):
    weak, strong, exact = (miss(planner, iterate=3, **LOOSE, **{name: weight})[column] for weight in (10, 100, -1))
    assert 5 < weak / strong < 20 and exact < 1e-4


def test_a_goal_that_is_only_a_cost_is_still_validated(planner):
    result = komo.move_to(planner, LEFT, "tool", TARGET, position_precision=0.1)
    assert result.status == komo.Status.NO_SOLUTION and "from the goal" in result.message


def test_collision_margin_and_precision(planner):
    def clearance(**parameters):
        path = dense(komo.move_to(planner, LEFT, joints=RIGHT, scene=WALLED, **parameters).trajectory, count=200)
        return min(
            komo.maps.Distance(link, "wall").evaluate(planner.world(WALLED), path)[0].min()
            for link in ("hand", "left_finger", "right_finger")
        )

    assert clearance(collision_margin=0.01) < 0.05 and clearance(collision_margin=0.1) > 0.09
    assert (
        clearance(collision_margin=0.1, collision_precision=0.3, iterate=2)
        < clearance(collision_margin=0.1, collision_precision=1e3, iterate=2) - 0.01
    )


def test_final_velocity_precision_softens_the_arrival(planner):
    hard, soft = (
        komo.move_to(planner, LEFT, joints=RIGHT, final_velocity_precision=weight).trajectory for weight in (0, 100)
    )
    assert np.abs(soft.velocities[-2]).max() < 0.2 * np.abs(hard.velocities[-2]).max() and not soft.velocities[-1].any()


def test_iterate_solves_again_from_the_last_result(planner):
    once, again = (komo.move_to(planner, LEFT, joints=RIGHT, scene=WALLED, iterate=count) for count in (0, 3))
    assert again.trace[: len(once.trace)] == once.trace and again.trajectory.duration < once.trajectory.duration


def test_the_margin_gives_way_to_a_goal_that_is_only_a_cost(planner, shelf):
    """More steps would only let the margin push the end further off."""
    result = komo.move_to(planner, shelf.start, "tool", shelf.goal.pose, scene=shelf.scene, preset="paper", seed=20)
    assert result.success and len(result.trajectory.times) < 30


def test_the_paper_preset(planner, shelf):
    result = komo.move_to(planner, shelf.start, "tool", shelf.goal.pose, scene=shelf.scene, preset="paper")
    Oracle(planner).assert_safe(result, shelf.scene)
    names = (
        "position_precision",
        "collision_precision",
        "collision_margin",
        "final_velocity_precision",
        "alignment_precision",
    )
    assert [getattr(result.parameters, name) for name in names] == [1e3, -1, 0.1, 10, 1e3]
    assert result.parameters.source("collision_margin") == "preset"


def test_a_preset_never_overrides_a_value_given_by_name():
    paper = Parameters().updated({"collision_margin": 0.03}, "config").updated({"preset": "paper"}, "request")
    assert (paper.collision_margin, paper.position_precision) == (0.03, 1e3)
    assert paper.updated({"preset": "default"}, "request") == Parameters(collision_margin=0.03)


def test_a_results_parameters_repeat_the_run_on_another_planner(planner, demo):
    first = komo.move_to(planner, LEFT, joints=RIGHT, scene=WALLED, seed=7, preset="paper", ramp_time=0.2)
    assert [first.parameters.source(name) for name in ("seed", "deadline", "method")] == [
        "request",
        "planner",
        "default",
    ]
    other = komo.Planner(demo.robot, demo.group, {"velocity_scaling": 0.5})
    second = komo.move_to(other, LEFT, joints=RIGHT, scene=WALLED, **first.parameters.values())
    assert np.array_equal(first.trajectory.velocities, second.trajectory.velocities)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"colision_margin": 0.1}, "did you mean 'collision_margin'"),
        ({"method": "barier"}, "did you mean 'barrier'"),
        ({"velocity_scaling": 2}, "velocity_scaling must be a number from 0.001 to 1"),
        ({"deadline": float("nan")}, "deadline"),
        ({"seed": 1.5}, "whole number"),
        ({"steps": 3}, "at least 4"),
    ],
)
def test_a_bad_parameter_is_named(planner, given, words):
    result = komo.move_to(planner, LEFT, joints=RIGHT, **given)
    assert result.status == komo.Status.INVALID_REQUEST and words in result.message
