"""The servo in the node, on fake hardware and, where that is installed, on ros2_control."""

import importlib.util
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from komo_interfaces.action import MoveTo
from komo_interfaces.msg import ServoStatus
from sensor_msgs.msg import PointCloud2

import komo_ros as komo
from komo_ros import Status

from support import LEFT, RIGHT, ROOT, WALL, WALLED, pose_at
from support.cells import HAS_ACTIONS, NEEDS_MANAGER, Cell
from support.rig import at, cloud, expect, obstacle, state
from support.ros_harness import LATCHED, Domain, joint_state, until, wait
from support.servo_client import ServoClient, jog, twist
from support.viewer import Mouse, Screen

PATIENT = {"servo_timeout": 2.0, "servo_lag": 2.0}  # a busy machine changes no outcome


@pytest.fixture(scope="module", params=["fake topic", pytest.param("real action", marks=NEEDS_MANAGER)])
def _servo(request, tmp_path_factory):
    with Domain() as domain:
        yield ServoClient(Cell(domain, tmp_path_factory.mktemp("cell"), request.param, **PATIENT))


@pytest.fixture
def servo(_servo):
    """Each test finds the arm at LEFT, in an empty scene."""
    _servo.cell.go_left()
    yield _servo
    if _servo.cell.planner.process.poll() is None:
        expect(_servo.stop())
        _servo.cell.reset()


def tool(servo, planner):
    return np.array(pose_at(planner, servo.measured()).position)


def test_each_kind_of_target_moves_the_arm_in_its_frame(servo, planner):
    expect(servo.start(), words="'tool'")
    first = pose_at(planner, LEFT)
    with servo.sending("twist", twist((0, 0, -0.2), "tool")):  # which points down
        until(lambda: tool(servo, planner)[2] > first.position[2] + 0.05)
    assert tool(servo, planner)[:2] == pytest.approx(first.position[:2], abs=0.005)

    servo.cell.update(add=[obstacle(komo.Obstacle("part", komo.Sphere(0.01), komo.Pose((2, 0, 0))))])
    with servo.sending("pose", at(np.subtract(first.position, (2, 0.05, 0)), "part", first.orientation)):
        servo.says(ServoStatus.OK, reached=True, moving=False, group="arm")
        until(lambda: np.allclose(tool(servo, planner), np.subtract(first.position, (0, 0.05, 0)), atol=0.002))
    with servo.sending("joints", joint_state({"joint7": 0.3})):
        until(lambda: servo.measured()[6] == pytest.approx(0.3, abs=0.002))
    with servo.sending("jog", jog(joint7=-1.0)):
        until(lambda: servo.measured()[6] < 0)
        expect(servo.stop(), words="the robot rests")
        servo.cell.assert_rests()
    servo.says(ServoStatus.STOPPED)


@pytest.mark.skipif(importlib.util.find_spec("tf2_ros") is None, reason="tf2_ros is not installed")
def test_a_target_may_be_in_a_frame_of_tf2(servo, planner):
    from tf2_msgs.msg import TFMessage

    first, camera = pose_at(planner, LEFT), TransformStamped(child_frame_id="overhead")
    camera.header.frame_id, camera.transform.translation.z = "base", 1.0
    servo.cell.client.publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=[camera]))
    expect(servo.start())
    with servo.sending("pose", at(np.subtract(first.position, (0, 0, 0.95)), "overhead", first.orientation)):
        until(lambda: np.allclose(tool(servo, planner), np.add(first.position, (0, 0, 0.05)), atol=0.002))


def test_bad_and_stale_targets_stop_the_arm_and_say_why(servo):
    expect(servo.start(frame="nowhere"), Status.INVALID_REQUEST, "'nowhere'")
    expect(servo.start(group="legs"), Status.INVALID_REQUEST, "'legs'")
    expect(servo.start(parameters=["velocity_scaling=7"]), Status.INVALID_REQUEST, "velocity_scaling")
    expect(servo.start())
    old, zero = jog(joint1=1.0), at((0.3, 0, 0.3))
    old.header.stamp.sec, zero.pose.orientation.w = int(time.time()) - 60, 0.0
    for topic, message, code, words in [
        ("jog", jog(joint9=1.0), ServoStatus.BAD_TARGET, "'joint9'"),
        ("jog", joint_state({"joint1": 1.0}), ServoStatus.BAD_TARGET, "0 velocity values"),
        ("twist", twist((np.nan, 0, 0)), ServoStatus.BAD_TARGET, "linear velocity"),
        ("twist", twist((0.1, 0, 0), "camera"), ServoStatus.BAD_TARGET, "unknown frame 'camera'"),
        ("pose", zero, ServoStatus.BAD_TARGET, "orientation"),
        ("pose", at((50, 0, 0)), ServoStatus.BAD_TARGET, "beyond the reach"),
        ("jog", old, ServoStatus.STALE_TARGET, "2 s old"),
    ]:
        with servo.sending(topic, message):
            servo.says(code, words)
    assert servo.measured() == pytest.approx(LEFT, abs=1e-3)


def test_it_rests_before_what_joins_the_scene_and_then_goes_round(servo, planner):
    expect(servo.start(go_round=False))
    wall = np.mgrid[0.4:0.7:0.01, -0.02:0.021:0.02, 0:0.45:0.01].reshape(3, -1).T
    servo.cell.client.publisher(PointCloud2, "komo_planner/point_cloud").publish(cloud(wall))
    until(lambda: servo.cell.update().obstacles)
    with servo.sending("joints", state(RIGHT)):
        servo.says(ServoStatus.COLLISION, "point_cloud")
    assert servo.measured()[0] < 0
    expect(servo.stop())

    servo.cell.update(clear=True, add=[obstacle(WALL)])
    expect(servo.start())
    del servo.cell.states[:-1]
    with servo.sending("joints", state(RIGHT)):
        servo.says(ServoStatus.GOING_ROUND)
        until(lambda: np.allclose(servo.measured(), RIGHT, atol=0.01))
    world, states = planner.world(WALLED), [dict(zip(s.name, s.position, strict=True)) for s in servo.cell.states[::3]]
    assert not any(world.contact(np.array([each[name] for name in planner.joint_names])) for each in states)


def test_its_group_is_busy_and_another_runs_beside_it(servo):
    expect(servo.start())
    expect(servo.start(), Status.BUSY)
    expect(servo.cell.move(joint_goal=state(RIGHT), execute=True), Status.BUSY)
    if servo.cell.action or not HAS_ACTIONS:  # or else the cell has only the arm's topic
        with servo.sending("jog", jog(joint7=0.3)):
            for opening in (0.03, 0.0):
                goal = MoveTo.Goal(group="gripper", joint_goal=joint_state({"gripper": opening}), execute=True)
                expect(wait(servo.cell.client.send(goal)[1]).result)
            servo.says(ServoStatus.OK, moving=True)


def test_the_speed_slider_slows_it(servo):
    expect(servo.start())
    servo.cell.slide(0.25)
    with servo.sending("jog", jog(joint1=0.8)):
        servo.says(ServoStatus.OK, speed_scaling=0.25, moving=True)
        del servo.cell.commands[:]
        until(lambda: servo.measured()[0] > LEFT[0] + 0.1)
        fastest = max(point.velocities[0] for _, command in servo.cell.commands[:] for point in command.points)
        servo.cell.slide(0.0)
        servo.says(ServoStatus.WAITING, "speed scaling is zero", moving=False)
    servo.cell.slide(1.0)
    assert fastest == pytest.approx(0.2, abs=0.02)


def test_an_arm_that_does_not_follow_ends_it(servo):
    assert servo.cell.set(servo_lag=0.2).successful
    expect(servo.start())
    servo.cell.activate(False)
    with servo.sending("jog", jog(joint1=1.0)):
        servo.says(ServoStatus.FAILED, "does not follow")
        servo.cell.activate(True)
        servo.cell.assert_rests()
    assert servo.measured() == pytest.approx(LEFT, abs=1e-3) and servo.cell.set(**PATIENT).successful


def test_controllers_that_take_no_stream_are_refused(servo):
    assert servo.cell.set(can_replace_trajectory=False).successful
    expect(servo.start(), Status.EXECUTION_FAILED, "can_replace_trajectory")
    assert servo.cell.set(can_replace_trajectory=True).successful
    if not servo.cell.real:
        servo.cell.trouble(replacement="blend")
        servo.cell.activate(True)  # which waits for the next cycle
        expect(servo.start(), Status.EXECUTION_FAILED, "allow_trajectory_replacement of /komo_fake_hardware")
        servo.cell.trouble(replacement="stamp")


def test_the_dragged_goal_drives_it_once_allowed(servo, planner):
    def says(words):
        until(lambda: any(words in marker.text.replace("\n", " ") for marker in screen()))

    mouse, screen, first = Mouse(servo.cell.client), Screen(servo.cell.client, "Scene and plan"), pose_at(planner, LEFT)
    mouse.choose("[ ] Servo (off)")
    says("rviz_execute")
    assert servo.cell.set(rviz_execute=True).successful
    mouse.choose("[ ] Servo")
    says("servo: there is no target")
    mouse.drag(komo.Pose(goal := np.add(first.position, (0.05, 0, 0.08)), first.orientation))
    until(lambda: np.allclose(tool(servo, planner), goal, atol=0.002))
    mouse.choose("Stop")
    servo.says(ServoStatus.STOPPED, "stopped from RViz")
    mouse.choose("[ ] Servo")
    servo.says(ServoStatus.NO_TARGET)
    assert servo.cell.set(rviz_execute=False).successful
    servo.says(ServoStatus.STOPPED, "rviz_execute")


def test_the_keyboard_example(servo, planner):
    first, example = tool(servo, planner), [sys.executable, ROOT / "examples/16_keyboard_jogging.py"]
    with subprocess.Popen(example, env=os.environ | servo.cell.domain.environment, stdin=subprocess.PIPE) as process:
        servo.says(ServoStatus.OK)
        process.communicate(b"rrrrrrxq", timeout=60)
    rise = tool(servo, planner) - first
    assert process.returncode == 0 and 0.01 < rise[2] < 0.1 and np.abs(rise[:2]).max() < 0.003


@pytest.mark.parametrize("victim", ["control", "planner"])
def test_the_arm_comes_to_rest_if_a_process_is_killed(servo, victim):
    """The last of the module, since the planner does not come back."""
    cell = servo.cell
    expect(servo.start())
    with servo.sending("jog", jog(joint1=0.5)):
        until(lambda: servo.measured()[0] > LEFT[0] + 0.1)
        os.kill(cell.planner.control_pid() if victim == "control" else cell.planner.process.pid, signal.SIGKILL)
        servo.says(ServoStatus.FAILED, "process")
        cell.assert_rests()
    if victim == "control":
        until(lambda: servo.start().status.code == Status.SUCCESS)
