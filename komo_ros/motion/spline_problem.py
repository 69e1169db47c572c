"""Motion problems whose variables are the control points of a spline, or of several that follow each other."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.numerics import Mode
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.problem import DeferredReport, Report, TaskReport, TaskTerms, report_task
from komo_ros.motion.residuals import compile_tasks
from komo_ros.motion.tuning import TUNING
from komo_ros.optim.k_order import Path, Terms, source_of
from komo_ros.optim.merit import Iterate
from komo_ros.optim.residuals import RowWriter, VariableIndex, gathered
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import spline_motion
from komo_ros.trajectory.spline import KNOT, Spline, Start


class CompiledTerms(Protocol):
    """Terms that write their rows themselves. They get the control points from three before the first step."""

    def source(self, points: Array, nominal_dt: float, time_scale: float) -> RowWriter:
        """Return the rows at a step of `time_scale` times the nominal one."""

    def reporter(self, points: Array, dt: float) -> Callable[[], list[TaskReport]]:
        """Return what makes the costs and violations."""


class SplineTerms:
    """All that is asked of a spline with the steps of `guess`, whose length of a step is the nominal one."""

    def __init__(
        self,
        engine: KinematicEngine,
        tasks: Sequence[Task],
        guess: Spline,
        compiled: Sequence[CompiledTerms] = (),
        check_cancel: Callable[[], None] = lambda: None,
    ) -> None:
        self._tasks = TaskTerms(engine, tasks, len(guess.controls), guess.dt, KNOT, check_cancel)
        self.compiled, self.has_tasks = compiled, bool(tasks)
        self.guess, self.lead, self.dt, self._check_cancel = guess, self._tasks.order, self._tasks.dt, check_cancel
        self._groups, self._others = compile_tasks(self._tasks.tasks, engine, KNOT)

    def sources(self, path: Path) -> list[RowWriter]:
        """Return the rows of a path, whose one shared variable, if any, scales the length of a step."""
        points, nominal, n = path.states[path.order - 3 :], self.guess.dt, path.states.shape[1]
        self._check_cancel()
        sources = [each.source(points, nominal, self.dt(path.shared) / nominal) for each in self.compiled]
        sources += [rows.source(path.states) for _, rows in self._groups]
        for index, terms in enumerate(self._tasks.terms(path, self._others) if self._others else ()):
            sources.append(source_of(terms, index, n, len(path.shared)))
        return sources

    def report(self, spline: Spline) -> Report:
        """Return each term's cost and violation on a curve with these steps, at its own duration."""
        own = [each.reporter(spline.points(), spline.dt) for each in self.compiled]
        if self.has_tasks:
            own.append(self._task_reporter(spline))
        return DeferredReport(lambda: [report for make in own for report in make()])

    def _task_reporter(self, spline: Spline) -> Callable[[], list[TaskReport]]:
        motion = spline_motion(spline, self._tasks.engine, self.lead)
        known = [report_task(task, self._tasks.rows(task, motion)) for task in self._others]
        groups, motion = self._groups, motion._replace(engine=None)

        def reports() -> list[TaskReport]:
            compiled = (map(report_task, tasks, rows.residuals(motion)) for tasks, rows in groups)
            return [*known, *itertools.chain.from_iterable(compiled)]

        return reports


class Joins(NamedTuple):
    """What splines need to meet in motion. Each array has a row for each of them."""

    bounds: Array  # (5, n) each: the least and greatest position, then the limits of the three rates
    weights: Array  # (n,) each: of an error in the control points that it starts with
    is_fixed: NDArray[np.bool_]  # whether its duration stays as it is
    at_entry: Sequence[Sequence[CompiledTerms]]  # terms that must hold at its start too, and not only at its steps
    time_weight: float  # the residual of the duration of all guesses together


def knot_stencils(dt: float) -> Array:
    """Return the weights (3, 3) of three control points in the position, velocity and acceleration at their knot."""
    return np.array([KNOT, np.array([-0.5, 0.0, 0.5]) / dt, np.array([1.0, -2.0, 1.0]) / dt**2])


# A spline's own terms limit only its steps. Its first piece also stays within the hull of these sums of the three
# control points that it starts with: three positions, two velocities and an acceleration.
_ENTRY = np.array([KNOT, [0, 1, 0], [0, 0, 1], [-0.5, 0, 0.5], [0, -1, 1], [1, -2, 1]])
_ENTRY_ORDERS = np.array([0, 0, 0, 1, 1, 2])


def _by_joint(mode: Mode, values: Array, weights: Array, stencils: Array, by_scales: Array) -> Terms:
    """Return weighted rows (R, n), each of which reads one joint through one of the `stencils` (R, W)."""
    n = values.shape[1]
    jacobian = np.einsum("rj,rw,jk->rjwk", np.broadcast_to(weights, values.shape), stencils, np.eye(n))
    shared = (weights[..., None] * by_scales).reshape(values.size, -1)
    flat = jacobian.reshape(values.size, -1, n)
    return Terms(mode, np.zeros(values.size, np.int64), (weights * values).ravel(), flat, None, shared)


def _continuity(last: Array, first: Array, dts: Sequence[float], scales: Array, weights: Array) -> Terms:
    """Ask that the control points `first` start a spline in the state in which the three `last` ones end another."""
    unit = Start(*knot_stencils(dts[0]))
    stencils, by_dt = unit.prefix(len(first), dts[1])
    by_ratio = -dts[1] * by_dt @ last  # by the logarithm of the second step's length over the first's
    by_scales = by_ratio[:, :, None] * [-1.0, 1.0] / scales
    return _by_joint(
        Mode.EQUALITY, first - stencils @ last, weights, np.hstack([-stencils, np.eye(len(first))]), by_scales
    )


def _entry_limits(first: Array, guess: Spline, scale: float, bounds: Array, weights: Array) -> Terms:
    """Keep the three control points that a spline starts with within its limits. Rates are shares of theirs."""
    stencils, orders, q = np.vstack([_ENTRY, -_ENTRY]), np.tile(_ENTRY_ORDERS, 2)[:, None], guess.start.position
    limits = bounds[orders[:, 0] + 1] * guess.dt**orders
    limits[:3] = np.clip(q, bounds[1] - TUNING.entry_inset, bounds[1])
    limits[len(_ENTRY) :][:3] = -np.clip(q, bounds[0], bounds[0] + TUNING.entry_inset)
    limits = np.minimum(limits, sizes.MAGNITUDE)
    weights, allowed = np.where(orders, 1 / np.maximum(limits, 1e-30), weights), limits * scale**orders
    by_scale = (-orders * allowed / scale)[:, :, None]
    return _by_joint(Mode.INEQUALITY, stencils @ first - allowed, weights, stencils, by_scale)


class SplineProblem:
    """Improves the guesses of one or more motions in a row, each with its own terms. Where two meet, they rest.

    The variables are the control points of all parts in turn, in which a state where two meet counts once. With
    `free_duration`, each part's duration over its guess's follows. The last end stays where it is unless `free_end`.

    With `joins` they meet in motion. Each then also has the control points that it starts with as variables, and
    constraints tie those to the end of the part before.
    """

    def __init__(
        self, parts: Sequence[SplineTerms], *, free_end: bool, free_duration: bool = True, joins: Joins | None = None
    ) -> None:
        self._parts, self._joins, start = parts, joins, parts[0].guess.start.position
        points, first, self._rows = list[Array](), 0, list[IntArray]()
        for number, part in enumerate(parts):
            rows, rests = [first - 1] * part.lead, joins is None or number == len(parts) - 1
            if joins and number:
                points.append(part.guess.start.prefix(part.lead, part.guess.dt)[0])
                rows = [*range(first, first := first + part.lead)]
            points.append(part.guess.controls[:-2] if rests else part.guess.controls)
            rows += range(first, first := first + len(points[-1]))
            self._rows.append(np.array(rows + rows[-1:] * 2 * rests))
        self._points, self._free = np.concatenate([*points, start[None]]), first - (not free_end)  # the start is -1
        self.initial = np.concatenate([self._points[: self._free].ravel(), np.ones(len(parts) * free_duration)])
        self._starts_moving = parts[0].guess.start.moving
        self._indices = [self._index(self._rows[k], part.lead, k) for k, part in enumerate(parts)]

    def _index(self, rows: IntArray, lead: int, shared: int) -> VariableIndex:
        slopes = np.zeros((0, self._points.shape[1], 0))
        return VariableIndex(np.where(rows < self._free, rows, -1), slopes, lead, shared)

    def _paths(self, x: Array) -> Iterator[tuple[SplineTerms, Path, VariableIndex]]:
        points, size = self._points.copy(), self._free * self._points.shape[1]
        points[: self._free] = x[:size].reshape(self._free, -1)
        for part, rows, index in zip(self._parts, self._rows, self._indices, strict=True):
            path = Path(points.take(rows, axis=0), part.lead, x[size + index.shared :][:1])
            if self._starts_moving and not index.shared:
                path.states[: part.lead], by_dt = part.guess.start.prefix(part.lead, part.dt(path.shared))
                index = index._replace(slopes=np.repeat(by_dt[:, :, None] * part.guess.dt, len(path.shared), axis=2))
            yield part, path, index

    def _source(self, terms: Terms, rows: IntArray, shared: int) -> tuple[RowWriter, VariableIndex]:
        """Return terms that read these control points, and the durations from that of the part `shared` on."""
        assert terms.shared_jacobian is not None
        writer = source_of(terms, 0, self._points.shape[1], terms.shared_jacobian.shape[1])
        return writer, self._index(rows, len(rows) - 1, shared)

    def _join_sources(self, joins: Joins, paths: Sequence[Path]) -> Iterator[tuple[RowWriter, VariableIndex]]:
        """Yield the constraints where two parts meet, and the cost of the time that all take."""
        guesses = [part.guess for part in self._parts]
        dts = [part.dt(path.shared) for part, path in zip(self._parts, paths, strict=True)]
        scales = np.divide(dts, [guess.dt for guess in guesses])
        for k in range(1, len(paths)):
            last, first, both = paths[k - 1].states[-3:], paths[k].states[: paths[k].order], slice(k - 1, k + 1)
            rows = np.r_[self._rows[k - 1][-3:], self._rows[k][: len(first)]]
            yield self._source(_continuity(last, first, dts[both], scales[both], joins.weights[k]), rows, k - 1)
            yield self._source(
                _entry_limits(first[-3:], guesses[k], scales[k], joins.bounds[k], joins.weights[k]), rows[-3:], k
            )
            one_step = [-3, -3, -2, -1]  # that ends at the start
            for terms in joins.at_entry[k]:
                yield terms.source(first[one_step], guesses[k].dt, scales[k]), self._index(rows[one_step], 3, k)
        shares = np.array([[guess.duration for guess in guesses]])
        shares *= joins.time_weight / shares.sum()
        nothing = np.zeros((1, 1, self._points.shape[1]))
        yield self._source(
            Terms(Mode.COST, np.zeros(1, np.int64), shares @ scales, nothing, None, shares), np.array([-1]), 0
        )

    def at(self, x: Array) -> Iterate:
        """Return the problem at a value of its variables."""
        paths, n = list(self._paths(x)), self._points.shape[1]
        sources = [(each, index) for part, path, index in paths for each in part.sources(path)]
        if self._joins:
            sources += self._join_sources(self._joins, [path for _, path, _ in paths])
        linear = gathered(sources, self._free, n, len(x) - self._free * n)
        if self._joins:
            linear.border[:, self._joins.is_fixed] = 0.0
        return Iterate(x, linear)

    def splines(self, x: Array) -> list[Spline]:
        """Return the curves that the variables stand for."""
        splines = list[Spline]()
        for part, path, _ in self._paths(x):
            start, dt = part.guess.start, part.dt(path.shared)
            if self._joins and splines:
                start = Start(*knot_stencils(splines[-1].dt) @ splines[-1].controls[-3:])
            splines.append(Spline(start, path.states[part.lead :], dt))
        return splines
