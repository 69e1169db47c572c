"""Consecutive motions as one banded problem. Where two meet, both are at rest, and that state is one variable."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.motion.problem import TaskTerms
from komo_ros.motion.spline import Spline
from komo_ros.optim.k_order import KOrderProblem, Path, Terms


class Part(NamedTuple):
    """One motion from rest to rest, with its tasks in its own scene."""

    guess: Spline
    terms: TaskTerms


@functools.lru_cache(maxsize=256)
def _folds(width: int, last: int) -> tuple[NDArray[np.bool_], Array]:
    """Return which steps read a control point twice, and for each step the matrix that sums those readings."""
    steps = np.arange(last + 3)[:, None]
    slots = width - 1 - (np.minimum(steps, last) - np.clip(steps + np.arange(1 - width, 1), -1, last))
    return (slots != np.arange(width)).any(axis=1), 1.0 * (slots[:, None] == np.arange(width)[:, None])


def _folded(terms: Terms, last: int) -> Array:
    """Return the Jacobian by the variables: the control points before the first are one, as are those from `last`."""
    repeats, sums = _folds(terms.jacobian.shape[1], last)
    if not len(rows := repeats[terms.steps].nonzero()[0]):
        return terms.jacobian
    jacobian = terms.jacobian.copy()
    jacobian[rows] = sums[terms.steps[rows]] @ jacobian[rows]
    return jacobian


class JoinedSplines:
    """The variables are the control points of all parts in turn, and then each part's duration over its guess's.

    The first part's start is fixed, and the last one's end unless `free_end`.
    """

    def __init__(self, parts: Sequence[Part], *, free_end: bool) -> None:
        self._parts, order = parts, max(part.terms.order for part in parts)
        self._firsts = np.cumsum([0, *(len(part.guess.controls) - 2 for part in parts)])
        points = np.concatenate([part.guess.controls[:-2] for part in parts])
        free = len(points) - (not free_end)
        self.initial = np.concatenate([points[:free].ravel(), np.ones(len(parts))])
        self.k_order = KOrderProblem(
            free,
            points.shape[1],
            order,
            self._terms,
            prefix=np.tile(parts[0].guess.start.position, (order, 1)),
            postfix=points[free:],
            shared=len(parts),
        )

    def _own_path(self, path: Path, index: int) -> Path:
        order, steps = path.order, len(self._parts[index].guess.controls)
        rows = order + self._firsts[index] + np.clip(np.arange(-order, steps), -1, steps - 3)
        return Path(path.states[rows], order, path.shared[index : index + 1])

    def _terms(self, path: Path) -> list[Terms]:
        blocks = []
        for index, part in enumerate(self._parts):
            for terms in part.terms(self._own_path(path, index)):
                last, by_durations = len(part.guess.controls) - 3, None
                if terms.shared_jacobian is not None:
                    by_durations = np.zeros((len(terms.steps), len(self._parts)))
                    by_durations[:, index] = terms.shared_jacobian[:, 0]
                steps = np.minimum(terms.steps, last) + self._firsts[index]
                blocks.append(Terms(terms.mode, steps, terms.values, _folded(terms, last), terms.keys, by_durations))
        return blocks

    def controls(self, x: Array) -> list[Array]:
        """Return each part's control points, the last three of which are equal."""
        path = self.k_order.path(x)
        return [self._own_path(path, index).states[path.order :] for index in range(len(self._parts))]
