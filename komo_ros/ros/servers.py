"""The MoveTo action and the services. Each request gets exactly one answer, whatever happens to it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from komo_interfaces.action import MoveTo
from komo_interfaces.msg import CostReport, Pair
from komo_interfaces.srv import CheckState, PlanTrajectory, SolveIK
from rclpy.action import CancelResponse, GoalResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile
from trajectory_msgs.msg import JointTrajectory

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Progress, Result, failed
from komo_ros.ros import to_messages
from komo_ros.ros.action_server import BriefActionServer
from komo_ros.ros.execution import Execution
from komo_ros.ros.lanes import Lane, Pending, Ticket
from komo_ros.ros.requests import Posed, Requests
from komo_ros.ros.settings import Settings

_DEPTH = 1000  # of the middleware's queues, which drop silently; the lanes' own answer BUSY
_SHUTDOWN = "the node is shutting down"


class _Call(Ticket):
    """A request that has not been answered yet."""

    def __init__(self) -> None:
        super().__init__()
        self.progress = Progress("queued", 0, 0.0, 0.0)
        self.handle: Any = None
        self.planning: Pending[tuple[Posed, Result]] | None = None

    def note(self, progress: Progress) -> None:
        self.progress = progress

    def give_feedback(self) -> None:
        if self.handle is not None:
            self.handle.publish_feedback(MoveTo.Feedback(**self.progress._asdict()))


class Servers:
    """Callbacks run on the executor and only await; the work is done in lanes. `last` is the latest plan's result."""

    def __init__(
        self,
        node: Any,
        settings: Settings,
        planner: Planner,
        requests: Requests,
        execution: Execution,
        wake: Callable[[], None],
    ) -> None:
        self._node, self._settings, self._planner, self._requests, self._execution = (
            node,
            settings,
            planner,
            requests,
            execution,
        )
        self.plans, self._queries = (Lane(name, settings["queue_size"], wake) for name in ("planning", "query"))
        self._motion = Lane("execution", 1, wake)
        self._calls: list[_Call] = []
        self._arriving, self._closing = _Call(), False
        self.executing = False
        self.last: Result | None = None
        self.last_planned: tuple[Posed, Result] | None = None
        self._planned = node.create_publisher(JointTrajectory, "~/planned_trajectory", 100)
        self._reports = node.create_publisher(CostReport, "~/cost_report", 100)
        group, qos = ReentrantCallbackGroup(), QoSProfile(depth=_DEPTH)
        node.create_service(SolveIK, "~/solve_ik", self._solve_ik, callback_group=group, qos_profile=qos)
        node.create_service(CheckState, "~/check_state", self._check_state, callback_group=group, qos_profile=qos)
        node.create_service(
            PlanTrajectory, "~/plan_trajectory", self._plan_trajectory, callback_group=group, qos_profile=qos
        )
        profiles = {f"{part}_service_qos_profile": qos for part in ("goal", "result", "cancel")}
        self._action = BriefActionServer(
            node,
            MoveTo,
            "~/move_to",
            self._move_to,
            callback_group=group,
            goal_callback=self._on_goal,
            handle_accepted_callback=self._on_accepted,
            cancel_callback=self._cancel,
            **profiles,
        )

    def _new_call(self) -> _Call:
        self._planner.parameters, call = self._settings.planning, _Call()
        if self._closing:
            call.cancel(_SHUTDOWN)
        return call

    @contextlib.contextmanager
    def _calling(self) -> Iterator[_Call]:
        self._calls.append(call := self._new_call())
        try:
            yield call
        finally:
            self._calls.remove(call)

    def _on_goal(self, goal: Any) -> Any:
        """Accept every goal, since only a result can say what is wrong. Planning overlaps the handshake."""
        self._arriving = call = self._new_call()
        if not goal.execute:
            call.planning = self._plan(lambda: self._requests.move_to(goal), call)
        return GoalResponse.ACCEPT

    def _on_accepted(self, handle: Any) -> None:
        self._arriving.handle = handle
        self._calls.append(self._arriving)
        handle.execute()

    def _cancel(self, handle: Any) -> Any:
        for call in self._calls:
            if call.handle is handle:
                call.cancel(f"the goal was cancelled in the {call.progress.phase} phase")
        return CancelResponse.ACCEPT

    def give_feedback(self) -> None:
        """Tell each MoveTo client where its goal stands."""
        for call in self._calls:
            call.give_feedback()

    def _plan(self, read: Callable[[], Posed], call: _Call) -> Pending[tuple[Posed, Result]]:
        def work() -> tuple[Posed, Result]:
            call.check()
            began, posed = time.perf_counter(), read()
            before = {"queued": began - came, "request": time.perf_counter() - began}
            result = self._planner.plan(posed.request, cancel=call.event, progress=call.note)
            return posed, replace(
                result,
                planning_time=sum(before.values()) + result.planning_time,
                phase_times={**before, **result.phase_times},
            )

        came = time.perf_counter()
        return self.plans.run(work, call)

    def _fill(self, answer: Any, call: _Call, planned: tuple[Posed, Result]) -> None:
        """Put a plan into the answer, and publish it."""
        call.check()
        self.last_planned, result = planned, planned[1]
        self.last, answer.status = result, to_messages.status(result)
        answer.trajectory = to_messages.trajectory(result.trajectory)
        answer.report = to_messages.report(result, self._node.get_clock().now().to_msg())
        if result.success and self._planned.get_subscription_count():
            self._planned.publish(answer.trajectory)
        if self._reports.get_subscription_count():
            self._reports.publish(answer.report)

    def _refuse(self, answer: Any, error: Exception) -> None:
        self.last = failed(error)
        answer.status = to_messages.status(self.last)

    async def _plan_and_execute(self, goal: Any, call: _Call, answer: Any) -> None:
        if self.executing:
            raise Failure(Status.BUSY, "another goal is executing; cancel it, or wait for its result")
        self.executing = True
        try:
            await self._motion.run(lambda: self._execution.await_rest(call), call)
            posed, result = await self._plan(lambda: self._requests.move_to(goal), call)
            self._fill(answer, call, (posed, result))
            if (trajectory := result.trajectory) is not None:
                call.note(call.progress._replace(phase="execute"))
                await self._motion.run(
                    lambda: self._execution.run(posed, trajectory, call)
                )  # a cancel waits for the brake
                answer.status.message = f"the robot has arrived, after {result.message}"
        finally:
            self.executing = False

    async def _move_to(self, handle: Any) -> Any:
        answer, call = MoveTo.Result(), next(call for call in self._calls if call.handle is handle)
        try:
            if call.planning is None:
                await self._plan_and_execute(handle.request, call, answer)
            else:
                self._fill(answer, call, await call.planning)
                call.give_feedback()
        except Exception as error:
            self._refuse(answer, error)
        self._calls.remove(call)
        if answer.status.code == Status.SUCCESS:
            handle.succeed()
        elif answer.status.code == Status.CANCELLED and handle.is_cancel_requested:
            handle.canceled()
        else:
            handle.abort()
        return answer

    async def _plan_trajectory(self, request: Any, response: Any) -> Any:
        with self._calling() as call:
            try:
                self._fill(response, call, await self._plan(lambda: self._requests.plan_trajectory(request), call))
            except Exception as error:
                self._refuse(response, error)
        return response

    async def _query(self, work: Callable[[_Call], Result], response: Any) -> Result:
        with self._calling() as call:
            try:
                result = await self._queries.run(lambda: work(call), call)
            except Exception as error:
                result = failed(error)
        response.status = to_messages.status(result)
        return result

    async def _solve_ik(self, request: Any, response: Any) -> Any:
        result = await self._query(
            lambda call: self._planner.inverse_kinematics(self._requests.solve_ik(request), cancel=call.event), response
        )
        if result.success and result.state is not None:
            response.solution.name, response.solution.position = list(result.state), list(result.state.values())
        return response

    async def _check_state(self, request: Any, response: Any) -> Any:
        def work(_: _Call) -> Result:
            posed = self._requests.check_state(request)
            return self._planner.check_state(posed.start, posed.scene)

        if contact := (await self._query(work, response)).contact:
            response.contact = Pair(first=contact[0], second=contact[1])
        return response

    def close(self, seconds: float) -> None:
        """From another thread: cancel all, which brakes the robot, and give the answers time to leave."""
        deadline, self._closing = time.monotonic() + seconds, True
        calls = list(self._calls)
        for call in calls:
            call.cancel(_SHUTDOWN)
        while self._calls and time.monotonic() < deadline:
            time.sleep(0.005)
        if calls:
            time.sleep(0.05)
        self._execution.flush(max(deadline - time.monotonic(), 0.0))
