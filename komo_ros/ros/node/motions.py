"""The actions, which may move the robot. One goal executes at a time."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from typing import Any

from komo_interfaces.action import Execute, MoveTo, RunSequence

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.request import Result, failed
from komo_ros.ros import to_messages
from komo_ros.ros.node.requests import Requests
from komo_ros.ros.node.sequences import Sequences
from komo_ros.ros.node.servers import Servers
from komo_ros.ros.node.watching import Watching
from komo_ros.ros.posed import Posed
from komo_ros.ros.runtime.action_server import ActionServer
from komo_ros.ros.runtime.calls import Call, Calls
from komo_ros.ros.runtime.lanes import Lane
from komo_ros.ros.runtime.process import Process


class Motions:
    """A goal that executes is answered only once the robot rests."""

    def __init__(
        self,
        process: Process,
        calls: Calls,
        requests: Requests,
        servers: Servers,
        watching: Watching,
        sequences: Sequences,
    ) -> None:
        self._logger, self._requests, self._servers, self._watching = (
            process.node.get_logger(),
            requests,
            servers,
            watching,
        )
        self._sequences = sequences
        self._lane, self.executing = Lane("execution", 1, process.executor.wake), False
        self.moving: Call | None = None  # the goal that is executing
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

    async def execute_stored(self, goal: Any, call: Call) -> Any:
        """Return the result of an Execute goal that came from within the node."""
        return await self._answering(Execute, self._execute)(goal, call)

    def _answering(
        self, kind: Any, serve: Callable[[Any, Call, Any], Awaitable[None]]
    ) -> Callable[[Any, Call], Awaitable[Any]]:
        async def answer(goal: Any, call: Call) -> Any:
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
    def alone(self, call: Call) -> Iterator[None]:
        if self.executing:
            raise Failure(Status.BUSY, "another goal is executing; cancel it, or wait for its result")
        self.executing, self.moving = True, call
        try:
            yield
        finally:
            self.executing, self.moving = False, None

    async def _run(self, posed: Posed, valid: Result, call: Call, answer: Any, replans: bool) -> None:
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

    async def _move_to(self, goal: Any, call: Call, answer: Any) -> None:
        with self.alone(call) if goal.execute else contextlib.nullcontext():
            posed, result = await self._servers.plan(lambda: self._requests.move_to(goal), call, answer)
            if goal.execute:
                await self._run(posed, result, call, answer, goal.replan)

    async def _run_sequence(self, goal: Any, call: Call, answer: Any) -> None:
        with self.alone(call) if goal.execute else contextlib.nullcontext():
            posed, plan = await self._servers.plan(lambda: self._requests.run_sequence(goal), call, answer)
            if goal.execute and plan.success:
                call.note(call.progress._replace(phase="execute"))
                (status, message), step = await self._lane.run(lambda: self._sequences.execute(posed, plan, call))
                self._servers.conclude(answer, replace(plan, status=status, message=message))
                answer.step = -1 if step is None else step

    async def _execute(self, goal: Any, call: Call, answer: Any) -> None:
        def validate() -> tuple[Posed, Result]:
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
