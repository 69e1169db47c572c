"""Running one trajectory: all decisions, from readings and events to commands and an outcome."""

import numpy as np

from komo_ros.common.errors import Status
from komo_ros.execution.detour import Abandoned, leaves_room, up_to_fork
from komo_ros.execution.orders import Command, Outcome, Tolerances
from komo_ros.execution.readings import Reading, Readings, short_way
from komo_ros.execution.start import worst
from komo_ros.execution.stop import LEAD, Stop, may_reach
from komo_ros.execution.tracker import Tracker
from komo_ros.kinematics.kinematics import Limits
from komo_ros.planning.parameters import too_many_points
from komo_ros.safety.curve import followed_by, stretch
from komo_ros.safety.trajectory import Trajectory

_SETTLING = 1.0  # seconds for the arm to come to rest at the end, beyond the lag tolerance
_GRIPPING = 3.0  # seconds for a gripper to decide that it has stalled
_STEP = 0.005  # radians or metres from which on a step at a handover is reported
_SHOWN = 0.1  # seconds after a handover is due in which a step counts as its own
_FAILED = Status.EXECUTION_FAILED


class Follower:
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
        readings: Readings,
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
        self.tracker = Tracker(trajectory, limits, readings, now - self.clock_offset, timed, split)
        self.head: Trajectory | None = None
        self.detours = 0
        self._plan: Trajectory | None = None
        self._abandoned: Abandoned | None = None
        self._stop: Stop | None = None
        self._arrived: Outcome | None = None
        self._finished, self._blocked, self._blocker = False, np.inf, ""
        self._pressing = False
        self._steps, self._steps_until = np.zeros(len(readings.names)), -np.inf
        self._measure_end()

    @property
    def outcome(self) -> Outcome | None:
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
        self._stop = self._stop or Stop(self.tracker, self._tolerances, Outcome(status, why), self._max_points)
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
            self._abandoned = Abandoned(tracker, fork, self._blocked)
            tracker.follow(self._plan)
            self.head, self._plan, self._blocked, self._finished = None, None, np.inf, False
            self.detours += 1
            self._measure_end()
            return Command(stretch(tracker.trajectory, handover.since, np.inf), handover)
        return None

    def _watch_abandoned(self, old: Abandoned, now: float) -> None:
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
                self._arrived = Outcome(Status.SUCCESS, "the robot has arrived" if there else short)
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
