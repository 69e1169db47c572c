"""MoveIt Servo's interface: what its commands mean, and with its messages installed, its node on fake hardware."""

import importlib.util
import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, TwistStamped
from std_msgs.msg import String
from std_srvs.srv import SetBool

import komo_ros as komo
from komo_ros import ServoStatus
from komo_ros.ros.moveit.servo_commands import MEANINGS, AutoStart, CommandType, ServoCode, ServoMode, code_of
from komo_ros.supervisor.servo_stream import ServoReport, StreamState

from support import LEFT, WALL, pose_at
from support.cells import Cell
from support.rig import JOINTS, at, obstacle
from support.ros_harness import until
from support.servo_client import repeating, twist

NEEDS_MESSAGES = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ["moveit_msgs", "control_msgs"])),
    reason="MoveIt's messages are not installed",
)
X, Y, Z = np.eye(3)
X_ONTO_Y = komo.Pose(orientation=(0, 0, 0.5**0.5, 0.5**0.5)).matrix[:3, :3]


def mode(**changes):
    return ServoMode({name: declaration.default for name, declaration in MEANINGS.items()} | changes)


def test_unitless_commands_are_scaled_and_not_clipped():
    target = mode().twist("tool", 2 * X, Z, X_ONTO_Y, X)
    assert np.allclose([target.linear, target.angular], [0.8 * Y, 0.8 * Z]) and mode().jog_factor == 0.5


def test_speeds_are_capped_unless_the_scale_is_zero():
    speeds = mode(**{"command_in_type": "speed_units", "scale.rotational": 0.0})
    fast, slow = (speeds.twist("tool", speed * (X + Y), 9 * Z, np.eye(3), X) for speed in (1.0, 0.1))
    assert np.allclose([fast.linear, fast.angular, slow.linear], [0.4 * 0.5**0.5 * (X + Y), 9 * Z, 0.1 * (X + Y)])
    assert speeds.jog_factor == 1.0


def test_a_twist_about_its_own_frame_has_a_lever():
    about = mode(command_in_type="speed_units", apply_twist_commands_about_ee_frame=False)
    assert np.allclose(about.twist("tool", 0 * X, 0.5 * Z, np.eye(3), 0.2 * X).linear, -0.1 * Y)


def test_a_pose_is_reached_within_the_capped_speeds(planner):
    servo, q, goal = komo.Servo(planner, LEFT, go_round=False), LEFT, pose_at(planner, LEFT + np.eye(7)[0])
    slow, places = mode(**{"scale.linear": 0.2}), []
    for _ in range(400):
        command = servo.step(slow.towards("tool", planner.kinematics.transform("tool", q), goal))
        places.append(pose_at(planner, q := command.trajectory.positions[0]).position)
    assert command.reached and 0.19 < np.linalg.norm(np.diff(places, axis=0), axis=1).max() / 0.01 < 0.22


@pytest.mark.parametrize(
    ("code", "moving", "expected"),
    [
        (ServoStatus.VELOCITY_LIMIT, True, 0),
        (ServoStatus.STALE_TARGET, False, 0),
        (ServoStatus.SINGULARITY, True, 1),
        (ServoStatus.SINGULARITY, False, 2),
        (ServoStatus.COLLISION, True, 4),
        (ServoStatus.COLLISION, False, 5),
        (ServoStatus.JOINT_LIMIT, True, 6),
        (ServoStatus.BAD_TARGET, False, -1),
        (StreamState.FAILED, False, -1),
    ],
)
def test_the_status_codes(code, moving, expected):
    assert code_of(ServoReport(code, "", moving)) == expected


def test_commands_start_the_servo_but_do_not_undo_a_stop():
    auto, times = AutoStart(), np.arange(0, 1.2, 0.125)
    assert [time for time in times if auto.wants_start(time, is_running=False)] == [0.0, 0.5, 1.0]  # as if refused
    assert not auto.wants_start(1.6, is_running=True) and not auto.is_idle(2.0, 0.1) and auto.is_idle(2.3, 0.1)
    auto.stop(3.0)
    assert not any(auto.wants_start(time, is_running=False) for time in 3.1 + times)
    assert auto.wants_start(5.0, is_running=False)


@NEEDS_MESSAGES
def test_the_numbers_are_moveit_s():
    from moveit_msgs.msg import ServoStatus
    from moveit_msgs.srv import ServoCommandType

    assert all(getattr(ServoStatus, code.name) == code for code in ServoCode)
    assert all(getattr(ServoCommandType.Request, kind.name) == kind for kind in CommandType)


@NEEDS_MESSAGES
def test_a_teleoperation_program(domain, tmp_path, planner):
    from control_msgs.msg import JointJog
    from moveit_msgs.msg import ServoStatus
    from moveit_msgs.srv import ServoCommandType

    def stamped(message):
        def now():
            message.header.stamp = client.node.get_clock().now().to_msg()
            return message

        return now

    def switch(kind):
        return client.ask(ServoCommandType, "servo_node/switch_command_type", command_type=kind).success

    def tool():
        return np.array(pose_at(planner, [cell.position(name) for name in JOINTS]).position)

    def stands_under(publisher, message):
        with repeating(publisher, message):
            time.sleep(0.3)
            cell.assert_rests()

    own = {"moveit_servo.incoming_command_timeout": 0.5, "moveit_servo.pose_command_in_topic": "poses"}
    cell = Cell(domain, tmp_path, "fake action", moveit_interface=True, servo_lag=2.0, **own)
    client, first = cell.client, pose_at(planner, LEFT)
    statuses, jogs = (
        client.listen(ServoStatus, "servo_node/status"),
        client.publisher(JointJog, "servo_node/delta_joint_cmds"),
    )
    twists, poses = (
        client.publisher(TwistStamped, "servo_node/delta_twist_cmds"),
        client.publisher(PoseStamped, "poses"),
    )
    stop, swing = (
        client.publisher(String, "trajectory_execution_event"),
        JointJog(joint_names=["joint1"], velocities=[1.0]),
    )

    stands_under(jogs, swing)  # it has no stamp
    stands_under(twists, stamped(twist((0, 0, 1))))  # jogs count at first
    assert switch(CommandType.TWIST) and not switch(7)
    assert cell.set("servo_node", **{"moveit_servo.scale.linear": 0.1}).successful
    assert not cell.set("servo_node", **{"moveit_servo.active_subgroup": "legs"}).successful
    with repeating(twists, stamped(twist((0, 0, -1), "tool"))):
        until(lambda: tool()[2] > first.position[2] + 0.04)
        stop.publish(String(data="stop"))
        until(lambda: any("'stop' came" in each.message and "rests" in each.message for each in statuses[-50:]))
        cell.assert_rests()

    assert switch(CommandType.POSE)
    time.sleep(0.6)
    with repeating(poses, stamped(at(first.position, "base", first.orientation))):
        until(lambda: np.allclose(tool(), first.position, atol=0.001))
    until(lambda: "no more commands have come; the robot rests" in statuses[-1].message)
    cell.go_left()

    assert switch(CommandType.JOINT_JOG)
    cell.update(add=[obstacle(WALL)])
    del cell.commands[:]
    with repeating(jogs, stamped(swing)):
        until(lambda: statuses[-1].code in (ServoStatus.DECELERATE_FOR_COLLISION, ServoStatus.HALT_FOR_COLLISION))
        assert 0.45 < max(point.velocities[0] for _, each in cell.commands[:] for point in each.points) < 0.6
        assert client.ask(SetBool, "servo_node/pause_servo", data=True).success
        cell.go_left()
        cell.assert_rests()
    assert client.ask(SetBool, "servo_node/pause_servo", data=False).success
    with repeating(jogs, stamped(JointJog(joint_names=["elbow"], velocities=[1.0]))):
        until(lambda: statuses[-1].code == ServoStatus.INVALID and "'elbow'" in statuses[-1].message)
    assert "Traceback" not in cell.planner.output() and "failed" not in cell.planner.output()
    assert cell.planner.end() == 0
