"""A whole run of the optimizer in one compiled call, for a move from rest to a given state with only the default terms.

The problem is that of a `SplineProblem` with a fixed end and a free duration, and the solver is `optim/newton.py`.
"""

from typing import NamedTuple, cast

import numpy as np

from komo_ros.approx.motion_check import find_on_sweeps
from komo_ros.collision.distance import NearPairs, collect
from komo_ros.collision.model import QUERY_COUNT, must_stop
from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import generic_kernel, inner_kernel, kernel
from komo_ros.motion.spline_problem import SplineTerms
from komo_ros.motion.tuning import TUNING as MOTION
from komo_ros.optim.merit import Iterate
from komo_ros.optim.newton import Objective, RunSettings, augmented_lagrangian, begin, settings_of, standard_multipliers
from komo_ros.optim.problem import Iteration, SolverOptions
from komo_ros.optim.residuals import VariableIndex, blank, written
from komo_ros.planning.trajopt.terms import (
    ControlPoints,
    DefaultTerms,
    NearPairFinder,
    TermWeights,
    put_terms,
    room_for_terms,
)
from komo_ros.planning.tuning import TRAJOPT
from komo_ros.trajectory.spline import Spline

_FIXED = 3  # control points at each end


class PlainMove(NamedTuple):
    """The variables are the control points between the fixed ones, and then the duration over the guess's."""

    points: Array  # all control points: the guess's at first, and then those that were evaluated last
    nominal_dt: float
    weights: TermWeights
    finder: NearPairFinder
    trace: Array  # for each evaluation, the `Iteration` if it was accepted, and else zeros


@inner_kernel
def _place(points: Array, x: Array) -> float:
    """Write the variables to the control points, and return the scale of the duration."""
    n = points.shape[1]
    for i in range(len(points) - 2 * _FIXED):
        for j in range(n):
            points[_FIXED + i, j] = x[i * n + j]
    return max(float(x[-1]), MOTION.shortest_duration)


@generic_kernel
def linearize(move: PlainMove, x: Array) -> Iterate:
    """Return the rows at a value of the variables. Their origin is the near pairs."""
    (points, nominal_dt, weights, finder, _), free = move, len(move.points) - 2 * _FIXED
    curve, n = ControlPoints(points, nominal_dt, _place(points, x)), points.shape[1]
    near = collect(find_on_sweeps, (finder.approx, finder.request, points, finder.steps, finder.samples))[0]
    rows, entries, width = room_for_terms(points, near)
    out, variables = blank(rows, entries, free * n, min(width, free) * n, 1), np.empty(_FIXED + free, np.int64)
    for i in range(len(variables)):
        variables[i] = max(i - _FIXED, -1)
    index = VariableIndex(variables, np.empty((0, n, 0)), np.int64(_FIXED), np.int64(0))  # type: ignore[arg-type]
    put_terms(out, index, np.int64(0), curve, weights, finder.margins, near, len(finder.samples) - 1)  # type: ignore[arg-type]
    return Iterate(x, written(out), (np.empty((0, 1)), np.empty(0)), near)


@inner_kernel
def _accept(move: PlainMove, iteration: Iteration, x: Array) -> bool:
    row, data = move.trace[iteration.evaluations - 1], move.finder.approx.data
    row[0], row[1], row[2], row[3], row[4], row[5] = iteration
    data.work[QUERY_COUNT] += 2 * len(x)  # a step takes about as long as so many queries
    return must_stop(data)


@kernel
def _run(move: PlainMove, settings: RunSettings) -> tuple[float, NearPairs, int]:
    """Leave the best control points in the move. Return their time scale and near pairs, and the evaluations."""
    free, n = len(move.points) - 2 * _FIXED, move.points.shape[1]
    problem, x = Objective(linearize, _accept, move), np.empty(free * n + 1)
    for i in range(free * n):
        x[i] = move.points[_FIXED + i // n, i % n]
    x[-1] = 1.0
    run = augmented_lagrangian(problem, settings, begin(problem, x, settings), standard_multipliers)[0]
    return _place(move.points, run.point.x), run.point.origin, run.evaluations


def is_compiled(terms: SplineTerms, options: SolverOptions) -> bool:
    """Return whether `optimize_compiled` takes a plain move. It could not refuse one that has too many near pairs."""
    default = terms.compiled[0]
    if terms.has_tasks or len(terms.compiled) > 1 or not isinstance(default, DefaultTerms) or not default.finder:
        return False
    most = terms.guess.controls.size * default.finder.samples.size * len(default.finder.margins.ramps)
    return options.method == "aula" and most <= sizes.MATRIX_ENTRIES


def optimize_compiled(terms: SplineTerms, options: SolverOptions) -> tuple[Spline, list[Iteration]]:
    """Return the improved guess, and the trace."""
    guess, default = terms.guess, cast(DefaultTerms, terms.compiled[0])
    points, trace = guess.points(), np.zeros((options.max_evaluations, len(Iteration._fields)))
    move = PlainMove(points, guess.dt, default.weights, cast(NearPairFinder, default.finder), trace)
    time_scale, near, evaluations = _run(move, settings_of(options, TRAJOPT.foreseen))
    default.remember(points, near)
    accepted = [Iteration(int(row[0]), *row[1:]) for row in trace[:evaluations].tolist() if row[0]]
    return Spline(guess.start, points[_FIXED:], time_scale * guess.dt), accepted
