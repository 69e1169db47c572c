"""Motion problems whose variables are the control points of a spline."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.gauge_rows import gauge_rows
from komo_ros.motion.problem import TaskTerms
from komo_ros.motion.report import Report, TaskReport
from komo_ros.motion.spline import KNOT, Spline
from komo_ros.motion.task import Task
from komo_ros.motion.task_map import spline_motion
from komo_ros.optim.k_order import Path, source_of
from komo_ros.optim.linear import Places, Source, gathered
from komo_ros.optim.merit import Point


class CompiledTerms(Protocol):
    """Terms that write their rows themselves. They get the control points from three before the first step."""

    def source(self, points: Array, nominal_tau: float, stretch: float) -> Source:
        """Return the rows at a step of `stretch` times the nominal one."""

    def reports(self, points: Array, tau: float) -> list[TaskReport]:
        """Return the costs and violations."""


class SplineTerms:
    """All that is asked of a spline with the steps of `guess`, whose tau is the nominal one."""

    def __init__(
        self,
        engine: KinematicEngine,
        tasks: Sequence[Task],
        guess: Spline,
        compiled: CompiledTerms | None = None,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self._tasks, self._compiled = TaskTerms(engine, tasks, len(guess.controls), guess.tau, KNOT, pause), compiled
        self.guess, self.lead, self.tau, self._pause = guess, self._tasks.order, self._tasks.tau, pause
        self._gauges = [gauge_rows(task, engine, KNOT) for task in self._tasks.tasks]
        self._others = [task for task, rows in zip(self._tasks.tasks, self._gauges, strict=True) if rows is None]

    def sources(self, path: Path) -> list[Source]:
        """Return the rows of a path, whose one shared variable, if any, is tau over the nominal tau."""
        sources, nominal, n = [], self.guess.tau, path.states.shape[1]
        self._pause()
        if self._compiled is not None:
            sources.append(
                self._compiled.source(path.states[path.order - 3 :], nominal, self.tau(path.shared) / nominal)
            )
        others = iter(self._tasks.terms(path, self._others) if self._others else ())
        for index, rows in enumerate(self._gauges):
            sources.append(rows.source(path.states) if rows else source_of(next(others), index, n, len(path.shared)))
        return sources

    def report(self, spline: Spline) -> Report:
        """Return each term's cost and violation on a curve with these steps, at its own duration."""
        own = self._compiled.reports(spline.points(), spline.tau) if self._compiled is not None else []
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
        self._places = Places(np.array(variables), np.zeros((0, n, 0)), lead)

    def _path(self, x: Array) -> tuple[Path, Places]:
        points, places, lead, guess = self._points.copy(), self._places, self._terms.lead, self._terms.guess
        size = self._free * points.shape[1]
        points[lead : lead + self._free] = x[:size].reshape(self._free, -1)
        if self._free_end:
            points[-2:] = points[-3]
        if self._prefix_moves:
            points[:lead], by_tau = guess.start.prefix(lead, self._terms.tau(x[size:]))
            places = places._replace(slopes=by_tau[:, :, None] * guess.tau)
        return Path(points, lead, x[size:]), places

    def at(self, x: Array) -> Point:
        """Return the problem at a value of its variables."""
        path, places = self._path(x)
        sources = [(source, places) for source in self._terms.sources(path)]
        return Point(x, gathered(sources, self._free, path.states.shape[1], len(path.shared)))

    def spline(self, x: Array) -> Spline:
        """Return the curve that the variables stand for."""
        path = self._path(x)[0]
        return Spline(self._terms.guess.start, path.states[path.order :], self._terms.tau(path.shared))
