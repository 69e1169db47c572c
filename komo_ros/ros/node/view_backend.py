"""The node, as RViz's picture and its interactive goal marker see it."""

import contextlib
import time
from collections.abc import Callable

from komo_interfaces.action import Execute
from komo_interfaces.srv import PlanTrajectory

from komo_ros.common.errors import Failure, Status
from komo_ros.ros.base import to_messages
from komo_ros.ros.node.requests import RequestReader
from komo_ros.ros.node.servers import Servers
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import RobotSnapshot

_OFF = "executing from RViz is off; the parameter rviz_execute allows it"
_STOPPED = "the robot was stopped from RViz"


class NodeBackend:
    """A `RobotBackend`. A plan from the menu is treated as any stored plan: it is validated again, and runs alone."""

    def __init__(self, parts: NodeParts, reader: RequestReader, servers: Servers) -> None:
        self._parts, self._reader, self._servers = parts, reader, servers
        self._own: list[ActiveRequest] = []  # a stop must reach these even before they have reserved the robot

    def snapshot(self) -> RobotSnapshot:
        parts, state = self._parts, dict[str, float]()
        with contextlib.suppress(Failure):
            state = parts.states.positions()
        motion = parts.monitor.motion
        executing = parts.arbiter.executing or (motion is not None and motion.result is None)
        return RobotSnapshot(parts.scenes.scene, state, parts.last_planned, motion, executing)

    def request_from_here(self, group: str) -> ResolvedRequest:
        return self._reader.plan_trajectory(PlanTrajectory.Request(group=group))

    def is_busy(self) -> bool:
        last_work = max(self._parts.plans.last_work(), self._parts.queries.last_work())
        return time.monotonic() < last_work + TUNING.client_pause

    def why_not_execute(self) -> str:
        return "" if self._parts.settings["rviz_execute"] else _OFF

    def execute(self, plan: DisplayedResult, done: Callable[[Status, str], None]) -> None:
        async def run() -> None:
            try:
                goal = Execute.Goal(trajectory=to_messages.trajectory(plan.result.trajectory))
                status = (await self._servers.execute_stored(goal, active)).status
            finally:
                self._parts.requests.close(active)
                self._own.remove(active)
            done(Status(status.code), status.message)

        self._own.append(active := self._parts.requests.open())
        self._parts.process.node.get_logger().info("executing the plan that RViz shows")
        self._parts.process.executor.create_task(run)

    def stop(self) -> None:
        self._parts.arbiter.stop(_STOPPED)
        for active in list(self._own):
            active.cancel(_STOPPED)
