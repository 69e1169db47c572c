"""Maps of distances."""

import functools
from typing import Any

import numpy as np

from komo_ros.collision.distance import Query
from komo_ros.collision.layout import Layout
from komo_ros.collision.queries import near_pairs, sharpen
from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.task_map import Motion, Rows, TaskMap, ability

LOOKAHEAD = 0.03  # metres past the margin within which a pair has a row, so that a step can foresee it
_FAR = 1e9
_KEPT = 0.9  # share of its distance at an end that a pair is asked to keep there
_STRICTNESS = 30.0
_PRECISION = 1e-13  # metres; on a round shape, the gradient's error is about the root of this


class Distance(TaskMap):
    """The signed distance in metres between two links or obstacles, on their true shapes."""

    def __init__(self, first: str, second: str) -> None:
        self.first, self.second = checks.text(first, "the first name"), checks.text(second, "the second name")
        if first == second:
            raise InvalidInput(f"a distance needs two different names, not '{first}' twice")

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        ability(engine, "layout", self)
        layout, path = (
            ability(engine, "between", self)(self.first, self.second),
            ability(engine, "skeleton", self).batch(q),
        )
        near = near_pairs(
            layout, Query(-np.inf, _FAR, 0.0, _PRECISION, False), path, np.arange(len(path)), np.ones((1, 1)), True
        )
        nearest = near.distances.reshape(len(path), -1).argmin(axis=1) + np.arange(len(path)) * len(layout.pairs)
        return near.distances[nearest, None], near.gradients[nearest]


@functools.cache
def _marks(knot: int, substeps: int) -> Array:
    """Return the weights of a step's controls at the ends of its sweeps."""
    s = np.linspace(0, 1, substeps + 1)[:, None] if substeps else np.ones((1, 1))
    if knot == 1:
        return np.hstack([1 - s, s])
    return np.hstack([(1 - s) ** 3, 3 * s**3 - 6 * s**2 + 4, 3 * (s + s**2 - s**3) + 1, s**3]) / 6


def margins_at(layout: Layout, q: Array, margin: float, tolerance: float) -> Array:
    """Return how much of a margin each pair can keep at an end of a motion. It is negative where one rests."""
    distances = sharpen(layout, q, margin / _KEPT, tolerance) - layout.pairs["give"]
    return np.minimum(_KEPT * distances, distances)


def strict_where_resting(rows: Rows, give: Array, grown: Array) -> Rows:
    """Weigh up the rows of pairs that rest at an end, while their margin has `grown` by only a small share."""
    weights = np.where(give > 0, 1 + _STRICTNESS / (1 + 16 * grown) ** 2, 1.0)
    return rows._replace(values=weights * rows.values, jacobian=weights[:, None, None] * rows.jacobian)


class Collisions(TaskMap):
    """`margin` less the signed distance, in metres: one entry for each checked pair that is near.

    The motion since the step before is covered by `substeps` sweeps, so nothing thin slips between two steps. With
    none, only the step's own configuration counts. Concavities shallower than `tolerance` are taken as filled.
    """

    _one_sided = True
    _precision = _PRECISION

    def __init__(self, *, margin: float = 0.01, substeps: int = 1, tolerance: float = 0.005) -> None:
        self.margin = checks.number(margin, "the margin", 0, 100)
        self.substeps = checks.integer(substeps, "substeps", 0, 64)
        self.tolerance = checks.number(tolerance, "the tolerance", 0)

    def _reach(self, knot: int, order: int) -> int:
        return knot + order

    def _layout(self, engine: Any) -> Layout:
        """Return the pairs to look at: the same throughout a solve, which may stray past any limit."""
        ability(engine, "layout", self)
        return engine.covering(None, self.margin + LOOKAHEAD).plain_layout

    def _margins(self, steps: IntArray, pairs: IntArray) -> Array | float:
        return self.margin

    def _weighed(self, rows: Rows, pairs: IntArray) -> Rows:
        return rows

    def _values(self, motion: Motion, steps: IntArray) -> Rows:
        layout, marks = self._layout(motion.engine), _marks(len(motion.knot), self.substeps)
        query = Query(-np.inf, self.margin + LOOKAHEAD, self.tolerance, self._precision, self.substeps > 0)
        near = near_pairs(layout, query, motion.controls, steps + (motion.lead - len(motion.knot)), marks, False)
        sweeps, pairs = max(self.substeps, 1), len(layout.pairs)
        at = steps[near.sweeps // sweeps]
        values = self._margins(at, near.pairs) - near.distances
        entries = near.sweeps % sweeps * pairs + near.pairs
        return self._weighed(Rows(at, entries, values, -near.gradients, np.zeros(len(at)), sweeps * pairs), near.pairs)
