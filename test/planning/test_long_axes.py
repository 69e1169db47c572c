"""Rails, gantries and mobile bases: far goals, goals out of reach, and the way round a long wall."""

import threading

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.collision.geometries import beyond_reach
from komo_ros.kinematics.kinematics import Kinematics

from support import LEFT, dense, pose_at
from support.trees import tree_with_mimic
from support.urdf import BALL, collision, joint, link, random_robot, robot

PATIENT = {"deadline": 120}
BODY = link("body", collision(BALL))


@pytest.fixture(scope="module")
def base():
    text = robot(link("hall"), BODY, joint("base", "hall", "body", "planar"))
    return komo.Planner(komo.load_robot(text), None, PATIENT)


@pytest.fixture(scope="module")
def crane():
    """A bridge on rails of 120 m, with a trolley that crosses 60 m and a jib of 1 m that turns."""
    parts = [link("hall"), link("bridge"), link("trolley"), link("jib"), BODY]
    joints = [
        joint("x", "hall", "bridge", "prismatic", axis=(1, 0, 0), span=(-60, 60)),
        joint("y", "bridge", "trolley", "prismatic", axis=(0, 1, 0), span=(-5, 55)),
        joint("turn", "trolley", "jib"),
        joint("mount", "jib", "body", "fixed", (1, 0, 0)),
    ]
    return komo.Planner(komo.load_robot(robot(*parts, *joints)), None, PATIENT)


def plan_in_one_search(planner, request):
    """Cancel the plan if it begins a second search before it has optimized anything."""
    phases, cancel = [], threading.Event()

    def note(progress):
        phases.append(progress.phase)
        if phases.count("seed") > 1 and "optimize" not in phases:
            cancel.set()

    return planner.plan(request, cancel=cancel, progress=note)


@pytest.mark.parametrize("name, end", [("crane", [58, 50, 1]), ("crane", [-40, 0, -2]), ("base", [400, -250, 2])])
def test_a_pose_far_along_a_long_axis_is_reached(request, name, end):
    planner = request.getfixturevalue(name)
    result = planner.plan(komo.Request([0, 0, 0], komo.PoseGoal("body", pose_at(planner, end, "body"))))
    assert result.success, result.message
    assert result.trajectory.positions[-1] == pytest.approx(end, abs=1e-5)


def test_a_task_far_along_a_long_axis_is_met(base):
    task = komo.Task(komo.maps.Position("body"), mode="equality", window=(1, 1), target=[70, 10, 0])
    result = base.plan(komo.Request([0, 0, 0], tasks=[task]))
    assert result.success, result.message
    assert result.trajectory.positions[-1, :2] == pytest.approx([70, 10], abs=1e-2)


@pytest.mark.parametrize("name, position", [("planner", (5, 0, 0)), ("crane", (0, -8, 0)), ("base", (90, 0, 2))])
def test_a_pose_that_the_links_cannot_span_is_refused_after_few_starts(request, name, position):
    planner = request.getfixturevalue(name)
    start, frame = (LEFT, "tool") if name == "planner" else ([0, 0, 0], "body")
    for answer, starts in ((planner.plan, 24), (planner.inverse_kinematics, 48)):
        result = answer(komo.Request(start, komo.PoseGoal(frame, komo.Pose(position))))
        assert result.status == komo.Status.GOAL_UNREACHABLE and f"from {starts} starts" in result.message


def test_a_pose_that_is_out_of_reach_by_less_than_its_tolerance_is_met(base):
    goal = komo.PoseGoal("body", komo.Pose((3, 3, 0.3)), align_axes=0)
    assert base.inverse_kinematics(komo.Request([0, 0, 0], goal, parameters={"position_tolerance": 0.4})).success


@pytest.mark.parametrize("seed", range(6))
def test_no_place_that_a_frame_gets_to_is_called_beyond_reach(seed):
    random = np.random.default_rng(seed)
    kinematics = Kinematics(komo.load_robot(tree_with_mimic(random) if seed % 2 else random_robot(random)))
    lower, upper = kinematics.limits[:2]
    states = random.uniform(lower.clip(-4), upper.clip(max=4), (500, len(lower)))
    for part in kinematics.robot.links:
        assert beyond_reach(kinematics, part.name, kinematics.frame(part.name, states).position).max() < 1e-9


@pytest.mark.parametrize("length", [30, 100])
@pytest.mark.parametrize("name, keep_orientation", [("base", False), ("base", True), ("crane", False)])
def test_the_first_search_finds_the_way_round_a_long_wall(request, name, keep_orientation, length):
    planner, wall = (
        request.getfixturevalue(name),
        komo.Obstacle("wall", komo.Box((0.1, length, 2)), komo.Pose((2, 0, 0))),
    )
    goal = komo.PoseGoal("body", komo.Pose((5, 0, 0)), keep_orientation=keep_orientation)
    result = plan_in_one_search(planner, komo.Request([0, 0, 0], goal, scene=komo.Scene([wall])))
    assert result.success, result.message
    furthest = np.abs(planner.kinematics.frame("body", dense(result.trajectory)).position[:, 1]).max()
    assert length / 2 < furthest < 0.6 * length
