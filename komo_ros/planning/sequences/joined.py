"""Consecutive motions as one banded problem. Where two meet, both are at rest, and that state is one variable."""

from collections.abc import Sequence

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.motion.spline_problem import SplineTerms
from komo_ros.optim.k_order import Path
from komo_ros.optim.linear import Places, gathered
from komo_ros.optim.merit import Point


class JoinedSplines:
    """The variables are the control points of all parts in turn, and then each part's duration over its guess's.

    Each part is one motion from rest to rest, with its terms in its own scene. The first part's start is fixed, and
    the last one's end unless `free_end`.
    """

    def __init__(self, parts: Sequence[SplineTerms], *, free_end: bool) -> None:
        self._parts, start = parts, parts[0].guess.start.position
        self._points = np.concatenate([*(part.guess.controls[:-2] for part in parts), start[None]])  # the start is -1
        self._free, first = len(self._points) - 1 - (not free_end), 0
        self.initial = np.concatenate([self._points[: self._free].ravel(), np.ones(len(parts))])
        self._rows, self._places = [], []
        for index, part in enumerate(parts):
            steps = len(part.guess.controls)
            self._rows.append(rows := first + np.clip(np.arange(-part.lead, steps), -1, steps - 3))
            variables = np.where(rows < self._free, rows, -1)
            self._places.append(Places(variables, np.zeros((0, len(start), 0)), part.lead, index))
            first += steps - 2

    def _paths(self, x: Array) -> list[Path]:
        points, size = self._points.copy(), self._free * self._points.shape[1]
        points[: self._free] = x[:size].reshape(self._free, -1)
        return [
            Path(points[rows], places.lead, x[size + places.shared :][:1])
            for rows, places in zip(self._rows, self._places, strict=True)
        ]

    def at(self, x: Array) -> Point:
        """Return the problem at a value of its variables."""
        each = zip(self._parts, self._paths(x), self._places, strict=True)
        sources = [(source, places) for part, path, places in each for source in part.sources(path)]
        return Point(x, gathered(sources, self._free, self._points.shape[1], len(self._parts)))

    def controls(self, x: Array) -> list[Array]:
        """Return each part's control points, the last three of which are equal."""
        return [path.states[path.order :] for path in self._paths(x)]
