"""Cartesian paths, blends and tool speeds, against Pinocchio and Coal."""

import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Box, Obstacle, Pose, PoseGoal, Request, Scene, Sphere, Status, Task, maps

from support import LEFT, RIGHT, WALLED, pose_at, urdf
from support.oracle import Oracle
from support.tool_paths import BENT, DOWN, SQUARE, assert_follows, shifted, six_axes, traced

FINGERS = ["hand", "left_finger", "right_finger"]


def rig(text, **more_limits):
    names, each = komo.load_robot(text).group_joints(None), {"has_acceleration_limits": True, "max_acceleration": 8.0}
    limits = {"joint_limits": {name: each | more_limits for name in names}}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "limits.json")).write_text(json.dumps(limits))
        robot = komo.load_robot(text, joint_limits=path)
    planner = komo.Planner(robot, parameters={"deadline": 120})
    return planner, Oracle(planner, text)


@pytest.fixture(scope="module")
def seven(planner):
    return planner, Oracle(planner)


@pytest.fixture(scope="module")
def six():
    return rig(six_axes())


def followed(arm, start, goal, scene=None, **more):
    """Plan, check the path and the safety, and return the result with what `traced` gives."""
    planner, oracle = arm
    result = planner.plan(Request(start, goal, scene=scene or Scene(), **more))
    times, poses, speeds = traced(oracle, result, goal.frame)
    oracle.assert_safe(result, scene, samples=60)
    assert_follows(poses, goal)
    assert speeds.max() <= (goal.tool_speed or np.inf)
    return result, times, poses, speeds


def between_ramps(times, speeds, ramp=0.35):
    return speeds[(times[1:] > ramp) & (times[1:] < times[-1] - ramp)]


def share_named(result):
    assert result.trajectory is None
    return int(re.search(r"past (\d+) %", result.message)[1])


@pytest.mark.parametrize("seed", range(8))
def test_random_legs_are_followed_among_obstacles(seed, seven, six):
    random, (arm, start) = np.random.default_rng(seed), ((seven, DOWN), (six, BENT))[seed % 2]
    here = pose_at(arm[0], start)
    *through, last = (
        shifted(here, random.uniform(-0.1, 0.1, 3), random.normal(0, 0.15, 3)) for _ in range(1 + seed // 2)
    )
    scene = Scene([Obstacle("ball", Sphere(0.05), shifted(here, (0, random.choice([-0.27, 0.27]), 0)))])
    options = {"blend": random.choice([0, 0.01, 0.05]), "align_axes": random.choice([0, 4, 7, 7])}
    followed(arm, start, PoseGoal("tool", last, cartesian=True, through=through, **options), scene)


def test_a_corner_is_a_stop_without_a_blend_and_is_passed_at_speed_with_one(seven):
    here = pose_at(seven[0], DOWN)
    corners = [shifted(here, offset) for offset in SQUARE]
    _, times, _, speeds = followed(seven, DOWN, PoseGoal("tool", here, through=corners, tool_speed=0.1))
    assert between_ramps(times, speeds).min() < 0.003 and np.median(speeds) > 0.099
    _, times, _, speeds = followed(seven, DOWN, PoseGoal("tool", here, through=corners, tool_speed=0.1, blend=0.02))
    assert between_ramps(times, speeds).min() > 0.095


@pytest.mark.parametrize(("count", "blend", "noise"), [(80, 0, 0), (5000, 0, 1e-6), (5000, 0.005, 5e-5)])
def test_a_curve_of_many_poses_is_run_at_an_even_speed(count, blend, noise, seven):
    here, angles = pose_at(seven[0], DOWN), np.linspace(0, 2 * np.pi, count + 2)[1:-1]
    offsets = 0.08 * np.column_stack([np.cos(angles) - 1, np.sin(angles), 0.2 * np.sin(2 * angles)])
    offsets += np.random.default_rng(0).normal(0, noise, offsets.shape)
    through = [Pose(here.position + offset, here.orientation) for offset in offsets]
    result, times, _, speeds = followed(
        seven, DOWN, PoseGoal("tool", here, through=through, blend=blend, tool_speed=0.05)
    )
    assert between_ramps(times, speeds).min() > 0.0475 and len(result.trajectory.times) < 600


def test_a_turn_on_the_spot_is_a_leg_too(six):
    here = pose_at(six[0], BENT)
    turned = shifted(here, (0, 0, 0), (0, 0, 1))
    goal = PoseGoal("tool", shifted(turned, (0, 0.1, 0)), through=[here, turned, turned])
    _, poses, _ = traced(six[1], six[0].plan(Request(BENT, goal)))
    moved = np.linalg.norm(poses[:, :3, 3] - here.position, axis=1) > 1e-3
    assert moved.any() and np.abs(poses[moved, :3, :3] - turned.matrix[:3, :3]).max() < 5e-3


@pytest.mark.parametrize("miss", [0.05, 0.01, 1e-3, 0])
@pytest.mark.parametrize("kind", [{"cartesian": True}, {"straight_line": True, "keep_orientation": True}])
def test_near_a_singularity_the_path_is_kept_and_the_motion_slows(miss, kind, six):
    planner, singular = six[0], np.array([0, 0.3, 1.3, 0, 0, 0])
    middle = shifted(pose_at(planner, singular), (0, 0.4 * miss, 0))
    near = planner.inverse_kinematics(
        Request([0, 0.3, 1.1, 0, 0.2, 0], PoseGoal("tool", shifted(middle, (0, 0, 0.08))))
    )
    goal = PoseGoal("tool", shifted(middle, (0, 0, -0.08)), tool_speed=0.1, **kind)
    result, times, _, speeds = followed(six, near.state, goal)
    assert result.trajectory.duration < 5 and speeds.max() > 0.095
    assert miss != 0.01 or between_ramps(times, speeds).min() < 0.02
    if miss == 0.01 and goal.cartesian:
        named = float(re.search(r"slows to (\S+) m/s", speed_warnings(result)[0])[1])
        assert named == pytest.approx(between_ramps(times, speeds).min(), abs=1e-3)


@pytest.mark.parametrize("side", [1e-4, 4e-4, 1.5e-3])
def test_a_line_within_the_tolerances_of_a_singularity_passes_it_with_no_flip(side, six):
    start, end = ([0, 0.3, 1.3, 0, wrist, 0] for wrist in (0.4, -0.4))
    goal = PoseGoal("tool", shifted(pose_at(six[0], end), (0, side, 0)), cartesian=True)
    assert np.abs(followed(six, start, goal)[0].trajectory.positions[:, 3]).max() < 0.3


def scara(elbow_span=(-3, 3), mount_roll=0.0):
    return urdf.robot(
        *map(urdf.link, ("base", "upper", "lower", "quill")),
        urdf.link("tool", urdf.collision(urdf.BALL)),
        urdf.joint("shoulder", "base", "upper"),
        urdf.joint("elbow", "upper", "lower", xyz=(0.3, 0, 0), span=elbow_span),
        urdf.joint("wrist", "lower", "quill", xyz=(0.3, 0, 0)),
        urdf.joint("mount", "quill", "tool", "fixed", rpy=(mount_roll, 0, 0)),
    )


@pytest.mark.parametrize("elbow_span", [(-3, 0.3), (-0.3, 3)])
def test_a_straight_elbow_bends_the_way_that_its_limits_allow(elbow_span):
    followed(rig(scara(elbow_span)), [0, 0, 0], PoseGoal("tool", Pose((0.45, 0, 0)), cartesian=True))


@pytest.mark.parametrize(("roll", "is_within"), [(0.0016, True), (0.0028, True), (0.006, False)])
def test_an_arm_of_few_joints_may_miss_the_orientation_within_its_tolerance(roll, is_within):
    arm, start = rig(scara(mount_roll=roll)), [-0.5, 1.2, -0.7]
    goal = PoseGoal("tool", Pose((0.3, 0.3, 0)), cartesian=True)
    if is_within:
        followed(arm, start, goal)
    else:
        assert arm[0].plan(Request(start, goal)).status == Status.GOAL_UNREACHABLE


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("angles", [[np.pi], [3.14], [-3.14], [np.pi, 0, -np.pi, 0]])
def test_a_half_turn_goes_the_way_that_the_limits_allow(angles, side):
    planner, oracle = rig(six_axes(last_span=sorted((-0.5 * side, 3.5 * side))))
    *through, last = (shifted(pose_at(planner, BENT), (0, 0, 0), (0, 0, angle)) for angle in angles)
    result = planner.plan(Request(BENT, PoseGoal("tool", last, cartesian=True, through=through)))
    poses = traced(oracle, result, count=100)[1]
    assert np.ptp(poses[:, :3, 2:], axis=0).max() < 5e-4 and np.abs(poses[-1] - last.matrix).max() < 5e-3
    assert (side * result.trajectory.positions[:, 5]).max() == pytest.approx(np.pi, abs=5e-3)


def test_a_turn_well_short_of_a_half_is_not_reversed():
    planner = rig(six_axes(last_span=(-0.5, 3.5)))[0]
    there = pose_at(planner, [*BENT[:5], -3.1])
    assert "'j6' is at its limit" in planner.plan(Request(BENT, PoseGoal("tool", there, cartesian=True))).message


@pytest.mark.parametrize("spin", [0.3, 2.0])
def test_a_free_turn_at_the_start_puts_no_stop_into_a_seam(spin, six):
    planner, centre = six[0], shifted(pose_at(six[0], BENT), (-0.06, 0, 0))
    first, *through, last = (
        shifted(shifted(centre, 0.06 * np.array([np.cos(a), np.sin(a), 0]), (0, 0.4, 0)), (0, 0, 0), (0, 0, a))
        for a in np.linspace(0, 1.5, 19)
    )
    start = planner.inverse_kinematics(Request(BENT, PoseGoal("tool", first))).state
    start = {**start, "j6": start["j6"] + spin}
    goal = PoseGoal("tool", last, through=through, align_axes=4, tool_speed=0.02)
    result, times, _, speeds = followed(six, start, goal)
    assert between_ramps(times, speeds).min() > 0.019 and not speed_warnings(result)


def test_a_single_axis_takes_the_shortest_arc_however_the_pose_is_turned_about_it(six):
    there = shifted(shifted(pose_at(six[0], BENT), (0, 0.1, 0), (0, 0, 2)), (0, 0, 0), (0.5, 0, 0))
    followed(six, BENT, PoseGoal("tool", there, cartesian=True, align_axes=4))


def test_a_free_turn_that_the_poses_give_is_kept_where_it_costs_little(six):
    there = shifted(pose_at(six[0], BENT), (0, 0.3, 0), (0.2, 0, 0.4))
    poses = followed(six, BENT, PoseGoal("tool", there, cartesian=True, align_axes=4))[2]
    assert np.abs(poses[-1] - there.matrix).max() < 1e-3


def test_a_low_jerk_limit_slows_a_path_no_more_than_it_must():
    """With only the jerk limited, the quickest way over a distance d takes (32 d / jerk) ** (1 / 3)."""
    arm = rig(urdf.gantry(), has_jerk_limits=True, max_jerk=1.0)

    def seconds(*points, blend=0.0):
        *through, last = map(Pose, points)
        goal = PoseGoal("body", last, cartesian=True, through=through, blend=blend)
        return followed(arm, [0, 0, 0], goal)[0].trajectory.duration

    assert seconds((0.2, 0, 0)) < 1.15 * (32 * 0.2) ** (1 / 3)
    assert seconds((0.2, 0, 0), (0.2, 0.2, 0), blend=0.05) < 1.25 * seconds((0.2, 0, 0), (0.2, 0.2, 0))


@pytest.mark.parametrize(("blend", "share"), [(0.001, 1.06), (0.005, 1.06), (0.03, 0.97)])
def test_a_blend_does_not_slow_a_hairpin(blend, share, six):
    *through, last = (shifted(pose_at(six[0], BENT), (0.005 * i, 0.1 * (i % 2), 0)) for i in range(1, 4))
    stopping = six[0].plan(Request(BENT, PoseGoal("tool", last, through=through))).trajectory
    blended = followed(six, BENT, PoseGoal("tool", last, through=through, blend=blend))[0].trajectory
    assert blended.duration < share * stopping.duration


def speed_warnings(result):
    return [text for text in result.warnings if "tool_speed" in text]


@pytest.mark.parametrize(
    ("offsets", "options", "parameters", "words"),
    [
        ([(0, 0.2, 0)], {"tool_speed": 0.3}, {}, None),
        (SQUARE, {"tool_speed": 0.05, "blend": 0.02}, {}, None),
        (SQUARE, {"tool_speed": 0.05}, {}, "for want of a blend"),
        ([(0, 0.2, 0)], {"tool_speed": 3.0}, {}, "reaches only"),
        ([(0, 0.2, 0)], {"tool_speed": 0.5, "tool_acceleration": 0.1}, {}, "tool_acceleration"),
        ([(0, 0.2, 0)], {"tool_speed": 0.1}, {"duration": 5}, "duration"),
    ],
)
def test_a_tool_speed_that_is_not_held_gets_a_warning(offsets, options, parameters, words, six):
    *through, last = (shifted(pose_at(six[0], BENT), offset) for offset in offsets)
    goal = PoseGoal("tool", last, cartesian=True, through=through, **options)
    result = six[0].plan(Request(BENT, goal, parameters=parameters))
    assert result.success and [words in text for text in speed_warnings(result)] == [True] * bool(words)


def test_a_slow_beginning_is_not_taken_for_a_ramp():
    arm = rig(scara())
    result = arm[0].plan(Request([0, 0, 0], PoseGoal("tool", Pose((0.2, 0, 0)), cartesian=True, tool_speed=0.3)))
    assert traced(arm[1], result)[2].max() > 0.29 and "slows to" in speed_warnings(result)[0]


def test_the_free_turn_of_an_angled_nozzle_avoids_a_singularity():
    arm = rig(six_axes(nozzle_angle=0.7))
    middle = shifted(pose_at(arm[0], [0, 0.3, 1.3, 0, 0, 0]), (0, 0.004, 0))
    above = PoseGoal("tool", shifted(middle, (0, 0, 0.15)))
    start, slowest = arm[0].inverse_kinematics(Request([0, 0.3, 1.0, 0, 0.3, 0], above)).state, {}
    for axes in (7, 4):
        goal = PoseGoal("tool", shifted(middle, (0, 0, -0.15)), cartesian=True, align_axes=axes, tool_speed=0.08)
        _, times, _, speeds = followed(arm, start, goal)
        slowest[axes] = between_ramps(times, speeds).min()
    assert slowest[7] < 0.02 and slowest[4] > 0.076


def test_the_free_turn_keeps_a_joint_from_its_limit():
    arm = rig(six_axes(last_span=(-0.3, 0.3)))
    there = shifted(pose_at(arm[0], BENT), (0, 0.3, 0))
    refused = arm[0].plan(Request(BENT, PoseGoal("tool", there, cartesian=True)))
    assert "'j6' is at its limit" in refused.message and 48 <= share_named(refused) <= 54
    followed(arm, BENT, PoseGoal("tool", there, cartesian=True, align_axes=4))


def test_the_free_turn_is_made_in_time_for_a_gap(six):
    """A bar across the tool passes between two posts only lengthwise, and meets them square on."""
    here = pose_at(six[0], BENT)
    bar = Obstacle("bar", Box((0.24, 0.02, 0.02)), link="tool", touch_links=["l6"])
    posts = [
        Obstacle(f"post{x}", Box((0.1, 0.02, 0.04)), Pose(np.add(here.position, (x, 0.2, 0)))) for x in (-0.1, 0.1)
    ]
    scene, there = Scene([bar, *posts]), shifted(here, (0, 0.35, 0))
    refused = six[0].plan(Request(BENT, PoseGoal("tool", there, cartesian=True), scene=scene))
    assert "bar" in refused.contact and "post" in refused.message and 50 <= share_named(refused) <= 53
    result, times, _, speeds = followed(
        six, BENT, PoseGoal("tool", there, cartesian=True, align_axes=4, tool_speed=0.05), scene
    )
    assert between_ramps(times, speeds).min() > 0.0475 and result.clearance > 0.004


def test_the_seventh_joint_takes_the_elbow_around_an_obstacle(seven):
    planner, oracle = seven
    goal = PoseGoal("tool", shifted(pose_at(planner, DOWN), (0, 0.35, 0)), cartesian=True)
    plain = planner.plan(Request(DOWN, goal)).trajectory
    elbow = oracle.frames(plain.positions[-1])["forearm"][:3, 3]
    scene = Scene([Obstacle("lamp", Sphere(0.04), Pose(elbow + np.array([-0.04, 0.06, 0])))])
    assert not planner.validate(plain, scene).success
    assert followed(seven, DOWN, goal, scene)[0].clearance > 0.004


def test_a_path_out_of_reach_says_where(six):
    here = pose_at(six[0], BENT)
    result = six[0].plan(Request(BENT, PoseGoal("tool", here, through=[shifted(here, (0.5, 0, 0))])))
    assert result.status == Status.GOAL_UNREACHABLE and "reach" in result.message and "leg 1 of 2" in result.message
    wrist = np.add(here.position, (0, 0, 0.16 - 0.25))
    assert share_named(result) == pytest.approx(100 * (np.sqrt(0.8**2 - wrist[2] ** 2) - wrist[0]), abs=1)


def test_a_path_that_needs_another_posture_names_the_singularity():
    """The shoulder stands beside the first axis, so the arm reaches further one way round than the other."""
    text = urdf.robot(
        *(urdf.link(name) for name in ("base", "turret", "upper", "lower")),
        urdf.link("tool", urdf.collision(urdf.BALL)),
        urdf.joint("pan", "base", "turret", "continuous"),
        urdf.joint("lift", "turret", "upper", "continuous", (-0.2, 0, 0), (0, 1, 0)),
        urdf.joint("elbow", "upper", "lower", "continuous", (0.3, 0, 0), (0, 1, 0)),
        urdf.joint("mount", "lower", "tool", "fixed", (0.3, 0, 0)),
    )
    result = rig(text)[0].plan(
        Request([0, 0.6, -1.2], PoseGoal("tool", Pose((0.6, 0, 0)), align_axes=0, cartesian=True))
    )
    assert "singularity" in result.message and share_named(result) == pytest.approx(34, abs=1)


def test_a_tool_speed_holds_on_a_free_motion(seven):
    planner, oracle = seven
    goal = PoseGoal("tool", pose_at(planner, RIGHT), tool_speed=0.3)
    result = planner.plan(Request(LEFT, goal, scene=WALLED))
    oracle.assert_safe(result, WALLED, samples=60)
    speeds = traced(oracle, result)[2]
    assert speeds.max() <= 0.3 and np.median(speeds) > 0.28


def test_a_duration_slows_a_path_evenly_and_a_short_one_is_refused(six):
    goal = PoseGoal("tool", shifted(pose_at(six[0], BENT), (0, 0.2, 0)), cartesian=True)
    assert followed(six, BENT, goal, parameters={"duration": 4})[0].trajectory.duration == pytest.approx(4)
    assert "too short" in six[0].plan(Request(BENT, goal, parameters={"duration": 0.1})).message


def test_a_task_holds_along_a_path(seven):
    goal = PoseGoal("tool", shifted(pose_at(seven[0], DOWN), (0, 0.25, 0)), cartesian=True)
    locked = Task(maps.JointState(joints=["joint1"]), mode="equality", target=0)
    assert np.abs(followed(seven, DOWN, goal, tasks=[locked])[0].trajectory.positions[:, 0]).max() < 1e-3


@pytest.mark.parametrize(
    ("goal", "request_keys", "words"),
    [
        ({"cartesian": True, "approach": komo.Straight((0, 0, 1), 0.05)}, {}, "approach"),
        ({"through": [Pose()], "straight_line": True}, {}, "straight_line"),
        ({"cartesian": True}, {"start_velocity": [0.1] * 7}, "at rest"),
        ({"tool_speed": 0.01}, {"start_velocity": [0.5] * 7}, "tool_speed is 0.01"),
        ({"through": [Pose((0.01 * k, 0.02 * (k % 2), 0)) for k in range(3000)]}, {}, "blend"),
    ],
)
def test_what_cannot_be_planned_is_refused_by_name(goal, request_keys, words, planner):
    result = planner.plan(Request(LEFT, PoseGoal("tool", pose_at(planner, RIGHT), **goal), **request_keys))
    assert result.status == Status.INVALID_REQUEST and words in result.message


def resting_part(planner, depth):
    """Return a held block that is `depth` deep in a table at the start."""
    part = Obstacle("part", Box((0.03, 0.03, 0.08)), Pose((0, 0, 0.04)), link="tool", touch_links=FINGERS)
    return [
        part,
        Obstacle("table", Box((0.3, 0.6, 0.04)), Pose(np.add(pose_at(planner, DOWN).position, (0, 0, depth - 0.1)))),
    ]


@pytest.mark.parametrize(("depth", "blend", "axes"), [(0, 0, 7), (0.001, 0.03, 7), (0.0015, 0.03, 4)])
def test_a_resting_part_is_lifted_and_put_down_along_a_path(depth, blend, axes, seven):
    planner, oracle = seven
    here, scene = pose_at(planner, DOWN), Scene(resting_part(planner, depth))
    through = [shifted(here, (0, y, 0.06)) for y in (0, 0.2)]
    goal = PoseGoal("tool", shifted(here, (0, 0.2, 0)), through=through, blend=blend, align_axes=axes)
    poses = traced(oracle, planner.plan(Request(DOWN, goal, scene=scene)))[1]
    assert_follows(poses, goal)
    assert poses[:, 2, 3].min() > here.position[2] - 1e-5


def test_a_resting_part_is_not_dragged_along_its_table(planner):
    goal = PoseGoal("tool", shifted(pose_at(planner, DOWN), (0, 0.2, 0)), cartesian=True)
    result = planner.plan(Request(DOWN, goal, scene=Scene(resting_part(planner, 0.001))))
    assert not result.success and set(result.contact) == {"part", "table"}


def test_a_required_clearance_holds_on_a_path_or_names_its_pair(seven):
    here = pose_at(seven[0], DOWN)
    scene = Scene([Obstacle("rib", Box((0.1, 0.02, 0.02)), shifted(here, (0, 0.15, -0.05)))])
    goal = PoseGoal("tool", shifted(here, (0, 0.3, 0)), cartesian=True, tool_speed=0.2)
    assert followed(seven, DOWN, goal, scene, parameters={"required_clearance": 0.015})[0].clearance >= 0.015
    refused = seven[0].plan(Request(DOWN, goal, scene=scene, parameters={"required_clearance": 0.05}))
    assert "required_clearance" in refused.message and 10 < share_named(refused) < 50


def test_a_part_that_is_put_down_too_deep_names_the_parameter(planner):
    goal = PoseGoal("tool", shifted(pose_at(planner, DOWN), (0, 0, -0.108)), cartesian=True)
    result = planner.plan(Request(DOWN, goal, scene=Scene(resting_part(planner, -0.1))))
    assert "resting_depth" in result.message and 92 <= share_named(result) <= 97
