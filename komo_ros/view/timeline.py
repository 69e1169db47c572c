"""A result in time: its steps, the marks on the slider, and the instant that is shown."""

import time
from collections import defaultdict
from dataclasses import replace
from threading import Event
from typing import NamedTuple

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.planning.base.request import Attach, Call, Detach, Move, PoseGoal, Step, Wait
from komo_ros.planning.sequences.resolve import describe
from komo_ros.view.curves import Chart, ClearanceCurve, joint_charts, millimetres
from komo_ros.view.drawing import DisplayedResult, goal_of, waiting
from komo_ros.view.failure import star
from komo_ros.view.items import AMBER, Item
from komo_ros.view.tuning import TUNING

FAILS = "✗"
SIGNS: dict[type, str] = {Attach: "▲", Detach: "▼", Call: "◆"}


class TimedStep(NamedTuple):
    """A step of a sequence on the timeline. An attach, a detach and a call take no time there."""

    number: int
    step: Step
    begins: float
    ends: float

    @property
    def words(self) -> str:
        """Its number, what it does, and how it joins its neighbours."""
        words, step = f"step {self.number}: {describe(self.step)}", self.step
        if isinstance(step, Wait) and step.seconds > TUNING.longest_wait:
            return f"{words}, shown as {TUNING.longest_wait:g} s"
        if isinstance(step, Move) and step.concurrent:
            return f"{words}, which may run beside step {self.number - 1}"
        return f"{words}, with no stop at its goal" if isinstance(step, Move) and not step.stop else words


def _timed_steps(displayed: DisplayedResult) -> list[TimedStep]:
    motions, steps, clock = {segment.step: segment for segment in displayed.segments}, [], 0.0
    for number, step in enumerate(displayed.request.sequence):
        seconds = motions[number].trajectory.duration if number in motions else waiting([step])
        steps.append(TimedStep(number, step, clock, clock + seconds))
        clock += seconds
    return steps


class Timeline:
    """Plays a success again and again. `failing_step` is the step that fails after it, if it is only a beginning.

    It has `charts` once some thread has called `measure`.
    """

    def __init__(self, displayed: DisplayedResult, failing_step: int | None = None) -> None:
        self.displayed, self.duration, self._failing_step = displayed, displayed.duration, failing_step
        self.steps = _timed_steps(displayed)
        self.charts: list[Chart] = []
        self.clearance: ClearanceCurve | None = None
        self.is_playing = True
        self._played, self._clock = 0.0, time.monotonic()  # the first runs on through the pause at the end
        self._tight: tuple[int, list[Item]] | None = None  # the tight place that is shown, and its mark

    def measure(self, check_cancel: CancelCheck) -> None:
        """Work out the charts. The clearance comes last, since it may take a while."""
        self.charts = joint_charts(self.displayed)
        clearance = ClearanceCurve(self.displayed, check_cancel)
        self.clearance, self.charts = clearance, [clearance.chart(), *self.charts]

    @property
    def time(self) -> float:
        """The instant that is shown, in seconds."""
        return min(self._played, self.duration)

    def advance(self, speed: float) -> None:
        """Let the time pass that has passed since the last call."""
        before, self._clock = self._clock, time.monotonic()
        if self.is_playing:
            self._played += (self._clock - before) * (speed if self._played < self.duration else 1.0)
            if self._played > self.duration + TUNING.preview_pause:
                self._played = 0.0

    def seek(self, seconds: float) -> None:
        """Pause at an instant."""
        self.is_playing, self._played, self._tight = False, min(max(seconds, 0.0), self.duration), None

    def toggle(self) -> None:
        """Pause, or play on. From the end, that is from the start."""
        if not self.is_playing and self._played >= self.duration:
            self._played = 0.0
        self.is_playing, self._tight = not self.is_playing, None

    def to_tight_place(self) -> None:
        """Pause at the tightest place, or from one of the tight places at the next."""
        if self.clearance and (places := self.clearance.tight_places):
            number = (self._tight[0] + 1) % len(places) if self._tight else 0
            found = self.clearance.contact(places[number])
            self.seek(places[number].time)
            self._tight = number, star("tight_place", " and ".join(found.pair), found.position, AMBER)

    def items(self) -> list[Item]:
        """Return the mark of the tight place that is shown, if any."""
        return tight[1] if (tight := self._tight) else []

    def marks(self) -> list[tuple[float, str]]:
        """Return where each step begins, with a sign or its number. Labels that would overlap give way to signs."""
        signs = defaultdict[float, str](str)
        for each in self.steps:
            if (sign := SIGNS.get(type(each.step))) and sign not in signs[each.begins]:
                signs[each.begins] += sign
        if self._failing_step is not None:
            signs[self.duration] += FAILS
        wanted = sorted(signs.items(), key=lambda mark: FAILS not in mark[1])
        wanted += [(each.begins, str(each.number)) for each in self.steps if type(each.step) not in SIGNS]
        marks = dict[float, str]()
        for at, label in wanted:
            has_room = all(abs(at - other) >= TUNING.mark_spacing * self.duration for other in marks if marks[other])
            marks.setdefault(at, label if has_room else "")
        return sorted(marks.items())

    def _cycle_time(self, shown: float) -> float:
        """Return the seconds that have passed by an instant of the timeline, with the waits in full."""
        return shown + sum(
            (step.seconds - (ends - begins)) * min((shown - begins) / (ends - begins), 1.0)
            for _, step, begins, ends in self.steps
            if isinstance(step, Wait) and begins < min(shown, ends)
        )

    def _step_words(self, now: float) -> list[str]:
        lasting = [each for each in self.steps if each.ends > each.begins]
        if (current := next((each for each in lasting[::-1] if each.begins <= now), None)) is None:
            return []
        brief = [each for each in self.steps if each.ends == each.begins]
        if now >= self.duration:
            then = [each.words for each in brief if each.number > current.number]
            then += [] if self._failing_step is None else [f"step {self._failing_step} fails"]
            return [current.words, *([f"then {'; '.join(then)}"] if then else [])]
        before = [each.words for each in brief if each.begins == current.begins]
        return [current.words, *([f"after {'; '.join(before)}"] if before else [])]

    def words(self) -> list[str]:
        """Return lines about the instant that is shown: its time, its step, and the nearest pair."""
        now, tight = self.time, self._tight
        lines = [f"{self._cycle_time(now):.2f} s of {self._cycle_time(self.duration):.2f} s", *self._step_words(now)]
        if self.clearance:
            places = self.clearance.tight_places
            gap = places[tight[0]] if tight else self.clearance.at(now)
            opening = f"tight place {tight[0] + 1} of {len(places)}:" if tight else "clearance"
            between = f" from '{gap.pair[0]}' to '{gap.pair[1]}'" if gap.pair else ""
            lines.append(f"{opening} {millimetres(gap.distance)}{between}")
        return lines


def steps_before_failure(failed: DisplayedResult, cancel: Event) -> DisplayedResult | None:
    """Plan the steps before the one that has failed, as a request of their own. It may block until the deadline.

    A failure has no motions, since the search may give up before it plans any. But it has the state at each earlier
    goal, and these motions go to the same grasps and postures.
    """
    states, steps = iter(failed.result.earlier_states), list[Step]()
    for step in failed.request.sequence[: failed.result.step or 0]:
        if not isinstance(step, Attach | Detach | Wait | Call):
            goal, state = goal_of(step), next(states, None)
            if isinstance(goal, PoseGoal) and state:
                goal = replace(goal, posture=state)
            step = replace(step, goal=goal) if isinstance(step, Move) else Move(goal)  # type: ignore[arg-type]
        steps.append(step)
    for _ in range(TUNING.earlier_attempts):
        if not steps:
            break
        if isinstance(steps[-1], Move):
            steps[-1] = replace(steps[-1], stop=True, blend_radius=0.0)
        request = replace(failed.request, sequence=steps)
        if (result := failed.planner.plan(request, cancel=cancel)).segments:
            return DisplayedResult(failed.planner, request, result)
        steps = steps[: result.step or 0]
    return None
