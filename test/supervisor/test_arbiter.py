"""One request at a time has the robot, a stop reaches that one alone, and a blocked path is known by its reason."""

import asyncio
from types import SimpleNamespace

import pytest

import komo_ros as komo
from komo_ros import Status
from komo_ros.common.errors import Failure
from komo_ros.execution.stop import StopReason
from komo_ros.supervisor.arbiter import Arbiter
from komo_ros.supervisor.path_monitor import PathMonitor
from komo_ros.supervisor.request import ActiveRequest, ResolvedRequest

from support import LEFT, RIGHT, pose_at


def test_a_second_request_is_busy_and_a_stop_cancels_only_the_first():
    arbiter, first, second = Arbiter(None, None, None), ActiveRequest(), ActiveRequest()
    with pytest.raises(Failure) as cancelled, arbiter.reserved(first):
        with pytest.raises(Failure) as busy, arbiter.reserved(second):
            pass
        arbiter.stop("stop")
        first.check()
    assert (busy.value.status, cancelled.value.status) == (Status.BUSY, Status.CANCELLED)
    arbiter.stop("nothing runs")
    with arbiter.reserved(second):
        assert arbiter.executing and not second.event.is_set()


def test_a_path_that_is_blocked_before_it_begins_is_never_sent(planner):
    request = komo.Request(LEFT, komo.JointGoal(RIGHT))
    plan = planner.plan(request)
    middle = pose_at(planner, plan.trajectory.sample(plan.trajectory.duration / 2))
    scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.05), middle)])
    monitor = PathMonitor(
        SimpleNamespace(outside=lambda _: {}),
        SimpleNamespace(scene=scene, current_and_pending=lambda: (scene, scene)),
        SimpleNamespace(wait_until_ready=lambda *_: []),
        None,
        lambda: 0.01,
    )
    arbiter = Arbiter(monitor, None, SimpleNamespace(run=asyncio.to_thread))
    result, reason, _ = asyncio.run(arbiter.execute(ResolvedRequest(planner, request), plan, ActiveRequest()))
    assert (result.status, reason) == (Status.EXECUTION_FAILED, StopReason.PATH_BLOCKED) and "'ball'" in result.message
    assert monitor.motion.result.reason is reason
