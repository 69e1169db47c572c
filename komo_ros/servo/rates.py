"""The rates and time constants that the servo steers with, worked out once from the limits of a plan."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.planning.base.parameters import Parameters
from komo_ros.servo.tuning import TUNING
from komo_ros.timing.limits import scaled_limits, timing_limits


class ServoRates(NamedTuple):
    """Times are in seconds. The rates are a little below those that the validator checks."""

    period: float
    velocity: Array
    acceleration: Array
    jerk: Array  # finite, since no ramp is shorter than a period
    ramp: float  # that the slowest joint takes to reach full acceleration
    response: float  # in which a desired velocity is taken up
    lengths: list[float]  # metres of arm from the root to each body, by which a frame's position is weighted


def servo_rates(world: CollisionWorld, parameters: Parameters, period: float) -> ServoRates:
    """Return the rates under the scaling factors and the `ramp_time`."""
    limits = timing_limits(world, scaled_limits(world.limits, parameters), parameters).joints
    velocity, acceleration, jerk = (TUNING.rate_share * rate for rate in limits[2:5])
    jerk = np.minimum(jerk, acceleration / period)
    ramp = float((acceleration / jerk).max())
    response = max(TUNING.response, ramp / 2, TUNING.response_periods * period)
    lengths, bodies = [0.0], world.kinematic_tree.bodies
    for parent, offset in zip(bodies["parent"][1:], np.linalg.norm(bodies["origin"][1:, 3], axis=1), strict=True):
        lengths.append(lengths[parent] + float(offset) if parent else 0.0)  # where the arm is mounted does not count
    lengths = [max(length, TUNING.least_length) for length in lengths]
    return ServoRates(period, velocity, acceleration, jerk, ramp, response, lengths)
