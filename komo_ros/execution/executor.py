"""Running one trajectory: all decisions, from readings and events to commands and an outcome.

Making a plan begin where the arm rests.

Leaving a blocked trajectory for a new one, without stopping.

Compiling the kernels of execution, so that no stop waits for a compiler.
"""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.execution.commands import Command, ExecutionResult, Tolerances
from komo_ros.execution.progress import (
    JointStateBuffer,
    PathPosition,
    ProgressEstimator,
    Reading,
    next_place,
    short_way,
)
from komo_ros.execution.stop import LEAD, Stop, brake_at, may_reach
from komo_ros.kinematics.kinematics import Limits
from komo_ros.planning.base.parameters import too_many_points
from komo_ros.timing.braking import brake
from komo_ros.trajectory.trajectory import Trajectory, curve_of, followed_by, state_at, stretch

_AT_REST = 0.05  # share of a velocity limit that a trajectory may begin with, since a measured start has noise
_FAILED = Status.EXECUTION_FAILED


_MOST_TIME, _LEAST_TIME = 2.0, 0.05  # seconds of the curve that are left for planning
_ROOM = 0.1  # seconds of the curve between the end of the fallback's brake and the obstacle
_DISTINCT = 2e-3  # radians or metres by which one curve must fit better than the other


_SETTLING = 1.0  # seconds for the arm to come to rest at the end, beyond the lag tolerance
_GRIPPING = 3.0  # seconds for a gripper to decide that it has stalled
_STEP = 0.005  # radians or metres from which on a step at a handover is reported
_SHOWN = 0.1  # seconds after a handover is due in which a step counts as its own


def worst(names: tuple[str, ...], errors: Array) -> str:
    """Name the joint with the largest error."""
    return f"'{names[int(np.abs(errors).argmax())]}' is {np.abs(errors).max():.3g}"


def from_here(trajectory: Trajectory, limits: Limits, readings: JointStateBuffer, tolerance: float) -> Trajectory:
    """Return a trajectory that begins where the arm rests: in the same turn, and led in if it is a little off."""
    names, here = trajectory.joint_names, readings.recent[-1].positions
    offset = short_way(here - trajectory.positions[0], readings.wraps)
    if np.abs(offset).max() > tolerance:
        raise Failure(_FAILED, f"the robot is not at the plan's start: {worst(names, offset)} from it")
    if np.abs(shares := trajectory.velocities[0] / limits.velocity).max() > _AT_REST:
        raise Failure(_FAILED, f"execution must start at rest, but {worst(names, shares)} of its velocity limit")
    turns = 2 * np.pi * np.round((here - offset - trajectory.positions[0]) / (2 * np.pi))
    times, rows = (
        trajectory.times - trajectory.times[0],
        [trajectory.positions + turns, trajectory.velocities, trajectory.accelerations],
    )
    if (np.abs(offset) > 1e-4 + 6 * readings.noise()).any():
        # A quintic from rest to rest peaks at 1.9, 5.8 and 60 times its way over the powers of its time.
        peaks = zip((4, 12, 120), (limits.velocity, limits.acceleration, limits.jerk), strict=True)
        lead = max(float((peak * np.abs(offset) / limit).max()) ** (1 / k) for k, (peak, limit) in enumerate(peaks, 1))
        times = np.round(np.r_[0.0, times + max(lead, 0.02)], 9)
        rows = [np.vstack([first, part]) for first, part in zip((here, 0 * here, 0 * here), rows, strict=True)]
    return Trajectory(names, times, *rows)


def from_within(trajectory: Trajectory, readings: JointStateBuffer) -> Trajectory:
    """Return a gripper's motion from where it is, if that is on its way. A part may have kept it from closing fully."""
    here, positions = readings.recent[-1].positions, trajectory.positions
    if (here < positions.min(axis=0)).any() or (here > positions.max(axis=0)).any():
        return trajectory
    rest = np.zeros((2, len(here)))
    return Trajectory(trajectory.joint_names, trajectory.times[[0, -1]], np.array([here, positions[-1]]), rest, rest)


def leaves_room(tracker: ProgressEstimator, fork: float, blocked: float) -> bool:
    """Return whether a brake that begins at `fork` ends well before `blocked`."""
    stop = brake_at(tracker, fork, fork)
    return stop is not None and stop.places[-1] + _ROOM < blocked


def up_to_fork(tracker: ProgressEstimator, now: float, blocked: float) -> Trajectory | None:
    """Return the trajectory up to where a new plan should begin: late enough to plan, and early enough to brake."""
    earliest = tracker.place.high + tracker.blind_time(now) + 2 * LEAD
    time = min((blocked - earliest) / 4, _MOST_TIME)
    while time >= _LEAST_TIME:
        head = stretch(tracker.trajectory, 0.0, earliest + time)
        if leaves_room(tracker, head.times[-1], blocked):
            return head
        time /= 2
    return None


class ReplacedTrajectory:
    """The old trajectory, which the controller may still be running until readings show that it is not."""

    def __init__(self, tracker: ProgressEstimator, fork: float, blocked: float) -> None:
        self._tracker, self._curve, self._place = tracker, tracker.curve, tracker.place
        self.fork, self.blocked = fork, blocked
        self.left = self.kept = False

    def read(self, reading: Reading) -> None:
        """Compare both curves with a reading that the tracker has taken."""
        tracker = self._tracker
        self._place = tracker.place_on(self._curve, self._place, reading)
        old, new = (float(np.linalg.norm(place.miss)) for place in (self._place, tracker.place))
        self.left, self.kept = (
            worse > 2 * better + _DISTINCT + 2 * tracker.margin for worse, better in ((old, new), (new, old))
        )

    def blocked_on_new(self) -> float:
        """Return the place on the new curve at which the old one, run instead, would be at the obstacle."""
        return self.blocked - (self._place.high - self._tracker.place.high)


class TrajectoryExecutor:
    """Send `Command(trajectory)` at `now`, pass on what happens, and call `step` often, until there is an `outcome`.

    It has no clock: each `now` is the caller's. `answers` says that the controller reports when it has finished, and
    `timed` that it keeps to the trajectory's times or is slower. `split` says that several controllers share the
    joints. With `replans`, a block may make `head` the part of the trajectory after which a new plan is wanted.
    Unless the controller `replaces` a running trajectory, each stop is its own. It is sent no more than `max_points`.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        limits: Limits,
        readings: JointStateBuffer,
        tolerances: Tolerances,
        now: float,
        *,
        answers: bool = False,
        timed: bool = True,
        replans: bool = False,
        split: bool = False,
        replaces: bool = True,
        max_points: int = 0,
    ) -> None:
        self._tolerances, self._answers, self._replans = tolerances, answers, replans
        self._replaces, self._max_points = replaces, max_points
        self.clock_offset = readings.clock_offset()  # of `now` from the tracker's clock, which handovers are on
        self.tracker = ProgressEstimator(trajectory, limits, readings, now - self.clock_offset, timed, split)
        self.head: Trajectory | None = None
        self.detours = 0
        self._plan: Trajectory | None = None
        self._abandoned: ReplacedTrajectory | None = None
        self._stop: Stop | None = None
        self._arrived: ExecutionResult | None = None
        self._finished, self._blocked, self._blocker = False, np.inf, ""
        self._pressing = False
        self._steps, self._steps_until = np.zeros(len(readings.names)), -np.inf
        self._measure_end()

    @property
    def outcome(self) -> ExecutionResult | None:
        """How it ended, once it has."""
        outcome = self._arrived or (self._stop.outcome if self._stop else None)
        if outcome is None or (step := self._steps.max()) <= _STEP + 3 * self.tracker.margin:
            return outcome
        joint = self.tracker.readings.names[self._steps.argmax()]
        return outcome._replace(message=f"{outcome.message} ('{joint}' stepped by {step:.2g} as a command took over)")

    @property
    def stopping(self) -> bool:
        """Whether the arm will not be let arrive."""
        return self._stop is not None

    def _measure_end(self) -> None:
        """Find the place from which on the curve stays near its end, and whether it leaves the noise at all."""
        trajectory = self.tracker.trajectory
        left = np.abs(trajectory.positions - trajectory.positions[-1]).max(axis=1)
        self._last_stretch = trajectory.times[left > 2 * self._tolerances.arrival_tolerance].max(initial=0.0)
        self._goes_nowhere = np.linalg.norm(np.ptp(trajectory.positions, axis=0)) <= 3 * self.tracker.margin

    def read(self, reading: Reading) -> None:
        """Take a reading that was just added to the readings."""
        self.tracker.read(reading)
        if reading.stamp <= self._steps_until:
            self._steps = np.maximum(self._steps, self.tracker.readings.step(self.tracker.limits.acceleration))
        if self._abandoned is not None:
            self._abandoned.read(reading)

    def answered(self, now: float) -> None:
        """Every controller has accepted or rejected the first command."""
        self.tracker.transit = now - self.clock_offset - self.tracker.sent

    def finished(self, *, pressing: bool = False) -> None:
        """Every controller says that the last trajectory is done; with `pressing`, a gripper against an object."""
        self._finished, self._pressing = True, pressing

    def stop(self, status: Status, why: str, *, abruptly: bool = False) -> None:
        """Bring the arm to rest. The first reason given stands."""
        self._stop = self._stop or Stop(self.tracker, self._tolerances, ExecutionResult(status, why), self._max_points)
        self.head = None
        if abruptly or not self._replaces:
            self._stop.escalate()

    def give_up(self, why: str) -> None:
        """End a stop that cannot be waited for. The next step gives one last `HOLD`."""
        if self._stop is not None:
            self._stop.give_up(why)

    def block(self, now: float, place: float, why: str) -> None:
        """The tracked trajectory is not free from `place` on."""
        self._blocked, self._blocker = min(self._blocked, place), f"the rest of the path is blocked: {why}"
        if self._replans and not self.stopping and self._abandoned is None:
            self.head = self.head or up_to_fork(self.tracker, now - self.clock_offset, self._blocked)
            if self.head is not None and leaves_room(self.tracker, self.head.times[-1], self._blocked):
                return
        self.stop(_FAILED, self._blocker + "; it is too near to replan" * self._replans)

    def replanned(self, head: Trajectory, plan: Trajectory | None, why_not: str = "") -> None:
        """Take the answer to a `head`: a plan from the state that it ends in, or why there is none."""
        if head is not self.head:
            return
        self._plan = None if plan is None else followed_by(head, plan)
        if self._plan is None or (why_not := too_many_points(len(self._plan.times), self._max_points)):
            self.stop(_FAILED, f"{self._blocker}; replanning failed: {why_not}")

    def _turn_off(self, head: Trajectory, now: float) -> Command | None:
        tracker, fork = self.tracker, float(head.times[-1])
        if tracker.place.high + tracker.blind_time(now) + LEAD >= fork:
            why = "no new plan was ready in time" if self._plan is None else "the robot's state is too old to replan"
            self.stop(_FAILED, f"{self._blocker}; {why}")
        elif self._plan is not None and (handover := tracker.handover(now, self._tolerances.jump_tolerance)):
            self._abandoned = ReplacedTrajectory(tracker, fork, self._blocked)
            tracker.follow(self._plan)
            self.head, self._plan, self._blocked, self._finished = None, None, np.inf, False
            self.detours += 1
            self._measure_end()
            return Command(stretch(tracker.trajectory, handover.since, np.inf), handover)
        return None

    def _watch_abandoned(self, old: ReplacedTrajectory, now: float) -> None:
        if old.left:
            self._abandoned = None
        elif old.kept or may_reach(self.tracker, old.blocked_on_new(), now):
            self.stop(_FAILED, f"{self._blocker}; the robot was not seen to take the new path", abruptly=True)
        elif self._stop is not None and not self._stop.has_begun and may_reach(self.tracker, old.fork, now):
            self._stop.escalate()  # it is not known which curve a brake should continue

    def _watch(self, now: float) -> None:
        tracker, tolerances, place = self.tracker, self._tolerances, self.tracker.place
        trajectory, readings = tracker.trajectory, tracker.readings
        if abs(age := now - place.stamp) > tolerances.state_timeout:
            self.stop(_FAILED, f"the robot's state is stale: the last came {age:.3g} s ago", abruptly=True)
            return
        if np.abs(place.miss).max() > tolerances.path_tolerance:
            off = worst(trajectory.joint_names, place.miss)
            self.stop(_FAILED, f"the robot strayed: at {place.at:.2f} s of its path, {off} from it", abruptly=True)
            return
        ran = tracker.has_moved or self._finished or self._goes_nowhere
        ending = self._pressing or (ran and place.high >= self._last_stretch)
        if ending:
            left = short_way(readings.recent[-1].positions - trajectory.positions[-1], readings.wraps)
            there = np.abs(left).max() <= tolerances.arrival_tolerance
            done = self._finished if self._answers else place.stamp >= tracker.sent + trajectory.duration
            if (there or self._pressing) and done and readings.at_rest(tracker.limits.velocity):
                short = f"the gripper presses on something, and {worst(trajectory.joint_names, left)} from the goal"
                self._arrived = ExecutionResult(Status.SUCCESS, "the robot has arrived" if there else short)
                return
        if tracker.stalled_for() <= tolerances.lag_tolerance + (_SETTLING * ending if tracker.timed else _GRIPPING):
            return
        if not ending:
            why = f"stalled at {place.at:.2f} s of its path" if ran else "did not move; is its controller active?"
        elif there and not done:
            why = "is at the goal, but its controller does not report that it has finished"
        else:
            why = f"did not come to rest at the goal: {worst(trajectory.joint_names, left)} from it"
        self.stop(_FAILED, f"the robot {why}", abruptly=True)

    def step(self, now: float) -> Command | None:
        """Return what to send to the controller now, if anything."""
        now -= self.clock_offset
        if self.outcome is not None:
            return None
        if self._abandoned is not None:
            self._watch_abandoned(self._abandoned, now)
        if self._stop is None:
            self._watch(now)
        command = None if self.head is None else self._turn_off(self.head, now)
        if command is None and self._stop is not None:
            command = self._stop.step(now, self._blocked)
        if command is not None and command.handover is not None:
            self._steps_until = now + self.tracker.blind_time(now) + _SHOWN
        return command


def warm_up() -> None:
    """Follow and brake one small motion."""
    rest = np.zeros((2, 1))
    curve = curve_of(Trajectory(("joint",), np.array([0.0, 4.0]), np.array([[0.0], [1.0]]), rest, rest))
    start = PathPosition(0.0, 0.0, 0.0, 0.0, np.zeros(1))
    next_place(curve, start, Reading(1.0, state_at(curve, 1.0)[0]), np.zeros(1, bool), 1e-4, 1.0)
    brake(("joint",), curve, Limits(*np.ones((6, 1))), 1.0, 2.0)
