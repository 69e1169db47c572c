"""The node with `moveit_interface`, in MoveIt's own messages. The decisions behind it are tested without them."""

import array
import importlib.util
from functools import partial

import numpy as np
import pytest
from rclpy.action import ActionClient
from rclpy.qos import QoSProfile
from std_msgs.msg import String
from std_srvs.srv import Empty

from komo_ros import Status

from support import LEFT, RIGHT, pose_at
from support.moveit import pose, solid
from support.octrees import binary, full, occupied_leaves, tree_of
from support.rig import JOINTS, curve, expect, state
from support.ros_harness import LATCHED, until, wait

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("moveit_msgs"), reason="moveit_msgs is not installed")
if importlib.util.find_spec("moveit_msgs"):
    from moveit_msgs import msg, srv
    from moveit_msgs.action import ExecuteTrajectory, MoveGroup

    from komo_ros.ros.moveit import listing, records
    from komo_ros.ros.moveit.records import Code

PARAMETERS = {"moveit_interface": True}


@pytest.fixture(scope="module")
def states(_rig):
    return _rig.add_hardware()[1]


@pytest.fixture(scope="module")
def send(_rig, states):
    """Return a function that sends a goal, and gives the future of its result."""
    node, clients = _rig.client.node, {}
    for kind, name in ((MoveGroup, "move_action"), (ExecuteTrajectory, "execute_trajectory")):
        clients[kind.Goal] = client = wait(node.executor.create_task(ActionClient, node, kind, name))
        until(client.server_is_ready)

    def sending(goal, feedback=None):
        return _rig.client.result_of(
            wait(wait(node.executor.create_task(clients[type(goal)].send_goal_async, goal, feedback)))
        )

    return sending


def request(q, **fields):
    joints = [
        msg.JointConstraint(joint_name=name, position=float(value)) for name, value in zip(JOINTS, q, strict=True)
    ]
    return msg.MotionPlanRequest(
        group_name="arm", goal_constraints=[msg.Constraints(joint_constraints=joints)], **fields
    )


def wall(name="wall"):
    return msg.CollisionObject(id=name, pose=pose((0.55, 0, 0.225)), primitives=[solid("BOX", 0.3, 0.04, 0.45)])


def diff(*objects, **fields):
    return msg.PlanningScene(is_diff=True, world=msg.PlanningSceneWorld(collision_objects=objects), **fields)


def apply(rig, scene):
    return rig.client.ask(srv.ApplyPlanningScene, "apply_planning_scene", scene=scene).success


def code(future):
    return wait(future).result.error_code


def test_the_constants_are_those_of_the_messages():
    assert all(getattr(msg.MoveItErrorCodes, each.name) == each for each in Code)
    assert all(
        getattr(msg.CollisionObject, name)[0] == getattr(records, name) for name in ("ADD", "REMOVE", "APPEND", "MOVE")
    )
    parts = msg.PlanningSceneComponents
    assert (listing.HELD, listing.GEOMETRY) == (
        parts.ROBOT_STATE_ATTACHED_OBJECTS,
        parts.WORLD_OBJECT_GEOMETRY,
    )
    assert (listing.MATRIX, listing.PADDING) == (
        parts.ALLOWED_COLLISION_MATRIX,
        parts.LINK_PADDING_AND_SCALING,
    )


def test_a_scene_goes_round_and_decides_what_is_valid(rig, states):
    assert "<group" in until(lambda: rig.listen(String, "robot_description_semantic", LATCHED))[0].data
    assert apply(rig, diff(wall(), link_padding=[msg.LinkPadding(link_name="hand", padding=0.01)]))
    scene = rig.client.ask(srv.GetPlanningScene, "get_planning_scene").scene
    assert scene.robot_model_name == "demo_arm" and scene.world.collision_objects[0].primitives == wall().primitives
    assert apply(rig, scene)
    middle = msg.RobotState(joint_state=state((LEFT + RIGHT) / 2))
    found = rig.client.ask(
        srv.GetStateValidity, "check_state_validity", robot_state=middle, constraints=request(LEFT).goal_constraints[0]
    )
    assert not found.valid and "wall" in (found.contacts[0].contact_body_1, found.contacts[0].contact_body_2)
    assert [each.result for each in found.constraint_result] == [False, *[True] * 6]
    assert apply(rig, msg.PlanningScene(link_padding=[msg.LinkPadding(link_name="hand")]))
    assert rig.client.ask(srv.GetStateValidity, "check_state_validity", robot_state=middle).valid


def test_an_octomap_counts_is_published_and_is_cleared(rig, states, planner):
    heard, scene = rig.listen(msg.PlanningScene, "monitored_planning_scene"), diff()
    placed, data = scene.world.octomap, tree_of([((0, 0, 0), 0, True), ((64, 0, 0), 5, True)])
    placed.origin, placed.header.frame_id = pose(pose_at(planner, RIGHT, "hand").position), "base"
    placed.octomap.id, placed.octomap.resolution, placed.octomap.binary = "OcTree", 0.02, True
    placed.octomap.data = array.array("b", binary(data))
    assert apply(rig, scene)
    expect(rig.call("check_state", state=state(RIGHT)), Status.START_IN_COLLISION, "<octomap>")
    listed = rig.client.ask(srv.GetPlanningScene, "get_planning_scene").scene.world.octomap
    assert occupied_leaves(listed.octomap.data.tobytes(), False) == occupied_leaves(full(data), False)
    assert listed.origin == placed.origin and listed.octomap.resolution == 0.02
    until(lambda: any(each.world.octomap == listed for each in heard))
    rig.client.ask(Empty, "clear_octomap")
    expect(rig.call("check_state", state=state(RIGHT)))
    until(lambda: any(each.world.octomap.octomap.id == "cleared" for each in heard))


def test_refusals_reach_the_answer_and_the_log(rig, states):
    scene = diff(wall())
    scene.world.octomap.octomap.data = [1, 2]
    assert not apply(rig, scene) and not rig.update().obstacles
    rig.client.publisher(msg.PlanningScene, "planning_scene").publish(scene)
    until(lambda: "a message on planning_scene was refused: an octomap" in rig.planner.output())
    seen = request(RIGHT, path_constraints=msg.Constraints(visibility_constraints=[msg.VisibilityConstraint()]))
    said = rig.client.ask(srv.GetMotionPlan, "plan_kinematic_path", motion_plan_request=seen).motion_plan_response
    assert said.error_code.val == Code.INVALID_GOAL_CONSTRAINTS and said.error_code.message in rig.planner.output()


def test_the_planners_and_their_parameters_as_the_rviz_panel_asks_for_them(rig, states):
    def values(planner):
        params = rig.client.ask(srv.GetPlannerParams, "get_planner_params", planner_config=planner, group="arm").params
        return dict(zip(params.keys, params.values, strict=True))

    def set_steps(*texts, **fields):
        params = msg.PlannerParams(keys=["steps"] * len(texts), values=texts)
        rig.client.ask(srv.SetPlannerParams, "set_planner_params", planner_config="KOMO", params=params, **fields)

    (listed,) = rig.client.ask(srv.QueryPlannerInterfaces, "query_planner_interface").planner_interfaces
    assert listed.name and listed.pipeline_id and all("ramp_time" in values(each) for each in listed.planner_ids)
    set_steps("57", group="arm")
    set_steps("many", group="arm")
    until(lambda: "set_planner_params: FAILURE: steps must be" in rig.planner.output())
    asked = request(RIGHT, planner_id="KOMO", start_state=msg.RobotState(joint_state=state(LEFT)))
    said = rig.client.ask(srv.GetMotionPlan, "plan_kinematic_path", motion_plan_request=asked).motion_plan_response
    assert values("KOMO")["steps"] == "57" and len(said.trajectory.joint_trajectory.points) == 58
    set_steps(group="arm", replace=True)
    assert values("KOMO")["steps"] == "0"


def test_the_tutorial_s_diff_attaches_and_then_detaches(rig, states):
    box = msg.CollisionObject(id="box", pose=pose((0, 0, 0.11)), primitives=[solid("BOX", 0.03, 0.03, 0.03)])
    box.header.frame_id, gone = "tool", msg.CollisionObject(id="box", operation=msg.CollisionObject.REMOVE)

    def holding(change, **fields):
        held = msg.AttachedCollisionObject(link_name="hand", object=change)
        return msg.RobotState(attached_collision_objects=[held], **fields)

    assert apply(rig, diff(box)) and apply(rig, diff(gone, robot_state=holding(box)))
    assert [(each.name, each.link) for each in rig.update().attached] == [("box", "hand")]
    assert apply(rig, diff(box, robot_state=holding(gone, is_diff=True)))
    assert [each.name for each in rig.update().obstacles] == ["box"] and not rig.update().attached


def test_padding_protects_the_node_s_own_goals(rig, states):
    assert apply(rig, diff(wall()))
    near = {"start": state(LEFT), "joint_goal": state([-0.45, *LEFT[1:]])}
    expect(rig.move(**near))
    assert apply(rig, diff(link_padding=[msg.LinkPadding(link_name="hand", padding=0.2)]))
    answer = rig.move(**near)
    assert apply(rig, diff(link_padding=[msg.LinkPadding(link_name="hand")]))
    expect(answer, Status.GOAL_IN_COLLISION, "link_padding is 0.2 m")


def test_a_plan_has_the_parameters_that_were_sent_before_it_and_not_awaited(rig, states):
    node = rig.client.node
    setter, planner = (
        wait(node.executor.create_task(partial(node.create_client, kind, name, qos_profile=QoSProfile(depth=100))))
        for kind, name in ((srv.SetPlannerParams, "set_planner_params"), (srv.GetMotionPlan, "plan_kinematic_path"))
    )
    until(lambda: setter.service_is_ready() and planner.service_is_ready())

    def burst():
        for steps in range(10, 61):
            params = msg.PlannerParams(keys=["steps"], values=[str(steps)])
            setter.call_async(srv.SetPlannerParams.Request(params=params))
        asked = request(RIGHT, start_state=msg.RobotState(joint_state=state(LEFT)))
        return planner.call_async(srv.GetMotionPlan.Request(motion_plan_request=asked))

    planned = wait(wait(node.executor.create_task(burst))).motion_plan_response.trajectory
    rig.client.ask(srv.SetPlannerParams, "set_planner_params", replace=True)
    assert len(planned.joint_trajectory.points) == 61


def test_a_burst_on_two_topics_is_taken_in_its_order(rig, states):
    objects, held = (
        rig.client.publisher(kind, name, 100)
        for kind, name in (
            (msg.CollisionObject, "collision_object"),
            (msg.AttachedCollisionObject, "attached_collision_object"),
        )
    )
    for number in range(20):
        gone = msg.CollisionObject(id=f"part{number}", operation=msg.CollisionObject.REMOVE)
        objects.publish(wall(gone.id))
        held.publish(msg.AttachedCollisionObject(link_name="hand", object=msg.CollisionObject(id=gone.id)))
        held.publish(msg.AttachedCollisionObject(object=gone))
        objects.publish(gone)
    objects.publish(wall())
    assert until(lambda: (now := [each.name for each in rig.update().obstacles]) and "wall" in now and now) == ["wall"]


def test_plan_only_in_a_diff_and_then_its_positions_alone(rig, states, send):
    assert code(send(MoveGroup.Goal(request=request(LEFT)))).val == Code.SUCCESS
    options = msg.PlanningOptions(plan_only=True, planning_scene_diff=diff(wall()))
    planned = wait(send(MoveGroup.Goal(request=request(RIGHT), planning_options=options))).result.planned_trajectory
    assert np.ptp(curve(planned.joint_trajectory).positions[:, 1:], axis=0).max() > 0.05
    assert states[-1].position[0] == pytest.approx(LEFT[0]) and not rig.update().obstacles
    for point in planned.joint_trajectory.points:
        point.velocities, point.accelerations, point.time_from_start = [], [], type(point.time_from_start)()
    heard = []
    assert code(send(ExecuteTrajectory.Goal(trajectory=planned), heard.append)).val == Code.SUCCESS
    assert states[-1].position[0] == pytest.approx(RIGHT[0], abs=0.01) and "MONITOR" in [
        each.feedback.state for each in heard
    ]
    again = code(send(ExecuteTrajectory.Goal(trajectory=planned)))
    assert again.val == Code.CONTROL_FAILED and "not at the plan's start" in again.message


@pytest.mark.parametrize("replan", [False, True])
def test_a_new_object_stops_a_motion_or_has_it_replanned(rig, states, send, replan):
    assert code(send(MoveGroup.Goal(request=request([-2.0, *LEFT[1:]])))).val == Code.SUCCESS
    slow = request(RIGHT, max_velocity_scaling_factor=0.2)
    moving = send(MoveGroup.Goal(request=slow, planning_options=msg.PlanningOptions(replan=replan)))
    until(lambda: states[-1].position[0] > -1.98)
    assert apply(rig, diff(wall()))
    if replan:
        expect(rig.move(joint_goal=state(LEFT), execute=True), Status.BUSY)
    assert code(moving).val == (Code.SUCCESS if replan else Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE)
    assert (states[-1].position[0] > 0.9) == replan
