"""Two demo arms on a lift, with no ROS: the real supervisor and executions, on simulated controllers with a clock."""

import asyncio
import contextlib
import functools
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import komo_ros as komo
from komo_ros.common.errors import Failure
from komo_ros.description.model import Controller
from komo_ros.execution.commands import serving
from komo_ros.execution.events import StopRobot
from komo_ros.execution.execution import Clocks, Execution
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.execution.simulated import PERIOD, Points, SimulatedController
from komo_ros.execution.stop import StopReason
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import failed
from komo_ros.supervisor import reservations
from komo_ros.supervisor.admission import Admission
from komo_ros.supervisor.arbiter import Arbiter
from komo_ros.supervisor.leases import Leases
from komo_ros.supervisor.path_monitor import PathMonitor
from komo_ros.supervisor.request import ActiveRequest, PlannerCache, ResolvedRequest
from komo_ros.supervisor.sequence_runner import SequenceRunner

from support.histories import TOLERANCES
from support.oracle import referee

from problems.cells import ROBOTS, described  # isort: skip  (it needs what the oracle has asked for)

GROUPS = ("left_arm", "right_arm", "left_gripper", "right_gripper", "lift")
# For each place, joint1 of the left arm and joint2; the right arm mirrors it. Both hands have one place in the middle.
PLACES = {
    "home": (0.0, 0.2),
    "out": (0.9, 0.3),
    "back": (2.0, 0.3),
    "middle": (-0.9, 0.5),
    "across": (-2.2, 0.3),  # behind the middle, and past it on the direct way
}
_LIFT = """<link name="ground"/><joint name="lift" type="prismatic"><parent link="ground"/><child link="floor"/>
    <axis xyz="0 0 1"/><limit lower="-0.3" upper="0.3" velocity="0.3" effort="5000"/></joint></robot>"""


def place(side, name, turn=0.0):
    swing, lean = PLACES[name]
    values = ((swing + turn) * (1 if side == "left" else -1), lean, 0, 1.8 - lean, 0, np.pi - 1.8, 0)
    return {f"{side}_joint{k}": float(value) for k, value in enumerate(values, 1)}


def until(condition):
    deadline = time.monotonic() + 40
    while not (value := condition()):
        assert time.monotonic() < deadline, "what was awaited did not happen"
        time.sleep(0.002)
    return value


@functools.cache
def robot():
    """Return the planners, and the referee's own description."""
    with tempfile.TemporaryDirectory() as folder:
        entry = ROBOTS["two_arms"](Path(folder)).entry
        for key, more in (("urdf", _LIFT), ("srdf", '<group name="lift"><joint name="lift"/></group></robot>')):
            (path := Path(entry[key])).write_text(path.read_text().replace("</robot>", more))
        loaded = komo.load_robot(entry["urdf"], entry["srdf"], entry["joint_limits"])
        parameters = Parameters().updated({"deadline": 120}, "test")
        planners = PlannerCache(komo.Planner(loaded, "left_arm", parameters), lambda: parameters)
        reservations.warm_up(planners.default)
        return planners, described(entry)


class Drive:
    """A controller on a topic."""

    answers = False

    def __init__(self, controller, state, now):
        self.controller, self.pace = controller, 1.0
        self.simulated = SimulatedController([state[name] for name in controller.joints], now)

    def send(self, t, stamp, execution=None):
        self.simulated.accept(Points(stamp, t.times, np.stack([t.positions, t.velocities, t.accelerations], 1)))

    def hold(self, near):
        self.simulated.hold()


class Run:
    """An `ExecutionHandle`."""

    def __init__(self, cell, execution, on_progress):
        self._cell, self.execution, self._on_progress = cell, execution, on_progress
        self.snapshot, self.done = execution.snapshot(), threading.Event()

    def tell(self, event):
        with self._cell.lock:
            self.execution.tick(event)
            self.snapshot = self.execution.snapshot()
            self._on_progress(self.snapshot)
            if self.snapshot.result:
                self.done.set()


class Queue:
    """A `Worker`, and a `PlanningQueue`."""

    def __init__(self, cell):
        self.submit = cell.threads.enter_context(ThreadPoolExecutor(1)).submit

    def run(self, work, active=None):
        return asyncio.wrap_future(self.submit(work))


class Goal:
    """One request, with how often it was planned and all whom it has waited for."""

    def __init__(self):
        self.active, self.plans, self.waited_for, self.answer, self.moved = ActiveRequest(), 0, set(), None, None
        self.active.on_milestone = lambda: self.waited_for.update(filter(None, [self.active.waiting_for]))

    def result(self, status=komo.Status.SUCCESS, words=""):
        result = self.answer.result(40)
        assert status in (None, result.status) and words in result.message, (result.status, result.message)
        return result

    def waits(self, whom):
        until(lambda: whom in self.active.waiting_for or self.answer.done())
        assert self.active.progress.phase == "wait" and not self.answer.done(), self.result(None).message


class Cell:
    """Its clock runs as fast as it can. `on_cycle` is called in each cycle, and `track` records the states."""

    def __init__(self, start=(), scene=None, groups=GROUPS, lag_tolerance=1e9):
        self.planners, self.description = robot()
        self.state = dict.fromkeys(self.planners.default.robot.group_joints(), 0.0)
        self.state |= place("left", "home") | place("right", "home") | dict(start)
        self.scene, self.time, self.lock, self.threads = (
            scene or komo.Scene(),
            100.0,
            threading.RLock(),
            contextlib.ExitStack(),
        )
        self.controllers = [Controller(group, tuple(self.planners.joints_of(group))) for group in groups]
        self.drives = {each.name: Drive(each, self.state, self.time) for each in self.controllers}
        self.tolerances, self.runs, self.track = TOLERANCES._replace(lag_tolerance=lag_tolerance), [], []
        self.on_cycle, self.at_once, self._ends = lambda: None, set(), False
        self.holds_clock = lambda: False
        leases = Leases(reservations.WholeRobot(self.planners.default), lambda: self.controllers, self, lambda: 0.01)
        self.admission = admission = Admission(leases, self, self)
        self.monitor = PathMonitor(admission, self, Queue(self), lambda: 0.01)
        sequences = SequenceRunner(self.planners, admission, self.monitor, self, lambda: self.time, lambda: 1.0)
        self.arbiter = Arbiter(self.planners, admission, self.monitor, sequences, Queue(self), lambda: Queue(self))
        self._clients = self.threads.enter_context(ThreadPoolExecutor(8))

    def __enter__(self):
        self._clock = ThreadPoolExecutor(1)
        self._ticking = self._clock.submit(self._tick)
        return self

    def __exit__(self, error, *_):
        self.arbiter.stop("the test is over")
        for drive in self.drives.values():
            drive.pace = 1.0
        until(lambda: not self.arbiter.executing or self._ticking.done())
        self._ends = True
        self._ticking.result()
        self._clock.shutdown()
        self.threads.close()
        assert error or self.clearance() > 0

    def _tick(self):
        while not self._ends:
            until(lambda: not self.holds_clock())
            with self.lock:
                self.time += PERIOD
                before, state, moving = self.state, dict(self.state), []
                for name, drive in self.drives.items():
                    simulated = drive.simulated
                    simulated.speed_scaling += np.clip(drive.pace - simulated.speed_scaling, -0.03, 0.03)
                    simulated.advance(self.time)
                    state |= zip(drive.controller.joints, simulated.position.tolist(), strict=True)
                    moving += [name] * any(abs(state[j] - before[j]) > 1e-6 for j in drive.controller.joints)
                self.state, self.runs = state, [run for run in self.runs if not run.done.is_set()]
                if moving or not self.track:
                    self.track.append((self.scene, state))
                    self.at_once.add(frozenset(moving))
                for run in self.runs:
                    run.execution.read(self.time, self.time, state)
                    run.tell(None)
                self.on_cycle()
            time.sleep(0.0005 if moving else 0.002)

    def clearance(self):
        """Return the least distance of any pair in the recorded states, by Pinocchio and Coal, if under 5 cm."""
        least = np.inf
        for scene in {id(scene): scene for scene, _ in self.track}.values():
            states = [state for own, state in self.track if own is scene]
            columns = {name: np.array([state[name] for state in states]) for name in self.state}
            least = min(least, referee.Snapshots(self.description, scene, columns, list(columns)).clearance(0.05))
        return least

    def moved_at_once(self, *groups):
        return any({*groups} <= moving for moving in self.at_once)

    def is_at(self, joints):
        return all(abs(self.state[name] - value) < 0.01 for name, value in joints.items())

    # What the supervisor needs of a node.

    def outside(self, joint_names):
        return {name: value for name, value in self.state.items() if name not in joint_names}

    def current_and_pending(self):
        return (scene := self.scene), scene

    def change(self, changed):
        with self.lock:
            self.scene = changed(self.scene)

    def look_for(self, calls):
        assert not calls

    def wait_until_ready(self, group, trajectory, active):
        return tuple(serving(self.controllers, trajectory))

    def wait_for_rest(self, group, active):
        before, then = self.state, self.time
        until(lambda: self.time > then + 0.1)
        if any(abs(self.state[name] - before[name]) > 1e-6 for name in group.joint_names):
            raise Failure(komo.Status.EXECUTION_FAILED, "the robot is not seen to rest")

    def begin(self, order, active, on_progress):
        active.check()
        with self.lock:
            drives, readings = (
                [self.drives[each.name] for each in order.controllers],
                JointStateBuffer(order.group.joint_names, order.group.wraps),
            )
            for back in range(20, -1, -1):
                readings.add(self.time - back * PERIOD, self.time - back * PERIOD, self.state)
            clocks = Clocks(lambda: self.time, lambda: self.time, lambda _: None)
            execution = Execution(order, self.outside(order.group.joint_names), drives, clocks)
            execution.begin(lambda: readings, self.tolerances)
            self.runs.append(run := Run(self, execution, on_progress))
        active.on_cancel = lambda: run.tell(StopRobot(StopReason.CANCELLED, active.cancel_reason))
        if active.event.is_set():
            active.on_cancel()
        return run

    # What a client does.

    def send(self, group, goal=None, *, replans=False, **fields):
        """Send a goal, joint values or a `sequence`. Goals come in the order of the calls."""
        sent, planner, has_come = Goal(), self.planners.named(group), threading.Event()
        goal = komo.JointGoal(goal) if isinstance(goal, dict) else goal
        groups = [step.group or group for step in fields.get("sequence", ()) if isinstance(step, komo.Move)]

        def make_plan(promised):
            has_come.set()
            sent.plans += 1
            request = komo.Request(self.state | promised, goal, scene=self.scene, **fields)
            return ResolvedRequest(planner, request), planner.plan(request, cancel=sent.active.event)

        async def serve():
            try:
                with self.arbiter.reserved(sent.active, self.planners.joints_of(*groups or [group])) as lease:
                    sent.moved = await self.arbiter.execute(lease, make_plan, replans=replans)
                    return sent.moved.result
            except komo.KomoError as error:
                return failed(error)
            finally:
                has_come.set()

        sent.answer = self._clients.submit(lambda: asyncio.run(serve()))
        has_come.wait()
        return sent

    def go(self, side, name, **fields):
        return self.send(f"{side}_arm", place(side, name), **fields)

    def pause(self, group):
        """Have a controller pause dead, as at a protective stop."""
        with self.lock:
            self.drives[group].pace = self.drives[group].simulated.speed_scaling = 0.0

    def pause_when(self, group, condition):
        """Pause in the first cycle that meets a condition."""

        def pause():
            if condition(self.state):
                self.on_cycle = lambda: None
                self.pause(group)

        self.on_cycle = pause

    def is_paused(self, group):
        return self.drives[group].simulated.speed_scaling == 0.0
