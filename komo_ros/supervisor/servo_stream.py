"""A `Servo` on its controllers: when it steps, what is sent, and why it stops.

Each step begins `lead` seconds ahead of the clock, so that its command is with the controller in time. After a late
tick the steps that were missed are left out, since the controller has gone on along the last command. A command that is
ready too late is never sent, and the one before it goes on. After a long gap it is not known well enough where the
controller is, since it may have lost the last message or been slowed. So the servo then starts afresh from rest.
"""

import contextlib
import enum
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from komo_ros.collision.scene import Scene
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status
from komo_ros.description.model import Controller
from komo_ros.execution.commands import ControlledGroup, hold_positions, share_of
from komo_ros.execution.events import ExecutionEvent, GiveUp, StopRobot
from komo_ros.execution.execution import Clocks
from komo_ros.execution.executor import worst
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.execution.stop import ExecutionResult, StopReason, result_of
from komo_ros.execution.stream import ClockWatch, CommandedCurve
from komo_ros.execution.tuning import TUNING
from komo_ros.servo.commands import ServoStatus, ServoTarget
from komo_ros.servo.servo import Servo
from komo_ros.supervisor.servo_scene import SceneNews, ServoSurroundings
from komo_ros.supervisor.tuning import TUNING as SUPERVISOR
from komo_ros.trajectory.trajectory import Trajectory

PERIOD = TUNING.stream_period

Aim = ServoTarget | Callable[[Array], ServoTarget]  # a target, or what makes one from the commanded position


class StreamState(enum.IntEnum):
    """What the node's status can say besides a `ServoStatus`."""

    WAITING = 20
    STOPPED = 21
    FAILED = 22


class ServoReport(NamedTuple):
    """What limits the motion, as a code and a sentence."""

    code: ServoStatus | StreamState
    message: str
    moving: bool = False
    reached: bool = False


def final_report(result: ExecutionResult) -> ServoReport:
    """Return the report of a stream that has ended."""
    return ServoReport(StreamState.STOPPED if result.status == Status.CANCELLED else StreamState.FAILED, result.message)


class StreamSettings(NamedTuple):
    """The node's parameters of these names."""

    servo_timeout: float
    servo_lead: float
    servo_lag: float
    arrival_tolerance: float
    path_tolerance: float
    state_timeout: float
    use_sim_time: bool = False


class StreamHandle(Protocol):
    """A controller's topic."""

    controller: Controller

    def publish(self, trajectory: Trajectory, stamp: float) -> None:
        """Replace what the controller runs."""

    def hold(self, near: list[float]) -> None:
        """Make the controller stay wherever the arm is when this arrives."""


class StreamedRobot(NamedTuple):
    """A group on its controllers. `readings` show it at rest, and `outside` gives the positions of all other joints.

    `make_servo` takes a start and a scene. Its servo must take targets of any age.
    """

    group: ControlledGroup
    handles: Sequence[StreamHandle]
    readings: JointStateBuffer
    outside: Callable[[], dict[str, float]]
    make_servo: Callable[[dict[str, float], Scene], Servo]


class _Settling(NamedTuple):
    """No step is taken until readings from after `since` show rest. The wall's clock may run until `deadline`."""

    since: float
    deadline: float
    holds: bool


class ServoStream:
    """Pass on joint states and targets, and `tick` once a period, until there is a `result`. Use one thread.

    `speed_scaling` is the controller's. That does not slow a stream, so the servo is slowed instead.
    """

    def __init__(self, robot: StreamedRobot, news: SceneNews, settings: StreamSettings, clocks: Clocks) -> None:
        self._robot, self._readings, self._settings, self._clocks = robot, robot.readings, settings, clocks
        self._others, self._watch = robot.outside(), ClockWatch(settings.use_sim_time)
        drift = SUPERVISOR.locked_joint_drift * settings.arrival_tolerance
        self.surroundings = ServoSurroundings(news, self._others, drift)
        # Stamps from the future show a controller whose clock is ahead. Old ones show one that is behind, or a delay.
        self._ahead = max(-robot.readings.clock_offset(), 0.0)
        self._reach_back = TUNING.stream_history + max(robot.readings.clock_offset(), 0.0)
        self._aim: Aim = None
        self._aimed_at: float | None = None
        self._refusal, self._held_at = "", -math.inf
        self._cause: StopRobot | None = None
        self._settling: _Settling | None = None
        self.speed_scaling, self.report = 1.0, ServoReport(ServoStatus.NO_TARGET, "there is no target")
        self.confirmed = frozenset[int]()  # the numbers of the sweeps that the arm is sure to keep out of
        self.result: ExecutionResult | None = None
        self._reading, self._heard_at = robot.readings.recent[-1], self._now()
        self._start(self._now())

    def _now(self) -> float:
        """Return the time on the controller's clock."""
        return self._clocks.now() + self._ahead

    def _start(self, now: float) -> None:
        """Begin where the arm rests. The curve's times count from `_origin`, and step k begins after k periods."""
        names, here, settings = self._robot.group.joint_names, self._reading.positions, self._settings
        start = {**self.surroundings.locked, **dict(zip(names, here.tolist(), strict=True))}
        self._servo = self._robot.make_servo(start, self.surroundings.scene)
        self._curve, self._position = CommandedCurve(names, here), here
        self._origin, self._step, self._sent_at = now + settings.servo_lead - PERIOD / 2, 0, now
        self._settling, self._is_under_way = None, False  # whether the last message moves the arm
        self._bridged = 0.0  # seconds since that message which `_origin` allows for

    @property
    def is_stopping(self) -> bool:
        """Whether it is to end, once the robot rests."""
        return self._cause is not None

    def aim(self, target: Aim, stamp: float | None) -> None:
        """Follow a target that was made at a time on the node's clock. With no stamp, it never gets stale."""
        self._aim, self._refusal = target, ""
        self._aimed_at = None if stamp is None else min(stamp, self._clocks.now()) + self._ahead

    def refuse(self, why: str) -> None:
        """A target could not be read, so the arm stops until the next."""
        self._aim, self._refusal = None, why

    def read(self, stamp: float, received: float, positions: Mapping[str, float]) -> None:
        """Take a joint state message."""
        if reading := self._readings.add(stamp, received, positions):
            self._reading, self._heard_at = reading, received + self._ahead

    def tick(self, event: ExecutionEvent | None = None) -> None:
        """Act on all that has happened."""
        if self.result is not None:
            return
        try:
            if isinstance(event, StopRobot):
                self._cause = self._cause or event
            if isinstance(event, GiveUp):
                self._give_up(event.why)
            else:
                self._advance()
        except Exception as error:
            message = f"the controller was told to hold, after {result_of(error, StopReason.ERROR).message}"
            with contextlib.suppress(Exception):
                self._hold()
            self._end(ExecutionResult(Status.INTERNAL_ERROR, message, StopReason.ERROR))

    def _advance(self) -> None:
        before, now, wall = self._clocks.wall(), self._now(), self._clocks.wall()
        if jump := self._watch.jump(before, now, wall):
            self._cause = self._cause or StopRobot(StopReason.CLOCK_JUMPED, f"the clock jumped by {jump:.3g} s")
            self._readings, self._heard_at = JointStateBuffer(self._readings.names, self._readings.wraps), now
            self._settle("the last command runs out", now, holds=bool(self._settling and self._settling.holds))
        elif now - self._heard_at > self._settings.state_timeout:
            why = f"the robot's state is stale: the last came {now - self._heard_at:.3g} s ago"
            self._cause = self._cause or StopRobot(StopReason.STALE_STATE, why)
        if self._settling is not None:
            self._await_rest(self._settling, now)
        elif self._watch.stood < TUNING.paused_clock:
            self._stream(now)
        elif self._cause and self._watch.stood > TUNING.paused_clock_timeout:
            self._give_up("the clock stands still, as in a paused simulator")
        else:
            self._aim, self.report = None, ServoReport(StreamState.WAITING, "the clock stands still")

    def _stream(self, now: float) -> None:
        if not self._bridges_gap(now):
            return
        if why := self._why_astray(now):
            self._cause = StopRobot(StopReason.OFF_PATH, why)
            self._settle("the robot is held", now, holds=True)
            return
        self.surroundings.update(self._servo, self._robot.outside(), now)
        self._confirm_sweeps(now)
        ahead = now - self._origin + self._settings.servo_lead
        first = max(self._step + 1, math.ceil((ahead - TUNING.late_tick) / PERIOD))
        for step in range(first, math.floor(ahead / PERIOD) + 1):
            if not self._take_step(step):
                return
            if self._must_send:
                self._send()
        if self._cause and not self._must_send:
            self._settle("the robot is stopping", self._origin + self._curve.moves_until, holds=False)

    def _confirm_sweeps(self, now: float) -> None:
        """A sweep was accepted for the commands from then on. An arm that lags may still be on an earlier one."""
        settings, accepted = self._settings, self.surroundings.accepted

        def has_caught_up(since: float) -> bool:
            if not since < now < since + settings.servo_lag:
                return since < now
            times = since - self._origin, now - self._origin
            offset = self._curve.offset(self._reading.positions, self._robot.group.wraps, *times)
            return bool(np.abs(offset).max() <= SUPERVISOR.locked_joint_drift * settings.arrival_tolerance)

        waiting = accepted.keys() - self.confirmed
        new = [number for number in waiting if has_caught_up(accepted[number] + settings.servo_lead)]
        self.confirmed = self.confirmed.union(new).intersection(accepted)

    @property
    def _must_send(self) -> bool:
        """The first messages replace whatever the controller has, and the last ones are repeated."""
        return self._sent_at - self._origin < max(self._curve.moves_until, 0.0) + TUNING.stream_history

    def _bridges_gap(self, now: float) -> bool:
        """Return whether the stream can go on. Without messages a slowed controller falls behind, and so must it."""
        if not self._is_under_way:
            return True
        if (gap := now - self._sent_at) > TUNING.longest_gap:
            rest = max(now, self._origin + self._curve.moves_until)
            self._settle(f"no command was ready for {gap:.2g} s, so the last one runs out", rest, holds=False)
            return False
        unbridged = max(gap - TUNING.usual_gap - self._bridged, 0.0)
        self._origin, self._bridged = self._origin + (1 - self.speed_scaling) * unbridged, self._bridged + unbridged
        return True

    def _why_astray(self, now: float) -> str:
        """Return why the last reading is not where the arm was commanded to be a moment before, or nothing."""
        (stamp, position), settings, group = self._reading, self._settings, self._robot.group
        earliest = stamp - self._origin - settings.servo_lag
        offset = self._curve.offset(position, group.wraps, earliest, now - self._origin + PERIOD)
        has_settled = earliest > max(self._curve.moves_until, 0.0) + TUNING.settle_time
        if np.abs(offset).max() <= (settings.arrival_tolerance if has_settled else settings.path_tolerance):
            return ""
        return f"the robot does not follow the servo: {worst(group.joint_names, offset)} from its command"

    def _why_rest(self) -> ServoReport | None:
        """Return why the servo is given no target, if it is not."""
        if self._cause:
            return ServoReport(StreamState.WAITING, f"the robot is stopping, since {self._cause.why}")
        if why := self.surroundings.waiting if self.speed_scaling > 0 else "the controller's speed scaling is zero":
            return ServoReport(StreamState.WAITING, why)
        if self._refusal:
            return ServoReport(ServoStatus.BAD_TARGET, self._refusal)
        if self._aim and self._aimed_at is not None and self._now() - self._aimed_at > self._settings.servo_timeout:
            why = f"the last target is more than {self._settings.servo_timeout:g} s old"
            return ServoReport(ServoStatus.STALE_TARGET, why)
        return None

    def _take_step(self, step: int) -> bool:
        """Add a command to the curve. Return whether it is to be used."""
        begin, why_rest, curve = step * PERIOD, self._why_rest(), self._curve
        target = None if why_rest else self._aim(self._position) if callable(self._aim) else self._aim
        age = 0.0 if self._aimed_at is None else self._origin + begin + PERIOD - self._aimed_at
        command = self._servo.step(target, age=age, speed=self.speed_scaling, periods=step - self._step)
        now, moving = self._now(), command.moving
        if moving and not command.proven:
            self._settle(f"the robot is held: {command.message}", now, holds=True)
            self.report = self.report._replace(code=ServoStatus.UNPROVEN)
            return False
        if not self._bridges_gap(now):
            return False
        self._step = step
        if now > self._origin + begin - self._settings.servo_lead + TUNING.late_command:
            self._servo.withdraw()
            return False
        oldest = min(self._reading.stamp - self._settings.servo_lag, now - self._reach_back)
        curve.branch(command.trajectory, begin, oldest - self._origin)
        self._position = command.trajectory.positions[0]
        report = why_rest if why_rest and command.proven else ServoReport(command.status, command.message)
        self.report = report._replace(moving=bool(now - self._origin < curve.moves_until), reached=command.reached)
        return True

    def _send(self) -> None:
        self._sent_at = now = self._now()
        self._is_under_way, self._bridged = now - self._origin < self._curve.moves_until, 0.0
        whole = self._curve.message(now - self._origin, self._reach_back)
        for handle in self._robot.handles:
            handle.publish(share_of(handle.controller, self._robot.group.mimics, whole, self._others), now)

    def _hold(self) -> None:
        self._held_at = self._clocks.wall()
        for handle in self._robot.handles:
            handle.hold(hold_positions(handle.controller, self._robot.group, self._reading.positions, self._others))

    def _settle(self, why: str, since: float, *, holds: bool) -> None:
        self._servo.close()
        left = max(since - self._now(), 0.0) / max(self.speed_scaling, TUNING.crawl_scaling)
        self._settling = _Settling(since, self._clocks.wall() + left + TUNING.hold_timeout, holds)
        self.report = ServoReport(StreamState.WAITING, f"{why}, since {self._cause.why}" if self._cause else why, True)
        if holds:
            self._hold()

    def _await_rest(self, settling: _Settling, now: float) -> None:
        cause, wall = self._cause, self._clocks.wall()
        if self._readings.at_rest(self._robot.group.limits.velocity, settling.since):
            if cause is None:
                self._start(now)
                return
            if np.abs(self._reading.positions - self._curve.trajectory.positions[-1]).max() > TUNING.standing_range:
                self._hold()  # a controller that is paused would take up the rest of its command later
            status = Status.CANCELLED if cause.reason == StopReason.CANCELLED else Status.EXECUTION_FAILED
            self._end(ExecutionResult(status, f"{cause.why}; the robot rests", cause.reason))
        elif now - max(self._heard_at, settling.since) > self._settings.state_timeout:
            self._give_up("its last command ends at rest, but no joint states come")
        elif wall > settling.deadline:
            self._give_up(f"no rest was measured after {TUNING.hold_timeout:g} s")
        elif settling.holds and wall >= self._held_at + TUNING.quick_hold_period:  # a topic may lose some
            self._hold()

    def _give_up(self, why: str) -> None:
        self._hold()
        reason, first = self._cause or StopRobot(StopReason.NO_PROGRESS, "the servo has failed")
        message = f"{first}; THE ROBOT WAS NOT SEEN TO STOP: {why}"
        self._end(ExecutionResult(Status.EXECUTION_FAILED, message, reason))

    def _end(self, result: ExecutionResult) -> None:
        self._servo.close()
        self.result, self.report = result, final_report(result)
