"""Motions that run as one command: where each lies behind a lead-in, and what the feedback tells of them."""

from types import SimpleNamespace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.common.errors import Failure
from komo_ros.description.model import Controller
from komo_ros.supervisor.joined_motions import JoinedMotions, PlannedMotion
from komo_ros.supervisor.path_monitor import PathMonitor
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest
from komo_ros.trajectory.trajectory import followed_by


def line(*positions):
    """One second from each position to the next."""
    rest = np.zeros((len(positions), 1))
    return komo.Trajectory(("gripper",), np.arange(len(positions)), np.c_[list(positions)], rest, rest)


def two_motions(active, resolved=None):
    first = PlannedMotion(resolved, line(0, 1, 2), (0.5, 0.6, 2.0), {"step": 4})
    return JoinedMotions([first, PlannedMotion(resolved, line(2, 3), (0.25, 0.999), {"step": 5})], active)


def test_the_first_motion_has_the_lead_in():
    run = two_motions(ActiveRequest())
    parts = run.parts(followed_by(line(-1, 0), run.trajectory))
    assert [part.times.tolist() for part in parts] == [[0, 1, 2, 3], [3, 4]]


def test_no_count_is_skipped_or_taken_back_however_the_readings_fall():
    run = two_motions(active := ActiveRequest())
    running = followed_by(line(-1, 0), run.trajectory)

    def told(s=None):
        if s is not None:
            run.advance(SimpleNamespace(trajectory=running, position=SimpleNamespace(s=s), pace=0.0))
        return [(each["step"], each["passed"]) for each in active.take_motions()]

    assert [told(s) for s in (1.49, 1.51, 1.4)] == [[(4, 0)], [(4, 1)], [(4, 1)]]
    assert told(3.5) == [(4, 2), (4, 3), (5, 0), (5, 1)] and active.take_motions()[0]["progress"] == 0.5
    assert told(2.9) == [(5, 1)] and (run.current, run.index_at(2.9)) == (1, 0)
    run.arrive()
    assert told() == [(5, 2)]


def test_a_controller_that_takes_only_the_end_is_sent_no_goal_to_pass(planner):
    gripper = Controller("hand", ("gripper",), kind="GripperCommand")
    monitor = PathMonitor(None, SimpleNamespace(wait_until_ready=lambda *_: [gripper]), None, None)
    with pytest.raises(Failure, match="cannot pass one without a stop"):
        monitor.execute(None, two_motions(ActiveRequest(), ResolvedRequest(planner, None)), False)
