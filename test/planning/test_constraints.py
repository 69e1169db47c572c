"""Each constraint is first seen broken without it, and then sampled densely with it."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import JointGoal, PoseGoal, Request, Status, Task, maps

from support import LEFT, RIGHT, WALLED, dense, pose_at, urdf
from support.oracle import Oracle


def tool(planner, result):
    assert result.success, result.message
    return planner.kinematics.frame("tool", dense(result.trajectory))


def test_a_straight_line(planner):
    start = np.array([-0.5, *LEFT[1:]])
    goal = PoseGoal("tool", pose_at(planner, [0.5, *LEFT[1:]]))
    off = [
        np.linalg.norm(
            (tool(planner, planner.plan(Request(start, each))).position - goal.pose.position)[:, ::2], axis=1
        ).max()
        for each in (goal, replace(goal, straight_line=True))
    ]
    assert off[0] > 0.02 and off[1] <= planner.parameters.position_tolerance


@pytest.mark.parametrize("axes", [4, 7])
def test_the_cup_stays_upright_around_a_wall(planner, axes):
    goal = PoseGoal(
        "tool", replace(pose_at(planner, RIGHT), orientation=pose_at(planner, LEFT).orientation), align_axes=axes
    )
    free, kept = (
        planner.plan(Request(LEFT, each, scene=WALLED)) for each in (goal, replace(goal, keep_orientation=True))
    )
    columns = [2] if axes == 4 else [0, 1, 2]
    off = [
        np.linalg.norm((tool(planner, r).rotation - goal.pose.matrix[:3, :3])[:, :, columns], axis=1).max()
        for r in (free, kept)
    ]
    assert off[0] > 0.02 and off[1] <= planner.parameters.orientation_tolerance
    Oracle(planner).assert_safe(kept, WALLED)


def test_a_line_through_an_obstacle_fails(planner):
    goal = PoseGoal("tool", pose_at(planner, RIGHT), align_axes=0, straight_line=True)
    scene = komo.Scene(
        [
            komo.Obstacle(
                "ball", komo.Sphere(0.1), komo.Pose(np.add(goal.pose.position, pose_at(planner, LEFT).position) / 2)
            )
        ]
    )
    result = planner.plan(Request(LEFT, goal, scene=scene, parameters={"deadline": 1}))
    assert result.status == Status.NO_SOLUTION and result.trajectory is None


def test_a_speed_limit_on_the_tool(planner):
    slow = Task(maps.Position("tool"), mode="inequality", order=1, target=0.3)
    speeds = []
    for tasks in ([], [slow]):
        result = planner.plan(Request(LEFT, JointGoal(RIGHT), tasks=tasks))
        speeds.append(np.einsum("sij,sj->si", tool(planner, result).linear, dense(result.trajectory, 1)).max())
    assert speeds[0] > 0.5 and 0.25 < speeds[1] <= 0.301


def test_effort_limits_slow_a_heavy_arm():
    mass = '<inertial><origin xyz="1 0 0"/><mass value="200"/></inertial>'
    planner = komo.Planner(
        komo.load_robot(urdf.robot(urdf.link("base"), urdf.link("arm", mass), urdf.joint("swing", "base", "arm")))
    )
    torques = [
        200 * np.abs(dense(planner.plan(Request([0], JointGoal([1]), tasks=tasks)).trajectory, 2)).max()
        for tasks in ([], [Task(maps.EffortLimits(), mode="inequality")])
    ]
    assert torques[0] > 150 and 40 < torques[1] <= 50 * 1.001


def test_a_gaze_is_held_over_its_window(planner):
    point, misses = (0.5, 0, -0.2), []
    for tasks in ([], [Task(maps.Gaze("tool", point=point), mode="equality", window=(0.3, 0.7), tolerance=0.005)]):
        states = tool(planner, planner.plan(Request(LEFT, JointGoal(RIGHT), tasks=tasks)))
        way = (point - states.position)[600:1400]
        misses.append(
            np.linalg.norm(
                way / np.linalg.norm(way, axis=1, keepdims=True) - states.rotation[600:1400, :, 2], axis=1
            ).max()
        )
    assert misses[0] > 0.1 and misses[1] <= 0.005 * 3**0.5


def test_targets_by_step_trace_a_circle(planner):
    turn = 2 * np.pi * (0.5 - 0.5 * np.cos(np.pi * np.clip(np.arange(-2, 58) / 54, 0, 1)))
    circle = pose_at(planner, LEFT).position + 0.05 * np.c_[np.sin(turn), 1 - np.cos(turn), 0 * turn]
    result = planner.plan(Request(LEFT, tasks=[Task(maps.Position("tool"), mode="equality", target=circle)]))
    assert planner.kinematics.frame("tool", result.trajectory.positions[1:]).position == pytest.approx(circle, abs=1e-3)


@pytest.mark.parametrize(
    ("task", "status"),
    [
        (
            Task(maps.Position("tool"), mode="equality", window=(1, 1), target=[5, 0, 0], name="culprit"),
            Status.GOAL_UNREACHABLE,
        ),
        (Task(maps.Axis("tool"), mode="equality", target=[0, 0, 1], name="culprit"), Status.NO_SOLUTION),
    ],
)
def test_a_task_that_cannot_hold_is_named(planner, task, status):
    result = planner.plan(Request(LEFT, tasks=[task]))
    assert result.status == status and "'culprit'" in result.message
