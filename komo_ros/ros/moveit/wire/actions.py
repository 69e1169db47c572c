"""The actions move_action and execute_trajectory."""

from collections.abc import Awaitable, Callable
from typing import Any

from moveit_msgs.action import ExecuteTrajectory, MoveGroup

from komo_ros.planning.request import Result
from komo_ros.ros.moveit.codes import status_of
from komo_ros.ros.moveit.desk import Desk
from komo_ros.ros.moveit.mover import Mover, state_of
from komo_ros.ros.moveit.wire import reading, writing
from komo_ros.ros.moveit.wire.services import start_of
from komo_ros.ros.runtime.action_server import ActionServer, Dialect
from komo_ros.ros.runtime.calls import Call
from komo_ros.ros.runtime.process import Process

_DIALECT = Dialect(lambda result: status_of(result.error_code.val), lambda call: {"state": state_of(call)})


class Actions:
    """`servers` need to be told when to give feedback."""

    def __init__(self, process: Process, desk: Desk, mover: Mover) -> None:
        self._desk, self._mover, self._root = desk, mover, desk.robot.links[0].name
        self.servers = [
            ActionServer(process, desk.calls, kind, name, self._answering(kind, name, serve), _DIALECT)
            for kind, name, serve in (
                (ExecuteTrajectory, "execute_trajectory", self._execute),
                (MoveGroup, "move_action", self._move),
            )
        ]

    def _answering(
        self, kind: Any, name: str, serve: Callable[[Any, Call, Any], Awaitable[Result]]
    ) -> Callable[[Any, Call], Awaitable[Any]]:
        async def answer(goal: Any, call: Call) -> Any:
            result = kind.Result()
            try:
                outcome: Result | Exception = await serve(goal, call, result)
            except Exception as error:
                outcome = error
            result.error_code = writing.code(self._desk.conclude(name, outcome, is_plan=True))
            return result

        return answer

    async def _execute(self, goal: Any, call: Call, answer: Any) -> Result:
        return await self._mover.execute(reading.stored(goal), call)

    async def _move(self, goal: Any, call: Call, answer: Any) -> Result:
        options = goal.planning_options
        query, diff = reading.plan_query(goal.request), reading.scene(options.planning_scene_diff)
        moved = await self._mover.move(query, diff, call, executes=not options.plan_only, replans=options.replan)
        answer.trajectory_start, answer.planning_time = start_of(moved.here), moved.result.planning_time
        answer.planned_trajectory = writing.trajectory(moved.result.trajectory, self._root)
        answer.executed_trajectory = writing.trajectory(moved.executed, self._root)
        return moved.result
