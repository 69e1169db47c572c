"""Seeded histories of an arm on a controller that misbehaves, played through an executor and judged from outside."""

import heapq
import itertools
from dataclasses import dataclass, field

import numpy as np

import komo_ros as komo
from komo_ros import Status
from komo_ros.execution.commands import HOLD, HOLD_TIME, Command
from komo_ros.execution.executor import TrajectoryExecutor
from komo_ros.execution.progress import JointStateBuffer, short_way
from komo_ros.execution.simulated import PERIOD, Points, SimulatedController
from komo_ros.execution.stop import StopReason, Tolerances
from komo_ros.kinematics.kinematics import Limits
from komo_ros.ros.base.declarations import CHANGEABLE
from komo_ros.validation.validator import limit_violation

NAMES = ("wrist", "elbow", "slide")
WRAPS = np.array([True, False, False])
LIMITS = Limits(
    *np.array([[-np.inf] * 3, [np.inf] * 3, [2.5, 2, 0.5], [12, 6, 2], [np.inf, 500, np.inf], [np.inf] * 3])
)
TOLERANCES = Tolerances(*(CHANGEABLE[name].default for name in Tolerances._fields))
CYCLE = PERIOD
JUMP = 0.02  # radians; less than the arm moves in one cycle at full speed
BALL = 0.03  # the radius of an obstacle in joint space


def through(points, velocity=(0, 0, 0), acceleration=(0, 0, 0), slower=1.0):
    """The quickest even timing of some points that keeps the limits, or None."""
    points = np.array(points, float)
    for step in 0.1 * 1.15 ** np.arange(30):
        step, rows = round(step * slower, 9), np.zeros((2, *points.shape))
        rows[0, 1:-1] = (points[2:] - points[:-2]) / (2 * step)
        rows[:, 0] = velocity, acceleration
        trajectory = komo.Trajectory(NAMES, np.arange(len(points)) * step, points, *rows)
        if not limit_violation(trajectory, LIMITS):
            return trajectory
    return None


def motions(count=60):
    """Long, short and slow ones, those that pause, and those that come back the way they went. Most cross pi."""
    random = np.random.default_rng(0)
    for kind in itertools.islice(itertools.cycle(["long", "long", "long", "short", "slow", "pause", "back"]), count):
        size = {"short": 0.003, "slow": 0.08}.get(kind, 0.5) * np.array([1, 0.6, 0.15])
        steps = size * (random.choice([-1, 1], 3) + random.normal(0, 0.4, (random.integers(2, 5), 3)))
        points = np.cumsum([[np.pi - steps[0, 0], 0.3, 0.1], *steps], axis=0)
        if kind == "pause":
            points = [points[0], *[points[1]] * 4, points[2]]
        if kind == "back":
            points = [*points[:3], points[1], points[0]]
        yield through(points, slower=4.0 if kind == "slow" else 1.0)


@dataclass
class History:
    """Times are seconds after the start is sent."""

    trajectory: komo.Trajectory
    seed: int = 0
    paces: list = field(default_factory=lambda: [(-9.0, 1.0)])  # the speed slider, from each time on
    command_delay: float = 0.0
    state_delay: float = 0.0
    servo_lag: int = 0  # cycles
    every: int = 1  # cycles between two readings
    noise: float = 0.0
    clock_offset: float = 0.0
    wrapped: bool = False
    action: bool = False
    replacement: str = "stamp"
    max_points: int = 0
    phases: tuple = (0.0, 0.0)  # seconds into a cycle at which the start, and all later commands, are decided
    lost: tuple = ()  # commands by number; the start is 0
    gap: tuple = (0.0, 0.0)
    inactive: tuple = (0.0, 0.0)
    frozen_at: float = np.inf  # a simulator pauses: no clock, no readings
    cancel_at: float = np.inf
    obstacle: tuple | None = None  # when it appears, and at which share of the trajectory
    replan_time: float | None = None


def draw(seed, trajectories):
    random = np.random.default_rng(seed)

    def rng(share):
        return bool(random.random() < share)

    def delay():
        return random.choice([0.0, random.uniform(0, 0.03), random.uniform(0, 0.5)], p=[0.55, 0.3, 0.15])

    pace = 1.0 if rng(0.35) else random.uniform(0.1, 1)
    history = History(trajectories[seed % len(trajectories)], seed, [(-9.0, pace)], delay(), delay())
    span = history.trajectory.duration / pace + history.command_delay

    def moment():
        return random.uniform(0, 1.05 * span)

    history.every, history.noise = random.choice([1, 1, 1, 2, 5]), random.choice([0, 0, 2e-5, 2e-4])
    history.clock_offset, history.wrapped, history.action = random.choice([0, 0, -0.3, 7]), rng(0.5), rng(0.5)
    history.servo_lag = random.choice([0, 0, 0, 3])
    history.paces += [(t, random.uniform(0.1, 1)) for t in sorted(moment() for _ in range(random.choice([0, 0, 1, 3])))]
    if rng(0.15):
        t = moment()
        history.paces = sorted([*history.paces, (t, 0.0), (t + random.choice([0.3, 3.0]), pace)])
    if rng(0.2):
        history.gap = (t := moment()), t + random.choice([0.1, 0.55, 2.0])
    if rng(0.1):
        history.inactive = (t := moment() if rng(0.7) else -1.0), t + random.uniform(0.05, 3)
    if rng(0.25) and not history.action:
        history.lost = [(0,), (1,), (1,), (1, 2), (2,)][random.integers(5)]
    history.frozen_at = moment() if rng(0.1) else np.inf
    history.cancel_at = moment() if rng(0.45) else np.inf
    if rng(0.45):
        history.obstacle = 0.6 * moment(), random.uniform(0.3, 1)
        history.replan_time = random.choice([0.0, 0.02, 0.3]) if rng(0.5) else None
    history.replacement, history.phases = random.choice(["stamp", "blend"]), random.uniform(0, CYCLE, 2)
    return history


class Play:
    """Plays a history. `faults` then says what went wrong, by kind."""

    def __init__(self, history, make=TrajectoryExecutor):
        self.history, self.make, self.random = history, make, np.random.default_rng(history.seed)
        self.time, self.faults, self.sent, self.largest_jump = -0.8, {}, [], 0.0
        self.controller = SimulatedController(history.trajectory.positions[0], self.stamp())
        self.controller.speed_scaling = history.paces[0][1]
        self.controller.replacement, self.controller.max_points = history.replacement, history.max_points
        self.readings, self.executor, self.events, self.order = (
            JointStateBuffer(NAMES, WRAPS),
            None,
            [],
            itertools.count(),
        )
        self.track = [self.controller.position] * 4
        self.ball = self.checked = self.asked = self.goal = None
        self.avoidable = False
        self.run()

    def stamp(self):
        return 100.0 + self.time

    def now(self):
        return self.stamp() + self.history.clock_offset

    def deciding(self):
        """The executor's time, a part of a cycle after the readings have come."""
        return self.now() + self.phase()

    def phase(self):
        return self.history.phases[min(len(self.sent), 1)]

    def later(self, delay, work):
        heapq.heappush(self.events, (self.time + delay, next(self.order), work))

    def send(self, command):
        history, number, phase, points = self.history, len(self.sent), self.phase(), None
        if command is not HOLD:
            t, stamp, place = command.trajectory, 0.0, 0.0
            if splice := command.splice:
                phase += splice.wait((now := self.now() - self.executor.clock_offset) + phase)
                stamp, place = splice.start(now + phase)
            points = Points(stamp, t.times - place, np.stack([t.positions, t.velocities, t.accelerations], 1))
        self.sent.append(command)
        if command is not HOLD and (fault := limit_violation(command.trajectory, LIMITS)):
            self.faults["limit"] = fault
        if number not in history.lost:
            self.later(phase + history.command_delay, lambda: self.arrive(points, number))

    def arrive(self, points, number):
        controller, history = self.controller, self.history
        (before, speed), holds = controller.command, points is None
        arm = [*self.track[-4:], before][-1 - history.servo_lag]
        if holds and history.action:
            controller.hold()
            self.goal = None
            return
        if holds:
            points = Points(0.0, np.array([HOLD_TIME]), self.readings.recent[-1].positions[None, None])
        refused = controller.accept(points)
        if history.action:
            self.goal = None if refused else number
            if number == 0:
                accepted = self.now() - self.time + self.began + history.command_delay + history.state_delay
                self.later(history.state_delay, lambda: self.executor.answered(accepted))
            if refused:
                self.tell_failure()
        if holds:  # a blending controller holds at its own clock, which is an unscaled cycle behind the arm
            back = CYCLE * LIMITS.velocity * (history.replacement == "blend")
            if (np.abs(controller.command[0] - controller.position) > back + 1e-6).any():
                self.faults["jump"] = f"hold {number} moves the arm"
            return
        # A command may take over anywhere from where the controller wants the arm to where the arm lags.
        jump = min(np.abs(controller.command[0] - at).max() for at in np.linspace(before, arm, 12))
        if number:  # at any pace, the start moves on by a whole period
            self.largest_jump = max(self.largest_jump, np.abs(controller.command[0] - before).max())
        if jump > JUMP:
            self.faults["jump"] = f"command {number} jumps by {jump:.3g}"
        # Another place on the curve has another speed, by as much as the acceleration makes it.
        # On a topic, servo lag passes for transit. A blending controller waits that out from the arm's own state.
        after = controller.command[1]
        waits = history.replacement == "blend" and history.servo_lag and not history.action
        if not waits and (np.abs(after - speed) > 0.04 * LIMITS.acceleration * (1 + history.servo_lag / 3)).any():
            self.faults["speed"] = f"command {number} changes the speed at once, from {speed} to {after}"

    def tell_failure(self):
        self.later(
            self.history.state_delay, lambda: self.executor.stop(StopReason.CONTROLLER_FAILED, "no", abruptly=True)
        )

    def cycle(self, count):
        history, controller = self.history, self.controller
        self.time += CYCLE
        wanted = next(pace for t, pace in reversed(history.paces) if t <= self.time)
        controller.speed_scaling += np.clip(
            wanted - controller.speed_scaling, -3 * CYCLE, 3 * CYCLE
        )  # as fast as the joints can follow
        controller.active = not history.inactive[0] < self.time < history.inactive[1]
        controller.advance(self.stamp())
        self.track.append(controller.position)
        if self.goal is not None and not controller.running:
            ended, self.goal = self.goal, None
            if controller.active:
                self.later(history.state_delay, lambda: ended == len(self.sent) - 1 and self.executor.finished())
            else:
                self.tell_failure()
        if count % history.every == 0 and not history.gap[0] < self.time < history.gap[1]:
            q = self.track[-1 - history.servo_lag] + (self.random.normal(0, history.noise, 3) if history.noise else 0)
            q, stamp = short_way(q, WRAPS) if history.wrapped else q, self.stamp()
            self.later(history.state_delay, lambda: self.hear(stamp, q))
        if self.goal is not None and count % 5 == 0:
            said = controller.reference, self.track[-1 - history.servo_lag]
            self.later(history.state_delay, lambda: self.executor.progress.feedback(*said))
        while self.events and self.events[0][0] <= self.time + 1e-9:
            heapq.heappop(self.events)[2]()

    def hear(self, stamp, q):
        if (
            reading := self.readings.add(stamp, self.now(), dict(zip(NAMES, q.tolist(), strict=True)))
        ) and self.executor:
            self.executor.read(reading)

    def monitor(self):
        """Do as the node does: check the rest of each new trajectory, and replan if asked."""
        history, executor = self.history, self.executor
        if (trajectory := executor.progress.trajectory) is not self.checked:
            times = np.arange(executor.progress.position.low, trajectory.duration, 0.002)
            hits = times[np.linalg.norm(trajectory.sample(times) - self.ball, axis=1) < BALL + 0.006]
            if len(hits):
                executor.path_blocked(self.deciding(), hits[0], "ball")
            if self.checked is None:  # no planner can help if the arm gets there before two repeats of a command do
                delays = history.command_delay + history.state_delay + (history.every + history.servo_lag) * CYCLE
                blind = executor.progress.position.stamp < self.stamp() - history.state_delay - 0.06
                self.blocked = bool(len(hits))
                self.avoidable = len(hits) and not blind and hits[0] > executor.progress.position.high + delays + 0.12
            self.checked = trajectory
        if (prefix := executor.prefix) is not None and prefix is not self.asked:
            self.asked, q, end = prefix, prefix.positions[-1], history.trajectory.positions[-1]
            aside = self.ball + 0.3 * np.cross(way := end - q, [0, 0, 1]) / max(np.linalg.norm(way), 1e-9)
            plan = through([q, aside, end], prefix.velocities[-1], prefix.accelerations[-1])
            self.later(history.replan_time, lambda: executor.replanned(prefix, plan, "none"))

    def run(self):
        history, cycles = self.history, itertools.count()
        while self.time < 0:
            self.cycle(next(cycles))
        trajectory = history.trajectory
        self.executor = executor = self.make(
            trajectory, LIMITS, self.readings, TOLERANCES, self.deciding(), answers=history.action,
            replans=history.replan_time is not None, replaces=history.replacement != "reject",
            max_points=history.max_points,
        )  # fmt: skip
        self.began = self.time + self.phase()
        self.send(getattr(executor, "start", Command(trajectory)))
        while executor.result is None and self.time < 200:
            self.cycle(next(cycles))
            if self.time >= history.cancel_at:
                executor.stop(StopReason.CANCELLED, "cancelled")
            if history.obstacle and self.time >= history.obstacle[0]:
                self.ball = (
                    trajectory.sample(history.obstacle[1] * trajectory.duration) if self.ball is None else self.ball
                )
                self.monitor()
            for _ in range(200 if 0 <= self.time - history.frozen_at < CYCLE else 1):
                if command := executor.step(self.deciding()):
                    self.send(command)
        self.result, self.ended = executor.result, len(self.track) - 1 - history.servo_lag
        # Whatever was in flight arrives, and whatever held the arm back lets go.
        history.paces, history.inactive, self.executor = [(-9.0, 1.0)], (0.0, 0.0), _Deaf()
        for _ in range(80):
            self.cycle(next(cycles))
        self.executor = executor
        self.judge()

    def judge(self):
        track, trajectory, status = np.array(self.track), self.history.trajectory, self.result and self.result.status
        if self.result is None or "NOT SEEN" in self.result.message:
            self.faults["unverified"] = self.result
        after = np.abs(track[self.ended :] - track[self.ended]).max()
        if after > (TOLERANCES.arrival_tolerance if status == Status.SUCCESS else 1e-3 + 5 * self.history.noise):
            self.faults["moves on"] = f"it moves by {after:.3g} after '{self.result}'"
        if status == Status.SUCCESS:
            left, way = np.abs(track[self.ended] - trajectory.positions[-1]).max(), np.ptp(track, axis=0).max()
            if left > TOLERANCES.arrival_tolerance + 5 * self.history.noise or (not way and not self.history.noise):
                self.faults["false success"] = f"it is {left:.3g} from the goal, and moved by {way:.3g}"
            if not self.executor.replan_count and way < np.ptp(trajectory.positions, axis=0).max() - 0.03:
                self.faults["false success"] = "it left out a part"
            if self.ball is not None and self.blocked and not self.executor.replan_count:
                self.faults["blocked"] = "it was let arrive"
        if self.avoidable:
            since = track[4 + round((self.history.obstacle[0] + 0.8) / CYCLE) :]
            if np.linalg.norm(since - self.ball, axis=1).min() < BALL:
                self.faults["blocked"] = "it ran into the obstacle"


class _Deaf:
    progress = property(lambda self: self)

    def __getattr__(self, _):
        return lambda *_, **__: None
