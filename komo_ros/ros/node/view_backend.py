"""The node, as the picture and the dragged goal see it."""

import contextlib
import time
from collections.abc import Callable

from komo_interfaces.action import Execute
from komo_interfaces.srv import PlanTrajectory

from komo_ros.common.errors import Failure, Status
from komo_ros.execution.commands import ExecutionResult as Ending
from komo_ros.planning.base.request import Request
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.workers import ActiveRequest, ActiveRequests
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.ros.node.requests import Requests
from komo_ros.ros.node.servers import MotionActions, Servers
from komo_ros.ros.node.watching import PathMonitor
from komo_ros.ros.scene.monitor import SceneServer
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import RobotSnapshot

_OFF = "executing from RViz is off; the parameter rviz_execute allows it"
_LULL = 0.03  # seconds after an answer, within which a client that asks back to back has asked again


class NodeBackend:
    """A plan from the menu takes the way of any stored plan: it is validated again, and runs alone."""

    def __init__(
        self,
        process: Process,
        settings: Settings,
        calls: ActiveRequests,
        measured: CurrentStateMonitor,
        scenes: SceneServer,
        requests: Requests,
        servers: Servers,
        watching: PathMonitor,
        motions: MotionActions,
    ) -> None:
        self._process, self._settings, self._calls, self._measured = process, settings, calls, measured
        self._scenes, self._requests, self._servers = scenes, requests, servers
        self._watching, self._motions = watching, motions
        self._own: list[ActiveRequest] = []

    def situation(self) -> RobotSnapshot:
        state: dict[str, float] = {}
        with contextlib.suppress(Failure):
            state = self._measured.positions()
        motion = self._watching.motion
        executing = self._motions.executing or (motion is not None and motion.ending is None)
        return RobotSnapshot(self._scenes.scene, state, self._servers.last_planned, motion, executing)

    def present(self, group: str) -> tuple[Planner, Request]:
        posed = self._requests.plan_trajectory(PlanTrajectory.Request(group=group))
        return posed.planner, posed.request

    def is_busy(self) -> bool:
        return time.monotonic() < self._servers.last_work() + _LULL

    def why_not_execute(self) -> str:
        return "" if self._settings["rviz_execute"] else _OFF

    def execute(self, plan: DisplayedResult, done: Callable[[Ending], None]) -> None:
        async def run() -> None:
            try:
                goal = Execute.Goal(trajectory=to_messages.trajectory(plan.result.trajectory))
                status = (await self._motions.execute_stored(goal, call)).status
            finally:
                self._calls.close(call)
                self._own.remove(call)
            done(Ending(Status(status.code), status.message))

        self._own.append(call := self._calls.open())
        self._process.node.get_logger().info("executing the plan that RViz shows")
        self._process.executor.create_task(run)

    def stop(self) -> None:
        for call in {*self._own, self._motions.moving, self._watching.call}:
            if call is not None:
                call.cancel("the robot was stopped from RViz")
