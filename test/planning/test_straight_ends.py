"""Approach and depart, measured with Pinocchio on the curve that a controller draws."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Box, Obstacle, Pose, PoseGoal, Request, Scene, Status, Straight, Task, maps
from komo_ros.validation.path_checks import LinearSegmentConstraint

from support import LEFT, RIGHT, WALL, WALLED, pose_at, urdf
from support.oracle import Oracle, curve

IN, UP = Straight((0, 0, 1), 0.1), Straight((0, 0, 1), 0.06, "world")


def stretch_misses(poses, straight, sign):
    """Return the metres and radians off a stretch that begins at the first pose, and the index of its far end."""
    direction = sign * (poses[0, :3, :3] if straight.axes == "frame" else np.eye(3)) @ straight.direction
    offsets = poses[:, :3, 3] - poses[0, :3, 3]
    far = np.flatnonzero(np.linalg.norm(offsets, axis=1) >= straight.distance - 5e-4)[0]
    aside = offsets[:far] - np.maximum(offsets[:far] @ direction, 0)[:, None] * direction
    cosines = (np.einsum("kij,ij->k", poses[:far, :3, :3], poses[0, :3, :3]) - 1) / 2
    return np.linalg.norm(aside, axis=1).max(), np.arccos(min(cosines.min(), 1)), far


def judged(oracle, request, link="tool", T_link_frame=None):
    """Return the result, and the least speed of the joints between the stretches over their greatest."""
    result, goal = oracle.planner.plan(request), request.goal
    oracle.assert_safe(result, request.scene, samples=60)
    times, path = np.linspace(0, result.trajectory.duration, 600), curve(result.trajectory)
    poses = np.array([oracle.frames(q)[link] for q in path(times)]) @ (
        np.eye(4) if T_link_frame is None else T_link_frame
    )
    speeds, junctions = np.linalg.norm(path(times, 1), axis=1), []
    for straight, sign in ((goal.depart, 1), (goal.approach, -1)):
        if straight:
            metres, radians, far = stretch_misses(poses[::sign], straight, sign)
            assert metres <= 5e-4 and radians <= 5e-3
            junctions.append(speeds[::sign][far])
    return result, min(junctions) / speeds.max()


def shifted(pose, by):
    return replace(pose, position=np.add(pose.position, by))


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"parameters": {"steps": 100}},
        {"parameters": {"duration": 4}},
        {"parameters": {"iterate": 1}},
        {"tasks": [Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1], tolerance=0.05)]},
    ],
)
def test_both_are_straight_and_passed_without_a_stop(planner, more):
    goal = PoseGoal("tool", pose_at(planner, RIGHT), approach=IN, depart=UP)
    assert judged(Oracle(planner), Request(LEFT, goal, scene=WALLED, **more))[1] > 0.1


@pytest.mark.parametrize("axes", [0, 4, 7])
def test_a_held_object_with_free_axes(planner, axes):
    rod = Obstacle("rod", komo.Cylinder(0.06, 0.01), Pose((0.02, 0, 0.08)), "tool")
    pose = Pose.from_matrix(pose_at(planner, RIGHT).matrix @ rod.pose.matrix)
    goal = PoseGoal("rod", pose, align_axes=axes, approach=Straight((1, 0, 2), 0.05), depart=UP)
    judged(Oracle(planner), Request(LEFT, goal, scene=Scene([WALL, rod])), "tool", rod.pose.matrix)


def test_a_task_decides_the_axes_that_the_goal_leaves_free(planner):
    goal = PoseGoal("tool", shifted(pose_at(planner, RIGHT), (0, 0, 0.1)), align_axes=0, approach=IN)
    upright = Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1], tolerance=0.01)
    judged(Oracle(planner), Request(LEFT, goal, tasks=[upright]))


@pytest.mark.parametrize("by", [(0, 0, -0.15), (0, 0, -0.1), (0.002, 0, -0.1), (0, 0, -0.04), (0, 0, 0), (0, 0, 0.03)])
def test_a_start_on_or_near_the_approach(planner, by):
    goal = PoseGoal("tool", shifted(pose_at(planner, LEFT), by), approach=IN)
    plain = planner.plan(Request(LEFT, PoseGoal("tool", shifted(pose_at(planner, LEFT), (0, 0, -0.1)))))
    legs = 1.4 if by[2] <= -0.1 else 2.4
    assert judged(Oracle(planner), Request(LEFT, goal))[0].trajectory.duration < legs * plain.trajectory.duration


@pytest.mark.parametrize("approach", [None, UP])
@pytest.mark.parametrize("height", [0.06, 0.08])
def test_a_lift_that_is_all_stretch_never_turns_back(planner, approach, height):
    goal = PoseGoal("tool", shifted(pose_at(planner, LEFT), (0, 0, height)), depart=UP, approach=approach)
    trajectory = judged(Oracle(planner), Request(LEFT, goal))[0].trajectory
    heights = planner.kinematics.frame("tool", trajectory.positions).position[:, 2]
    assert np.abs(np.diff(heights)).sum() < height + 2e-3


def test_a_tool_speed_is_held_on_all_of_it(planner):
    goal = PoseGoal("tool", shifted(pose_at(planner, LEFT), (0, 0.2, 0)), approach=IN, depart=UP, tool_speed=0.1)
    assert 3.5 < judged(Oracle(planner), Request(LEFT, goal))[0].trajectory.duration < 5.5


def test_the_pose_whose_approach_is_free_is_chosen(planner):
    near, far = shifted(pose_at(planner, LEFT), (0, 0.15, 0)), pose_at(planner, RIGHT)
    scene = Scene([Obstacle("post", komo.Sphere(0.03), shifted(near, (0, 0.15, 0.06)))])
    goal = PoseGoal("tool", any_of=[near, far])
    assert planner.plan(Request(LEFT, goal, scene=scene)).chosen == 0
    goal = replace(goal, approach=Straight((0, -1, 0), 0.15, "world"))
    assert judged(Oracle(planner), Request(LEFT, goal, scene=scene))[0].chosen == 1
    refused = planner.plan(Request(LEFT, replace(goal, any_of=[near]), scene=scene))
    assert refused.status == Status.GOAL_IN_COLLISION and "approach" in refused.message and "post" in refused.contact


@pytest.mark.parametrize("seed", range(4))
def test_random_stretches_among_random_balls(planner, seed):
    random = np.random.default_rng(seed)
    start, end = LEFT + random.uniform(-0.3, 0.3, 7), RIGHT + random.uniform(-0.3, 0.3, 7)
    balls = [
        Obstacle(f"{i}", komo.Sphere(0.04), Pose(random.uniform((0.3, -0.1, 0), (0.7, 0.1, 0.6)))) for i in range(4)
    ]
    depart, approach = (Straight(random.normal(size=3), random.uniform(0.01, 0.1), a) for a in ("world", "frame"))
    goal = PoseGoal("tool", pose_at(planner, end), approach=approach, depart=depart)
    judged(Oracle(planner), Request(start, goal, scene=Scene(balls)))


def test_a_gantry_enters_a_slot_that_is_narrower_than_the_margin(tmp_path):
    (tmp_path / "gantry.urdf").write_text(urdf.gantry())
    gantry = komo.Planner(komo.load_robot(tmp_path / "gantry.urdf"), parameters={"deadline": 120})
    scene = Scene([Obstacle(f"{y}", Box((0.1, 0.1, 0.1)), Pose((0.5, y, 0.15))) for y in (-0.102, 0.11)])
    goal = PoseGoal("body", Pose((0.5, 0, 0)), approach=Straight((0, 0, -1), 0.3))
    judged(Oracle(gantry, urdf.gantry()), Request([-0.5, 0, 0], goal, scene=scene), "body")
    for depart, words in (
        (Straight((-1, 0, 0), 0.6), "'x' is at its limit"),
        (Straight((1, 0.1, 0.15), 1.2), "touches"),
    ):
        refused = gantry.plan(Request([-0.5, 0, 0], replace(goal, depart=depart), scene=scene))
        assert refused.status == Status.NO_SOLUTION and "depart" in refused.message and words in refused.message


@pytest.mark.parametrize("arrives", [False, True])
def test_the_validator_refuses_a_stretch_that_is_short_bent_or_turning(planner, arrives):
    lift = shifted(pose_at(planner, LEFT), (0, 0, 0.1))
    straight = planner.plan(Request(LEFT, PoseGoal("tool", lift, cartesian=True))).trajectory
    stretch, world = (
        LinearSegmentConstraint("tool", np.array([0, 0, 1.0]), 0.1, False, arrives, 5e-4, 5e-3),
        planner.world(),
    )
    assert not stretch.violation(world, straight, lambda: None)
    assert "shorter" in stretch._replace(distance=0.101).violation(world, straight, lambda: None)
    step, middle = straight.times[1], len(straight.times) // 2
    for joint, swing in ((0, 3e-3), (6, 2e-2)):  # the points stay where they are, and the curve swings between them
        velocities = straight.velocities.copy()
        velocities[middle, joint] += 5 * swing / step
        assert "off its" in stretch.violation(world, replace(straight, velocities=velocities), lambda: None)


def test_what_cannot_combine_is_refused_by_name(planner):
    goal = PoseGoal("tool", pose_at(planner, RIGHT), depart=UP)
    for request, words in (
        (Request(LEFT, replace(goal, straight_line=True)), "straight_line"),
        (Request(LEFT, goal, start_velocity=np.full(7, 0.1)), "at rest"),
        (Request(LEFT, replace(goal, approach=IN), parameters={"steps": 5}), "steps"),
    ):
        result = planner.plan(request)
        assert result.status == Status.INVALID_REQUEST and words in result.message
