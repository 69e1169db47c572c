"""Random numbers for kernels. The state is one number in an array, so a search can pause or change its thread."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.jit import inline_kernel

Dice = NDArray[np.uint64]


def dice_from(seed: int) -> Dice:
    """Return a generator's state."""
    return np.array([seed], np.uint64)


@inline_kernel
def uniform(dice: Dice) -> float:
    """Return the next number in [0, 1), by SplitMix64."""
    dice[0] += np.uint64(0x9E3779B97F4A7C15)
    bits: Any = (dice[0] ^ (dice[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
