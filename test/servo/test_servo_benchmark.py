"""The share of benchmarks/servo.py that CI runs, the referee of streams, and the warm-up. No test judges time."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo

from support import LEFT, WALL
from support.servoing import Run, benchmark, streams


@pytest.mark.parametrize(
    ("robot", "kinds", "count"),
    [("demo", ["pose_cage", "payload"], 1), ("ur5", ["pose_cubby"], 3), ("two_arms", ["two_arm_reach"], 1)],
)
def test_no_fault_every_goal_reached_and_the_promised_accuracy(robot, kinds, count):
    figures = benchmark.run_robot(robot, count, 0, kinds, steps=250, repeatable=True)
    assert not figures.faults and figures.reached and all(figures.reached)
    assert figures.track_error < 2e-3 and min(figures.slide) > 0.8


def test_the_referee_sees_a_jump_a_missing_rest_and_a_collision(planner):
    run = Run(planner, LEFT)
    run.send(komo.Jog({"joint1": 2.0}), 80)
    good = [command.trajectory for command in run.commands[:3]]
    restless = replace(good[2], velocities=good[2].velocities + np.eye(len(good[2].times))[-1, :, None])
    for chain, kinds in ((good, []), (good[::2], ["jump"]), ([*good[:2], restless], ["rest"])):
        assert [fault.kind for fault in streams.check_chain(chain, [0.01, 0.01])] == kinds
    run.assert_sound()
    run.request = replace(run.request, scene=komo.Scene([WALL]))
    with pytest.raises(AssertionError, match="wall"):
        run.assert_sound()


_NO_NEW_KERNELS = """
import gc, sys, numba, numpy as np, komo_ros as komo
from concurrent.futures import Future
from komo_ros.servo.least_squares import _minimize

def loaded():
    return sum(len(each.overloads) for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher))

def at_once(request):
    (future := Future()).set_result(planner.plan(request))
    return future

planner = komo.Planner(komo.load_problems(komo.DEMO_FILE).robot, "arm", {"deadline": 120})
assert not _minimize.overloads, "a planner alone needs no kernel of the servo"
servo = komo.Servo(planner, [-1.0, 0.5, 0, 1.5, 0, 1.1, 0], plan=at_once)
before, wall = loaded(), komo.Obstacle("wall", komo.Box((0.3, 0.04, 0.45)), komo.Pose((0.55, 0, 0.225)))
servo.set_scene(komo.Scene([wall, komo.Obstacle("load", komo.Sphere(0.01), link="tool", mass=1.0)]))
for target in (komo.Twist("tool", (0, 0, -0.1)), komo.PoseGoal("tool", komo.Pose((9, 0, 0))), komo.PoseGoal("tool")):
    servo.step(target)
assert any(servo.step(komo.JointGoal({"joint1": 1.0})).reached for _ in range(1500))
assert loaded() == before
"""


def test_making_a_servo_loads_every_kernel_of_its_steps(planner):
    komo.Servo(planner, LEFT)  # so that the other process finds them compiled
    subprocess.run([sys.executable, "-c", _NO_NEW_KERNELS], check=True, timeout=600)
