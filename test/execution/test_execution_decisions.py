"""One trajectory on two controllers, with clocks that the test moves: the lead-in, the split, and each way to end."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Status
from komo_ros.description.model import Controller
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.events import BlockFound, ExecutionOrder, StopRobot
from komo_ros.execution.execution import Clocks, Execution
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.execution.stop import StopReason
from komo_ros.execution.tuning import TUNING

from support.histories import LIMITS, NAMES, TOLERANCES, WRAPS, through

PLAN = through([(0, 0, 0), (0.5, 0.2, 0.05), (1, 0.5, 0.1)])


class Recorder:
    """A controller that hears everything, and moves nothing."""

    def __init__(self, *joints, answers=True):
        self.controller, self.answers, self.sent, self.holds = Controller(joints[0], joints), answers, [], []

    def send(self, trajectory, stamp, execution):
        self.sent.append(trajectory)

    def hold(self, near):
        self.holds.append(near)


class Standing:
    """An arm that stands at `here`, whatever it is told."""

    def __init__(self, here=(0, 0, 0), max_points=0):
        self.here, self.now, self.wall = dict(zip(NAMES, here, strict=True)), 1.0, 0.0
        self.handles = Recorder("elbow", "wrist"), Recorder("slide", "other")
        readings = JointStateBuffer(NAMES, WRAPS)
        for stamp in np.linspace(0, 1, 101):
            readings.add(stamp, stamp, self.here)
        group = ControlledGroup({}, NAMES, LIMITS, WRAPS, max_points)
        clocks = Clocks(lambda: self.now, lambda: self.wall, lambda _: None)
        self.execution = Execution(ExecutionOrder(group, (), PLAN), {"other": 7.0}, self.handles, clocks)
        self.execution.begin(lambda: readings, TOLERANCES)

    def run(self, seconds, paused=False):
        for _ in range(round(100 * seconds)):
            self.wall += 0.01
            if not paused:
                self.now += 0.01
                self.execution.read(self.now, self.now, self.here)
            self.execution.tick()
        return self.execution.result


def test_each_controller_gets_its_own_joints_led_in_from_where_the_arm_rests():
    (arm,), (slide,) = (handle.sent for handle in Standing((0.004, 0.002, 0.001)).handles)
    assert arm.positions[[0, 1, -1]].tolist() == [[0.002, 0.004], [0, 0], [0.5, 1]]
    assert slide.positions[[0, 1, -1]].tolist() == [[0.001, 7], [0, 7], [0.1, 7]]


@pytest.mark.parametrize("fields", [{"here": (0.1, 0, 0)}, {"here": (0.004, 0, 0), "max_points": len(PLAN.times)}])
def test_what_cannot_begin_sends_nothing(fields):
    arm = Standing(**fields)
    assert arm.execution.snapshot().result[::2] == (Status.EXECUTION_FAILED, StopReason.NOT_STARTED)
    assert not any(handle.sent for handle in arm.handles)


def test_if_one_controller_fails_all_are_held():
    (arm := Standing()).execution.failed("rejected")
    assert [handle.holds for handle in arm.handles] == [[[0, 0]], [[0, 7]]]
    assert arm.run(2)[::2] == (Status.EXECUTION_FAILED, StopReason.CONTROLLER_FAILED)


def test_a_paused_clock_is_waited_for_until_a_stop_is_wanted():
    arm = Standing()
    assert arm.run(2 * TUNING.paused_clock_timeout, paused=True) is None
    arm.execution.tick(StopRobot(StopReason.CANCELLED, "cancelled"))
    assert arm.run(0.9 * TUNING.paused_clock_timeout, paused=True) is None
    status, message, reason = arm.run(0.2 * TUNING.paused_clock_timeout, paused=True)
    assert (status, reason) == (Status.EXECUTION_FAILED, StopReason.CANCELLED) and "the clock stands still" in message


def test_an_error_in_a_step_holds_the_arm_and_ends_the_execution():
    (arm := Standing()).execution.tick(BlockFound(0, "no number", ""))
    assert arm.run(0.1)[::2] == (Status.INTERNAL_ERROR, StopReason.ERROR)
    assert [len(handle.holds) for handle in arm.handles] == [1, 1]


def test_a_block_counts_only_on_the_trajectory_that_it_was_found_on():
    (execution := Standing().execution).tick(BlockFound(1, 0.5, "ball"))
    assert not execution.snapshot().stopping
    execution.tick(BlockFound(0, 0.5, "ball"))
    assert execution.snapshot().stopping


def test_a_controller_that_nothing_could_stop_is_refused():
    with pytest.raises(komo.KomoError, match="nothing could stop 'slide'"):
        Execution(
            ExecutionOrder(None, (), PLAN),
            {},
            [Recorder("wrist"), Recorder("slide", answers=False)],
            None,
            replaces=False,
        )
