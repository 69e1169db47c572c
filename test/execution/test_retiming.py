"""Timing a path: it stays on its lines, keeps the limits, and is never faster than it was given."""

import numpy as np
import pytest

from komo_ros.timing.retime import STRAY, retimed, with_more_points
from komo_ros.validation.validator import limit_violation

from support import LEFT, RIGHT, dense


def off_the_lines(states, points):
    lines, seen = np.diff(points, axis=0), states[:, None] - points[:-1]
    along = np.clip((seen * lines).sum(axis=2) / np.maximum(np.square(lines).sum(axis=1), 1e-30), 0, 1)
    return np.linalg.norm(seen - along[:, :, None] * lines, axis=2).min(axis=1).max()


def arc(count):
    share = np.linspace(0, 1, count)[:, None]
    return LEFT + share * (RIGHT - LEFT) + 0.3 * np.sin(np.pi * share)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_any_path_is_kept_within_the_limits(planner, seed, timed):
    random, limits = np.random.default_rng(seed), planner.kinematics.limits
    count = (2, 3, 10, 40)[seed % 4]
    steps = random.normal(0, 0.05, (count, 7)) * random.choice([0, 1e-7, 1e-3, 1], (count, 1), p=[0.1, 0.1, 0.2, 0.6])
    points = LEFT + np.cumsum(steps, axis=0) if seed < 8 else arc(5 * count)
    times = np.cumsum(random.uniform(1e-3, 0.3, len(points))) if timed else None
    motion = retimed(planner.joint_names, points, times, limits)
    assert not limit_violation(motion, limits) and off_the_lines(dense(motion), points) <= STRAY
    assert np.array_equal(motion.positions[[0, -1]], points[[0, -1]]) and not motion.velocities[[0, -1]].any()
    assert off_the_lines(points, dense(motion)) < 1e-3
    assert not timed or motion.duration >= times[-1] - times[0]


def test_a_smooth_path_has_no_stop_and_a_corner_has_one(planner):
    def stops(points):
        motion = retimed(planner.joint_names, points, None, planner.kinematics.limits)
        return int((~motion.velocities.any(axis=1)).sum()) - 2

    assert stops(arc(60)) == 0 and stops(arc(3)) == 1


def test_given_times_bound_the_speed(planner):
    motion = retimed(planner.joint_names, np.linspace(LEFT, RIGHT, 5), np.arange(5.0) * 5, planner.kinematics.limits)
    assert np.abs(dense(motion, 1)).max() == pytest.approx(0.1, rel=0.01)


def test_more_points_draw_the_same_curve(planner):
    motion = retimed(planner.joint_names, arc(30), None, planner.kinematics.limits)
    finer = with_more_points(motion, np.full(len(motion.times) - 1, 3))
    assert len(finer.times) > 2 * len(motion.times) and dense(finer) == pytest.approx(dense(motion), abs=1e-9)
