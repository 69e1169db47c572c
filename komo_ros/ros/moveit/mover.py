"""Goals in MoveIt's terms that may move the robot. They take turns with the node's own."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

from std_msgs.msg import String

from komo_ros.common.errors import Status
from komo_ros.planning.request import Result
from komo_ros.ros.moveit import stored
from komo_ros.ros.moveit.desk import Desk, Parts
from komo_ros.ros.moveit.plans import Planned, plan
from komo_ros.ros.moveit.records import REMOVE, PlanQuery, SceneChange, State, Stored
from komo_ros.ros.moveit.situation import Situation
from komo_ros.ros.posed import Posed
from komo_ros.ros.runtime.calls import Call
from komo_ros.ros.runtime.lanes import Lane
from komo_ros.ros.runtime.process import Process
from komo_ros.safety.trajectory import Trajectory


class Moved(NamedTuple):
    """Where a goal began, how it ended, and what was run to its end."""

    here: Situation
    result: Result
    executed: Trajectory | None = None


def state_of(call: Call) -> str:
    """Return MoveIt's word for what a goal is doing."""
    return "MONITOR" if call.progress.phase == "execute" else "PLANNING"


def from_the_robot(start: State, diff: SceneChange) -> tuple[State, SceneChange]:
    """Return the start and the diff of a motion to execute. As in MoveIt, the measured joints replace those given.

    MoveIt also forgets what they attach. Here that is kept, and only what they would let go of stays held.
    """

    def holding(state: State) -> State:
        return State(grips=[grip for grip in state.grips if grip.change.operation != REMOVE], is_diff=True)

    return holding(start), diff._replace(state=holding(diff.state))


class Mover:
    """It also hears `trajectory_execution_event`, on the thread that no large message holds up."""

    def __init__(self, process: Process, parts: Parts, desk: Desk) -> None:
        self._parts, self._desk, self._logger = parts, desk, process.node.get_logger()
        self._lane = Lane("execution", 1, process.executor.wake)
        topic = process.node.resolve_topic_name("trajectory_execution_event")
        process.reflex.create_subscription(String, topic, self._hear, 10)

    def _hear(self, event: Any) -> None:
        if event.data == "stop":
            self._parts.calls.stop_motions("'stop' came on trajectory_execution_event")
        else:
            self._logger.warning(
                f"ignoring {event.data[:100]!r} on trajectory_execution_event, which knows only 'stop'"
            )

    async def _run(self, posed: Posed, valid: Result, call: Call, replans: bool) -> tuple[Result, Trajectory | None]:
        if (motion := valid.trajectory) is None:
            return valid, None
        call.check()
        call.note(call.progress._replace(phase="execute"))
        # The lane gets no ticket, since a cancel must wait for the stop.
        (status, message), run = await self._lane.run(
            lambda: self._parts.watching.execute(posed, motion, call, replans)
        )
        if status != Status.SUCCESS:
            return replace(valid, status=status, message=message), None
        return replace(valid, message=f"{message}, after {valid.message}"), run or motion

    async def move(self, query: PlanQuery, diff: SceneChange, call: Call, *, executes: bool, replans: bool) -> Moved:
        """Plan, and execute if asked."""
        start, diff = from_the_robot(query.start, diff) if executes else (query.start, diff)

        def work() -> tuple[Situation, Planned]:
            planned = plan(here := self._desk.situation(query.group, start, diff), query, call)
            self._desk.show(planned.posed, planned.result)
            return here, planned

        call.will_move = executes
        with self._parts.alone(call) if executes else contextlib.nullcontext():
            here, (posed, result, may_replan) = await self._desk.plans.run(work, call)
            if not executes:
                return Moved(here, result)
            return Moved(here, *await self._run(posed, result, call, replans and may_replan))

    async def execute(self, given: Stored, call: Call) -> Result:
        """Validate a trajectory, and run it."""

        def work() -> tuple[Posed, Result]:
            here = self._desk.situation(stored.planner_for(self._desk.cell, given), State())
            return here.posed, stored.checked(here, given, self._parts.controllers)

        call.will_move = True
        with self._parts.alone(call):
            self._parts.servers.last_planned = posed, result = await self._desk.plans.run(work, call)
            return (await self._run(posed, result, call, False))[0]
