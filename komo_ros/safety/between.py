"""Showing that a quantity stays below a limit at every instant, from samples and a bound on its curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.preparation import Pause
from komo_ros.common.arrays import Array, IntArray

PARTS = 8  # into which a span is cut, and again each part that is not yet shown to hold
_SHARES = np.linspace(0, 1, PARTS + 1)
_CHUNK = 64  # spans between two looks at the clock
_MOST_CUTS = 10
_NEGLIGIBLE = 1e-3  # share of the limit; a bound this near to the samples is not refined

# Given the indices (K,) of some spans, and rising times (K, PARTS + 1) within each, it returns the quantity at those
# times, and (K, PARTS) what it cannot exceed between each two.
Look = Callable[[IntArray, Array], tuple[Array, Array]]


class Breach(NamedTuple):
    """A value past the limit, and when. It was reached, or else it could not be ruled out."""

    value: float
    time: float


def stray(curvature: Array, times: Array) -> Array:
    """Return how far (K, M, d) curves of at most this `curvature` leave their chords between `times` (K, M + 1)."""
    return curvature * np.diff(times)[:, :, None] ** 2 / 8


def higher_end(values: Array) -> Array:
    """Return the larger of each two neighbours along the second axis, which is the most that their chord reaches."""
    return np.maximum(values[:, :-1], values[:, 1:])


def find_breach(spans: Array, look: Look, limit: float, pause: Pause) -> Breach | None:
    """Return None only if the quantity is at most `limit` throughout all `spans` (K, 2) of time. NaN is a breach."""
    waiting = [(np.arange(len(spans)), spans, 1)]
    while waiting:
        pause()
        which, spans, cuts = waiting.pop()
        if len(spans) > _CHUNK:
            waiting.append((which[_CHUNK:], spans[_CHUNK:], cuts))
        which, times = which[:_CHUNK], spans[:_CHUNK, :1] + _SHARES * (spans[:_CHUNK, 1:] - spans[:_CHUNK, :1])
        times[:, -1] = spans[:_CHUNK, 1]
        values, bounds = (np.where(np.isnan(part), np.inf, part) for part in look(which, times))
        if values.max() > limit:
            return Breach(float(values.max()), float(times.flat[values.argmax()]))
        rows, parts = np.nonzero(bounds > limit)
        if len(rows):
            spans, bounds = np.column_stack([times[rows, parts], times[rows, parts + 1]]), bounds[rows, parts]
            room = bounds - higher_end(values)[rows, parts]
            if cuts == _MOST_CUTS or room.min() < _NEGLIGIBLE * limit:
                return Breach(float(bounds[room.argmin()]), float(spans[room.argmin()].mean()))
            waiting.append((which[rows], spans, cuts + 1))
    return None
