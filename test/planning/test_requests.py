"""Requests that cannot be served get the right status, and a sentence that names the culprit."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Status

from support import LEFT, RIGHT, pose_at, problem_file, urdf

START = {f"joint{i}": value for i, value in enumerate(LEFT.tolist(), 1)}
GOOD = {"start": START, "goal": {"joints": {"joint1": 1.0}}}
REACH = {"frame": "tool", "position": [0.4, 0.3, 0.3]}
BALL = {"name": "ball", "shape": "sphere", "dimensions": [0.1], "position": [0.4, 0.3, 0.3]}
BAD = Status.INVALID_REQUEST
CASES = {
    "a hair past a limit": ({"start": START | {"joint1": -2.90005}}, Status.SUCCESS, "a motion"),
    "far past a limit": ({"start": START | {"joint1": -3.2}}, Status.START_OUT_OF_LIMITS, "'joint1'"),
    "too fast": ({"start_velocity": {"joint2": 9}}, Status.START_OUT_OF_LIMITS, "'joint2'"),
    "too fast to stop": (
        {"start": START | {"joint1": -2.89}, "start_velocity": {"joint1": -1}},
        Status.START_OUT_OF_LIMITS,
        "'joint1' starts too fast",
    ),
    "no time for the steps": ({"goal": REACH, "parameters": {"duration": 1e-9}}, BAD, "for each of 4 steps"),
    "goal past a limit": ({"goal": {"joints": {"joint4": 9}}}, Status.GOAL_OUT_OF_LIMITS, "'joint4'"),
    "start in collision": ({"obstacles": [BALL | {"position": [0, 0, 0.3]}]}, Status.START_IN_COLLISION, "'ball'"),
    "start inside an obstacle": ({"obstacles": [BALL | {"dimensions": [9]}]}, Status.START_IN_COLLISION, "'ball'"),
    "pose in collision": ({"goal": REACH, "obstacles": [BALL]}, Status.GOAL_IN_COLLISION, "'ball'"),
    "joints in collision": ({"obstacles": [BALL | {"position": [0.3, 0.45, 0.3]}]}, Status.GOAL_IN_COLLISION, "'ball'"),
    "out of reach": (
        {"goal": REACH | {"position": [3, 0, 0]}},
        Status.GOAL_UNREACHABLE,
        "no nearer to the goal than 2.",
    ),
    "long quaternion": ({"goal": REACH | {"orientation": [0, 7, 0, 0]}}, Status.SUCCESS, "a motion"),
    "whole numbers with a point": (
        {
            "goal": REACH | {"orientation": [0, 1, 0, 0], "align_axes": 4.0},
            "tasks": [{"map": "joint_state", "order": 2.0, "precision": 0.01}],
            "parameters": {"steps": 2e1, "seed": 3.0},
        },
        Status.SUCCESS,
        "a motion",
    ),
    "zero quaternion": ({"goal": REACH | {"orientation": [0, 0, 0, 0]}}, BAD, "orientation must not be zero"),
    "NaN quaternion": ({"goal": REACH | {"orientation": [0, 0, np.nan, 1]}}, BAD, "orientation"),
    "NaN start": ({"start": START | {"joint3": np.nan}}, BAD, "'joint3'"),
    "missing joint": ({"start": {"joint1": 0}}, BAD, "lacks joint2"),
    "misspelt joint": ({"goal": {"joints": {"joint_1": 0}}}, BAD, "did you mean 'joint1'"),
    "joint outside the group": ({"goal": {"joints": {"gripper": 0.02}}}, BAD, "'gripper'"),
    "mimic joint": ({"goal": {"joints": {"gripper_mimic": 0.02}}}, BAD, "mimics 'gripper'"),
    "misspelt frame": ({"goal": REACH | {"frame": "toll"}}, BAD, "did you mean 'tool'"),
    "misspelt state": ({"goal": {"named": "redy"}}, BAD, "did you mean 'ready'"),
    "misspelt obstacles": ({"obstacle": [BALL]}, BAD, "did you mean 'obstacles'"),
    "misspelt key of a goal": ({"goal": REACH | {"orientaton": [0, 0, 0, 1]}}, BAD, "did you mean 'orientation'"),
    "misspelt shape": ({"obstacles": [BALL | {"shape": "spere"}]}, BAD, "did you mean 'sphere'"),
    "misspelt map": ({"tasks": [{"map": "positon"}]}, BAD, "did you mean 'position'"),
    "misspelt argument": ({"tasks": [{"map": "collisions", "arguments": {"margn": 1}}]}, BAD, "did you mean 'margin'"),
    "misspelt pair": ({"obstacles": [BALL], "allowed": [["bal", "hand"]]}, BAD, "did you mean 'ball'"),
    "negative size": ({"obstacles": [BALL | {"dimensions": [-1]}]}, BAD, "obstacle 'ball'"),
    "too few dimensions": ({"obstacles": [BALL | {"shape": "box"}]}, BAD, "list of 3"),
    "two of a name": ({"obstacles": [BALL, BALL]}, BAD, "two things named 'ball'"),
    "two goals": ({"goal": REACH | GOOD["goal"]}, BAD, "joint goal"),
    "too many steps": ({"parameters": {"steps": 10**9}}, BAD, "10,000"),
    "too high an order": ({"tasks": [{"map": "joint_state", "order": 10**6}]}, BAD, "from 0 to 8"),
    "too many tasks": ({"tasks": [0] * 1001}, BAD, "too many tasks"),
    "too many obstacles": ({"obstacles": [0] * 20_001}, BAD, "too many obstacles"),
}


@pytest.mark.parametrize(("changes", "status", "words"), CASES.values(), ids=CASES)
def test_the_status_and_the_culprit(planner, tmp_path, changes, status, words):
    try:
        result = planner.plan(komo.load_problems(problem_file(tmp_path, GOOD | changes)).request(0))
    except komo.InvalidInput as error:
        result = komo.Result(status=error.status, message=str(error))
    assert result.status == status and words in result.message, result.message


def test_a_goal_that_is_cut_off_comes_back_with_what_blocks_it():
    planner = komo.Planner(komo.load_robot(urdf.pendulum()))
    post = komo.Scene([komo.Obstacle("post", komo.Cylinder(1, 0.01), komo.Pose((0.5, 0, 0)))])
    result = komo.move_to(planner, [-1], joints=[1], scene=post, deadline=0.3)
    assert result.status == Status.NO_SOLUTION and set(result.contact) == {"arm", "post"}


@pytest.mark.parametrize(
    "make",
    [
        lambda: komo.PointCloud(np.broadcast_to(0.0, (10**10, 3)), 0.01),
        lambda: komo.Mesh(np.eye(3), np.broadcast_to([0, 1, 2], (10**10, 3))),
    ],
)
def test_too_much_geometry_is_refused_before_it_is_copied(make):
    with pytest.raises(komo.InvalidInput, match="too many"):
        make()


def test_move_to_wants_one_kind_of_goal(planner):
    for goal in ({}, {"frame": "tool"}, {"frame": "tool", "target": pose_at(planner, RIGHT), "joints": RIGHT}):
        assert "either a frame and a target, or joints" in komo.move_to(planner, LEFT, **goal).message
