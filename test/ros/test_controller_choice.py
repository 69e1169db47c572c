"""A controllers' file with several controllers for the arm, and with a gripper's effort."""

import json

import pytest
from sensor_msgs.msg import JointState

from komo_ros.files.demo import DEMO_ROBOT

from support import LEFT
from support.cells import NEEDS_ACTIONS, NEEDS_MANAGER, Cell, controllers_file
from support.rig import JOINTS, PATIENT, Rig, expect, state
from support.ros_harness import joint_state, until, wait

RIVALS, NEAR = {"first": JOINTS, "second": JOINTS}, [LEFT[0] + 0.05, *LEFT[1:]]


def test_a_controller_that_is_not_there_is_passed_over(domain, tmp_path):
    (own := tmp_path / "hardware").mkdir()
    running = {"controllers_file": controllers_file(own, {"second": JOINTS}), "initial_state": "aside"}
    domain.start("fake_hardware", DEMO_ROBOT | running)
    rig = Rig(domain, DEMO_ROBOT | PATIENT | {"controllers_file": controllers_file(tmp_path, RIVALS)})
    rig.await_state()
    expect(rig.move(joint_goal=state(NEAR), execute=True), words="arrived")


@NEEDS_MANAGER
def test_each_motion_goes_to_the_controller_that_is_active_then(domain, tmp_path):
    cell = Cell(domain, tmp_path, "real action", RIVALS, manager={"inactive": ["first"]})
    expect(cell.move(joint_goal=state(NEAR), execute=True), words="arrived")
    assert cell.activate(False, "second").ok and cell.activate(True, "first").ok
    expect(cell.move(joint_goal=state(LEFT), execute=True), words="arrived")


@NEEDS_ACTIONS
def test_a_gripper_is_sent_the_effort_of_ros2_control_s_file(domain, tmp_path):
    from control_msgs.action import GripperCommand
    from rclpy.action import ActionServer

    manager = {"ros__parameters": {"hand": {"type": "position_controllers/GripperActionController"}}}
    document = {"controller_manager": manager, "hand": {"ros__parameters": {"joint": "gripper", "max_effort": 35.0}}}
    (file := tmp_path / "ros2_controllers.yaml").write_text(json.dumps(document))
    rig, efforts = Rig(domain, DEMO_ROBOT | PATIENT | {"controllers_file": file}), []

    def give_up(handle):
        efforts.append(handle.request.command.max_effort)
        handle.abort()
        return GripperCommand.Result()

    node = rig.client.node
    server = wait(node.executor.create_task(ActionServer, node, GripperCommand, "hand/gripper_cmd", give_up))
    with rig.publishing(JointState(name=[*JOINTS, "gripper"], position=[*LEFT, 0.0])):
        rig.await_state()
        until(lambda: rig.move(group="gripper", joint_goal=joint_state({"gripper": 0.02}), execute=True) and efforts)
    wait(node.executor.create_task(server.destroy))
    assert efforts == [pytest.approx(35.0)]
