"""The services, and planning for them and for the actions. Each request gets exactly one answer, whatever happens.

The actions, which may move the robot. One goal executes at a time.
"""

import contextlib
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from typing import Any

from komo_interfaces.action import Execute, MoveTo, RunSequence
from komo_interfaces.msg import CostReport, Pair
from komo_interfaces.srv import CheckState, PlanTrajectory, SolveIK
from rclpy.callback_groups import ReentrantCallbackGroup
from trajectory_msgs.msg import JointTrajectory

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.base.request import Result, failed
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.action_server import DEEP, ActionServer
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.request import ResolvedRequest
from komo_ros.ros.base.workers import ActiveRequest, ActiveRequests, WorkerThread
from komo_ros.ros.node.requests import Requests
from komo_ros.ros.node.sequences import SequenceRunner
from komo_ros.ros.node.watching import PathMonitor


def _with_warnings(result: Result, posed: ResolvedRequest) -> Result:
    return replace(result, warnings=(*posed.warnings, *result.warnings))


def _index(value: int | None) -> int:
    return -1 if value is None else value


class Servers:
    """Callbacks run on the executor and only await; the work is done in lanes. `last` is the latest plan's result."""

    def __init__(self, process: Process, settings: Settings, requests: Requests, calls: ActiveRequests) -> None:
        node, wake = process.node, process.executor.wake
        self._node, self._requests, self._calls = node, requests, calls
        self.plans, self.queries = (WorkerThread(name, settings["queue_size"], wake) for name in ("planning", "query"))
        self.last: Result | None = None
        self.last_planned: tuple[ResolvedRequest, Result] | None = None
        self._planned = node.create_publisher(JointTrajectory, "~/planned_trajectory", 100)
        self._reports = node.create_publisher(CostReport, "~/cost_report", 100)
        options = {"callback_group": ReentrantCallbackGroup(), "qos_profile": DEEP}
        node.create_service(SolveIK, "~/solve_ik", self._solve_ik, **options)
        node.create_service(CheckState, "~/check_state", self._check_state, **options)
        node.create_service(PlanTrajectory, "~/plan_trajectory", self._plan_trajectory, **options)

    async def plan(
        self, read: Callable[[], ResolvedRequest], call: ActiveRequest, answer: Any
    ) -> tuple[ResolvedRequest, Result]:
        """Plan what `read` returns, put the result into the answer, and publish it."""

        def work() -> tuple[ResolvedRequest, Result]:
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

    async def _query(
        self,
        read: Callable[[], ResolvedRequest],
        ask: Callable[[ResolvedRequest, ActiveRequest], Result],
        response: Any,
    ) -> Result:
        call = self._calls.open()
        try:
            result = await self.queries.run(lambda: _with_warnings(ask(posed := read(), call), posed), call)
        except Exception as error:
            result = failed(error)
        self._calls.close(call)
        response.status = to_messages.status(result)
        return result

    async def _solve_ik(self, request: Any, response: Any) -> Any:
        def solve(posed: ResolvedRequest, call: ActiveRequest) -> Result:
            return posed.planner.inverse_kinematics(posed.request, cancel=call.event)

        result = await self._query(lambda: self._requests.solve_ik(request), solve, response)
        if result.success and result.state is not None:
            response.solution.name, response.solution.position = list(result.state), list(result.state.values())
            response.chosen = _index(result.chosen)
        return response

    async def _check_state(self, request: Any, response: Any) -> Any:
        def check(posed: ResolvedRequest, _: ActiveRequest) -> Result:
            return posed.planner.check_state(posed.request.start, posed.request.scene)

        if contact := (await self._query(lambda: self._requests.check_state(request), check, response)).contact:
            response.contact = Pair(first=contact[0], second=contact[1])
        return response


class MotionActions:
    """A goal that executes is answered only once the robot rests."""

    def __init__(
        self,
        process: Process,
        calls: ActiveRequests,
        requests: Requests,
        servers: Servers,
        watching: PathMonitor,
        sequences: SequenceRunner,
    ) -> None:
        self._logger, self._requests, self._servers, self._watching = (
            process.node.get_logger(),
            requests,
            servers,
            watching,
        )
        self._sequences = sequences
        self._lane, self.executing = WorkerThread("execution", 1, process.executor.wake), False
        self.moving: ActiveRequest | None = None  # the goal that is executing
        self._actions = [
            ActionServer(process, calls, kind, name, self._answering(kind, serve))
            for kind, name, serve in (
                (RunSequence, "~/run_sequence", self._run_sequence),
                (Execute, "~/execute", self._execute),
                (MoveTo, "~/move_to", self._move_to),
            )
        ]

    def give_feedback(self) -> None:
        """Tell each client where its goal stands."""
        for action in self._actions:
            action.give_feedback()

    async def execute_stored(self, goal: Any, call: ActiveRequest) -> Any:
        """Return the result of an Execute goal that came from within the node."""
        return await self._answering(Execute, self._execute)(goal, call)

    def _answering(
        self, kind: Any, serve: Callable[[Any, ActiveRequest, Any], Awaitable[None]]
    ) -> Callable[[Any, ActiveRequest], Awaitable[Any]]:
        async def answer(goal: Any, call: ActiveRequest) -> Any:
            result = kind.Result()
            try:
                await serve(goal, call, result)
            except Exception as error:
                self._servers.conclude(result, failed(error))
            if result.status.code != Status.SUCCESS and call.progress.phase == "execute":
                said = f"{Status(result.status.code).name}: {result.status.message}"
                if result.status.code == Status.CANCELLED:
                    self._logger.info(said)
                else:
                    self._logger.error(said)
            return result

        return answer

    @contextlib.contextmanager
    def alone(self, call: ActiveRequest) -> Iterator[None]:
        if self.executing:
            raise Failure(Status.BUSY, "another goal is executing; cancel it, or wait for its result")
        self.executing, self.moving = True, call
        try:
            yield
        finally:
            self.executing, self.moving = False, None

    async def _run(
        self, posed: ResolvedRequest, valid: Result, call: ActiveRequest, answer: Any, replans: bool
    ) -> None:
        """Execute a result's trajectory, if it has one, and make the answer say how that ended."""
        if (trajectory := valid.trajectory) is None:
            return
        call.note(call.progress._replace(phase="execute"))
        # The lane gets no ticket, since a cancel must wait for the stop.
        (status, message), run = await self._lane.run(lambda: self._watching.execute(posed, trajectory, call, replans))
        if run is not None:
            answer.trajectory = to_messages.trajectory(run)
            self._servers.last_planned = posed, replace(valid, trajectory=run)
        if status == Status.SUCCESS:
            message += f", after {valid.message}" if run is None else ", on a path that was replanned on the way"
        self._servers.conclude(answer, replace(valid, status=status, message=message))

    async def _move_to(self, goal: Any, call: ActiveRequest, answer: Any) -> None:
        with self.alone(call) if goal.execute else contextlib.nullcontext():
            posed, result = await self._servers.plan(lambda: self._requests.move_to(goal), call, answer)
            if goal.execute:
                await self._run(posed, result, call, answer, goal.replan)

    async def _run_sequence(self, goal: Any, call: ActiveRequest, answer: Any) -> None:
        with self.alone(call) if goal.execute else contextlib.nullcontext():
            posed, plan = await self._servers.plan(lambda: self._requests.run_sequence(goal), call, answer)
            if goal.execute and plan.success:
                call.note(call.progress._replace(phase="execute"))
                (status, message), step = await self._lane.run(lambda: self._sequences.execute(posed, plan, call))
                self._servers.conclude(answer, replace(plan, status=status, message=message))
                answer.step = -1 if step is None else step

    async def _execute(self, goal: Any, call: ActiveRequest, answer: Any) -> None:
        def validate() -> tuple[ResolvedRequest, Result]:
            call.note(call.progress._replace(phase="validate"))
            posed, trajectory = self._requests.execute(goal)
            state = posed.request.start
            assert isinstance(state, dict)
            held = {name: value for name, value in state.items() if name not in trajectory.joint_names}
            result = posed.planner.validate(trajectory, posed.request.scene, held, parameters=posed.request.parameters)
            result = replace(result, warnings=(*posed.warnings, *result.warnings))
            return posed, replace(
                result, message=f"a stored motion of {trajectory.duration:.3g} s"
            ) if result.success else result

        with self.alone(call):
            self._servers.last_planned = posed, result = await self._servers.plans.run(validate, call)
            self._servers.conclude(answer, result)
            await self._run(posed, result, call, answer, False)
