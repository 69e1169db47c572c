"""move_group's services, actions and topics, and their messages to and from records. Only this needs moveit_msgs.

Fields that Humble's messages lack count as not set.
"""

import functools
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

import geometry_msgs.msg as geometry
import moveit_msgs.msg as moveit
from moveit_msgs import srv
from moveit_msgs.action import ExecuteTrajectory, MoveGroup
from std_msgs.msg import Header

from komo_ros.common.errors import InvalidInput, Status
from komo_ros.description.model import Robot
from komo_ros.description.shapes import Pose
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.planning.base.request import Result
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.base.runtime import ActionServer, Serve, WorkerThread, offer_service
from komo_ros.ros.moveit import capabilities, records
from komo_ros.ros.moveit.capabilities import MoveGroupContext, listen_for_stop, publish_description
from komo_ros.ros.moveit.planning_scene import Listing, all_joints, apply_to, attached_objects
from komo_ros.ros.moveit.records import DEFAULT_PLANNER, PIPELINE, PLANNERS
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.scene.inputs import Fill, Send
from komo_ros.ros.scene.update import SceneEdit
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.trajectory.trajectory import Trajectory

# How an action's goal has ended. Any other code aborts it.
_ENDINGS = {records.Code.SUCCESS: Status.SUCCESS, records.Code.PREEMPTED: Status.CANCELLED}
_action = functools.partial(
    ActionServer,
    status=lambda result: _ENDINGS.get(result.error_code.val),
    feedback=lambda active: {"state": "MONITOR" if active.progress.phase == "execute" else "PLANNING"},
)


def _vector(message: Any, fields: str = "xyz") -> list[float]:
    return [getattr(message, name) for name in fields]


def _read_solids(message: Any) -> list[records.Shapes]:
    return [
        records.Shapes(message.primitives, message.primitive_poses),
        records.Shapes(message.meshes, message.mesh_poses),
    ]


def _read_constraints(message: Any) -> records.Constraints:
    """Return Constraints."""
    return records.Constraints(
        [
            records.JointConstraint(c.joint_name, c.position, c.tolerance_below, c.tolerance_above, c.weight)
            for c in message.joint_constraints
        ],
        [
            records.PositionConstraint(
                c.link_name,
                c.header.frame_id,
                _read_solids(c.constraint_region),
                _vector(c.target_point_offset),
                c.weight,
            )
            for c in message.position_constraints
        ],
        [
            records.OrientationConstraint(
                c.link_name,
                c.header.frame_id,
                _vector(c.orientation, "xyzw"),
                [getattr(c, f"absolute_{axis}_axis_tolerance") for axis in "xyz"],
                c.parameterization,
                c.weight,
            )
            for c in message.orientation_constraints
        ],
        len(message.visibility_constraints),
    )


def _read_change(message: Any) -> records.Change:
    """Return a CollisionObject."""
    geometry = [*_read_solids(message), records.Shapes(message.planes, message.plane_poses)]
    subframes = message.subframe_names, message.subframe_poses
    return records.Change(message.id, message.operation[0], message.header.frame_id, message.pose, geometry, *subframes)


def _read_attached_object(message: Any) -> records.AttachedObject:
    """Return an AttachedCollisionObject."""
    return records.AttachedObject(message.link_name, _read_change(message.object), message.touch_links, message.weight)


def _read_state(message: Any) -> records.State:
    """Return a RobotState."""
    attached = list(map(_read_attached_object, message.attached_collision_objects))
    return records.State(message.joint_state, message.multi_dof_joint_state, attached, message.is_diff)


def _read_scene(message: Any) -> records.SceneChange:
    """Return a PlanningScene."""
    matrix = message.allowed_collision_matrix
    rows = [row.enabled for row in matrix.entry_values]
    return records.SceneChange(
        list(map(_read_change, message.world.collision_objects)),
        _read_state(message.robot_state),
        records.Matrix(matrix.entry_names, rows, matrix.default_entry_names, matrix.default_entry_values),
        {each.link_name: each.padding for each in message.link_padding},
        {each.link_name: each.scale for each in message.link_scale},
        message.fixed_frame_transforms,
        bool(len(message.world.octomap.octomap.data)),
        message.is_diff,
    )


def _read_speeds(message: Any) -> records.Speeds:
    return records.Speeds(
        getattr(message, "max_velocity_scaling_factor", 0.0),
        getattr(message, "max_acceleration_scaling_factor", 0.0),
        getattr(message, "cartesian_speed_limited_link", getattr(message, "cartesian_speed_end_effector_link", "")),
        getattr(message, "max_cartesian_speed", 0.0),
    )


def _read_plan_query(message: Any) -> records.PlanQuery:
    """Return a MotionPlanRequest."""
    return records.PlanQuery(
        message.group_name,
        list(map(_read_constraints, message.goal_constraints)),
        _read_constraints(message.path_constraints),
        _read_state(message.start_state),
        _read_speeds(message),
        message.allowed_planning_time,
        message.planner_id,
        (_vector(message.workspace_parameters.min_corner), _vector(message.workspace_parameters.max_corner)),
        bool(message.trajectory_constraints.constraints),
    )


def _read_path_query(message: Any) -> records.PathQuery:
    """Return a GetCartesianPath request."""
    return records.PathQuery(
        message.group_name,
        message.link_name,
        message.header.frame_id,
        message.waypoints,
        message.max_step,
        _read_constraints(message.path_constraints),
        _read_state(message.start_state),
        _read_speeds(message),
        (message.jump_threshold, message.prismatic_jump_threshold, message.revolute_jump_threshold),
        message.avoid_collisions,
    )


def _read_ik_query(message: Any) -> records.IkQuery:
    """Return a PositionIKRequest."""
    return records.IkQuery(
        message.group_name,
        message.ik_link_names if message.pose_stamped_vector else [message.ik_link_name],
        message.pose_stamped_vector or [message.pose_stamped],
        _read_state(message.robot_state),
        _read_constraints(message.constraints),
        message.avoid_collisions,
        seconds(message.timeout),
    )


def _read_execute_request(message: Any) -> records.ExecuteRequest:
    """Return an ExecuteTrajectory goal."""
    given = message.trajectory
    bases = given.multi_dof_joint_trajectory.joint_names if given.multi_dof_joint_trajectory.points else []
    return records.ExecuteRequest(given.joint_trajectory, bases, getattr(message, "controller_names", []))


def _write_code(answer: records.Answer) -> Any:
    """Return MoveItErrorCodes. Humble's has no room for the message."""
    message = moveit.MoveItErrorCodes(val=int(answer.code))
    if hasattr(message, "message"):
        message.message, message.source = to_messages.status(answer.result).message, "komo_planner"
    return message


def _write_trajectory(source: Trajectory | None, root: str) -> Any:
    """Return a RobotTrajectory."""
    message = moveit.RobotTrajectory(joint_trajectory=to_messages.trajectory(source))
    message.joint_trajectory.header.frame_id = root
    return message


def _write_object(change: records.Change) -> Any:
    message = moveit.CollisionObject(id=change.name, header=Header(frame_id=change.frame))
    message.pose = change.pose or message.pose
    fields = (("primitives", "primitive_poses"), ("meshes", "mesh_poses"), ("planes", "plane_poses"))
    for (shapes, poses), kind in zip(fields, change.geometry, strict=False):
        setattr(message, shapes, kind.shapes)
        setattr(message, poses, kind.poses)
    message.subframe_names, message.subframe_poses = list(change.subframe_names), list(change.subframe_poses)
    return message


def _write_state(joints: Mapping[str, float], attached: Sequence[records.AttachedObject]) -> Any:
    """Return a RobotState."""
    return moveit.RobotState(
        joint_state=to_messages.joint_state(joints),
        attached_collision_objects=[
            moveit.AttachedCollisionObject(
                link_name=link, object=_write_object(change), touch_links=list(touch_links), weight=weight
            )
            for link, change, touch_links, weight in attached
        ],
    )


def _write_fixed_frame(name: str, pose: Pose, root: str) -> Any:
    shift = geometry.Vector3(**dict(zip("xyz", pose.position, strict=True)))
    transform = geometry.Transform(translation=shift, rotation=to_messages.pose(pose).orientation)
    return geometry.TransformStamped(header=Header(frame_id=name), child_frame_id=root, transform=transform)


def _write_scene(listing: Listing, robot: Robot) -> Any:
    """Return a PlanningScene."""
    root, matrix = robot.links[0].name, listing.matrix
    return moveit.PlanningScene(
        robot_model_name=robot.name * listing.has_settings,
        robot_state=_write_state(listing.joints, listing.attached),
        fixed_frame_transforms=[_write_fixed_frame(name, pose, root) for name, pose in listing.fixed_frames.items()],
        allowed_collision_matrix=moveit.AllowedCollisionMatrix(
            entry_names=list(matrix.names),
            entry_values=[moveit.AllowedCollisionEntry(enabled=row) for row in matrix.rows],
            default_entry_names=list(matrix.default_names),
            default_entry_values=list(matrix.defaults),
        ),
        link_padding=[moveit.LinkPadding(link_name=link, padding=metres) for link, metres in listing.padding.items()],
        link_scale=[moveit.LinkScale(link_name=link, scale=1.0) for link in listing.padding],
        world=moveit.PlanningSceneWorld(collision_objects=list(map(_write_object, listing.changes))),
    )


def _write_contact(bodies: Sequence[tuple[str, int]], root: str) -> Any:
    """Return a ContactInformation that names two bodies."""
    message = moveit.ContactInformation(header=Header(frame_id=root))
    (message.contact_body_1, message.body_type_1), (message.contact_body_2, message.body_type_2) = bodies
    return message


def _start_of(here: RequestScene) -> Any:
    """Return the RobotState that a motion starts from."""
    return _write_state(all_joints(here.context, here.start), attached_objects(here.things))


class MotionServers:
    """The services that plan or ask about single states, whose methods run in a worker thread, and the actions."""

    def __init__(self, context: MoveGroupContext) -> None:
        self._context, self._parts, self._root = context, context.parts, context.robot.links[0].name
        self._node, plans, queries = context.parts.process.node, context.parts.plans, context.parts.queries
        self._offer_service(srv.GetMotionPlan, "plan_kinematic_path", self._plan, plans)
        self._offer_service(srv.GetCartesianPath, "compute_cartesian_path", self._cartesian, plans)
        self._offer_service(srv.GetPositionIK, "compute_ik", self._ik, queries)
        self._offer_service(srv.GetPositionFK, "compute_fk", self._fk, queries)
        self._offer_service(srv.GetStateValidity, "check_state_validity", self._validity, queries)
        self._offer(_action, ExecuteTrajectory, "execute_trajectory", self._execute, is_plan=True)
        self._offer(_action, MoveGroup, "move_action", self._move, is_plan=True)

    def _offer(self, server: Callable[..., object], kind: Any, name: str, fill: Serve, *, is_plan: bool) -> None:
        async def serve(message: Any, active: ActiveRequest, answer: Any) -> Any:
            try:
                outcome = await fill(message, active, answer)
            except Exception as error:
                outcome, answer = error, type(answer)()  # a cancelled worker may still be writing to the first
            concluded = self._context.conclude(name, outcome, is_plan=is_plan)
            if hasattr(holder := getattr(answer, "motion_plan_response", answer), "error_code"):
                holder.error_code = _write_code(concluded)
            return answer

        server(self._parts.process, self._parts.requests, kind, name, serve)

    def _offer_service(
        self, kind: Any, name: str, work: Callable[[Any, Any, ActiveRequest], Result], worker: WorkerThread
    ) -> None:
        def fill(request: Any, active: ActiveRequest, response: Any) -> Awaitable[Result]:
            return worker.run(lambda: work(request, response, active), active)

        self._offer(offer_service, kind, name, fill, is_plan=worker is self._parts.plans)

    def _plan(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query, response = _read_plan_query(request.motion_plan_request), response.motion_plan_response
        here, (_, result, _, _) = self._context.plan(query, query.start, None, active)
        response.trajectory_start = _start_of(here)
        response.trajectory = _write_trajectory(result.trajectory, self._root)
        response.group_name, response.planning_time = query.group, result.planning_time
        return result

    def _cartesian(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query = _read_path_query(request)
        here = self._context.request_scene(query.group, query.start)
        response.fraction, result = self._context.cartesian_path(here, query, active)
        response.start_state, response.solution = _start_of(here), _write_trajectory(result.trajectory, self._root)
        return result

    def _ik(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query = _read_ik_query(request.ik_request)
        here = self._context.request_scene(query.group, query.seed)
        found = capabilities.solve_ik(here, query, active, self._parts.failures.note)
        response.solution = _write_state(all_joints(self._context.robot_context, found), [])
        return Result(status=Status.SUCCESS, message="a state for the pose")

    def _fk(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        here, frame = self._context.request_scene("", _read_state(request.robot_state)), request.header.frame_id
        poses = capabilities.solve_fk(here, request.fk_link_names, frame)
        response.fk_link_names = request.fk_link_names
        response.pose_stamped = [to_messages.stamped(pose, frame or self._root) for pose in poses]
        for each in response.pose_stamped:
            each.header.stamp = self._node.get_clock().now().to_msg()
        return Result(status=Status.SUCCESS, message=f"the pose of {len(poses)} link(s)")

    def _validity(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        found = self._context.validity(
            request.group_name, _read_state(request.robot_state), _read_constraints(request.constraints)
        )
        response.valid = found.result.success
        response.contacts = [_write_contact(found.contact, self._root)] if found.contact else []
        response.constraint_result = [
            moveit.ConstraintEvalResult(result=holds, distance=far) for holds, far in found.evaluations
        ]
        return Result(status=Status.SUCCESS, message=found.result.message)

    async def _execute(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        return await self._context.execute(_read_execute_request(goal), active)

    async def _move(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        options, executes = goal.planning_options, not goal.planning_options.plan_only
        query, diff = _read_plan_query(goal.request), _read_scene(options.planning_scene_diff)
        here, moved = await self._context.move(query, diff, active, executes=executes, replans=options.replan)
        result = moved.result
        answer.trajectory_start, answer.planning_time = _start_of(here), result.planning_time
        answer.planned_trajectory = _write_trajectory(result.trajectory, self._root)
        executed = (moved.replanned or result.trajectory) if executes and result.success else None
        answer.executed_trajectory = _write_trajectory(executed, self._root)
        return moved


def _offer_scene(context: MoveGroupContext) -> None:
    """Offer the scene's topics and services. Their messages take turns with those of the node's own."""
    inputs, logger = context.parts.scenes.inputs, context.parts.process.node.get_logger()

    def listen(kind: Any, name: str, read: Callable[[Any], records.SceneChange]) -> None:
        inputs.subscribe(
            kind, name, lambda sent: context.change(read(sent)), lambda sent, edit: preview(read(sent), edit)
        )

    def preview(change: records.SceneChange, edit: SceneEdit) -> None:
        apply_to(edit, context.robot_context, change)

    def get(request: Any) -> Fill:
        wanted = request.components.components
        return lambda response: setattr(response, "scene", _write_scene(context.listing(wanted), context.robot))

    def apply(request: Any) -> Fill:
        success = context.change(_read_scene(request.scene))
        return lambda response: setattr(response, "success", success)

    listen(moveit.CollisionObject, "collision_object", lambda message: records.SceneChange([_read_change(message)]))
    listen(
        moveit.AttachedCollisionObject,
        "attached_collision_object",
        lambda message: records.SceneChange(state=records.State(attached=[_read_attached_object(message)])),
    )
    listen(moveit.PlanningScene, "planning_scene", _read_scene)
    inputs.serve(
        srv.GetPlanningScene,
        "get_planning_scene",
        get,
        lambda request, edit: None,
        lambda result, response: logger.error(f"get_planning_scene failed: {result.message}"),
    )
    inputs.serve(
        srv.ApplyPlanningScene,
        "apply_planning_scene",
        apply,
        lambda request, edit: preview(_read_scene(request.scene), edit),
        lambda result, response: logger.error(f"apply_planning_scene was refused: {result.message}"),
    )


def _offer_planners(context: MoveGroupContext) -> None:
    """Offer the list of planners, and their parameters. They wait behind no plan, since RViz's panel blocks on them.

    Clients do not wait for `set_planner_params`. It is heard with the scene's messages, which every plan catches up on.
    """
    params, in_order = context.robot_context.planner_params, context.parts.scenes.inputs.in_order

    def list_planners(request: Any, send: Send) -> None:
        own = moveit.PlannerInterfaceDescription(name=DEFAULT_PLANNER, pipeline_id=PIPELINE, planner_ids=list(PLANNERS))
        send(srv.QueryPlannerInterfaces.Response(planner_interfaces=[own]))

    def get_params(request: Any, send: Send) -> None:
        values = params.get(request.planner_config, request.group, context.parts.settings.planning)
        found = moveit.PlannerParams(keys=list(values), values=list(values.values()))
        found.descriptions = [DECLARATIONS[key].description for key in values]
        send(srv.GetPlannerParams.Response(params=found))

    def set_params(request: Any, send: Send) -> None:
        keys, values = request.params.keys, request.params.values
        try:
            params.set(request.planner_config, request.group, keys, values, replace=request.replace)
        except InvalidInput as error:  # the response has no fields, so the log and the diagnostics show it
            context.conclude("set_planner_params", error, is_plan=True)
        send(srv.SetPlannerParams.Response())

    in_order.serve(srv.QueryPlannerInterfaces, "query_planner_interface", list_planners)
    in_order.serve(srv.GetPlannerParams, "get_planner_params", get_params)
    in_order.serve(srv.SetPlannerParams, "set_planner_params", set_params)


def offer(parts: NodeParts) -> None:
    """Serve MoveIt's interface. Call it on the executor, before the control thread starts."""
    context = MoveGroupContext(parts, publish_description(parts))
    _offer_scene(context)
    _offer_planners(context)
    listen_for_stop(parts)
    MotionServers(context)
