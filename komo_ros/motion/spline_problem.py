"""Motion problems whose variables are the control points of a spline, or of several that follow each other."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.problem import DeferredReport, Report, TaskReport, TaskTerms, report_task
from komo_ros.motion.residuals import compiled_task_rows
from komo_ros.optim.k_order import Path, source_of
from komo_ros.optim.merit import Iterate
from komo_ros.optim.residuals import RowWriter, VariableIndex, gathered
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import spline_motion
from komo_ros.trajectory.spline import KNOT, Spline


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
        self._compiled = compiled
        self.guess, self.lead, self.dt, self._check_cancel = guess, self._tasks.order, self._tasks.dt, check_cancel
        self._compiled_maps = [compiled_task_rows(task, engine, KNOT) for task in self._tasks.tasks]
        self._others = [task for task, rows in zip(self._tasks.tasks, self._compiled_maps, strict=True) if rows is None]

    def sources(self, path: Path) -> list[RowWriter]:
        """Return the rows of a path, whose one shared variable, if any, scales the length of a step."""
        points, nominal, n = path.states[path.order - 3 :], self.guess.dt, path.states.shape[1]
        self._check_cancel()
        sources = [each.source(points, nominal, self.dt(path.shared) / nominal) for each in self._compiled]
        others = iter(self._tasks.terms(path, self._others) if self._others else ())
        for index, rows in enumerate(self._compiled_maps):
            sources.append(rows.source(path.states) if rows else source_of(next(others), index, n, len(path.shared)))
        return sources

    def report(self, spline: Spline) -> Report:
        """Return each term's cost and violation on a curve with these steps, at its own duration."""
        own = [each.reporter(spline.points(), spline.dt) for each in self._compiled]
        motion = spline_motion(spline, self._tasks.engine, self.lead)
        known = [report_task(task, self._tasks.rows(task, motion)) for task in self._others]
        compiled = [(task, rows) for task, rows in zip(self._tasks.tasks, self._compiled_maps, strict=True) if rows]
        motion = motion._replace(engine=None)

        def reports() -> list[TaskReport]:
            made = [report for make in own for report in make()]
            return [*made, *known, *(report_task(task, rows.residuals(motion)) for task, rows in compiled)]

        return DeferredReport(reports)


class SplineProblem:
    """Improves the guesses of one or more motions in a row, each with its own terms. Where two meet, they rest.

    The variables are the control points of all parts in turn, in which a state where two meet counts once. With
    `free_duration`, each part's duration over its guess's follows. The last end stays where it is unless `free_end`.
    """

    def __init__(self, parts: Sequence[SplineTerms], *, free_end: bool, free_duration: bool = True) -> None:
        self._parts, start = parts, parts[0].guess.start.position
        self._points = np.concatenate([*(part.guess.controls[:-2] for part in parts), start[None]])  # the start is -1
        self._free, first = len(self._points) - 1 - (not free_end), 0
        self.initial = np.concatenate([self._points[: self._free].ravel(), np.ones(len(parts) * free_duration)])
        self._starts_moving = parts[0].guess.start.moving
        self._rows, self._indices = list[IntArray](), list[VariableIndex]()
        for number, part in enumerate(parts):
            last = first + len(part.guess.controls) - 3
            rows = [first - 1] * part.lead + [*range(first, last), last, last, last]
            variables = np.array([row if row < self._free else -1 for row in rows])
            self._rows.append(np.array(rows))
            self._indices.append(VariableIndex(variables, np.zeros((0, len(start), 0)), part.lead, number))
            first = last + 1

    def _paths(self, x: Array) -> Iterator[tuple[SplineTerms, Path, VariableIndex]]:
        points, size = self._points.copy(), self._free * self._points.shape[1]
        points[: self._free] = x[:size].reshape(self._free, -1)
        for part, rows, index in zip(self._parts, self._rows, self._indices, strict=True):
            path = Path(points.take(rows, axis=0), part.lead, x[size + index.shared :][:1])
            if self._starts_moving and not index.shared:
                path.states[: part.lead], by_dt = part.guess.start.prefix(part.lead, part.dt(path.shared))
                index = index._replace(slopes=np.repeat(by_dt[:, :, None] * part.guess.dt, len(path.shared), axis=2))
            yield part, path, index

    def at(self, x: Array) -> Iterate:
        """Return the problem at a value of its variables."""
        sources = [(each, index) for part, path, index in self._paths(x) for each in part.sources(path)]
        n = self._points.shape[1]
        return Iterate(x, gathered(sources, self._free, n, len(x) - self._free * n))

    def splines(self, x: Array) -> list[Spline]:
        """Return the curves that the variables stand for."""
        paths = self._paths(x)
        return [Spline(part.guess.start, path.states[part.lead :], part.dt(path.shared)) for part, path, _ in paths]
