"""Joint states as robots publish them, and robots that do not follow."""

import pytest
from builtin_interfaces.msg import Time
from komo_interfaces.action import MoveTo
from rclpy.qos import qos_profile_sensor_data
from trajectory_msgs.msg import JointTrajectory

from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT

from support import LEFT, RIGHT
from support.rig import PATIENT, Rig, ball, expect, state
from support.ros_harness import joint_state, until, wait

PARAMETERS = {"unmeasured_joints": "gripper"}
MISSING, FAILED = Status.NO_ROBOT_STATE, Status.EXECUTION_FAILED


def test_states_are_merged_by_name_and_a_missing_or_stale_joint_is_named(domain):
    rig, arm = Rig(domain, DEMO_ROBOT | PATIENT), state(LEFT)
    arm.name.reverse()
    arm.position.reverse()
    expect(rig.move(named_goal="ready"), MISSING, "joint1")
    with rig.publishing(arm):
        rig.await_state(MISSING, "for gripper")
        with rig.publishing(joint_state({"wheel": 9, "gripper": 0.04}), qos_profile_sensor_data):
            rig.await_state()
            assert expect(rig.move(named_goal="ready")).trajectory.points[0].positions == pytest.approx(LEFT)
            egg = [ball("egg", (0, 0, 0), 0.02, "tool")]  # only closed fingers touch it
            expect(rig.move(named_goal="ready", obstacles=egg), Status.START_IN_COLLISION, "finger")
        rig.set(state_timeout=0.5)
        rig.await_state(MISSING, "the state of gripper is stale")
        expect(rig.move(start=state(LEFT), named_goal="ready"))
        with rig.publishing(joint_state({"gripper": 0})):
            arm.header.stamp = Time(sec=5)
            rig.await_state(MISSING, "use_sim_time")


def test_robots_that_do_not_follow(rig):
    def begin():
        sent.clear()
        until(lambda: rig.move(named_goal="ready").trajectory.points[0].positions == pytest.approx(LEFT))
        result = rig.client.send(MoveTo.Goal(joint_goal=state(RIGHT), execute=True, velocity_scaling=0.2))[1]
        until(lambda: sent)
        return result

    def assert_held(near):
        assert len(sent) > 4 and all(len(each.points) == 1 for each in sent[1:])
        point = sent[-1].points[0]
        assert point.positions == pytest.approx(near) and point.time_from_start.sec > 1e7 and not point.velocities

    with rig.publishing(state(LEFT)) as measured:
        rig.await_state()
        expect(rig.move(named_goal="ready", execute=True), FAILED, "nothing listens")
        sent = rig.listen(JointTrajectory, "komo_planner/joint_trajectory")
        expect(wait(begin()).result, FAILED, "did not move")
        assert_held(LEFT)

        result = begin()
        measured.position[3] += 0.3
        expect(wait(result).result, FAILED, "strayed")
        assert "'joint4'" in result.result().result.status.message
        assert_held(measured.position)

        measured.position[3] -= 0.3
        rig.set(lag_tolerance=10, state_timeout=1)
        result = begin()
    assert "NOT SEEN TO STOP" in expect(wait(result).result, FAILED, "stale").status.message
    assert_held(LEFT)
