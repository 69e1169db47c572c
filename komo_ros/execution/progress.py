"""Where on a curve the arm is, from its positions alone. A place on the curve is given as the curve's own time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.common.jit import kernel
from komo_ros.execution.readings import Reading
from komo_ros.safety.curve import Curve, evaluate

_SPACING, _MOST_CHORDS = 0.002, 4000  # seconds between the samples that chords join
_SLACK = 0.05  # seconds by which a stamp may be early


class Place(NamedTuple):
    """At `stamp` the arm was nearest to `at`, and might have been anywhere from `low` to `high`."""

    stamp: float
    at: float
    low: float
    high: float
    miss: Array  # from the curve at `at` to the arm


@kernel
def _locate(curve: Curve, q: Array, wraps: NDArray[np.bool_], span: Array, margin: float, miss: Array) -> float:
    """Return the place within `span` (2,) that is nearest to `q`, and narrow the span to those that fit as well."""
    count = min(int((span[1] - span[0]) / _SPACING) + 1, _MOST_CHORDS)
    first, length, state = span[0], (span[1] - span[0]) / count, np.empty((4, len(q)))
    here, chords = np.empty(len(q)), np.empty((count, 3))
    least, nearest = 1e300, first
    for k in range(count + 1):
        evaluate(curve, first + k * length, state)
        square = along = distance = 0.0
        for j in range(len(q)):
            offset = q[j] - here[j] if k else 0.0
            offset -= 2 * np.pi * np.rint(offset / (2 * np.pi)) if wraps[j] else 0.0
            way, here[j] = state[0, j] - here[j] if k else 0.0, state[0, j]
            square, along, distance = square + way * way, along + way * offset, distance + offset * offset
        if k:  # at the share s of a chord, the squared distance is distance - 2 s along + s^2 square
            square = max(square, 1e-300)
            chords[k - 1, 0], chords[k - 1, 1], chords[k - 1, 2] = square, along, distance
            share = min(max(along / square, 0.0), 1.0)
            found = distance + share * (share * square - 2 * along)
            if found < least:
                least, nearest = found, first + (k - 1 + share) * length
    # An arm that is off the curve by some distance may be as far ahead or behind.
    reach, span[0], span[1] = 2 * max(least, 0.0) + margin**2, nearest, nearest
    for k in range(count):
        square, along, distance = chords[k, 0], chords[k, 1], chords[k, 2]
        room = along * along + square * (reach - distance)
        if room >= 0.0:
            enters, leaves = max((along - np.sqrt(room)) / square, 0.0), min((along + np.sqrt(room)) / square, 1.0)
            if enters <= leaves:
                span[0], span[1] = (
                    min(span[0], first + (k + enters) * length),
                    max(span[1], first + (k + leaves) * length),
                )
    evaluate(curve, nearest, state)
    for j in range(len(q)):
        miss[j] = q[j] - state[0, j]
        miss[j] -= 2 * np.pi * np.rint(miss[j] / (2 * np.pi)) if wraps[j] else 0.0
    return nearest


def next_place(
    curve: Curve, last: Place, reading: Reading, wraps: NDArray[np.bool_], margin: float, furthest: float
) -> Place:
    """Return the place of a reading, which is not before the last one, nor further on than time allows.

    Positions within `margin` count as alike. A span, and not one place, is carried on, so that a curve may pause,
    turn back or cross itself.
    """
    end = min(last.high + reading.stamp - last.stamp + _SLACK, furthest + _SLACK) if furthest < np.inf else np.inf
    span = np.clip([last.low - (last.at - last.low), max(end, last.low)], 0.0, curve.times[-1])
    at = _locate(curve, reading.positions, wraps, span, margin, miss := np.empty(len(wraps)))
    low = max(float(span[0]), min(last.low, at))
    return Place(reading.stamp, at, low, float(span[1]), miss)
