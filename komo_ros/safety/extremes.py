"""The extremes of Bezier curves, bounded from outside."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.jit import inner_kernel, lean_kernel

_MOST_HALVINGS = 40


@inner_kernel
def _peak(stack: Array, degree: int, floor: float, precision: float) -> float:
    """Return the larger of `floor` and the maximum of the curve in `stack[0]`, too high by `precision` at most.

    A curve stays below its highest control point and passes through its two ends, so halving closes in.
    """
    reached = bound = floor
    size = 1
    while size:
        size -= 1
        curve, highest = stack[size], -np.inf
        reached = max(reached, curve[0], curve[degree])
        for k in range(degree + 1):
            highest = max(highest, curve[k])
        if highest <= reached + precision or size == _MOST_HALVINGS:
            bound = max(bound, highest)
            continue
        for level in range(degree + 1):  # de Casteljau: the row itself becomes the second half
            stack[size + 1, level] = curve[0]
            for k in range(degree - level):
                curve[k] = 0.5 * (curve[k] + curve[k + 1])
        size += 2
    return bound


@lean_kernel
def _widen(spans: Array, pieces: Array, times: Array, stack: Array) -> bool:
    controls, widened = stack[-1], False
    for j in range(pieces.shape[2]):
        for s in range(len(pieces)):
            for k in range(6):
                controls[k] = pieces[s, k, j]
            for order in range(4):
                for side in range(2):
                    sign, size, within = 2.0 * side - 1.0, 1.0, True
                    for k in range(6 - order):
                        stack[0, k], size = sign * controls[k], max(size, abs(controls[k]))
                        within &= stack[0, k] <= sign * spans[order, side, j]
                    if not within:
                        peak = _peak(stack, 5 - order, sign * spans[order, side, j], 1e-12 * size)
                        spans[order, side, j], widened = sign * peak, widened or peak > sign * spans[order, side, j]
                for k in range(5 - order):
                    controls[k] = (5 - order) * (controls[k + 1] - controls[k]) / (times[s + 1] - times[s])
    return widened


def widen(spans: Array, pieces: Array, times: Array) -> bool:
    """Widen `spans` (4, 2, n) to the least and greatest position, velocity, acceleration and jerk of a curve.

    That is finite quintics (S, 6, n) between rising `times`. Return whether any span was too narrow.
    """
    return _widen(spans, pieces, times, np.empty((_MOST_HALVINGS + 3, 6)))
