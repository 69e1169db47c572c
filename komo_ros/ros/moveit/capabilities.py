"""What move_group's services and actions do, on the parts of the node. It needs no moveit_msgs."""

import contextlib
from pathlib import Path

from komo_ros.common.errors import Status
from komo_ros.common.text import parse_xml
from komo_ros.files.moveit_config import load_cartesian_limits
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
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
from komo_ros.ros.parts import NodeParts
from komo_ros.ros.scene.update import SceneEdit
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest


def from_the_robot(start: State, diff: SceneChange) -> tuple[State, SceneChange]:
    """Return the start and the diff of a motion to execute. As in MoveIt, the measured joints replace those given.

    MoveIt also forgets what they attach. Here that is kept, and only what they would let go of stays held.
    """

    def holding(state: State) -> State:
        return State(attached=[each for each in state.attached if each.change.operation != REMOVE], is_diff=True)

    return holding(start), diff._replace(state=holding(diff.state))


class MoveGroupContext:
    """The coroutines and `conclude` run on the executor. The rest may block, and runs in worker threads."""

    def __init__(self, parts: NodeParts, srdf: str) -> None:
        self.parts, self.robot, self._logger = parts, parts.planners.default.robot, parts.process.node.get_logger()
        self._scenes, settings = parts.scenes, parts.settings
        self.robot_context = RobotContext(
            parts.planners.named,
            parse_xml(srdf, "the SRDF"),
            parts.scenes.tf,
            parts.states.positions,
            parts.states.last,
            settings.with_headroom,
        )
        if path := settings.file("cartesian_limits"):
            self.robot_context.cartesian_limits = load_cartesian_limits(Path(path))

    @property
    def _extras(self) -> SceneExtras:
        return self._scenes.extras or SceneExtras()

    def request_scene(self, group: str | Planner, start: State, diff: SceneChange | None = None) -> RequestScene:
        """Return what a request starts from."""
        planner = self.robot_context.planner(group) if isinstance(group, str) else group
        return situation(self.robot_context, planner, (self._scenes.snapshot(), self._extras), start, diff)

    def validity(self, group: str, state: State, constraints: Constraints) -> states.Validity:
        """Check a state. No group means the whole robot."""
        here = self.request_scene(group, state)
        joints = to_messages.joint_state(all_joints(self.robot_context, here.start))
        whole = self.request_scene(self.robot_context.whole, state._replace(joints=joints))
        return states.validity(here if group else whole, whole, constraints)

    def change(self, change: SceneChange) -> bool:
        """Change the node's scene. Return whether all that was to be removed was there."""
        done: list[Applied] = []

        def apply(edit: SceneEdit) -> list[str]:
            done.append(apply_to(edit, self.robot_context, change))
            return done[0].placed

        self._scenes.edit(apply)
        self._scenes.tf.fixed_frames = self._extras.fixed_frames
        if missing := done[0].missing:
            self._logger.warning(f"not in the world to remove, or not held to detach: {', '.join(missing[:10])}")
        return not missing

    def preview(self, change: SceneChange, edit: SceneEdit) -> None:
        """Make a change in a scratch copy of the scene only."""
        apply_to(edit, self.robot_context, change)

    def listing(self, components: int) -> Listing:
        """Return the scene, with the joints as they were last seen."""
        return listing(self.robot_context, self._scenes.scene, self._extras, components, self.robot_context.last())

    def show(self, resolved: ResolvedRequest, result: Result) -> None:
        """Let the markers and `~/planned_trajectory` have a plan."""
        self.parts.last_planned = resolved, result
        if result.success and self.parts.planned_topic.get_subscription_count():
            self.parts.planned_topic.publish(to_messages.trajectory(result.trajectory))

    def plan(
        self, query: PlanQuery, start: State, diff: SceneChange | None, active: ActiveRequest
    ) -> tuple[RequestScene, Planned]:
        """Plan a motion, and show it."""
        planned = plan(here := self.request_scene(query.group, start, diff), query, active)
        self.show(*planned[:2])
        return here, planned

    async def move(
        self, query: PlanQuery, diff: SceneChange, active: ActiveRequest, *, executes: bool, replans: bool
    ) -> tuple[RequestScene, ExecutedPlan]:
        """Plan, and execute if asked."""
        start, diff = from_the_robot(query.start, diff) if executes else (query.start, diff)
        with self.parts.arbiter.reserved(active) if executes else contextlib.nullcontext():
            here, planned = await self.parts.plans.run(lambda: self.plan(query, start, diff, active), active)
            resolved, result, may_replan = planned
            if not executes:
                return here, ExecutedPlan(result)
            return here, await self.parts.arbiter.execute(resolved, result, active, replans=replans and may_replan)

    async def execute(self, given: ExecuteRequest, active: ActiveRequest) -> ExecutedPlan:
        """Validate a trajectory, and run it."""

        def validate() -> tuple[ResolvedRequest, Result]:
            here = self.request_scene(stored.planner_for(self.robot_context, given), State())
            return here.resolved, stored.checked(here, given, self.parts.controllers)

        with self.parts.arbiter.reserved(active):
            self.parts.last_planned = resolved, result = await self.parts.plans.run(validate, active)
            return await self.parts.arbiter.execute(resolved, result, active)

    def conclude(self, name: str, outcome: Result | ExecutedPlan | Exception, *, is_plan: bool) -> Answer:
        """Return the answer to a request, and log its message, for which clients may have no room."""
        code, result = found = answer(outcome)
        said = f"{name}: {code.name}: {to_messages.status(result).message}"
        if is_plan:
            self.parts.last_result = result
        if result.status not in (Status.SUCCESS, Status.CANCELLED):
            self._logger.warning(said)
        elif is_plan:
            self._logger.info(said)
        return found
