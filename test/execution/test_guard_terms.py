"""A running motion is not stopped by what it was planned to touch, and is by anything else."""

import pytest

import komo_ros as komo
from komo_ros.execution.path_check import accepted_contacts, first_block

from support.resting import gantry, glide, part, table

HOP = [(-0.2, 0, -1e-3), (0, 0, 0.1), (0.2, 0, -1e-3)]


def block(points, now, since=0.0, planned=None, lead_in=None, **parameters):
    planner, trajectory = gantry(), glide(*points)
    world = planner.world(komo.Scene(planned or [part(), table()]))
    terms = accepted_contacts(world, komo.Parameters(**parameters), trajectory)
    if lead_in:
        trajectory, terms = glide(lead_in, *points), terms._replace(lead_in=10.0 - 1e-9)
    return first_block(planner.world(komo.Scene(now)), trajectory, since, lambda: None, terms)


@pytest.mark.parametrize("required", [0.0, 0.05])
@pytest.mark.parametrize("since", [0.0, 0.5, 3.0, 10.0, 18.0, 19.9, 20.0])
def test_its_own_table_does_not_stop_it(since, required):
    assert block(HOP, [part(), table()], since, required_clearance=required) is None
    assert block(HOP, [part(), table(top=5e-4)], since, required_clearance=required) is None


def test_something_new_under_the_goal_stops_it_however_shallow():
    mat = komo.Obstacle("mat", komo.Box((0.1, 0.1, 0.002)), komo.Pose((0.2, 0, -0.001)))
    place, why = block(HOP, [part(), table(), mat], 1.0)
    assert "'mat'" in why and 18.8 < place < 18.95  # the part gets down to it at 18.948 s


def test_a_table_that_rose_too_far_stops_it_before_the_touch():
    place, why = block(HOP, [part(), table(top=0.0495)], 8.0)
    assert "'table'" in why and 14.97 < place < 15.0


def test_a_table_that_moved_after_the_part_left_it_does_not():
    assert block(HOP[:2], [part(), table(top=0.01)], 8.0) is None


def test_something_new_within_the_clearance_stops_it():
    ball = komo.Obstacle("ball", komo.Sphere(0.01), komo.Pose((0, 0.1, 0.3)))  # 4 cm from the body at the top
    assert block(HOP, [part(), table(), ball], 1.0) is None
    assert "required_clearance" in block(HOP, [part(), table(), ball], 1.0, required_clearance=0.05).why


def test_backing_out_is_not_stopped():
    points, top = [(0, 0, 0), (0, 0, 0.1)], [table(top=0.151)]
    assert block(points, top, 0.3, top, escape_depth=0.002) is None
    assert block(points, top, 0.3, top).place == 0.3


def test_being_led_in_to_a_resting_start_does_not_stop_it():
    assert block(HOP, [part(), table()], lead_in=(-0.2, 0, -5e-4)) is None
    assert block(HOP[1:], [part(), table()], lead_in=(0, 0, -5e-4)).place == 0
