"""The extremes of Bezier curves, bounded from outside."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.jit import inner_kernel, kernel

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


@kernel
def extremes(pieces: Array, lengths: Array) -> Array:
    """Return (4, 2, n): the least and greatest position, velocity, acceleration and jerk of quintics (S, 6, n)."""
    count, _, n = pieces.shape
    out, stack, controls = np.full((4, 2, n), -np.inf), np.empty((_MOST_HALVINGS + 2, 6)), np.empty(6)
    for j in range(n):
        for s in range(count):
            for k in range(6):
                controls[k] = pieces[s, k, j]
            for order in range(4):
                for side in range(2):
                    size = 1.0
                    for k in range(6 - order):
                        stack[0, k], size = (2 * side - 1) * controls[k], max(size, abs(controls[k]))
                    out[order, side, j] = _peak(stack, 5 - order, out[order, side, j], 1e-12 * size)
                for k in range(5 - order):
                    controls[k] = (5 - order) * (controls[k + 1] - controls[k]) / lengths[s]
        for order in range(4):
            out[order, 0, j] = -out[order, 0, j]
    return out
