"""Seeded histories of several clients at once, with jumps of pace, pauses, cancels, failures and a servo. No ROS.

The seed fixes what the clients and controllers do, and the threads may interleave in any way. Whichever way they do,
Pinocchio and Coal must find no contact, every goal must get an answer that has a cause, and none may jump the queue.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Status
from komo_ros.execution.simulated import PERIOD
from komo_ros.execution.stop import StopReason
from komo_ros.supervisor import leases
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.supervisor.swept_volume import with_sweeps

from support.arms import Cell, place, until

ARMS = ("left", "right")


@pytest.fixture(autouse=True)
def _quick_refusals(monkeypatch):
    monkeypatch.setattr(leases, "TUNING", leases.TUNING._replace(rest_time=0.1))


class Troubles:
    """In each cycle, a controller may change its pace, pause for a moment, or pause for so long that its goal fails."""

    def __init__(self, cell, random, groups):
        self._cell, self._random, self._groups, self._until = cell, random, groups, dict.fromkeys(groups, 0.0)

    def __call__(self):
        for group in self._groups:
            if self._cell.time > self._until[group]:
                kind = self._random.choice(["pace", "pause", "failure"], p=[0.85, 0.12, 0.03])
                self._cell.drives[group].pace = self._random.choice([0.2, 1.0, 1.0]) * (kind == "pace")
                self._until[group] = self._cell.time + (3.0 if kind == "failure" else self._random.uniform(0.1, 0.8))


def arm_client(cell, side, random, count):
    """Visit places, half of them in the shared middle. Some goals are sequences, and some are cancelled."""
    goals = []
    for _ in range(count):
        names = random.choice(["middle", "middle", "across", "home", "out"], 2)
        first, second = (place(side, name, random.uniform(-0.2, 0.2)) for name in names)
        if random.random() < 0.25:
            goal = cell.send(f"{side}_arm", sequence=[komo.Move(komo.JointGoal(each)) for each in (first, second)])
        else:
            goal, second = cell.send(f"{side}_arm", first), first
        if random.random() < 0.2:
            when = cell.time + random.uniform(0, 1.5)
            until(lambda goal=goal, when=when: goal.answer.done() or cell.time > when)
            goal.active.cancel("the client has changed its mind")
        assert not goal.result(None).success or cell.is_at(second)
        goals.append(goal)
    return goals


def slider_client(cell, group, most, random, count):
    goals = []
    for _ in range(count):
        goals.append(cell.send(group, {group: random.uniform(0, most)}))
        goals[-1].result(None)
    return goals


def assert_answers_have_causes(goals):
    for goal in goals:
        status, message = (result := goal.result(None)).status, result.message
        if status == Status.EXECUTION_FAILED:  # only by its own controller, and never because of another arm
            assert "stalled" in message or "did not" in message, message
            assert goal.moved.reason in (StopReason.NO_PROGRESS, None)
        elif status == Status.GOAL_IN_COLLISION:
            assert {name.split("_")[0] for name in result.contact} == {*ARMS}
        else:
            assert status == Status.SUCCESS or (status == Status.CANCELLED and goal.active.event.is_set()), message


@pytest.mark.parametrize("seed", range(4))
def test_a_history_of_four_clients(seed):
    randoms = [np.random.default_rng([seed, k]) for k in range(5)]
    with Cell(lag_tolerance=1.5) as cell, ThreadPoolExecutor(4) as clients:
        cell.on_cycle = Troubles(cell, randoms[4], list(cell.drives))
        running = [clients.submit(arm_client, cell, side, randoms[k], 5) for k, side in enumerate(ARMS)]
        running.append(clients.submit(slider_client, cell, "left_gripper", 0.04, randoms[2], 5))
        running.append(clients.submit(slider_client, cell, "lift", 0.2, randoms[3], 3 * (seed % 2)))
        goals = [goal for client in running for goal in client.result()]
    assert_answers_have_causes(goals)
    assert sum(goal.result(None).success for goal in goals) >= len(goals) / 3
    assert any(len(moving) > 1 for moving in cell.at_once)


def test_two_clients_that_always_want_the_middle_take_it_in_turns(monkeypatch):
    monkeypatch.setattr(leases, "TUNING", leases.TUNING._replace(rest_time=60.0))  # however slow the clients are
    arrivals = []

    def shuttle(side, first):
        for goal in (first, None, None):
            (goal or cell.go(side, "middle")).result()
            arrivals.append(side)
            cell.go(side, "home").result()

    with Cell() as cell, ThreadPoolExecutor(2) as clients:
        cell.on_cycle = Troubles(cell, np.random.default_rng(0), ["left_arm"])
        list(clients.map(shuttle, ARMS, [cell.go(side, "middle") for side in ARMS]))
    assert arrivals == [*ARMS] * 3


class Teleoperator:
    """Jogs the left arm to and fro through the middle with the real servo, which keeps to the lease's handshake."""

    def __init__(self, cell, lease):
        self._cell, self._lease, self._accepted, self._sweeps = cell, lease, set(), None
        self._servo = komo.Servo(cell.planners.default, cell.state, period=5 * PERIOD, go_round=False)
        self._cycles, self.statuses = 0, set()

    def __call__(self):
        cell, servo, self._cycles = self._cell, self._servo, self._cycles + 1
        if self._cycles % 5:
            return
        if (sweeps := self._lease.sweeps()) is not self._sweeps or not self._accepted.issuperset(
            s.number for s in sweeps
        ):
            self._sweeps, locked = sweeps, cell.outside(cell.planners.default.joint_names)
            self._accepted |= {s.number for s in sweeps if servo.is_proven_in(with_sweeps(cell.scene, [s]), locked)}
            servo.set_scene(with_sweeps(cell.scene, [s for s in sweeps if s.number in self._accepted]), locked)
            self._lease.confirm(self._accepted)
        command = servo.step(komo.Jog({"left_joint1": 1.0 if self._cycles // 200 % 2 else -1.0}))
        self.statuses.add(command.status.name)
        cell.drives["left_arm"].send(command.trajectory, cell.time)


def test_a_history_with_one_arm_on_the_servo():
    random = np.random.default_rng(0)
    with Cell(place("left", "middle", 1.2)) as cell, cell.arbiter.servoing(ActiveRequest(), "left_arm") as lease:
        operator, troubles = Teleoperator(cell, lease), Troubles(cell, random, ["right_arm"])
        cell.on_cycle = lambda: (operator(), troubles())
        goals = []
        for name in ("middle", "out", "middle", "across", "home"):
            goals.append(cell.go("right", name))
            cell.send("left_gripper", {"left_gripper": 0.04 * (len(goals) % 2)}).result()
            goals[-1].result(None)
        cell.on_cycle = lambda: None
    assert_answers_have_causes(goals)
    assert sum(goal.result(None).success for goal in goals) >= 2 and cell.moved_at_once("left_arm", "right_arm")
    assert "UNPROVEN" not in operator.statuses
