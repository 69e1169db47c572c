"""A stuck pose or joint target gets a planned way round, which is proven step by step."""

import pickle
import threading
from concurrent.futures import Future

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import ServoStatus

from support import LEFT, RIGHT, WALL, resting, urdf
from support.servoing import Run, SlowPlans

GANTRY = urdf.gantry(urdf.collision(urdf.BALL, (0, 0, 0.2)))  # of `resting.gantry`
SCREEN = komo.Obstacle("screen", komo.Box((0.02, 0.5, 0.5)), komo.Pose((0, 0, 0.2)))
BEHIND = komo.PoseGoal("body", komo.Pose((0.2, 0, 0)))


def before_screen(**options):
    return Run(resting.gantry(), [-0.1, 0, 0], [SCREEN], urdf=GANTRY, period=0.02, **options)


def until(run, status, target=BEHIND):
    assert any(run.send(target).status == status for _ in range(300))


@pytest.mark.parametrize("target", [BEHIND, komo.JointGoal([0.2, 0, 0])], ids=["pose", "joints"])
def test_it_goes_round_and_each_command_stops_soon(target):
    run = before_screen()
    assert run.reach(target) and run.state[0] == pytest.approx([0.2, 0, 0], abs=1e-3)
    way = [each.trajectory for each in run.commands if each.status == ServoStatus.GOING_ROUND]
    assert np.linalg.norm(way[0].positions[-1] - way[0].positions[0]) < 0.05 and len(way) > 50
    run.assert_sound()


@pytest.mark.parametrize(
    ("target", "options"),
    [(BEHIND, {"go_round": False}), (komo.Twist("body", (0.2, 0, 0)), {}), (komo.Jog({"x": 0.2}), {})],
)
def test_twists_jogs_and_a_servo_that_is_told_not_to_never_ask_for_a_plan(target, options):
    plans = SlowPlans(resting.gantry())
    assert before_screen(plan=plans, **options).send(target, 150).status == ServoStatus.COLLISION
    assert not plans.requests


def test_the_steps_go_on_while_it_plans_and_a_plan_that_is_no_longer_wanted_is_cancelled():
    run = before_screen(plan=(plans := SlowPlans(resting.gantry())), joint_ranges={"z": (-0.1, 0.1)})
    for other in (None, komo.PoseGoal("body", komo.Pose((-0.3, 0, 0)))):
        until(run, ServoStatus.PLANNING)
        assert not run.send(BEHIND, 50).moving and not plans.futures[-1].cancelled()
        run.send(other)
        assert plans.futures[-1].cancelled()
    until(run, ServoStatus.PLANNING)
    assert len(plans.requests) == 3
    plans.requests[-1] = pickle.loads(pickle.dumps(plans.requests[-1]))
    plans.answer()
    assert run.reach(BEHIND)
    run.assert_sound()


def test_a_moving_target_is_followed_while_it_plans_and_reached_all_the_same():
    run = before_screen(plan=(plans := SlowPlans(resting.gantry())))
    for step in range(900):
        last = run.send(komo.PoseGoal("body", komo.Pose((0.2, 2e-5 * step, 0.0001 * min(step, 100)))))
        if step % 100 == 99 and not plans.futures[-1].done():
            assert last.status == (ServoStatus.COLLISION if len(plans.futures) == 1 else ServoStatus.PLANNING)
            plans.answer()
    assert last.reached and len(plans.futures) == 2
    run.assert_sound()


def test_a_way_round_is_left_for_a_stop_a_late_tick_or_a_lower_speed_and_then_found_again():
    run = before_screen()
    until(run, ServoStatus.GOING_ROUND)
    run.send(BEHIND, 20)
    assert run.send(BEHIND, periods=2).status == ServoStatus.GOING_ROUND
    assert run.send(BEHIND, periods=9).status == ServoStatus.PLANNING
    until(run, ServoStatus.GOING_ROUND)
    run.send(BEHIND, 15)
    later, at_once = (each.trajectory.positions[-1] - run.state[0] for each in (run.commands[-1], run.send(None)))
    assert np.linalg.norm(at_once) < 0.8 * np.linalg.norm(later)
    run.send(BEHIND, 60)
    run.send(BEHIND, 60, speed=0.1)
    count = len(run.commands)
    assert run.reach(BEHIND, 60, speed=0.1)
    assert max(np.abs(each.trajectory.velocities).max() for each in run.commands[count:]) <= 0.15
    run.assert_sound()


def test_an_obstacle_that_appears_on_the_way_round_is_not_hit():
    first = before_screen()
    assert first.reach(BEHIND)
    way = [each.trajectory.positions[0] for each in first.commands if each.status == ServoStatus.GOING_ROUND]
    ball = komo.Obstacle("ball", komo.Sphere(0.03), komo.Pose(way[len(way) // 2] + (0, 0, 0.2)))
    run = before_screen()
    until(run, ServoStatus.GOING_ROUND)
    run.servo.set_scene(scene := komo.Scene([SCREEN, ball]))
    assert run.reach(BEHIND, 30)
    run.request = komo.Request(run.request.start, scene=scene)
    run.assert_sound()


def test_a_way_that_is_not_valid_is_not_followed():
    def blind(request):
        (future := Future()).set_result(resting.gantry().plan(komo.Request(request.start, request.goal)))
        return future

    run = before_screen(plan=blind)
    assert "no way round is known: 'body' touches 'screen'" in " ".join(run.send(BEHIND).message for _ in range(200))
    assert run.state[0, 0] < 0
    run.assert_sound()


def test_a_plan_that_fails_is_reported_and_tried_ever_less_often():
    def broken(request):
        times.append(len(run.commands))
        raise OSError("the planner is gone")

    times, run = [], before_screen(plan=broken)
    last = run.send(BEHIND, 400)
    assert last.status == ServoStatus.COLLISION and "the planner is gone" in last.message
    assert 3 <= len(times) <= 5 and (np.diff(times, 2) > 0).all()


def test_a_resting_place_is_reached_and_kept():
    run = Run(resting.gantry(), [0, 0, 0.05], [resting.part(), resting.table()], urdf=GANTRY, period=0.02)
    down = komo.PoseGoal("body", komo.Pose())
    assert run.reach(down)
    last = run.send(down, 100)
    assert last.reached and last.proven and not last.moving and abs(run.state[0, 2]) < 5e-4
    run.assert_chain()


def test_by_default_a_thread_plans_and_closing_ends_it(planner, monkeypatch):
    run, goal = Run(planner, LEFT, [WALL], plan=None), komo.JointGoal(RIGHT)
    until(run, ServoStatus.PLANNING, goal)
    for thread in threading.enumerate():
        if thread.name == "komo-go-round":
            thread.join()
    assert run.reach(goal)
    run.assert_sound()

    def endless(self, request, cancel):
        cancel.wait(60)
        ended.set() if cancel.is_set() else None

    monkeypatch.setattr(komo.Planner, "plan", endless)
    run, ended = Run(planner, LEFT, [WALL], plan=None), threading.Event()
    with run.servo:
        until(run, ServoStatus.PLANNING, goal)
    assert ended.wait(60) and run.send(goal, 100).status == ServoStatus.COLLISION
