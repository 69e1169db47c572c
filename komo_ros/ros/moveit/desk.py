"""The node's parts, as requests in MoveIt's terms use them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from trajectory_msgs.msg import JointTrajectory

from komo_ros.common.errors import Status
from komo_ros.common.xml_text import parse_xml
from komo_ros.execution.controllers import Controller
from komo_ros.files.moveit_config import load_cartesian_limits
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Result
from komo_ros.ros import to_messages
from komo_ros.ros.controllers.measured import Measured
from komo_ros.ros.moveit import keeper, states
from komo_ros.ros.moveit.cell import Cell
from komo_ros.ros.moveit.codes import Answer, answer
from komo_ros.ros.moveit.records import Bands, SceneChange, State
from komo_ros.ros.moveit.situation import Situation, situation
from komo_ros.ros.moveit.terms import Terms
from komo_ros.ros.posed import Posed
from komo_ros.ros.runtime.calls import Call, Calls
from komo_ros.ros.runtime.process import Process
from komo_ros.ros.runtime.settings import Settings
from komo_ros.ros.scene.edit import SceneEdit
from komo_ros.ros.scene.server import SceneServer

if TYPE_CHECKING:
    from komo_ros.ros.node.groups import Groups
    from komo_ros.ros.node.servers import Servers
    from komo_ros.ros.node.watching import Watching


class Parts(NamedTuple):
    """What the node shares between its two interfaces."""

    settings: Settings
    calls: Calls
    groups: "Groups"
    measured: Measured
    scenes: SceneServer
    servers: "Servers"
    watching: "Watching"
    alone: Callable[[Call], AbstractContextManager[None]]  # raises BUSY while another goal executes
    controllers: tuple[Controller, ...]


class Desk:
    """Its methods may block, so all but `conclude` run in a lane: `change` and `preview` in the scene's."""

    def __init__(self, process: Process, parts: Parts, srdf: str) -> None:
        self._parts, self._logger = parts, process.node.get_logger()
        self.calls, self.scenes, self.robot = parts.calls, parts.scenes, parts.groups.default.robot
        self.plans = parts.servers.plans
        self.queries = parts.servers.queries
        measured, root = parts.measured, parse_xml(srdf, "the SRDF")
        self.cell = Cell(
            parts.groups.named, root, parts.scenes.tf, measured.positions, measured.last, parts.settings.with_headroom
        )
        if path := parts.settings.file("cartesian_limits"):
            self.cell.cartesian_limits = load_cartesian_limits(Path(path))
        self._planned = process.node.create_publisher(JointTrajectory, "~/planned_trajectory", 100)

    @property
    def _terms(self) -> Terms:
        return self.scenes.terms or Terms()

    def situation(self, group: str | Planner, start: State, diff: SceneChange | None = None) -> Situation:
        """Return what a request starts from."""
        planner = self.cell.planner(group) if isinstance(group, str) else group
        return situation(self.cell, planner, (self.scenes.snapshot(), self._terms), start, diff)

    def validity(self, group: str, state: State, bands: Bands) -> states.Validity:
        """Check a state. No group means the whole robot."""
        here = self.situation(group, state)
        joints = to_messages.joint_state(keeper.all_joints(self.cell, here.start))
        whole = self.situation(self.cell.whole, state._replace(joints=joints))
        return states.validity(here if group else whole, whole, bands)

    def change(self, change: SceneChange) -> bool:
        """Change the node's scene. Return whether all that was to be removed was there."""
        done: list[keeper.Applied] = []

        def apply(edit: SceneEdit) -> list[str]:
            done.append(keeper.apply_to(edit, self.cell, change))
            return done[0].placed

        self.scenes.edit(apply)
        self.scenes.tf.fixed_frames = self._terms.fixed_frames
        if missing := done[0].missing:
            self._logger.warning(f"not in the world to remove, or not held to detach: {', '.join(missing[:10])}")
        return not missing

    def preview(self, change: SceneChange, edit: SceneEdit) -> None:
        """Make a change in a scratch copy of the scene only."""
        keeper.apply_to(edit, self.cell, change)

    def listing(self, components: int) -> keeper.Listing:
        """Return the scene, with the joints as they were last seen."""
        return keeper.listing(self.cell, self.scenes.scene, self._terms, components, self.cell.last())

    def show(self, posed: Posed, result: Result) -> None:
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
