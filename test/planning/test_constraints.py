"""Each constraint is first seen broken without it, and then sampled densely with it."""

import tracemalloc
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


@pytest.mark.parametrize("window", [(1 / 3, 2 / 3), (0.33, 0.33), (0.51, 0.52)])
@pytest.mark.parametrize("steps", [0, 12])
def test_a_constraint_holds_out_to_the_edges_of_its_window(planner, window, steps):
    high = Task(maps.Position("tool"), mode="inequality", window=window, precision=[0, 0, -1], target=[0, 0, 0.5])
    heights = []
    for tasks in ([], [high]):
        path = planner.plan(Request(LEFT, JointGoal(RIGHT), tasks=tasks, parameters={"steps": steps})).trajectory
        states = path.sample(np.linspace(*window, 2001) * path.duration)
        heights.append(planner.kinematics.frame("tool", states).position[:, 2].min())
    assert heights[0] < 0.45 and 0.499 <= heights[1] < 0.52


@pytest.mark.parametrize(
    ("task_map", "order", "target", "read"),
    [
        (maps.JointState(joints=["joint3"]), 0, 0.3, lambda path, t: path.sample(t)[2]),
        (maps.JointState(joints=["joint3"]), 1, 0.3, lambda path, t: path.sample(t, 1)[2]),
        (maps.Time(), 0, 1.0, lambda _, t: t),
    ],
)
def test_an_instant_between_two_steps_is_met_at_that_instant(planner, task_map, order, target, read):
    task = Task(task_map, mode="equality", order=order, window=(0.31, 0.31), target=target)
    path = planner.plan(Request(LEFT, JointGoal(RIGHT), tasks=[task])).trajectory
    assert read(path, 0.31 * path.duration) == pytest.approx(target, abs=1e-3)


def test_a_straight_line_ends_at_its_ends():
    """The start moves away from the goal, along the line, so the tool cannot help passing the end behind it."""
    planner = komo.Planner(komo.load_robot(urdf.gantry()), parameters={"deadline": 0.5})
    goal = PoseGoal("body", komo.Pose((0.5, 0, 0)), straight_line=True)
    assert planner.plan(Request([0, 0, 0], goal, start_velocity=[-0.2, 0, 0])).status == Status.NO_SOLUTION
    lure = Task(maps.Position("body"), window=(0.7, 0.7), target=[0.6, 0, 0], precision=30)
    ends = [
        dense(planner.plan(Request([0, 0, 0], each, tasks=[lure], parameters={"deadline": 120})).trajectory)[:, 0].max()
        for each in (replace(goal, straight_line=False), goal)
    ]
    assert ends[0] > 0.55 and ends[1] <= 0.5 + planner.parameters.position_tolerance


def test_the_stated_number_of_tasks_is_allowed_and_too_large_a_problem_is_refused_at_once(planner):
    tasks = [Task(maps.JointState(joints=["joint1"]), order=2, precision=1e-4)] * 1000
    assert planner.plan(Request(LEFT, JointGoal(RIGHT), tasks=tasks, parameters={"steps": 8})).success
    tracemalloc.start()
    result = planner.plan(Request(LEFT, JointGoal(RIGHT), tasks=tasks, parameters={"steps": 10_000}))
    with pytest.raises(komo.InvalidInput, match="entries in the Jacobian"):
        komo.MotionProblem(planner.kinematics, tasks, LEFT, 10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == Status.INVALID_REQUEST and "entries in the Jacobian" in result.message and peak < 2e8


def test_nearly_the_same_constrained_request_gives_nearly_the_same_motion(planner):
    upright = Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1], tolerance=0.05)
    scene = komo.Scene([komo.Obstacle("high wall", komo.Box((0.5, 0.04, 0.9)), komo.Pose((0.55, 0, 0.45)))])
    request = Request(LEFT, JointGoal(RIGHT), tasks=[upright], scene=scene, parameters={"seed": 5})
    paths = [
        dense(planner.plan(replace(request, start=LEFT + noise)).trajectory)
        for noise in np.random.default_rng(0).normal(0, 5e-5, (3, 7))
    ]
    assert np.ptp(paths, axis=0).max() < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_position_at_the_bottom_of_a_well_is_reached_though_few_states_there_are_free(planner, seed):
    bottom, half = planner.kinematics.transform("tool", RIGHT)[:3, 3], 0.06
    walls = [
        komo.Obstacle(f"wall{x}{y}", komo.Box((0.01 if x else 0.2, 0.01 if y else 0.2, 0.2)), komo.Pose(place))
        for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))
        for place in [bottom + np.array([x * half, y * half, 0.05])]
    ]
    there = Task(maps.Position("tool"), mode="equality", window=(1, 1), target=bottom)
    request = Request(LEFT, tasks=[there], scene=komo.Scene(walls), parameters={"seed": seed, "deadline": 30})
    result = planner.plan(request)
    assert result.success, result.message
    assert tool(planner, result).position[-1] == pytest.approx(bottom, abs=1e-3)
    filled = komo.Scene([komo.Obstacle("plug", komo.Sphere(0.15), komo.Pose(bottom))])
    assert planner.plan(replace(request, scene=filled)).status == Status.GOAL_IN_COLLISION
