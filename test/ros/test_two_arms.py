"""Two arms and their grippers at once, through the node's actions and MoveIt's."""

import numpy as np
import pytest
from komo_interfaces.action import Execute, MoveTo, RunSequence
from komo_interfaces.msg import ServoStatus
from rclpy.action import ActionClient
from sensor_msgs.msg import JointState

import komo_ros as komo
from komo_ros import Status
from komo_ros.ros.base import to_messages

from support import cells
from support.arms import ROBOTS, described, place
from support.oracle import referee
from support.rig import PATIENT, Rig, expect
from support.ros_harness import Domain, joint_state, until, wait
from support.servo_client import ServoClient

LEFT_CONTROLLER = "~/joint_trajectory"


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    robot = ROBOTS["two_arms"](tmp_path_factory.mktemp("robot")).entry | {"group": "left_arm"}
    with Domain() as domain:
        domain.start("fake_hardware", robot)
        rig = Rig(domain, robot | PATIENT | {"lag_tolerance": 10.0, "jump_tolerance": 1.0})
        rig.states = rig.listen(JointState, "joint_states")
        rig.await_state()
        yield rig
        assert "Traceback" not in rig.planner.output()


def goal(side, name, **fields):
    return MoveTo.Goal(group=f"{side}_arm", joint_goal=joint_state(place(side, name)), **{"execute": True, **fields})


def joint(cell, name, part="position"):
    return getattr(last := cell.states[-1], part)[last.name.index(name)]


def all_moved_at_once(cell, *names):
    return any(all(abs(each.velocity[each.name.index(name)]) > 1e-4 for name in names) for each in list(cell.states))


def slow_left(cell, pace):
    assert cell.set("komo_fake_hardware", scaled=LEFT_CONTROLLER, speed_scaling=pace).successful


def test_a_goal_says_whom_it_waits_for_and_each_has_its_own_cancel_and_result(cell):
    for _, result in [cell.client.send(goal(side, "home")) for side in ("left", "right")]:
        expect(wait(result).result)
    handle, left = cell.client.send(goal("left", "across", velocity_scaling=0.05))
    expect(wait(cell.client.send(goal("left", "out"))[1]).result, Status.BUSY, "left_joint1")
    heard = []
    waiting, right = cell.client.send(goal("right", "middle"), lambda message: heard.append(message.feedback))
    until(lambda: any((each.phase, each.waiting_for) == ("wait", "the goal of 'left_arm'") for each in heard))
    cell.client.cancel(waiting)
    expect(wait(right).result, Status.CANCELLED, "wait phase")
    stored = expect(wait(cell.client.send(goal("right", "out", execute=False))[1]).result).trajectory
    expect(wait(cell.client.send(Execute.Goal(trajectory=stored))[1]).result)
    assert all_moved_at_once(cell, "left_joint1", "right_joint1") and not left.done()
    cell.client.cancel(handle)
    expect(wait(left).result, Status.CANCELLED)


def test_a_concurrent_step_closes_the_gripper_while_the_arm_moves_and_the_sequence_has_only_its_own_groups(cell):
    slow_left(cell, 0.1)
    cell.states.clear()
    steps = [
        komo.Move(komo.JointGoal(place("left", "back"))),
        komo.Move(komo.JointGoal({"left_gripper": 0.04}), "left_gripper", concurrent=True),
    ]
    sequence = RunSequence.Goal(sequence=[to_messages.step(each, "floor") for each in steps], execute=True)
    result = cell.client.send(sequence)[1]
    until(lambda: all_moved_at_once(cell, "left_joint1", "left_gripper"))
    expect(cell.move(group="left_gripper", named_goal="left_open", execute=True), Status.BUSY)
    expect(cell.move(group="right_gripper", named_goal="right_closed", execute=True))
    slow_left(cell, 1.0)
    assert len(expect(wait(result).result).segments) == 2 and joint(cell, "left_gripper") == pytest.approx(0.04)


def test_a_servo_keeps_out_of_the_way_of_a_goal_that_begins_beside_it(cell):
    for _, result in [cell.client.send(goal(side, "home")) for side in ("left", "right")]:
        expect(wait(result).result)
    assert cell.set(servo_timeout=2.0, servo_lag=2.0).successful
    servo, middle = ServoClient(cell), place("right", "middle")
    expect(servo.start(group="right_arm", go_round=False))
    cell.states.clear()
    left = cell.client.send(goal("left", "across", velocity_scaling=0.3))[1]
    until(lambda: joint(cell, "left_joint1") < -0.02)
    with servo.sending("joints", joint_state(middle)):
        servo.says(ServoStatus.COLLISION, "the way of left_")
        expect(wait(left).result)
        until(lambda: all(joint(cell, name) == pytest.approx(value, abs=0.01) for name, value in middle.items()))
    expect(servo.stop())
    for state in cell.states[::10]:
        expect(cell.call("check_state", state=JointState(name=state.name, position=state.position)))


@cells.NEEDS_MANAGER
def test_two_moveit_clients_share_the_middle_on_ros2_control(domain, tmp_path):
    kind, msg = pytest.importorskip("moveit_msgs.action").MoveGroup, pytest.importorskip("moveit_msgs.msg")
    entry, start = ROBOTS["two_arms"](tmp_path).entry, place("left", "out") | place("right", "out")
    own = {f"{side}_arm": [*place(side, "out")] for side in ("left", "right")}
    manager = {"start": start | {"left_gripper": 0.0, "right_gripper": 0.0}}
    robot = entry | {"group": "left_arm", "moveit_interface": True}
    cell = cells.Cell(domain, tmp_path, "real action", own, robot=robot, manager=manager)
    node = cell.client.node
    until((client := wait(node.executor.create_task(ActionClient, node, kind, "move_action"))).server_is_ready)

    def send(side, name):
        joints = [
            msg.JointConstraint(
                joint_name=joint, position=value, tolerance_above=1e-4, tolerance_below=1e-4, weight=1.0
            )
            for joint, value in place(side, name).items()
        ]
        request = msg.MotionPlanRequest(
            group_name=f"{side}_arm", goal_constraints=[msg.Constraints(joint_constraints=joints)]
        )
        request.max_velocity_scaling_factor, request.allowed_planning_time = 0.3, 30.0
        sent = node.executor.create_task(client.send_goal_async, kind.Goal(request=request))
        return cell.client.result_of(wait(wait(sent)))

    cell.slide(0.1, "left_arm")
    left = send("left", "middle")
    until(lambda: joint(cell, "left_joint1") < 0.899)
    right = send("right", "middle")
    until(lambda: joint(cell, "right_joint1") > 0)  # it does not wait at its start
    cell.slide(1.0, "left_arm")
    answers = [wait(left), wait(send("left", "out")), wait(right)]
    assert [each.result.error_code.val for each in answers] == [1, 1, 1], cell.planner.output()
    assert joint(cell, "right_joint1") == pytest.approx(0.9, abs=1e-3)
    recorded = list(cell.states)
    columns = dict(zip(recorded[0].name, np.array([each.position for each in recorded]).T, strict=True))
    assert referee.Snapshots(described(entry), komo.Scene(), columns, list(columns)).clearance(0.01) > 0
