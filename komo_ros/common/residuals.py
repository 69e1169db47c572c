"""What tasks and the solver both need to know of a residual."""

import enum
import functools
import math

import numpy as np

from komo_ros.common.arrays import Array


class Mode(enum.IntEnum):
    """What is asked of a residual r."""

    COST = 0  # r^2 is small
    INEQUALITY = 1  # r <= 0
    EQUALITY = 2  # r = 0
    HINGE = 3  # max(0, r)^2 is small


@functools.cache
def difference_weights(order: int) -> Array:
    """Return the weights of the `order`-th backward difference, oldest state first."""
    return np.array([(-1.0) ** (order - i) * math.comb(order, i) for i in range(order + 1)])
