"""The loop closed by the fake hardware."""

import array
import signal

import numpy as np
import pytest
from builtin_interfaces.msg import Duration
from komo_interfaces.action import MoveTo
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT

from support import LEFT, RIGHT, dense, pose_at, scenarios
from support.rig import JOINTS, PATIENT, Rig, ball, curve, expect, state
from support.ros_harness import until, wait

TOPIC = "komo_planner/joint_trajectory"
PARAMETERS = {"jump_tolerance": 1.0}  # a busy machine makes readings late, and the stop then abrupt
FAILED = Status.EXECUTION_FAILED


@pytest.fixture(scope="module")
def states(_rig):
    return _rig.add_hardware()[1]


def under_way(rig, states):
    """Return a slow swing's handle and result once the robot has gathered speed, and what the controller is sent."""
    expect(rig.move(joint_goal=state(LEFT), execute=True))
    sent = rig.listen(JointTrajectory, TOPIC)
    handle, result = rig.client.send(MoveTo.Goal(joint_goal=state(RIGHT), execute=True, velocity_scaling=0.15))
    until(lambda: states[-1].position[0] > -0.95)
    return handle, result, sent


def assert_braked(planner, states, sent, scene=None):
    until(lambda: len(sent) >= 2 and not any(states[-1].velocity))
    stop = curve(sent[1])
    assert planner.validate(stop, scene).success and stop.velocities[0, 0] > 0.1 and not stop.velocities[-1].any()
    assert states[-1].position[:7] == pytest.approx(stop.positions[-1]) and stop.positions[-1, 0] < 0.8


@pytest.mark.parametrize("scenario", scenarios.ALL)
def test_the_launch_tests_scenarios(rig, states, scenario):
    scenario(rig.client)


def test_success_comes_only_once_the_robot_has_arrived(rig, states):
    sent, feedback = rig.listen(JointTrajectory, TOPIC), []
    answer = expect(wait(rig.client.send(MoveTo.Goal(named_goal="aside", execute=True), feedback.append)[1]).result)
    assert rig.move(named_goal="aside").trajectory.points[0].positions == pytest.approx(
        answer.trajectory.points[-1].positions, abs=0.01
    )
    assert [each.points for each in sent] == [answer.trajectory.points] and feedback[-1].feedback.phase == "execute"


def test_a_start_that_is_not_the_robots_is_not_executed(rig, states):
    sent = rig.listen(JointTrajectory, TOPIC)
    expect(rig.move(start=state(LEFT + 0.3), named_goal="ready", execute=True), FAILED, "not at the plan's start")
    assert not sent


def test_only_one_goal_executes_and_a_cancel_brakes(rig, states, planner):
    handle, result, sent = under_way(rig, states)
    expect(rig.move(named_goal="ready", execute=True), Status.BUSY, "another goal is executing")
    expect(rig.move(named_goal="ready"))
    rig.client.cancel(handle)
    expect(wait(result).result, Status.CANCELLED)
    assert_braked(planner, states, sent)


def test_a_goal_may_be_sent_straight_after_a_cancel(rig, states):
    handle, result, _ = under_way(rig, states)
    rig.client.cancel(handle)
    wait(result)
    expect(rig.move(joint_goal=state(LEFT), execute=True))


def test_only_a_scene_change_that_blocks_the_rest_brakes(rig, states, planner):
    _, result, sent = under_way(rig, states)
    rig.update(add=[ball("aside", (2, 0, 0))])
    until(lambda: states[-1].position[0] > -0.85)
    rig.update(add=[ball("ahead", pose_at(planner, RIGHT).position)])
    expect(wait(result).result, FAILED, "'ahead'")
    assert_braked(
        planner, states, sent, komo.Scene([komo.Obstacle("ahead", komo.Sphere(0.05), pose_at(planner, RIGHT))])
    )


def test_a_shutdown_brakes(domain, planner):
    rig = Rig(domain, DEMO_ROBOT | PATIENT | PARAMETERS)
    states = rig.add_hardware()[1]
    _, result, sent = under_way(rig, states)
    assert rig.planner.end(signal.SIGINT) == 0
    expect(wait(result).result, Status.CANCELLED, "shutting down")
    assert_braked(planner, states, sent)


def test_plans_leave_headroom_below_the_limits(rig, planner):
    def top_speed():
        far = rig.move(start=state(LEFT * [2.5, 1, 1, 1, 1, 1, 1]), joint_goal=state(RIGHT))
        return dense(curve(far.trajectory), 1)[:, 0].max() / planner.kinematics.limits.velocity[0]

    assert 0.96 < top_speed() < 0.97001
    rig.set(limit_headroom=0.0)
    assert top_speed() > 0.99
    rig.set(limit_headroom=0.03)


def test_another_group_has_a_topic_of_its_own(rig, states):
    sent = rig.listen(JointTrajectory, "komo_planner/gripper/joint_trajectory")
    for name, value in (("closed", 0.04), ("open", 0.0)):
        expect(rig.move(group="gripper", named_goal=name, execute=True))
        assert states[-1].position[7] == pytest.approx(value) and sent[-1].joint_names == ["gripper"]


def test_a_real_joint_state_serves_as_a_start(rig, states):
    start = state(LEFT, velocity=[np.nan] * 7 + [3.0, np.nan])
    start.name += ["conveyor", "gripper"]
    start.position += array.array("d", [np.nan, np.nan])
    answer = expect(rig.move(start=start, joint_goal=state(RIGHT)))
    assert not any(answer.trajectory.points[0].velocities) and "conveyor" in answer.status.warnings[0]
    start.name[0] = "joint_1"
    expect(rig.move(start=start, joint_goal=state(RIGHT)), Status.INVALID_REQUEST, "did you mean 'joint1'")


def test_the_fake_hardware_refuses_and_interpolates_as_the_controller_does(domain):
    hardware, client = domain.start("fake_hardware", DEMO_ROBOT | {"initial_state": "upright"}), domain.client()
    states, topic = client.listen(JointState, "joint_states"), client.publisher(JointTrajectory, TOPIC)

    def point(second, value, **rates):
        return JointTrajectoryPoint(time_from_start=Duration(sec=second), positions=[value] * 7, **rates)

    bad = {
        "joints must be exactly": JointTrajectory(joint_names=JOINTS[:6], points=[point(1, 1.0)]),
        "not at rest": JointTrajectory(joint_names=JOINTS, points=[point(1, 1.0, velocities=[2e-7] * 7)]),
        "strictly increase": JointTrajectory(joint_names=JOINTS, points=[point(1, 1.0), point(1, 1.0)]),
        "efforts": JointTrajectory(joint_names=JOINTS, points=[point(1, 1.0, effort=[0.0] * 7)]),
    }
    for words, message in bad.items():
        topic.publish(message)
        until(lambda words=words: words in hardware.output())
    assert not any(each.position[0] for each in states)

    rest = [0.0] * 7
    shapes = [
        ({}, [0, 1]),
        ({"velocities": rest}, [0, 0, 3, -2]),
        ({"velocities": rest, "accelerations": rest}, [0, 0, 0, 10, -15, 6]),
    ]
    for start, (rates, coefficients) in enumerate(shapes):
        message = JointTrajectory(
            joint_names=JOINTS, points=[point(1, float(start), **rates), point(2, start + 1.0, **rates)]
        )
        message.header.stamp = stamp = client.node.get_clock().now().to_msg()
        topic.publish(message)
        until(lambda start=start: states[-1].position[0] == start + 1)
        times = np.array(
            [
                (s.header.stamp.sec - stamp.sec - 1 + 1e-9 * (s.header.stamp.nanosec - stamp.nanosec), s.position[0])
                for s in states[:]
            ]
        )
        t, q = times[(times[:, 0] > 0) & (times[:, 0] < 1)].T
        assert len(t) and q - start == pytest.approx(np.polynomial.polynomial.polyval(t, coefficients), abs=1e-4)
