"""Each of the node's two processes is killed or frozen while the arm moves. The other must stop it, and say so."""

import contextlib
import importlib.util
import os
import signal
import time
from pathlib import Path

import pytest
from action_msgs.msg import GoalStatus
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from komo_interfaces.action import MoveTo
from std_msgs.msg import String

from komo_ros import Status

from support import LEFT, RIGHT
from support.cells import KINDS, Cell
from support.rig import PATIENT, endless, expect, state
from support.ros_harness import Domain, until, wait

FAILED = Status.EXECUTION_FAILED
TRUSTING = {"jump_tolerance": 1.0}  # so that a busy machine does not turn the brake into a hold


class Watched(Cell):
    def __init__(self, domain, folder, kind):
        super().__init__(domain, folder, kind, moveit_interface=has_moveit(), **TRUSTING)
        self.diagnostics = self.listen(DiagnosticArray, "/diagnostics")

    def begin(self):
        """Begin a motion that would take half a minute, and return its handle and result once the arm moves."""
        self.diagnostics.clear()
        self.start = self.position()
        sent = self.client.send(MoveTo.Goal(joint_goal=state(RIGHT), execute=True, velocity_scaling=0.03))
        until(lambda: self.position() > self.start + 0.02 or sent[1].done())
        assert not sent[1].done(), sent[1].result()
        return sent

    def await_rest(self):
        def rests():
            here, count = self.position(), len(self.states)
            until(lambda: len(self.states) > count + 20)
            return abs(self.position() - here) < 1e-6

        until(rests)
        assert self.position() < RIGHT[0] - 0.1

    def await_error(self, words):
        """It must be in the log, and in the diagnostics."""
        entries = lambda: [entry for each in self.diagnostics[:] for entry in each.status]  # noqa: E731
        until(lambda: any(entry.level == DiagnosticStatus.ERROR and words in entry.message for entry in entries()))
        until(lambda: any("[ERROR]" in line and words in line for line in self.planner.output().splitlines()))

    def await_new_control(self, old):
        until(lambda: self.planner.control_pid() != old)
        goal = [self.position() + 0.01, *LEFT[1:]]
        expect(self.move(joint_goal=state(goal), execute=True), words="arrived")


def has_moveit():
    return importlib.util.find_spec("moveit_msgs") is not None


def has_ended(pid):
    """An orphan stays a zombie where no init process collects it."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


@contextlib.contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        if not has_ended(pid):
            os.kill(pid, signal.SIGCONT)


@pytest.fixture(scope="module", params=KINDS)
def _cell(request, tmp_path_factory):
    with Domain() as domain:
        yield Watched(domain, tmp_path_factory.mktemp("cell"), request.param)


@pytest.fixture
def cell(_cell):
    yield _cell
    _cell.set(process_timeout=PATIENT["process_timeout"])
    _cell.reset()


def test_a_cancel_stops_the_arm_while_the_planner_is_frozen(cell):
    handle, result = cell.begin()
    with frozen(cell.planner.process.pid):
        answer = cell.client.begin_cancel(handle)
        cell.await_rest()
    assert len(wait(answer).goals_canceling) == 1 and wait(result).status == GoalStatus.STATUS_CANCELED
    expect(result.result().result, Status.CANCELLED, "rests")


def test_moveits_stop_event_does_so_too(cell):
    pytest.importorskip("moveit_msgs")
    events = cell.client.publisher(String, "trajectory_execution_event")
    until(lambda: events.get_subscription_count() == 3)  # the planner, the control process and its MoveIt Servo
    result = cell.begin()[1]
    with frozen(cell.planner.process.pid):
        events.publish(String(data="stop"))
        cell.await_rest()
    expect(wait(result).result, Status.CANCELLED, "'stop' came")


def test_the_cancel_of_another_goal_stops_nothing(cell):
    (handle, result), (other, planning) = cell.begin(), cell.client.send(endless())
    cell.client.cancel(other)
    expect(wait(planning).result, Status.CANCELLED)
    here = cell.position()
    until(lambda: cell.position() > here + 0.03 or result.done())
    assert not result.done()
    cell.client.cancel(handle)
    expect(wait(result).result, Status.CANCELLED)


def test_a_frozen_planner_has_the_arm_stopped_and_goes_on_afterwards(cell):
    result, control = cell.begin()[1], cell.planner.control_pid()
    cell.set(process_timeout=1.5)
    time.sleep(0.3)
    with frozen(cell.planner.process.pid):
        cell.await_error("the planner's process has been silent")
        cell.await_rest()
    expect(wait(result).result, FAILED, "silent for 1.5 s")
    expect(cell.move(joint_goal=state([cell.position() + 0.01, *LEFT[1:]]), execute=True), words="arrived")
    assert cell.planner.control_pid() == control


@pytest.mark.parametrize("how", ["killed", "frozen"])
def test_the_planner_holds_the_arm_if_the_control_process_is_lost_and_starts_another(cell, how):
    result, control = cell.begin()[1], cell.planner.control_pid()
    if how == "killed":
        os.kill(control, signal.SIGKILL)
    else:
        cell.set(process_timeout=1.5)
    with frozen(control) if how == "frozen" else contextlib.nullcontext():
        answer = expect(wait(result).result, FAILED, "died of signal 9" if how == "killed" else "was silent")
    cell.set(process_timeout=PATIENT["process_timeout"])
    assert "holds the robot, which rests" in answer.status.message and has_ended(control)
    handle, planning = cell.client.send(endless())
    cell.client.cancel(handle)
    expect(wait(planning).result, Status.CANCELLED)
    expect(cell.move(named_goal="ready"))
    cell.await_error("the control process")
    cell.await_rest()
    cell.await_new_control(control)
    handle, result = cell.begin()
    cell.client.cancel(handle)
    expect(wait(result).result, Status.CANCELLED, "rests")


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[-1]])
def test_the_control_process_brakes_and_ends_if_the_planner_is_killed(domain, tmp_path, kind):
    cell = Watched(domain, tmp_path, kind)
    control = cell.planner.control_pid()
    cell.begin()
    cell.planner.process.kill()
    cell.await_error("the planner's process has died")
    until(lambda: has_ended(control))
    cell.assert_rests()
    assert cell.position() < RIGHT[0] - 0.1 and "Traceback" not in cell.planner.output()
    assert cell.action or len(cell.commands[1][1].points) > 1  # a brake, and no hold


def test_a_signal_to_both_processes_stops_the_arm_and_leaves_neither(domain, tmp_path):
    cell = Watched(domain, tmp_path, "fake topic")
    result, control = cell.begin()[1], cell.planner.control_pid()
    cell.planner.process.terminate()
    os.kill(control, signal.SIGTERM)
    assert cell.planner.process.wait(30) == 0
    expect(wait(result).result, Status.CANCELLED, "shutting down")
    until(lambda: has_ended(control))
    cell.assert_rests()
    assert "[ERROR]" not in cell.planner.output()
