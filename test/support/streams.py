"""The servo's stream on a simulated controller, with no ROS and no real time: messages are late, lost and jittered."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

import komo_ros as komo
from komo_ros.description.model import Controller
from komo_ros.execution.commands import HOLD_TIME, controlled_group
from komo_ros.execution.execution import Clocks
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.execution.simulated import PERIOD, Points, SimulatedController
from komo_ros.supervisor.servo_scene import SceneNews
from komo_ros.supervisor.servo_stream import ServoStream, StreamedRobot, StreamSettings

from support import LEFT

SETTINGS = StreamSettings(
    servo_timeout=0.2, servo_lead=0.04, servo_lag=0.15, arrival_tolerance=0.01, path_tolerance=0.05, state_timeout=0.3
)


class Troubles(NamedTuple):
    """Shares of all messages or ticks, and seconds."""

    loss: float = 0.0
    transit: float = 0.001  # at most
    late_ticks: float = 0.0
    slow_steps: float = 0.0
    state_delay: float = 0.0
    skew: float = 0.0  # by which the controller's clock is ahead


class StreamedArm:
    """`track` has the arm's position in each cycle. The node and the controller share the `clock`."""

    def __init__(self, planner, troubles=None, seed=0, scene=None, start=LEFT, settings=SETTINGS):
        self.troubles, self.random, self.names = (
            troubles or Troubles(),
            np.random.default_rng(seed),
            planner.joint_names,
        )
        self.wall, self.clock, self.is_paused, self.reports_states = 0.0, 100.0, False, True
        self.controller, self.simulated = Controller("arm", self.names, "topic"), SimulatedController(start, 100.0)
        self.track, self.messages, self.holds, self.codes, self.outside = [], [], 0, set(), {"gripper": 0.0}
        self.mangle = lambda points: points
        self._events, self._order, self._arrived, self._last_arrival = [], itertools.count(), [], 0.0
        group = controlled_group(planner.robot, planner.kinematics)
        self.stream, self._readings = None, JointStateBuffer(self.names, group.wraps)
        self._at(self.random.uniform(0, PERIOD), self._cycle)
        self.wait(0.3 + self.troubles.state_delay)

        def make_servo(state, scene):
            return komo.Servo(planner, state, scene, timeout=1e6, go_round=False)

        robot = StreamedRobot(group, [self], self._readings, lambda: dict(self.outside), make_servo)
        clocks = Clocks(self.now, lambda: self.wall, self.wait)
        self.stream = ServoStream(robot, SceneNews(scene or komo.Scene()), settings, clocks)

    def now(self):
        return self.clock

    def _at(self, wall, event):
        heapq.heappush(self._events, (wall, next(self._order), event))

    def wait(self, seconds):
        """Let time pass for the controller alone."""
        end = self.wall + seconds
        while self._events and self._events[0][0] <= end:
            self._pass_to(self._events[0][0])
            heapq.heappop(self._events)[2]()
        self._pass_to(end)

    def _pass_to(self, wall):
        self.clock, self.wall = self.clock + (not self.is_paused) * (wall - self.wall), wall

    def _cycle(self):
        self._at(self.wall + PERIOD, self._cycle)
        if self.is_paused:
            return
        stamp = self.now() + self.troubles.skew
        self.simulated.advance(stamp, PERIOD)
        self.cycle_time = self.wall
        while self._arrived:
            self.simulated.accept(self._arrived.pop(0))
        self.track.append(position := self.simulated.position.copy())
        state = dict(zip(self.names, position, strict=True))
        if self.reports_states:
            read = self.stream.read if self.stream else self._readings.add
            self._at(self.wall + self.troubles.state_delay, lambda: read(stamp, self.now(), state))

    def _send(self, points):
        if self.random.random() >= self.troubles.loss:
            self._last_arrival = max(self._last_arrival, self.wall + self.random.uniform(0, self.troubles.transit))
            self._at(self._last_arrival, lambda: self._arrived.append(points))

    def publish(self, trajectory, stamp):
        rows = np.stack([trajectory.positions, trajectory.velocities, trajectory.accelerations], axis=1)
        self.messages.append(points := Points(stamp, trajectory.times, rows))
        self._send(self.mangle(points))

    def hold(self, near):
        self.holds += 1
        self._send(Points(0.0, np.array([HOLD_TIME]), np.array([[near]])))

    def slide(self, scaling):
        self.simulated.speed_scaling = self.stream.speed_scaling = scaling

    def _slowly(self, target):
        """Stand for a step that loses its core for a while."""
        if self.random.random() < self.troubles.slow_steps:
            self.wait(self.random.choice([0.02, 0.04, 0.1]))
        return target

    def run(self, seconds, target=None):
        """Tick, and renew a target each time. That may be a function of the time."""
        end = self.wall + seconds
        while self.wall < end and self.stream.result is None:
            if target is not None:
                aim = target(self.wall) if callable(target) else target
                self.stream.aim(lambda _, aim=aim: self._slowly(aim), self.now())
            self.stream.tick()
            self.codes.add(self.stream.report.code)
            is_late = self.random.random() < self.troubles.late_ticks
            next_tick = (np.floor(self.wall / PERIOD) + 1) * PERIOD + self.random.uniform(1e-6, 0.002)
            self.wait(next_tick - self.wall + is_late * self.random.choice([0.01, 0.02, 0.04, 0.2]))

    def rates(self, order):
        """Return the largest of each joint's differences of that order, as a velocity or an acceleration."""
        return np.abs(np.diff(self.track, order, axis=0)).max(axis=0) / PERIOD**order

    def rests(self):
        """Return whether the arm stays where it is, whatever the controller still has."""
        self.simulated.speed_scaling, here = 1.0, self.simulated.position.copy()
        self.wait(1.0)
        return np.abs(self.simulated.position - here).max() < 1e-6
