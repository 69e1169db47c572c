"""A running motion is not stopped by what it was planned to touch, and is by anything else."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.supervisor.path_check import accepted_contacts, first_block
from komo_ros.supervisor.path_monitor import replan_request
from komo_ros.trajectory.trajectory import sub_trajectory

from support import LEFT, RIGHT, pose_at
from support.resting import gantry, glide, part, table

HOP = [(-0.2, 0, -1e-3), (0, 0, 0.1), (0.2, 0, -1e-3)]


def block(points, now, since=0.0, planned=None, lead_in=None, **parameters):
    planner, trajectory = gantry(), glide(*points)
    world = planner.world(komo.Scene(planned or [part(), table()]))
    accepted = accepted_contacts(world, komo.Parameters(**parameters), trajectory)
    if lead_in:
        trajectory, accepted = glide(lead_in, *points), accepted._replace(lead_in=10.0 - 1e-9)
    return first_block(planner.world(komo.Scene(now)), trajectory, since, lambda: None, accepted)


@pytest.mark.parametrize("required", [0.0, 0.05])
@pytest.mark.parametrize("since", [0.0, 0.5, 3.0, 10.0, 18.0, 19.9, 20.0])
def test_its_own_table_does_not_stop_it(since, required):
    assert block(HOP, [part(), table()], since, required_clearance=required) is None
    assert block(HOP, [part(), table(top=5e-4)], since, required_clearance=required) is None


def test_something_new_under_the_goal_stops_it_however_shallow():
    mat = komo.Obstacle("mat", komo.Box((0.1, 0.1, 0.002)), komo.Pose((0.2, 0, -0.001)))
    s, why, pair = block(HOP, [part(), table(), mat], 1.0)
    assert "'mat'" in why and "mat" in pair and 18.8 < s < 18.95  # the part gets down to it at 18.948 s


def test_a_table_that_rose_too_far_stops_it_before_the_touch():
    s, why, pair = block(HOP, [part(), table(top=0.0495)], 8.0)
    assert "'table'" in why and "table" in pair and 14.97 < s < 15.0


def test_a_table_that_moved_after_the_part_left_it_does_not():
    assert block(HOP[:2], [part(), table(top=0.01)], 8.0) is None


def test_something_new_within_the_clearance_stops_it():
    ball = komo.Obstacle("ball", komo.Sphere(0.01), komo.Pose((0, 0.1, 0.3)))  # 4 cm from the body at the top
    assert block(HOP, [part(), table(), ball], 1.0) is None
    assert "required_clearance" in block(HOP, [part(), table(), ball], 1.0, required_clearance=0.05).why


def test_backing_out_is_not_stopped():
    points, top = [(0, 0, 0), (0, 0, 0.1)], [table(top=0.151)]
    assert block(points, top, 0.3, top, escape_depth=0.002) is None
    assert block(points, top, 0.3, top).s == 0.3


def test_being_led_in_to_a_resting_start_does_not_stop_it():
    assert block(HOP, [part(), table()], lead_in=(-0.2, 0, -5e-4)) is None
    assert block(HOP[1:], [part(), table()], lead_in=(0, 0, -5e-4)).s == 0


def test_a_block_is_placed_just_before_the_first_touch(planner):
    swing = komo.move_to(planner, LEFT, joints=RIGHT).trajectory
    world = planner.world(komo.Scene([komo.Obstacle("ball", komo.Sphere(0.05), pose_at(planner, (LEFT + RIGHT) / 2))]))
    touch = next(time for time in np.arange(0, swing.duration, 1e-3) if world.contact(swing.sample(time)))
    s, why, pair = first_block(world, swing, 0.1, lambda: None)
    assert touch - 0.025 < s < touch and "'ball'" in why and "ball" in pair
    assert first_block(world, swing, 0.8 * swing.duration, lambda: None) is None


def test_a_replan_keeps_only_what_is_left_of_a_depart(planner):
    up = komo.Straight((0, 0, 1), 0.1, "world")
    request = komo.Request(LEFT, komo.PoseGoal("tool", pose_at(planner, RIGHT), depart=up))
    running = planner.plan(request).trajectory
    early, late = (sub_trajectory(running, 0, share * running.duration) for share in (0.1, 0.6))
    risen = pose_at(planner, early.positions[-1]).position[2] - pose_at(planner, LEFT).position[2]
    rests = [replan_request(planner.world(), request, prefix, running) for prefix in (early, late)]
    assert 0 < risen < 0.1 and rests[0].goal.depart.distance == pytest.approx(0.1 - risen, abs=1e-4)
    assert rests[1].goal.depart is None and planner.plan(rests[1]).success
