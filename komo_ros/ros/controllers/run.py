"""One trajectory on its controllers: a follower, wired to messages. All but `post` runs on the reflex thread."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from komo_ros.common.errors import Failure, Status
from komo_ros.execution.controllers import FOLLOWS, share_of
from komo_ros.execution.follower import Follower
from komo_ros.execution.orders import HOLD, Command, Outcome, Tolerances
from komo_ros.execution.start import from_here, from_within
from komo_ros.planning.parameters import too_many_points
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import failed
from komo_ros.ros.controllers.links import Link
from komo_ros.ros.controllers.measured import Measured
from komo_ros.ros.runtime.calls import Call
from komo_ros.safety.trajectory import Trajectory

_PAUSED = 3.0  # seconds of wall time for which a stop waits for a clock that stands still


class Run:
    """`done` is set once there is an `outcome`. If one controller fails, all are stopped."""

    def __init__(self, planner: Planner, links: Sequence[Link], measured: Measured, call: Call) -> None:
        self._planner, self._links, self._measured, self._call = planner, links, measured, call
        self._others = measured.outside(planner)
        self._unanswered, self._unfinished = set(links), set(links)
        self._posts: queue.SimpleQueue[Callable[[Follower], None]] = queue.SimpleQueue()
        self._clock_moved = (0.0, 0.0)  # to which time, and when by the wall
        self.follower: Follower | None = None
        self.outcome: Outcome | None = None
        self.done = threading.Event()

    def begin(self, trajectory: Trajectory, tolerances: Tolerances, replans: bool, replaces: bool) -> None:
        """Send the trajectory, if the robot is still at its start."""
        limits, links = self._planner.kinematics.limits, self._links
        try:
            self._call.check()
            readings = self._measured.readings(self._planner)
            timed, answers = all(link.controller.kind == FOLLOWS for link in links), all(link.answers for link in links)
            trajectory = trajectory if timed else from_within(trajectory, readings)
            trajectory = from_here(trajectory, limits, readings, tolerances.arrival_tolerance)
            if why := too_many_points(len(trajectory.times), max_points := self._planner.parameters.max_points):
                raise Failure(Status.EXECUTION_FAILED, f"with any lead-in from where the robot rests, {why}")
            shares = [share_of(link.controller, self._planner.robot, trajectory, self._others) for link in links]
            self.follower = Follower(
                trajectory,
                limits,
                readings,
                tolerances,
                self._measured.now(),
                answers=answers,
                timed=timed,
                replans=replans and timed,
                split=len(links) > 1,
                replaces=replaces,
                max_points=max_points,
            )
            self._measured.listener = self._read
            for link, share in zip(links, shares, strict=True):
                link.send(share, 0.0, self)
        except Exception as error:
            if self.follower is None:
                self._end(Outcome((result := failed(error)).status, result.message))
            else:
                self.failed(f"the trajectory could not be sent: {error!r}")

    def _read(self, stamp: float, received: float, positions: Mapping[str, float]) -> None:
        if (follower := self.follower) and (reading := follower.tracker.readings.add(stamp, received, positions)):
            follower.read(reading)

    def answered(self, link: Link) -> None:
        if self.follower and link in self._unanswered:
            self._unanswered.remove(link)
            if not self._unanswered:
                self.follower.answered(self._measured.now())

    def feedback(self, desired: Mapping[str, float], actual: Mapping[str, float]) -> None:
        names = self._planner.joint_names
        if self.follower and all(name in desired and name in actual for name in names):
            self.follower.tracker.feedback(*(np.array([each[name] for name in names]) for each in (desired, actual)))

    def finished(self, link: Link, *, pressing: bool = False) -> None:
        self._unfinished.discard(link)
        if self.follower and not self._unfinished:
            self.follower.finished(pressing=pressing)

    def failed(self, why: str) -> None:
        self.post(lambda follower: follower.stop(Status.EXECUTION_FAILED, why, abruptly=True))
        self.tick()

    def post(self, news: Callable[[Follower], None]) -> None:
        """From any thread: have the follower told something at the next tick."""
        self._posts.put(news)

    def _send(self, follower: Follower, command: Command) -> None:
        (trajectory, handover), robot = command, self._planner.robot
        if trajectory is None or handover is None:
            here, rest = (
                np.tile(follower.tracker.readings.recent[-1].positions, (2, 1)),
                np.zeros((2, len(self._planner.joint_names))),
            )
            standing = Trajectory(self._planner.joint_names, np.arange(2.0), here, rest, rest)
            for link in self._links:
                link.hold(share_of(link.controller, robot, standing, self._others).positions[0].tolist())
            return
        self._unfinished = set(self._links)
        time.sleep(handover.wait(self._measured.now() - follower.clock_offset))
        stamp, place = handover.start(self._measured.now() - follower.clock_offset)
        trajectory = replace(trajectory, times=trajectory.times - place)
        for link in self._links:
            link.send(share_of(link.controller, robot, trajectory, self._others), stamp, self)

    def _step(self, follower: Follower) -> None:
        if self._call.event.is_set():
            follower.stop(Status.CANCELLED, self._call.reason)
        while not self._posts.empty():
            self._posts.get()(follower)
        now, wall = self._measured.now(), time.monotonic()
        if now != self._clock_moved[0] or not follower.stopping:
            self._clock_moved = now, wall
        elif wall - self._clock_moved[1] > _PAUSED:
            follower.give_up("the clock stands still, as in a paused simulator")
        if command := follower.step(now):
            self._send(follower, command)
        tracker = follower.tracker
        pace = max((tracker.pace() or (0.0,))[0], 0.0)
        self._call.motion = self._call.motion | {
            "progress": tracker.place.at / tracker.trajectory.duration,
            "pace": pace,
        }

    def tick(self) -> None:
        """Let the follower act on all that has happened."""
        if (follower := self.follower) is None or self.done.is_set():
            return
        try:
            self._step(follower)
            outcome = follower.outcome
        except Exception as error:
            outcome = Outcome(Status.INTERNAL_ERROR, f"the controller was told to hold, after {failed(error).message}")
            with contextlib.suppress(Exception):  # the goal must get its answer even so
                self._send(follower, HOLD)
        if outcome is not None:
            self._end(outcome)

    def _end(self, outcome: Outcome) -> None:
        self._measured.listener, self.outcome = None, outcome
        self.done.set()

    def check(self) -> None:
        """From any thread: raise once the run is over, so that scene work on its behalf ends too."""
        if self.done.is_set():
            raise Failure(Status.CANCELLED, "the motion has ended")
