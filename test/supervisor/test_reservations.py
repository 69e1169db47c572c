"""The proof for paths that run at once, and the boxes of a swept volume, against Pinocchio and Coal on a grid."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.collision.geometry.bvh_cache import never_cancelled
from komo_ros.supervisor.request import ResolvedRequest
from komo_ros.supervisor.reservations import Reservation, WholeRobot, led_in, merged
from komo_ros.supervisor.swept_volume import SweptBoxes
from komo_ros.trajectory.trajectory import sub_trajectory

from support.arms import place, robot
from support.oracle import referee

HOME = place("left", "home") | place("right", "home") | {"lift": 0.0, "left_gripper": 0.0, "right_gripper": 0.0}
NO_SCENE = komo.Scene()


@pytest.fixture(scope="module")
def whole():
    return WholeRobot(robot()[0].default)


def through(group, *points, begin=0.0, **parameters):
    """Return the reservation of a curve through some joint values, which rests only at its ends."""
    names, rows = tuple(points[0]), np.array([[*point.values()] for point in points], float)
    rates = np.zeros((2, *rows.shape))
    rates[0, 1:-1] = (rows[2:] - rows[:-2]) / 1.4
    resolved = ResolvedRequest(robot()[0].named(group), komo.Request(HOME, parameters=parameters))
    return Reservation(group, [resolved], komo.Trajectory(names, begin + 0.7 * np.arange(len(rows)), rows, *rates))


def grid(reservations, count):
    """Return the joints at all combinations of so many times on each path."""
    times = np.array(
        [*itertools.product(*(np.linspace(r.passed, r.trajectory.times[-1], count) for r in reservations))]
    )
    state = {name: np.full(len(times), value) for name, value in HOME.items()}
    for each, column in zip(reservations, times.T, strict=True):
        state |= dict(zip(each.joints, each.trajectory.sample(column).T, strict=True))
    return state


def between_arms(state):
    """Return the least distance of the left arm from the right one, if that is under 10 cm."""
    pairs = referee.Snapshots(robot()[1], NO_SCENE, state, list(state)).near_pairs(0.1)
    apart = (pair for pair in pairs if len({name.split("_")[0] for name in pair.names}) == 2)
    return min((pair.distances(0.1).min() for pair in apart), default=0.1)


def test_paths_are_proven_apart_exactly_if_no_two_places_on_them_come_near(whole):
    random, verdicts = np.random.default_rng(0), []
    for _ in range(16):
        both = []
        for side in ("left", "right"):
            near = {name: q + random.normal(0, 0.25) for name, q in place(side, "middle", 0.1).items()}
            ends = [{name: q + random.normal(0, 0.2) for name, q in place(side, "home").items()} for _ in range(2)]
            both.append(through(f"{side}_arm", ends[0], near, ends[1], begin=random.uniform(-1, 1)))
        conflict = whole.collision(
            NO_SCENE, HOME, {each: each.rest() for each in both}, never_cancelled, with_margins=True
        )
        if conflict:
            there = {
                name: [q]
                for r, t in conflict.times.items()
                for name, q in zip(r.joints, r.trajectory.sample(t), strict=True)
            }
            assert between_arms({name: np.array(there.get(name, [q])) for name, q in HOME.items()}) < 0.012
        else:
            assert between_arms(grid(both, 25)) > 0.01
        verdicts.append(conflict is None)
    assert 4 <= sum(verdicts) <= 12


def test_the_way_is_free_from_one_place_on_however_the_times_of_the_rest_are_rounded(whole):
    def planned(side, name, others):
        planner, request = (
            robot()[0].named(f"{side}_arm"),
            komo.Request(HOME | others, komo.JointGoal(place(side, name))),
        )
        return Reservation(
            side, [ResolvedRequest(planner, request)], led_in(planner, planner.plan(request).trajectory, HOME)
        )

    passes, arrives = planned("left", "across", {}), planned("right", "middle", place("left", "across"))
    is_in_the_way = []
    for share in np.linspace(0.3, 0.8, 200):
        passes.passed = share * passes.trajectory.times[-1]
        is_in_the_way.append(bool(whole.conflict(NO_SCENE, HOME, arrives, [passes], never_cancelled)))
    assert is_in_the_way == sorted(is_in_the_way, reverse=True) and is_in_the_way[0] and not is_in_the_way[-1]


def test_a_cut_beside_a_point_moves_by_milliseconds_and_not_by_a_piece():
    rest = np.zeros((3, 1))
    path = komo.Trajectory(("x",), np.arange(3.0), np.arange(3.0)[:, None], rest, rest)
    cuts = 1 + np.linspace(-0.01, 0.01, 81)
    begins = np.array([sub_trajectory(path, cut, 2.0).times[0] for cut in cuts])
    ends = np.array([sub_trajectory(path, 0.0, cut).times[-1] for cut in cuts])
    for moved, outwards in ((begins, cuts - begins), (ends, ends - cuts)):
        assert (np.diff(moved) >= 0).all() and -1e-9 <= outwards.min() <= outwards.max() <= 0.004


def test_arms_may_pass_within_centimetres_but_keep_the_required_clearance_and_free_what_is_passed(whole):
    def passing(side, **parameters):
        return through(
            f"{side}_arm", place(side, "home"), place(side, "middle", 0.29), place(side, "home"), **parameters
        )

    left, right = passing("left"), passing("right")
    gap = between_arms(grid([left, right], 25))
    assert 0.015 < gap < 0.04
    assert not whole.conflict(NO_SCENE, HOME, right, [left], never_cancelled)
    careful = passing("left", required_clearance=gap + 0.002)
    assert whole.conflict(NO_SCENE, HOME, careful, [right], never_cancelled)
    assert whole.conflict(NO_SCENE, HOME, right, [careful], never_cancelled)
    careful.passed = 1.0
    assert not whole.conflict(NO_SCENE, HOME, right, [careful], never_cancelled)


def test_a_pair_that_three_motions_move_is_proven_for_all_three(whole):
    """The speck is where a finger comes only with the lift up, the arm swung and the gripper closed."""
    motions = [
        through("lift", {"lift": 0}, {"lift": 0.2}),
        through("left_arm", place("left", "home"), place("left", "home") | {"left_joint4": 1.2}),
        through("left_gripper", {"left_gripper": 0}, {"left_gripper": 0.04}),
    ]
    state = grid(motions, 2)
    finger = referee.Snapshots(robot()[1], NO_SCENE, state, list(state)).poses("left_left_finger")[-1]
    speck = komo.Obstacle("speck", komo.Sphere(0.001), komo.Pose((finger @ (0.0095, 0, 0.05, 1))[:3]))
    scene = komo.Scene(
        [speck],
        allowed=[("speck", link.name) for link in robot()[0].default.robot.links if link.name != "left_left_finger"],
    )
    for first, second in itertools.permutations(motions, 2):
        assert not whole.conflict(scene, HOME, first, [second], never_cancelled)
    for k, new in enumerate(motions):
        assert whole.conflict(scene, HOME, new, motions[:k] + motions[k + 1 :], never_cancelled)


def test_the_way_from_where_the_arm_rests_to_the_start_of_its_plan_is_reserved_too():
    planned = through("left_arm", place("left", "home"), place("left", "out")).trajectory
    reserved = led_in(robot()[0].default, planned, HOME | {"left_joint1": -0.008})
    assert reserved.positions[0, 0] == -0.008 and reserved.sample(0.3) == pytest.approx(planned.sample(0.3))


def test_motions_that_load_the_same_joint_take_turns(whole):
    lift, arm = (
        through("lift", {"lift": 0}, {"lift": 0.1}),
        through("left_arm", place("left", "home"), place("left", "out")),
    )
    for mass in (0.0, 1.0):
        scene = komo.Scene([komo.Obstacle("load", komo.Sphere(0.01), link="left_tool", mass=mass)])
        assert bool(whole.conflict(scene, HOME, arm, [lift], never_cancelled)) == bool(mass)


def test_merged_scenes_have_every_obstacle_and_allow_only_what_all_allow():
    lying, table = komo.Obstacle("part", komo.Sphere(0.1)), komo.Obstacle("table", komo.Box((1, 1, 1)))
    held = replace(lying, link="left_tool")
    scene = merged(
        [komo.Scene([table, lying], allowed=[("a", "b"), ("c", "d")]), komo.Scene([table, held], allowed=[("b", "a")])]
    )
    assert [each.link for each in scene.obstacles] == [None, None, "left_tool"] and scene.allowed == (("a", "b"),)


@pytest.mark.parametrize("servo", ["left_arm", "right_arm"])
def test_the_boxes_hold_every_finger_wherever_its_gripper_and_its_arm_are(whole, servo):
    gripper = through("right_gripper", {"right_gripper": 0}, {"right_gripper": 0.04})
    arm = through("right_arm", place("right", "back"), place("right", "home"), place("right", "middle"))
    moving = [gripper, arm] if servo == "left_arm" else [gripper]
    volume, counts = SweptBoxes(1, whole, NO_SCENE, HOME, gripper, moving, robot()[0].joints_of(servo)), []
    for arm.passed in (0.0, 0.9):
        boxes, state = volume.sweep(moving).obstacles, grid([gripper, arm], 30)
        world = referee.Snapshots(robot()[1], komo.Scene(boxes), state, list(state))
        corners = np.array([*itertools.product((-0.01, 0.01), (-0.005, 0.005), (0, 0.08), (1,))]).T
        for finger in ("right_left_finger", "right_right_finger"):
            inside = [
                (
                    np.abs(world.poses_in(finger, box.name) @ corners)[:, :3].max(axis=2)
                    <= np.array(box.shape.size) / 2
                ).all(axis=1)
                for box in boxes
            ]
            assert np.any(inside, axis=0).all()
        assert max(np.prod(box.shape.size) for box in boxes) < 0.01
        counts.append(len(boxes))
    assert counts[1] < counts[0] or servo == "right_arm"
    assert not volume.sweep([]).obstacles
