"""Brakes and replans on each kind of controller: no step where the link is good, and a report where there is one."""

import itertools
import re

import numpy as np
import pytest

from komo_ros import Status
from komo_ros.execution.commands import HOLD
from komo_ros.execution.executor import TrajectoryExecutor
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.execution.simulated import PERIOD, Points, SimulatedController

from support.histories import LIMITS, NAMES, TOLERANCES, WRAPS, History, Play, motions

STEP = 0.005  # radians
SWINGS = list(motions(3))
PHASES = list(itertools.product([0.001, 0.008], [0.0005, 0.004, 0.009]))


def cancelled(swing, pace=1.0, **fields):
    return History(swing, paces=[(-9.0, pace)], cancel_at=0.3 * swing.duration / pace, **fields)


def blocked(swing, pace=1.0, **fields):
    obstacle = 0.15 * swing.duration / pace, 0.85
    return History(swing, paces=[(-9.0, pace)], obstacle=obstacle, replan_time=0.02, **fields)


def ramp(stamp, first, times):
    """A joint that moves at one radian a second, from `first`."""
    times = np.array(times, float)
    return Points(stamp, times, (first + times - times[0])[:, None, None])


@pytest.mark.parametrize(
    ("replacement", "stamp", "commanded"),
    [("stamp", 9.7, 5.31), ("blend", 9.7, 5.01), ("stamp", 10.0, 5.01), ("blend", 10.2, 0.505), ("reject", 9.7, 0.51)],
)
def test_the_model_has_the_habits_of_each_controller(replacement, stamp, commanded):
    controller = SimulatedController([0.0], 9.0)
    controller.speed_scaling, controller.replacement = 0.5, replacement
    controller.accept(ramp(0.0, 0.0, [0, 0.55, 9]))
    assert controller.command[0] == pytest.approx([PERIOD]) and controller.position == [0.0]
    for now in np.linspace(9, 10, 101)[1:]:
        controller.advance(now)
    assert controller.position == pytest.approx([0.505]) and controller.reference == pytest.approx([0.5])
    assert bool(controller.accept(ramp(stamp, 5.0, [0, 9]))) == (replacement == "reject")
    # A blend in the future begins where the arm is, and heads for the next of the old points.
    assert controller.command[0] == pytest.approx([commanded], abs=0.01 if stamp > 10 else 1e-9)


@pytest.mark.parametrize("pace", [1.0, 0.9, 0.5, 0.1])
@pytest.mark.parametrize("action", [False, True])
@pytest.mark.parametrize("replacement", ["stamp", "blend"])
def test_on_a_good_link_a_brake_or_a_new_plan_takes_over_without_a_step(replacement, action, pace):
    for swing, phases in zip(itertools.cycle(SWINGS), PHASES[:: 1 if pace > 0.1 else 5]):
        link = {"replacement": replacement, "action": action, "phases": phases, "command_delay": 0.003}
        brake, detour = Play(cancelled(swing, pace, **link)), Play(blocked(swing, pace, **link))
        assert brake.result[:2] == (Status.CANCELLED, "cancelled; the robot braked on its path, and rests")
        assert detour.result[:2] == (Status.SUCCESS, "the robot has arrived") and detour.executor.replan_count
        for play in (brake, detour):
            assert not play.faults and len(play.sent) == 2 and play.largest_jump < STEP


@pytest.mark.parametrize("pace", [1.0, 0.5])
@pytest.mark.parametrize("replacement", ["stamp", "blend"])
def test_on_the_action_a_brake_goes_on_from_the_command_and_not_from_the_arm_that_lags(replacement, pace):
    play = Play(cancelled(SWINGS[0], pace, replacement=replacement, action=True, servo_lag=2, command_delay=0.003))
    assert "braked" in play.result.message and not play.faults and play.largest_jump < STEP


@pytest.mark.parametrize("desired", [np.nan, 0.0])
def test_feedback_that_is_not_on_the_curve_is_ignored(desired):
    def misinformed(*arguments, **options):
        feedback = (executor := TrajectoryExecutor(*arguments, **options)).progress.feedback
        executor.progress.feedback = lambda _, actual: feedback(np.full(3, desired), actual)
        return executor

    play = Play(cancelled(SWINGS[0], action=True), misinformed)
    assert "braked" in play.result.message and play.largest_jump < STEP


class LateSecondCommand(Play):
    def send(self, command):
        self.history.command_delay = 0.045 * bool(self.sent)
        super().send(command)


@pytest.mark.parametrize("history", [cancelled, blocked])
@pytest.mark.parametrize(("replacement", "pace"), [("stamp", 0.5), ("blend", 1.0)])
def test_a_step_is_measured_and_reported(history, replacement, pace):
    play = LateSecondCommand(history(SWINGS[0], pace, replacement=replacement))
    said = re.search(r"\('wrist' stepped by (\S+) as a command took over\)", play.result.message)
    assert said and float(said[1]) == pytest.approx(play.largest_jump, rel=0.2) and play.largest_jump > 2 * STEP


def test_jitter_of_the_cycle_and_lost_readings_are_no_step():
    random, readings = np.random.default_rng(0), JointStateBuffer(NAMES, WRAPS)
    cycles = np.cumsum(random.choice([0.005, 0.01, 0.01, 0.03], 200))
    for before, stamp in itertools.pairwise(cycles):
        readings.add(stamp, stamp, dict.fromkeys(NAMES, 2 * before))
        assert readings.step(LIMITS.acceleration).max() < 1e-9
    for stamp in np.delete(10 + np.arange(60) * PERIOD, [20, 30, 31, 33]):
        readings.add(stamp, stamp, dict.fromkeys(NAMES, 2 * stamp))
        assert stamp < 10.05 or readings.step(LIMITS.acceleration).max() < 1e-9


def test_an_arm_that_catches_up_after_a_long_cycle_has_not_strayed():
    swing, readings = SWINGS[0], JointStateBuffer(NAMES, WRAPS)
    readings.add(0.0, 0.0, dict(zip(NAMES, swing.positions[0], strict=True)))
    executor, cycles = (
        TrajectoryExecutor(swing, LIMITS, readings, TOLERANCES, 0.0),
        np.delete(np.arange(90), range(40, 60)),
    )
    for before, now in itertools.pairwise(PERIOD * cycles):
        executor.read(readings.add(now, now, dict(zip(NAMES, swing.sample(before + PERIOD), strict=True))))
        assert executor.step(now) is None
    assert executor.progress.position.s == pytest.approx(0.89, abs=1e-3)


@pytest.mark.parametrize(("apart", "period"), [(0.001, 0.001), (0.008, 0.008), (0.012, 0.012), (0.05, 0.01)])
def test_the_cycle_is_told_from_the_stamps(apart, period):
    readings = JointStateBuffer(NAMES, WRAPS)
    for stamp in np.delete(np.arange(50) * apart, [7, 20]):
        readings.add(stamp, stamp, dict.fromkeys(NAMES, 0.0))
    assert readings.period() == pytest.approx(period)


def test_a_controller_that_cannot_replace_a_trajectory_is_only_ever_cancelled():
    def unaware(*arguments, **options):
        return TrajectoryExecutor(*arguments, **options | {"replaces": True})

    play = Play(cancelled(SWINGS[0], replacement="reject", action=True))
    assert play.result[:2] == (Status.CANCELLED, "cancelled; the controller holds the robot, which rests")
    assert not play.faults and all(command is HOLD for command in play.sent[1:])
    assert Play(cancelled(SWINGS[0], replacement="reject", action=True), unaware).sent[1] is not HOLD


def test_no_brake_or_new_plan_has_too_many_points():
    swing = SWINGS[0]
    needed = len(Play(cancelled(swing)).sent[1].trajectory.times)
    assert needed > len(swing.times) and "braked" in Play(cancelled(swing, max_points=needed)).result.message
    play = Play(cancelled(swing, max_points=needed - 1))
    assert "the controller holds" in play.result.message and all(command is HOLD for command in play.sent[1:])
    needed = len(Play(blocked(swing)).executor.progress.trajectory.times)
    assert Play(blocked(swing, max_points=needed)).result.status == Status.SUCCESS
    play = Play(blocked(swing, max_points=needed - 1))
    assert f"replanning failed: the trajectory has {needed} points, and max_points is" in play.result.message
    assert not play.faults
