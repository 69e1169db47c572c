"""A pose goal's tilt, acceleration, slow ends, posture and scores, and a request's joint ranges, against Pinocchio."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import JointGoal, Pose, PoseGoal, Request, Status, Straight
from komo_ros.planning.base.context import RequestClock, make_context
from komo_ros.planning.goals.pose_goal import resolve
from komo_ros.planning.goals.problem import make_problem
from komo_ros.planning.pipeline.pipeline import plan_motion
from komo_ros.planning.trajopt import formulation
from komo_ros.tasks.frame_maps import FrameAcceleration
from komo_ros.validation.path_checks import LinearSegmentConstraint, TiltConstraint, rate_violation

from support import LEFT, RIGHT, WALLED, dense, pose_at, urdf
from support.oracle import Oracle, curve


def traced(planner, result, step=4e-3):
    """Return the tool's poses, speeds and accelerations at short intervals."""
    assert result.success, result.message
    oracle, times = Oracle(planner), np.arange(0, result.trajectory.duration + step, step)
    states = curve(result.trajectory)(np.minimum(times, result.trajectory.duration))
    poses = oracle.kinematics.link_poses(dict(zip(planner.joint_names, states.T, strict=True)))["tool"]
    return poses, *(np.linalg.norm(np.diff(poses[:, :3, 3], k, axis=0), axis=1) / step**k for k in (1, 2))


def tilts(poses):
    return np.arccos(np.clip(poses[:, :3, 2] @ poses[-1, :3, 2], -1, 1))


def tilted(pose, rotation_vector):
    return Pose(pose.position, (Rotation.from_rotvec(rotation_vector) * Rotation.from_quat(pose.orientation)).as_quat())


def nearby(planner, random, q):
    """Return a pose with the tool's z axis as at `q`."""
    pose = tilted(pose_at(planner, q), [0, 0, random.uniform(-1, 1)])
    return Pose(pose.position + random.uniform(-0.06, 0.06, 3), pose.orientation)


@pytest.mark.parametrize(
    ("max_tilt", "at_start", "axes"), [(0.02, 0, "xyz"), (0.1, 0.098, "z"), (0.2, 0.1, "xyz"), (0.06, 0, "")]
)
def test_the_tool_tilts_no_more_than_max_tilt(planner, max_tilt, at_start, axes):
    random, worst = np.random.default_rng(0), 0.0
    for _ in range(3):
        turn = at_start * np.r_[np.cos(angle := random.uniform(0, 7)), np.sin(angle), 0]
        goal = PoseGoal("tool", tilted(nearby(planner, random, RIGHT), turn), align_axes=axes)
        worst = max(worst, tilts(traced(planner, planner.plan(Request(LEFT, goal, scene=WALLED)))[0]).max())
        result = planner.plan(Request(LEFT, replace(goal, max_tilt=max_tilt), scene=WALLED))
        assert tilts(traced(planner, result)[0]).max() <= max_tilt
    assert worst > max_tilt


def test_max_tilt_chooses_among_poses_and_refuses_a_tilted_start(planner):
    there = pose_at(planner, RIGHT)
    far, near, other = (tilted(there, turn) for turn in ([1.0, 0, 0], [0.05, 0, 0], [0, -0.08, 0]))
    result = planner.plan(Request(LEFT, PoseGoal("tool", any_of=[far, near, other], max_tilt=0.2), scene=WALLED))
    assert result.chosen in (1, 2) and tilts(traced(planner, result)[0]).max() <= 0.2
    refused = planner.plan(Request(LEFT, PoseGoal("tool", far, max_tilt=0.2)))
    assert refused.status == Status.INVALID_REQUEST and "1 rad from the goal's, and max_tilt is 0.2" in refused.message


@pytest.mark.parametrize("more", [{}, {"duration": 4.0}, {"max_points": 50}])
def test_the_tool_keeps_its_acceleration_and_its_slow_ends(planner, more):
    random = np.random.default_rng(1)
    for _ in range(1 if more else 3):
        depart, approach = Straight((0, 0, 1), 0.04, "world"), Straight((0, 0, 1), 0.08)
        goal = PoseGoal("tool", nearby(planner, random, RIGHT), depart=depart, approach=approach)
        slow = replace(
            goal, tool_acceleration=2.0, depart=replace(depart, speed=0.15), approach=replace(approach, speed=0.2)
        )
        for asked in (goal, slow)[bool(more) :]:
            result = planner.plan(Request(LEFT, asked, scene=WALLED, parameters=more))
            poses, speeds, accelerations = traced(planner, result)
            first, last = (
                np.linalg.norm(poses[k : len(speeds) + k, :3, 3] - poses[k - 1, :3, 3], axis=1) for k in (1, 0)
            )
            shares = accelerations.max() / 2.0, speeds[first < 0.039].max() / 0.15, speeds[last < 0.079].max() / 0.2
            assert max(shares) <= 1 if asked is slow else min(shares) > 1
        assert len(result.trajectory.times) <= more.get("max_points", np.inf)


@pytest.mark.parametrize("limit", [0.3, 0.8])
def test_a_low_acceleration_is_kept_with_straight_ends(planner, limit):
    ends = {"depart": Straight((0, 0, 1), 0.06, "world"), "approach": Straight((0, 0, 1), 0.08)}
    goal = PoseGoal("tool", pose_at(planner, RIGHT), tool_acceleration=limit, max_tilt=0.1, **ends)
    result = planner.plan(Request(LEFT, goal, scene=WALLED, parameters={"deadline": 30}))
    assert traced(planner, result)[2].max() <= limit and result.limited_by == ("tool_acceleration", "tool")
    assert len(result.trace) < 40  # the optimizer has not fought that limit


def test_an_acceleration_that_keeps_the_optimizer_off_a_line_is_left_to_the_timer(planner, monkeypatch):
    monkeypatch.setattr(formulation, "TRAJOPT", formulation.TRAJOPT._replace(mild_acceleration=np.inf))
    ends = {"depart": Straight((1, 1, 1), 0.03, "world"), "approach": Straight((1, 0, 1), 0.03)}
    request = Request(LEFT, PoseGoal("tool", pose_at(planner, RIGHT), tool_acceleration=0.5, **ends))
    context = make_context(planner.world(), np.array(LEFT), request, planner.parameters, RequestClock())
    result = plan_motion(context, make_problem(context, resolve(context, request), ()), attempts=1).result
    assert traced(planner, result)[2].max() <= 0.5


def test_a_slow_approach_does_not_slow_the_rest(planner):
    approach = Straight((0, 0, 1), 0.08)
    quick, slow = (
        planner.plan(Request(LEFT, PoseGoal("tool", pose_at(planner, RIGHT), approach=each), scene=WALLED))
        for each in (approach, replace(approach, speed=0.02))
    )
    assert 4.0 < slow.trajectory.duration < 4.2 + quick.trajectory.duration
    assert slow.limited_by == ("approach", "tool")


def test_the_validator_finds_each_limit_broken_between_two_points():
    world, zero = komo.Planner(komo.load_robot(urdf.gantry())).world(), np.zeros((2, 3))
    line = komo.Trajectory(world.joint_names, [0, 1], [[0, 0, 0], [0.3, 0.4, 0]], zero, zero)
    peak = 0.5 * 10 / np.sqrt(3)
    assert not rate_violation(world, line, FrameAcceleration("body", 1.01 * peak), lambda: None)
    assert "tool_acceleration" in rate_violation(world, line, FrameAcceleration("body", 0.9999 * peak), lambda: None)
    approach = LinearSegmentConstraint("body", np.array([0.6, 0.8, 0]), 0.05, False, True, 1e-6, 1e-3)
    share = next(root.real for root in np.roots([6, -15, 10, 0, 0, -0.1]) if not root.imag and 0 < root.real < 1)
    entry = 0.5 * 30 * share**2 * (1 - share) ** 2
    assert not approach._replace(speed=1.01 * entry).violation(world, line, lambda: None)
    assert "on its approach" in approach._replace(speed=0.99 * entry).violation(world, line, lambda: None)

    text = urdf.robot(urdf.link("base"), urdf.link("arm"), urdf.joint("nod", "base", "arm", axis=(0, 1, 0)))
    world = komo.Planner(komo.load_robot(text)).world()
    nod = komo.Trajectory(("nod",), [0, 1], [[0], [0]], [[1.0], [0]], [[0], [0]])
    peak = np.abs(dense(nod)).max()
    assert not TiltConstraint("arm", 1.005 * peak).violation(world, nod, lambda: None)
    assert "max_tilt" in TiltConstraint("arm", 0.9999 * peak).violation(world, nod, lambda: None)


@pytest.mark.parametrize("more", [{}, {"approach": Straight((0, 0, 1), 0.05)}, {"tool_speed": 2.0}])
def test_the_motion_ends_near_the_posture(planner, more):
    random, flipped = np.random.default_rng(2), {"joint5": 2.7, "joint6": -1.1}
    for _ in range(3):
        goal = PoseGoal("tool", nearby(planner, random, RIGHT), **more)
        usual, asked = (planner.plan(Request(LEFT, each)) for each in (goal, replace(goal, posture=flipped)))
        assert asked.success, asked.message
        assert np.abs(usual.trajectory.positions[-1, 4:6] - (2.7, -1.1)).max() > 1.6
        assert np.abs(asked.trajectory.positions[-1, 4:6] - (2.7, -1.1)).max() < 0.6


def test_of_two_states_within_the_posture_the_nearer_is_preferred(planner):
    poses = [pose_at(planner, LEFT + np.eye(7)[0] * turn) for turn in (0.1, 1.3)]
    level = {"joint3": [-0.01, 0.01]}
    for posture, chosen in (({}, 0), ({"joint1": 0.3}, 1)):
        goal = PoseGoal("tool", any_of=poses, posture=posture)
        assert planner.plan(Request(LEFT, goal, joint_ranges=level)).chosen == chosen


def test_a_posture_is_taken_even_from_the_goals_own_pose_or_refused_by_name(planner):
    here = PoseGoal("tool", pose_at(planner, LEFT))
    assert planner.plan(Request(LEFT, replace(here, posture={"joint6": 1.0}))).message == "the start is the goal"
    assert planner.plan(Request(LEFT, replace(here, posture={"joint6": -1.1}))).trajectory.positions[-1, 5] < 0
    assert planner.inverse_kinematics(Request(LEFT, replace(here, posture={"joint6": -1.1}))).state["joint6"] < 0
    for posture, status, words in (
        ({"joint9": 0.0}, Status.INVALID_REQUEST, "joint9"),
        ({"joint6": 4.0}, Status.GOAL_OUT_OF_LIMITS, "the posture has 'joint6' at 4"),
        ({"joint1": 2.8, "joint2": 3.5}, Status.GOAL_UNREACHABLE, "posture narrow the limits of 'joint1', 'joint2'"),
    ):
        result = planner.plan(Request(LEFT, replace(here, posture=posture)))
        assert result.status == status and words in result.message, result.message


def test_a_score_is_weighed_against_the_time(planner):
    near, far = (pose_at(planner, LEFT + np.eye(7)[0] * turn) for turn in (0.2, 2.0))
    lost = Pose((5, 0, 0))

    def chosen(*scores, poses=(near, far, lost), sequence=False, **parameters):
        goal = PoseGoal("tool", any_of=poses, scores=scores)
        if sequence:
            return (
                planner.plan(Request(LEFT, sequence=[goal, JointGoal(LEFT)], parameters=parameters)).segments[0].chosen
            )
        return planner.plan(Request(LEFT, goal, parameters=parameters)).chosen

    assert chosen() == chosen(0.1, 0.3, 9.0) == chosen(0.0, 5.0, 9.0, score_weight=0.01) == 0
    assert chosen(0.1, 2.0, 9.0) == chosen(0.1, 0.3, 0.0, score_weight=10) == 1
    assert (chosen(0.1, 0.3, 0, sequence=True), chosen(0.1, 4.0, 0, sequence=True)) == (0, 1)
    here = pose_at(planner, LEFT)
    assert (chosen(0.0, 0.1, poses=(here, far)), chosen(0.0, 3.0, poses=(here, far))) == (0, 1)
    many = [nearby(planner, random, RIGHT) for random in [np.random.default_rng(0)] * 300]
    assert chosen(*(5.0 * (np.arange(300) == 271)), poses=many) == 271
    with pytest.raises(komo.InvalidInput, match="one for each pose"):
        chosen(1.0)


def test_joint_ranges_hold_all_the_way(planner):
    ranges = {"joint2": [0.4, 0.6], "joint3": [-0.05, 0.05], "gripper": [0, 0.01]}
    for goal in (JointGoal(RIGHT), PoseGoal("tool", pose_at(planner, RIGHT))):
        free, kept = (planner.plan(Request(LEFT, goal, scene=WALLED, joint_ranges=each)) for each in ({}, ranges))
        assert kept.success, kept.message
        assert dense(free.trajectory)[:, 1].min() < 0.4
        assert (np.abs(dense(kept.trajectory)[:, 1:3] - (0.5, 0)) <= np.array([0.1, 0.05]) + 1e-9).all()


@pytest.mark.parametrize(
    ("ranges", "status", "words"),
    [
        ({"joint1": [-0.5, 2]}, Status.START_OUT_OF_LIMITS, "'joint1' at -1, outside its joint_ranges [-0.5, 2]"),
        ({"joint1": [-2, 0.5]}, Status.GOAL_OUT_OF_LIMITS, "[-2, 0.5], under joint_ranges"),
        ({"gripper": [0.01, 0.02]}, Status.START_OUT_OF_LIMITS, "'gripper' at 0"),
        ({"joint0": [0, 1]}, Status.INVALID_REQUEST, "joint0"),
    ],
)
def test_ends_outside_joint_ranges_are_refused(planner, ranges, status, words):
    result = planner.plan(Request(LEFT, JointGoal(RIGHT), joint_ranges=ranges))
    assert result.status == status and words in result.message, result.message


def test_a_continuous_joint_goes_the_long_way_that_its_range_leaves():
    planner = komo.Planner(komo.load_robot(urdf.pendulum(kind="continuous")))
    result = planner.plan(Request([0.0], JointGoal([-1.0]), joint_ranges={"swing": [-0.1, 6.0]}))
    assert result.trajectory.positions[-1] == pytest.approx([2 * np.pi - 1])
