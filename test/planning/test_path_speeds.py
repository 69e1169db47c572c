"""On a Cartesian path: the least speed, the times at which poses are passed, and the limits of a job with a load."""

import re

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Pose, PoseGoal, Request, Status
from komo_ros.planning.cartesian import plan
from komo_ros.validation.path_checks import MinSpeedConstraint

from support import pose_at, urdf
from support.oracle import Oracle, curve, pin
from support.tool_paths import BENT, DOWN, SQUARE, assert_follows, shifted, six_axes, traced
from support.workpieces import between_ramps


class Arm:
    def __init__(self, planner, start, *text):
        self.planner, self.start, self.oracle = planner, np.array(start, float), Oracle(planner, *text)
        self.here = pose_at(planner, self.start)

    def along(self, offsets, request=None, **keys):
        """Return a goal through poses, each given as a shift or as a shift and a turn, and its result."""
        *through, last = (shifted(self.here, *np.reshape(each, (-1, 3))) for each in offsets)
        goal = PoseGoal("tool", last, through=through, cartesian=True, **keys)
        return goal, self.planner.plan(Request(self.start, goal, **request or {}))

    def speeds(self, result):
        return between_ramps(traced(self.oracle, result, count=400)[2])

    def at(self, trajectory, times):
        return np.array([self.oracle.frames(q)["tool"] for q in curve(trajectory)(times)])


def six_at(start, **shape):
    text = six_axes(**shape)
    return Arm(komo.Planner(komo.load_robot(text), parameters={"deadline": 120}), start, text)


@pytest.fixture(scope="module")
def arms(planner):
    return six_at(BENT), Arm(planner, DOWN)


@pytest.mark.parametrize("seed", range(8))
def test_a_least_speed_is_kept_on_random_paths_or_refused(seed, arms):
    arm, random = arms[seed % 2], np.random.default_rng(seed)
    offsets, keys = random.uniform(-0.12, 0.12, (3, 3)), {"blend": 0.03, "tool_speed": (None, 0.15)[seed // 4]}
    free = arm.speeds(arm.along(offsets, **keys)[1]).min()
    goal, kept = arm.along(offsets, min_tool_speed=0.7 * free, **keys)
    assert arm.speeds(kept).min() >= 0.7 * free
    assert_follows(traced(arm.oracle, kept, count=300)[1], goal)
    if seed in (0, 1, 2):
        refused = arm.along(offsets, min_tool_speed=3 * free, **keys)[1]
        assert refused.status == Status.NO_SOLUTION and re.search(r"min_tool_speed .* % of the way", refused.message)


@pytest.mark.parametrize(
    ("offsets", "keys", "parameters", "words"),
    [
        (SQUARE, {}, {}, r"33 % of the way \(on leg 2 of 3.* sharp corner"),
        (SQUARE, {"blend": 0.001}, {}, r"(33|67) % of the way.* in a corner, '.*' is at its (acceleration|jerk) limit"),
        (SQUARE, {"blend": 0.01, "tool_acceleration": 0.3}, {}, "tool_acceleration allows no more"),
        (SQUARE[:1], {}, {"velocity_scaling": 0.05}, "'j.' is at its velocity limit"),
        (SQUARE[:1], {}, {"duration": 3}, "duration slows"),
        ([(-0.25, 0.45, 0)], {"tool_speed": 0.1001}, {}, "tool_speed leaves too little room"),
        ([(0, 0.02, 0)], {}, {}, "a ramp takes too long or more than 6 % of the path"),
    ],
)
def test_a_speed_that_cannot_be_kept_says_where_and_why(offsets, keys, parameters, words, arms):
    assert arms[0].speeds(arms[0].along(offsets, {"parameters": parameters}, **keys)[1]).min() < 0.1
    result = arms[0].along(offsets, {"parameters": parameters}, min_tool_speed=0.1, **keys)[1]
    assert result.status == Status.NO_SOLUTION and re.search(words, result.message), result.message


def test_a_singularity_is_named_and_a_free_turn_avoids_it():
    arm, offsets = six_at([-0.15, 0.3, 1.3, 1.5, 0.15, -1.5], nozzle_angle=0.6), [(0, 0.16, 0)]
    result = arm.along(offsets, min_tool_speed=0.05)[1]
    assert "near a singularity" in result.message, result.message
    assert arm.speeds(arm.along(offsets, min_tool_speed=0.05, align_axes="z")[1]).min() >= 0.05


def test_another_motion_of_the_spare_joint_is_tried_after_one_that_is_too_slow(arms, monkeypatch):
    def with_swinging_elbow(context, problem, cartesian, found):
        swing = 0.3 * np.sin(2 * np.pi * found.s / found.s[-1]) ** 2
        return found._replace(states=found.states + np.outer(swing, [1, 0, -1, 0, 0, 0, 0])), ()

    monkeypatch.setattr(plan, "optimize_redundancy", with_swinging_elbow)
    assert arms[1].speeds(arms[1].along([(0, 0.2, 0)])[1]).min() < 0.12
    assert arms[1].speeds(arms[1].along([(0, 0.2, 0)], min_tool_speed=0.12)[1]).min() >= 0.12


def test_a_sequence_begins_a_path_in_a_posture_that_keeps_its_speed():
    arm = six_at([-0.15, 0.3, 1.3, 1.5, 0.15, -1.5])
    line, alone = arm.along([(0, 0.16, 0)], tool_speed=0.06, min_tool_speed=0.05)
    assert "near a singularity" in alone.message
    result = arm.planner.plan(Request(arm.start + 0.02, sequence=[PoseGoal("tool", arm.here), line]))
    assert result.success and arm.speeds(result.segments[1]).min() >= 0.05, result.message


def test_a_duration_is_filled_at_an_even_speed(arms):
    slowed = {"parameters": {"duration": 3}}
    assert arms[0].speeds(arms[0].along([(0, 0.15, 0)], slowed)[1]).min() < 0.047
    result = arms[0].along([(0, 0.15, 0)], slowed, min_tool_speed=0.047)[1]
    assert arms[0].speeds(result).min() >= 0.047 and result.trajectory.duration == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "needs a Cartesian path"),
        ({"straight_line": True}, "needs a Cartesian path"),
        ({"cartesian": True, "tool_speed": 0.05}, "must be below tool_speed"),
        ({"cartesian": True, "pose": Pose((0, 0, 0), (0, 0, 0.6, 0.8))}, "stays where it is"),
    ],
)
def test_a_least_speed_that_makes_no_sense_is_refused(keys, words, planner):
    goal = PoseGoal("tool", **{"pose": Pose((0.1, 0, 0)), "relative_to": "tool", "min_tool_speed": 0.1, **keys})
    result = planner.plan(Request(DOWN, goal))
    assert result.status == Status.INVALID_REQUEST and words in result.message


def test_the_validator_holds_a_plan_to_the_least_speed(arms, monkeypatch):
    monkeypatch.setattr(plan, "too_slow", lambda *_: None)
    assert "and min_tool_speed is 0.1" in arms[0].along(SQUARE, blend=0.001, min_tool_speed=0.1)[1].message


@pytest.mark.parametrize(
    ("knots", "speeds", "is_kept"),
    [
        ([0, 0.2, 9.8, 10], [0, 1, 1, 0], True),
        ([0, 0.1, 2, 2.1, 9.8, 10], [0, 0.1, 0.1, 1, 1, 0], False),  # a crawl over 3 % of the way
        ([0, 0.2, 7.9, 8, 9.9, 10], [0, 1, 1, 0.1, 0.1, 0], False),
        ([0, 0.1, 0.2, 0.3, 9.8, 10], [0, 1, 0.8, 1, 1, 0], False),  # a dip that the time for a ramp would cover
        ([0, 0.3, 0.7, 1], [0, 1, 1, 0], False),  # a short ramp over a fifth of the way
    ],
)
def test_a_crawl_is_no_ramp(knots, speeds, is_kept):
    planner, times = komo.Planner(komo.load_robot(urdf.gantry(axes=1))), np.linspace(0, knots[-1], 501)
    velocities = 0.1 * np.interp(times, knots, speeds)
    positions = np.r_[0, np.cumsum(velocities[1:] + velocities[:-1]) * times[1] / 2]
    motion = komo.Trajectory(("x",), times, positions[:, None], velocities[:, None], np.zeros((501, 1)))
    assert bool(MinSpeedConstraint("body", 0.09, 0.4).violation(planner.world(), motion, lambda: None)) != is_kept


def test_a_dip_between_the_samples_is_found():
    """Within one piece the speed is 1 + 10 (t - 0.56)^2, whose least value at the eighths is 1.036."""
    planner, times = komo.Planner(komo.load_robot(urdf.gantry(axes=1))), np.arange(-20.0, 22)
    t = times[:, None] - 0.56
    motion = komo.Trajectory(("x",), times, t + 10 * t**3 / 3, 1 + 10 * t**2, 20 * t)
    found = [
        MinSpeedConstraint("body", least, 0).violation(planner.world(), motion, lambda: None) for least in (0.99, 1.01)
    ]
    assert not found[0] and "slows to 1" in found[1]


TURNED = [(0, 0.1, 0), (0, 0, 0.8)]
ROUTES = {
    "two laps": [*SQUARE, (0, 0, 0), *SQUARE, (0, 0, 0)],
    "repeats": [(0, 0, 0), (0, 0.1, 0), (0, 0.1, 0), (-0.1, 0.1, 0), (-0.1, 0.1, 0)],
    "over a later pose": [(0, 0.15, 0), (0, 0.05, 0), (0, 0.15, 0), (0, 0.145, 0), (0, 0.15, 0), (0, 0, 0)],
    "turns on the spot": [(0, 0.1, 0), (0, 0.1, 0), TURNED, (0, 0.1, 0), TURNED, (0, 0, 0)],
}


@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.parametrize("duration", [0, 12])
def test_each_pose_is_passed_at_its_time(name, duration, arms):
    arm = arms[bool(duration)]
    goal, result = arm.along(ROUTES[name], {"parameters": {"duration": duration}})
    assert result.success, result.message
    wanted = np.array([pose.matrix for pose in (arm.here, *goal.through)])
    assert np.abs(arm.at(result.trajectory, result.through_times) - wanted[1:]).max() < 5e-4
    is_leg, gaps = np.abs(np.diff(wanted, axis=0)).max(axis=(1, 2)) > 1e-9, np.diff([0, *result.through_times])
    assert (gaps[is_leg] > 0.05).all() and not gaps[~is_leg].any()
    if name == "over a later pose":  # it is passed where the tool turns back, and not in full flight
        assert np.abs(curve(result.trajectory)(result.through_times, 1)).max() < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_a_blended_pose_is_passed_at_its_nearest_approach(seed, arms):
    """The last leg runs exactly through the first pose, which the blend has missed."""
    arm, random = arms[seed % 2], np.random.default_rng(seed)
    first, second = random.uniform(-0.08, 0.08, (2, 3))
    offsets = [[each, random.normal(0, 0.1, 3)] for each in (first, second, 1.7 * first - 0.7 * second)]
    goal, result = arm.along(offsets, blend=0.02, tool_speed=0.05)
    times, poses, _ = traced(arm.oracle, result)
    one, other = (np.linalg.norm(poses[:, :3, 3] - pose.position, axis=1) for pose in goal.through)
    expected = times[[one[: other.argmin()].argmin(), other.argmin()]]
    assert (
        result.through_times == pytest.approx(expected, abs=0.015)
        and one[other.argmin() :].min() < one[: other.argmin()].min()
    )


def test_a_path_that_goes_nowhere_passes_its_poses_at_once(arms):
    assert arms[0].along([(0, 0, 0)] * 3)[1].through_times == (0, 0)
    assert arms[0].along([(0, 0.1, 0)])[1].through_times == ()


def loaded(mass, **parameters):
    part = komo.Obstacle(
        "part", komo.Sphere(0.01), Pose(), link="tool", touch_links=["left_finger", "right_finger"], mass=mass
    )
    return {"scene": komo.Scene([part]), "parameters": parameters}


def effort_share(arm, mass, result):
    assert result.success, result.message
    model, motion = arm.oracle.model.copy(), curve(result.trajectory)
    tool = model.frames[model.getFrameId("tool")]
    model.appendBodyToJoint(tool.parentJoint, pin.Inertia.FromSphere(mass, 0.01), tool.placement)
    data, times = model.createData(), np.linspace(0, result.trajectory.duration, 300)
    rows = (np.pad(motion(times, order), ((0, 0), (0, model.nv - 7))) for order in range(3))
    return max(
        (np.abs(pin.rnea(model, data, *state)) / model.effortLimit)[:7].max() for state in zip(*rows, strict=True)
    )


def test_a_load_slows_a_path_and_is_named_where_it_is_too_much(arms):
    arm, offsets = arms[1], [(0, 0.25, 0), (-0.1, 0.25, 0.1)]
    assert effort_share(arm, 12, arm.along(offsets, loaded(12, check_efforts="never"))[1]) > 1.1
    assert 0.95 < effort_share(arm, 12, arm.along(offsets, loaded(12))[1]) <= 1
    assert "effort limit" in arm.along(offsets[:1], loaded(12), min_tool_speed=0.22)[1].message
    assert arm.along(offsets[:1], loaded(12, check_efforts="never"), min_tool_speed=0.22)[1].success
    outwards = arm.along([(0.15, 0, 0), (0, 0, 0.05)], loaded(12))[1]
    assert re.search("on leg 1 of 2.* cannot hold its load there: 'joint2' needs", outwards.message), outwards.message


@pytest.mark.parametrize(
    ("request_keys", "keys", "words"),
    [
        ({"joint_ranges": {"j1": (-0.1, 0.1)}}, {}, r"past 3\d % .*'j1' is at its limit of 0.1, under joint_ranges"),
        ({"joint_ranges": {"j1": (0, 0)}}, {}, "'j1' would have to move, and joint_ranges"),
        ({}, {"posture": {"j6": -2.0}}, "'j6' ends .* from its value in the posture"),
        ({}, {"max_tilt": 0.2}, "tilts by 0.3.* max_tilt is 0.2"),
    ],
)
def test_what_a_path_rules_out_is_refused_with_the_cause(request_keys, keys, words, arms):
    offsets = [[(0, 0.08, 0), (0, 0.3, 0)], (0, 0.16, 0)]
    result = arms[0].along(offsets, request_keys, **keys)[1]
    assert not result.success and re.search(words, result.message), result.message


@pytest.mark.parametrize("axes", ["", "x"])
def test_a_tilt_is_kept_where_the_path_leaves_the_z_axis_open(axes, arms):
    for arm in arms:
        tilts = []
        for keys in ({}, {"max_tilt": 0.02}):
            poses = traced(
                arm.oracle,
                arm.along([(0, 0.2, 0.1), [(-0.1, 0.2, 0.15), (0.1, 0, 0)]], align_axes=axes, **keys)[1],
                count=200,
            )[1]
            tilts.append(np.arccos((poses[:, :3, 2] @ poses[-1, :3, 2]).min()))
        assert tilts[1] <= 0.02 < tilts[0]


def test_spare_joints_keep_a_range_and_end_in_a_posture(arms):
    offsets = [(0, 0.2, 0)]
    assert arms[1].along(offsets)[1].trajectory.positions[:, 0].max() > 0.1
    goal, narrowed = arms[1].along(offsets, {"joint_ranges": {"joint1": (-0.05, 0.05)}})
    assert_follows(traced(arms[1].oracle, narrowed, count=200)[1], goal)
    assert np.abs(curve(narrowed.trajectory)(np.linspace(0, narrowed.trajectory.duration, 300))[:, 0]).max() <= 0.05
    assert abs(arms[0].along(offsets, align_axes="z")[1].trajectory.positions[-1, 5] + 2.5) > 1.6
    turned = arms[0].along(offsets, align_axes="z", posture={"j6": -2.5})[1]
    assert turned.success and abs(turned.trajectory.positions[-1, 5] + 2.5) < 1.6, turned.message
