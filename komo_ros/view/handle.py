"""The handle on the tool: what dragging it does, and what its menu may do."""

import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from komo_ros.common.errors import KomoError, Status
from komo_ros.description.pose import Pose
from komo_ros.execution.orders import Outcome as Ending
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.goal_kinds import NamedGoal
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.view.cell import Cell
from komo_ros.view.live_plan import Answer, LivePlan, Wish
from komo_ros.view.solids import tool_frames

BACK = "Back to the tool"

_CLICK = 1e-3  # of a matrix's entries; less than a pixel
_NOISE, _AWAY = 5e-4, 0.1  # likewise, and metres
_NOTICE, _TO_NOTICE = 5.0, 0.5  # seconds for which a refusal is shown, and which a person needs to see a new plan


class Entry(NamedTuple):
    """A line of the menu, under the line `parent` if that is not empty. A choice among several is `checked` or not."""

    parent: str
    title: str
    act: Callable[[], None]
    checked: bool | None = None


def _same(first: Pose, second: Pose, tolerance: float) -> bool:
    return bool(np.abs(first.matrix - second.matrix).max() <= tolerance)


class Handle:
    """No method blocks. `shown` is the answer that was last drawn as valid; only that can be executed."""

    def __init__(self, cell: Cell, planner: Planner) -> None:
        self._cell, self._robot, self._own = cell, planner.robot, planner.group or ""
        self._kinematics = functools.cache(functools.partial(Kinematics, planner.robot))
        self.live = LivePlan(cell, self._wish_for(self._own))
        self.held = False  # by the mouse
        self.shown: Answer | None = None
        self._notice, self._notice_ends = "", 0.0
        self._pose = self._home = Pose()

    def _wish_for(self, group: str) -> Wish:
        return Wish(group, tool_frames(self._kinematics(group))[-1])

    def _states(self, group: str) -> dict[str, Mapping[str, float]]:
        """Return the named states of a group and of its parts. Of two of a name, the one with more joints counts."""
        joints = set(self._kinematics(group).joint_names)
        parts = [name for name, own in self._robot.groups.items() if own and joints.issuperset(own)]
        parts.sort(key=lambda name: len(self._robot.groups[name]))
        return {name: state for part in parts for name, state in self._robot.states.get(part, {}).items()}

    @property
    def notice(self) -> str:
        """Why the last thing that was asked for was not done."""
        return self._notice if time.monotonic() < self._notice_ends else ""

    def refuse(self, why: str) -> None:
        """Show a reason for some seconds."""
        self._notice, self._notice_ends = why, time.monotonic() + _NOTICE

    def pose(self) -> Pose:
        """Return where the handle belongs: at the goal, or with none on the tool. Noise does not move it."""
        wish = self.live.wish
        if isinstance(wish.target, Pose):
            self._pose = wish.target
        elif not self.held:
            named = {} if wish.target is None else self._states(wish.group)[wish.target.name]
            self._pose = self._tool(wish, {**self._cell.situation().state, **named}, self._pose)
        return self._pose

    def home(self) -> Pose | None:
        """Return where the tool rests while the handle is away. A handle inside an obstacle is called back there."""
        wish, now = self.live.wish, self._cell.situation()
        self._home = self._tool(wish, now.state, self._home)
        return None if now.executing or math.dist(self._home.position, self._pose.position) < _AWAY else self._home

    def _tool(self, wish: Wish, state: Mapping[str, float], last: Pose) -> Pose:
        kinematics = self._kinematics(wish.group)
        q, outside = split_values(kinematics, state, "the state", np.clip(0.0, *kinematics.limits[:2]))
        found = Pose.from_matrix(kinematics.holding(outside).transform(wish.frame, q))
        return last if _same(found, last, _NOISE) else found

    def drag(self, position: tuple[float, ...], orientation: tuple[float, ...]) -> None:
        """Move the goal, in the root frame. A click, which leaves the handle where it is, changes nothing."""
        try:
            pose = Pose(position, orientation)
        except KomoError as error:
            self.refuse(f"the goal cannot go there: {error}")
            return
        if not _same(pose, self._pose, _CLICK):
            self._pose, self.live.wish, self._notice = pose, self.live.wish._replace(target=pose), ""

    def menu(self) -> list[Entry]:
        """Return the menu as it is now."""
        wish, off = self.live.wish, " (off)" if self._cell.why_not_execute() else ""
        entries = [
            Entry("", "Stop", self._cell.stop),  # first, since a menu opens with that line under the pointer
            Entry("", f"Execute{off}", self._execute),
            Entry("", BACK, self._wishing(wish._replace(target=None))),
        ]
        for name in self._states(wish.group):
            entries.append(Entry("Plan to", name, self._wishing(wish._replace(target=NamedGoal(name)))))
        for group in dict.fromkeys([self._own, *(name for name, joints in self._robot.groups.items() if joints)]):
            choose = functools.partial(self._choose_group, group)
            entries.append(Entry("Group", group or "all joints", choose, group == wish.group))
        for frame in tool_frames(self._kinematics(wish.group)):
            entries.append(Entry("Tool", frame, self._wishing(Wish(wish.group, frame)), frame == wish.frame))
        return entries

    def choose(self, parent: str, title: str) -> None:
        """Do what a line of the menu says, if it is still there."""
        self.held, self._notice = False, ""
        if (parent, title) == ("", "Stop"):  # it waits for nothing
            self._cell.stop()
        elif entry := next((each for each in self.menu() if each[:2] == (parent, title)), None):
            entry.act()
        else:
            self.refuse(f"'{title}' is no longer in the menu")

    def _wishing(self, wish: Wish) -> Callable[[], None]:
        return lambda: setattr(self.live, "wish", wish)

    def _choose_group(self, group: str) -> None:
        self.live.wish = self._wish_for(group)

    def _execute(self) -> None:
        shown = self.shown
        if why := self._cell.why_not_execute():
            self.refuse(why)
        elif shown is None or shown.standing is None or shown.wish is not self.live.wish:
            self.refuse("nothing was executed, since no valid plan is shown for this goal")
        elif shown.unasked and time.monotonic() < shown.since + _TO_NOTICE:
            self.refuse("nothing was executed, since the plan has only just changed")
        else:
            self.shown = None
            self._cell.execute(shown.standing.outcome, functools.partial(self._executed, shown.wish))

    def _executed(self, wish: Wish, ending: Ending) -> None:
        if ending.status != Status.SUCCESS:
            self.refuse(ending.message)
        elif self.live.wish is wish:
            self.live.wish = wish._replace(target=None)
