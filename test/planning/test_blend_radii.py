"""Goals that are passed in motion between prescribed paths: within a blend radius, or with none exactly."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import JointGoal, Move, Pose, PoseGoal, Status
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.planning.sequences import corners, stops
from komo_ros.tasks.frame_maps import OnCartesianPath, ToolPose
from komo_ros.trajectory.cartesian_path import CartesianPath
from komo_ros.trajectory.trajectory import followed_by
from komo_ros.validation.blends import BlendedPathConstraint, BlendSphere

from support import dense, pose_at, urdf
from support.loads import crate
from support.oracle import Oracle, referee
from support.tool_paths import DOWN, shifted
from support.workpieces import between_ramps, cell_named

GANTRY = urdf.gantry()
CORNER, END = (0.5, 0.0, 0.0), (0.5, 0.5, 0.0)


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(GANTRY), parameters={"deadline": 120})


def line(position, **keys):
    return PoseGoal("body", Pose(position), **{"cartesian": True, **keys})


def corner(radius, **keys):
    return komo.Request([0, 0, 0], sequence=[Move(line(CORNER), blend_radius=radius), line(END)], **keys)


def whole(result):
    return functools.reduce(followed_by, [segment.trajectory for segment in result.segments])


def passes(planner, request, *source):
    """Return a result that the referee finds valid, and in which the robot stops at no goal but the last."""
    Oracle(planner, *source).assert_valid(request, result := planner.plan(request))
    assert all(np.abs(segment.trajectory.velocities[-1]).max() > 1e-3 for segment in result.segments[:-1])
    return result


def test_a_wider_radius_cuts_the_corner_further_and_passes_it_faster(gantry):
    motions = [whole(passes(gantry, corner(radius), GANTRY)) for radius in (0.002, 0.05, 0.3)]
    gaps = [np.linalg.norm(dense(motion) - CORNER, axis=1).min() for motion in motions]
    assert gaps == sorted(gaps) and gaps[2] > 0.05
    stopping = whole(gantry.plan(corner(0.0))).duration
    assert motions[2].duration < min(motions[1].duration, 0.9 * stopping)


@pytest.mark.parametrize("load", [[], [crate(3.0)]])
def test_lines_and_arcs_blend_within_their_own_steps_limits(planner, load):
    here = pose_at(planner, DOWN)
    goals = [PoseGoal("tool", shifted(here, offset), cartesian=True) for offset in ((0, 0.2, 0), (-0.15, 0.2, 0.05))]
    via, end = np.add(here.position, (-0.05, 0.1, 0.1)), shifted(here, (-0.1, 0, 0), (0, 0, 0.5))
    steps = [
        Move(replace(goals[0], tool_speed=0.1), blend_radius=0.04),
        Move(goals[1], blend_radius=0.02, parameters={"acceleration_scaling": 0.2}),
        PoseGoal("tool", end, arc_via=via, tool_acceleration=1.5),
    ]
    result = passes(planner, komo.Request(DOWN, sequence=steps, scene=komo.Scene(load)))
    shares = [
        np.abs(each.trajectory.accelerations / planner.kinematics.limits.acceleration) for each in result.segments
    ]
    assert shares[1].max() <= 0.2001 < 0.3 < shares[2].max()


@pytest.mark.parametrize("least", [0.048, None])
def test_tangent_paths_need_no_radius_to_hold_the_tools_speed(planner, least):
    here, speeds = pose_at(planner, DOWN), {"tool_speed": 0.05, "min_tool_speed": least}
    center = np.add(here.position, (-0.05, 0.1, 0))
    goals = [
        PoseGoal("tool", shifted(here, (0, 0.1, 0)), cartesian=True, **speeds),
        PoseGoal("tool", shifted(here, (-0.05, 0.15, 0)), arc_center=center, **speeds),
        PoseGoal("tool", Pose((0.1, 0, 0)), relative_to="tool", cartesian=True, **speeds),
    ]
    result = passes(planner, komo.Request(DOWN, sequence=[*(Move(goal, stop=False) for goal in goals[:2]), goals[2]]))
    motion = whole(result)
    points = planner.kinematics.frame("tool", motion.sample(times := np.linspace(0, motion.duration, 500))).position
    assert between_ramps(np.linalg.norm(np.diff(points, axis=0), axis=1) / times[1]).min() > (least or 0.0475)
    assert pose_at(planner, result.segments[0].trajectory.positions[-1]).position == pytest.approx(
        goals[0].pose.position, abs=1e-6
    )


@pytest.mark.parametrize("keys", [{"cartesian": True}, {"arc_center": (0, 0.1, 0)}])
def test_a_corner_with_no_radius_is_passed_exactly_and_sooner_than_with_a_stop(planner, keys):
    first = PoseGoal("tool", Pose((0, 0.15, 0)), relative_to="tool", cartesian=True)
    second = PoseGoal("tool", Pose((0.1, 0.1, 0)), relative_to="tool", **keys)
    passing = whole(passes(planner, komo.Request(DOWN, sequence=[Move(first, stop=False), second])))
    assert passing.duration < 0.9 * whole(planner.plan(komo.Request(DOWN, sequence=[first, second]))).duration


def test_a_blend_is_measured_on_the_workpiece():
    cell = cell_named("positioner")
    goals = [
        PoseGoal("tool", shifted(cell.here, offset), workpiece="plate", cartesian=True, tool_speed=0.05)
        for offset in ((0.04, 0, 0), (0.04, 0.04, 0))
    ]
    request = komo.Request(cell.start, sequence=[Move(goals[0], blend_radius=0.01), goals[1]])
    cell.oracle.assert_valid(request, cell.planner.plan(request))


def test_a_free_motion_and_a_path_with_a_stop_of_its_own_blend(gantry):
    steps = [
        Move(JointGoal([0.1, 0.2, 0.1]), stop=False),
        Move(line((0.2, 0.4, 0), cartesian=False), blend_radius=0.05),
        Move(line(END, through=[Pose((0.2, 0.6, 0))]), blend_radius=0.05),
        JointGoal([0.8, 0, 0]),
    ]
    motion = passes(gantry, komo.Request([0, 0, 0], sequence=steps), GANTRY).segments[2].trajectory
    assert np.linalg.norm(dense(motion) - (0.2, 0.6, 0), axis=1).min() < 5e-4


def test_max_points_holds_for_the_blended_run(gantry):
    assert len(whole(gantry.plan(corner(0.2))).times) > 50
    assert len(whole(passes(gantry, corner(0.2, parameters={"max_points": 50}), GANTRY)).times) <= 50


def test_a_blend_shrinks_where_the_whole_radius_would_collide(gantry):
    free = dense(whole(gantry.plan(corner(0.45))))
    nearest = free[np.linalg.norm(free - CORNER, axis=1).argmin()]
    post = komo.Obstacle("post", komo.Sphere(0.01), Pose(nearest + np.array([-0.035, 0.035, 0])))
    assert not gantry.validate(whole(gantry.plan(corner(0.45))), komo.Scene([post])).success
    passes(gantry, corner(0.45, scene=komo.Scene([post])), GANTRY)


def test_a_blend_that_cannot_be_kept_fails_and_is_no_stop(gantry, monkeypatch):
    result = gantry.plan(corner(0.1, parameters={"duration": 3.0}))
    assert (result.status, result.step, result.segments) == (Status.NO_SOLUTION, 0, ())
    assert "would stop at this goal" in result.message and "fixes the timing" in result.message
    monkeypatch.setattr(stops, "_attempt", lambda *_: None)
    assert "the deadline came first" in gantry.plan(corner(0.1)).message


def test_rounding_past_the_radius_is_no_success(gantry, monkeypatch):
    monkeypatch.setattr(corners, "ROUNDING", corners.ROUNDING._replace(radius_share=40.0))
    result = gantry.plan(corner(0.01))
    assert result.status == Status.NO_SOLUTION and "no valid motion through it" in result.message


UP = komo.Straight((0, 0, 1), 0.05)


@pytest.mark.parametrize(
    ("goals", "radii", "step", "words"),
    [
        ([line(CORNER), line(END)], [0.6, 0], 0, "never leaves that sphere"),
        ([line(CORNER), line(CORNER)], [0.1, 0], 0, "in step 1, 'body' never leaves"),
        ([line(CORNER), line(END), line((0, 0.5, 0))], [0.3, 0.25, 0], 1, "overlaps the one of 0.3 m"),
        ([line(CORNER), line(END)], [0, 0.1], 1, "this is the last step"),
        ([JointGoal(CORNER), JointGoal(END)], [0.1, 0], 0, "the frame of a pose goal"),
        ([line(CORNER, cartesian=False, approach=UP), line(END)], [0.1, 0], 0, "the approach of step 0"),
        ([line(CORNER), line(END, cartesian=False, straight_line=True)], [0.1, 0], 0, "straight_line of step 1"),
    ],
)
def test_a_radius_that_makes_no_sense_is_refused(gantry, goals, radii, step, words):
    steps = [Move(goal, blend_radius=radius) for goal, radius in zip(goals, radii, strict=True)]
    result = gantry.plan(komo.Request([0, 0, 0], sequence=steps))
    assert (result.status, result.step) == (Status.INVALID_REQUEST, step) and words in result.message


@pytest.mark.parametrize(("radius", "holds"), [(0.2, True), (0.1, False)])
def test_the_validator_and_the_referee_hold_the_path_outside_the_radius(gantry, radius, holds):
    result, sphere = gantry.plan(corner(0.2)), BlendSphere("body", None, np.array(CORNER), radius)
    ends = np.array([(0, 0, 0), CORNER]), np.array([CORNER, END])
    for segment, points, spheres in zip(result.segments, ends, ((None, sphere), (sphere, None)), strict=True):
        curve = CartesianPath(np.array([Pose(point).matrix for point in points]), 0.0, 5e-4, 5e-3)
        for path in (OnCartesianPath(ToolPose("body", 7), curve, 5e-4, 5e-3), points):
            found = BlendedPathConstraint(path, *spheres).violation(gantry.world(), segment.trajectory, never_cancelled)
            assert (not found) == holds
    judge = referee.Referee(Oracle(gantry, GANTRY).robot, gantry.joint_names)
    assert (not judge.judge(corner(radius), result).violations) == holds
    assert {each.kind for each in judge.judge(corner(0.2), gantry.plan(corner(0.0))).violations} == {"stop"}
