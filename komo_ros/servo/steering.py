"""The acceleration for the next period: operational-space control under the barriers and the limits.

The first problem finds the velocity that is nearest to the desired one and keeps the barriers. The robot accelerates
straight towards it, so a saturated joint slows the motion and does not bend it. The second problem keeps the barriers
again, under the limits of acceleration, jerk and effort. All this only proposes, and the validator decides.
"""

import math
from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.servo.barriers import BarrierRows, CollisionBarriers, EffortBarriers, Lookahead, joint_bounds
from komo_ros.servo.commands import Reason, ServoStatus
from komo_ros.servo.least_squares import nearest_within
from komo_ros.servo.rates import ServoRates
from komo_ros.servo.targets import DesiredMotion
from komo_ros.servo.tuning import TUNING
from komo_ros.trajectory.spline import Start

_UNLIMITED = Reason(ServoStatus.OK, "nothing limits the motion")
_SINGULAR = Reason(ServoStatus.SINGULARITY, "the joints cannot move the frame that way, as at a singularity")
_NOTICEABLE = 0.02  # share by which a barrier must change the velocity to be named


class Steering(NamedTuple):
    """How to go on from a state."""

    velocity: Array  # that is aimed for
    acceleration: Array  # at the end of the next period
    braking_time: float  # the least seconds that the torques allow for the stop after that
    reason: Reason


def _at_limit(status: ServoStatus, kind: str, world: CollisionWorld, joint: int) -> Reason:
    name = world.joint_names[joint]
    return Reason(status, f"the {kind} limit of '{name}' holds the motion back", joint=name)


def _shrunk(values: Array, limits: Array) -> tuple[Array, int | None]:
    """Return the values, scaled down evenly until they keep the limits, and the joint that called for it."""
    shares = np.abs(values) / limits
    joint = int(shares.argmax())
    return (values / shares[joint], joint) if shares[joint] > 1 else (values, None)


def _clipped(values: Array, bounds: tuple[Array, Array]) -> Array:
    return np.asarray(np.minimum(np.maximum(values, bounds[0]), bounds[1]))


def _tightest(barrier: BarrierRows, acceleration: Array) -> int | None:
    """Return the pair or joint of the row that presses hardest, if any does. A soft row presses by falling short."""
    shortfalls = barrier.least - barrier.rows @ acceleration
    return int(barrier.subjects[shortfalls.argmax()]) if shortfalls.max(initial=0.0) > 0 else None


class SteeringProblem:
    """The barriers and the limits about one state."""

    def __init__(
        self, rates: ServoRates, collisions: CollisionBarriers, dynamics: Dynamics | None, state: Start
    ) -> None:
        self._rates, self._collisions, self._state, self._world = rates, collisions, state, collisions.world
        self._efforts = dynamics and EffortBarriers(dynamics, state)
        heading = state.velocity + state.acceleration * np.abs(state.acceleration) / (2 * rates.jerk)
        braking = max(float((np.abs(heading) / rates.acceleration).max()), self._braking_time(heading))
        seconds = TUNING.stop_share * braking + TUNING.stop_ramps * rates.ramp + 2 * rates.period
        self._ahead = Lookahead(state, heading, max(seconds, rates.response), rates.response)
        self._in_limits = joint_bounds(self._ahead, *self._world.limits[:2])

    def _braking_time(self, velocity: Array) -> float:
        return self._efforts.braking_time(velocity) if self._efforts else 0.0

    def solve(self, desired: DesiredMotion, speed: float) -> Steering:
        """Return the way on that is nearest to the desired one, with the velocity limits scaled by `speed`."""
        rates, velocity, world = self._rates, self._state.velocity, self._world
        free, too_fast = _shrunk(desired.velocity, speed * rates.velocity)
        pressing = 0.0 if desired.progress and desired.progress.reached else TUNING.pressing * np.abs(free).max()
        near = self._collisions.rows(self._ahead, float(np.abs(velocity).max() + pressing))
        barriers = [near, self._efforts.holding_rows(self._ahead)] if self._efforts else [near]
        damping = TUNING.least_damping + TUNING.damping * math.hypot(*(desired.metric @ free))

        def nearest(acceleration: Array, bounds: tuple[Array, Array]) -> Array:
            rows = np.concatenate([barrier.rows for barrier in barriers])
            least = np.concatenate([barrier.least for barrier in barriers])
            within = _clipped(self._in_limits[0], bounds), _clipped(self._in_limits[1], bounds)
            return nearest_within(acceleration, desired.metric, damping, rows, least, within)

        most = speed * rates.velocity * desired.movable
        towards_free = (free - velocity) / rates.response
        towards = nearest(towards_free, ((-most - velocity) / rates.response, (most - velocity) / rates.response))
        aim = velocity + rates.response * towards
        reason = self._barrier_reason(barriers, towards) if _differs(aim, free) else None
        if self._efforts:
            barriers.append(self._efforts.moving_rows())
        capped, too_hard = _shrunk(towards, rates.acceleration)
        change = _shrunk(capped - self._state.acceleration, rates.period * rates.jerk)[0]
        acceleration = nearest(self._state.acceleration + change, self._rate_bounds(desired))
        overloaded = _tightest(barriers[-1], acceleration) if self._efforts else None
        for status, kind, joint in (
            (ServoStatus.EFFORT_LIMIT, "effort", overloaded),
            (ServoStatus.ACCELERATION_LIMIT, "acceleration", too_hard),
            (ServoStatus.VELOCITY_LIMIT, "velocity", too_fast),
        ):
            if reason is None and joint is not None:
                reason = _at_limit(status, kind, world, joint)
        braking_time = self._braking_time(velocity + rates.response * acceleration)
        return Steering(aim, acceleration, braking_time, reason or (_SINGULAR if desired.is_singular else _UNLIMITED))

    def _rate_bounds(self, desired: DesiredMotion) -> tuple[Array, Array]:
        """Return the accelerations that the jerk allows, and that can be ramped down before a velocity limit."""
        rates, (_, velocity, now) = self._rates, self._state
        levelling, change = max(rates.ramp, rates.response) + rates.period, rates.period * rates.jerk
        possible = np.maximum(now - change, -rates.acceleration), np.minimum(now + change, rates.acceleration)
        resting = -velocity / rates.response
        low, high = (np.where(desired.movable, (s * rates.velocity - velocity) / levelling, resting) for s in (-1, 1))
        return _clipped(low, possible), _clipped(high, possible)

    def _barrier_reason(self, barriers: list[BarrierRows], acceleration: Array) -> Reason | None:
        world, (low, high) = self._world, self._in_limits
        if (pair := _tightest(barriers[0], acceleration)) is not None:
            contact = world.pair_names(pair)
            return Reason(ServoStatus.COLLISION, f"'{contact.first}' is kept away from '{contact.second}'", contact)
        if (at_limit := (acceleration <= low) | (acceleration >= high)).any():
            return _at_limit(ServoStatus.JOINT_LIMIT, "position", world, int(at_limit.argmax()))
        if self._efforts and (joint := _tightest(barriers[1], acceleration)) is not None:
            return _at_limit(ServoStatus.EFFORT_LIMIT, "effort", world, joint)
        return None


def _differs(velocity: Array, free: Array) -> bool:
    return bool(np.abs(velocity - free).max() > _NOTICEABLE * np.abs(free).max() + TUNING.negligible_speed)
