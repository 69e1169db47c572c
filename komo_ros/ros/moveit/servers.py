"""move_group's services, actions and topics, on the messages of moveit_msgs."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

from moveit_msgs import srv
from moveit_msgs.action import ExecuteTrajectory, MoveGroup
from moveit_msgs.msg import (
    AttachedCollisionObject,
    CollisionObject,
    ConstraintEvalResult,
    PlannerInterfaceDescription,
    PlanningScene,
)
from moveit_msgs.srv import ApplyPlanningScene, GetPlanningScene
from rclpy.callback_groups import ReentrantCallbackGroup

from komo_ros.common.errors import InvalidInput, Status
from komo_ros.planning.base.parameters import DECLARATIONS
from komo_ros.planning.base.request import Result
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.action_server import DEEP, ActionAdapter, ActionServer
from komo_ros.ros.base.workers import WorkerThread
from komo_ros.ros.moveit import reading, states, writing
from komo_ros.ros.moveit.capabilities import MoveGroupContext
from komo_ros.ros.moveit.cartesian import cartesian_path
from komo_ros.ros.moveit.planner_params import DEFAULT_PLANNER, PIPELINE, PLANNERS
from komo_ros.ros.moveit.planning_scene import all_joints, attached_objects
from komo_ros.ros.moveit.records import SceneChange, State, status_of
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.ros.scene.monitor import Fill
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest

_ADAPTER = ActionAdapter(
    lambda result: status_of(result.error_code.val),
    lambda active: {"state": "MONITOR" if active.progress.phase == "execute" else "PLANNING"},
)


def _start_of(here: RequestScene) -> Any:
    """Return the RobotState that a motion starts from."""
    return writing.state(all_joints(here.context, here.start), attached_objects(here.things))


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
        self._offer_action(ExecuteTrajectory, "execute_trajectory", self._execute)
        self._offer_action(MoveGroup, "move_action", self._move)

    def _offer_service(
        self, kind: Any, name: str, work: Callable[[Any, Any, ActiveRequest], Result], worker: WorkerThread
    ) -> None:
        async def serve(request: Any, response: Any) -> Any:
            active, filled = self._parts.requests.open(), kind.Response()
            try:
                outcome: Result | Exception = await worker.run(lambda: work(request, filled, active), active)
                response = filled
            except Exception as error:
                outcome = error
            self._parts.requests.close(active)
            answer = self._context.conclude(name, outcome, is_plan=worker is self._parts.plans)
            if hasattr(holder := getattr(response, "motion_plan_response", response), "error_code"):
                holder.error_code = writing.code(answer)
            return response

        self._node.create_service(kind, name, serve, callback_group=ReentrantCallbackGroup(), qos_profile=DEEP)

    def _offer_action(
        self, kind: Any, name: str, serve: Callable[[Any, ActiveRequest, Any], Awaitable[ExecutedPlan]]
    ) -> None:
        async def answer(goal: Any, active: ActiveRequest) -> Any:
            result = kind.Result()
            try:
                outcome: ExecutedPlan | Exception = await serve(goal, active, result)
            except Exception as error:
                outcome = error
            result.error_code = writing.code(self._context.conclude(name, outcome, is_plan=True))
            return result

        ActionServer(self._parts.process, self._parts.requests, kind, name, answer, _ADAPTER)

    def _plan(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query, response = reading.plan_query(request.motion_plan_request), response.motion_plan_response
        here, (_, result, _) = self._context.plan(query, query.start, None, active)
        response.trajectory_start = _start_of(here)
        response.trajectory = writing.trajectory(result.trajectory, self._root)
        response.group_name, response.planning_time = query.group, result.planning_time
        return result

    def _cartesian(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query = reading.path_query(request)
        here = self._context.request_scene(query.group, query.start)
        response.fraction, result = cartesian_path(here, query, active)
        self._context.show(here.resolved, result)
        response.start_state, response.solution = _start_of(here), writing.trajectory(result.trajectory, self._root)
        return result

    def _ik(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query = reading.ik_query(request.ik_request)
        found = states.solve_ik(self._context.request_scene(query.group, query.seed), query, active)
        response.solution = writing.state(all_joints(self._context.robot_context, found), [])
        return Result(status=Status.SUCCESS, message="a state for the pose")

    def _fk(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        here, frame = self._context.request_scene("", reading.state(request.robot_state)), request.header.frame_id
        poses = states.solve_fk(here, request.fk_link_names, frame)
        response.fk_link_names = request.fk_link_names
        response.pose_stamped = [to_messages.stamped(pose, frame or self._root) for pose in poses]
        for each in response.pose_stamped:
            each.header.stamp = self._node.get_clock().now().to_msg()
        return Result(status=Status.SUCCESS, message=f"the pose of {len(poses)} link(s)")

    def _validity(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        found = self._context.validity(
            request.group_name, reading.state(request.robot_state), reading.constraints(request.constraints)
        )
        response.valid = found.result.success
        response.contacts = [writing.contact(found.contact, self._root)] if found.contact else []
        response.constraint_result = [ConstraintEvalResult(result=holds, distance=far) for holds, far in found.verdicts]
        return Result(status=Status.SUCCESS, message=found.result.message)

    async def _execute(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        return await self._context.execute(reading.stored(goal), active)

    async def _move(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        options, executes = goal.planning_options, not goal.planning_options.plan_only
        query, diff = reading.plan_query(goal.request), reading.scene(options.planning_scene_diff)
        here, moved = await self._context.move(query, diff, active, executes=executes, replans=options.replan)
        result = moved.result
        answer.trajectory_start, answer.planning_time = _start_of(here), result.planning_time
        answer.planned_trajectory = writing.trajectory(result.trajectory, self._root)
        executed = (moved.replanned or result.trajectory) if executes and result.success else None
        answer.executed_trajectory = writing.trajectory(executed, self._root)
        return moved


class SceneInterface:
    """The scene's topics and services. Their messages take turns with those of the node's own."""

    def __init__(self, context: MoveGroupContext) -> None:
        self._context, logger = context, context.parts.process.node.get_logger()
        self._listen(CollisionObject, "collision_object", lambda message: SceneChange([reading.change(message)]))
        self._listen(
            AttachedCollisionObject,
            "attached_collision_object",
            lambda message: SceneChange(state=State(attached=[reading.attached_object(message)])),
        )
        self._listen(PlanningScene, "planning_scene", reading.scene)
        context.parts.scenes.inputs.serve(
            GetPlanningScene,
            "get_planning_scene",
            self._get,
            lambda request, edit: None,
            lambda result, response: logger.error(f"get_planning_scene failed: {result.message}"),
        )
        context.parts.scenes.inputs.serve(
            ApplyPlanningScene,
            "apply_planning_scene",
            self._apply,
            lambda request, edit: context.preview(reading.scene(request.scene), edit),
            lambda result, response: logger.error(f"apply_planning_scene was refused: {result.message}"),
        )

    def _listen(self, kind: Any, name: str, read: Callable[[Any], SceneChange]) -> None:
        context = self._context
        context.parts.scenes.inputs.subscribe(
            kind, name, lambda sent: context.change(read(sent)), lambda sent, edit: context.preview(read(sent), edit)
        )

    def _get(self, request: Any) -> Fill:
        context, wanted = self._context, request.components.components
        return lambda response: setattr(response, "scene", writing.scene(context.listing(wanted), context.robot))

    def _apply(self, request: Any) -> Fill:
        success = self._context.change(reading.scene(request.scene))
        return lambda response: setattr(response, "success", success)


class PlannerServices:
    """The list of planners, and their parameters. They wait behind no plan, since RViz's panel blocks on them.

    Clients do not wait for `set_planner_params`. It is heard with the scene's messages, which every plan catches up on.
    """

    def __init__(self, context: MoveGroupContext) -> None:
        self._context, self._params = context, context.robot_context.planner_params
        self._offer(srv.QueryPlannerInterfaces, "query_planner_interface", self._query)
        self._offer(srv.GetPlannerParams, "get_planner_params", self._get)
        self._offer(srv.SetPlannerParams, "set_planner_params", self._set)

    def _offer(self, kind: Any, name: str, serve: Callable[[Any, Any], Any]) -> None:
        def hear(request: Any, send: Callable[[Any], None]) -> None:
            response = serve(request, kind.Response())
            with contextlib.suppress(Exception):  # the client may have gone
                send(response)

        self._context.parts.scenes.inputs.in_order.serve(kind, name, hear)

    def _query(self, _: Any, response: Any) -> Any:
        response.planner_interfaces = [
            PlannerInterfaceDescription(name=DEFAULT_PLANNER, pipeline_id=PIPELINE, planner_ids=list(PLANNERS))
        ]
        return response

    def _get(self, request: Any, response: Any) -> Any:
        values = self._params.get(request.planner_config, request.group, self._context.parts.settings.planning)
        response.params.keys, response.params.values = list(values), list(values.values())
        response.params.descriptions = [DECLARATIONS[key].description for key in values]
        return response

    def _set(self, request: Any, response: Any) -> Any:
        keys, values = request.params.keys, request.params.values
        try:
            self._params.set(request.planner_config, request.group, keys, values, replace=request.replace)
        except InvalidInput as error:  # the response has no fields, so the log and the diagnostics show it
            self._context.conclude("set_planner_params", error, is_plan=True)
        return response
