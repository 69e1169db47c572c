"""A client's request: the planner of its group, what it asks for, and its state until it is answered."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import Progress, Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.planning.sequences.grips import Grip, with_grips
from komo_ros.supervisor.tuning import TUNING

_SHUTDOWN = "the node is shutting down"


class PlannerCache:
    """Making a planner may block, so only worker threads ask for one. Each is given the present `parameters`."""

    def __init__(self, default: Planner, parameters: Callable[[], Parameters]) -> None:
        self.default, self._parameters, self._lock = default, parameters, threading.Lock()
        self._planners = {"": default, default.group or "": default}

    def named(self, group: str) -> Planner:
        """Return a group's planner. An empty name is the default group."""
        if group not in self._planners:  # one that is there waits for no other to be made
            with self._lock:
                if group not in self._planners:
                    self._planners[group] = Planner(self.default.robot, group)
        planner = self._planners[group]
        planner.parameters = self._parameters()
        return planner

    def joints_of(self, *groups: str) -> list[str]:
        """Return the joints of some groups, at once. An empty name is the default group."""
        robot, own = self.default.robot, self.default.joint_names
        return [*dict.fromkeys(name for group in groups for name in (robot.group_joints(group) if group else own))]

    def group_with(self, joints: Sequence[str]) -> str:
        """Return at once the group that has exactly these joints."""
        for group, own in {"": self.default.joint_names, **self.default.robot.groups}.items():
            if sorted(own) == sorted(joints):
                return group
        raise InvalidInput(f"no group has exactly the joints {', '.join(joints[:30]) or 'none'}")


class ResolvedRequest(NamedTuple):
    """A request, its group's planner, the obstacles that it adds to the scene, and warnings about its message."""

    planner: Planner
    request: Request
    own_obstacles: tuple[Obstacle, ...] = ()
    warnings: tuple[str, ...] = ()
    grips: tuple[Grip, ...] = ()  # of a motion in a sequence: what its fingers close on, or let go of
    view: Callable[[Scene], Scene] = lambda scene: scene  # what else the request changes in the node's scene
    may_replan: bool = True  # false if the path itself was asked for, though `request` has only its end

    @property
    def parameters(self) -> Parameters:
        """The planner's, with the request's on top."""
        return self.planner.parameters.updated(self.request.parameters, "request")

    def within(self, scene: Scene) -> Scene:
        """Return the node's scene as this request sees it."""
        return with_grips(joined(self.view(scene), self.own_obstacles), self.grips)

    def changed(self, **fields: Any) -> "ResolvedRequest":
        """Return the same with other fields in its `request`."""
        return self._replace(request=replace(self.request, **fields))

    def assuming(self, joints: Mapping[str, float]) -> "ResolvedRequest":
        """Return the same with some joints elsewhere at its start."""
        assert isinstance(self.request.start, dict)
        return self.changed(start={**self.request.start, **joints}) if joints else self

    def warned(self, result: Result) -> Result:
        """Return a result with this request's warnings before its own."""
        return replace(result, warnings=(*self.warnings, *result.warnings))


def joined(scene: Scene, obstacles: Sequence[Obstacle]) -> Scene:
    """Return a scene with more obstacles."""
    return replace(scene, obstacles=(*scene.obstacles, *obstacles)) if obstacles else scene


class ActiveRequest:
    """A request that has no answer yet. `event` is set once it is cancelled, for its work to look at.

    `progress` is what its feedback says of the plan, and `take_motions` what it says of the robot. `waiting_for` names
    whatever must get out of its way first.
    """

    def __init__(self) -> None:
        self.event, self.cancel_reason = threading.Event(), ""
        self.on_cancel: Callable[[], None] | None = None
        self.goal: Any = None  # the action's goal, by which the control process knows a client's cancel of it
        self.progress, self.waiting_for = Progress("queued", 0, 0.0, 0.0), ""
        self.on_milestone: Callable[[], None] = lambda: None  # it must not block
        self._motion: Mapping[str, Any] = {}
        self._milestones: list[Mapping[str, Any]] = []  # that no feedback has told of yet
        self._lock = threading.Lock()

    def cancel(self, reason: str) -> None:
        """From any thread: ask the work to end. If it moves the robot, that is a stop."""
        self.cancel_reason = reason
        self.event.set()
        if react := self.on_cancel:
            react()

    def check(self) -> None:
        """Raise if the request was cancelled."""
        if self.event.is_set():
            raise Failure(Status.CANCELLED, self.cancel_reason)

    def pause(self) -> None:
        """Let a moment pass. A cancel ends that at once, and is raised."""
        self.event.wait(TUNING.poll_period)
        self.check()

    def wait_for(self, whom: str) -> None:
        """Say at once in the feedback whom the request waits for, or with no name that it executes."""
        if whom != self.waiting_for:
            self.waiting_for = whom
            self.enter("wait" if whom else "execute")
            self.on_milestone()

    def note(self, progress: Progress) -> None:
        """Take the planner's progress."""
        self.progress = progress

    def enter(self, phase: str) -> None:
        """Show another phase in the feedback."""
        self.progress = self.progress._replace(phase=phase)

    def show(self, motion: Mapping[str, Any], *, is_milestone: bool = False) -> None:
        """From any thread: set the feedback's fields about the robot. A milestone is sent at once, and always."""
        with self._lock:
            self._motion = motion
            self._milestones += [motion] * is_milestone
        if is_milestone:
            self.on_milestone()

    def take_motions(self) -> list[Mapping[str, Any]]:
        """Return those fields for each feedback that is due: the new milestones in order, or else the latest."""
        with self._lock:
            due, self._milestones = self._milestones or [self._motion], []
        return due


class ActiveRequests:
    """All requests that have no answer yet, so that a shutdown can answer them."""

    def __init__(self) -> None:
        self._open: list[ActiveRequest] = []
        self._closing = False

    def open(self) -> ActiveRequest:
        """Return a new request, which is cancelled already if the node is shutting down."""
        self._open.append(active := ActiveRequest())
        if self._closing:
            active.cancel(_SHUTDOWN)
        return active

    def close(self, active: ActiveRequest) -> None:
        """The request has its answer."""
        self._open.remove(active)
        # These refer to the request and to the result, and full collections are rare.
        active.on_cancel, active.on_milestone = None, lambda: None

    def shut_down(self, seconds: float) -> bool:
        """From another thread: cancel all, and wait this long for their answers to leave. Return whether they have."""
        deadline, self._closing = time.monotonic() + seconds, True
        cancelled = list(self._open)
        for active in cancelled:
            active.cancel(_SHUTDOWN)
        while self._open and time.monotonic() < deadline:
            time.sleep(0.005)
        time.sleep(0.05 if cancelled else 0.0)
        return not self._open
