"""The actions move_action and execute_trajectory.

The scene's topics and services.

The services that plan, and those about single states.

The services that list the planners, and get and set their parameters.
"""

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
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.workers import ActiveRequest, WorkerThread
from komo_ros.ros.moveit import reading, states, writing
from komo_ros.ros.moveit.capabilities import MoveActionCapability, MoveGroupContext, state_of
from komo_ros.ros.moveit.cartesian import cartesian_path
from komo_ros.ros.moveit.planner_params import DEFAULT_PLANNER, PIPELINE, PLANNERS
from komo_ros.ros.moveit.planning_scene import all_joints, grips_in
from komo_ros.ros.moveit.plans import plan
from komo_ros.ros.moveit.records import SceneChange, State, status_of
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.ros.scene.monitor import Fill

_DIALECT = ActionAdapter(lambda result: status_of(result.error_code.val), lambda call: {"state": state_of(call)})


def start_of(here: RequestScene) -> Any:
    """Return the RobotState that a motion starts from."""
    return writing.state(all_joints(here.cell, here.start), grips_in(here.things))


class Services:
    """Each method runs in a lane, fills in a response, and returns its result."""

    def __init__(self, node: Any, desk: MoveGroupContext) -> None:
        self._node, self._desk, self._root = node, desk, desk.robot.links[0].name
        self._offer(srv.GetMotionPlan, "plan_kinematic_path", self._plan, desk.plans)
        self._offer(srv.GetCartesianPath, "compute_cartesian_path", self._cartesian, desk.plans)
        self._offer(srv.GetPositionIK, "compute_ik", self._ik, desk.queries)
        self._offer(srv.GetPositionFK, "compute_fk", self._fk, desk.queries)
        self._offer(srv.GetStateValidity, "check_state_validity", self._validity, desk.queries)

    def _offer(
        self, kind: Any, name: str, work: Callable[[Any, Any, ActiveRequest], Result], lane: WorkerThread
    ) -> None:
        async def serve(request: Any, response: Any) -> Any:
            call, filled = self._desk.calls.open(), kind.Response()
            try:
                outcome: Result | Exception = await lane.run(lambda: work(request, filled, call), call)
                response = filled
            except Exception as error:
                outcome = error
            self._desk.calls.close(call)
            answer = self._desk.conclude(name, outcome, is_plan=lane is self._desk.plans)
            if hasattr(holder := getattr(response, "motion_plan_response", response), "error_code"):
                holder.error_code = writing.code(answer)
            return response

        self._node.create_service(kind, name, serve, callback_group=ReentrantCallbackGroup(), qos_profile=DEEP)

    def _plan(self, request: Any, response: Any, call: ActiveRequest) -> Result:
        query, response = reading.plan_query(request.motion_plan_request), response.motion_plan_response
        posed, result, _ = plan(here := self._desk.situation(query.group, query.start), query, call)
        self._desk.show(posed, result)
        response.trajectory_start, response.trajectory = (
            start_of(here),
            writing.trajectory(result.trajectory, self._root),
        )
        response.group_name, response.planning_time = query.group, result.planning_time
        return result

    def _cartesian(self, request: Any, response: Any, call: ActiveRequest) -> Result:
        query = reading.path_query(request)
        response.fraction, result = cartesian_path(here := self._desk.situation(query.group, query.start), query, call)
        self._desk.show(here.posed, result)
        response.start_state, response.solution = start_of(here), writing.trajectory(result.trajectory, self._root)
        return result

    def _ik(self, request: Any, response: Any, call: ActiveRequest) -> Result:
        query = reading.ik_query(request.ik_request)
        found = states.solve_ik(self._desk.situation(query.group, query.seed), query, call)
        response.solution = writing.state(all_joints(self._desk.cell, found), [])
        return Result(status=Status.SUCCESS, message="a state for the pose")

    def _fk(self, request: Any, response: Any, call: ActiveRequest) -> Result:
        here, frame = self._desk.situation("", reading.state(request.robot_state)), request.header.frame_id
        poses = states.solve_fk(here, request.fk_link_names, frame)
        response.fk_link_names = request.fk_link_names
        response.pose_stamped = [to_messages.stamped(pose, frame or self._root) for pose in poses]
        for each in response.pose_stamped:
            each.header.stamp = self._node.get_clock().now().to_msg()
        return Result(status=Status.SUCCESS, message=f"the pose of {len(poses)} link(s)")

    def _validity(self, request: Any, response: Any, call: ActiveRequest) -> Result:
        found = self._desk.validity(
            request.group_name, reading.state(request.robot_state), reading.bands(request.constraints)
        )
        response.valid = found.result.success
        response.contacts = [writing.contact(found.contact, self._root)] if found.contact else []
        response.constraint_result = [ConstraintEvalResult(result=holds, distance=far) for holds, far in found.verdicts]
        return Result(status=Status.SUCCESS, message=found.result.message)


class Actions:
    """`servers` need to be told when to give feedback."""

    def __init__(self, process: Process, desk: MoveGroupContext, mover: MoveActionCapability) -> None:
        self._desk, self._mover, self._root = desk, mover, desk.robot.links[0].name
        self.servers = [
            ActionServer(process, desk.calls, kind, name, self._answering(kind, name, serve), _DIALECT)
            for kind, name, serve in (
                (ExecuteTrajectory, "execute_trajectory", self._execute),
                (MoveGroup, "move_action", self._move),
            )
        ]

    def _answering(
        self, kind: Any, name: str, serve: Callable[[Any, ActiveRequest, Any], Awaitable[Result]]
    ) -> Callable[[Any, ActiveRequest], Awaitable[Any]]:
        async def answer(goal: Any, call: ActiveRequest) -> Any:
            result = kind.Result()
            try:
                outcome: Result | Exception = await serve(goal, call, result)
            except Exception as error:
                outcome = error
            result.error_code = writing.code(self._desk.conclude(name, outcome, is_plan=True))
            return result

        return answer

    async def _execute(self, goal: Any, call: ActiveRequest, answer: Any) -> Result:
        return await self._mover.execute(reading.stored(goal), call)

    async def _move(self, goal: Any, call: ActiveRequest, answer: Any) -> Result:
        options = goal.planning_options
        query, diff = reading.plan_query(goal.request), reading.scene(options.planning_scene_diff)
        moved = await self._mover.move(query, diff, call, executes=not options.plan_only, replans=options.replan)
        answer.trajectory_start, answer.planning_time = start_of(moved.here), moved.result.planning_time
        answer.planned_trajectory = writing.trajectory(moved.result.trajectory, self._root)
        answer.executed_trajectory = writing.trajectory(moved.executed, self._root)
        return moved.result


class SceneInterface:
    """Their messages take turns with those of the node's own topic and service."""

    def __init__(self, node: Any, desk: MoveGroupContext) -> None:
        self._desk, logger = desk, node.get_logger()
        self._listen(CollisionObject, "collision_object", lambda message: SceneChange([reading.change(message)]))
        self._listen(
            AttachedCollisionObject,
            "attached_collision_object",
            lambda message: SceneChange(state=State(grips=[reading.grip(message)])),
        )
        self._listen(PlanningScene, "planning_scene", reading.scene)
        desk.scenes.inputs.serve(
            GetPlanningScene,
            "get_planning_scene",
            self._get,
            lambda request, edit: None,
            lambda result, response: logger.error(f"get_planning_scene failed: {result.message}"),
        )
        desk.scenes.inputs.serve(
            ApplyPlanningScene,
            "apply_planning_scene",
            self._apply,
            lambda request, edit: desk.preview(reading.scene(request.scene), edit),
            lambda result, response: logger.error(f"apply_planning_scene was refused: {result.message}"),
        )

    def _listen(self, kind: Any, name: str, read: Callable[[Any], SceneChange]) -> None:
        desk = self._desk
        desk.scenes.inputs.subscribe(
            kind, name, lambda sent: desk.change(read(sent)), lambda sent, edit: desk.preview(read(sent), edit)
        )

    def _get(self, request: Any) -> Fill:
        desk, wanted = self._desk, request.components.components
        return lambda response: setattr(response, "scene", writing.scene(desk.listing(wanted), desk.robot))

    def _apply(self, request: Any) -> Fill:
        success = self._desk.change(reading.scene(request.scene))
        return lambda response: setattr(response, "success", success)


class PlannerServices:
    """They wait behind no plan, since RViz's panel blocks until its answer comes.

    Clients do not wait for `set_planner_params`. It is heard with the scene's messages, which every plan catches up on.
    """

    def __init__(self, desk: MoveGroupContext, settings: Settings) -> None:
        self._desk, self._settings, self._params = desk, settings, desk.cell.planner_params
        self._offer(srv.QueryPlannerInterfaces, "query_planner_interface", self._query)
        self._offer(srv.GetPlannerParams, "get_planner_params", self._get)
        self._offer(srv.SetPlannerParams, "set_planner_params", self._set)

    def _offer(self, kind: Any, name: str, serve: Callable[[Any, Any], Any]) -> None:
        def hear(request: Any, send: Callable[[Any], None]) -> None:
            response = serve(request, kind.Response())
            with contextlib.suppress(Exception):  # the client may have gone
                send(response)

        self._desk.scenes.inputs.in_order.serve(kind, name, hear)

    def _query(self, _: Any, response: Any) -> Any:
        response.planner_interfaces = [
            PlannerInterfaceDescription(name=DEFAULT_PLANNER, pipeline_id=PIPELINE, planner_ids=list(PLANNERS))
        ]
        return response

    def _get(self, request: Any, response: Any) -> Any:
        values = self._params.get(request.planner_config, request.group, self._settings.planning)
        response.params.keys, response.params.values = list(values), list(values.values())
        response.params.descriptions = [DECLARATIONS[key].description for key in values]
        return response

    def _set(self, request: Any, response: Any) -> Any:
        keys, values = request.params.keys, request.params.values
        try:
            self._params.set(request.planner_config, request.group, keys, values, replace=request.replace)
        except InvalidInput as error:  # the response has no fields, so the log and the diagnostics show it
            self._desk.conclude("set_planner_params", error, is_plan=True)
        return response
