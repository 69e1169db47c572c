"""Stops under the conditions that every robot meets, on each kind of controller that is installed."""

import time

import numpy as np
import pytest
import trimesh
from komo_interfaces.action import Execute

import komo_ros as komo
from komo_ros import Status

from support import LEFT, RIGHT, dense, pose_at
from support.cells import KINDS, Cell
from support.rig import JOINTS, ball, curve, expect, obstacle, state
from support.ros_harness import Domain, until, wait

FAILED = Status.EXECUTION_FAILED
# A busy machine makes readings late, and the stop then abrupt. These tests are of the brake.
TRUSTING = {"jump_tolerance": 1.0}


@pytest.fixture(scope="module", params=KINDS)
def _cell(request, tmp_path_factory):
    with Domain() as domain:
        yield Cell(domain, tmp_path_factory.mktemp("cell"), request.param, **TRUSTING)


@pytest.fixture
def cell(_cell):
    yield _cell
    _cell.slide(1.0)
    _cell.activate(True)
    _cell.reset()


@pytest.mark.parametrize("pace", [1.0, 0.9, 0.5, 0.2])
def test_a_cancel_brakes_from_where_a_slowed_arm_is_and_answers_once_it_rests(cell, pace):
    handle, result = cell.swing(-0.95, feedback=(heard := []).append)
    cell.slide(pace)
    until(lambda: cell.position() > -0.5)
    cell.client.cancel(handle)
    expect(wait(result).result, Status.CANCELLED, "rests")
    cell.assert_rests()
    cell.assert_no_step()
    assert cell.position() < 0.2
    assert any(m.feedback.pace == pytest.approx(pace, abs=0.1) and 0.1 < m.feedback.progress < 0.5 for m in heard)


def test_a_slow_controller_is_normal(cell):
    result = cell.swing(-0.95, velocity_scaling=1.0)[1]
    cell.slide(0.4)
    expect(wait(result).result, words="arrived")
    assert cell.position() == pytest.approx(RIGHT[0], abs=0.002)


def test_a_large_mesh_that_arrives_on_the_way_disturbs_nothing(cell):
    sphere = trimesh.creation.icosphere(6, 0.1)
    mesh = obstacle(komo.Obstacle("mesh", komo.Mesh(sphere.vertices, sphere.faces), komo.Pose((-0.6, 0, 0.5))))
    result = cell.swing(-0.97, velocity_scaling=0.25)[1]
    cell.update(add=[mesh])
    expect(wait(result).result, words="arrived")
    assert np.diff(cell.track()[1]).min() > -1e-9


def test_the_path_is_watched_past_its_nominal_duration(cell, planner):
    result = cell.swing(-0.97, velocity_scaling=1.0)[1]
    cell.slide(0.15)
    time.sleep(1.2 * komo.move_to(planner, LEFT, joints=RIGHT).trajectory.duration)
    cell.update(add=[ball("ahead", pose_at(planner, RIGHT).position)])
    expect(wait(result).result, FAILED, "'ahead'")
    cell.assert_rests()
    cell.assert_no_step()
    assert cell.position() < 0.7
    until(lambda: "EXECUTION_FAILED: the rest of the path is blocked" in cell.planner.output())


def test_a_cancel_after_the_controller_was_deactivated_and_activated_moves_nothing(cell):
    handle, result = cell.swing()
    cell.activate(False)
    cell.activate(True)
    time.sleep(0.1)
    here = cell.position()
    cell.client.cancel(handle)
    assert wait(result).result.status.code in (Status.CANCELLED, FAILED)
    cell.assert_rests()
    assert cell.position() == pytest.approx(here, abs=1e-6)


def test_a_short_move_on_an_inactive_controller_fails(cell):
    goal = state(LEFT + np.eye(7)[0] * 0.004)
    expect(cell.move(joint_goal=state(LEFT), execute=True))
    cell.activate(False)
    expect(cell.move(joint_goal=goal, execute=True), FAILED, "rejected" if cell.action else "did not move")
    cell.activate(True)
    expect(cell.move(joint_goal=goal, execute=True))


def test_an_arm_that_is_paused_for_good_is_told_not_to_resume(cell):
    result = cell.swing()[1]
    cell.slide(0.0)
    expect(wait(result).result, FAILED, "stalled")
    cell.assert_rests()


def test_a_blocked_goal_goes_round_without_stopping_if_it_asks_to(cell, planner):
    expect(cell.move(joint_goal=state(LEFT), execute=True))
    result, place = cell.swing(-0.97, replan=True, velocity_scaling=0.2)[1], pose_at(planner, 0.2 * LEFT + 0.8 * RIGHT)
    cell.update(add=[ball("ahead", place.position, 0.04)])
    answer = expect(wait(result).result, words="replanned")
    scene = komo.Scene([komo.Obstacle("ahead", komo.Sphere(0.04), place)])
    cell.assert_no_step()
    assert planner.validate(run := curve(answer.trajectory), scene).success
    assert np.linalg.norm(dense(run, 1)[200:-200], axis=1).min() > 0.05
    world = planner.world(scene)
    assert not any(world.contact([s.position[s.name.index(joint)] for joint in JOINTS]) for s in cell.states[:])


def test_a_blocked_goal_that_cannot_be_replanned_brakes(cell, planner):
    result = cell.swing(replan=True)[1]
    cell.update(add=[ball("ahead", pose_at(planner, RIGHT).position)])
    expect(wait(result).result, FAILED, "replanning failed: at the goal")
    cell.assert_rests()


def test_a_stored_plan_is_validated_again_and_run_as_it_is(cell, planner):
    def run(trajectory, **fields):
        return wait(cell.client.send(Execute.Goal(trajectory=trajectory, **fields))[1]).result

    expect(cell.move(joint_goal=state(LEFT), execute=True))
    plan = expect(cell.move(joint_goal=state(RIGHT))).trajectory
    expect(run(plan, obstacles=[ball("ahead", pose_at(planner, RIGHT).position)]), Status.NO_SOLUTION, "'ahead'")
    plan.points[5].velocities[0] += 1.0
    expect(run(plan), Status.NO_SOLUTION, "limit")
    plan.points[5].velocities[0] -= 1.0
    assert cell.position() == pytest.approx(LEFT[0])
    del cell.states[:-1]
    expect(run(plan), words="arrived")
    stamps, positions = cell.track()
    times = np.linspace(0, curve(plan).duration, 2001)
    moving = np.abs(positions) < 0.9
    assert np.ptp(stamps[moving] - np.interp(positions[moving], dense(curve(plan))[:, 0], times)) < 0.01
    expect(run(plan), FAILED, "not at the plan's start")
    plan.points[0].accelerations = []
    expect(run(plan), Status.INVALID_REQUEST, "point 0 of the trajectory has 0 accelerations")
    plan.joint_names[0] = "joint9"
    expect(run(plan), Status.INVALID_REQUEST, "no group has exactly")
