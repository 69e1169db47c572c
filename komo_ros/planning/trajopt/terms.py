"""The terms that every motion has: for smoothness, the limits, time and collisions. One kernel writes them all.

A rate is measured as a share of its limit at the nominal duration, which keeps a velocity limit linear while the
duration is optimized. Roughness is in differences of the controls, which do not change with the duration.

The margin that the optimizer keeps for each pair at each step.

It shrinks towards a start or an end that lies inside it, and along a straight stretch that does.
"""

import functools
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import refine_tolerances, swept_near_pairs
from komo_ros.approx.sampled_tables import is_passed_over
from komo_ros.collision.distance import DistanceRequest
from komo_ros.collision.near_pairs import NearPairs
from komo_ros.common.arrays import Array, Record, Records, read_only
from komo_ros.common.residuals import Mode, difference_weights
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, lean_kernel
from komo_ros.motion.problem import TaskReport, summed_report
from komo_ros.optim.residuals import KEY_BITS, RowWriter, SparseResiduals, VariableIndex, gathered, put
from komo_ros.tasks.collision_maps import LOOKAHEAD, sweep_marks
from komo_ros.trajectory.spline import KNOT

_KEPT = 0.9  # share of its distance at an end that a pair is asked to keep there
_TAPER_STEPS = 4
_STRICTNESS = 30.0
_LINK_LOOKAHEAD = 0.005  # metres
_PRECISION = 5e-4
_REL_ERR = 6.0  # for each metre of tolerance; most of a coarse try's distances only warn of what a step may meet

# The margins at the two ends, which are negative where the pair rests, and between them. The optimizer sees the pair
# as `further` apart than it is.
TAPER = np.dtype([(name, "f8") for name in ("first", "last", "widest", "further", "give")])


MOST_STEP = 0.5  # radians or metres that the optimizer moves a control point at once
# A limit has a row only this near: in radians, then as shares of the rates. Fewer rows are quicker, but a step may go
# far past a limit that has none, and in a short motion the run then stalls. Only a plain move can afford that.
NEAR_RATES = np.array([MOST_STEP, 0.8, 1.5, 0.8])
ALL_RATES = np.array([MOST_STEP, np.inf, np.inf, np.inf])

_NAMES = (
    *("path_length", "smoothness", "position_limits", "velocity_limits", "acceleration_limits", "jerk_limits"),
    *("duration", "collision_margin"),
)
_ROUGHNESS, _LIMITS, _DURATION, _COLLISIONS = 0, 2, 6, 7  # where in the names each kind begins
_COST, _INEQUALITY, _EQUALITY, _HINGE = map(int, Mode)
_STENCILS = np.array([np.pad(difference_weights(order), (0, 3 - order)) for order in range(4)])[:, :, None].copy()


class SafetyMargins(NamedTuple):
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
        refine_tolerances(approx, ends[end], margin / _KEPT, tolerance, distances[end])
    for i in range(len(seen)):
        pair, taper, first, last = approx.data.pairs[i], tapers[i], distances[0, i], distances[1, i]
        taper.first, taper.last, taper.give = (
            min(_KEPT * first, first),
            min(_KEPT * last, last),
            approx.allowances[i].give,
        )
        taper.widest, taper.further = margin, 0.0
        if not approx.data.geometries[pair.b].in_scene:
            # Two links that are near at an end may be so at all times, so their margin does not grow back.
            taper.widest = margin / 2 if taper.give > 0.0 else min(taper.first, taper.last, margin / 2)
            # Many are built a few centimetres apart. Seen as further apart, they have a row only near their margin.
            taper.further = margin + LOOKAHEAD - max(taper.widest, 0.0) - _LINK_LOOKAHEAD
        seen[i] = pair
        seen[i].padding -= np.inf if is_passed_over(approx, pair, tolerance) else taper.further
    return tapers


@inline_kernel
def margin_at(margins: SafetyMargins, taper: Record, step: int, steps: int) -> tuple[float, float]:
    """Return a pair's margin as the optimizer sees it, and its row's weight: more while it rests near an end."""
    after = (max(step - margins.leaving, 0) / _TAPER_STEPS) ** 2
    before = (max(steps - 1 - step - margins.arriving, 0) / _TAPER_STEPS) ** 2
    rise = margins.margin + taper.give  # a pair that rests has further to go
    weight = 1.0 + _STRICTNESS / (1.0 + 16.0 * min(after, before)) ** 2 if taper.give > 0.0 else 1.0
    return min(taper.first + rise * after, taper.last + rise * before, taper.widest) + taper.further, weight


class NearPairFinder:
    """Finds the pairs that are near their margins along splines that have the two ends of `path` (steps + 1, n)."""

    def __init__(
        self, approx: ApproxData, path: Array, margin: float, straight: tuple[float, float], sweeps: tuple[int, float]
    ) -> None:
        """`sweeps` are their number in each step, and their tolerance."""
        count, (self.substeps, tolerance) = len(path) - 1, sweeps
        leaving, arriving = round(straight[0] * count), round(straight[1] * count)
        ends = path[: max(leaving, 1)], path[-min(arriving + 2, count) if arriving else -1 :]
        seen = np.empty_like(approx.data.pairs)
        self.margins = SafetyMargins(_tapers(approx, ends, margin, tolerance, seen), margin, leaving, arriving)
        self._approx = approx._replace(data=approx.data._replace(pairs=read_only(seen)))
        precision, rel_err = min(_PRECISION, 0.2 * tolerance + 1e-4), _REL_ERR * tolerance
        self._query = DistanceRequest(-np.inf, margin + LOOKAHEAD, tolerance, precision, True, rel_err)
        self._marks, self._steps = sweep_marks(len(KNOT), self.substeps), np.arange(count)

    def near(self, points: Array) -> NearPairs:
        """Return the near pairs, given all control points."""
        return swept_near_pairs(self._approx, self._query, points, self._steps, self._marks)


_NO_MARGINS = SafetyMargins(np.zeros(0, TAPER), 0.0, 0, 0)


class Weights(NamedTuple):
    """The precisions, and what they measure against. A zero precision leaves its term out."""

    roughness: Array  # (2, n): of the first and second differences
    bounds: Array  # (5, n): the least and greatest position, then the limits of the three rates
    position: float
    rate: float
    duration: float
    collision: float
    collision_mode: int
    reaches: Array


class _Curve(NamedTuple):
    points: Array  # three before the first step
    nominal_tau: float
    stretch: float  # tau over the nominal tau


@inner_kernel
def _difference(points: Array, step: int, order: int, joint: int) -> float:
    total = 0.0
    for w in range(order + 1):
        total += _STENCILS[order, w, 0] * points[3 + step - order + w, joint]
    return total


@inner_kernel
def _put_limits(
    out: SparseResiduals, places: VariableIndex, key: int, curve: _Curve, weights: Weights, order: int
) -> None:
    steps, n = len(curve.points) - 3, curve.points.shape[1]
    unit, allowed, precision = (
        curve.nominal_tau**order,
        curve.stretch**order,
        weights.rate if order else weights.position,
    )
    for step in range(steps):
        for entry in range(2 * n):
            joint, sign = entry >> 1, 1.0 - 2.0 * (entry & 1)
            bound = weights.bounds[order + 1, joint] if order else sign * weights.bounds[1 - (entry & 1), joint]
            factor = sign / (bound * unit) if order else sign
            value = factor * _difference(curve.points, step, order, joint) - (allowed if order else bound)
            if bound == np.inf or value < -weights.reaches[order] * allowed:
                continue
            if out.border.shape[1]:
                out.border[out.filled[0], places.shared] = -precision * order * allowed / curve.stretch
            row = put(out, places, step, _STENCILS[order, : order + 1], joint, precision * factor)
            row.value, row.key, row.mode = precision * value, key + 2 * n * step + entry, _INEQUALITY


@lean_kernel
def _put_all(
    out: SparseResiduals,
    places: VariableIndex,
    key: int,
    curve: _Curve,
    weights: Weights,
    margins: SafetyMargins,
    near: NearPairs,
    sweeps: int,
) -> None:
    steps, n = len(curve.points) - 3, curve.points.shape[1]
    for order in range(1, 3):
        for step in range(steps):
            for joint in range(n):
                weight = weights.roughness[order - 1, joint]
                row = put(out, places, step, _STENCILS[order, : order + 1], joint, weight)
                row.value, row.mode = weight * _difference(curve.points, step, order, joint), _COST
                row.key = key + ((_ROUGHNESS + order - 1) << KEY_BITS) + n * step + joint
    for order in range(4):
        _put_limits(out, places, key + ((_LIMITS + order) << KEY_BITS), curve, weights, order)
    if weights.duration:
        nominal = weights.duration * steps * curve.nominal_tau
        if out.border.shape[1]:
            out.border[out.filled[0], places.shared] = nominal
        row = put(out, places, steps - 1, _STENCILS[0, :0], 0, 0.0)
        row.value, row.key, row.mode = nominal * curve.stretch, key + (_DURATION << KEY_BITS), _COST
    for r in range(len(near.pairs)):
        step = near.sweeps[r] // sweeps
        margin, weight = margin_at(margins, margins.tapers[near.pairs[r]], step, steps)
        row = put(out, places, step, near.gradients[r], 0, -weight * weights.collision)
        row.value, row.mode = weight * weights.collision * (margin - near.distances[r]), weights.collision_mode
        row.key = key + (_COLLISIONS << KEY_BITS) + near.sweeps[r] * len(margins.tapers) + near.pairs[r]


@kernel
def _by_step(linear: SparseResiduals, weights: Weights, steps: int) -> tuple[Array, Array]:
    """Return the costs and the violations (2, terms, steps), and their sums and maxima (2, terms)."""
    table, totals = np.zeros((2, len(_NAMES), steps)), np.zeros((2, len(_NAMES)))
    for row in linear.rows:
        term, excess = row.key >> KEY_BITS, abs(row.value) if row.mode == _COST else max(row.value, 0.0)
        if row.mode != _INEQUALITY:
            table[0, term, row.step] += excess**2
            totals[0, term] += excess**2
        elif excess > 1e-12:
            excess /= (
                weights.collision if term == _COLLISIONS else weights.position if term == _LIMITS else weights.rate
            )
            table[1, term, row.step] = max(table[1, term, row.step], excess)
            totals[1, term] = max(totals[1, term], excess)
    return table, totals


@functools.cache
def _nothing_near(n: int) -> NearPairs:
    return NearPairs(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 4, n)))


class DefaultTerms:
    """Those of one run. With no `lookout`, collisions are left to the validator."""

    def __init__(self, weights: Weights, lookout: NearPairFinder | None) -> None:
        self._weights, self._lookout = weights, lookout
        self._last = b"", _nothing_near(weights.bounds.shape[1])

    def source(self, points: Array, nominal_tau: float, stretch: float) -> RowWriter:
        """Return the rows, given the control points from three before the first step."""
        lookout, curve, count = self._lookout, _Curve(points, nominal_tau, stretch), points.size
        if lookout is not None and (seen := points.tobytes()) != self._last[0]:
            self._last = seen, lookout.near(points)
        near, (margins, sweeps) = self._last[1], (lookout.margins, lookout.substeps) if lookout else (_NO_MARGINS, 1)

        def write(out: SparseResiduals, places: VariableIndex, key: int) -> None:
            _put_all(out, places, key, curve, self._weights, margins, near, sweeps)

        return RowWriter(10 * count + len(near.pairs), 25 * count + near.gradients.size, 4, write, len(_NAMES))

    def reports(self, points: Array, tau: float) -> list[TaskReport]:
        """Return each term's costs and violations. The points are usually the last, whose near pairs are known."""
        steps, n, weights = len(points) - 3, points.shape[1], self._weights
        nowhere = VariableIndex(np.zeros(0, np.int64), np.zeros((0, n, 0)), 3)
        table, totals = _by_step(gathered([(self.source(points, tau, 1.0), nowhere)], steps, n, 0), weights, steps)
        modes = [Mode.COST] * 2 + [Mode.INEQUALITY] * 4 + [Mode.COST]
        modes.append(Mode.INEQUALITY if weights.collision_mode == _INEQUALITY else Mode.COST)
        present = [True] * _DURATION + [weights.duration, weights.collision]
        rows = zip(present, _NAMES, modes, *table, *totals.tolist(), strict=True)
        return [summed_report(*row[1:]) for row in rows if row[0]]
