"""Goals with several poses, and goals that their tolerances widen."""

import json
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Box, Obstacle, Pose, PoseGoal, Request, Scene, Status, Task, maps
from komo_ros.files.results import result_line

from support import LEFT, RIGHT, WALL, WALLED, pose_at, urdf
from support.oracle import Oracle

DOWN = (0, 1, 0, 0)
FAR, IN_WALL = Pose((3, 0, 0.3), DOWN), Pose((0.55, 0, 0.2), DOWN)
TABLE = Scene([Obstacle("table", Box((0.5, 0.8, 0.04)), Pose((0.55, 0, 0.1)))])


def misses(planner, q, pose):
    T = Oracle(planner).frames(q)["tool"]
    cosine = (np.trace(T[:3, :3].T @ pose.matrix[:3, :3]) - 1) / 2
    return np.linalg.norm(T[:3, 3] - pose.position), np.arccos(min(cosine, 1))


def test_the_one_pose_that_serves_is_chosen_and_written(planner):
    good = pose_at(planner, RIGHT)
    request = Request(LEFT, PoseGoal("tool", any_of=[FAR, IN_WALL, good]), scene=WALLED)
    result, solved = planner.plan(request), planner.inverse_kinematics(request)
    Oracle(planner).assert_safe(result, WALLED)
    assert result.chosen == solved.chosen == json.loads(result_line("a", result))["chosen"] == 2
    for q in (result.trajectory.positions[-1], list(solved.state.values())):
        assert max(misses(planner, q, good)) < 1e-5
    assert planner.plan(Request(LEFT, PoseGoal("tool", good))).chosen is None


def test_the_nearer_pose_is_chosen_even_if_it_is_the_start(planner):
    poses = [pose_at(planner, RIGHT), pose_at(planner, LEFT + 0.1), pose_at(planner, LEFT)]
    assert [planner.plan(Request(LEFT, PoseGoal("tool", any_of=poses[:count]))).chosen for count in (2, 3)] == [1, 2]


def test_one_pose_in_a_thousand_is_found(planner):
    random = np.random.default_rng(0)
    poses = [Pose(WALL.pose.position + random.uniform(-0.01, 0.01, 3), DOWN) for _ in range(1000)]
    poses[617] = pose_at(planner, RIGHT)
    assert planner.plan(Request(LEFT, PoseGoal("tool", any_of=poses), scene=WALLED)).chosen == 617


def test_a_failure_counts_what_stopped_each_pose(planner):
    result = planner.plan(Request(LEFT, PoseGoal("tool", any_of=[FAR, FAR, IN_WALL]), scene=WALLED))
    assert result.status == Status.GOAL_IN_COLLISION and "wall" in result.contact and result.chosen is None
    assert "2 out of reach, 1 in collision" in result.message and "pose 2" in result.message


def test_only_poses_whose_orientation_can_be_kept_are_chosen(planner):
    kept = replace(pose_at(planner, RIGHT), orientation=pose_at(planner, LEFT).orientation)
    goal = PoseGoal("tool", any_of=[pose_at(planner, LEFT + 0.1), kept], keep_orientation=True)
    assert planner.plan(Request(LEFT, goal)).chosen == 1


@pytest.mark.parametrize("tasks", [[], [Task(maps.JointState(), precision=0.1)]])
def test_wide_tolerances_leave_a_goal_exact_where_it_can_be(planner, tasks):
    pose, wide = pose_at(planner, RIGHT), {"position_tolerance": 0.2, "orientation_tolerance": 1.0}
    result = planner.plan(Request(LEFT, PoseGoal("tool", pose), tasks=tasks, parameters=wide))
    assert np.less(misses(planner, result.trajectory.positions[-1], pose), (5e-4, 5e-3)).all()


@pytest.mark.parametrize("tasks", [[], [Task(maps.JointState(), precision=0.1)]])
def test_a_blocked_goal_is_met_within_its_tolerance_and_no_further_off_than_needed(planner, tasks):
    pose = Pose((0.5, 0, 0.11), DOWN)
    request = Request(LEFT, PoseGoal("tool", pose), scene=TABLE, tasks=tasks)
    refused = planner.plan(request)
    assert refused.status == Status.GOAL_IN_COLLISION and "position_tolerance" in refused.message
    result = planner.plan(replace(request, parameters={"position_tolerance": 0.2, "orientation_tolerance": 0.5}))
    Oracle(planner).assert_safe(result, TABLE)
    metres, radians = misses(planner, result.trajectory.positions[-1], pose)
    assert 0.005 < metres < 0.11 and radians < 5e-3


@pytest.mark.parametrize(
    ("pose", "name", "too_little", "enough"),
    [
        (Pose((1.03, 1.04, 0)), "position_tolerance", 0.048, 0.055),
        (Pose((0.5, 0, 0), (0, 0, np.sin(0.1), np.cos(0.1))), "orientation_tolerance", 0.19, 0.22),
    ],
)
def test_a_goal_out_of_reach_is_met_within_its_tolerance(tmp_path, pose, name, too_little, enough):
    (tmp_path / "gantry.urdf").write_text(urdf.gantry())
    gantry = komo.Planner(komo.load_robot(tmp_path / "gantry.urdf"), parameters={"deadline": 120})
    refused, result = (
        gantry.plan(Request([0, 0, 0], PoseGoal("body", pose), parameters={name: value}))
        for value in (too_little, enough)
    )
    assert refused.status == Status.GOAL_UNREACHABLE and f"{name} is {too_little}" in refused.message
    assert np.linalg.norm(result.trajectory.positions[-1] - pose.position) <= result.parameters.position_tolerance


@pytest.mark.parametrize("tasks", [[], [Task(maps.JointState(), target=[2, 0, 0], precision=3.0)]])
def test_a_pose_goal_does_not_end_past_a_soft_limit_that_the_start_is_past(tmp_path, tasks):
    soft = '<safety_controller soft_lower_limit="-0.5" soft_upper_limit="0.5" k_velocity="1"/>'
    slides = [("a", "base", "rail", (1, 0, 0), soft), ("b", "rail", "bridge", (1, 0, 0), "")]
    slides.append(("c", "bridge", "body", (0, 1, 0), ""))
    joints = [urdf.joint(*names, "prismatic", axis=axis, span=(-1, 1), more=more) for *names, axis, more in slides]
    (tmp_path / "slides.urdf").write_text(urdf.robot(*map(urdf.link, ("base", "rail", "bridge", "body")), *joints))
    planner = komo.Planner(komo.load_robot(tmp_path / "slides.urdf"), parameters={"deadline": 120})
    for y in (0.3, 0):
        result = planner.plan(Request([0.7, 0, 0], PoseGoal("body", Pose((0.7, y, 0))), tasks=tasks))
        assert result.success and result.trajectory.positions[-1, 0] <= 0.5
    assert "start_tolerance" in planner.plan(Request([1.01, 0, 0], PoseGoal("body", Pose()))).message
