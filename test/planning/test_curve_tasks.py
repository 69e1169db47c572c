"""Tasks that follow a curve, hold a speed or tie two hands together, from the planner's own seeds."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Pose, PoseGoal, Request, Status, Task, maps
from komo_ros.validation.task_checks import TaskConstraint

from support import pose_at, urdf
from support.oracle import Oracle
from support.tool_paths import DOWN, SQUARE, shifted, traced

HANDS = np.array([0.9, -1.5, 0.6, -0.9, 1.5, -0.6])


@pytest.mark.parametrize("shape", ["circle", "square"])
def test_targets_by_step_that_begin_at_speed_are_met(shape, planner):
    oracle, here, shares = Oracle(planner), pose_at(planner, DOWN).position, np.arange(1, 41) / 40
    offsets = 0.08 * np.column_stack([np.cos(2 * np.pi * shares) - 1, np.sin(2 * np.pi * shares), 0 * shares])
    if shape == "square":
        offsets = np.column_stack([np.interp(shares, np.linspace(0, 1, 5), [0, *x, 0]) for x in np.transpose(SQUARE)])
    result = planner.plan(Request(DOWN, tasks=[Task(maps.Position("tool"), mode="equality", target=here + offsets)]))
    oracle.assert_safe(result, samples=60)
    assert np.abs(traced(oracle, result, count=41)[1][1:, :3, 3] - here - offsets).max() <= 1e-3
    assert result.trajectory.duration < 15
    offsets[20, 2] += 0.002  # the validator reads the table that was given, at the times that were meant
    moved = Task(maps.Position("tool"), mode="equality", target=here + offsets)
    judge = TaskConstraint(moved, 1e-3, len(result.trajectory.times) // 40)
    assert f"at {result.trajectory.duration * 21 / 40:.3g} s" in judge.violation(
        planner.world(), result.trajectory, lambda: None
    )


@pytest.mark.parametrize(("window", "has_goal"), [((0.1, 0.9), True), ((0.3, 0.6), True), ((0.1, 0.9), False)])
def test_a_speed_is_held_and_over_most_of_the_motion_sets_its_pace(window, has_goal, planner):
    goal = PoseGoal("tool", shifted(pose_at(planner, DOWN), (0, 0.3, 0)), straight_line=True, keep_orientation=True)
    feed = Task(maps.Position("tool"), order=1, mode="equality", target=[0, 0.05, 0], window=window, tolerance=0.002)
    speeds = traced(Oracle(planner), planner.plan(Request(DOWN, goal if has_goal else None, tasks=[feed])), count=501)[
        2
    ]
    assert np.abs(speeds[round(500 * window[0]) : round(500 * window[1])] - 0.05).max() < 2.1e-3
    assert window == (0.3, 0.6) or speeds.max() < 0.06


@pytest.fixture(scope="module")
def pair():
    """Two arms of three joints in a plane, and the task that keeps their hands as they are."""
    parts = [urdf.link("floor")]
    for side, y in (("left", 0.3), ("right", -0.3)):
        parent, offset = "floor", (0, y, 0)
        for name in (f"{side}_upper", f"{side}_lower", side):
            parts += [urdf.link(name, urdf.collision(urdf.BALL)), urdf.joint(f"{name}_joint", parent, name, xyz=offset)]
            parent, offset = name, (0.35, 0, 0)
    planner = komo.Planner(komo.load_robot(text := urdf.robot(*parts)), parameters={"deadline": 120})
    start = dict(
        zip([f"{s}{p}_joint" for s in ("left", "right") for p in ("_upper", "_lower", "")], HANDS, strict=True)
    )
    q = [start[name] for name in planner.joint_names]
    T_left, T_right = (planner.kinematics.transform(side, q) for side in ("left", "right"))
    held = Pose.from_matrix(np.linalg.inv(T_left) @ T_right)
    target = [*held.position, *held.orientation]
    grip = Task(maps.FramePose("right", relative_to="left"), mode="equality", target=target, name="grip")
    return planner, Oracle(planner, text), q, grip, held


@pytest.mark.parametrize("cartesian", [False, True])
def test_two_hands_carry_one_object(cartesian, pair):
    planner, oracle, start, grip, held = pair
    goal = PoseGoal(
        "left", shifted(pose_at(planner, start, "left"), (-0.15, 0.15, 0), (0, 0, 0.15)), cartesian=cartesian
    )
    result = planner.plan(Request(start, goal, tasks=[grip]))
    left, right = (traced(oracle, result, side, 200)[1] for side in ("left", "right"))
    assert np.abs(np.linalg.inv(left) @ right - held.matrix).max() < 2e-3
    assert np.abs(left[-1] - goal.pose.matrix).max() < 1e-3


@pytest.mark.parametrize("cartesian", [False, True])
def test_a_goal_that_the_second_hand_cannot_follow_to_names_the_task(cartesian, pair):
    planner, _, start, grip, _ = pair
    goal = PoseGoal("left", shifted(pose_at(planner, start, "left"), (0, 0, 0), (0, 0, 0.8)), cartesian=cartesian)
    result = planner.plan(Request(start, goal, tasks=[grip]))
    assert "'grip'" in result.message and result.status == (
        Status.NO_SOLUTION if cartesian else Status.GOAL_UNREACHABLE
    )
