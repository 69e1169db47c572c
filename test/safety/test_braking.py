import numpy as np
import pytest

import komo_ros as komo
from komo_ros.motion.spline import Start
from komo_ros.safety.braking import brake, obstruction, remainder, stop_from

from support import LEFT, RIGHT, dense, pose_at


@pytest.mark.parametrize("share", np.linspace(0, 1, 21))
def test_a_brake_joins_the_motion_smoothly_and_is_valid(planner, shelf, share):
    running = planner.plan(shelf).trajectory
    rest = remainder(running, share * running.duration)
    stop, lead = brake(planner.world(shelf.scene), rest, 0.06), np.linspace(0, 0.05, 9)
    for order in range(3):
        assert stop.sample(lead, order) == pytest.approx(
            running.sample(running.duration - rest.duration + lead, order), abs=1e-4
        )
    assert planner.validate(stop, shelf.scene).success and not stop.velocities[-1].any()
    assert stop.duration <= rest.duration and (share > 0.4 or stop.duration < 0.8 * rest.duration)


def test_a_brake_stops_short_of_a_new_obstacle(planner):
    running = komo.move_to(planner, LEFT, joints=RIGHT).trajectory
    scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.05), pose_at(planner, RIGHT))])
    world, rest = planner.world(scene), remainder(running, 0.25 * running.duration)
    assert "ball" in obstruction(world, rest)
    assert planner.validate(brake(world, rest, 0.06), scene).success


def test_a_stop_from_any_speed_keeps_the_rate_limits(planner):
    limits = planner.kinematics.limits
    for shares in np.random.default_rng(0).uniform(-1, 1, (20, 7)):
        stop = stop_from(planner.world(), Start(LEFT, shares * limits.velocity, np.zeros(7)))
        assert (np.abs(dense(stop, 1)) <= limits.velocity).all() and (
            np.abs(dense(stop, 2)) <= limits.acceleration + 1e-6
        ).all()
        assert stop.velocities[0] == pytest.approx(shares * limits.velocity) and not stop.velocities[-1].any()
