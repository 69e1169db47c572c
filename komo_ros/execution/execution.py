"""One trajectory on its controllers: the lead-in, each controller's share of a command, and the controllers' answers.

When to stop, and how, is left to a `TrajectoryExecutor`.
This adds the supervisor's events, a failed controller and a paused clock.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.model import FOLLOWS, Controller
from komo_ros.execution.commands import HOLD, Command, hold_positions, share_of
from komo_ros.execution.events import (
    BlockFound,
    DynamicsSchedule,
    ExecutionEvent,
    ExecutionOrder,
    ExecutionSnapshot,
    GiveUp,
    Replanned,
    StopRobot,
)
from komo_ros.execution.executor import TrajectoryExecutor, worst
from komo_ros.execution.progress import JointStateBuffer, short_way
from komo_ros.execution.stop import ExecutionResult, StopReason, Tolerances, result_of
from komo_ros.execution.tuning import TUNING
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import Limits
from komo_ros.trajectory.trajectory import Trajectory, followed_by, start_of, too_many_points
from komo_ros.validation.efforts import Overload, peak_torques


class ControllerHandle(Protocol):
    """The way to one controller. `answers` says that it reports on the trajectories that it is sent."""

    controller: Controller
    answers: bool

    def missing(self) -> str:
        """Return why a command would not be heard, or nothing."""

    def send(self, trajectory: Trajectory, stamp: float, execution: "Execution") -> None:
        """Replace what the controller runs. With a zero stamp the trajectory starts when it arrives."""

    def hold(self, near: list[float]) -> None:
        """Make the controller stay wherever the arm is when this arrives, which need not be `near`."""


class Clocks(NamedTuple):
    """The node's time, which stands still while a simulator is paused; the wall's; and a wait by the wall."""

    now: Callable[[], float]
    wall: Callable[[], float]
    sleep: Callable[[float], None]


def _lead_in(here: Array, trajectory: Trajectory, limits: Limits, dynamics: Dynamics | None) -> Trajectory:
    """Return a short motion from rest at `here` to a trajectory's first state."""
    first = start_of(trajectory)
    rows = [np.array(ends) for ends in zip((here, 0 * here, 0 * here), first, strict=True)]
    # A quintic from rest to rest peaks at 1.9, 5.8 and 60 times its distance over the powers of its time.
    peaks = zip((4, 12, 120), (limits.velocity, limits.acceleration, limits.jerk), strict=True)
    way = np.abs(here - first.position)
    least = max(0.02, *(float((peak * way / limit).max()) ** (1 / k) for k, (peak, limit) in enumerate(peaks, 1)))
    # One that ends in motion swings wider the longer it takes.
    for stretch in TUNING.lead_in_stretches[: 1 if first.moving else None]:
        lead_in = Trajectory(trajectory.joint_names, np.array([0.0, round(stretch * least, 9)]), *rows)
        if not isinstance(found := dynamics and peak_torques(dynamics, lead_in), Overload):
            return lead_in
        need = f"'{trajectory.joint_names[found.joint]}' needs {found.torque / found.limit:.4g} times its effort limit"
    raise Failure(Status.EXECUTION_FAILED, f"on the lead-in from where the robot rests, {need}")


def with_lead_in(
    trajectory: Trajectory,
    limits: Limits,
    readings: JointStateBuffer,
    tolerance: float,
    dynamics: Dynamics | None = None,
) -> Trajectory:
    """Return a trajectory that begins where the arm rests: in the same turn, and led in if it is a little off."""
    names, here = trajectory.joint_names, readings.recent[-1].positions
    offset = short_way(here - trajectory.positions[0], readings.wraps)
    if np.abs(offset).max() > tolerance:
        raise Failure(Status.EXECUTION_FAILED, f"the robot is not at the plan's start: {worst(names, offset)} from it")
    if np.abs(shares := trajectory.velocities[0] / limits.velocity).max() > TUNING.start_speed:
        message = f"execution must start at rest, but {worst(names, shares)} of its velocity limit"
        raise Failure(Status.EXECUTION_FAILED, message)
    turns = 2 * np.pi * np.round((here - offset - trajectory.positions[0]) / (2 * np.pi))
    times = trajectory.times - trajectory.times[0]
    trajectory = replace(trajectory, times=times, positions=trajectory.positions + turns)
    if (np.abs(offset) > 1e-4 + 6 * readings.noise()).any():
        return followed_by(_lead_in(here, trajectory, limits, dynamics), trajectory)
    return trajectory


def from_gripper_position(trajectory: Trajectory, readings: JointStateBuffer) -> Trajectory:
    """Return a gripper's motion from where it is, if that is on its way. A part may have kept it from closing fully."""
    here, positions = readings.recent[-1].positions, trajectory.positions
    if (here < positions.min(axis=0)).any() or (here > positions.max(axis=0)).any():
        return trajectory
    rest = np.zeros((2, len(here)))
    return Trajectory(trajectory.joint_names, trajectory.times[[0, -1]], np.array([here, positions[-1]]), rest, rest)


class Execution:
    """Call `begin`, pass on joint states, and `tick` often, until there is a `result`.

    If one controller fails, all are stopped. One thread makes all calls. `others` are the positions of the joints
    outside the group, `handles` lead to the order's controllers, and `replaces` is that of `TrajectoryExecutor`.
    """

    def __init__(
        self,
        order: ExecutionOrder,
        others: dict[str, float],
        handles: Sequence[ControllerHandle],
        clocks: Clocks,
        *,
        replaces: bool = True,
    ) -> None:
        if order.replans and not replaces:
            raise InvalidInput("replan needs to replace a running trajectory, and can_replace_trajectory is false")
        if not replaces and (unstoppable := [handle.controller.name for handle in handles if not handle.answers]):
            raise Failure(
                Status.EXECUTION_FAILED,
                f"nothing could stop '{unstoppable[0]}': can_replace_trajectory is false, and its topic has "
                "no cancel; name a controller with an action, and install control_msgs",
            )
        self._order, self._group, self._schedule = order, order.group, order.schedule
        self._others, self._handles, self._clocks, self._replaces = others, handles, clocks, replaces
        self._unanswered, self._unfinished = set(handles), set(handles)
        self._clock_moved = (0.0, 0.0)  # to which time, and when by the wall
        self._lead_in = 0.0
        self.executor: TrajectoryExecutor | None = None
        self.result: ExecutionResult | None = None

    def begin(self, measure: Callable[[], JointStateBuffer], tolerances: Tolerances) -> None:
        """Send the trajectory, if `measure` shows that the robot is still at its start."""
        group, handles, trajectory = self._group, self._handles, self._order.trajectory
        try:
            readings, timed = measure(), all(handle.controller.kind == FOLLOWS for handle in handles)
            trajectory = trajectory if timed else from_gripper_position(trajectory, readings)
            trajectory = with_lead_in(
                trajectory, group.limits, readings, tolerances.arrival_tolerance, self._schedule.at(0.0)
            )
            self._lead_in = trajectory.duration - self._order.trajectory.duration
            if why := too_many_points(len(trajectory.times), group.max_points):
                raise Failure(Status.EXECUTION_FAILED, f"with any lead-in from where the robot rests, {why}")
            shares = [self._share(handle, trajectory) for handle in handles]
            self.executor = TrajectoryExecutor(
                trajectory,
                group.limits,
                readings,
                tolerances,
                self._clocks.now(),
                answers=all(handle.answers for handle in handles),
                timed=timed,
                replans=self._order.replans and timed,
                split=len(handles) > 1,
                replaces=self._replaces,
                max_points=group.max_points,
                dynamics_at=lambda s: self._schedule.at(s - self._lead_in),
            )
            for handle, share in zip(handles, shares, strict=True):
                handle.send(share, 0.0, self)
        except Exception as error:
            if self.executor is None:
                self.result = result_of(error, StopReason.NOT_STARTED)
            else:
                self.failed(f"the trajectory could not be sent: {error!r}")

    def snapshot(self) -> ExecutionSnapshot:
        """Return how far it has come."""
        if (executor := self.executor) is None:
            return ExecutionSnapshot.before(self._order)._replace(result=self.result)
        progress = executor.progress
        return ExecutionSnapshot(
            trajectory=progress.trajectory,
            position=progress.position,
            lead_in=self._lead_in,
            pace=max((progress.speed_scaling() or (0.0,))[0], 0.0),
            replan_count=executor.replan_count,
            prefix=executor.prefix,
            stopping=executor.stopping,
            result=self.result,
        )

    def read(self, stamp: float, received: float, positions: Mapping[str, float]) -> None:
        """Take a joint state message."""
        if (executor := self.executor) and (reading := executor.progress.readings.add(stamp, received, positions)):
            executor.read(reading)

    def answered(self, handle: ControllerHandle) -> None:
        """A controller has accepted or rejected a trajectory."""
        if self.executor and handle in self._unanswered:
            self._unanswered.remove(handle)
            if not self._unanswered:
                self.executor.answered(self._clocks.now())

    def feedback(self, desired: Mapping[str, float], actual: Mapping[str, float]) -> None:
        """In one of a controller's cycles, the joints should have been at `desired`, and were at `actual`."""
        names = self._group.joint_names
        if self.executor and all(name in desired and name in actual for name in names):
            self.executor.progress.feedback(*(np.array([each[name] for name in names]) for each in (desired, actual)))

    def finished(self, handle: ControllerHandle, *, pressing: bool = False) -> None:
        """A controller has ended its latest trajectory well; with `pressing`, a gripper stopped against something."""
        self._unfinished.discard(handle)
        if self.executor and not self._unfinished:
            self.executor.finished(pressing=pressing)

    def failed(self, why: str) -> None:
        """A controller has rejected its latest trajectory, or aborted it."""
        if self.executor:
            self.executor.stop(StopReason.CONTROLLER_FAILED, why, abruptly=True)
        self.tick()

    def tick(self, event: ExecutionEvent | None = None) -> None:
        """Let the executor act on all that has happened, and on an event if there is one."""
        if (executor := self.executor) is None or self.result is not None:
            return
        try:
            if event is not None:
                self._take(executor, event)
            self._step(executor)
            self.result = executor.result
        except Exception as error:
            message = f"the controller was told to hold, after {result_of(error, StopReason.ERROR).message}"
            self.result = ExecutionResult(Status.INTERNAL_ERROR, message, StopReason.ERROR)
            with contextlib.suppress(Exception):  # the goal must get its answer even so
                self._send(executor, HOLD)

    def _take(self, executor: TrajectoryExecutor, event: ExecutionEvent) -> None:
        """What was found out about a trajectory that no longer runs is passed over."""
        match event:
            case StopRobot(reason, why):
                executor.stop(reason, why)
            case GiveUp(why):
                executor.give_up(why)
            case BlockFound(executor.replan_count, s, why):
                executor.path_blocked(self._clocks.now(), s, why)
            case Replanned(executor.replan_count, plan, why_not) if executor.prefix is not None:
                executor.replanned(executor.prefix, plan, why_not)
            case DynamicsSchedule():
                self._schedule = event

    def _step(self, executor: TrajectoryExecutor) -> None:
        now, wall = self._clocks.now(), self._clocks.wall()
        if now != self._clock_moved[0] or not executor.stopping:
            self._clock_moved = now, wall
        elif wall - self._clock_moved[1] > TUNING.paused_clock_timeout:
            executor.give_up("the clock stands still, as in a paused simulator")
        if command := executor.step(now):
            self._send(executor, command)

    def _share(self, handle: ControllerHandle, trajectory: Trajectory) -> Trajectory:
        return share_of(handle.controller, self._group.mimics, trajectory, self._others)

    def _send(self, executor: TrajectoryExecutor, command: Command) -> None:
        (trajectory, splice), clocks = command, self._clocks
        if trajectory is None or splice is None:
            here = executor.progress.readings.recent[-1].positions
            for handle in self._handles:
                handle.hold(hold_positions(handle.controller, self._group, here, self._others))
            return
        self._unfinished = set(self._handles)
        clocks.sleep(splice.wait(clocks.now() - executor.clock_offset))
        stamp, s = splice.start(clocks.now() - executor.clock_offset)
        trajectory = replace(trajectory, times=trajectory.times - s)
        for handle in self._handles:
            handle.send(self._share(handle, trajectory), stamp, self)
