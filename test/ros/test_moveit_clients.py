"""The messages of MoveIt's RViz panel and C++ client, in the order in which MoveIt 2.12.4's source sends them.

The arm stands away from the origin of its planning frame, on a floating virtual joint. The decisions behind all this
are tested without moveit_msgs.
"""

import copy
from pathlib import Path

import numpy as np
import pytest
from action_msgs.msg import GoalStatus
from geometry_msgs.msg import TransformStamped
from rclpy.action import ActionClient
from std_msgs.msg import ColorRGBA, Header, String
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

import komo_ros as komo
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.objects import pose_of, transform_of
from komo_ros.ros.moveit.records import Code

from support import LEFT, RIGHT
from support.moveit import pose, solid
from support.rig import JOINTS, PATIENT, Rig, curve
from support.ros_harness import LATCHED, Domain, until, wait

msg, srv, action = (pytest.importorskip(f"moveit_msgs.{part}") for part in ("msg", "srv", "action"))
tf2_msgs = pytest.importorskip("tf2_msgs.msg")
pytest.importorskip("tf2_ros")

DOCK, WORLD = komo.Pose((2.0, 1.0, 0.5), (0, 0, 0.6, 0.8)), Header(frame_id="world")
MOUNT = '<virtual_joint name="mount" type="floating" parent_frame="world" child_link="base"/></robot>'


@pytest.fixture(scope="module")
def _rig(tmp_path_factory):
    srdf = tmp_path_factory.mktemp("mounted") / "arm.srdf"
    srdf.write_text(Path(DEMO_ROBOT["srdf"]).read_text().replace("</robot>", MOUNT))
    with Domain() as domain:
        yield Rig(domain, DEMO_ROBOT | PATIENT | {"moveit_interface": True, "srdf": srdf})


class MoveGroupClient:
    """What MoveGroupInterface sends, with its defaults."""

    def __init__(self, rig):
        self.rig, self.ask, node = rig, rig.client.ask, rig.client.node
        self.tf = rig.client.publisher(tf2_msgs.TFMessage, "/tf_static", LATCHED)
        self.place(DOCK)
        self.states, self._actions = rig.add_hardware()[1], {}
        for kind, name in ((action.MoveGroup, "move_action"), (action.ExecuteTrajectory, "execute_trajectory")):
            self._actions[kind.Goal] = client = wait(node.executor.create_task(ActionClient, node, kind, name))
            until(client.server_is_ready)
        self.events = rig.client.publisher(String, "trajectory_execution_event", 1)

    def place(self, where):
        sent = TransformStamped(header=WORLD, child_frame_id="base", transform=transform_of(where))
        self.tf.publish(tf2_msgs.TFMessage(transforms=[sent]))
        until(
            lambda: (
                abs(self.scene().robot_state.multi_dof_joint_state.transforms[0].translation.x - where.position[0])
                < 1e-9
            )
        )

    def scene(self):
        everything = msg.PlanningSceneComponents(components=1023)
        return self.ask(srv.GetPlanningScene, "get_planning_scene", components=everything).scene

    def send(self, goal):
        executor, client = self.rig.client.node.executor, self._actions[type(goal)]
        return self.rig.client.result_of(wait(wait(executor.create_task(client.send_goal_async, goal))))

    def move(self, goal, plan_only=False, scaling=0.5, **fields):
        fields = {"start_state": msg.RobotState(is_diff=True), "allowed_planning_time": 60.0, **fields}
        request = msg.MotionPlanRequest(group_name="arm", goal_constraints=[goal], num_planning_attempts=1, **fields)
        request.max_velocity_scaling_factor = request.max_acceleration_scaling_factor = scaling
        diff = msg.PlanningScene(is_diff=True, robot_state=msg.RobotState(is_diff=True))
        options = msg.PlanningOptions(plan_only=plan_only, planning_scene_diff=diff, replan_delay=2.0)
        return self.send(action.MoveGroup.Goal(request=request, planning_options=options))

    def plan(self, goal, **fields):
        return succeeded(self.move(goal, plan_only=True, **fields)).planned_trajectory

    def execute(self, trajectory):
        return self.send(action.ExecuteTrajectory.Goal(trajectory=trajectory))

    def cartesian(self, *waypoints, **fields):
        fields = {"start_state": msg.RobotState(is_diff=True), "avoid_collisions": True, **fields}
        named = {"header": WORLD, "group_name": "arm", "link_name": "tool"}
        said = self.ask(
            srv.GetCartesianPath, "compute_cartesian_path", waypoints=waypoints, max_step=0.01, **named, **fields
        )
        assert said.error_code.val == Code.SUCCESS, said.error_code
        return said

    @property
    def q(self):
        return np.array(self.states[-1].position[:7])


@pytest.fixture(scope="module")
def _client(_rig):
    return MoveGroupClient(_rig)


@pytest.fixture
def client(_client, rig):
    succeeded(_client.move(joint_goal(LEFT), scaling=1.0))
    return _client


def succeeded(future):
    ended = wait(future)
    assert (ended.status, ended.result.error_code.val) == (GoalStatus.STATUS_SUCCEEDED, 1), ended.result.error_code
    return ended.result


def joint_goal(q):
    each = {"tolerance_above": 1e-4, "tolerance_below": 1e-4, "weight": 1.0}
    joints = [msg.JointConstraint(joint_name=n, position=float(x), **each) for n, x in zip(JOINTS, q, strict=True)]
    return msg.Constraints(joint_constraints=joints)


def turned(target, tolerance):
    tolerances = {f"absolute_{axis}_axis_tolerance": tolerance for axis in "xyz"}
    return msg.OrientationConstraint(
        header=WORLD, link_name="tool", orientation=target.orientation, weight=1.0, **tolerances
    )


def pose_goal(target):
    region = msg.BoundingVolume(primitives=[solid("SPHERE", 1e-4)], primitive_poses=[pose(pose_of(target).position)])
    there = msg.PositionConstraint(header=WORLD, link_name="tool", constraint_region=region, weight=1.0)
    return msg.Constraints(position_constraints=[there], orientation_constraints=[turned(target, 1e-3)])


def tool(planner, q, up=0.0):
    there = komo.Pose.from_matrix(DOCK.matrix @ planner.kinematics.transform("tool", q))
    return pose(np.add(there.position, (0, 0, up)), there.orientation)


def wall():
    there = komo.Pose.from_matrix(DOCK.matrix @ komo.Pose((0.55, 0, 0.225)).matrix)
    return msg.CollisionObject(
        id="wall", header=WORLD, pose=to_messages.pose(there), primitives=[solid("BOX", 0.3, 0.04, 0.45)]
    )


def test_the_panel_is_served_while_the_kernels_compile(domain, tmp_path):
    node = domain.start("planner_main", DEMO_ROBOT | {"moveit_interface": True}, NUMBA_CACHE_DIR=str(tmp_path))
    client = domain.client()
    heard = client.listen(String, "robot_description_semantic", LATCHED)
    assert "<group" in until(lambda: heard)[0].data
    assert client.ask(srv.QueryPlannerInterfaces, "query_planner_interface").planner_interfaces
    assert client.ask(srv.GetPlannerParams, "get_planner_params", planner_config="KOMO").params.keys
    assert "ready to plan" not in node.output()


def test_the_panel_plans_shows_and_executes(client, rig):
    scene = client.scene()
    seen, shown = (
        rig.listen(msg.PlanningScene, "monitored_planning_scene"),
        rig.listen(msg.DisplayTrajectory, "display_planned_path"),
    )
    (listed,) = client.ask(srv.QueryPlannerInterfaces, "query_planner_interface").planner_interfaces
    params = client.ask(
        srv.GetPlannerParams, "get_planner_params", planner_config=listed.planner_ids[0], group="arm"
    ).params
    assert params.keys and len(params.keys) == len(params.values) and not until(lambda: seen)[0].is_diff
    # Plan first publishes the panel's whole scene, if it was edited, and does not wait.
    scene.world.collision_objects = [wall()]
    scene.fixed_frame_transforms = [TransformStamped(header=WORLD, child_frame_id="world")]
    scene.object_colors = [msg.ObjectColor(id="wall", color=ColorRGBA(r=1.0, a=1.0))]
    rig.client.publisher(msg.PlanningScene, "planning_scene", 1).publish(scene)
    room = msg.WorkspaceParameters(header=WORLD)
    room.min_corner.x = room.min_corner.y = room.min_corner.z = -1.0
    room.max_corner.x = room.max_corner.y = room.max_corner.z = 1.0
    fields = {"start_state": scene.robot_state, "workspace_parameters": room, "pipeline_id": listed.pipeline_id}
    planned = client.plan(joint_goal(RIGHT), **fields)
    assert np.ptp(curve(planned.joint_trajectory).positions[:, 1:], axis=0).max() > 0.05  # over the wall
    (display,) = until(lambda: shown)
    assert display.trajectory == [planned] and display.model_id == "demo_arm"
    assert display.trajectory_start.multi_dof_joint_state == scene.robot_state.multi_dof_joint_state
    (told,) = until(lambda: [each for each in seen if each.world.collision_objects])
    assert told.is_diff and told.object_colors == scene.object_colors
    assert pose_of(told.world.collision_objects[0].pose).matrix == pytest.approx(pose_of(wall().pose).matrix)
    before = rig.client.node.get_clock().now().to_msg()
    succeeded(client.execute(planned))
    until(lambda: seen[-1].robot_state.joint_state.position[0] == pytest.approx(RIGHT[0], abs=1e-6))
    stamp = seen[-1].robot_state.joint_state.header.stamp
    assert seen[-1].robot_state.is_diff and (stamp.sec, stamp.nanosec) > (before.sec, before.nanosec)
    rig.client.publisher(msg.PlanningSceneWorld, "planning_scene_world").publish(msg.PlanningSceneWorld())
    until(lambda: [each.operation for each in seen[-1].world.collision_objects] == [msg.CollisionObject.REMOVE])


def test_the_panel_plans_and_executes_and_stops(client, rig):
    heard = rig.listen(action.MoveGroup.Impl.FeedbackMessage, "move_action/_action/feedback")
    moving = client.move(joint_goal(RIGHT), scaling=0.1)
    until(lambda: client.q[0] > LEFT[0] + 0.02 and heard and heard[-1].feedback.state == "MONITOR")
    client.events.publish(String(data="stop"))
    ended = wait(moving)
    assert (ended.status, ended.result.error_code.val) == (GoalStatus.STATUS_ABORTED, Code.PREEMPTED)
    assert client.q[0] < 0 and until(lambda: heard[-1].feedback.state == "IDLE")


def test_the_panel_times_a_cartesian_path_again_and_executes_it(client, planner):
    said = client.cartesian(tool(planner, LEFT, up=0.1), start_state=client.scene().robot_state)
    assert said.fraction == 1
    # TOTG gives a point every 0.1 s, and leaves the accelerations of its ramps in the first and the last.
    motion, retimed = curve(said.solution.joint_trajectory), copy.deepcopy(said.solution)
    times = np.r_[np.arange(0, motion.duration - 0.01, 0.05), motion.duration]
    rows = [motion.sample(times, order) / 2**order for order in range(3)]
    rows[2][[0, -1]] = rows[2][[1, -2]]
    retimed.joint_trajectory = to_messages.trajectory(komo.Trajectory(JOINTS, 2 * times, *rows))
    succeeded(client.execute(retimed))
    assert client.q == pytest.approx(motion.positions[-1], abs=0.01)


def test_a_second_trajectory_waits_for_the_first_and_a_stop_ends_both(client):
    there, start = client.plan(joint_goal(RIGHT)), client.scene().robot_state
    start.joint_state.position[0] = RIGHT[0]
    back = client.plan(joint_goal(LEFT), start_state=start)
    first, second = client.execute(there), client.execute(back)
    succeeded(first)
    assert not second.done() and succeeded(second) and client.q == pytest.approx(LEFT, abs=0.01)
    both = client.execute(client.plan(joint_goal(RIGHT), scaling=0.1)), client.execute(back)
    until(lambda: client.q[0] > LEFT[0] + 0.02)
    assert wait(client.move(joint_goal(LEFT))).result.error_code.val == Code.CONTROL_FAILED
    client.events.publish(String(data="stop"))
    assert [wait(each).result.error_code.val for each in both] == [Code.PREEMPTED] * 2


def test_a_gripper_s_trajectory_waits_for_its_arm_s(client):
    grip = msg.RobotTrajectory(joint_trajectory=JointTrajectory(joint_names=["gripper"]))
    grip.joint_trajectory.points = [JointTrajectoryPoint(positions=[0.002], effort=[5.0])]
    arm, hand = client.execute(client.plan(joint_goal(RIGHT))), client.execute(grip)
    assert "efforts are not sent" in succeeded(hand).error_code.message and arm.done()


def test_the_steps_of_the_c_client_s_tutorial(client, rig, planner):
    target, changes = tool(planner, RIGHT), rig.client.publisher(msg.PlanningScene, "planning_scene", 1)
    grips = rig.client.publisher(msg.AttachedCollisionObject, "attached_collision_object", 1)

    def ends_at_the_target(planned):
        end = tool(planner, planned.joint_trajectory.points[-1].positions)
        return pose_of(end).matrix == pytest.approx(pose_of(target).matrix, abs=2e-3)

    def names():
        scene = client.scene()
        held = scene.robot_state.attached_collision_objects
        return [each.id for each in scene.world.collision_objects], [each.object.id for each in held]

    def change(*objects):
        changes.publish(msg.PlanningScene(is_diff=True, world=msg.PlanningSceneWorld(collision_objects=objects)))

    assert ends_at_the_target(client.plan(pose_goal(target)))
    target, level = (
        tool(planner, LEFT, up=0.15),
        msg.Constraints(orientation_constraints=[turned(tool(planner, LEFT), 0.1)]),
    )
    assert ends_at_the_target(
        client.plan(pose_goal(target), path_constraints=level, start_state=client.scene().robot_state)
    )
    assert client.cartesian(tool(planner, LEFT), target, tool(planner, LEFT)).fraction == 1
    change(wall())
    rod = msg.CollisionObject(id="rod", header=Header(frame_id="tool"), primitives=[solid("CYLINDER", 0.1, 0.01)])
    rod.primitive_poses = [pose((0, 0, 0.05))]
    diff = msg.PlanningScene(is_diff=True, robot_state=msg.RobotState(is_diff=True))
    diff.world.collision_objects = [rod]
    assert client.ask(srv.ApplyPlanningScene, "apply_planning_scene", scene=diff).success
    grip = msg.AttachedCollisionObject(link_name="hand", touch_links=["left_finger", "right_finger"])
    grip.object.id, target = "rod", tool(planner, RIGHT)
    grips.publish(grip)
    assert ends_at_the_target(client.plan(pose_goal(target))) and names() == (["wall"], ["rod"])
    gone = [msg.CollisionObject(id=name, operation=msg.CollisionObject.REMOVE) for name in ("wall", "rod")]
    grips.publish(msg.AttachedCollisionObject(object=gone[1]))
    until(lambda: names() == (["wall", "rod"], []))
    change(*gone)
    until(lambda: names() == ([], []))


def test_an_object_stays_in_the_world_when_tf_moves_the_robot(client, rig):
    diff = msg.PlanningScene(is_diff=True, world=msg.PlanningSceneWorld(collision_objects=[wall()]))
    assert client.ask(srv.ApplyPlanningScene, "apply_planning_scene", scene=diff).success
    client.place(lowered := komo.Pose(np.subtract(DOCK.position, (1e-3, 0, 0.5)), DOCK.orientation))
    (own,) = rig.update().obstacles
    client.place(DOCK)
    assert lowered.matrix @ pose_of(own.pose.pose).matrix == pytest.approx(pose_of(wall().pose).matrix)
