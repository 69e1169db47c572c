"""The node's parts, as requests in MoveIt's terms use them.

Goals in MoveIt's terms that may move the robot. They take turns with the node's own.
"""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from std_msgs.msg import String
from trajectory_msgs.msg import JointTrajectory

from komo_ros.common.errors import Status
from komo_ros.common.text import parse_xml
from komo_ros.execution.commands import Controller
from komo_ros.files.moveit_config import load_cartesian_limits
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.request import ResolvedRequest
from komo_ros.ros.base.workers import ActiveRequest, ActiveRequests, WorkerThread
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.ros.moveit import states, stored
from komo_ros.ros.moveit.acm import SceneExtras
from komo_ros.ros.moveit.frames import RobotContext
from komo_ros.ros.moveit.planning_scene import Applied, Listing, all_joints, apply_to, listing
from komo_ros.ros.moveit.plans import Planned, plan
from komo_ros.ros.moveit.records import (
    REMOVE,
    Answer,
    Constraints,
    ExecuteRequest,
    PlanQuery,
    SceneChange,
    State,
    answer,
)
from komo_ros.ros.moveit.request import RequestScene, situation
from komo_ros.ros.scene.monitor import SceneServer
from komo_ros.ros.scene.update import SceneEdit
from komo_ros.trajectory.trajectory import Trajectory

if TYPE_CHECKING:
    from komo_ros.ros.node.groups import PlannerCache
    from komo_ros.ros.node.servers import Servers
    from komo_ros.ros.node.watching import PathMonitor


class NodeParts(NamedTuple):
    """What the node shares between its two interfaces."""

    settings: Settings
    calls: ActiveRequests
    groups: "PlannerCache"
    measured: CurrentStateMonitor
    scenes: SceneServer
    servers: "Servers"
    watching: "PathMonitor"
    alone: Callable[[ActiveRequest], AbstractContextManager[None]]  # raises BUSY while another goal executes
    controllers: tuple[Controller, ...]


class MoveGroupContext:
    """Its methods may block, so all but `conclude` run in a lane: `change` and `preview` in the scene's."""

    def __init__(self, process: Process, parts: NodeParts, srdf: str) -> None:
        self._parts, self._logger = parts, process.node.get_logger()
        self.calls, self.scenes, self.robot = parts.calls, parts.scenes, parts.groups.default.robot
        self.plans = parts.servers.plans
        self.queries = parts.servers.queries
        measured, root = parts.measured, parse_xml(srdf, "the SRDF")
        self.cell = RobotContext(
            parts.groups.named, root, parts.scenes.tf, measured.positions, measured.last, parts.settings.with_headroom
        )
        if path := parts.settings.file("cartesian_limits"):
            self.cell.cartesian_limits = load_cartesian_limits(Path(path))
        self._planned = process.node.create_publisher(JointTrajectory, "~/planned_trajectory", 100)

    @property
    def _terms(self) -> SceneExtras:
        return self.scenes.terms or SceneExtras()

    def situation(self, group: str | Planner, start: State, diff: SceneChange | None = None) -> RequestScene:
        """Return what a request starts from."""
        planner = self.cell.planner(group) if isinstance(group, str) else group
        return situation(self.cell, planner, (self.scenes.snapshot(), self._terms), start, diff)

    def validity(self, group: str, state: State, bands: Constraints) -> states.Validity:
        """Check a state. No group means the whole robot."""
        here = self.situation(group, state)
        joints = to_messages.joint_state(all_joints(self.cell, here.start))
        whole = self.situation(self.cell.whole, state._replace(joints=joints))
        return states.validity(here if group else whole, whole, bands)

    def change(self, change: SceneChange) -> bool:
        """Change the node's scene. Return whether all that was to be removed was there."""
        done: list[Applied] = []

        def apply(edit: SceneEdit) -> list[str]:
            done.append(apply_to(edit, self.cell, change))
            return done[0].placed

        self.scenes.edit(apply)
        self.scenes.tf.fixed_frames = self._terms.fixed_frames
        if missing := done[0].missing:
            self._logger.warning(f"not in the world to remove, or not held to detach: {', '.join(missing[:10])}")
        return not missing

    def preview(self, change: SceneChange, edit: SceneEdit) -> None:
        """Make a change in a scratch copy of the scene only."""
        apply_to(edit, self.cell, change)

    def listing(self, components: int) -> Listing:
        """Return the scene, with the joints as they were last seen."""
        return listing(self.cell, self.scenes.scene, self._terms, components, self.cell.last())

    def show(self, posed: ResolvedRequest, result: Result) -> None:
        """Let the markers and `~/planned_trajectory` have a plan."""
        self._parts.servers.last_planned = posed, result
        if result.success and self._planned.get_subscription_count():
            self._planned.publish(to_messages.trajectory(result.trajectory))

    def conclude(self, name: str, outcome: Result | Exception, *, is_plan: bool) -> Answer:
        """Return the answer to a request, and log its sentence, for which clients may have no room."""
        code, result = found = answer(outcome)
        said = f"{name}: {code.name}: {to_messages.status(result).message}"
        if is_plan:
            self._parts.servers.last = result
        if result.status not in (Status.SUCCESS, Status.CANCELLED):
            self._logger.warning(said)
        elif is_plan:
            self._logger.info(said)
        return found


class Moved(NamedTuple):
    """Where a goal began, how it ended, and what was run to its end."""

    here: RequestScene
    result: Result
    executed: Trajectory | None = None


def state_of(call: ActiveRequest) -> str:
    """Return MoveIt's word for what a goal is doing."""
    return "MONITOR" if call.progress.phase == "execute" else "PLANNING"


def from_the_robot(start: State, diff: SceneChange) -> tuple[State, SceneChange]:
    """Return the start and the diff of a motion to execute. As in MoveIt, the measured joints replace those given.

    MoveIt also forgets what they attach. Here that is kept, and only what they would let go of stays held.
    """

    def holding(state: State) -> State:
        return State(grips=[grip for grip in state.grips if grip.change.operation != REMOVE], is_diff=True)

    return holding(start), diff._replace(state=holding(diff.state))


class MoveActionCapability:
    """It also hears `trajectory_execution_event`, on the thread that no large message holds up."""

    def __init__(self, process: Process, parts: NodeParts, desk: MoveGroupContext) -> None:
        self._parts, self._desk, self._logger = parts, desk, process.node.get_logger()
        self._lane = WorkerThread("execution", 1, process.executor.wake)
        topic = process.node.resolve_topic_name("trajectory_execution_event")
        process.reflex.create_subscription(String, topic, self._hear, 10)

    def _hear(self, event: Any) -> None:
        if event.data == "stop":
            self._parts.calls.stop_motions("'stop' came on trajectory_execution_event")
        else:
            self._logger.warning(
                f"ignoring {event.data[:100]!r} on trajectory_execution_event, which knows only 'stop'"
            )

    async def _run(
        self, posed: ResolvedRequest, valid: Result, call: ActiveRequest, replans: bool
    ) -> tuple[Result, Trajectory | None]:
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

    async def move(
        self, query: PlanQuery, diff: SceneChange, call: ActiveRequest, *, executes: bool, replans: bool
    ) -> Moved:
        """Plan, and execute if asked."""
        start, diff = from_the_robot(query.start, diff) if executes else (query.start, diff)

        def work() -> tuple[RequestScene, Planned]:
            planned = plan(here := self._desk.situation(query.group, start, diff), query, call)
            self._desk.show(planned.posed, planned.result)
            return here, planned

        call.will_move = executes
        with self._parts.alone(call) if executes else contextlib.nullcontext():
            here, (posed, result, may_replan) = await self._desk.plans.run(work, call)
            if not executes:
                return Moved(here, result)
            return Moved(here, *await self._run(posed, result, call, replans and may_replan))

    async def execute(self, given: ExecuteRequest, call: ActiveRequest) -> Result:
        """Validate a trajectory, and run it."""

        def work() -> tuple[ResolvedRequest, Result]:
            here = self._desk.situation(stored.planner_for(self._desk.cell, given), State())
            return here.posed, stored.checked(here, given, self._parts.controllers)

        call.will_move = True
        with self._parts.alone(call):
            self._parts.servers.last_planned = posed, result = await self._desk.plans.run(work, call)
            return (await self._run(posed, result, call, False))[0]
