"""When the arm is stopped, has arrived, or changes to a new plan: decided from joint states and events alone."""

import numpy as np

from komo_ros.common.arrays import Array, read_only
from komo_ros.common.errors import Status
from komo_ros.execution.commands import Command, DynamicsAt
from komo_ros.execution.progress import (
    JointStateBuffer,
    PathPosition,
    ProgressEstimator,
    Reading,
    next_position,
    short_way,
)
from komo_ros.execution.stop import ExecutionResult, Stop, StopReason, Tolerances, brake_at, may_reach
from komo_ros.execution.tuning import TUNING
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import Limits
from komo_ros.kinematics.tree import BODY, MASS
from komo_ros.timing.braking import brake
from komo_ros.trajectory.trajectory import Trajectory, curve_of, followed_by, state_at, sub_trajectory, too_many_points


def worst(names: tuple[str, ...], errors: Array) -> str:
    """Name the joint with the largest error."""
    return f"'{names[int(np.abs(errors).argmax())]}' is {np.abs(errors).max():.3g}"


def _leaves_room(progress: ProgressEstimator, begin: float, blocked: float) -> bool:
    """Return whether a brake that begins at the path parameter `begin` ends well before `blocked`."""
    stop = brake_at(progress, begin, begin)
    return stop is not None and stop.s[-1] + TUNING.brake_room < blocked


def _replan_prefix(progress: ProgressEstimator, now: float, blocked: float) -> Trajectory | None:
    """Return the trajectory up to where a new plan should begin: late enough to plan, and early enough to brake."""
    earliest = progress.position.high + progress.dead_time(now) + 2 * TUNING.send_time
    time = min((blocked - earliest) / 4, TUNING.max_replan_time)
    while time >= TUNING.min_replan_time:
        prefix = sub_trajectory(progress.trajectory, 0.0, earliest + time)
        if _leaves_room(progress, prefix.times[-1], blocked):
            return prefix
        time /= 2
    return None


class ReplacedTrajectory:
    """The old trajectory after a replan, which the controller may still be running until readings show otherwise.

    The new one departs from it at the path parameter `replan_start`.
    """

    def __init__(self, progress: ProgressEstimator, replan_start: float, blocked: float) -> None:
        self._progress, self._curve, self._position = progress, progress.curve, progress.position
        self.replan_start, self._blocked = replan_start, blocked
        self.was_left = self.was_kept = False

    def read(self, reading: Reading) -> None:
        """Compare both curves with a reading that the estimator has taken."""
        progress = self._progress
        self._position = progress.position_on(self._curve, self._position, reading)
        old, new = (float(np.linalg.norm(position.error)) for position in (self._position, progress.position))
        self.was_left, self.was_kept = (
            worse > 2 * better + TUNING.curve_margin + 2 * progress.margin for worse, better in ((old, new), (new, old))
        )

    def blocked_on_new(self) -> float:
        """Return the path parameter on the new curve at which the old one, run instead, would be at the obstacle."""
        return self._blocked - (self._position.high - self._progress.position.high)


class TrajectoryExecutor:
    """Send `Command(trajectory)` at `now`, pass on what happens, and call `step` often, until there is a `result`.

    It has no clock: each `now` is the caller's. `answers` says that the controller reports when it has finished, and
    `timed` that it keeps to the trajectory's times or is slower. `split` says that several controllers share the
    joints. With `replans`, an obstacle may set `prefix` to the part of the trajectory after which a new plan is wanted.
    Unless the controller `replaces` a running trajectory, each stop is a hold. It is sent no more than `max_points`.
    A brake keeps the effort limits that `dynamics_at` gives where it begins.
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
        dynamics_at: DynamicsAt = lambda _: None,
    ) -> None:
        self._tolerances, self._answers, self._replans = tolerances, answers, replans
        self._replaces, self._max_points = replaces, max_points
        self.clock_offset = readings.clock_offset()  # of `now` from the estimator's clock, which splices are on
        self.progress = ProgressEstimator(
            trajectory, limits, readings, now - self.clock_offset, timed, split, dynamics_at
        )
        self.prefix: Trajectory | None = None
        self.replan_count = 0
        self._new_plan: Trajectory | None = None
        self._replaced: ReplacedTrajectory | None = None
        self._stop: Stop | None = None
        self._arrived: ExecutionResult | None = None
        self._finished, self._pressing = False, False
        self._blocked, self._blocked_why = np.inf, ""
        self._steps, self._steps_until = np.zeros(len(readings.names)), -np.inf
        self._measure_end()

    @property
    def result(self) -> ExecutionResult | None:
        """How it ended, once it has."""
        result = self._arrived or (self._stop.result if self._stop else None)
        if result is None or (step := self._steps.max()) <= TUNING.reported_step + 3 * self.progress.margin:
            return result
        joint = self.progress.readings.names[self._steps.argmax()]
        return result._replace(message=f"{result.message} ('{joint}' stepped by {step:.2g} as a command took over)")

    @property
    def stopping(self) -> bool:
        """Whether a stop has been decided."""
        return self._stop is not None

    def stop(self, reason: StopReason, why: str, *, abruptly: bool = False) -> None:
        """Bring the arm to rest; if `abruptly`, by a hold. Every stop comes through here. The first reason stands."""
        status = Status.CANCELLED if reason is StopReason.CANCELLED else Status.EXECUTION_FAILED
        cause = ExecutionResult(status, why, reason)
        self._stop = self._stop or Stop(self.progress, self._tolerances, cause, self._max_points)
        self.prefix = None
        if abruptly or not self._replaces:
            self._stop.escalate()

    def give_up(self, why: str) -> None:
        """End a stop that cannot be waited for. The next step gives one last `HOLD`."""
        if self._stop is not None:
            self._stop.give_up(why)

    def read(self, reading: Reading) -> None:
        """Take a reading that was just added to the buffer."""
        self.progress.read(reading)
        if reading.stamp <= self._steps_until:
            self._steps = np.maximum(self._steps, self.progress.readings.step(self.progress.limits.acceleration))
        if self._replaced is not None:
            self._replaced.read(reading)

    def answered(self, now: float) -> None:
        """Every controller has accepted or rejected the first command."""
        self.progress.transit = now - self.clock_offset - self.progress.sent

    def finished(self, *, pressing: bool = False) -> None:
        """Every controller says that the last trajectory is done; with `pressing`, a gripper against an object."""
        self._finished, self._pressing = True, pressing

    def path_blocked(self, now: float, s: float, why: str) -> None:
        """The running trajectory is not free from the path parameter `s` on. Ask for a new plan, or stop."""
        self._blocked, self._blocked_why = min(self._blocked, s), f"the rest of the path is blocked: {why}"
        if self._replans and not self.stopping and self._replaced is None:
            self.prefix = self.prefix or _replan_prefix(self.progress, now - self.clock_offset, self._blocked)
            if self.prefix is not None and _leaves_room(self.progress, self.prefix.times[-1], self._blocked):
                return
        self.stop(StopReason.PATH_BLOCKED, self._blocked_why + "; it is too near to replan" * self._replans)

    def replanned(self, prefix: Trajectory, plan: Trajectory | None, why_not: str = "") -> None:
        """Take the answer to a `prefix`: a plan from the state that it ends in, or why there is none."""
        if prefix is not self.prefix:
            return
        self._new_plan = None if plan is None else followed_by(prefix, plan)
        if self._new_plan is None or (why_not := too_many_points(len(self._new_plan.times), self._max_points)):
            self.stop(StopReason.PATH_BLOCKED, f"{self._blocked_why}; replanning failed: {why_not}")

    def step(self, now: float) -> Command | None:
        """Return what to send to the controller now, if anything."""
        now -= self.clock_offset
        if self.result is not None:
            return None
        if self._replaced is not None:
            self._check_replaced(self._replaced, now)
        if self._stop is None:
            self._check_tracking(now)
        command = None if self.prefix is None else self._change_plan(self.prefix, now)
        if command is None and self._stop is not None:
            command = self._stop.step(now, self._blocked)
        if command is not None and command.splice is not None:
            self._steps_until = now + self.progress.dead_time(now) + TUNING.step_window
        return command

    def _check_tracking(self, now: float) -> None:
        """Stop an arm that is not measured, is off its path or makes no progress, and notice when it has arrived."""
        progress, tolerances, position = self.progress, self._tolerances, self.progress.position
        trajectory, readings = progress.trajectory, progress.readings
        if abs(age := now - position.stamp) > tolerances.state_timeout:
            why = f"the robot's state is stale: the last came {age:.3g} s ago"
            self.stop(StopReason.STALE_STATE, why, abruptly=True)
            return
        if np.abs(position.error).max() > tolerances.path_tolerance:
            off = worst(trajectory.joint_names, position.error)
            why = f"the robot strayed: at {position.s:.2f} s of its path, {off} from it"
            self.stop(StopReason.OFF_PATH, why, abruptly=True)
            return
        ran = progress.has_moved or self._finished or self._goes_nowhere
        ending = self._pressing or (ran and position.high >= self._near_end)
        if ending:
            left = short_way(readings.recent[-1].positions - trajectory.positions[-1], readings.wraps)
            there = np.abs(left).max() <= tolerances.arrival_tolerance
            done = self._finished if self._answers else position.stamp >= progress.sent + trajectory.duration
            if (there or self._pressing) and done and readings.at_rest(progress.limits.velocity):
                short = f"the gripper presses on something, and {worst(trajectory.joint_names, left)} from the goal"
                message = "the robot has arrived" if there else short
                self._arrived = ExecutionResult(Status.SUCCESS, message, StopReason.ARRIVED)
                return
        grace = TUNING.settle_time * ending if progress.timed else TUNING.gripper_stall_time
        if progress.stalled_for() <= tolerances.lag_tolerance + grace:
            return
        if not ending:
            why = f"stalled at {position.s:.2f} s of its path" if ran else "did not move; is its controller active?"
        elif there and not done:
            why = "is at the goal, but its controller does not report that it has finished"
        else:
            why = f"did not come to rest at the goal: {worst(trajectory.joint_names, left)} from it"
        self.stop(StopReason.NO_PROGRESS, f"the robot {why}", abruptly=True)

    def _change_plan(self, prefix: Trajectory, now: float) -> Command | None:
        """Send the new plan once it can be spliced in, or stop if the arm is about to pass its start."""
        progress, replan_start = self.progress, float(prefix.times[-1])
        if progress.position.high + progress.dead_time(now) + TUNING.send_time >= replan_start:
            is_late = self._new_plan is None
            why = "no new plan was ready in time" if is_late else "the robot's state is too old to replan"
            self.stop(StopReason.PATH_BLOCKED, f"{self._blocked_why}; {why}")
        elif self._new_plan is not None and (splice := progress.splice(now, self._tolerances.jump_tolerance)):
            self._replaced = ReplacedTrajectory(progress, replan_start, self._blocked)
            progress.follow(self._new_plan)
            self.prefix, self._new_plan, self._blocked, self._finished = None, None, np.inf, False
            self.replan_count += 1
            self._measure_end()
            return Command(sub_trajectory(progress.trajectory, splice.earliest, np.inf), splice)
        return None

    def _check_replaced(self, old: ReplacedTrajectory, now: float) -> None:
        """Stop an arm that may not have taken the new plan."""
        if old.was_left:
            self._replaced = None
        elif old.was_kept or may_reach(self.progress, old.blocked_on_new(), now):
            why = f"{self._blocked_why}; the robot was not seen to take the new path"
            self.stop(StopReason.PATH_BLOCKED, why, abruptly=True)
        elif self._stop is not None and not self._stop.has_begun and may_reach(self.progress, old.replan_start, now):
            self._stop.escalate()  # it is not known which curve a brake should continue

    def _measure_end(self) -> None:
        """Find the path parameter after which the curve stays near its end, and whether it ever leaves the noise."""
        trajectory = self.progress.trajectory
        left = np.abs(trajectory.positions - trajectory.positions[-1]).max(axis=1)
        self._near_end = trajectory.times[left > 2 * self._tolerances.arrival_tolerance].max(initial=0.0)
        self._goes_nowhere = np.linalg.norm(np.ptp(trajectory.positions, axis=0)) <= 3 * self.progress.margin


def warm_up() -> None:
    """Compile the kernels of execution, so that no stop waits for the compiler."""
    rest = np.zeros((2, 1))
    curve = curve_of(Trajectory(("joint",), np.array([0.0, 4.0]), np.array([[0.0], [1.0]]), rest, rest))
    start = PathPosition(0.0, 0.0, 0.0, 0.0, np.zeros(1))
    next_position(curve, start, Reading(1.0, state_at(curve, 1.0)[0]), np.zeros(1, bool), 1e-4, 1.0)
    weightless = Dynamics(read_only(np.zeros(1, BODY)), np.zeros(1, MASS), np.zeros(3), np.ones(1))
    brake(("joint",), curve, Limits(*np.ones((6, 1))), 1.0, 2.0, weightless)
