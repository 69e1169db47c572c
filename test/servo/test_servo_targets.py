"""The servo follows each kind of target, on any robot, and stops for one that it cannot follow."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import ServoStatus

from support import LEFT, RIGHT, pose_at, urdf
from support.servoing import Run


def shifted(pose, by):
    return komo.Pose(np.add(pose.position, by), pose.orientation)


def test_any_mix_of_targets_makes_one_smooth_motion(planner):
    run = Run(planner, LEFT)
    first = run.oracle.frames(LEFT)["tool"]
    run.send(komo.Twist("tool", (0, 0, 0.1)), 100)
    run.send(None, 40)
    moved = run.oracle.frames(run.state[0])["tool"] - first
    assert moved[2, 3] == pytest.approx(0.1, abs=3e-3) and np.abs(moved[:2]).max() < 1e-3
    before = run.state[0]
    run.send(komo.Jog({"joint1": 0.5}), 60)
    assert run.state[1] == pytest.approx([0.5, 0, 0, 0, 0, 0, 0], abs=1e-3) and (run.state[0] == before)[1:].all()
    run.send(komo.JointGoal(RIGHT), 30)
    assert run.reach(komo.PoseGoal("tool", goal := pose_at(planner, LEFT)), 5)
    assert run.position() == pytest.approx(goal.position, abs=5e-4)
    assert run.reach(komo.JointGoal({"joint1": -0.5}), 5) and run.state[0, 0] == pytest.approx(-0.5, abs=1e-4)
    last = run.send(None, 40)
    assert last.status == ServoStatus.NO_TARGET and not last.moving and not last.reached
    run.assert_sound()


@pytest.mark.parametrize(("every", "late", "noise", "most"), [(1, 0, 0, 1e-3), (3, 4, 0, 3e-3), (1, 0, 5e-4, 6e-3)])
def test_a_moving_pose_is_not_trailed_even_if_it_comes_seldom_late_or_noisy(planner, every, late, noise, most):
    run, first, errors, random = Run(planner, LEFT), pose_at(planner, LEFT), [], np.random.default_rng(0)

    def offset(step):
        return np.array([-0.05, -0.03, 0.05]) * (1 - np.cos(0.03 * step))

    for step in range(250):
        made = step - step % every - late
        target = komo.PoseGoal("tool", shifted(first, offset(made) + random.normal(0, noise, 3)))
        run.send(target, age=0.01 * (step - made))
        errors.append(np.linalg.norm(run.position() - first.position - offset(step)))
    assert max(errors[70:]) < most  # with no feedforward it would be 30 mm
    run.assert_chain()


def test_a_target_that_jumps_is_not_overshot(planner):
    run, heights = Run(planner, LEFT), []
    run.send(komo.PoseGoal("tool", first := pose_at(planner, LEFT)), 10)
    for _ in range(150):
        run.send(komo.PoseGoal("tool", shifted(first, (0, 0, 0.05))))
        heights.append(run.position()[2] - first.position[2])
    assert 0.0499 < heights[-1] <= max(heights) < 0.0505


def test_a_pose_may_be_relative_to_an_obstacle_and_leave_an_axis_free(planner):
    part = komo.Obstacle("part", komo.Sphere(0.01), komo.Pose((0.3, -0.4, 0.05)))
    held = komo.Obstacle("probe", komo.Sphere(0.01), komo.Pose((0, 0, 0.05)), "tool")
    run = Run(planner, LEFT, [part, held])
    goal = komo.PoseGoal("probe", komo.Pose((0, 0, 0.2), (0.6, 0.8, 0, 0)), relative_to="part", align_axes="z")
    assert run.reach(goal, 5)
    T, T_first = (run.oracle.frames(q)["tool"] for q in (run.state[0], LEFT))
    assert T[:3, 3] == pytest.approx((0.3, -0.4, 0.3), abs=1e-3) and T[:3, 0] @ T_first[:3, 0] > 0.99


def test_a_pose_may_be_in_a_workpiece_that_moves_too():
    ball = urdf.collision(urdf.BALL)
    table = urdf.link("table", ball), urdf.joint("turn", "base", "table", xyz=(0.5, 0, -0.5))
    text = urdf.gantry().replace("</robot>", "".join(table) + "</robot>")
    run = Run(komo.Planner(komo.load_robot(text)), np.zeros(4), urdf=text, go_round=False)
    pose = komo.Pose((0.1, 0, 0.3), (0, 0, 0.6, 0.8))  # which only the table can turn the body to
    assert run.reach(komo.PoseGoal("body", pose, workpiece="table"))
    frames = run.oracle.frames(run.state[0])
    assert np.linalg.inv(frames["table"]) @ frames["body"] == pytest.approx(pose.matrix, abs=5e-3)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (komo.Twist("tool", (np.nan, 0, 0)), "linear velocity must be a number"),
        (komo.Twist("tool", angular=(0, 0, 1e4)), "a speed of 1e+04"),
        (komo.Twist("tool", (1, 2)), "a list of 3 numbers"),
        (komo.Twist("tol", (0.1, 0, 0)), "did you mean 'tool'"),
        (komo.Twist("base", (0.1, 0, 0)), "no planned joint moves 'base'"),
        (komo.Jog({"joint1": np.inf}), "'joint1' in the jog must be a number"),
        (komo.Jog({"gripper": 0.1}), "unknown planned joint 'gripper'"),
        (komo.JointGoal({}), "names no joint"),
        (komo.JointGoal([np.nan] * 7), "must be a number"),
        (komo.JointGoal({"joint2": 90.0}), "beyond its limit"),
        (komo.PoseGoal("tool", komo.Pose((400, 0, 300))), "m beyond the reach of 'tool'"),
        (komo.PoseGoal("tool", straight_line=True, tool_speed=0.1), "cannot honour straight_line, tool_speed"),
        (komo.PoseGoal("tool", relative_to="tool"), "the servo moves 'tool'"),
        (komo.NamedGoal("home"), "cannot be a NamedGoal"),
    ],
)
def test_a_bad_target_stops_the_arm_with_the_reason(planner, target, words):
    run = Run(planner, LEFT)
    run.send(komo.Jog({"joint1": 1.0}), 20)
    first, last = run.send(target), run.send(target, 40)
    assert first.moving and not last.moving and first.status == ServoStatus.BAD_TARGET and words in first.message
    assert run.send(komo.Jog({"joint1": 1.0})).moving
    run.assert_chain()


def test_a_stale_target_stops_the_arm(planner):
    run, jog = Run(planner, LEFT, timeout=0.1), komo.Jog({"joint1": 1.0})
    assert run.send(jog, 20, age=0.09).moving
    last = run.send(jog, 40, age=0.11)
    assert last.status == ServoStatus.STALE_TARGET and "0.11 s old" in last.message and not last.moving
    assert run.send(jog, age=np.nan).status == ServoStatus.BAD_TARGET


def test_the_speed_scales_a_jog_and_the_limits_and_late_ticks_leave_no_jump(planner):
    run, limit = Run(planner, LEFT, parameters={"velocity_scaling": 0.5}), planner.kinematics.limits.velocity[0]
    run.send(komo.Jog({"joint1": 0.4}), 60, speed=0.5)
    assert run.state[1, 0] == pytest.approx(0.2, abs=1e-3)
    last = run.send(komo.JointGoal(RIGHT), 60, speed=0.4)
    assert run.state[1, 0] == pytest.approx(0.2 * limit, rel=0.01)
    assert (last.status, last.joint) == (ServoStatus.VELOCITY_LIMIT, "joint1")
    for periods in (2, 9, 1, 500, 3):
        run.send(komo.JointGoal(RIGHT), periods=periods)
        run.send(komo.JointGoal(RIGHT), 15)
    assert not run.send(komo.JointGoal(RIGHT), 50, speed=0.0).moving
    run.assert_sound()


def test_a_command_that_was_not_sent_can_be_withdrawn(planner):
    run, jog = Run(planner, LEFT), komo.Jog({"joint1": 1.0})
    run.send(jog, 10)
    run.servo.step(jog)
    run.servo.withdraw()
    run.send(jog)
    run.intervals[-1] *= 2
    run.assert_sound()


@pytest.mark.parametrize(
    ("period", "ramp_time"), [(0.001, 0.08), (1 / 120, 0.0), (0.01, 0.4), (0.05, 0.08), (0.25, 0.08)]
)
def test_other_periods_and_ramp_times(planner, period, ramp_time):
    run = Run(planner, LEFT, parameters={"ramp_time": ramp_time}, period=period, go_round=False)
    run.send(komo.Jog({"joint1": 9.0, "joint5": -9.0}), round(0.25 / period))
    assert run.reach(komo.PoseGoal("tool", shifted(pose_at(planner, LEFT), (0, 0, 0.1))), 30)
    assert not any("cannot go on" in command.message for command in run.commands)
    run.assert_chain()
    accelerations = [command.trajectory.accelerations[0] for command in run.commands]
    jerks = np.abs(np.diff(accelerations, axis=0)).max(axis=0) / period
    assert (jerks * ramp_time <= planner.kinematics.limits.acceleration).all()


def test_at_the_edge_of_its_reach_the_arm_comes_to_rest_and_comes_back(planner):
    run = Run(planner, LEFT, go_round=False)
    last = run.send(komo.PoseGoal("tool", komo.Pose((1.0, -1.0, 0.6)), align_axes=""), 400)
    assert last.status == ServoStatus.SINGULARITY and np.abs(run.state[1]).max() < 0.01
    assert run.reach(komo.PoseGoal("tool", pose_at(planner, LEFT)), 5)
    run.assert_sound()


def test_a_continuous_joint_goes_the_short_way():
    text = urdf.pendulum(kind="continuous")
    run = Run(komo.Planner(komo.load_robot(text)), [3.0], urdf=text)
    assert run.reach(komo.JointGoal([-3.0]), 5) and run.state[0, 0] == pytest.approx(2 * np.pi - 3, abs=1e-3)


def test_an_arm_of_five_joints_follows_one_axis_and_says_what_it_cannot_do():
    parts = [urdf.link("link0")]
    for k, axis in enumerate(np.eye(3)[[2, 1, 1, 1, 2]], 1):
        parts.append(urdf.link(f"link{k}", urdf.collision(urdf.BALL)))
        parts.append(urdf.joint(f"joint{k}", f"link{k - 1}", f"link{k}", xyz=(0, 0, 0.3), axis=axis))
    planner = komo.Planner(komo.load_robot(text := urdf.robot(*parts)))
    run = Run(planner, [0, 0.5, 1.4, np.pi - 1.9, 0], urdf=text, go_round=False)
    run.send(None)
    goal = run.position("link5") + np.array([-0.05, 0.2, 0.1])
    assert run.reach(komo.PoseGoal("link5", komo.Pose(goal, (1, 0, 0, 0)), align_axes="z"), 5)
    assert run.position("link5") == pytest.approx(goal, abs=1e-3)
    tilted = komo.Pose(goal, (np.cos(0.3), 0, 0, np.sin(0.3)))  # out of the plane of the arm
    last = run.send(komo.PoseGoal("link5", tilted, align_axes="z"), 550)
    assert last.status == ServoStatus.SINGULARITY and not last.reached and np.abs(run.state[1]).max() < 0.01
    run.assert_sound()


@pytest.mark.parametrize("seed", range(6))
def test_a_random_tree_of_joints_bears_random_targets(seed):
    random = np.random.default_rng(seed)
    text = urdf.random_robot(random)
    planner = komo.Planner(komo.load_robot(text))
    states = random.uniform(-0.3, 0.3, (50, len(planner.joint_names)))
    start = next(q for q in states if planner.check_state(q).success)
    run = Run(planner, start, urdf=text, go_round=False, period=0.02)
    for link in random.choice([joint.child for joint in planner.robot.joints if joint.kind != "fixed"], 3):
        run.send(komo.Twist(str(link), random.normal(size=3), random.normal(size=3)), 40)
        run.send(komo.PoseGoal(str(link), komo.Pose(random.normal(0, 0.3, 3), random.normal(size=4))), 40)
    assert run.rates(1).max() > 0.2 and ServoStatus.BAD_TARGET not in run.statuses()
    run.assert_sound()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": 0}, "the period must be"),
        ({"timeout": -1}, "the timeout must be"),
        ({"scene": []}, "scene cannot be a list"),
        ({"parameters": {"sped": 1}}, "unknown parameter"),
        ({"joint_ranges": {"elbow": (0, 1)}}, "unknown joint"),
        ({"plan": 3}, "plan must be a function"),
    ],
)
def test_bad_settings_are_refused(planner, options, words):
    with pytest.raises(komo.InvalidInput, match=words):
        komo.Servo(planner, LEFT, **options)
