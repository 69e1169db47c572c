import numpy as np
import pytest

from komo_ros import Status
from komo_ros.common.errors import Failure
from komo_ros.execution.execution import from_gripper_position, with_lead_in
from komo_ros.execution.progress import JointStateBuffer
from komo_ros.validation.validator import limit_violation

from support.histories import LIMITS, NAMES, WRAPS, through


def heard(position_at, period=0.01, noise=0.0):
    readings, random = JointStateBuffer(NAMES, WRAPS), np.random.default_rng(0)
    for time in np.arange(0, 1, period):
        readings.add(time, time + 5, dict(zip(NAMES, position_at(time) + random.normal(0, noise, 3), strict=True)))
    return readings


@pytest.mark.parametrize("period", [0.001, 0.01, 0.2])
def test_rest_is_told_from_creeping_at_any_rate(period):
    assert heard(lambda _: np.ones(3), period).at_rest(LIMITS.velocity)
    assert not heard(lambda time: np.array([0.005 * time, 0, 0]), period).at_rest(LIMITS.velocity)
    assert not heard(lambda _: np.ones(3), period).at_rest(LIMITS.velocity, since=0.95)


def test_noise_is_measured_and_is_no_motion():
    readings = heard(lambda _: np.ones(3), noise=1e-3)
    assert readings.noise() == pytest.approx([1e-3] * 3, rel=0.5) and readings.at_rest(LIMITS.velocity)
    assert not heard(lambda time: np.array([0.2 * time, 0, 0]), noise=1e-3).at_rest(LIMITS.velocity)


def test_joints_from_two_publishers_are_taken_at_one_time_across_a_wrap():
    readings = JointStateBuffer(NAMES, WRAPS)
    assert (
        readings.add(0.0, 0.0, {"wrist": 3.1}) is None and readings.add(0.02, 0.02, {"wrist": 3.2 - 2 * np.pi}) is None
    )
    reading = readings.add(0.01, 0.025, {"elbow": 1.0, "slide": 0.1, "other": 7.0})
    assert reading.stamp == 0.01 and reading.positions == pytest.approx([3.15, 1.0, 0.1])


def test_a_plan_is_led_in_from_where_the_arm_rests_and_in_its_turn():
    plan = through([(3, 0, 0), (3.5, 0.2, 0.1), (4, 0.5, 0.1)])
    assert np.array_equal(
        with_lead_in(plan, LIMITS, heard(lambda _: plan.positions[0]), 0.01).positions, plan.positions
    )
    here = np.array([3 - 2 * np.pi, 0.009, -0.005])
    run = with_lead_in(plan, LIMITS, heard(lambda _: here), 0.01)
    assert run.positions[0] == pytest.approx(here) and run.positions[1:] == pytest.approx(
        plan.positions - [2 * np.pi, 0, 0]
    )
    assert not limit_violation(run, LIMITS)
    with pytest.raises(Failure, match=r"'elbow' is 0\.009 from it") as refusal:
        with_lead_in(plan, LIMITS, heard(lambda _: here), 0.008)
    assert refusal.value.status == Status.EXECUTION_FAILED


def test_a_gripper_that_closed_on_a_part_opens_from_there():
    opening = through([(0, 0, 0.04), (0, 0, 0.02), (0, 0, 0)])
    assert from_gripper_position(opening, heard(lambda _: np.array([0, 0, 0.0125]))).positions[:, 2].tolist() == [
        0.0125,
        0,
    ]
    assert from_gripper_position(opening, heard(lambda _: np.array([0, 0, 0.06]))) is opening
