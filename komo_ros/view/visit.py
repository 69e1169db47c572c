"""What the browser shows of one problem, from one frame to the next."""

import contextlib
from threading import Event
from typing import NamedTuple

import numpy as np

from komo_ros.common.errors import Failure, Status
from komo_ros.planning.base.request import Request
from komo_ros.view.camera import CameraFit
from komo_ros.view.display import LiveDisplay
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import ARRIVED, GoalMarker
from komo_ros.view.items import GREEN, GREY, Color, Item, Label, Solid
from komo_ros.view.preview_backend import PreviewBackend
from komo_ros.view.problems import ListedProblem
from komo_ros.view.timeline import Timeline, steps_before_failure


class ShownFrame(NamedTuple):
    """The `still` items are the same list as long as they do not change."""

    still: list[Item]
    moving: list[Item]
    status: str
    color: Color


class Visit:
    """A problem's result, until the goal is first moved. From then on the robot is the visitor's.

    The `timeline` has the result's motions, or those before a failure, and later the plan for the dragged goal. One
    thread calls `frame`, and another `prepare`.
    """

    def __init__(self, problem: ListedProblem) -> None:
        self.problem, self.left = problem, Event()
        self._displayed = shown = DisplayedResult(problem.planner, problem.request or Request({}), problem.result)
        self._backend = PreviewBackend(shown)
        self.marker = GoalMarker(self._backend, problem.planner)
        self._display, self._is_steered = LiveDisplay(self.marker), False
        self._own = Timeline(shown) if shown.segments and shown.duration else None
        self.timeline, self._may_have_earlier_steps = self._own, bool(problem.result.step)
        self._picture: list[Item] = [*shown.obstacles(), *shown.robots(), *shown.lines()]
        self.camera = CameraFit([*self._picture, *shown.moving(0.0)], np.array(self.marker.pose().position))

    def prepare(self) -> None:
        """Do what would hold up a frame: plan the steps before a failure, and measure the timeline's motions."""
        if self._may_have_earlier_steps:
            self._may_have_earlier_steps = False
            if (earlier := steps_before_failure(self._displayed, self.left)) and earlier.duration:
                kept = [
                    item
                    for item in self._picture
                    if not (isinstance(item, Solid) and item.group == "obstacles" and item.name in earlier.parts)
                ]
                self._picture, self._own = [*kept, *earlier.lines()], Timeline(earlier, self.problem.result.step)
        if (timeline := self.timeline) and not timeline.charts:

            def check_cancel() -> None:
                if self.left.is_set() or self.timeline is not timeline:
                    raise Failure(Status.CANCELLED, "another motion is shown")

            with contextlib.suppress(Failure):
                timeline.measure(check_cancel)

    def choose(self, parent: str, title: str) -> None:
        """Do what a line of the marker's menu says. Stop also pauses the timeline, whose robot seems to move."""
        self.marker.choose(parent, title)
        if (parent, title) == ("", "Stop") and (timeline := self.timeline):
            timeline.is_playing = False

    def frame(self, speed: float) -> ShownFrame:
        """Let the time pass, at some `speed` on the timeline, and return what to show."""
        marker = self.marker
        self._backend.advance()
        self._is_steered |= marker.preview.wanted.target is not None or bool(marker.servo)
        if self._is_steered:
            return self._steered(speed)
        status = (marker.notice, marker.notice_color) if marker.notice else self.problem.verdict
        self.timeline = timeline = self._own
        if timeline is None:
            return ShownFrame(self._picture, [*self._displayed.moving(0.0)], *status)
        timeline.advance(speed)
        return ShownFrame(self._picture, [*timeline.displayed.moving(timeline.time), *timeline.items()], *status)

    def _steered(self, speed: float) -> ShownFrame:
        marker, display = self.marker, self._display
        display.note(now := self._backend.snapshot())
        still = display.still()
        display.sent()
        shown = None if marker.dragging else marker.shown
        if shown is None or shown.plan is None or not shown.plan.displayed.duration:
            self.timeline, ghost = None, list[Item](display.moving())
        else:
            if self.timeline is None or self.timeline.displayed is not shown.plan.displayed:
                self.timeline = Timeline(shown.plan.displayed)
            self.timeline.advance(speed)
            ghost = [*shown.plan.displayed.preview(self.timeline.time, GREEN), *self.timeline.items()]
        statuses = [("executing" if now.executing else "drag the handle to plan a motion", GREY)]
        statuses += [(ARRIVED, GREEN)] * marker.has_arrived
        statuses += [(item.text, item.color) for item in still if isinstance(item, Label)]
        return ShownFrame(still, [*self._backend.robot(), *ghost], *statuses[-1])
