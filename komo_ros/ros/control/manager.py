"""The node's controllers, and getting a run under way on them.

One trajectory on its controllers: a follower, wired to messages. All but `post` runs on the reflex thread.
"""

import contextlib
import gc
import importlib.util
import queue
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from rclpy.clock import Clock, ClockType

from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.execution.commands import (
    FOLLOWS,
    HOLD,
    Command,
    Controller,
    ExecutionResult,
    Tolerances,
    serving,
    share_of,
)
from komo_ros.execution.executor import TrajectoryExecutor, from_here, from_within
from komo_ros.planning.base.parameters import too_many_points
from komo_ros.planning.base.request import failed
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.workers import ActiveRequest
from komo_ros.ros.control.handles import ControllerHandle, TopicHandle
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.trajectory.trajectory import Trajectory

_PAUSED = 3.0  # seconds of wall time for which a stop waits for a clock that stands still


_TICK = 0.01  # seconds
_PATIENCE = 1.5  # seconds for a controller that has just started to be heard of, and for the robot to settle


class Execution:
    """`done` is set once there is an `outcome`. If one controller fails, all are stopped."""

    def __init__(
        self, planner: Planner, links: Sequence[ControllerHandle], measured: CurrentStateMonitor, call: ActiveRequest
    ) -> None:
        self._planner, self._links, self._measured, self._call = planner, links, measured, call
        self._others = measured.outside(planner)
        self._unanswered, self._unfinished = set(links), set(links)
        self._posts: queue.SimpleQueue[Callable[[TrajectoryExecutor], None]] = queue.SimpleQueue()
        self._clock_moved = (0.0, 0.0)  # to which time, and when by the wall
        self.follower: TrajectoryExecutor | None = None
        self.outcome: ExecutionResult | None = None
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
            self.follower = TrajectoryExecutor(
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
                self._end(ExecutionResult((result := failed(error)).status, result.message))
            else:
                self.failed(f"the trajectory could not be sent: {error!r}")

    def _read(self, stamp: float, received: float, positions: Mapping[str, float]) -> None:
        if (follower := self.follower) and (reading := follower.tracker.readings.add(stamp, received, positions)):
            follower.read(reading)

    def answered(self, link: ControllerHandle) -> None:
        if self.follower and link in self._unanswered:
            self._unanswered.remove(link)
            if not self._unanswered:
                self.follower.answered(self._measured.now())

    def feedback(self, desired: Mapping[str, float], actual: Mapping[str, float]) -> None:
        names = self._planner.joint_names
        if self.follower and all(name in desired and name in actual for name in names):
            self.follower.tracker.feedback(*(np.array([each[name] for name in names]) for each in (desired, actual)))

    def finished(self, link: ControllerHandle, *, pressing: bool = False) -> None:
        self._unfinished.discard(link)
        if self.follower and not self._unfinished:
            self.follower.finished(pressing=pressing)

    def failed(self, why: str) -> None:
        self.post(lambda follower: follower.stop(Status.EXECUTION_FAILED, why, abruptly=True))
        self.tick()

    def post(self, news: Callable[[TrajectoryExecutor], None]) -> None:
        """From any thread: have the follower told something at the next tick."""
        self._posts.put(news)

    def _send(self, follower: TrajectoryExecutor, command: Command) -> None:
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

    def _step(self, follower: TrajectoryExecutor) -> None:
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
            outcome = ExecutionResult(
                Status.INTERNAL_ERROR, f"the controller was told to hold, after {failed(error).message}"
            )
            with contextlib.suppress(Exception):  # the goal must get its answer even so
                self._send(follower, HOLD)
        if outcome is not None:
            self._end(outcome)

    def _end(self, outcome: ExecutionResult) -> None:
        self._measured.listener, self.outcome = None, outcome
        self.done.set()

    def check(self) -> None:
        """From any thread: raise once the run is over, so that scene work on its behalf ends too."""
        if self.done.is_set():
            raise Failure(Status.CANCELLED, "the motion has ended")


class TrajectoryExecutionManager:
    """The only one to command the controllers. It runs one trajectory at a time."""

    def __init__(
        self, process: Process, settings: Settings, measured: CurrentStateMonitor, controllers: Sequence[Controller]
    ) -> None:
        self._settings, self._measured, self._controllers = settings, measured, controllers
        self._reflex = process.reflex
        self._run: Execution | None = None
        self._links: dict[Controller, ControllerHandle] = {}
        has_actions = importlib.util.find_spec("control_msgs") is not None
        for controller in controllers:
            if controller.action and has_actions:
                from komo_ros.ros.control.action_handles import ActionHandle

                self._links[controller] = ActionHandle(process, controller, measured.take_feedback)
            elif controller.topic:
                self._links[controller] = TopicHandle(process, controller)
                if controller.action:
                    process.node.get_logger().warning(
                        f"control_msgs is not installed, so '{controller.name}' is commanded on its topic"
                    )
        self._timer = process.reflex.create_timer(_TICK, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._timer.cancel()

    def _tick(self) -> None:
        if (run := self._run) is None:
            self._timer.cancel()
        else:
            run.tick()

    def tell(self, news: Callable[[TrajectoryExecutor], None]) -> None:
        """From any thread: tell the running follower something, and let it act at once."""
        if (run := self._run) is not None:
            run.post(news)
            self._reflex.executor.create_task(run.tick)

    def _await(self, lacking: Callable[[], str], call: ActiveRequest) -> None:
        deadline = time.monotonic() + _PATIENCE
        while why := lacking():
            if time.monotonic() > deadline:
                raise Failure(Status.EXECUTION_FAILED, why)
            call.event.wait(_TICK)
            call.check()

    def links_for(self, planner: Planner, trajectory: Trajectory, call: ActiveRequest) -> list[ControllerHandle]:
        """Return the controllers of a trajectory, once they listen and the robot rests. It blocks."""
        controllers = serving(self._controllers, trajectory)
        for controller in controllers:
            if controller not in self._links:
                raise Failure(
                    Status.EXECUTION_FAILED,
                    f"controller '{controller.name}' needs control_msgs, which is not installed",
                )
        links, moving = (
            [self._links[controller] for controller in controllers],
            "execution must start at rest, and the robot is not seen to rest",
        )
        self._await(lambda: "; ".join(filter(None, (link.missing() for link in links))), call)
        if not self._measured.now():
            raise Failure(Status.EXECUTION_FAILED, "use_sim_time is set, and no time has come on /clock")
        self._await(
            lambda: "" if self._measured.readings(planner).at_rest(planner.kinematics.limits.velocity) else moving, call
        )
        return links

    @contextlib.contextmanager
    def running(
        self,
        planner: Planner,
        links: Sequence[ControllerHandle],
        trajectory: Trajectory,
        call: ActiveRequest,
        replans: bool,
    ) -> Iterator[Execution]:
        """Begin a run. Leaving the block waits for its outcome, and if that is by an exception stops it first."""
        if not (replaces := self._settings["can_replace_trajectory"]):
            if replans:
                raise InvalidInput("replan needs to replace a running trajectory, and can_replace_trajectory is false")
            for link in (link for link in links if not link.answers):
                raise Failure(
                    Status.EXECUTION_FAILED,
                    f"nothing could stop '{link.controller.name}': can_replace_trajectory is false, and its topic has "
                    "no cancel; name a controller with an action, and install control_msgs",
                )
        tolerances = Tolerances(*(self._settings[name] for name in Tolerances._fields))
        self._run = run = Execution(planner, links, self._measured, call)
        call.on_cancel = lambda: self.tell(lambda _: None)

        def begin() -> None:
            self._timer.reset()
            run.begin(trajectory, tolerances, replans, replaces)

        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0], 1, 2**30)  # a full collection halts every thread, for longer in a larger scene
        self._reflex.executor.create_task(begin)
        try:
            yield run
        except Exception as error:
            why = f"the robot was told to stop: {error}"
            self.tell(lambda follower: follower.stop(Status.EXECUTION_FAILED, why))
        finally:
            run.done.wait()
            self._run = None
            gc.set_threshold(*thresholds)
