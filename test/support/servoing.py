"""Servos that keep all that they command, for the referee, and planners of a way round that a test controls."""

import importlib
from concurrent.futures import Future

import numpy as np

import komo_ros as komo

from support.oracle import DEMO_URDF, Oracle, referee

benchmark = importlib.import_module("servo")  # only now, since it cannot do without Pinocchio
streams = importlib.import_module("referee.streams")


class Run(benchmark.Run):
    """Unless a `plan` is given, the steps wait for each way round, so that nothing depends on the machine's speed."""

    def __init__(self, planner, start, obstacles=(), parameters=None, joint_ranges=None, urdf=DEMO_URDF, **options):
        settings = {"parameters": parameters or {}, "joint_ranges": joint_ranges or {}}
        request = komo.Request(start, scene=komo.Scene(obstacles), **settings)
        super().__init__(planner, request, **({"plan": benchmark.at_once(planner)} | options))
        self.planner, self.oracle = planner, Oracle(planner, urdf)

    def position(self, frame="tool"):
        return self.oracle.frames(self.state[0])[frame][:3, 3]

    def statuses(self):
        return {command.status for command in self.commands}

    def rates(self, order):
        """Return the largest size of each joint's velocity or acceleration at the steps."""
        firsts = [streams.state_at(command.trajectory, 0.0)[order] for command in self.commands]
        return np.abs(firsts).max(axis=0)

    def assert_chain(self):
        trajectories = [command.trajectory for command in self.commands]
        assert not (faults := list(streams.check_chain(trajectories, self.intervals[1:]))), faults

    def assert_sound(self):
        """All was proven, and the referee finds no fault in the scene of the start."""
        assert all(command.proven for command in self.commands)
        judge = referee.Referee(self.oracle.robot, self.planner.joint_names, self.planner.parameters.values())
        assert not (faults := self.violations(judge)), faults


class SlowPlans:
    """Answers a request only when it is told to."""

    def __init__(self, planner):
        self.planner, self.requests, self.futures = planner, [], []

    def __call__(self, request):
        self.requests.append(request)
        self.futures.append(Future())
        return self.futures[-1]

    def answer(self):
        self.futures[-1].set_result(self.planner.plan(self.requests[-1]))
