"""The services that plan, and those about single states."""

from collections.abc import Callable
from typing import Any

from moveit_msgs import srv
from moveit_msgs.msg import ConstraintEvalResult
from rclpy.callback_groups import ReentrantCallbackGroup

from komo_ros.common.errors import Status
from komo_ros.planning.request import Result
from komo_ros.ros import to_messages
from komo_ros.ros.moveit import states
from komo_ros.ros.moveit.cartesian import cartesian_path
from komo_ros.ros.moveit.desk import Desk
from komo_ros.ros.moveit.keeper import all_joints, grips_in
from komo_ros.ros.moveit.plans import plan
from komo_ros.ros.moveit.situation import Situation
from komo_ros.ros.moveit.wire import reading, writing
from komo_ros.ros.runtime.action_server import DEEP
from komo_ros.ros.runtime.calls import Call
from komo_ros.ros.runtime.lanes import Lane


def start_of(here: Situation) -> Any:
    """Return the RobotState that a motion starts from."""
    return writing.state(all_joints(here.cell, here.start), grips_in(here.things))


class Services:
    """Each method runs in a lane, fills in a response, and returns its result."""

    def __init__(self, node: Any, desk: Desk) -> None:
        self._node, self._desk, self._root = node, desk, desk.robot.links[0].name
        self._offer(srv.GetMotionPlan, "plan_kinematic_path", self._plan, desk.plans)
        self._offer(srv.GetCartesianPath, "compute_cartesian_path", self._cartesian, desk.plans)
        self._offer(srv.GetPositionIK, "compute_ik", self._ik, desk.queries)
        self._offer(srv.GetPositionFK, "compute_fk", self._fk, desk.queries)
        self._offer(srv.GetStateValidity, "check_state_validity", self._validity, desk.queries)

    def _offer(self, kind: Any, name: str, work: Callable[[Any, Any, Call], Result], lane: Lane) -> None:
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

    def _plan(self, request: Any, response: Any, call: Call) -> Result:
        query, response = reading.plan_query(request.motion_plan_request), response.motion_plan_response
        posed, result, _ = plan(here := self._desk.situation(query.group, query.start), query, call)
        self._desk.show(posed, result)
        response.trajectory_start, response.trajectory = (
            start_of(here),
            writing.trajectory(result.trajectory, self._root),
        )
        response.group_name, response.planning_time = query.group, result.planning_time
        return result

    def _cartesian(self, request: Any, response: Any, call: Call) -> Result:
        query = reading.path_query(request)
        response.fraction, result = cartesian_path(here := self._desk.situation(query.group, query.start), query, call)
        self._desk.show(here.posed, result)
        response.start_state, response.solution = start_of(here), writing.trajectory(result.trajectory, self._root)
        return result

    def _ik(self, request: Any, response: Any, call: Call) -> Result:
        query = reading.ik_query(request.ik_request)
        found = states.solve_ik(self._desk.situation(query.group, query.seed), query, call)
        response.solution = writing.state(all_joints(self._desk.cell, found), [])
        return Result(status=Status.SUCCESS, message="a state for the pose")

    def _fk(self, request: Any, response: Any, call: Call) -> Result:
        here, frame = self._desk.situation("", reading.state(request.robot_state)), request.header.frame_id
        poses = states.solve_fk(here, request.fk_link_names, frame)
        response.fk_link_names = request.fk_link_names
        response.pose_stamped = [to_messages.stamped(pose, frame or self._root) for pose in poses]
        for each in response.pose_stamped:
            each.header.stamp = self._node.get_clock().now().to_msg()
        return Result(status=Status.SUCCESS, message=f"the pose of {len(poses)} link(s)")

    def _validity(self, request: Any, response: Any, call: Call) -> Result:
        found = self._desk.validity(
            request.group_name, reading.state(request.robot_state), reading.bands(request.constraints)
        )
        response.valid = found.result.success
        response.contacts = [writing.contact(found.contact, self._root)] if found.contact else []
        response.constraint_result = [ConstraintEvalResult(result=holds, distance=far) for holds, far in found.verdicts]
        return Result(status=Status.SUCCESS, message=found.result.message)
