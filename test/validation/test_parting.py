"""The validator on touches at the ends, with motions whose depth is known exactly."""

import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import komo_ros as komo

from support import urdf
from support.resting import HALF, as_mesh, gantry, glide, part, table

KINDS = [
    ("box", "box"),
    ("cylinder", "cylinder"),
    ("box", "mesh"),
    ("mesh", "mesh"),
    ("mesh", "box"),
    ("cylinder", "cloud"),
    ("mesh", "cloud"),
]
SPINDLE = [
    *map(urdf.link, ("base", "hub")),
    urdf.link("body", urdf.collision(urdf.BALL, (0, 0, 0.2))),
    urdf.joint("turn", "base", "hub"),
    urdf.joint("z", "hub", "body", "prismatic", span=(-1, 1)),
]


def up(*heights):
    return glide(*[(0, 0, z) for z in heights])


def judged(trajectory, *obstacles, **parameters):
    return gantry().validate(trajectory, komo.Scene(obstacles or [part(), table()]), parameters=parameters)


@pytest.mark.parametrize(("held", "support"), KINDS)
def test_the_depth_may_only_fall_on_leaving_and_only_rise_on_arriving(held, support):
    things = part(held), table(support)
    for heights in ((0, 0.1), (-1e-3, 0.1), (-1.9e-3, -1e-3, 0.1), (-1e-3, 0.01, -1.5e-3)):
        assert judged(up(*heights), *things).success, heights
        assert judged(up(*heights[::-1]), *things).success, heights
    for heights in ((-1e-3, -1.2e-3, 0.1), (0, -2e-4, 0.1), (-1.5e-3, -5e-4, -1e-3, 0.1), (-1e-3, 1e-3, -1e-4, 0.1)):
        for way in (1, -1):
            result = judged(up(*heights[::way]), *things)
            assert result.status == komo.Status.NO_SOLUTION and result.contact == ("part", "table"), heights
    assert not judged(up(0.1, -2.2e-3), *things).success
    assert not judged(up(0.1, -1e-4, 0.1), *things).success


@pytest.mark.parametrize(("held", "support"), KINDS)
def test_a_refusal_gives_the_depth_and_a_value_that_allows_it(held, support):
    scene = komo.Scene([part(held), table(support)])
    result = gantry().check_state([0, 0, -0.008], scene)
    assert result.status == komo.Status.START_IN_COLLISION
    assert "'part' touches 'table', 8 mm deep; resting_depth is 0.002 m, and 0.0081 would" in result.message
    assert gantry().check_state([0, 0, -0.008], scene, parameters={"resting_depth": 0.0081}).success
    assert pickle.loads(pickle.dumps(result)).contact == ("part", "table")


def test_no_resting_depth_allows_no_touch():
    assert judged(up(0, 0.1), resting_depth=0).status == komo.Status.START_IN_COLLISION
    assert not judged(up(0.1, 0), resting_depth=0).success


def test_a_part_is_not_dragged_from_one_rest_to_the_next():
    assert "'part' does not part from 'table'" in judged(glide((0, 0, -1e-3), (0.1, 0, -1e-3))).message
    assert judged(up(-1e-3, -1e-3)).success


@pytest.mark.parametrize(("held", "support"), KINDS)
@pytest.mark.parametrize("depth", [0, 1.5e-3])
def test_a_part_travels_five_millimetres_and_twice_its_depth_at_most_while_it_touches(held, support, depth):
    things, most = (part(held), table(support)), 5e-3 + 2 * depth
    for way, end in ((1, "start"), (-1, "end")):

        def drag(*xs, way=way):
            return judged(glide(*[*[(x, 0, -depth) for x in (0, *xs)], (xs[-1], 0, 0.1)][::way]), *things)

        assert drag(most - depth - 2e-3).success
        assert f"'part' does not part from 'table' within {1e3 * most:g} mm of the {end}" in drag(most + 1e-4).message
        assert not drag(0.3 * most, 0, 0.3 * most, 0).success


def test_a_part_is_not_turned_on_the_spot():
    planner = komo.Planner(komo.load_robot(urdf.robot(*SPINDLE)))

    def turned(angle):
        points, rest = [(0, -1e-3), (angle, -1e-3), (angle, 0.1)], np.zeros((3, 2))
        trajectory = komo.Trajectory(planner.joint_names, [0, 10, 20], points, rest, rest)
        return planner.validate(trajectory, komo.Scene([part(), table()]))

    assert turned(0.1).success and "may slide" in turned(0.3).message  # its corners are 28 mm from the axis


def test_a_link_does_not_scrape_along_what_it_backs_out_of():
    def scraped(x):
        return judged(glide((0, 0, 0), (x, 0, 0), (x, 0, 0.1)), table(top=0.151), escape_depth=0.002)

    assert scraped(0.003).success and scraped(0.01).contact == ("body", "table")


def test_a_part_that_rests_in_a_narrow_pocket_does_not_touch_its_walls_on_the_way_out():
    walls = [((0.02, 0.1, 0.06), (side * (HALF + 0.0102), 0, 0.03)) for side in (1, -1)]
    pocket = komo.Obstacle("pocket", as_mesh(((0.1, 0.1, 0.02), (0, 0, -0.01)), *walls))
    assert judged(up(-1.9e-3, 0.1), part(), pocket).success


@pytest.mark.parametrize("count", [2, 3])
def test_a_part_is_not_forced_between_jaws_even_by_a_little(count):
    def between(overlap):
        turns = [Rotation.from_rotvec((0, 0, 2 * np.pi * k / count)) for k in range(count)]
        poses = [komo.Pose(turn.apply((HALF + 0.005 - overlap, 0, -0.007)), turn.as_quat()) for turn in turns]
        jaws = [komo.Obstacle(f"jaw{k}", komo.Box((0.01, 0.01, 0.02)), pose) for k, pose in enumerate(poses)]
        return part("cylinder"), *jaws  # they reach 3 mm up the part

    assert judged(up(0.1, 0), *between(0)).success and not judged(up(0.1, 0), *between(5e-4)).success
    result = gantry().plan(komo.Request([0, 0, 0.1], komo.JointGoal([0, 0, 0]), scene=komo.Scene(between(5e-4))))
    assert result.status == komo.Status.GOAL_IN_COLLISION and "from opposite sides" in result.message


def test_a_bounce_within_one_piece_is_seen():
    # z = -0.001 + 0.08 s (0.5 - s)^2: up by 1.5 mm, and back to the first depth half way.
    z = np.polynomial.Polynomial([0, 0.08]) * np.polynomial.Polynomial([0.5, -1]) ** 2 - 1e-3
    rows = [[(0, 0, z.deriv(k)(s) / 10**k) for s in (0, 1)] + [(0, 0, 0.1 * (k == 0))] for k in range(3)]
    assert judged(komo.Trajectory(gantry().joint_names, [0, 10, 20], *rows)).contact == ("part", "table")


@pytest.mark.parametrize("thickness", [0, 2e-4])
def test_a_thin_part_does_not_pass_through_a_thin_plate(thickness):
    corners = [[-0.1, -0.1, 0], [0.1, -0.1, 0], [0, 0.1, 0]]
    plate = komo.Box((0.2, 0.2, thickness)) if thickness else komo.Mesh(corners, [[0, 1, 2]])
    things = komo.Obstacle("foil", komo.Box((0.02, 0.02, 6e-4)), link="body"), komo.Obstacle("plate", plate)
    assert judged(up(2e-4, 0.05), *things).success and judged(up(-2e-4, -0.05), *things).success
    for heights in ((2e-4, -0.05), (-0.05, 2e-4), (2e-4, -2e-4), (2e-4, 0.01, -0.05), (0.05, -0.05)):
        assert judged(up(*heights), *things).contact == ("foil", "plate"), heights


@pytest.mark.parametrize("one_mesh", [False, True])
def test_a_part_in_a_corner_must_leave_both_sides(one_mesh):
    floor, wall = ((0.6, 0.6, 0.04), (0, 0, -0.02)), ((0.04, 0.6, 0.1), (-HALF - 0.02, 0, 0.04))
    boxes = [komo.Obstacle(f"box{i}", komo.Box(size), komo.Pose(at)) for i, (size, at) in enumerate((floor, wall))]
    things, corner = [part(), *([komo.Obstacle("bin", as_mesh(floor, wall))] if one_mesh else boxes)], (-1e-3, 0, -1e-3)
    assert judged(glide(corner, (0.1, 0, 0.1)), *things).success
    assert "only an allowed pair may slide" in judged(glide(corner, (-1e-3, 0, 0.2)), *things).message
    assert not judged(glide(corner, (-2e-3, 0, 0.2)), *things).success
    assert not judged(glide(corner, (0.1, 0, -1.3e-3), (0.1, 0, 0.1)), *things).success


def test_resting_on_a_mesh_excuses_no_other_side_of_it():
    shelf = komo.Obstacle("shelf", as_mesh(((0.6, 0.6, 0.04), (0, 0, -0.02)), ((0.6, 0.6, 0.002), (0, 0, 0.101))))
    assert judged(up(-1e-3, 0.05), part(), shelf).success
    assert judged(up(-1e-3, 0.0601, 0.05), part(), shelf).contact == ("part", "shelf")


def test_a_part_inside_a_closed_mesh_does_not_rest():
    block = komo.Obstacle("block", as_mesh(((0.3, 0.3, 0.2), (0, 0, 0))))
    assert gantry().check_state([0, 0, 0], komo.Scene([part(), block])).contact == ("part", "block")


def test_a_link_backs_out_only_if_asked_and_only_at_the_start():
    top = table(top=0.151)  # the ball is a millimetre in it
    assert "'body' touches 'table', 1 mm deep; escape_depth is 0 m" in judged(up(0, 0.1), top).message
    assert judged(up(0, 0.1), top, escape_depth=0.002).success
    assert not judged(up(0, 0.1), top, escape_depth=0.0005).success
    for heights in ((0, -3e-4, 0.1), (0.1, 0), (0, 0.1, 0), (0, 5e-4), (0, 0)):
        assert judged(up(*heights), top, escape_depth=0.002).contact == ("body", "table"), heights


@pytest.mark.parametrize("support", ["box", "mesh", "cloud"])
@pytest.mark.parametrize("required", [0.03, 0.3])
def test_the_required_clearance_holds_at_every_instant(support, required):
    things = part(), table(support)
    result = judged(up(0.5, required + 1e-4, 0.5), *things, required_clearance=required)
    assert result.success and required <= result.clearance <= required + 1e-4
    assert "required_clearance" in judged(up(0.5, required - 1e-4, 0.5), *things, required_clearance=required).message
    result = judged(up(0.02, 0.5), *things, required_clearance=required)
    assert result.status == komo.Status.START_IN_COLLISION and "mm from 'table', and required_" in result.message


def test_the_clearance_counts_for_an_obstacle_that_is_out_of_reach():
    far = komo.Obstacle("far", komo.Sphere(0.05), komo.Pose((1.9, 1.9, 2.1)))
    assert judged(glide((0, 0, 0), (1, 1, 1)), far, required_clearance=1).success
    near = komo.Obstacle("far", komo.Sphere(0.05), komo.Pose((1.5, 1.5, 1.7)))
    assert judged(glide((0, 0, 0), (1, 1, 1)), near, required_clearance=1).contact == ("body", "far")


def test_a_resting_part_must_reach_the_clearance_and_then_keep_it():
    assert judged(up(-1e-3, 0.1), required_clearance=0.05).success
    assert judged(up(1e-3, 0.06, -1e-3), required_clearance=0.05).success
    assert "does not get required_clearance" in judged(up(0, 0.04, 0), required_clearance=0.05).message
    assert not judged(up(0, 0.06, 0.04, 0.1), required_clearance=0.05).success
    assert not judged(up(0, 0.06, 0.04, 0.06, 0), required_clearance=0.05).success
    assert not judged(up(0, 0.02, -1e-4, 0.1), required_clearance=0.05).success


def test_an_allowed_pair_needs_no_clearance():
    scene = komo.Scene([part(), table()], allowed=[("part", "table")])
    assert gantry().validate(up(0.01, -0.01), scene, parameters={"required_clearance": 0.05}).success


def test_a_start_that_is_moving_deeper_is_refused():
    def ramp(change):
        speed = (0, 0, change / 10)
        rows = [(0, 0, -1e-3), (0, 0, -1e-3 + change), (0, 0, 0.1)], [speed, speed, (0, 0, 0)], np.zeros((3, 3))
        return komo.Trajectory(gantry().joint_names, [0, 10, 20], *rows)

    assert judged(ramp(3e-4)).success
    assert judged(ramp(-3e-4)).contact == ("part", "table")


def test_the_way_out_of_a_closed_mesh_does_not_lead_into_it():
    grain = komo.Obstacle("grain", komo.Box((1e-3, 1e-3, 1e-3)), komo.Pose((0.01, 0.03, 5e-4)), "body")
    assert judged(up(-8e-4, 0.1), grain, table("mesh")).success
    assert "0.8 mm deep" in judged(up(-8e-4, -0.01), grain, table("mesh"), resting_depth=5e-4).message
