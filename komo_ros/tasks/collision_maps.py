"""Task maps of distances between links and obstacles."""

import functools

import numpy as np

from komo_ros.collision.distance import DistanceRequest, near_pairs, near_pairs_at
from komo_ros.collision.model import make_data
from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.tasks.task_map import Motion, Rows, TaskMap, ability
from komo_ros.trajectory.spline import basis

LOOKAHEAD = 0.03  # metres past the margin within which a pair has a row, so that a step can foresee it
_FAR = 1e9
_PRECISION = 1e-13  # metres; on a round shape, the gradient's error is about the root of this


class Distance(TaskMap):
    """The signed distance in metres between two links or obstacles, on their true shapes."""

    def __init__(self, first: str, second: str) -> None:
        self.first, self.second = checks.text(first, "the first name"), checks.text(second, "the second name")
        if first == second:
            raise InvalidInput(f"a distance needs two different names, not '{first}' twice")

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        ability(engine, "plain_model", self)
        data = make_data(ability(engine, "pair_model", self)(self.first, self.second))
        path = ability(engine, "kinematic_tree", self).batch(q)
        near = near_pairs_at(data, DistanceRequest(-np.inf, _FAR, 0.0, _PRECISION, False, 0.0), path, True)
        nearest = near.distances.reshape(len(path), -1).argmin(axis=1) + np.arange(len(path)) * len(data.pairs)
        return near.distances[nearest, None], near.gradients[nearest]


@functools.cache
def sweep_weights(knot: int, substeps: int) -> Array:
    """Return the weights of a step's controls at the ends of its sweeps."""
    fractions = np.linspace(0, 1, substeps + 1) if substeps else np.ones(1)
    return np.column_stack([1 - fractions, fractions]) if knot == 1 else basis(fractions)


class Collisions(TaskMap):
    """`margin` less the signed distance, in metres: one entry for each checked pair that is near.

    The motion since the step before is covered by `substeps` sweeps, so nothing thin slips between two steps. With
    none, only the step's own configuration counts. Concavities shallower than `tolerance` are taken as filled.
    """

    _one_sided = True

    def __init__(self, *, margin: float = 0.01, substeps: int = 1, tolerance: float = 0.005) -> None:
        self.margin = checks.number(margin, "the margin", 0, 100)
        self.substeps = checks.integer(substeps, "substeps", 0, 64)
        self.tolerance = checks.number(tolerance, "the tolerance", 0)

    def _reach(self, knot: int, order: int) -> int:
        return knot + order

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        ability(motion.engine, "plain_model", self)
        # The pairs are the same throughout a solve, which may go past any limit.
        data, knot = make_data(motion.engine.unculled_for(None, self.margin + LOOKAHEAD).plain_model), len(motion.knot)
        request = DistanceRequest(-np.inf, self.margin + LOOKAHEAD, self.tolerance, _PRECISION, self.substeps > 0, 0.0)
        firsts = steps + (motion.lead - knot)
        near = near_pairs(data, request, motion.controls, firsts, sweep_weights(knot, self.substeps), False)
        sweeps, pairs = max(self.substeps, 1), len(data.pairs)
        at, entries = steps[near.sweeps // sweeps], near.sweeps % sweeps * pairs + near.pairs
        return Rows(at, entries, self.margin - near.distances, -near.gradients, np.zeros(len(at)), sweeps * pairs)
