"""Pilz's sequences and the Task Constructor's solutions on the node, in their own messages."""

import importlib.util
from types import SimpleNamespace

import numpy as np
import pytest
from rclpy.action import ActionClient
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from komo_ros.ros.moveit.records import Code

from support import LEFT, RIGHT, pose_at
from support.moveit import pose, solid
from support.rig import JOINTS, ball, curve, expect, state
from support.ros_harness import until, wait

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("moveit_msgs"), reason="moveit_msgs is not installed")
if importlib.util.find_spec("moveit_msgs"):
    from moveit_msgs import msg, srv
    from moveit_msgs.action import MoveGroupSequence

PARAMETERS = {"moveit_interface": True, "jump_tolerance": 1.0}


@pytest.fixture(scope="module")
def _cell(_rig):
    return SimpleNamespace(
        states=_rig.add_hardware()[1], sent=_rig.listen(JointTrajectory, "komo_planner/joint_trajectory")
    )


@pytest.fixture
def cell(rig, _cell):
    """The robot rests at LEFT. `sent` are the commands since."""
    expect(rig.move(joint_goal=state(LEFT), execute=True))
    _cell.sent.clear()
    return _cell


def sender(rig, kind, name):
    """Return a function that sends a goal, and gives its handle, the future of its result, and its feedback."""
    node = rig.client.node
    until((client := wait(node.executor.create_task(ActionClient, node, kind, name))).server_is_ready)

    def send(goal):
        heard = []
        sent = node.executor.create_task(client.send_goal_async, goal, lambda each: heard.append(each.feedback))
        return (handle := wait(wait(sent))), rig.client.result_of(handle), heard

    return send


@pytest.fixture(scope="module")
def sequence(_rig):
    send = sender(_rig, MoveGroupSequence, "sequence_move_group")
    return lambda *items: send(MoveGroupSequence.Goal(request=msg.MotionSequenceRequest(items=items)))


@pytest.fixture(scope="module")
def solution(_rig):
    kind = pytest.importorskip("moveit_task_constructor_msgs.action").ExecuteTaskSolution
    send, goal = sender(_rig, kind, "execute_task_solution"), kind.Goal

    def sending(*parts):
        (message := goal()).solution.sub_trajectory = parts
        return send(message)

    return sending


def arm_at(cell):
    found = dict(zip(cell.states[-1].name, cell.states[-1].position, strict=True))
    return np.array([found[name] for name in JOINTS])


def turned(angle):
    return LEFT + angle * np.eye(7)[0]


def item(planner_id, values, radius=0.0, group="arm", **fields):
    names = JOINTS if group == "arm" else [group]
    joints = [msg.JointConstraint(joint_name=name, position=float(q)) for name, q in zip(names, values, strict=True)]
    goals = [msg.Constraints(joint_constraints=joints)]
    request = msg.MotionPlanRequest(group_name=group, planner_id=planner_id, goal_constraints=goals, **fields)
    return msg.MotionSequenceItem(req=request, blend_radius=radius)


def interim(planner, angle):
    point = msg.PositionConstraint(link_name="tool")
    point.constraint_region.primitive_poses = [pose(pose_at(planner, turned(angle)).position)]
    return msg.Constraints(name="interim", position_constraints=[point])


def test_a_blended_sequence_is_planned_and_runs_as_one_command(rig, cell, sequence, planner):
    def asked(*items):
        request = msg.MotionSequenceRequest(items=items)
        return rig.client.ask(srv.GetMotionSequence, "plan_sequence_path", request=request).response

    items = [
        item("PTP", turned(0.3), 0.03),
        item("LIN", turned(0.7), 0.03),
        item("CIRC", turned(1.1), path_constraints=interim(planner, 0.9)),
        item("PTP", [0.01], group="gripper"),
    ]
    planned = asked(*items)
    assert planned.error_code.val == Code.SUCCESS and planned.planning_time > 0, planned.error_code
    assert [len(each.joint_trajectory.joint_names) for each in planned.planned_trajectories] == [7, 1]
    assert planned.sequence_start.joint_state.position[:7] == pytest.approx(LEFT, abs=1e-3) and not cell.sent
    assert asked().error_code.val == Code.SUCCESS and asked(items[0]).error_code.val == Code.INVALID_MOTION_PLAN
    _, result, heard = sequence(*items)
    assert wait(result).result.response.error_code.val == Code.SUCCESS and wait(result).status == 4
    (arm,) = map(curve, cell.sent)
    assert np.abs(arm.velocities[5:-5]).max(axis=1).min() > 0.01
    until(lambda: abs(cell.states[-1].position[cell.states[-1].name.index("gripper")] - 0.01) < 1e-3)
    assert pose_at(planner, arm_at(cell)).position == pytest.approx(pose_at(planner, turned(1.1)).position, abs=0.01)
    assert "MONITOR" in {each.state for each in heard}


def test_sequences_take_turns_and_a_cancel_or_an_obstacle_stops_one(rig, cell, sequence, planner):
    slow = item("PTP", RIGHT, max_velocity_scaling_factor=0.05)
    (handle, first, _), (_, second, _) = sequence(slow), sequence(item("PTP", LEFT))
    until(lambda: arm_at(cell)[0] > LEFT[0] + 0.02)
    assert not second.done()
    rig.client.node.executor.create_task(handle.cancel_goal_async)
    assert [wait(each).result.response.error_code.val for each in (first, second)] == [Code.PREEMPTED, Code.SUCCESS]
    _, blocked, _ = sequence(slow)
    until(lambda: arm_at(cell)[0] > LEFT[0] + 0.02)
    rig.update(add=[ball("post", pose_at(planner, RIGHT).position)])
    assert wait(blocked).result.response.error_code.val == Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE


def part(*states, names=JOINTS, seconds=0, **diff):
    from moveit_task_constructor_msgs.msg import SubTrajectory

    message = SubTrajectory(scene_diff=msg.PlanningScene(is_diff=bool(diff), **diff))
    points = [JointTrajectoryPoint(positions=list(map(float, q))) for q in states]
    for point in points[1:]:
        point.time_from_start.sec = seconds
    message.trajectory.joint_trajectory = JointTrajectory(joint_names=names if states else [], points=points)
    return message


def holding(operation):
    can = msg.CollisionObject(id="can", operation=operation)
    held = msg.AttachedCollisionObject(link_name="hand", object=can, touch_links=["left_finger", "right_finger"])
    return part(robot_state=msg.RobotState(joint_state=state(RIGHT), attached_collision_objects=[held]))


def below(planner, angle):
    return planner.kinematics.transform("tool", turned(angle))[:3] @ [0, 0, 0.1, 1]


def test_a_solution_picks_and_places_and_nothing_moves_if_a_later_part_is_invalid(rig, cell, solution, planner):
    can = msg.CollisionObject(id="can", pose=pose(below(planner, 0.4)), primitives=[solid("SPHERE", 0.02)])
    parts = [
        part(world=msg.PlanningSceneWorld(collision_objects=[can])),
        part(LEFT, turned(0.4)),
        part([0.0], [0.01], names=["gripper"]),
        holding(can.ADD),
        part(turned(0.4), turned(1.0)),
        holding(can.REMOVE),
        part([0.01], [0.0], names=["gripper"]),
    ]
    expect(rig.move(named_goal="open", group="gripper", execute=True))
    cell.sent.clear()
    rig.update(add=[ball("post", below(planner, 0.7), 0.01)])
    refused = wait(solution(*parts)[1]).result.error_code
    assert refused.val == Code.INVALID_MOTION_PLAN and refused.message.startswith("part 4"), refused
    assert not cell.sent and len(rig.update(remove=["post"]).obstacles) == 0
    _, result, heard = solution(*parts)
    assert wait(result).result.error_code.val == Code.SUCCESS, wait(result).result
    until(lambda: len(heard) >= 7)
    assert [(each.sub_id, each.sub_no) for each in heard] == [(k, 7) for k in range(7)] and len(cell.sent) == 2
    (placed,) = rig.client.ask(srv.GetPlanningScene, "get_planning_scene").scene.world.collision_objects
    assert [getattr(placed.pose.position, axis) for axis in "xyz"] == pytest.approx(below(planner, 1.0), abs=1e-3)


def test_a_running_solution_refuses_a_second_and_ends_at_a_cancel_or_a_blocked_part(rig, cell, solution, planner):
    handle, result, heard = solution(part(LEFT, RIGHT, seconds=30), part(RIGHT, LEFT))
    until(lambda: arm_at(cell)[0] > LEFT[0] + 0.02)
    assert wait(solution(part(LEFT, RIGHT))[1]).result.error_code.val == Code.CONTROL_FAILED
    rig.client.node.executor.create_task(handle.cancel_goal_async)
    assert wait(result).result.error_code.val == Code.PREEMPTED and not heard
    expect(rig.move(joint_goal=state(LEFT), execute=True))
    _, result, heard = solution(part(LEFT, turned(0.3), seconds=4), part(turned(0.3), RIGHT))
    until(lambda: arm_at(cell)[0] > LEFT[0] + 0.005)
    rig.update(add=[ball("post", pose_at(planner, RIGHT).position)])
    code = wait(result).result.error_code
    assert code.val == Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE and code.message.startswith("part 1"), code
