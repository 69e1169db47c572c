"""A small least-squares problem with one-sided rows, by Newton's method with an exact line search.

The cost is convex and piecewise quadratic, so the method ends once a step leaves the same rows violated (Mangasarian,
"A finite Newton method for classification", 2002). Each step is the damped least-squares step of inverse kinematics.
"""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.ik.dls import add_row, clear, damp, make_equations, solve_step
from komo_ros.jit.decorators import inner_kernel, kernel
from komo_ros.jit.vectors import assign, inner
from komo_ros.servo.tuning import TUNING

_BISECTIONS = 40


@inner_kernel
def _slope(misses: Array, gains: Array, two_sided: int, length: float) -> float:
    """Return half the derivative of the rows' cost, at a `length` along a step that makes up `gains` of `misses`."""
    slope = 0.0
    for r in range(len(misses)):
        left = misses[r] - length * gains[r]
        if r < two_sided or left > 0.0:
            slope -= left * gains[r]
    return slope


@kernel
def _minimize(rows: Array, wanted: Array, two_sided: int, damping: float) -> Array:
    """Return the x of least `damping |x|^2 + |wanted - rows @ x|^2`. After the first rows, only a shortfall counts."""
    n = rows.shape[1]
    equations, x, misses, gains = make_equations(n), np.zeros(n), wanted.copy(), np.empty(len(rows))
    step, padded = equations.step, equations.jacobian[0]
    for _ in range(TUNING.newton_steps):
        clear(equations)
        for r in range(len(rows)):
            if r < two_sided or misses[r] > 0.0:
                assign(padded[:n], rows[r])
                add_row(equations, padded, misses[r])
        for j in range(n):
            damp(equations, j, damping, -x[j])
        if not solve_step(equations):
            break
        is_last, low, high = True, 0.0, 1.0
        for r in range(len(rows)):
            gains[r] = inner(rows[r], step)
            is_last &= r < two_sided or (misses[r] > 0.0) == (misses[r] > gains[r])
        along, square = inner(x, step), inner(step, step)
        for _ in range(0 if is_last else _BISECTIONS):
            middle = 0.5 * (low + high)
            rises = damping * (along + middle * square) + _slope(misses, gains, two_sided, middle) > 0.0
            low, high = (low, middle) if rises else (middle, high)
        for j in range(n):
            x[j] += high * step[j]
        for r in range(len(rows)):
            misses[r] -= high * gains[r]
        if is_last:
            break
    return x


def nearest_within(
    desired: Array, metric: Array, damping: float, rows: Array, least: Array, bounds: tuple[Array, Array]
) -> Array:
    """Return the x within `bounds` that is nearest to `desired`, and nearly has `rows @ x >= least`.

    The distance of a change d is `|metric @ d|^2 + damping |d|^2`. The rows are soft, so there always is an answer.
    """
    (lower, upper), shortfalls = bounds, least - rows @ desired
    if (shortfalls <= 0).all() and (lower <= desired).all() and (desired <= upper).all():
        return desired
    box, weight = TUNING.bound_weight * np.eye(len(desired)), TUNING.barrier_weight
    outside = TUNING.bound_weight * np.concatenate([lower - desired, desired - upper])
    all_rows = np.concatenate([metric, weight * rows, box, -box])
    wanted = np.concatenate([np.zeros(len(metric)), weight * shortfalls, outside])
    change = _minimize(np.ascontiguousarray(all_rows), wanted, len(metric), float(damping))
    return np.asarray(np.minimum(np.maximum(desired + change, lower), upper))
