"""Motion problems whose variables are the control points of a spline, or of several that follow each other."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.problem import Report, TaskReport, TaskTerms
from komo_ros.motion.residuals import compiled_task_rows
from komo_ros.optim.k_order import Path, source_of
from komo_ros.optim.merit import Iterate
from komo_ros.optim.residuals import RowWriter, VariableIndex, gathered
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import spline_motion
from komo_ros.trajectory.spline import KNOT, Spline


class CompiledTerms(Protocol):
    """Terms that write their rows themselves. They get the control points from three before the first step."""

    def source(self, points: Array, nominal_dt: float, stretch: float) -> RowWriter:
        """Return the rows at a step of `stretch` times the nominal one."""

    def reports(self, points: Array, dt: float) -> list[TaskReport]:
        """Return the costs and violations."""


class SplineTerms:
    """All that is asked of a spline with the steps of `guess`, whose length of a step is the nominal one."""

    def __init__(
        self,
        engine: KinematicEngine,
        tasks: Sequence[Task],
        guess: Spline,
        compiled: CompiledTerms | None = None,
        check_cancel: Callable[[], None] = lambda: None,
    ) -> None:
        self._tasks, self._compiled = (
            TaskTerms(engine, tasks, len(guess.controls), guess.dt, KNOT, check_cancel),
            compiled,
        )
        self.guess, self.lead, self.dt, self._check_cancel = guess, self._tasks.order, self._tasks.dt, check_cancel
        self._compiled_maps = [compiled_task_rows(task, engine, KNOT) for task in self._tasks.tasks]
        self._others = [task for task, rows in zip(self._tasks.tasks, self._compiled_maps, strict=True) if rows is None]

    def sources(self, path: Path) -> list[RowWriter]:
        """Return the rows of a path, whose one shared variable, if any, scales the length of a step."""
        sources, nominal, n = [], self.guess.dt, path.states.shape[1]
        self._check_cancel()
        if self._compiled is not None:
            sources.append(
                self._compiled.source(path.states[path.order - 3 :], nominal, self.dt(path.shared) / nominal)
            )
        others = iter(self._tasks.terms(path, self._others) if self._others else ())
        for index, rows in enumerate(self._compiled_maps):
            sources.append(rows.source(path.states) if rows else source_of(next(others), index, n, len(path.shared)))
        return sources

    def report(self, spline: Spline) -> Report:
        """Return each term's cost and violation on a curve with these steps, at its own duration."""
        own = self._compiled.reports(spline.points(), spline.dt) if self._compiled is not None else []
        tasks = (
            self._tasks.report(spline_motion(spline, self._tasks.engine, self.lead)).tasks if self._tasks.tasks else ()
        )
        return Report((*own, *tasks))


class SplineProblem:
    """Improves the guess. Its end stays where it is unless `free_end`, and its duration unless `free_duration`."""

    def __init__(self, terms: SplineTerms, *, free_end: bool, free_duration: bool) -> None:
        guess, lead = terms.guess, terms.lead
        steps, n = guess.controls.shape
        self._terms, self._points, self._free_end = terms, guess.points(lead), free_end
        self._free, self._prefix_moves = steps - (2 if free_end else 3), free_duration and guess.start.moving
        self.initial = np.ones(self._free * n + free_duration)
        self.initial[: self._free * n] = guess.controls[: self._free].ravel()
        variables = [-1] * lead + list(range(self._free)) + [self._free - 1] * (2 * free_end)
        self._index_map = VariableIndex(np.array(variables), np.zeros((0, n, 0)), lead)

    def _path(self, x: Array) -> tuple[Path, VariableIndex]:
        points, index_map, lead, guess = self._points.copy(), self._index_map, self._terms.lead, self._terms.guess
        size = self._free * points.shape[1]
        points[lead : lead + self._free] = x[:size].reshape(self._free, -1)
        if self._free_end:
            points[-2:] = points[-3]
        if self._prefix_moves:
            points[:lead], by_dt = guess.start.prefix(lead, self._terms.dt(x[size:]))
            index_map = index_map._replace(slopes=by_dt[:, :, None] * guess.dt)
        return Path(points, lead, x[size:]), index_map

    def at(self, x: Array) -> Iterate:
        """Return the problem at a value of its variables."""
        path, index_map = self._path(x)
        sources = [(source, index_map) for source in self._terms.sources(path)]
        return Iterate(x, gathered(sources, self._free, path.states.shape[1], len(path.shared)))

    def spline(self, x: Array) -> Spline:
        """Return the curve that the variables stand for."""
        path = self._path(x)[0]
        return Spline(self._terms.guess.start, path.states[path.order :], self._terms.dt(path.shared))


class JoinedSplines:
    """The variables are the control points of all parts in turn, and then each part's duration over its guess's.

    Each part is one motion from rest to rest, with its terms in its own scene. Where two meet, that state is one
    variable. The first part's start is fixed, and the last one's end unless `free_end`.
    """

    def __init__(self, parts: Sequence[SplineTerms], *, free_end: bool) -> None:
        self._parts, start = parts, parts[0].guess.start.position
        self._points = np.concatenate([*(part.guess.controls[:-2] for part in parts), start[None]])  # the start is -1
        self._free, first = len(self._points) - 1 - (not free_end), 0
        self.initial = np.concatenate([self._points[: self._free].ravel(), np.ones(len(parts))])
        self._rows, self._index_maps = [], []
        for index, part in enumerate(parts):
            steps = len(part.guess.controls)
            self._rows.append(rows := first + np.clip(np.arange(-part.lead, steps), -1, steps - 3))
            variables = np.where(rows < self._free, rows, -1)
            self._index_maps.append(VariableIndex(variables, np.zeros((0, len(start), 0)), part.lead, index))
            first += steps - 2

    def _paths(self, x: Array) -> list[Path]:
        points, size = self._points.copy(), self._free * self._points.shape[1]
        points[: self._free] = x[:size].reshape(self._free, -1)
        return [
            Path(points[rows], index_map.lead, x[size + index_map.shared :][:1])
            for rows, index_map in zip(self._rows, self._index_maps, strict=True)
        ]

    def at(self, x: Array) -> Iterate:
        """Return the problem at a value of its variables."""
        each = zip(self._parts, self._paths(x), self._index_maps, strict=True)
        sources = [(source, index_map) for part, path, index_map in each for source in part.sources(path)]
        return Iterate(x, gathered(sources, self._free, self._points.shape[1], len(self._parts)))

    def controls(self, x: Array) -> list[Array]:
        """Return each part's control points, the last three of which are equal."""
        return [path.states[path.order :] for path in self._paths(x)]
