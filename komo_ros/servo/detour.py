"""Going round: noticing that a pose or joint target is stuck, and getting a plan for it while the steps go on.

A plan starts at rest, where the robot's trajectory ended when it was asked for. The robot waits there only if its
target stands still, since it then loses nothing. Otherwise it servos on, so that a plan which fails never disturbs it.
If that plan succeeds, the robot stops, and the plan is made again from there.
"""

import contextlib
import logging
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError, wait
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.planning.base.parameters import DECLARATIONS, Parameters
from komo_ros.planning.base.request import Request, Result, failed
from komo_ros.planning.planner import Planner
from komo_ros.servo.commands import ServoStatus
from komo_ros.servo.rates import ServoRates
from komo_ros.servo.targets import GoalProgress
from komo_ros.servo.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory

PlanLater = Callable[[Request], "Future[Result]"]

_BLOCKED = ServoStatus.COLLISION, ServoStatus.JOINT_LIMIT, ServoStatus.SINGULARITY, ServoStatus.EFFORT_LIMIT
_SAME_STATE = 1e-9  # radians or metres


def in_thread(planner: Planner) -> PlanLater:
    """Return what plans each request on a daemon thread. Cancelling its future ends the plan."""

    def plan(request: Request) -> "Future[Result]":
        future: Future[Result] = Future()  # it stays pending, since a running one cannot be cancelled
        cancel = threading.Event()
        future.add_done_callback(lambda _: cancel.set())

        def work() -> None:
            with contextlib.suppress(InvalidStateError):
                future.set_result(planner.plan(request, cancel=cancel))

        threading.Thread(target=work, name="komo-go-round", daemon=True).start()
        return future

    return plan


class _ProgressWindow(NamedTuple):
    """The steps since some `time`, at which the target was at `error`."""

    time: float
    error: float
    blocked: int = 0  # the steps in which something blocked the robot, less the others


class _Attempt(NamedTuple):
    """A plan that was asked for, with the target and the speed as they then were."""

    future: "Future[Result]"
    progress: GoalProgress
    speed: float
    must_wait: bool


class Detours:
    """Plans one way round at a time. It has no clock but the times that it is given."""

    def __init__(self, plan: PlanLater, parameters: Parameters, rates: ServoRates, shares_interpreter: bool) -> None:
        self._plan, self._parameters, self._rates = plan, parameters, rates
        self._sleep = TUNING.plan_wait * rates.period * shares_interpreter
        self._attempt: _Attempt | None = None
        self._window: _ProgressWindow | None = None
        self._failures, self._not_before, self._is_due = 0, 0.0, False
        self._earlier: Trajectory | None = None  # a way that could not be followed, as the next plan's first guess
        self.failure = ""  # why the last plan for this target failed

    def cancel(self, again: bool = False) -> None:
        """Forget the target, and end its plan. With `again`, another plan is due at once."""
        if self._attempt:
            self._attempt.future.cancel()
        self._attempt, self._window, self._earlier, self.failure = None, None, None, ""
        self._failures, self._not_before, self._is_due = 0, 0.0, again

    def _moved(self, progress: GoalProgress) -> float:
        then = self._attempt.progress if self._attempt else progress
        return math.hypot(*(progress.place - then.place)) if progress.subject == then.subject else np.inf

    def still_serves(self, progress: GoalProgress, speed: float) -> bool:
        """Return whether what was asked for still suits the target and the speed. If not, it is given up."""
        if self._moved(progress) > TUNING.target_moved:
            self.cancel()
        elif self._attempt and not self.failure and not 1 <= speed / self._attempt.speed <= TUNING.speed_change:
            self.cancel(again=True)
        return self._attempt is not None

    def is_stuck(self, progress: GoalProgress, status: ServoStatus, now: float, speed: float) -> bool:
        """Note how a step went, and return whether to ask for a plan."""
        if self._attempt and (progress.reached or (status == ServoStatus.OK and not self.failure)):
            self.cancel()  # the robot has got free by itself
        if progress.reached or (self._attempt and not self.failure) or now < self._not_before:
            self._window = None
            return False
        window = self._window or _ProgressWindow(now, progress.error)
        self._window = window = window._replace(blocked=window.blocked + (1 if status in _BLOCKED else -1))
        if now - window.time < TUNING.stuck_time:
            return False
        self._window, pace = None, speed * self._parameters.velocity_scaling
        enough = min(TUNING.least_progress * window.error, TUNING.ample_progress * pace)
        return window.blocked > 0 and window.error - progress.error < enough

    @property
    def is_due(self) -> bool:
        """Whether a way is known to be needed, so that the robot should stop and ask for it at once."""
        return self._is_due

    def ask(self, request: Request, progress: GoalProgress, speed: float) -> None:
        """Begin to plan from a request's start and scene. The way leaves room to brake anywhere on it."""
        own, way_speed = self._parameters, speed * TUNING.way_velocity
        changes = {
            "velocity_scaling": own.velocity_scaling * way_speed,
            "acceleration_scaling": own.acceleration_scaling * TUNING.way_acceleration,
            "ramp_time": self._rates.ramp / TUNING.way_acceleration,
            "seed": own.seed + self._failures,
        }
        within = {name: float(np.clip(value, *DECLARATIONS[name].allowed)) for name, value in changes.items()}
        parameters = own.values() | within | {"duration": 0.0, "threads": 1}  # the steps need a core too
        try:
            future = self._plan(replace(request, goal=progress.goal, parameters=parameters, initial=self._earlier))
        except Exception as error:  # the robot must get its next command whatever happens
            logging.getLogger("komo_ros").debug("a way round could not be asked for", exc_info=error)
            (future := Future()).set_exception(error)
        self._attempt, self._is_due, self.failure = _Attempt(future, progress, way_speed, self._is_due), False, ""

    def must_wait(self, progress: GoalProgress) -> bool:
        """Return whether the robot should come to rest, since a plan is being made from there."""
        attempt = self._attempt
        return bool(
            attempt and not self.failure and (attempt.must_wait or self._moved(progress) <= TUNING.target_still)
        )

    def take(self, end: Array, is_resting: bool, now: float) -> Trajectory | None:
        """Return the way round, if it has come and the robot rests at its start. Its trajectory ends at `end`."""
        if self._attempt is None or self.failure:
            return None
        future = self._attempt.future
        if is_resting and self._sleep:
            wait([future], self._sleep)
        if not future.done():
            return None
        error = RuntimeError("the plan was cancelled") if future.cancelled() else future.exception()
        result = future.result() if error is None else failed(RuntimeError(error))
        if (way := result.trajectory) is None:
            self.give_up(result.message, now)
        elif np.abs(way.positions[0] - end).max() > _SAME_STATE:
            self._attempt, self._earlier, self._is_due = None, way, True
        elif is_resting:
            return way
        return None

    def give_up(self, why: str, now: float) -> None:
        """Note that there is no way for now. The next try for the same target comes after a pause."""
        self._not_before = now + min(TUNING.first_pause * 2.0 ** min(self._failures, 32), TUNING.longest_pause)
        self._failures, self._earlier, self.failure = self._failures + 1, None, why
