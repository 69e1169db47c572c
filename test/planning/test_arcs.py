"""Cartesian paths that end with a circular arc."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Pose, PoseGoal, Status
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.files.problem_writer import ProblemWriter
from komo_ros.tasks.frame_maps import OnCartesianPath, ToolPose
from komo_ros.trajectory.arc import arc_through
from komo_ros.trajectory.cartesian_path import CartesianPath
from komo_ros.validation.path_checks import CartesianPathConstraint
from komo_ros.view.drawing import target_lines

from support import ROOT, pose_at, urdf
from support.oracle import Oracle, referee
from support.tool_paths import DOWN, shifted, traced
from support.workpieces import between_ramps, cell_named

GANTRY = urdf.gantry()
START = [0.2, 0.0, 0.0]


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(GANTRY), parameters={"deadline": 120})


def at(*position, **keys):
    return PoseGoal("body", Pose(position), **keys)


@pytest.mark.parametrize(
    ("goal", "angle"),
    [
        (at(0, 0.2, 0, arc_center=(0, 0, 0)), 0.5),
        (at(0, -0.2, 0, arc_center=(0, 0, 0)), -0.5),
        (at(-0.2, 0, 0, arc_via=(0, -0.2, 0)), -1.0),
        (at(0, -0.2, 0, arc_via=(0, 0.2, 0)), 1.5),
        (at(0.2 * np.cos(0.02), -0.2 * np.sin(0.02), 0, arc_via=(-0.2, 0, 0)), 2 - 0.02 / np.pi),
    ],
)
def test_the_frame_goes_round_the_circle_as_far_as_its_points_say(gantry, goal, angle):
    oracle, request = Oracle(gantry, GANTRY), komo.Request(START, replace(goal, tool_speed=0.2))
    oracle.assert_valid(request, result := gantry.plan(request))
    _, poses, speeds = traced(oracle, result, "body", 400)
    points = poses[:, 0, 3] + 1j * poses[:, 1, 3]
    assert np.abs(points) == pytest.approx(0.2, abs=5e-4)
    assert np.unwrap(np.angle(points))[-1] == pytest.approx(angle * np.pi, abs=0.01)
    assert between_ramps(speeds, 0.15) == pytest.approx(0.2, rel=0.05)
    assert not [text for text in result.warnings if "tool_speed" in text]


@pytest.mark.parametrize("keys", [{}, {"blend": 0.03}, {"align_axes": "z", "tool_acceleration": 1.0}])
def test_an_arc_follows_other_legs_in_the_frame_of_their_poses(planner, keys):
    end = shifted(Pose(), (0.1, 0.1, 0), (0, 0, 0.4))
    goal = PoseGoal("tool", end, relative_to="tool", through=[Pose((0, 0.1, 0))], arc_via=(0.05, 0.06, -0.03), **keys)
    Oracle(planner).assert_valid(request := komo.Request(DOWN, goal), planner.plan(request))


def test_an_arc_keeps_its_least_speed_on_a_part_that_moves():
    cell = cell_named("positioner")
    center = np.add(cell.here.position, (0.04, 0, 0))
    goal, result = cell.plan(
        shifted(cell.here, (0.04, 0.04, 0)), arc_center=center, tool_speed=0.03, min_tool_speed=0.028
    )
    cell.oracle.assert_valid(komo.Request(cell.start, goal), result)
    assert np.linalg.norm(cell.traced(result)[1][:, :3, 3] - center, axis=1) == pytest.approx(0.04, abs=5e-4)


def test_an_obstacle_on_the_arc_and_not_on_its_chord_is_named(planner):
    here = pose_at(planner, DOWN)
    via = np.add(here.position, (0.15, 0.15, 0))
    scene = komo.Scene([komo.Obstacle("post", komo.Sphere(0.02), Pose(via))])
    goal = PoseGoal("tool", shifted(here, (0, 0.3, 0)), cartesian=True)
    assert planner.plan(komo.Request(DOWN, goal, scene=scene)).success
    assert "post" in planner.plan(komo.Request(DOWN, replace(goal, arc_via=via), scene=scene)).contact


@pytest.mark.parametrize(("bulge", "is_on_it"), [(0.0, True), (6e-4, False), (-6e-4, False)])
def test_the_validator_and_the_referee_tell_an_arc_from_its_neighbour(gantry, bulge, is_on_it):
    goal = at(-0.2, 0, 0, arc_via=(0, 0.2, 0))
    result = gantry.plan(komo.Request(START, replace(goal, arc_via=(0, 0.2 + bulge, 0), tool_speed=0.1)))
    arc = arc_through(*np.array([START, goal.pose.position, goal.arc_via]))
    path = CartesianPath(np.array([Pose(START).matrix, goal.pose.matrix]), 0.0, 5e-4, 5e-3, arc=arc)
    proof = CartesianPathConstraint(OnCartesianPath(ToolPose("body", 7), path, 5e-4, 5e-3))
    judge = referee.Referee(Oracle(gantry, GANTRY).robot, gantry.joint_names)
    assert (not proof.violation(gantry.world(), result.trajectory, never_cancelled)) == is_on_it
    assert (not judge.judge(komo.Request(START, goal), result).violations) == is_on_it


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        (at(0.4, 0, 0, arc_via=(0.3, 0, 0)), "in line with"),
        (at(0.4, 0, 0, arc_via=(0.6, 0, 0)), "in line with"),
        (at(0.6, 0, 0, arc_via=(0.4, 1e-4, 0)), "radius is 200 m"),
        (at(0.4, 0, 0, arc_center=(0.3, 1e5, 0)), "radius is 1e+05 m"),
        (at(0, 0.205, 0, arc_center=(0, 0, 0)), "0.2 m from the arc's start and 0.205 m from its goal"),
        (at(-0.2, 0, 0, arc_center=(0, 2e-4, 0)), "give a half circle by arc_via"),
        (at(*START, arc_via=(0, 0, 0)), "give a full circle as two arcs"),
        (at(0, 0, 0, arc_via=START), "arc_via is at the arc's start"),
        (at(0, 0.2, 0, arc_center=(0, 0, 0), straight_line=True), "an arc cannot be a straight_line"),
    ],
)
def test_points_that_make_no_arc_are_refused(gantry, goal, words):
    result = gantry.plan(komo.Request(START, goal))
    assert result.status == Status.INVALID_REQUEST and words in result.message
    assert target_lines(gantry.world(), np.array(START), goal, None)


@pytest.mark.parametrize(
    "keys", [{"arc_via": (0, 0)}, {"arc_center": (0, np.nan, 0)}, {"arc_via": (0, 0, 1), "arc_center": (0, 0, 0)}]
)
def test_a_goal_checks_its_points(keys):
    with pytest.raises(komo.InvalidInput, match="arc_"):
        at(0, 0, 0, **keys)


def test_the_arc_is_drawn_in_place_of_its_chord(gantry):
    lines = target_lines(gantry.world(), np.array(START), at(0, -0.2, 0, arc_via=(0, 0.2, 0)), None)
    points = next(line.points for line in lines if line.group == "waypoints")
    assert np.linalg.norm(points, axis=1) == pytest.approx(0.2) and points[:, 0].min() < -0.199


def test_the_stored_sample_is_planned_and_written_again():
    problems = komo.load_problems(ROOT / "test/formats/1-arcs/problems.yaml")
    planner, requests = komo.Planner(problems.robot, problems.group, problems.parameters), map(problems.request, (0, 1))
    single, steps = requests
    assert planner.plan(single).trajectory.duration > 1.5 * np.pi
    assert planner.plan(steps).segments[0].trajectory.velocities[-1].any()
    assert ProblemWriter(single, "base", None).entry["goal"]["arc_via"] == (-0.2, 0, 0)
    first, second = ProblemWriter(steps, "base", None).entry["sequence"]
    assert (first["blend_radius"], first["stop"], second["goal"]["arc_center"]) == (0.05, False, (0.6, 0, 0))
