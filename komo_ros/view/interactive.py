"""What the picture and the dragged goal need to know of a robot, and may ask of it.

The plan that follows a goal while a person drags it.

The handle on the tool: what dragging it does, and what its menu may do.

A thread that does one thing again and again.
"""

import functools
import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.common.errors import KomoError, Status
from komo_ros.description.shapes import Pose
from komo_ros.execution.commands import ExecutionResult as Ending
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.context import split_values
from komo_ros.planning.base.request import Goal, NamedGoal, PoseGoal, Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.items import GREEN, RED, tool_frames
from komo_ros.view.revalidate import GONE, RevalidatedResult

_MOVED = 0.005  # radians or metres


_QUICK = 0.1  # seconds of a first attempt, which is finished even if the goal moves on meanwhile
_REST = 4  # times its planning time, for which a goal that failed is not tried in the next scene


BACK = "Back to the tool"

_CLICK = 1e-3  # of a matrix's entries; less than a pixel
_NOISE, _AWAY = 5e-4, 0.1  # likewise, and metres
_NOTICE, _TO_NOTICE = 5.0, 0.5  # seconds for which a refusal is shown, and which a person needs to see a new plan


class Asked(Protocol):
    """A client's request."""

    @property
    def planner(self) -> Planner: ...

    @property
    def request(self) -> Request: ...

    @property
    def own_obstacles(self) -> tuple[Obstacle, ...]:
        """Those that it adds to the scene."""


class RunningMotion(NamedTuple):
    """A trajectory that is being executed, or once it has an `ending` the last that was."""

    asked: Asked
    trajectory: Trajectory
    ending: Ending | None = None


class RobotSnapshot(NamedTuple):
    """How things stand. `state` is empty while the robot is not measured."""

    scene: Scene
    state: Mapping[str, float]
    planned: tuple[Asked, Result] | None = None  # the last plan that a client asked for
    motion: RunningMotion | None = None
    executing: bool = False


class RobotBackend(Protocol):
    """A robot in its scene. Any thread may call it, and only `present` may block."""

    def situation(self) -> RobotSnapshot:
        """Return how things stand."""

    def present(self, group: str) -> tuple[Planner, Request]:
        """Return a group's planner, and a request with no goal from the measured state in the present scene."""

    def is_busy(self) -> bool:
        """Return whether a client is being served."""

    def why_not_execute(self) -> str:
        """Return why the dragged goal may not move the robot, or nothing."""

    def execute(self, plan: DisplayedResult, done: Callable[[Ending], None]) -> None:
        """Begin to run a plan's trajectory as it is."""

    def stop(self) -> None:
        """Stop whatever is being executed."""


def is_at(state: Mapping[str, float], other: Mapping[str, float]) -> bool:
    """Return whether two states agree in the joints that both have, but for a sensor's noise."""
    return all(abs(value - other.get(name, value)) <= _MOVED for name, value in state.items())


class PreviewRequest(NamedTuple):
    """Bring a group's `frame` to a pose, or the group to a named state. With no target, there is no goal."""

    group: str
    frame: str
    target: Pose | NamedGoal | None = None


class PreviewResult(NamedTuple):
    """The plan for a wish, or with none a `remark` that says why. One that is not `final` is still being searched."""

    wish: PreviewRequest
    standing: RevalidatedResult | None = None
    remark: str = ""
    final: bool = True
    since: float = 0.0
    unasked: bool = False  # whether it took the place of another plan for the same wish


class _Whenever(threading.Event):
    """An event that is set as long as a condition holds."""

    def __init__(self, condition: Callable[[], bool]) -> None:
        super().__init__()
        self._condition = condition

    def is_set(self) -> bool:
        return self._condition()


class LivePlan:
    """Keeps an `answer` to the `wish`, which any thread may replace. One thread calls `work`, again and again.

    It plans outside the clients' queue, and gives up a plan as soon as a client wants one.
    """

    def __init__(self, cell: RobotBackend, wish: PreviewRequest) -> None:
        self._cell, self.wish = cell, wish
        self.answer: PreviewResult | None = None
        self._answered: PreviewRequest | None = None  # the last that had a valid plan
        self.waits = False  # for a client, with a wish that has no answer

    def work(self) -> None:
        """Plan, unless the answer still holds."""
        wish, last, busy = self.wish, self.answer, self._cell.is_busy()
        self.waits = busy and (last is None or last.wish is not wish)
        if wish.target is None or self._cell.situation().executing:
            self.answer = None
        elif not busy:
            try:
                planner, request = self._cell.present(wish.group)
                if last is None or last.wish is not wish or not self._holds(last, planner, request):
                    self._plan(wish, planner, request, last)
            except KomoError as error:
                if last is None or last.wish is not wish or last.remark != str(error):
                    self.answer = PreviewResult(wish, remark=str(error))

    def _holds(self, answer: PreviewResult, planner: Planner, now: Request) -> bool:
        if answer.standing is None or not answer.final:
            return False
        then, result = answer.standing.outcome.request, answer.standing.outcome.result
        assert isinstance(then.start, Mapping) and isinstance(now.start, Mapping)
        wanted = planner.parameters.updated(now.parameters, "request").values()
        if not is_at(now.start, then.start) or wanted | {"deadline": 0} != result.parameters.values() | {"deadline": 0}:
            return False
        if (sight := answer.standing.within(now.scene)) is GONE or result.success:
            return sight.valid
        return now.scene is then.scene or time.monotonic() < answer.since + _REST * result.planning_time

    def _plan(self, wish: PreviewRequest, planner: Planner, request: Request, last: PreviewResult | None) -> None:
        again, patient = self._answered is wish, last is not None and last.wish is wish and not last.final
        # Starting from the last plan keeps the arm in one posture while the goal moves.
        before = last.standing.outcome.result.trajectory if last and last.standing else None
        near = last is not None and isinstance(wish.target, Pose) and last.wish[:2] == wish[:2]
        deadline = planner.parameters.deadline if patient else min(_QUICK, planner.parameters.deadline)
        request = replace(
            request, initial=before if near else None, parameters={**request.parameters, "deadline": deadline}
        )
        cancel = _Whenever(lambda: self._cell.is_busy() or (patient and self.wish is not wish))
        for goal in _goals(wish, planner):
            result: Result = planner.plan(request := replace(request, goal=goal), cancel=cancel)
            if result.status != Status.GOAL_UNREACHABLE:
                break
        if result.status == Status.CANCELLED:
            return
        final = result.success or patient or result.planning_time < deadline
        if not final and result.status == Status.NO_SOLUTION:
            self.answer = PreviewResult(wish, remark="searching", final=False)
            return
        standing = RevalidatedResult(
            DisplayedResult(planner, request, result, wish.frame), GREEN if result.success else RED, GREEN
        )
        self.answer = PreviewResult(wish, standing, final=final, since=time.monotonic(), unasked=again)
        self._answered = wish if result.success else self._answered


def _goals(wish: PreviewRequest, planner: Planner) -> list[Goal]:
    """Return the goals to try in turn. A group of fewer than six joints may have to leave the orientation free."""
    if not isinstance(wish.target, Pose):
        assert wish.target is not None
        return [wish.target]
    choices = (7,) if len(planner.joint_names) >= 6 else (7, 4, 0)
    return [PoseGoal(wish.frame, wish.target, align_axes=axes) for axes in choices]


class Entry(NamedTuple):
    """A line of the menu, under the line `parent` if that is not empty. A choice among several is `checked` or not."""

    parent: str
    title: str
    act: Callable[[], None]
    checked: bool | None = None


def _same(first: Pose, second: Pose, tolerance: float) -> bool:
    return bool(np.abs(first.matrix - second.matrix).max() <= tolerance)


class GoalMarker:
    """No method blocks. `shown` is the answer that was last drawn as valid; only that can be executed."""

    def __init__(self, cell: RobotBackend, planner: Planner) -> None:
        self._cell, self._robot, self._own = cell, planner.robot, planner.group or ""
        self._kinematics = functools.cache(functools.partial(Kinematics, planner.robot))
        self.live = LivePlan(cell, self._wish_for(self._own))
        self.held = False  # by the mouse
        self.shown: PreviewResult | None = None
        self._notice, self._notice_ends = "", 0.0
        self._pose = self._home = Pose()

    def _wish_for(self, group: str) -> PreviewRequest:
        return PreviewRequest(group, tool_frames(self._kinematics(group))[-1])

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

    def _tool(self, wish: PreviewRequest, state: Mapping[str, float], last: Pose) -> Pose:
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
            entries.append(Entry("Tool", frame, self._wishing(PreviewRequest(wish.group, frame)), frame == wish.frame))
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

    def _wishing(self, wish: PreviewRequest) -> Callable[[], None]:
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

    def _executed(self, wish: PreviewRequest, ending: Ending) -> None:
        if ending.status != Status.SUCCESS:
            self.refuse(ending.message)
        elif self.live.wish is wish:
            self.live.wish = wish._replace(target=None)


class Loop:
    """Calls `step` once a `period`, and at once when woken. A step that raises is logged, once, and not the end."""

    def __init__(self, name: str, period: float, step: Callable[[], None]) -> None:
        self._period, self._step, self._woken, self._ended = period, step, threading.Event(), False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        """Begin."""
        self._thread.start()

    def wake(self) -> None:
        """Take the next step without waiting."""
        self._woken.set()

    def end(self) -> None:
        """Begin no further step."""
        self._ended = True
        self.wake()

    def _run(self) -> None:
        said = ""
        while not self._ended:
            self._woken.clear()
            try:
                self._step()
            except Exception as error:
                if repr(error) != said and not self._ended:
                    said = repr(error)
                    logging.getLogger("komo_ros").warning("the %s failed", self._thread.name, exc_info=error)
            self._woken.wait(self._period)
