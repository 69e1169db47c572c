"""The node's own services and actions. Each request gets exactly one answer, whatever happens."""

import contextlib
import functools
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from komo_interfaces.action import Execute, MoveTo, RunSequence
from komo_interfaces.msg import CostReport, Pair
from komo_interfaces.srv import CheckState, PlanTrajectory, SolveIK
from rclpy.callback_groups import ReentrantCallbackGroup

from komo_ros.common.errors import Status
from komo_ros.planning.base.request import Result, failed
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.action_server import DEEP, ActionServer
from komo_ros.ros.node.requests import RequestReader
from komo_ros.ros.parts import NodeParts
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest

# Serves a message. It fills in the answer but for its status, and returns the result that gives that.
_Serve = Callable[[Any, ActiveRequest, Any], Awaitable[Result]]


def _index(value: int | None) -> int:
    return -1 if value is None else value


class Servers:
    """Callbacks run on the executor and only await; the work is done in worker threads."""

    def __init__(self, parts: NodeParts, reader: RequestReader) -> None:
        self._parts, self._reader, self._arbiter, self._node = parts, reader, parts.arbiter, parts.process.node
        self._reports = self._node.create_publisher(CostReport, "~/cost_report", 100)
        self._offer_service(SolveIK, "~/solve_ik", self._solve_ik)
        self._offer_service(CheckState, "~/check_state", self._check_state)
        self._offer_service(PlanTrajectory, "~/plan_trajectory", self._plan_trajectory, is_plan=True)
        self._offer_action(RunSequence, "~/run_sequence", self._run_sequence)
        self._offer_action(Execute, "~/execute", self._execute)
        self._offer_action(MoveTo, "~/move_to", self._move_to)

    async def execute_stored(self, goal: Any, active: ActiveRequest) -> Any:
        """Return the result of an Execute goal that came from within the node."""
        return await self._answer_goal(Execute, self._execute, goal, active)

    def _offer_service(self, kind: Any, name: str, serve: _Serve, *, is_plan: bool = False) -> None:
        async def answer(request: Any, response: Any) -> Any:
            await self._answer(serve, request, active := self._parts.requests.open(), response, is_plan)
            self._parts.requests.close(active)
            return response

        self._node.create_service(kind, name, answer, callback_group=ReentrantCallbackGroup(), qos_profile=DEEP)

    def _offer_action(self, kind: Any, name: str, serve: _Serve) -> None:
        answer = functools.partial(self._answer_goal, kind, serve)
        ActionServer(self._parts.process, self._parts.requests, kind, name, answer)

    async def _answer(self, serve: _Serve, message: Any, active: ActiveRequest, answer: Any, is_plan: bool) -> None:
        try:
            result = await serve(message, active, answer)
        except Exception as error:
            result = failed(error)
        answer.status = to_messages.status(result)
        if is_plan:
            self._parts.last_result = result

    async def _answer_goal(self, kind: Any, serve: _Serve, goal: Any, active: ActiveRequest) -> Any:
        await self._answer(serve, goal, active, answer := kind.Result(), True)
        if (status := Status(answer.status.code)) != Status.SUCCESS and active.progress.phase == "execute":
            if status == Status.CANCELLED:  # rclpy ties a severity to the line that logs
                self._node.get_logger().info(f"{status.name}: {answer.status.message}")
            else:
                self._node.get_logger().error(f"{status.name}: {answer.status.message}")
        return answer

    async def _plan(
        self, read: Callable[[Any], ResolvedRequest], message: Any, active: ActiveRequest, answer: Any
    ) -> tuple[ResolvedRequest, Result]:
        """Plan what `read` makes of a message, put the motions into the answer, and publish them."""

        def work() -> tuple[ResolvedRequest, Result]:
            active.check()
            began, resolved = time.perf_counter(), read(message)
            before = {"queued": began - came, "request": time.perf_counter() - began}
            result = resolved.warned(resolved.planner.plan(resolved.request, cancel=active.event, progress=active.note))
            total = sum(before.values()) + result.planning_time
            return resolved, replace(result, planning_time=total, phase_times={**before, **result.phase_times})

        came = time.perf_counter()
        resolved, result = await self._parts.plans.run(work, active)
        active.check()
        self._parts.last_planned, self._parts.last_result = (resolved, result), result
        motions = result.segments if resolved.request.sequence else [result]
        stamp = self._node.get_clock().now().to_msg()
        trajectories = [to_messages.trajectory(motion.trajectory) for motion in motions]
        reports = [to_messages.report(motion, result, stamp) for motion in motions]
        if resolved.request.sequence:
            answer.segments, answer.reports = trajectories, reports
            answer.chosen, answer.step = [_index(motion.chosen) for motion in motions], _index(result.step)
        else:
            answer.trajectory, answer.report = trajectories[0], reports[0]
            if result.chosen is not None:
                answer.chosen = result.chosen
        for trajectory, report in zip(trajectories, reports, strict=True):
            if result.success and self._parts.planned_topic.get_subscription_count():
                self._parts.planned_topic.publish(trajectory)
            if self._reports.get_subscription_count():
                self._reports.publish(report)
        return resolved, result

    async def _plan_trajectory(self, request: Any, active: ActiveRequest, response: Any) -> Result:
        return (await self._plan(self._reader.plan_trajectory, request, active, response))[1]

    async def _solve_ik(self, request: Any, active: ActiveRequest, response: Any) -> Result:
        def work() -> Result:
            resolved = self._reader.solve_ik(request)
            return resolved.warned(resolved.planner.inverse_kinematics(resolved.request, cancel=active.event))

        result = await self._parts.queries.run(work, active)
        if result.success and result.state is not None:
            response.solution, response.chosen = to_messages.joint_state(result.state), _index(result.chosen)
        return result

    async def _check_state(self, request: Any, active: ActiveRequest, response: Any) -> Result:
        def work() -> Result:
            resolved = self._reader.check_state(request)
            return resolved.warned(resolved.planner.check_state(resolved.request.start, resolved.request.scene))

        result = await self._parts.queries.run(work, active)
        if result.contact:
            response.contact = Pair(first=result.contact[0], second=result.contact[1])
        return result

    async def _move_to(self, goal: Any, active: ActiveRequest, answer: Any) -> Result:
        with self._arbiter.reserved(active) if goal.execute else contextlib.nullcontext():
            resolved, plan = await self._plan(self._reader.move_to, goal, active, answer)
            if not goal.execute:
                return plan
            result, _, replanned = await self._arbiter.execute(resolved, plan, active, replans=goal.replan)
        if replanned is not None:
            answer.trajectory = to_messages.trajectory(replanned)
            self._parts.last_planned = resolved, replace(plan, trajectory=replanned)
        return result

    async def _run_sequence(self, goal: Any, active: ActiveRequest, answer: Any) -> Result:
        with self._arbiter.reserved(active) if goal.execute else contextlib.nullcontext():
            resolved, result = await self._plan(self._reader.run_sequence, goal, active, answer)
            if goal.execute and result.success:
                result = await self._arbiter.execute_sequence(resolved, result, active)
                answer.step = _index(result.step)
        return result

    async def _execute(self, goal: Any, active: ActiveRequest, answer: Any) -> Result:
        def validate() -> tuple[ResolvedRequest, Result]:
            active.enter("validate")
            resolved, trajectory = self._reader.execute(goal)
            request = resolved.request
            assert isinstance(request.start, dict)
            locked = {name: value for name, value in request.start.items() if name not in trajectory.joint_names}
            result = resolved.planner.validate(trajectory, request.scene, locked, parameters=request.parameters)
            if result.success:
                result = replace(result, message=f"a stored motion of {trajectory.duration:.3g} s")
            return resolved, resolved.warned(result)

        with self._arbiter.reserved(active):
            self._parts.last_planned = resolved, result = await self._parts.plans.run(validate, active)
            self._parts.last_result = result
            return (await self._arbiter.execute(resolved, result, active)).result
