"""Whether a trajectory keeps its joint limits at every instant."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import lean_kernel
from komo_ros.kinematics.kinematics import Limits
from komo_ros.trajectory.trajectory import Trajectory, pieces_of, widen
from komo_ros.validation.requirements import POSITION_ROUNDING

_RATE_ROUNDING = 1 + 1e-6
_TICK = 0.999e-9  # seconds; a controller counts whole nanoseconds, and below one rounding hides the rates


@lean_kernel
def _inspect(times: Array, pieces: Array) -> tuple[int, float, bool]:
    """Return the shortest piece, its seconds, and whether all control points are finite."""
    first, least, total = 0, np.inf, 0.0
    for s in range(len(pieces)):
        if times[s + 1] - times[s] < least:
            first, least = s, times[s + 1] - times[s]
        for k in range(6):
            for j in range(pieces.shape[2]):
                total += abs(pieces[s, k, j])
    return first, least, total < np.inf


def limit_violation(trajectory: Trajectory, limits: Limits) -> str:
    """Return which limit the curve breaks at any instant, or nothing."""
    first, seconds, is_finite = _inspect(trajectory.times, pieces := pieces_of(trajectory))
    if seconds < _TICK:
        return f"points {first} and {first + 1} are {seconds:.2g} s apart, which is less than a nanosecond"
    if not is_finite:  # nor are they if a time is not
        return "its points are not all finite"
    lower, upper, velocity, acceleration, jerk, _ = limits
    spans = np.array([lower, upper, -velocity, velocity, -acceleration, acceleration, -jerk, jerk]).reshape(4, 2, -1)
    if not widen(spans, pieces, trajectory.times):
        return ""
    with np.errstate(invalid="ignore"):  # an infinite limit leaves its span infinite
        excess = np.nan_to_num(np.maximum(lower - spans[0, 0], spans[0, 1] - upper))
        ratios = np.nan_to_num(np.abs(spans[1:]).max(axis=1) / (velocity, acceleration, jerk), posinf=np.inf)
    if not excess.max() <= POSITION_ROUNDING:
        return f"'{trajectory.joint_names[excess.argmax()]}' passes its position limit by {excess.max():.2g}"
    if not ratios.max() <= _RATE_ROUNDING:
        order, joint = divmod(int(ratios.argmax()), ratios.shape[1])
        rate = ("velocity", "acceleration", "jerk")[order]
        return f"'{trajectory.joint_names[joint]}' reaches {ratios.max():.4g} times its {rate} limit"
    return ""
