"""The node's own services and actions, for clients and RViz. Each request gets exactly one answer, whatever happens."""

import contextlib
import functools
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from komo_interfaces.action import Execute, MoveTo, RunSequence
from komo_interfaces.msg import CostReport, Pair, ThroughTimes
from komo_interfaces.srv import CheckState, PlanTrajectory, SolveIK, SolveIKBatch

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.base.request import Result, failed
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.runtime import ActionServer, Serve, offer_service
from komo_ros.ros.node.requests import RequestReader, has_goal
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.servo.manager import ServoManager, ServoSession
from komo_ros.ros.servo.messages import ServoOrder, TargetSource
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.arbiter import ExecutedPlan, MakePlan
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import RobotSnapshot

# Fills in the answer to a message but for its status, and returns the result that gives that.
_Fill = Callable[[Any, ActiveRequest, Any], Awaitable[Result]]
_OFF = "executing from RViz is off; the parameter rviz_execute allows it"
_STOPPED = "the robot was stopped from RViz"


def _index(value: int | None) -> int:
    return -1 if value is None else value


def _feedback(active: ActiveRequest) -> dict[str, Any]:
    return {**active.progress._asdict(), "waiting_for": active.waiting_for}


class Servers:
    """Callbacks run on the executor and only await; the work is done in worker threads."""

    def __init__(self, parts: NodeParts) -> None:
        self._parts, self._arbiter, self._node = parts, parts.arbiter, parts.process.node
        self.reader = RequestReader(parts)
        self._reports = self._node.create_publisher(CostReport, "~/cost_report", 100)
        self._offer(offer_service, SolveIK, "~/solve_ik", self._solve_ik, is_plan=False)
        self._offer(offer_service, SolveIKBatch, "~/solve_ik_batch", self._solve_ik_batch, is_plan=False)
        self._offer(offer_service, CheckState, "~/check_state", self._check_state, is_plan=False)
        self._offer(offer_service, PlanTrajectory, "~/plan_trajectory", self._plan_trajectory)
        action = functools.partial(ActionServer, feedback=_feedback)
        self._offer(action, RunSequence, "~/run_sequence", self._run_sequence)
        self.execute = self._offer(action, Execute, "~/execute", self._execute)  # RViz's menu calls it too
        self._offer(action, MoveTo, "~/move_to", self._move_to)

    def _offer(
        self, server: Callable[..., object], kind: Any, name: str, fill: _Fill, *, is_plan: bool = True
    ) -> Serve:
        async def serve(message: Any, active: ActiveRequest, answer: Any) -> Any:
            try:
                result = await fill(message, active, answer)
            except Exception as error:
                result = failed(error)
            answer.status = to_messages.status(result)
            if is_plan:
                self._parts.last_result = result
            if not result.success and active.progress.phase == "execute":
                if result.status == Status.CANCELLED:  # rclpy ties a severity to the line that logs
                    self._node.get_logger().info(f"{result.status.name}: {answer.status.message}")
                else:
                    self._node.get_logger().error(f"{result.status.name}: {answer.status.message}")
            return answer

        server(self._parts.process, self._parts.requests, kind, name, serve)
        return serve

    def _planner(self, read: Callable[[Mapping[str, float]], ResolvedRequest], active: ActiveRequest) -> MakePlan:
        """Return what plans a request that has just come. `read` is given the joints that other goals move."""
        came = [time.perf_counter()]

        def make_plan(promised: Mapping[str, float]) -> tuple[ResolvedRequest, Result]:
            active.check()
            began, resolved = time.perf_counter(), read(promised).assuming(promised)
            before = {"queued": began - came.pop() if came else 0.0, "request": time.perf_counter() - began}
            result = resolved.warned(resolved.planner.plan(resolved.request, cancel=active.event, progress=active.note))
            total = sum(before.values()) + result.planning_time
            return resolved, replace(result, planning_time=total, phase_times={**before, **result.phase_times})

        return make_plan

    def _answer(self, resolved: ResolvedRequest, result: Result, answer: Any) -> list[tuple[Any, Any]]:
        """Put a plan's motions into the answer. Return the trajectory and the report of each."""
        motions = result.segments if resolved.request.sequence else [result]
        stamp = self._node.get_clock().now().to_msg()
        trajectories = [to_messages.trajectory(motion.trajectory) for motion in motions]
        reports = [to_messages.report(motion, result, stamp) for motion in motions]
        if resolved.request.sequence:
            answer.segments, answer.reports = trajectories, reports
            answer.chosen, answer.step = [_index(motion.chosen) for motion in motions], _index(result.step)
            answer.through_times = [ThroughTimes(times=motion.through_times) for motion in motions]
        else:
            answer.trajectory, answer.report = trajectories[0], reports[0]
            if result.chosen is not None:
                answer.chosen = result.chosen
            if result.through_times:
                answer.through_times = result.through_times
        return list(zip(trajectories, reports, strict=True))

    def _publish(self, resolved: ResolvedRequest, result: Result, answer: Any) -> None:
        """Put a plan's motions into the answer, and publish them."""
        self._parts.last_planned, self._parts.last_result = (resolved, result), result
        for trajectory, report in self._answer(resolved, result, answer):
            if result.success and self._parts.planned_topic.get_subscription_count():
                self._parts.planned_topic.publish(trajectory)
            if self._reports.get_subscription_count():
                self._reports.publish(report)

    async def _plan(self, read: Callable[[], ResolvedRequest], active: ActiveRequest, answer: Any) -> Result:
        make_plan = self._planner(lambda _: read(), active)
        resolved, result = await self._parts.plans.run(lambda: make_plan({}), active)
        active.check()
        self._parts.failures.note(resolved.planner, resolved.request, result)
        self._publish(resolved, result, answer)
        return result

    async def _plan_and_execute(
        self,
        read: Callable[[Mapping[str, float]], ResolvedRequest],
        groups: Sequence[str],
        active: ActiveRequest,
        answer: Any,
        *,
        replans: bool = False,
    ) -> tuple[ResolvedRequest, ExecutedPlan]:
        make_plan, plans = self._planner(read, active), list[Result]()

        def published(promised: Mapping[str, float]) -> tuple[ResolvedRequest, Result]:
            plan = make_plan(promised)
            active.check()
            self._publish(*plan, answer)
            plans[:] = [plan[1]]
            return plan

        with self._arbiter.reserved(active, self._parts.planners.joints_of(*groups)) as lease:
            moved = await self._arbiter.execute(lease, published, replans=replans)
        resolved = moved.resolved
        assert resolved is not None
        if moved.result.segments is not plans[0].segments:  # the rest of a sequence was planned again
            self._answer(resolved, moved.result, answer)
        self._parts.failures.note(resolved.planner, resolved.request, moved.result)
        return resolved, moved

    async def _plan_trajectory(self, request: Any, active: ActiveRequest, response: Any) -> Result:
        return await self._plan(lambda: self.reader.plan_trajectory(request), active, response)

    async def _solve_ik(self, request: Any, active: ActiveRequest, response: Any) -> Result:
        def work() -> Result:
            resolved = self.reader.solve_ik(request)
            result = resolved.planner.inverse_kinematics(resolved.request, cancel=active.event)
            self._parts.failures.note(resolved.planner, resolved.request, result)
            return resolved.warned(result)

        result = await self._parts.queries.run(work, active)
        if result.success and result.state is not None:
            response.solution, response.chosen = to_messages.joint_state(result.state), _index(result.chosen)
        return result

    async def _solve_ik_batch(self, request: Any, active: ActiveRequest, response: Any) -> Result:
        def work() -> Result:
            resolved, poses = self.reader.solve_ik_batch(request)
            planner, asked = resolved.planner, resolved.request
            found = planner.inverse_kinematics_batch(
                request.frame,
                poses,
                asked.start,
                scene=asked.scene,
                align_axes=request.align_axes,
                parameters={"deadline": planner.parameters.deadline, **asked.parameters},  # other queries wait
                joint_ranges=asked.joint_ranges,
                cancel=active.event,
            )
            active.check()
            response.joint_names, response.positions = planner.joint_names, found.positions.ravel().tolist()
            response.solved, response.statuses = found.solved.tolist(), found.statuses.tolist()
            message = f"{found.solved.sum():,} of {len(poses):,} poses are solved"
            return resolved.warned(Result(status=Status.SUCCESS, message=message, warnings=found.warnings))

        return await self._parts.queries.run(work, active)

    async def _check_state(self, request: Any, active: ActiveRequest, response: Any) -> Result:
        def work() -> Result:
            resolved = self.reader.check_state(request)
            return resolved.warned(resolved.planner.check_state(resolved.request.start, resolved.request.scene))

        result = await self._parts.queries.run(work, active)
        if result.contact:
            response.contact = Pair(first=result.contact[0], second=result.contact[1])
        return result

    async def _move_to(self, goal: Any, active: ActiveRequest, answer: Any) -> Result:
        if not goal.execute:
            return await self._plan(lambda: self.reader.move_to(goal), active, answer)
        resolved, moved = await self._plan_and_execute(
            lambda _: self.reader.move_to(goal), [goal.group], active, answer, replans=goal.replan
        )
        if moved.replanned is not None:
            answer.trajectory = to_messages.trajectory(moved.replanned)
            self._parts.last_planned = (
                resolved,
                replace(moved.result, status=Status.SUCCESS, trajectory=moved.replanned),
            )
        return moved.result

    async def _run_sequence(self, goal: Any, active: ActiveRequest, answer: Any) -> Result:
        read = functools.partial(self.reader.run_sequence, goal)
        if not goal.execute:
            return await self._plan(read, active, answer)
        known = {"", *self._parts.planners.default.robot.groups}  # the plan refuses any other, and names its step
        groups = [step.group or goal.group for step in goal.sequence if has_goal(step) and step.group in known]
        _, moved = await self._plan_and_execute(read, groups or [goal.group], active, answer)
        answer.step = _index(moved.result.step)
        return moved.result

    async def _execute(self, goal: Any, active: ActiveRequest, answer: Any) -> Result:
        def validate(promised: Mapping[str, float]) -> tuple[ResolvedRequest, Result]:
            active.enter("validate")
            resolved, trajectory = self.reader.execute(goal)
            request = (resolved := resolved.assuming(promised)).request
            assert isinstance(request.start, dict)
            locked = {name: value for name, value in request.start.items() if name not in trajectory.joint_names}
            result = resolved.planner.validate(trajectory, request.scene, locked, parameters=request.parameters)
            if result.success:
                result = replace(result, message=f"a stored motion of {trajectory.duration:.3g} s")
            result = resolved.warned(result)
            self._parts.last_planned, self._parts.last_result = (resolved, result), result
            return resolved, result

        group = self._parts.planners.group_with(goal.trajectory.joint_names)
        with self._arbiter.reserved(active, self._parts.planners.joints_of(group)) as lease:
            return (await self._arbiter.execute(lease, validate)).result


class NodeBackend:
    """The node as a `RobotBackend`, for RViz. A plan from the menu is validated again, and runs as any other."""

    def __init__(self, parts: NodeParts, servers: Servers, servo: ServoManager) -> None:
        self._parts, self._servers, self._servo = parts, servers, servo
        self._own: list[ActiveRequest] = []  # a stop must reach these even before they have reserved the robot
        self._dragged: ServoSession | None = None  # likewise

    def snapshot(self) -> RobotSnapshot:
        parts, state = self._parts, dict[str, float]()
        with contextlib.suppress(Failure):
            state = parts.states.positions()
        motion = parts.monitor.motion
        executing = parts.arbiter.executing or (motion is not None and motion.result is None)
        others = parts.arbiter.idle_groups(), parts.arbiter.promised()
        return RobotSnapshot(parts.scenes.scene, state, parts.last_planned, motion, executing, *others)

    def request_from_here(self, group: str) -> ResolvedRequest:
        resolved = self._servers.reader.plan_trajectory(PlanTrajectory.Request(group=group))
        return resolved.assuming(self._parts.arbiter.promised())

    def is_busy(self) -> bool:
        last_work = max(self._parts.plans.last_work(), self._parts.queries.last_work())
        return time.monotonic() < last_work + TUNING.client_pause

    def why_not_execute(self) -> str:
        return "" if self._parts.settings["rviz_execute"] else _OFF

    def execute(self, plan: DisplayedResult, done: Callable[[Status, str], None]) -> None:
        async def run() -> None:
            try:
                goal = Execute.Goal(trajectory=to_messages.trajectory(plan.result.trajectory))
                status = (await self._servers.execute(goal, active, Execute.Result())).status
            finally:
                self._parts.requests.close(active)
                self._own.remove(active)
            done(Status(status.code), status.message)

        self._own.append(active := self._parts.requests.open())
        self._parts.process.node.get_logger().info("executing the plan that RViz shows")
        self._parts.process.executor.create_task(run)

    def start_servo(self, group: str, frame: str) -> ServoSession:
        self._parts.process.node.get_logger().info("starting the servo, to follow the goal that is dragged in RViz")
        self._dragged = self._servo.start(ServoOrder(TargetSource.MARKER, group, frame))
        return self._dragged

    def stop(self) -> None:
        if self._dragged:
            self._dragged.stop(_STOPPED)
        self._parts.arbiter.stop(_STOPPED)
        for active in list(self._own):
            active.cancel(_STOPPED)
