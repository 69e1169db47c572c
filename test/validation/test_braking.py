from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.timing.braking import brake
from komo_ros.trajectory.trajectory import curve_of, followed_by, state_at, sub_trajectory
from komo_ros.validation.limits import limit_violation

from support import LEFT, RIGHT


@pytest.fixture(scope="module")
def running(planner, shelf):
    return planner.plan(shelf).trajectory


def braked(trajectory, limits, at):
    return brake(trajectory.joint_names, curve_of(trajectory), limits, at - 0.05, at)


def off_the_path(stop, running):
    """The furthest that the stop gets from the running curve, by Newton's method for the nearest place."""
    times = np.linspace(*stop.trajectory.times[[0, -1]], 400)
    q, places = stop.trajectory.sample(times), np.interp(times, stop.trajectory.times, stop.s)
    for _ in range(30):
        velocity = running.sample(places, 1)
        pull = ((q - running.sample(places)) * velocity).sum(axis=1) / (np.square(velocity).sum(axis=1) + 1e-30)
        places = places + np.clip(pull, -0.01, 0.01)
    return np.abs(q - running.sample(places)).max()


@pytest.mark.parametrize("share", np.linspace(0, 1, 21))
def test_a_brake_joins_the_motion_keeps_its_path_and_is_valid(planner, shelf, running, share):
    at = share * running.duration
    stop = braked(running, planner.kinematics.limits, at)
    before = np.linspace(max(at - 0.05, 0), at, 9)
    for order, tolerance in enumerate((1e-7, 1e-4, 0.05)):
        assert stop.trajectory.sample(before, order) == pytest.approx(running.sample(before, order), abs=tolerance)
    assert planner.validate(stop.trajectory, shelf.scene).success and off_the_path(stop, running) < 1e-6
    assert share > 0.2 or stop.s[-1] < 0.5 * running.duration


def test_a_brake_at_full_speed_takes_little_more_than_the_limits_demand(planner):
    limits, ends = planner.kinematics.limits, np.array([LEFT, RIGHT]) * [2.5, 1, 1, 1, 1, 1, 1]
    running = komo.move_to(planner, ends[0], joints=ends[1]).trajectory
    q, velocity = state_at(curve_of(running), at := running.duration / 2)[:2, 0]
    way = braked(running, limits, at).trajectory.positions[-1, 0] - q
    assert velocity > 0.95 * limits.velocity[0] and 1 < way / (velocity**2 / 2 / limits.acceleration[0]) < 1.25


@pytest.mark.parametrize("jerk", [np.inf, 400.0, 15.0, 2.0])
def test_there_is_a_brake_wherever_a_random_motion_is(demo, jerk):
    robot = replace(demo.robot, joints=tuple(replace(joint, jerk=jerk) for joint in demo.robot.joints))
    planner, random = komo.Planner(robot, demo.group, {"deadline": 120}), np.random.default_rng(0)
    for _ in range(12):
        goal, scaling = LEFT + random.uniform(-0.6, 0.6, 7), random.choice([0.1, 1.0])
        running = komo.move_to(planner, LEFT, joints=goal, velocity_scaling=float(scaling)).trajectory
        for at in random.uniform(0, running.duration, 20):
            stop = braked(running, planner.kinematics.limits, at)
            assert (
                not limit_violation(stop.trajectory, planner.kinematics.limits) and off_the_path(stop, running) < 4e-6
            )
            assert not stop.trajectory.velocities[-1].any()


def test_a_curve_cut_anywhere_and_joined_is_the_same(running):
    times = np.linspace(0, running.duration, 300)
    for cut in (*np.linspace(0.01, running.duration - 0.01, 30), running.times[3] + 1e-9, running.times[3] - 1e-9):
        head = sub_trajectory(running, 0, cut)
        joined = (
            curve_of(followed_by(head, sub_trajectory(running, head.times[-1], np.inf)))
            if head.times[-1] < running.duration
            else curve_of(head)
        )
        assert abs(head.times[-1] - cut) <= 0.002 or head.times[-1] in running.times
        states = np.array([state_at(joined, t) for t in times])
        for order in range(3):
            assert states[:, order] == pytest.approx(running.sample(times, order), abs=1e-6)
