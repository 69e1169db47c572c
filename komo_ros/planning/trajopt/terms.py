"""The terms that every motion has: for smoothness, the limits, time and collisions. One kernel writes them all.

A rate is measured as a share of its limit at the nominal duration, which keeps a velocity limit linear while the
duration is optimized. Roughness is in differences of the control points, which do not change with the duration.

Collisions are kept at a safety margin, as in TrajOpt (Schulman et al., 2014). A pair's margin ramps down towards a
start or an end that lies inside it, and stays down along a linear approach or retreat.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData, is_left_to_validator
from komo_ros.approx.motion_check import refine_tolerances, swept_near_pairs
from komo_ros.collision.distance import DistanceRequest, NearPairs
from komo_ros.common.arrays import Array, IntArray, Record, Records, read_only
from komo_ros.common.numerics import Mode, difference_weights
from komo_ros.jit.decorators import generic_kernel, inline_kernel, inner_kernel, kernel, shared_kernel
from komo_ros.motion.problem import TaskReport
from komo_ros.optim.residuals import KEY_BITS, RowWriter, SparseResiduals, VariableIndex, gathered, put
from komo_ros.planning.tuning import TRAJOPT
from komo_ros.tasks.collision_maps import LOOKAHEAD, sweep_weights
from komo_ros.trajectory.spline import KNOT

# The margins at the two ends, which are negative where the pair rests, and between them. The optimizer sees the pair
# as `further` apart than it is. `allowance` is positive for a pair that may touch at an end.
_MARGIN_RAMP = np.dtype([(name, "f8") for name in ("first", "last", "widest", "further", "allowance")])

# A limit has a row only this near: in radians, then as shares of the rates. Fewer rows are quicker, but a step may go
# far past a limit that has none, and in a short motion the run then stalls. Only an unconstrained move can afford that.
NEAR_RATES = np.array([TRAJOPT.max_step, 0.8, 1.5, 0.8])
ALL_RATES = np.array([TRAJOPT.max_step, np.inf, np.inf, np.inf])

_NAMES = (
    *("path_length", "smoothness", "position_limits", "velocity_limits", "acceleration_limits", "jerk_limits"),
    *("duration", "collision_margin"),
)
_ROUGHNESS, _LIMITS, _DURATION, _COLLISIONS = 0, 2, 6, 7  # where in the names each kind begins
_COST, _INEQUALITY, _EQUALITY, _HINGE = map(int, Mode)
_STENCILS = np.array([np.pad(difference_weights(order), (0, 3 - order)) for order in range(4)])[:, :, None].copy()


class SafetyMargins(NamedTuple):
    """The margin of each pair, for one run of the optimizer."""

    ramps: Records
    margin: float
    leaving: int  # the steps of a linear retreat, and of a linear approach
    arriving: int


@kernel
def _margin_ramps(
    approx: ApproxData, ends: tuple[Array, Array], margin: float, tolerance: float, seen: Records
) -> Records:
    """Also fill `seen` with the pairs as the optimizer sees them."""
    distances, ramps = np.empty((2, len(seen))), np.empty(len(seen), _MARGIN_RAMP)
    for end in range(2):
        refine_tolerances(approx, ends[end], margin / TRAJOPT.end_margin, tolerance, distances[end])
    for i in range(len(seen)):
        pair, ramp, first, last = approx.data.pairs[i], ramps[i], distances[0, i], distances[1, i]
        ramp.first, ramp.last = min(TRAJOPT.end_margin * first, first), min(TRAJOPT.end_margin * last, last)
        ramp.allowance = approx.allowances[i].contact_allowance
        ramp.widest, ramp.further = margin, 0.0
        if not approx.data.geometries[pair.b].in_scene:
            # Two links that are near at an end may be so at all times, so their margin does not grow back.
            ramp.widest = margin / 2 if ramp.allowance > 0.0 else min(ramp.first, ramp.last, margin / 2)
            # Many are built a few centimetres apart. Seen as further apart, they have a row only near their margin.
            ramp.further = margin + LOOKAHEAD - max(ramp.widest, 0.0) - TRAJOPT.link_lookahead
        seen[i] = pair
        seen[i].padding -= np.inf if is_left_to_validator(approx, pair, tolerance) else ramp.further
    return ramps


@inline_kernel
def margin_at(margins: SafetyMargins, ramp: Record, step: int, steps: int) -> tuple[float, float]:
    """Return a pair's margin as the optimizer sees it, and its row's weight: more while it rests near an end."""
    after = (max(step - margins.leaving, 0) / TRAJOPT.ramp_steps) ** 2
    before = (max(steps - 1 - step - margins.arriving, 0) / TRAJOPT.ramp_steps) ** 2
    rise = margins.margin + ramp.allowance  # a pair that rests has further to go
    weight = 1.0 + TRAJOPT.resting_weight / (1.0 + 16.0 * min(after, before)) ** 2 if ramp.allowance > 0.0 else 1.0
    return min(ramp.first + rise * after, ramp.last + rise * before, ramp.widest) + ramp.further, weight


class NearPairFinder(NamedTuple):
    """What it takes to find the pairs that are near their margins along the splines of one run."""

    approx: ApproxData  # with the pairs as the optimizer sees them
    request: DistanceRequest
    steps: IntArray
    samples: Array  # the weights of a step's control points at the ends of its sweeps
    margins: SafetyMargins

    def near(self, points: Array) -> NearPairs:
        """Return the near pairs, given all control points."""
        return swept_near_pairs(self.approx, self.request, points, self.steps, self.samples)


def make_finder(
    approx: ApproxData, path: Array, margin: float, straight: tuple[float, float], sweeps: tuple[int, float]
) -> NearPairFinder:
    """Return the finder for splines that have the two ends of `path` (steps + 1, n).

    `sweeps` are their number in each step, and their tolerance.
    """
    count, (substeps, tolerance) = len(path) - 1, sweeps
    leaving, arriving = round(straight[0] * count), round(straight[1] * count)
    ends = path[: max(leaving, 1)], path[-min(arriving + 2, count) if arriving else -1 :]
    seen = np.empty_like(approx.data.pairs)
    margins = SafetyMargins(_margin_ramps(approx, ends, margin, tolerance, seen), margin, leaving, arriving)
    approx = approx._replace(data=approx.data._replace(pairs=read_only(seen)))
    precision, rel_err = min(TRAJOPT.distance_precision, 0.2 * tolerance + 1e-4), TRAJOPT.rel_err * tolerance
    request = DistanceRequest(-np.inf, margin + LOOKAHEAD, tolerance, precision, True, rel_err)
    return NearPairFinder(approx, request, np.arange(count), sweep_weights(len(KNOT), substeps), margins)


_NO_MARGINS = SafetyMargins(np.zeros(0, _MARGIN_RAMP), 0.0, 0, 0)


class TermWeights(NamedTuple):
    """The precisions, and what they measure against. A zero precision leaves its term out."""

    roughness: Array  # (2, n): of the first and second differences
    bounds: Array  # (5, n): the least and greatest position, then the limits of the three rates
    position: float
    rate: float
    duration: float
    collision: float
    collision_mode: int
    lookahead: Array  # `NEAR_RATES` or `ALL_RATES`


class ControlPoints(NamedTuple):
    """A spline as the terms read it."""

    points: Array  # three before the first step
    nominal_dt: float
    time_scale: float  # the seconds of a step, over the nominal ones


@inline_kernel
def _difference(points: Array, step: int, order: int, joint: int) -> float:
    total = 0.0
    for w in range(order + 1):
        total += _STENCILS[order, w, 0] * points[3 + step - order + w, joint]
    return total


@inner_kernel
def _put_limits(
    out: SparseResiduals, index: VariableIndex, key: int, curve: ControlPoints, weights: TermWeights, order: int
) -> None:
    steps, n = len(curve.points) - 3, curve.points.shape[1]
    unit, allowed = curve.nominal_dt**order, curve.time_scale**order
    precision = weights.rate if order else weights.position
    for step in range(steps):
        for joint in range(n):
            difference = _difference(curve.points, step, order, joint)
            for side in range(2):
                sign = 1.0 - 2.0 * side
                bound = weights.bounds[order + 1, joint] if order else sign * weights.bounds[1 - side, joint]
                scale = bound * unit if order else 1.0
                excess = sign * difference - (allowed * scale if order else bound)
                if bound == np.inf or excess < -weights.lookahead[order] * allowed * scale:
                    continue
                if out.border.shape[1]:
                    out.border[out.filled[0], index.shared] = -precision * order * allowed / curve.time_scale
                row = put(out, index, step, _STENCILS[order, : order + 1], joint, precision * sign / scale)
                row.value, row.mode = precision * excess / scale, _INEQUALITY
                row.key = key + 2 * (n * step + joint) + side


@shared_kernel
def put_terms(
    out: SparseResiduals,
    index: VariableIndex,
    key: int,
    curve: ControlPoints,
    weights: TermWeights,
    margins: SafetyMargins,
    near: NearPairs,
    sweeps: int,
) -> None:
    """Write the rows of all terms, given the near pairs on so many `sweeps` of each step."""
    steps, n = len(curve.points) - 3, curve.points.shape[1]
    for order in range(1, 3):
        for step in range(steps):
            for joint in range(n):
                weight = weights.roughness[order - 1, joint]
                row = put(out, index, step, _STENCILS[order, : order + 1], joint, weight)
                row.value, row.mode = weight * _difference(curve.points, step, order, joint), _COST
                row.key = key + ((_ROUGHNESS + order - 1) << KEY_BITS) + n * step + joint
    for order in range(4):
        _put_limits(out, index, key + ((_LIMITS + order) << KEY_BITS), curve, weights, order)
    if weights.duration:
        nominal = weights.duration * steps * curve.nominal_dt
        if out.border.shape[1]:
            out.border[out.filled[0], index.shared] = nominal
        row = put(out, index, steps - 1, _STENCILS[0, :0], 0, 0.0)
        row.value, row.key, row.mode = nominal * curve.time_scale, key + (_DURATION << KEY_BITS), _COST
    for r in range(len(near.pairs)):
        step = near.sweeps[r] // sweeps
        margin, weight = margin_at(margins, margins.ramps[near.pairs[r]], step, steps)
        row = put(out, index, step, near.gradients[r], 0, -weight * weights.collision)
        row.value, row.mode = weight * weights.collision * (margin - near.distances[r]), weights.collision_mode
        row.key = key + (_COLLISIONS << KEY_BITS) + near.sweeps[r] * len(margins.ramps) + near.pairs[r]


@kernel
def _by_step(rows: Records, weights: TermWeights, steps: int) -> Array:
    """Return the costs and the violations (2, terms, steps)."""
    table = np.zeros((2, len(_NAMES), steps))
    for row in rows:
        term, excess = row.key >> KEY_BITS, abs(row.value) if row.mode == _COST else max(row.value, 0.0)
        if row.mode != _INEQUALITY:
            table[0, term, row.step] += excess**2
        elif excess > 1e-12:
            weight = weights.collision if term == _COLLISIONS else weights.position if term == _LIMITS else weights.rate
            table[1, term, row.step] = max(table[1, term, row.step], excess / weight)
    return table


@generic_kernel
def room_for_terms(points: Array, near: NearPairs) -> tuple[int, int, int]:
    """Return bounds on the rows and the entries of `put_terms`, and on how many states a row reads."""
    return 10 * points.size + len(near.pairs), 25 * points.size + near.gradients.size, 4


def _writer(
    curve: ControlPoints, weights: TermWeights, margins: SafetyMargins, near: NearPairs, sweeps: int
) -> RowWriter:
    def write(out: SparseResiduals, index: VariableIndex, key: int) -> None:
        put_terms(out, index, key, curve, weights, margins, near, sweeps)

    return RowWriter(*room_for_terms(curve.points, near), write, len(_NAMES))


def _reports(
    curve: ControlPoints, weights: TermWeights, margins: SafetyMargins, near: NearPairs, sweeps: int
) -> list[TaskReport]:
    """`margins` has a ramp for each row of `near`."""
    steps, n = len(curve.points) - 3, weights.bounds.shape[1]
    writer = _writer(curve, weights, margins, near._replace(pairs=np.arange(len(near.pairs))), sweeps)
    rows = gathered([(writer, VariableIndex(np.zeros(0, np.int64), np.zeros((0, n, 0)), 3))], steps, n, 0).rows
    modes = [Mode.COST] * 2 + [Mode.INEQUALITY] * 4 + [Mode.COST]
    modes.append(Mode.INEQUALITY if weights.collision_mode == _INEQUALITY else Mode.COST)
    present = [True] * _DURATION + [weights.duration, weights.collision]
    return list(itertools.compress(map(TaskReport, _NAMES, modes, *_by_step(rows, weights, steps)), present))


@functools.cache
def _nothing_near(n: int) -> NearPairs:
    return NearPairs(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 4, n)))


class DefaultTerms:
    """The terms of one run of the optimizer. With no `finder`, collisions are left to the validator."""

    def __init__(self, weights: TermWeights, finder: NearPairFinder | None) -> None:
        self.weights, self.finder = weights, finder
        self._margins, self._sweeps = (finder.margins, len(finder.samples) - 1) if finder else (_NO_MARGINS, 1)
        self._last = b"", _nothing_near(weights.bounds.shape[1])

    def remember(self, points: Array, near: NearPairs) -> None:
        """Note the near pairs at some control points, so that a report on those need not look for them again."""
        self._last = points.tobytes(), near

    def _near(self, points: Array) -> NearPairs:
        if self.finder is not None and points.tobytes() != self._last[0]:
            self.remember(points, self.finder.near(points))
        return self._last[1]

    def source(self, points: Array, nominal_dt: float, time_scale: float) -> RowWriter:
        """Return the rows, given the control points from three before the first step."""
        curve = ControlPoints(points, nominal_dt, time_scale)
        return _writer(curve, self.weights, self._margins, self._near(points), self._sweeps)

    def reporter(self, points: Array, dt: float) -> Callable[[], list[TaskReport]]:
        """Return what makes each term's costs and violations. It keeps only the margins of the pairs that are near."""
        near = self._near(points)
        margins = SafetyMargins(self._margins.ramps.take(near.pairs), *self._margins[1:])
        return functools.partial(_reports, ControlPoints(points, dt, 1.0), self.weights, margins, near, self._sweeps)
