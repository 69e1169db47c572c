"""Thousands of histories of a controller that runs slow, late or not at all."""

import re
from collections import Counter

import numpy as np
import pytest

from komo_ros import Status
from komo_ros.execution.commands import HOLD, Command, Splice
from komo_ros.execution.progress import PathPosition
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.timing.braking import brake
from komo_ros.trajectory.trajectory import curve_of

from support.histories import LIMITS, NAMES, TOLERANCES, History, Play, draw, motions

WORDS = {
    StopReason.ARRIVED: "the robot has arrived",
    StopReason.CANCELLED: "cancelled",
    StopReason.PATH_BLOCKED: "the rest of the path is blocked",
    StopReason.STALE_STATE: "the robot's state is stale",
    StopReason.OFF_PATH: "the robot strayed",
    StopReason.NO_PROGRESS: "the robot (stalled|did not|is at the goal)",
    StopReason.CONTROLLER_FAILED: "no;",
}


@pytest.fixture(scope="module")
def trajectories():
    return list(motions())


def is_undisturbed(history):
    paused, long_gap = any(pace == 0 for _, pace in history.paces), np.ptp(history.gap) > 0.9
    return not (
        history.lost or history.obstacle or history.cancel_at < np.inf or history.inactive[1] or paused or long_gap
    )


@pytest.mark.parametrize("first", range(0, 2000, 500))
def test_no_command_jumps_no_blocked_arm_goes_on_and_success_means_arrival(trajectories, first):
    seen = Counter()
    for seed in range(first, first + 500):
        must_arrive = is_undisturbed(history := draw(seed, trajectories))
        play = Play(history)
        assert not play.faults, seed
        assert re.match(WORDS[play.result.reason], play.result.message), (seed, play.result)
        assert play.result.status == Status.SUCCESS or not must_arrive, (seed, play.result)
        seen.update(
            [play.result.status.name] + ["detour"] * play.executor.replan_count + ["avoided"] * bool(play.avoidable)
        )
        seen.update(
            word for word in ("braked", "holds", "stalled", "stale", "did not move") if word in play.result.message
        )
    assert len(seen) == 10 and min(seen.values()) >= 3, seen


class WallClock:
    """The rule that fails: the time since the start says where on the curve the arm is, and a stop is sent once."""

    prefix, replan_count = None, 0

    def __init__(self, trajectory, limits, readings, tolerances, now, **_):
        self.trajectory, self.readings, self.clock_offset = trajectory, readings, readings.clock_offset()
        self.began, self.cause, self.result, self.progress = now - self.clock_offset + 0.06, None, None, self
        self.splice = Splice(self.began, 0.0, 1.0, 0.01, 0.0, False, 0.0, 0.0)
        self.start = Command(trajectory, self.splice)
        self.position = PathPosition(now - self.clock_offset, 0.0, 0.0, 0.0, None)

    def read(self, reading):
        time = min(max(reading.stamp - self.began, 0.0), self.trajectory.duration)
        self.position = PathPosition(reading.stamp, time, time, time, None)

    def answered(self, now):
        pass

    def feedback(self, desired, actual):
        pass

    def finished(self):
        pass

    def stop(self, reason, why, **_):
        self.cause = self.cause or ExecutionResult(Status.EXECUTION_FAILED, why, reason)

    def path_blocked(self, now, place, why):
        self.stop(StopReason.PATH_BLOCKED, why)

    def step(self, now):
        time, trajectory = now - self.clock_offset - self.began, self.trajectory
        there = (
            np.abs(self.readings.recent[-1].positions - trajectory.positions[-1]).max() <= TOLERANCES.arrival_tolerance
        )
        if self.cause and not self.result and time < trajectory.duration:
            self.result = self.cause
            stop = brake(NAMES, curve_of(trajectory), LIMITS, time, max(time, 0) + 0.06)
            return stop and Command(stop.trajectory, self.splice)
        if time >= trajectory.duration and there:
            self.result = ExecutionResult(Status.SUCCESS, "", StopReason.ARRIVED)
        elif time > trajectory.duration + 20:
            self.result = ExecutionResult(Status.EXECUTION_FAILED, "", StopReason.NO_PROGRESS)
        return None


def test_the_histories_catch_an_executor_that_trusts_the_wall_clock(trajectories):
    faults = Counter(kind for seed in range(250) for kind in Play(draw(seed, trajectories), WallClock).faults)
    assert faults["jump"] > 10 and faults["moves on"] > 10 and faults["blocked"] and faults["false success"], faults


def test_where_the_state_is_unknown_the_controller_holds(trajectories):
    half = trajectories[0].duration / 2
    for unknown in ({"gap": (half - 0.2, half + 0.2)}, {"state_delay": 0.3}, {"inactive": (half - 0.2, half - 0.1)}):
        play = Play(History(trajectories[0], cancel_at=half, **unknown))
        assert not play.faults and all(command is HOLD for command in play.sent[1:]) and len(play.sent) > 4


def test_an_arm_that_hears_no_stop_is_reported(trajectories):
    history = History(trajectories[4], paces=[(-9.0, 0.1)], cancel_at=2.0, lost=range(1, 999))
    assert Play(history).result == (
        Status.EXECUTION_FAILED,
        "cancelled; THE ROBOT WAS NOT SEEN TO STOP: it goes on moving",
        StopReason.CANCELLED,
    )
