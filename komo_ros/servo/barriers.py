"""What the robot must not run into, as linear inequalities on its acceleration.

They are control barrier functions (Ames et al., 2019) of where the robot would be after coasting for a time T, up to a
little more than a stop takes. That point, q + T v, moves at v + T a. It may use up its room no faster than in
`barrier_time`. So the robot slows only in the direction of a barrier, and leaves one freely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import CLOSE_FITTING
from komo_ros.approx.fitting import approximate
from komo_ros.approx.motion_check import swept_near_pairs
from komo_ros.collision.contacts import Contact
from komo_ros.collision.distance import DistanceRequest
from komo_ros.collision.model import with_padding
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.kinematics.dynamics import Dynamics, inverse_dynamics
from komo_ros.servo.tuning import TUNING
from komo_ros.timing.limits import effort_room
from komo_ros.trajectory.spline import Start

_SWEEP_ENDS = np.eye(2)


class Lookahead(NamedTuple):
    """The line in joint space that holds the robot's stop."""

    state: Start
    heading: Array  # the velocity once the acceleration has been ramped down
    seconds: float  # at that velocity to the line's end
    least_seconds: float  # the T that is taken for the nearer points, since no velocity changes at once


class BarrierRows(NamedTuple):
    """`rows @ a >= least`, in the barrier's own unit a second squared. Each is about one pair or joint."""

    rows: Array
    least: Array
    subjects: IntArray


def joint_bounds(ahead: Lookahead, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and the greatest accelerations that the position limits allow. Past one, no further."""
    q, velocity, _ = ahead.state
    ends = np.minimum(lower + TUNING.joint_margin, q), np.maximum(upper - TUNING.joint_margin, q)
    stop = q + ahead.seconds * ahead.heading
    low, high = (((end - stop) / TUNING.barrier_time - velocity) / ahead.seconds for end in ends)
    return low, high


class CollisionBarriers:
    """The near pairs of one world, on the optimizer's approximate geometry."""

    def __init__(self, world: CollisionWorld, q: Array, collision_margin: float) -> None:
        margin = max(TUNING.margin_share * collision_margin, TUNING.least_margin)
        self._request = DistanceRequest(
            -np.inf, margin + TUNING.reach, TUNING.hull_tolerance, 1e-6, True, TUNING.rel_err
        )
        self.world = world.unculled_for(q, self._request.upper_bound)
        approx, (first, second) = approximate(self.world), self.world.model.shape_numbers()
        are_links = np.maximum(first, second) < len(approx.table_numbers)
        self._margins = np.where(are_links, max(margin / 2, TUNING.least_margin), margin)
        fit_closely = approx.table_numbers[first[are_links], second[are_links]] == CLOSE_FITTING
        padding = approx.data.pairs["padding"].copy()
        padding[np.flatnonzero(are_links)[fit_closely]] = -np.inf  # they have no clearance to gain
        self._approx = approx._replace(data=approx.data._replace(pairs=with_padding(approx.data.pairs, padding)))

    def way_out(self, q: Array, contacts: Sequence[Contact], velocity: Array) -> Array | None:
        """Return the travel along a velocity that parts these pairs, or None unless it leads away from them all."""
        near = swept_near_pairs(self._approx, self._request, np.array([q, q]), np.arange(1), _SWEEP_ENDS)
        touching = self.world.pairs_of(contacts)[near.pairs] & (near.distances < TUNING.escape_clearance)
        gradients = near.gradients[touching].sum(axis=1)
        least = TUNING.escape_slope * np.linalg.norm(gradients, axis=1) * np.linalg.norm(velocity)
        if not touching.any() or ((rates := gradients @ velocity) <= least).any():
            return None
        return np.asarray(velocity * ((TUNING.escape_clearance - near.distances[touching]) / rates).max())

    def rows(self, ahead: Lookahead, pace: float) -> BarrierRows:
        """Return a row for each near pair on each sweep ahead. `pace` is the speed of the fastest joint.

        A pair that is within its margin is only kept from getting nearer, and eased out as far as the robot moves.
        """
        (q, velocity, _), travel = ahead.state, ahead.seconds * float(np.abs(ahead.heading).max())
        sweeps = min(int(travel / TUNING.sweep_length) + 1, TUNING.most_sweeps)
        times = np.maximum(np.arange(-1.0, sweeps + 1), 0.0) * (ahead.seconds / sweeps)  # the first sweep stands still
        states = q + times[:, None] * ahead.heading
        near = swept_near_pairs(self._approx, self._request, states, np.arange(sweeps + 1), _SWEEP_ENDS)
        if not len(near.pairs):
            return BarrierRows(np.zeros((0, len(q))), np.zeros(0), near.pairs)
        gradients, is_now = near.gradients.sum(axis=1), near.sweeps == 0
        eased = near.distances + TUNING.recovery * pace * np.abs(gradients).sum(axis=1)
        margins = self._margins.copy()
        margins[near.pairs[is_now]] = np.minimum(margins[near.pairs[is_now]], eased[is_now])
        ends = np.maximum(times, ahead.least_seconds)[near.sweeps[:, None] + (0, 1)]
        seconds = ends[:, 1]
        rows = (near.gradients * ends[:, :, None]).sum(axis=1) / seconds[:, None]
        least = ((margins[near.pairs] - near.distances) / TUNING.barrier_time - gradients @ velocity) / seconds
        return BarrierRows(rows, least, near.pairs)


class EffortBarriers:
    """The torques about one state, as shares of their limits and linear in the acceleration."""

    def __init__(self, dynamics: Dynamics, state: Start) -> None:
        q, velocity, _ = state
        torques, derivatives = inverse_dynamics(dynamics, np.array([[q, 0 * q, 0 * q], [q, velocity, 0 * q]]))
        self._joints = np.flatnonzero(np.isfinite(dynamics.limits))
        limits = dynamics.limits[self._joints]
        self._holding, self._coasting = torques[:, self._joints] / limits
        self._slopes, _, self._inertia = derivatives[0, self._joints].swapaxes(0, 1) / limits[:, None]
        self._shares = dynamics._replace(limits=np.ones(len(limits)))

    def braking_time(self, velocity: Array) -> float:
        """Return the least seconds in which the torques can take this velocity away."""
        impulse = -self._inertia @ velocity
        taken = np.maximum(np.sign(impulse) * self._holding, np.sign(impulse) * self._coasting)
        return float((np.abs(impulse) / effort_room(self._shares, taken)).max()) / TUNING.braking_effort

    def holding_rows(self, ahead: Lookahead) -> BarrierRows:
        """Return rows that keep the robot where it can hold itself still."""
        slopes, holding = np.concatenate([self._slopes, -self._slopes]), np.concatenate([self._holding, -self._holding])
        room = np.maximum(TUNING.holding_share - holding, 0.0) - ahead.seconds * slopes @ ahead.heading
        least = (slopes @ ahead.state.velocity - room / TUNING.barrier_time) / ahead.seconds
        return BarrierRows(-slopes, least, np.tile(self._joints, 2))

    def moving_rows(self) -> BarrierRows:
        """Return rows that keep the torques of the motion itself. A joint that is past its share may stay there."""
        taken = np.concatenate([self._coasting, -self._coasting])
        most = np.maximum(TUNING.effort_share, (1 + np.abs(np.tile(self._holding, 2))) / 2)
        return BarrierRows(np.concatenate([-self._inertia, self._inertia]), taken - most, np.tile(self._joints, 2))
