"""The starts of inverse kinematics, and which of its solutions are checked and kept."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.common.chance import dice_from
from komo_ros.planning.goals import candidates, inverse

from support import LEFT, RIGHT, WALLED, pose_at


def test_only_the_joints_that_carry_the_frame_are_scattered(planner):
    skeleton, bounds = planner.kinematics.skeleton, np.array(planner.kinematics.limits[:5])
    for carrier, moved in ((0, 0), (3, 3), (-1, 7)):
        candidates.scatter(states := np.empty((400, 7)), LEFT.copy(), bounds, skeleton.carriers, carrier, dice_from(1))
        shares = np.ptp(states.reshape(2, 200, 7), axis=1) / (bounds[1] - bounds[0])
        assert shares[:, :moved] == pytest.approx(np.array([[0.5], [1.0]]).repeat(moved, axis=1), abs=0.05)
        assert (states[:, moved:] == LEFT[moved:]).all() and ((bounds[0] <= states) & (states <= bounds[1])).all()


def test_of_states_that_are_alike_the_first_of_each_kind_stays():
    ways, order = np.array([0.0, 0.1, 0.5, 0.1, 0.65]).reshape(5, 1, 1), np.array([1, 0, 3, 4, 2])
    assert order[: candidates.keep_distinct(order, ways, np.array([0, 0, 0, 1, 0]))].tolist() == [1, 3, 4]


def test_the_states_that_are_left_unchecked_are_slow_ones(planner, monkeypatch):
    solve, gaps = inverse.solve_from, []

    def both_ways(layout, aim, probe, states, wanted, near_enough):
        every = states.copy()
        free = solve(layout, aim, probe, every, wanted._replace(spread=np.inf), near_enough)[1]
        errors, checked = solve(layout, aim, probe, states, wanted, near_enough)
        seconds = planner.kinematics.limits.time_bound(every - aim.home)
        assert np.allclose(states[checked], every[checked], atol=1e-3)
        gaps.extend(seconds[free & ~checked] / seconds[checked].min())
        return errors, checked

    monkeypatch.setattr(inverse, "solve_from", both_ways)
    for seed in range(5):
        goal = komo.PoseGoal("tool", pose_at(planner, RIGHT))
        assert planner.plan(komo.Request(LEFT, goal, scene=WALLED, parameters={"seed": seed})).success
    assert len(gaps) > 10 and min(gaps) > 1.2
