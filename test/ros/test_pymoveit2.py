"""pymoveit2, as it is, drives the Panda on fake hardware: by services and execute_trajectory, and by move_action."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import rclpy
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.executors import SingleThreadedExecutor
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import JointState

import komo_ros as komo
from komo_ros.files.moveit_config import find_config

from support.panda import ARM, FINGERS, READY, panda_config
from support.rig import PATIENT, Rig
from support.ros_harness import Domain, until, wait

pytest.importorskip("moveit_msgs", reason="moveit_msgs is not installed")
pymoveit2 = pytest.importorskip("pymoveit2", reason="pymoveit2 is not installed")

from moveit_msgs.msg import MoveItErrorCodes  # noqa: E402

TIP, DOWN = "panda_hand_tcp", (1.0, 0.0, 0.0, 0.0)
ASIDE = [1.2, *READY[1:]]


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    files = find_config(str(panda_config(tmp_path_factory.mktemp("panda")))).parameters
    with Domain() as domain:
        domain.start("fake_hardware", files)
        rig = Rig(domain, files | PATIENT | {"moveit_interface": True})
        states = rig.listen(JointState, "joint_states", 1000)
        rig.await_state()
        kinematics = komo.Planner(komo.load_robot(files["urdf"], files["srdf"]), "arm").kinematics
        rclpy.init(domain_id=domain.id)  # pymoveit2 makes some of its entities in the default context
        node, executor = rclpy.create_node("program"), SingleThreadedExecutor()
        executor.add_node(node)
        (thread := threading.Thread(target=executor.spin, daemon=True)).start()
        yield SimpleNamespace(rig=rig, node=node, states=states, kinematics=kinematics)
        executor.shutdown()
        thread.join()
        rclpy.shutdown()


@pytest.fixture(scope="module", params=["services", "action"])
def clients(cell, request):
    options = {"callback_group": ReentrantCallbackGroup(), "use_move_group_action": request.param == "action"}
    arm = pymoveit2.MoveIt2(cell.node, ARM, "panda_link0", TIP, "arm", **options)
    hand = pymoveit2.MoveIt2Gripper(cell.node, FINGERS, [0.04] * 2, [0.0] * 2, "hand", **options)
    arm.allowed_planning_time = hand.allowed_planning_time = 60.0
    until(lambda: arm.wait_for_joint_state(1.0) and hand.wait_for_joint_state(1.0) and arm.update_planning_scene())
    time.sleep(1.0)  # for its publishers and action clients to be matched
    return arm, hand


@pytest.fixture
def arm(cell, clients):
    """The arm, at READY in an empty scene."""
    arm = clients[0]
    cell.rig.reset()
    arm.max_velocity = 0.0
    done(cell, arm, arm.move_to_configuration(READY))
    del cell.states[:-1]
    return arm


def done(cell, client, sent):
    assert sent and client.wait_until_executed(timeout_sec=60), cell.rig.planner.output()[-1500:]
    time.sleep(0.05)


def track(cell, names=ARM):
    return np.array([[state.position[state.name.index(name)] for name in names] for state in cell.states[:]])


def tool(cell):
    return cell.kinematics.frame(TIP, track(cell))


def objects(arm):
    assert arm.update_planning_scene(timeout_sec=30)
    scene = arm.planning_scene
    held = {each.object.id: each.link_name for each in scene.robot_state.attached_collision_objects}
    return {each.id: each for each in scene.world.collision_objects}, held


def test_the_description_is_read_from_move_group(cell):
    description = pymoveit2.RobotDescription.from_node(cell.node, timeout_sec=30)
    assert description.moveit2_kwargs("arm")["joint_names"] == ARM


def test_a_joint_goal_and_a_pose_goal(cell, arm):
    done(cell, arm, arm.move_to_configuration(ASIDE))
    assert track(cell)[-1] == pytest.approx(ASIDE, abs=1e-3)
    done(cell, arm, arm.move_to_pose(position=(0.4, -0.2, 0.3), quat_xyzw=DOWN, frame_id="world"))
    assert tool(cell).position[-1] == pytest.approx((0.4, -0.2, 0.3), abs=1e-3)
    assert tool(cell).rotation[-1] == pytest.approx(Rotation.from_quat(DOWN).as_matrix(), abs=2e-3)


def test_a_cartesian_path_whole_and_in_part(cell, arm):
    start = tool(cell).position[-1]
    done(
        cell,
        arm,
        arm.move_to_pose(
            position=start + np.array([0.2, 0, 0]), quat_xyzw=DOWN, cartesian=True, cartesian_fraction_threshold=1.0
        ),
    )
    assert np.abs(tool(cell).position - start)[:, 1:].max() < 1e-3 and tool(cell).position[-1, 0] == pytest.approx(
        start[0] + 0.2, abs=1e-3
    )
    arm.add_collision_box("table", (0.4, 0.4, 0.1), position=(0.55, 0, 0.25), quat_xyzw=(0, 0, 0, 1))
    until(lambda: "table" in objects(arm)[0])
    below = {"position": (start[0] + 0.2, 0.0, 0.1), "quat_xyzw": DOWN, "cartesian": True}
    assert arm.plan(**below, cartesian_fraction_threshold=0.9) is None
    done(cell, arm, arm.move_to_pose(**below))
    assert 0.3 < tool(cell).position[-1, 2] < 0.32


def test_a_path_constraint(cell, arm):
    def tilt(goal):
        del cell.states[:-1]
        done(cell, arm, arm.move_to_configuration(goal))
        return np.arccos(-tool(cell).rotation[:, 2, 2].max())

    arm.add_collision_box("post", (0.15, 0.15, 0.5), position=(0.25, 0.25, 0.3), quat_xyzw=(0, 0, 0, 1))
    until(lambda: "post" in objects(arm)[0])
    assert tilt([1.5, *READY[1:]]) > 0.05
    arm.set_path_orientation_constraint(DOWN, tolerance=(0.02, 0.02, 3.14159), parameterization=1)
    assert tilt(READY) < 0.03


def test_inverse_and_forward_kinematics(cell, arm):
    solution = arm.compute_ik((0.4, 0.1, 0.4), DOWN, ik_link_name=TIP, timeout_sec=30)
    q = [solution.position[solution.name.index(name)] for name in ARM]
    assert cell.kinematics.transform(TIP, q)[:3, 3] == pytest.approx((0.4, 0.1, 0.4), abs=1e-3)
    found = arm.compute_fk(solution, timeout_sec=30).pose.position
    assert (found.x, found.y, found.z) == pytest.approx((0.4, 0.1, 0.4), abs=1e-3)
    assert arm.compute_ik((2.0, 0.0, 0.4), DOWN, timeout_sec=60) is None


def test_objects_are_added_moved_attached_and_removed(cell, arm):
    upright, goal = (0, 0, 0, 1), cell.kinematics.transform(TIP, ASIDE)[:3, 3]
    arm.add_collision_sphere("ball", 0.08, position=goal)
    arm.add_collision_cone("cone", 0.2, 0.1, position=(-0.6, 0, 0.1), quat_xyzw=upright)
    until(lambda: len(objects(arm)[0]) == 2)
    assert not (arm.move_to_configuration(ASIDE) and arm.wait_until_executed(timeout_sec=60))
    assert "GOAL_IN_COLLISION" in cell.rig.planner.output() and np.ptp(track(cell), axis=0).max() == 0
    arm.move_collision("ball", (0.0, -0.6, 0.5), upright)
    arm.add_collision_cylinder("can", 0.1, 0.02, position=tool(cell).position[-1] - (0, 0, 0.03), quat_xyzw=upright)
    arm.attach_collision_object("can", "panda_hand", ["panda_leftfinger", "panda_rightfinger"])
    until(lambda: objects(arm)[1] == {"can": "panda_hand"})
    done(cell, arm, arm.move_to_configuration(ASIDE))
    arm.detach_collision_object("can")
    put = until(lambda: objects(arm)[0].get("can")).pose.position
    assert (put.x, put.y, put.z) == pytest.approx(goal - (0, 0, 0.03), abs=1e-3)
    assert arm.plan(joint_positions=READY) is None  # the fingers are in it
    assert arm.process_allow_collision_future(finished(arm.allow_collisions("can", True)))
    done(cell, arm, arm.move_to_configuration(READY))
    assert {each.name for each in cell.rig.update().obstacles} == {"ball", "cone", "can"}  # it is the node's own scene
    arm.attach_collision_object("can")
    arm.detach_collision_object("can")
    arm.remove_collision_object("can")
    until(lambda: (set(objects(arm)[0]), objects(arm)[1]) == ({"ball", "cone"}, {}))
    assert arm.process_clear_all_collision_objects_future(finished(arm.clear_all_collision_objects()))
    assert objects(arm) == ({}, {})


def finished(future):
    wait(future)
    return future


def test_the_gripper_group(cell, arm, clients):
    hand = clients[1]
    for command, opening in ((hand.open, 0.04), (lambda: hand.move_to_position(0.01), 0.01), (hand.close, 0.0)):
        done(cell, hand, command())
        assert track(cell, FINGERS)[-1] == pytest.approx([opening] * 2, abs=1e-3)
    assert hand.is_closed


@pytest.mark.parametrize("how", ["cancel_execution", "stop_all_trajectory_execution"])
def test_a_cancel(cell, arm, how):
    arm.max_velocity = 0.05
    assert arm.move_to_configuration(ASIDE)
    until(lambda: track(cell)[-1, 0] > 0.05)
    getattr(arm, how)()
    assert not arm.wait_until_executed(timeout_sec=60)
    assert arm.get_last_execution_error_code().val == MoveItErrorCodes.PREEMPTED
    stopped = track(cell)[-1, 0]
    time.sleep(0.3)
    assert stopped < 1.0 and track(cell)[-1, 0] == pytest.approx(stopped, abs=1e-3)
