"""Input that is legal but probably not meant, and starts past a soft limit."""

import json
import pickle

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros import Box, JointGoal, Obstacle, Pose, Request, Scene, Status
from komo_ros.description.shapes import compose

from support import dense, problem_file, urdf
from support.command import komo as command
from support.urdf import joint, link

SMALL, AWAY = Box((0.1, 0.1, 0.1)), (3, 0, 0)
BRICK = trimesh.creation.box((400, 200, 50))
ODD = Pose(AWAY, (0, 0, 1, 90))


def pendulum(kind="revolute", **options):
    arm = link("arm", urdf.collision(urdf.BALL, (0.5, 0, 0)))
    robot = komo.load_robot(urdf.robot(link("base"), arm, joint("swing", "base", "arm", kind, **options)))
    return komo.Planner(robot, None, {"deadline": 120})


@pytest.mark.parametrize(
    ("shape", "pose", "words"),
    [
        (SMALL, ODD, "[0, 0, 1, 90]"),
        (SMALL, compose(Pose((0, 1, 0)), pickle.loads(pickle.dumps(ODD))), "[0, 0, 1, 90]"),
        (SMALL, Pose(AWAY, (0, 0, 0.7, 0.7)), None),
        (SMALL, Pose((500, 0, 100)), "509.9 m from the origin"),
        (komo.Mesh(BRICK.vertices, BRICK.faces), Pose((0, 0, 60)), "400 m across; if its file is in millimetres"),
        (komo.Mesh(BRICK.vertices / 1000 + (70, 0, 0), BRICK.faces), Pose(), None),
        (komo.PointCloud(BRICK.vertices), Pose(), "scale"),
        (Box((400, 200, 50)), Pose((0, 0, 60)), "400 m across"),
        (Box((200, 200, 0.1)), Pose((0, 0, -1)), None),
    ],
)
def test_a_doubtful_obstacle_is_named(planner, shelf, shape, pose, words):
    warnings = planner.check_state(shelf.start, Scene([Obstacle("bar", shape, pose)])).warnings
    assert [words in text and "obstacle 'bar'" in text for text in warnings] == ([True] if words else [])


def test_an_obstacle_is_judged_once_and_a_scene_gets_few_sentences(planner, shelf, monkeypatch):
    obstacles = [Obstacle(f"o{i}", SMALL, ODD if i % 2 else Pose(AWAY)) for i in range(60)]
    warnings = planner.check_state(shelf.start, Scene(obstacles)).warnings
    assert len(warnings) == 11 and "20 more" in warnings[-1]
    judged = []
    monkeypatch.setattr("komo_ros.planning.base.warnings.odd_quaternion", judged.append)
    planner.check_state(shelf.start, Scene([*obstacles, Obstacle("new", SMALL, Pose((4, 0, 0)))]))
    assert judged == [Pose((4, 0, 0))]


def test_a_goals_quaternion_is_doubted_too():
    result = pendulum().plan(Request([0], komo.PoseGoal("arm", Pose(orientation=(0, 0, 1, 90)))))
    assert result.success and "the goal has the orientation [0, 0, 1, 90]" in result.warnings[-1]


def test_only_doubts_about_the_planned_joints_reach_a_result(tmp_path):
    (tmp_path / "limits.yaml").write_text("joint_limits: {x: {has_acceleration_limits: true, max_acceleration: 2}}")
    srdf = '<robot><group name="x"><joint name="x"/></group><group name="y"><joint name="y"/></group></robot>'
    robot = komo.load_robot(urdf.gantry(), srdf, tmp_path / "limits.yaml")
    assert komo.Planner(robot, "x").check_state({"x": 0, "y": 0, "z": 0}).warnings == ()
    assert "no acceleration limit for y" in komo.Planner(robot, "y").check_state([0]).warnings[0]


@pytest.mark.parametrize(
    ("start", "goal", "doubted"), [(0, 90, True), (0, -45, True), (0, 6.283, False), (89, 90, False)]
)
def test_a_continuous_joints_goal_may_look_like_degrees(start, goal, doubted):
    for joints in ({"swing": goal}, np.array([goal])):
        result = pendulum("continuous").plan(Request([start], JointGoal(joints)))
        assert result.success and ("'swing' looks like degrees" in result.warnings[-1]) == doubted


@pytest.mark.parametrize("joints", [{"swing": "far"}, {"swing": np.nan}, {"swing": 10**400}, [None], 3, np.array(1.0)])
def test_a_goal_that_cannot_be_read_is_still_refused_as_such(joints):
    assert pendulum("continuous").plan(Request([0], JointGoal(joints))).status == Status.INVALID_REQUEST


def test_a_failure_names_the_same_posture_a_turn_nearer():
    planner, post = pendulum(span=(-6.28, 6.28)), Scene([Obstacle("post", SMALL, Pose((0, 0.5, 0)))])

    def message(goal):
        return planner.plan(Request([0], JointGoal([goal]), scene=post, parameters={"deadline": 0.2})).message

    assert "'swing' at -0.50019 in place of 5.783" in message(5.783)
    assert "'swing' at 0.71681 in place of 7" in message(7)
    assert "nearer" not in message(3) + message(-0.5) + message(90)


def test_a_start_may_lie_past_a_soft_limit_but_not_a_goal():
    planner = pendulum(more='<safety_controller soft_lower_limit="-2" soft_upper_limit="2"/>')
    back = planner.plan(Request([2.5], JointGoal([0])))
    assert back.success and dense(back.trajectory).max() == pytest.approx(2.5)
    assert planner.plan(Request([2.5], JointGoal([2.2]))).status == Status.GOAL_OUT_OF_LIMITS
    assert planner.plan(Request([0], JointGoal([-2.2]))).status == Status.GOAL_OUT_OF_LIMITS
    beyond = planner.plan(Request([3.2], JointGoal([0])))
    assert beyond.status == Status.START_OUT_OF_LIMITS and "[-3, 3]" in beyond.message


def test_the_command_writes_warnings_and_prints_each_once(shelf, tmp_path):
    bar = {"name": "bar", "shape": "sphere", "dimensions": [0.1], "position": AWAY, "orientation": [0, 0, 1, 90]}
    problem = {"start": shelf.start, "goal": {"joints": {"joint1": 0.1}}, "obstacles": [bar]}
    done = command("plan", problem_file(tmp_path, problem, problem), "--set", "deadline=120")
    assert ["'bar'" in json.loads(line)["warnings"][0] for line in done.stdout.splitlines()] == [True, True]
    assert done.stderr.count("obstacle 'bar'") == 1
