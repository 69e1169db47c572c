"""The services, and planning for them and for the actions. Each request gets exactly one answer, whatever happens."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from komo_interfaces.msg import CostReport, Pair
from komo_interfaces.srv import CheckState, PlanTrajectory, SolveIK
from rclpy.callback_groups import ReentrantCallbackGroup
from trajectory_msgs.msg import JointTrajectory

from komo_ros.planning.request import Result, failed
from komo_ros.ros import to_messages
from komo_ros.ros.node.requests import Requests
from komo_ros.ros.posed import Posed
from komo_ros.ros.runtime.action_server import DEEP
from komo_ros.ros.runtime.calls import Call, Calls
from komo_ros.ros.runtime.lanes import Lane
from komo_ros.ros.runtime.process import Process
from komo_ros.ros.runtime.settings import Settings


def _with_warnings(result: Result, posed: Posed) -> Result:
    return replace(result, warnings=(*posed.warnings, *result.warnings))


def _index(value: int | None) -> int:
    return -1 if value is None else value


class Servers:
    """Callbacks run on the executor and only await; the work is done in lanes. `last` is the latest plan's result."""

    def __init__(self, process: Process, settings: Settings, requests: Requests, calls: Calls) -> None:
        node, wake = process.node, process.executor.wake
        self._node, self._requests, self._calls = node, requests, calls
        self.plans, self.queries = (Lane(name, settings["queue_size"], wake) for name in ("planning", "query"))
        self.last: Result | None = None
        self.last_planned: tuple[Posed, Result] | None = None
        self._planned = node.create_publisher(JointTrajectory, "~/planned_trajectory", 100)
        self._reports = node.create_publisher(CostReport, "~/cost_report", 100)
        options = {"callback_group": ReentrantCallbackGroup(), "qos_profile": DEEP}
        node.create_service(SolveIK, "~/solve_ik", self._solve_ik, **options)
        node.create_service(CheckState, "~/check_state", self._check_state, **options)
        node.create_service(PlanTrajectory, "~/plan_trajectory", self._plan_trajectory, **options)

    async def plan(self, read: Callable[[], Posed], call: Call, answer: Any) -> tuple[Posed, Result]:
        """Plan what `read` returns, put the result into the answer, and publish it."""

        def work() -> tuple[Posed, Result]:
            call.check()
            began, posed = time.perf_counter(), read()
            before = {"queued": began - came, "request": time.perf_counter() - began}
            result = _with_warnings(posed.planner.plan(posed.request, cancel=call.event, progress=call.note), posed)
            total = sum(before.values()) + result.planning_time
            return posed, replace(result, planning_time=total, phase_times={**before, **result.phase_times})

        came = time.perf_counter()
        posed, result = await self.plans.run(work, call)
        call.check()
        self.last_planned = posed, result
        self.conclude(answer, result)
        motions, stamp = result.segments if posed.request.sequence else [result], self._node.get_clock().now().to_msg()
        whole = {
            "planning_time": result.planning_time,
            "phase_times": result.phase_times,
            "parameters": result.parameters,
        }
        motions = [replace(motion, **whole) for motion in motions]  # type: ignore[arg-type]
        trajectories = [to_messages.trajectory(motion.trajectory) for motion in motions]
        reports, chosen = (
            [to_messages.report(motion, stamp) for motion in motions],
            [_index(motion.chosen) for motion in motions],
        )
        if posed.request.sequence:
            answer.segments, answer.reports, answer.chosen, answer.step = (
                trajectories,
                reports,
                chosen,
                _index(result.step),
            )
        else:
            answer.trajectory, answer.report = trajectories[0], reports[0]
            if result.chosen is not None:
                answer.chosen = result.chosen
        for trajectory, report in zip(trajectories, reports, strict=True):
            if result.success and self._planned.get_subscription_count():
                self._planned.publish(trajectory)
            if self._reports.get_subscription_count():
                self._reports.publish(report)
        return posed, result

    def last_work(self) -> float:
        """Return when a plan or a query was last worked on, on the monotonic clock."""
        return max(self.plans.last_work(), self.queries.last_work())

    def conclude(self, answer: Any, result: Result) -> None:
        """Give an answer its status, which the diagnostics then show."""
        self.last, answer.status = result, to_messages.status(result)

    async def _plan_trajectory(self, request: Any, response: Any) -> Any:
        call = self._calls.open()
        try:
            await self.plan(lambda: self._requests.plan_trajectory(request), call, response)
        except Exception as error:
            self.conclude(response, failed(error))
        self._calls.close(call)
        return response

    async def _query(self, read: Callable[[], Posed], ask: Callable[[Posed, Call], Result], response: Any) -> Result:
        call = self._calls.open()
        try:
            result = await self.queries.run(lambda: _with_warnings(ask(posed := read(), call), posed), call)
        except Exception as error:
            result = failed(error)
        self._calls.close(call)
        response.status = to_messages.status(result)
        return result

    async def _solve_ik(self, request: Any, response: Any) -> Any:
        def solve(posed: Posed, call: Call) -> Result:
            return posed.planner.inverse_kinematics(posed.request, cancel=call.event)

        result = await self._query(lambda: self._requests.solve_ik(request), solve, response)
        if result.success and result.state is not None:
            response.solution.name, response.solution.position = list(result.state), list(result.state.values())
            response.chosen = _index(result.chosen)
        return response

    async def _check_state(self, request: Any, response: Any) -> Any:
        def check(posed: Posed, _: Call) -> Result:
            return posed.planner.check_state(posed.request.start, posed.request.scene)

        if contact := (await self._query(lambda: self._requests.check_state(request), check, response)).contact:
            response.contact = Pair(first=contact[0], second=contact[1])
        return response
