"""move_group's services and actions for motions, single states and planners. This needs moveit_msgs."""

import functools
import importlib.util
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import moveit_msgs.msg as moveit
from moveit_msgs import srv
from moveit_msgs.action import ExecuteTrajectory, MoveGroup, MoveGroupSequence

from komo_ros.common.errors import Status
from komo_ros.planning.base.request import Result
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.cdr import encoded
from komo_ros.ros.base.runtime import ActionServer, Serve, WorkerThread, offer_service
from komo_ros.ros.moveit import capabilities, records
from komo_ros.ros.moveit.capabilities import MoveGroupContext, listen_for_stop
from komo_ros.ros.moveit.conversions import (
    read_constraints,
    read_execute_request,
    read_ik_query,
    read_path_query,
    read_plan_query,
    read_scene,
    read_state,
    write_code,
    write_contact,
    write_display,
    write_start,
    write_state,
    write_trajectory,
)
from komo_ros.ros.moveit.listing import all_joints
from komo_ros.ros.moveit.planner_servers import PlannerServers
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.ros.moveit.scene_servers import offer_scene
from komo_ros.ros.moveit.sequences import MotionItem, by_group, serve_sequence
from komo_ros.ros.moveit.task_solution import SubTrajectory, execute_solution
from komo_ros.ros.parts import NodeParts
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.trajectory.trajectory import Trajectory

_TASK_MESSAGES = "moveit_task_constructor_msgs"
# How an action's goal has ended. Any other code aborts it.
_ENDINGS = {records.Code.SUCCESS: Status.SUCCESS, records.Code.PREEMPTED: Status.CANCELLED}
_action = functools.partial(
    ActionServer,
    status=lambda result: _ENDINGS.get(_response_of(result).error_code.val),
    feedback=lambda active: {"state": records.feedback_state(active.progress.phase)},
)


def _response_of(answer: Any) -> Any:
    """Return the part of an answer that has its error code."""
    return getattr(answer, "motion_plan_response", getattr(answer, "response", answer))


class MotionServers:
    """The services that plan or ask about single states, whose methods run in a worker thread, and the actions."""

    def __init__(self, context: MoveGroupContext) -> None:
        self._context, self._parts, self._frame = context, context.parts, context.robot_context.planning_frame
        self._node, plans, queries = context.parts.process.node, context.parts.plans, context.parts.queries
        self._offer_service(srv.GetMotionPlan, "plan_kinematic_path", self._plan, plans)
        self._offer_service(srv.GetCartesianPath, "compute_cartesian_path", self._cartesian, plans)
        self._offer_service(srv.GetPositionIK, "compute_ik", self._ik, queries)
        self._offer_service(srv.GetPositionFK, "compute_fk", self._fk, queries)
        self._offer_service(srv.GetStateValidity, "check_state_validity", self._validity, queries)
        self._offer(_action, ExecuteTrajectory, "execute_trajectory", self._execute, is_plan=True)
        self._offer(_action, MoveGroup, "move_action", self._move, is_plan=True)
        self._offer(_action, MoveGroupSequence, "sequence_move_group", self._sequence, is_plan=True)
        self._offer(offer_service, srv.GetMotionSequence, "plan_sequence_path", self._sequence, is_plan=True)
        if importlib.util.find_spec(_TASK_MESSAGES):
            kind = importlib.import_module(f"{_TASK_MESSAGES}.action").ExecuteTaskSolution
            self._offer(_action, kind, "execute_task_solution", self._solution, is_plan=True)

    def _offer(self, server: Callable[..., object], kind: Any, name: str, fill: Serve, *, is_plan: bool) -> None:
        async def serve(message: Any, active: ActiveRequest, answer: Any) -> Any:
            try:
                outcome = await fill(message, active, answer)
            except Exception as error:
                outcome, answer = error, type(answer)()  # a cancelled worker may still be writing to the first
            active.enter(records.ENDED)
            concluded = self._context.conclude(name, outcome, is_plan=is_plan)
            if hasattr(holder := _response_of(answer), "error_code"):
                holder.error_code = write_code(concluded)
            return answer

        server(self._parts.process, self._parts.requests, kind, name, serve)

    def _offer_service(
        self, kind: Any, name: str, work: Callable[[Any, Any, ActiveRequest], Result], worker: WorkerThread
    ) -> None:
        def fill(request: Any, active: ActiveRequest, response: Any) -> Awaitable[Result]:
            return worker.run(lambda: work(request, response, active), active)

        self._offer(offer_service, kind, name, fill, is_plan=worker is self._parts.plans)

    def _plan(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query, response = read_plan_query(request.motion_plan_request), response.motion_plan_response
        here, (_, result, _, _) = self._context.plan(query, query.start, None, active)
        response.trajectory_start = write_start(here)
        response.trajectory = write_trajectory(result.trajectory, self._frame)
        response.group_name, response.planning_time = query.group, result.planning_time
        return result

    def _cartesian(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query = read_path_query(request)
        here = self._context.request_scene(query.group, query.start)
        response.fraction, result = self._context.cartesian_path(here, query, active)
        response.start_state, response.solution = write_start(here), write_trajectory(result.trajectory, self._frame)
        return result

    def _ik(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        query = read_ik_query(request.ik_request)
        here = self._context.request_scene(query.group, query.seed)
        found = capabilities.solve_ik(here, query, active, self._parts.failures.note)
        response.solution = write_state(all_joints(here.context, found), [], here.context.bases(here.frames.root_pose))
        return Result(status=Status.SUCCESS, message="a state for the pose")

    def _fk(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        here, frame = self._context.request_scene("", read_state(request.robot_state)), request.header.frame_id
        poses = capabilities.solve_fk(here, request.fk_link_names, frame)
        response.fk_link_names = request.fk_link_names
        response.pose_stamped = [to_messages.stamped(pose, frame or self._frame) for pose in poses]
        for each in response.pose_stamped:
            each.header.stamp = self._node.get_clock().now().to_msg()
        return Result(status=Status.SUCCESS, message=f"the pose of {len(poses)} link(s)")

    def _validity(self, request: Any, response: Any, active: ActiveRequest) -> Result:
        found = self._context.validity(
            request.group_name, read_state(request.robot_state), read_constraints(request.constraints)
        )
        response.valid = found.result.success
        response.contacts = [write_contact(found.contact, self._frame)] if found.contact else []
        response.constraint_result = [
            moveit.ConstraintEvalResult(result=holds, distance=far) for holds, far in found.evaluations
        ]
        return Result(status=Status.SUCCESS, message=found.result.message)

    async def _execute(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        return await self._context.execute(read_execute_request(goal), active)

    async def _move(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        options, executes = goal.planning_options, not goal.planning_options.plan_only
        query, diff = read_plan_query(goal.request), read_scene(options.planning_scene_diff)
        here, moved = await self._context.move(query, diff, active, executes=executes, replans=options.replan)
        result = moved.result
        answer.trajectory_start, answer.planning_time = write_start(here), result.planning_time
        answer.planned_trajectory = write_trajectory(result.trajectory, self._frame)
        executed = (moved.replanned or result.trajectory) if executes and result.success else None
        answer.executed_trajectory = write_trajectory(executed, self._frame)
        return moved

    async def _sequence(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        items = [MotionItem(read_plan_query(item.req), item.blend_radius) for item in goal.request.items]
        options = getattr(goal, "planning_options", None) or moveit.PlanningOptions(plan_only=True)
        diff, response = read_scene(options.planning_scene_diff), answer.response
        here, moved = await serve_sequence(self._context, items, diff, active, executes=not options.plan_only)
        if here is not None:
            response.sequence_start, response.planning_time = write_start(here), moved.result.planning_time
            response.planned_trajectories = [write_trajectory(each, self._frame) for each in by_group(moved.result)]
        return moved

    async def _solution(self, goal: Any, active: ActiveRequest, answer: Any) -> ExecutedPlan:
        parts = [
            SubTrajectory(
                read_execute_request(part)._replace(controllers=part.execution_info.controller_names),
                read_scene(part.scene_diff),
            )
            for part in goal.solution.sub_trajectory
        ]
        return await execute_solution(self._context, parts, read_scene(goal.solution.start_scene), active)


def _offer_display(context: MoveGroupContext) -> None:
    """RViz's panel does not draw the result that it gets, but only what comes on this topic."""
    publisher = context.parts.process.node.create_publisher(moveit.DisplayTrajectory, "display_planned_path", 10)

    def display(here: RequestScene, trajectories: Sequence[Trajectory]) -> None:
        if publisher.get_subscription_count():
            publisher.publish(encoded(write_display(here, trajectories)))

    context.display = display


def offer(parts: NodeParts, srdf: str, planners: PlannerServers) -> MoveGroupContext:
    """Serve MoveIt's interface. Call it on the executor, before the side thread starts."""
    context = MoveGroupContext(parts, srdf)
    context.robot_context.planner_params, context.catch_up = planners.params, planners.in_order.catch_up
    planners.on_refusal = lambda error: context.conclude("set_planner_params", error, is_plan=True)
    offer_scene(context)
    _offer_display(context)
    listen_for_stop(parts, context.turns)
    MotionServers(context)
    return context
