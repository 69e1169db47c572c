"""The plan that follows a goal while a person drags it."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from komo_ros.common.errors import KomoError, Status
from komo_ros.description.pose import Pose
from komo_ros.planning.goal_kinds import Goal, NamedGoal, PoseGoal
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result
from komo_ros.view.cell import Cell, is_at
from komo_ros.view.drawing import Outcome
from komo_ros.view.items import GREEN, RED
from komo_ros.view.standing import GONE, Standing

_QUICK = 0.1  # seconds of a first attempt, which is finished even if the goal moves on meanwhile
_REST = 4  # times its planning time, for which a goal that failed is not tried in the next scene


class Wish(NamedTuple):
    """Bring a group's `frame` to a pose, or the group to a named state. With no target, there is no goal."""

    group: str
    frame: str
    target: Pose | NamedGoal | None = None


class Answer(NamedTuple):
    """The plan for a wish, or with none a `remark` that says why. One that is not `final` is still being searched."""

    wish: Wish
    standing: Standing | None = None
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

    def __init__(self, cell: Cell, wish: Wish) -> None:
        self._cell, self.wish = cell, wish
        self.answer: Answer | None = None
        self._answered: Wish | None = None  # the last that had a valid plan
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
                    self.answer = Answer(wish, remark=str(error))

    def _holds(self, answer: Answer, planner: Planner, now: Request) -> bool:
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

    def _plan(self, wish: Wish, planner: Planner, request: Request, last: Answer | None) -> None:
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
            self.answer = Answer(wish, remark="searching", final=False)
            return
        standing = Standing(Outcome(planner, request, result, wish.frame), GREEN if result.success else RED, GREEN)
        self.answer = Answer(wish, standing, final=final, since=time.monotonic(), unasked=again)
        self._answered = wish if result.success else self._answered


def _goals(wish: Wish, planner: Planner) -> list[Goal]:
    """Return the goals to try in turn. A group of fewer than six joints may have to leave the orientation free."""
    if not isinstance(wish.target, Pose):
        assert wish.target is not None
        return [wish.target]
    choices = (7,) if len(planner.joint_names) >= 6 else (7, 4, 0)
    return [PoseGoal(wish.frame, wish.target, align_axes=axes) for axes in choices]
