"""Whether a trajectory keeps its joint limits at every instant."""

import math

import numpy as np

from komo_ros.kinematics.kinematics import Limits
from komo_ros.trajectory.trajectory import Trajectory, pieces_of, widen
from komo_ros.validation.requirements import POSITION_ROUNDING

_RATE_ROUNDING = 1 + 1e-6
_SIDES = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, 1.0], [-1.0, 1.0]])[:, :, None]
_TICK = 0.999e-9  # seconds; a controller counts whole nanoseconds, and below one rounding hides the rates


def limit_violation(trajectory: Trajectory, limits: Limits) -> str:
    """Return which limit the curve breaks at any instant, or nothing."""
    pieces, lengths = pieces_of(trajectory), trajectory.times[1:] - trajectory.times[:-1]
    if not lengths[first := lengths.argmin()] >= _TICK:
        return f"points {first} and {first + 1} are {lengths[first]:.2g} s apart, which is less than a nanosecond"
    if not math.isfinite(pieces.sum()):
        return "its points are not all finite"
    lower, upper, velocity, acceleration, jerk, _ = limits
    spans = np.array([[lower, upper], [velocity, velocity], [acceleration, acceleration], [jerk, jerk]]) * _SIDES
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
