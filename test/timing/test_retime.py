"""Timing a path: it stays on its lines, keeps the limits, and is never faster than it was given."""

import numpy as np
import pytest

from komo_ros import Parameters
from komo_ros.common.errors import InvalidInput
from komo_ros.description.limits import CartesianLimits
from komo_ros.timing import retime as module
from komo_ros.timing.limits import timing_limits
from komo_ros.timing.rescale import rescale
from komo_ros.timing.retime import retime, with_more_points
from komo_ros.validation.limits import limit_violation

from support import LEFT, RIGHT, dense


@pytest.fixture(params=[0.0, 0.08, 0.5], ids=lambda ramp_time: f"ramp{ramp_time}")
def limits(planner, request):
    return timing_limits(planner.world(), planner.kinematics.limits, Parameters(ramp_time=request.param))


def off_the_lines(states, points):
    lines, seen = np.diff(points, axis=0), states[:, None] - points[:-1]
    along = np.clip((seen * lines).sum(axis=2) / np.maximum(np.square(lines).sum(axis=1), 1e-30), 0, 1)
    return np.linalg.norm(seen - along[:, :, None] * lines, axis=2).min(axis=1).max()


def arc(count):
    share = np.linspace(0, 1, count)[:, None]
    return LEFT + share * (RIGHT - LEFT) + 0.3 * np.sin(np.pi * share)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_any_path_is_kept_within_the_limits(limits, seed, timed):
    random = np.random.default_rng(seed)
    count = (2, 3, 10, 40)[seed % 4]
    steps = random.normal(0, 0.05, (count, 7)) * random.choice([0, 1e-7, 1e-3, 1], (count, 1), p=[0.1, 0.1, 0.2, 0.6])
    points = LEFT + np.cumsum(steps, axis=0) if seed < 8 else arc(5 * count)
    times = np.cumsum(random.uniform(1e-3, 0.3, len(points))) if timed else None
    motion = retime(points, limits, times)
    assert not limit_violation(motion, limits.joints) and off_the_lines(dense(motion), points) <= 5e-3
    assert np.array_equal(motion.positions[[0, -1]], points[[0, -1]]) and not motion.velocities[[0, -1]].any()
    assert off_the_lines(points, dense(motion)) < 1e-3
    assert not timed or motion.duration >= times[-1] - times[0]


def test_a_smooth_path_has_no_stop_and_a_corner_has_one(limits):
    def stops(points):
        motion = retime(points, limits)
        return int((~motion.velocities.any(axis=1)).sum()) - 2

    assert stops(arc(60)) == 0 and stops(arc(3)) == 1


def test_given_times_bound_the_speed(limits):
    motion = retime(np.linspace(LEFT, RIGHT, 5), limits, np.arange(5.0) * 5)
    assert np.abs(dense(motion, 1)).max() == pytest.approx(0.1, rel=0.01)


def test_more_points_draw_the_same_curve(limits):
    motion = retime(arc(30), limits)
    finer = with_more_points(motion, np.full(len(motion.times) - 1, 3))
    assert len(finer.times) > 2 * len(motion.times) and dense(finer) == pytest.approx(dense(motion), abs=1e-9)


def test_a_line_takes_little_more_than_its_limits_ask_for(limits):
    joints = limits.joints
    least = joints.time_bound(RIGHT - LEFT) + (joints.acceleration / joints.jerk).max()
    assert retime(np.array([LEFT, RIGHT]), limits).duration <= 1.06 * least


def test_a_slow_part_does_not_slow_the_rest(limits):
    points, times = np.linspace(LEFT, RIGHT, 101), np.r_[np.linspace(0, 0.01, 91), np.linspace(0.01, 3, 11)[1:]]
    ramp = (limits.joints.acceleration / limits.joints.jerk).max()  # for the change of speed between the parts
    assert 3 <= retime(points, limits, times).duration <= 3.1 + ramp + retime(points, limits).duration


def test_a_pause_is_kept(limits):
    motion = retime(np.array([LEFT, RIGHT, RIGHT, LEFT]), limits, np.array([0.0, 2.0, 5.0, 7.0]))
    assert np.ptp(motion.times[(motion.positions == RIGHT).all(axis=1)]) >= 3 - 1e-9


def test_a_path_that_needs_too_many_steps_is_refused(limits, monkeypatch):
    monkeypatch.setattr(module, "TUNING", module.TUNING._replace(max_steps=8))
    with pytest.raises(InvalidInput, match="too long"):
        retime(arc(60), limits)


@pytest.mark.parametrize("rate", ["velocity", "acceleration", "jerk"])
def test_rescaling_slows_just_enough_for_a_joint_limit(limits, rate):
    motion = retime(arc(30), limits)
    assert rescale(motion, limits) is motion
    peak = np.abs(dense(motion, 1 + ["velocity", "acceleration", "jerk"].index(rate))).max()
    lower = limits.joints._replace(**{rate: np.full(7, 0.3 * peak)})
    slow = rescale(motion, limits._replace(joints=lower))
    assert not limit_violation(slow, lower) and limit_violation(
        slow, lower._replace(**{rate: np.full(7, 0.299 * peak)})
    )
    assert dense(slow) == pytest.approx(dense(motion), abs=1e-8)


@pytest.mark.parametrize("rate", CartesianLimits._fields)
def test_a_frame_keeps_its_limits_whether_retimed_or_rescaled(limits, rate):
    def peak(motion):
        states, rates = limits.world.frame("tool", dense(motion)), dense(motion, 1)[:, :, None]
        speed, spin = (np.linalg.norm(part @ rates, axis=(1, 2)) for part in (states.linear, states.angular))
        acceleration = np.linalg.norm(np.diff(states.position, 2, axis=0), axis=1) * (2000 / motion.duration) ** 2
        return {"speed": speed, "spin": spin, "acceleration": acceleration}[rate].max()

    free, slow = retime(arc(30), limits), limits.with_frame("tool", CartesianLimits(**{rate: 0.2}))
    assert peak(free) > 0.3
    assert 0.195 < peak(rescale(free, slow)) <= 0.2 and 0.195 < peak(retime(arc(30), slow)) <= 0.2
