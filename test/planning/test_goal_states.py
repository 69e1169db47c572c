"""The starts of inverse kinematics, and which of its solutions are checked and kept."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.approx.fitting import approximate
from komo_ros.ik import pose as ik
from komo_ros.ik.batch import batch_presolve
from komo_ros.ik.pose import ALL_AXES, NO_AXIS, IkSetup
from komo_ros.ik.tuning import TUNING
from komo_ros.jit.vectors import pack, rng_state_from
from komo_ros.planning.goals import pose_ik
from komo_ros.validation.requirements import pose_errors

from support import LEFT, RIGHT, WALLED, pose_at
from support.trees import tree_with_mimic, unchecked


def test_only_the_joints_that_carry_the_frame_are_scattered(planner):
    kinematic_tree, bounds = planner.kinematics.kinematic_tree, np.array(planner.kinematics.limits[:5])
    for body, moved in ((0, 0), (3, 3), (-1, 7)):
        ik.scatter(states := np.empty((400, 7)), LEFT.copy(), bounds, kinematic_tree.bodies, body, rng_state_from(1))
        shares = np.ptp(states.reshape(2, 200, 7), axis=1) / (bounds[1] - bounds[0])
        assert shares[:, :moved] == pytest.approx(np.array([[0.5], [1.0]]).repeat(moved, axis=1), abs=0.05)
        assert (states[:, moved:] == LEFT[moved:]).all() and ((bounds[0] <= states) & (states <= bounds[1])).all()


def test_of_states_that_are_alike_the_first_of_each_kind_stays():
    paths, order = np.array([0.0, 0.1, 0.5, 0.1, 0.65]).reshape(5, 1, 1), np.array([1, 0, 3, 4, 2])
    assert order[: ik.keep_distinct(order, paths, np.array([0, 0, 0, 1, 0]))].tolist() == [1, 3, 4]


def test_the_states_that_are_left_unchecked_are_slow_ones(planner, monkeypatch):
    solve, gaps = pose_ik.solve_from, []

    def both_ways(approx, setup, check_options, states, targets, near_enough):
        every = states.copy()
        free = solve(approx, setup, check_options, every, targets._replace(spread=np.inf), near_enough)[1]
        errors, checked = solve(approx, setup, check_options, states, targets, near_enough)
        seconds = planner.kinematics.limits.time_bound(every - setup.home)
        assert np.allclose(states[checked], every[checked], atol=1e-3)
        gaps.extend(seconds[free & ~checked] / seconds[checked].min())
        return errors, checked

    monkeypatch.setattr(pose_ik, "solve_from", both_ways)
    for seed in range(5):
        goal = komo.PoseGoal("tool", pose_at(planner, RIGHT))
        assert planner.plan(komo.Request(LEFT, goal, scene=WALLED, parameters={"seed": seed})).success
    assert len(gaps) > 10 and min(gaps) > 1.2


@pytest.mark.parametrize("axis", [NO_AXIS, 0, 2, ALL_AXES])
@pytest.mark.parametrize("seed", range(4))
def test_lanes_bring_nearby_starts_to_their_own_poses_and_say_truly_which_came_near(seed, axis):
    random = np.random.default_rng(seed)
    world = unchecked(tree_with_mimic(random)).world()
    frame, (lower, upper) = ("twin", "link2")[seed % 2], world.limits[:2]
    goals = random.uniform(lower.clip(-2), upper.clip(max=2), (40, len(lower)))
    starts = (goals + random.normal(0, 0.1, goals.shape)).clip(lower, upper)
    poses, (body, T) = np.array([world.transform(frame, q) for q in goals]), world.kinematic_tree.placement(frame)
    poses[-3:, :3, 3] += 100
    setup = IkSetup(
        body, pack(T).copy(), axis, goals[0], lower, upper, world.kinematic_tree.periodic, world.limits[2:4], 0.01
    )
    near = batch_presolve(approximate(world), setup, states := starts.copy(), pack(poses).copy())
    axes = {NO_AXIS: 0, ALL_AXES: 7}.get(axis, 1 << max(axis, 0))
    metres, radians = pose_errors(np.array([world.transform(frame, q) for q in states]), poses, axes)
    errors = np.hypot(metres, TUNING.lever * radians)
    assert near[:-3].all() and not near[-3:].any() and np.median(errors) < 1e-3 and errors[near].max() < 0.03
    assert ((lower - 1e-6 <= states) & (states <= upper + 1e-6)).all()
    idle = ~np.concatenate(world.frame(frame, starts)[2:], axis=1).any(axis=(0, 1))
    assert np.array_equal(states[:, idle], starts[:, idle])
