"""The time that no motion from rest to rest can beat."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.jit import inline_kernel, lean_kernel

Rates = tuple[Array, Array]  # the limits of velocity and acceleration


@inline_kernel
def joint_seconds(travel: float, rates: Rates, joint: int) -> float:
    """Return that time for one joint."""
    distance, acceleration = abs(travel), rates[1][joint]
    peak = min(np.sqrt(distance * acceleration) + 1e-300, rates[0][joint])
    return float(distance / peak + peak / acceleration)


@inline_kernel
def seconds_between(first: Array, last: Array, rates: Rates) -> float:
    """Return it for two states."""
    most = 0.0
    for j in range(len(first)):
        most = max(most, joint_seconds(last[j] - first[j], rates, j))
    return most


@lean_kernel
def write_seconds(travels: Array, rates: Rates, out: Array) -> None:
    """Write it for each row of `travels`."""
    for i in range(len(out)):
        out[i] = 0.0
        for j in range(travels.shape[1]):
            out[i] = max(out[i], joint_seconds(travels[i, j], rates, j))
