"""The interactive goal marker on the tool: the plan that follows it while it is dragged, and what its menu may do."""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from komo_ros.collision.scene import Scene
from komo_ros.common.errors import KomoError, Status
from komo_ros.description.shapes import Pose
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.base.context import split_values
from komo_ros.planning.base.request import Goal, NamedGoal, PoseGoal, Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.supervisor.path_monitor import RunningMotion
from komo_ros.supervisor.request import ResolvedRequest
from komo_ros.supervisor.servo_stream import ServoReport, StreamState
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.items import GREEN, GREY, RED, Color, tool_frames
from komo_ros.view.revalidate import GONE, RevalidatedResult
from komo_ros.view.tuning import TUNING

BACK = "Back to the tool"
ARRIVED, _EXECUTING = "the arm has arrived", "already executing"
_SERVO_OFF, _SERVO_ON = "the servo was switched off", "switch the servo off first"


class RobotSnapshot(NamedTuple):
    """The robot and its scene at one instant. `state` is empty while the robot is not measured."""

    scene: Scene
    state: Mapping[str, float]
    planned: tuple[ResolvedRequest, Result] | None = None  # the last plan that a client asked for
    motion: RunningMotion | None = None
    executing: bool = False
    idle_groups: Collection[str] = ()  # that could be given a goal all the same
    promised: Mapping[str, float] = {}  # where the goals that execute will leave their joints

    def is_executing(self, group: str) -> bool:
        """Return whether a goal that executes keeps a group from having another."""
        return self.executing and group not in self.idle_groups


class DraggedServo(Protocol):
    """A servo that follows the goal. Its `report` says STOPPED or FAILED once it has ended."""

    report: ServoReport

    def aim(self, pose: Pose | None) -> None:
        """Make a pose in the root frame the target, until the next."""

    def stop(self, why: str) -> None:
        """Brake, and end."""


class RobotBackend(Protocol):
    """A robot in its scene. Any thread may call it, and only `request_from_here` may block."""

    def snapshot(self) -> RobotSnapshot:
        """Return the robot and its scene as they are now."""

    def request_from_here(self, group: str) -> ResolvedRequest:
        """Return a group's request with no goal, from the measured state in the present scene."""

    def is_busy(self) -> bool:
        """Return whether a client is being served."""

    def why_not_execute(self) -> str:
        """Return why the dragged goal may not move the robot, or nothing."""

    def execute(self, plan: DisplayedResult, done: Callable[[Status, str], None]) -> None:
        """Begin to run a plan's trajectory as it is. `done` gets a status and a message."""

    def start_servo(self, group: str, frame: str) -> DraggedServo:
        """Begin to start a servo for a group's frame."""

    def stop(self) -> None:
        """Stop whatever is being executed."""


def is_at(state: Mapping[str, float], other: Mapping[str, float]) -> bool:
    """Return whether two states agree in the joints that both have, but for a sensor's noise."""
    return all(abs(value - other.get(name, value)) <= TUNING.same_state for name, value in state.items())


class PreviewRequest(NamedTuple):
    """Bring a group's `frame` to a pose, or the group to a named state. With no target, there is no goal."""

    group: str
    frame: str
    target: Pose | NamedGoal | None = None


class PreviewResult(NamedTuple):
    """The plan for a request, or with none a `remark` that says why. Unless it is `final`, the search goes on."""

    wanted: PreviewRequest
    plan: RevalidatedResult | None = None
    remark: str = ""
    final: bool = True
    since: float = 0.0
    replaced: bool = False  # whether it replaced another plan for the same request


class _ConditionEvent(threading.Event):
    """An event that is set as long as a condition holds."""

    def __init__(self, condition: Callable[[], bool]) -> None:
        super().__init__()
        self._condition = condition

    def is_set(self) -> bool:
        return self._condition()


class LivePreview:
    """Keeps a plan, `found`, for what is `wanted`, which any thread may replace.

    One thread calls `work`, again and again. It plans outside the clients' queue, and gives up a plan as soon as a
    client wants one.
    """

    def __init__(self, backend: RobotBackend, wanted: PreviewRequest) -> None:
        self._backend, self.wanted = backend, wanted
        self.found: PreviewResult | None = None
        self._last_valid: PreviewRequest | None = None  # the last that had a valid plan
        self.waits = False  # for a client, with nothing found yet

    def work(self) -> None:
        """Plan, unless what was found is still true."""
        wanted, last, busy = self.wanted, self.found, self._backend.is_busy()
        self.waits = busy and (last is None or last.wanted is not wanted)
        if wanted.target is None or self._backend.snapshot().is_executing(wanted.group):
            self.found = None
        elif not busy:
            try:
                planner, request, *_ = self._backend.request_from_here(wanted.group)
                if last is None or last.wanted is not wanted or not self._is_current(last, planner, request):
                    self._plan(wanted, planner, request, last)
            except KomoError as error:
                if last is None or last.wanted is not wanted or last.remark != str(error):
                    self.found = PreviewResult(wanted, remark=str(error))

    def _is_current(self, found: PreviewResult, planner: Planner, now: Request) -> bool:
        if found.plan is None or not found.final:
            return False
        then, result = found.plan.displayed.request, found.plan.displayed.result
        assert isinstance(then.start, Mapping) and isinstance(now.start, Mapping)
        wanted = planner.parameters.updated(now.parameters, "request").values()
        if not is_at(now.start, then.start) or wanted | {"deadline": 0} != result.parameters.values() | {"deadline": 0}:
            return False
        if (picture := found.plan.within(now.scene)) is GONE or result.success:
            return picture.valid
        return now.scene is then.scene or time.monotonic() < found.since + TUNING.retry_wait * result.planning_time

    def _plan(self, wanted: PreviewRequest, planner: Planner, request: Request, last: PreviewResult | None) -> None:
        again, patient = self._last_valid is wanted, last is not None and last.wanted is wanted and not last.final
        # Starting from the last plan keeps the arm in one posture while the goal moves.
        before = last.plan.displayed.result.trajectory if last and last.plan else None
        near = last is not None and isinstance(wanted.target, Pose) and last.wanted[:2] == wanted[:2]
        deadline = planner.parameters.updated(request.parameters, "request").deadline
        deadline = deadline if patient else min(TUNING.quick_deadline, deadline)
        request = replace(
            request, initial=before if near else None, parameters={**request.parameters, "deadline": deadline}
        )
        cancel = _ConditionEvent(lambda: self._backend.is_busy() or (patient and self.wanted is not wanted))
        for goal in _goals(wanted, planner):
            result = planner.plan(request := replace(request, goal=goal), cancel=cancel)
            if result.status != Status.GOAL_UNREACHABLE:
                break
        if result.status == Status.CANCELLED:
            return
        final = result.success or patient or result.planning_time < deadline
        if not final and result.status == Status.NO_SOLUTION:
            self.found = PreviewResult(wanted, remark="searching", final=False)
            return
        plan = RevalidatedResult(
            DisplayedResult(planner, request, result, wanted.frame), GREEN if result.success else RED, GREEN
        )
        self.found = PreviewResult(wanted, plan, final=final, since=time.monotonic(), replaced=again)
        self._last_valid = wanted if result.success else self._last_valid


def _goals(wanted: PreviewRequest, planner: Planner) -> list[Goal]:
    """Return the goals to try in turn. A group of fewer than six joints may have to leave the orientation free."""
    if not isinstance(wanted.target, Pose):
        assert wanted.target is not None
        return [wanted.target]
    choices = (7,) if len(planner.joint_names) >= 6 else (7, 4, 0)
    return [PoseGoal(wanted.frame, wanted.target, align_axes=axes) for axes in choices]


class MenuItem(NamedTuple):
    """A line of the menu, under the line `parent` if that is not empty. A choice among several is `checked` or not."""

    parent: str
    title: str
    checked: bool | None = None


def _same(first: Pose, second: Pose, tolerance: float) -> bool:
    return bool(np.abs(first.matrix - second.matrix).max() <= tolerance)


class GoalMarker:
    """Only `work` blocks. `shown` is the plan that was last drawn as valid; only that can be executed.

    While there is a `servo`, the robot follows the goal as it is dragged, and no plan is shown.
    """

    def __init__(self, backend: RobotBackend, planner: Planner) -> None:
        self._backend, self._robot, self._own = backend, planner.robot, planner.group or ""
        self._kinematics = cache(partial(Kinematics, planner.robot))
        self.preview = LivePreview(backend, PreviewRequest(self._own, tool_frames(self._kinematics(self._own))[-1]))
        self.dragging = False
        self.shown: PreviewResult | None = None
        self.servo: DraggedServo | None = None
        self._reached: Mapping[str, float] = {}  # where the last plan that ran to its end has left the joints
        self._executing: set[str] = set()  # the groups whose plans were sent; the backend may not show that yet
        self._notice, self._notice_ends, self.notice_color = "", 0.0, RED
        self._pose = self._home = Pose()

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

    @property
    def has_arrived(self) -> bool:
        """Whether the robot is where its last plan has ended, and has no new goal."""
        is_idle = self.preview.wanted.target is None and bool(self._reached)
        return is_idle and is_at(self._reached, self._backend.snapshot().state)

    def refuse(self, why: str, color: Color = RED) -> None:
        """Show a reason for some seconds. It is red unless nothing is wrong."""
        self._notice, self._notice_ends, self.notice_color = why, time.monotonic() + TUNING.notice_time, color

    def pose(self) -> Pose:
        """Return where the marker belongs: at the goal, or with none on the tool. Noise does not move it."""
        wanted = self.preview.wanted
        if isinstance(wanted.target, Pose):
            self._pose = wanted.target
        elif not self.dragging:
            named = {} if wanted.target is None else self._states(wanted.group)[wanted.target.name]
            self._pose = self._tool(wanted, {**self._backend.snapshot().state, **named}, self._pose)
        return self._pose

    def home(self) -> Pose | None:
        """Return where the tool rests while the marker is away. A marker inside an obstacle is called back there."""
        wanted, now = self.preview.wanted, self._backend.snapshot()
        self._home = self._tool(wanted, now.state, self._home)
        is_away = math.dist(self._home.position, self._pose.position) >= TUNING.away
        return self._home if is_away and not now.is_executing(wanted.group) else None

    def _tool(self, wanted: PreviewRequest, state: Mapping[str, float], last: Pose) -> Pose:
        kinematics = self._kinematics(wanted.group)
        q, outside = split_values(kinematics, state, "the state", np.clip(0.0, *kinematics.limits[:2]))
        found = Pose.from_matrix(kinematics.holding(outside).transform(wanted.frame, q))
        return last if _same(found, last, TUNING.tool_noise) else found

    def drag(self, position: tuple[float, ...], orientation: tuple[float, ...]) -> None:
        """Move the goal, in the root frame. A click, which leaves the marker where it is, changes nothing."""
        try:
            pose = Pose(position, orientation)
        except KomoError as error:
            self.refuse(f"the goal cannot go there: {error}")
            return
        if not _same(pose, self._pose, TUNING.click):
            self._pose, self.preview.wanted, self._notice = pose, self.preview.wanted._replace(target=pose), ""
            if (servo := self.servo) and not self._backend.why_not_execute():
                servo.aim(pose)

    def work(self, *, is_watched: bool = True) -> None:
        """One thread calls this again and again, and it may block. It plans, or ends a servo that must not go on."""
        if (servo := self.servo) is None:
            if is_watched:
                self.preview.work()
        elif servo.report.code in (StreamState.STOPPED, StreamState.FAILED):
            self.servo = None
            self._drop_goal()
            if not servo.report.message.startswith(_SERVO_OFF):
                self.refuse(servo.report.message)
        elif why := self._backend.why_not_execute() if is_watched else "nobody sees the dragged goal any more":
            servo.stop(why)

    def _entries(self) -> Iterator[tuple[MenuItem, Callable[[], None]]]:
        """Yield each line of the menu with what it does."""
        yield MenuItem("", "Stop"), self._backend.stop  # first, since a menu opens with that line under the pointer
        wanted, off = self.preview.wanted, " (off)" if self._backend.why_not_execute() else ""
        yield MenuItem("", f"Execute{off}"), self._execute
        yield MenuItem("", f"Servo{off}", self.servo is not None), self._toggle_servo
        yield MenuItem("", BACK), self._drop_goal
        for name in self._states(wanted.group):
            yield MenuItem("Plan to", name), partial(self._want, wanted.group, wanted.frame, NamedGoal(name))
        for group in dict.fromkeys([self._own, *(name for name, joints in self._robot.groups.items() if joints)]):
            yield MenuItem("Group", group or "all joints", group == wanted.group), partial(self._switch, group)
        for frame in tool_frames(self._kinematics(wanted.group)):
            yield MenuItem("Tool", frame, frame == wanted.frame), partial(self._switch, wanted.group, frame)

    def menu(self) -> list[MenuItem]:
        """Return the menu as it is now."""
        return [item for item, _ in self._entries()]

    def choose(self, parent: str, title: str) -> None:
        """Do what a line of the menu says, if it is still there. Stop is found first, and so waits for nothing."""
        self.dragging, self._notice = False, ""
        if act := next((act for item, act in self._entries() if item[:2] == (parent, title)), None):
            act()
        else:
            self.refuse(f"'{title}' is no longer in the menu")

    def _drop_goal(self) -> None:
        self.preview.wanted = self.preview.wanted._replace(target=None)
        if servo := self.servo:
            servo.aim(None)

    def _toggle_servo(self) -> None:
        """The goal goes back to the tool first, so that switching moves nothing."""
        if servo := self.servo:
            servo.stop(_SERVO_OFF)
        elif why := self._backend.why_not_execute():
            self.refuse(why)
        else:
            self._drop_goal()
            try:
                self.servo = self._backend.start_servo(*self.preview.wanted[:2])
            except KomoError as error:
                self.refuse(str(error))

    def _switch(self, group: str, frame: str = "") -> None:
        """Choose a group, or a tool in it. The one that is chosen already keeps its goal."""
        if group != self.preview.wanted.group or frame not in ("", self.preview.wanted.frame):
            self._want(group, frame)

    def _want(self, group: str, frame: str = "", target: NamedGoal | None = None) -> None:
        wanted = PreviewRequest(group, frame or tool_frames(self._kinematics(group))[-1], target)
        if self.servo:
            self.refuse(_SERVO_ON)
        elif wanted != self.preview.wanted:
            self.preview.wanted = wanted

    def _execute(self) -> None:
        shown, group = self.shown, self.preview.wanted.group
        if why := self._backend.why_not_execute():
            self.refuse(why)
        elif self.servo:
            self.refuse(_SERVO_ON)
        elif group in self._executing or self._backend.snapshot().is_executing(group):
            self.refuse(_EXECUTING, GREY)
        elif self.has_arrived:
            self.refuse(ARRIVED, GREEN)
        elif shown is None or shown.plan is None or shown.wanted is not self.preview.wanted:
            self.refuse("nothing was executed, since no valid plan is shown for this goal")
        elif shown.replaced and time.monotonic() < shown.since + TUNING.reaction_time:
            self.refuse("nothing was executed, since the plan has only just changed")
        else:
            self.shown = None
            self._executing.add(group)
            self._backend.execute(shown.plan.displayed, partial(self._executed, shown.wanted, shown.plan.displayed))

    def _executed(self, wanted: PreviewRequest, plan: DisplayedResult, status: Status, message: str) -> None:
        if status != Status.SUCCESS:
            self.refuse(message)
        elif self.preview.wanted is wanted:
            trajectory = plan.segments[0].trajectory
            self._reached = dict(zip(trajectory.joint_names, trajectory.positions[-1].tolist(), strict=True))
            self.preview.wanted = wanted._replace(target=None)
        self._executing.discard(wanted.group)
        if self._notice == _EXECUTING:
            self._notice = ""
