"""The margin that the optimizer keeps for each pair at each step.

It shrinks towards a start or an end that lies inside it, and along a straight stretch that does.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.charts import is_passed_over
from komo_ros.approx.data import ApproxData
from komo_ros.approx.near_pairs import swept_near_pairs
from komo_ros.approx.probes import sharpen
from komo_ros.collision.distance import Query
from komo_ros.collision.queries import NearPairs
from komo_ros.common.arrays import Array, Record, Records, read_only
from komo_ros.common.jit import inline_kernel, kernel
from komo_ros.motion.collision_maps import LOOKAHEAD, sweep_marks
from komo_ros.motion.spline import KNOT

_KEPT = 0.9  # share of its distance at an end that a pair is asked to keep there
_TAPER_STEPS = 4
_STRICTNESS = 30.0
_LINK_LOOKAHEAD = 0.005  # metres
_PRECISION = 5e-4
_LEEWAY = 6.0  # for each metre of tolerance; most of a coarse try's distances only warn of what a step may meet

# The margins at the two ends, which are negative where the pair rests, and between them. The optimizer sees the pair
# as `further` apart than it is.
TAPER = np.dtype([(name, "f8") for name in ("first", "last", "widest", "further", "give")])


class Margins(NamedTuple):
    """Those of one run."""

    tapers: Records
    margin: float
    leaving: int  # the steps of the straight stretches
    arriving: int


@kernel
def _tapers(approx: ApproxData, ends: tuple[Array, Array], margin: float, tolerance: float, seen: Records) -> Records:
    """Also fill `seen` with the pairs as the optimizer sees them."""
    distances, tapers = np.empty((2, len(seen))), np.empty(len(seen), TAPER)
    for end in range(2):
        sharpen(approx, ends[end], margin / _KEPT, tolerance, distances[end])
    for i in range(len(seen)):
        pair, taper, first, last = approx.data.pairs[i], tapers[i], distances[0, i], distances[1, i]
        taper.first, taper.last, taper.give = (
            min(_KEPT * first, first),
            min(_KEPT * last, last),
            approx.allowances[i].give,
        )
        taper.widest, taper.further = margin, 0.0
        if not approx.data.bodies[pair.b].in_scene:
            # Two links that are near at an end may be so at all times, so their margin does not grow back.
            taper.widest = margin / 2 if taper.give > 0.0 else min(taper.first, taper.last, margin / 2)
            # Many are built a few centimetres apart. Seen as further apart, they have a row only near their margin.
            taper.further = margin + LOOKAHEAD - max(taper.widest, 0.0) - _LINK_LOOKAHEAD
        seen[i] = pair
        seen[i].padding -= np.inf if is_passed_over(approx, pair, tolerance) else taper.further
    return tapers


@inline_kernel
def margin_at(margins: Margins, taper: Record, step: int, steps: int) -> tuple[float, float]:
    """Return a pair's margin as the optimizer sees it, and its row's weight: more while it rests near an end."""
    after = (max(step - margins.leaving, 0) / _TAPER_STEPS) ** 2
    before = (max(steps - 1 - step - margins.arriving, 0) / _TAPER_STEPS) ** 2
    rise = margins.margin + taper.give  # a pair that rests has further to go
    weight = 1.0 + _STRICTNESS / (1.0 + 16.0 * min(after, before)) ** 2 if taper.give > 0.0 else 1.0
    return min(taper.first + rise * after, taper.last + rise * before, taper.widest) + taper.further, weight


class Lookout:
    """Finds the pairs that are near their margins along splines that have the two ends of `path` (steps + 1, n)."""

    def __init__(
        self, approx: ApproxData, path: Array, margin: float, straight: tuple[float, float], sweeps: tuple[int, float]
    ) -> None:
        """`sweeps` are their number in each step, and their tolerance."""
        count, (self.substeps, tolerance) = len(path) - 1, sweeps
        leaving, arriving = round(straight[0] * count), round(straight[1] * count)
        ends = path[: max(leaving, 1)], path[-min(arriving + 2, count) if arriving else -1 :]
        seen = np.empty_like(approx.data.pairs)
        self.margins = Margins(_tapers(approx, ends, margin, tolerance, seen), margin, leaving, arriving)
        self._approx = approx._replace(data=approx.data._replace(pairs=read_only(seen)))
        precision, leeway = min(_PRECISION, 0.2 * tolerance + 1e-4), _LEEWAY * tolerance
        self._query = Query(-np.inf, margin + LOOKAHEAD, tolerance, precision, True, leeway)
        self._marks, self._steps = sweep_marks(len(KNOT), self.substeps), np.arange(count)

    def near(self, points: Array) -> NearPairs:
        """Return the near pairs, given all control points."""
        return swept_near_pairs(self._approx, self._query, points, self._steps, self._marks)
