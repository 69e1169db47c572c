"""Random numbers for kernels. The state is one number in an array, so a search can pause or change its thread."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.jit import inline_kernel

Dice = NDArray[np.uint64]


class Chance:
    """All of a request's random choices. NumPy's generator is slow to make, and a plain move needs none."""

    def __init__(self, seed: int, round_number: int = 0) -> None:
        self._seeds, self._drawn = (seed, round_number), 0

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        """For Python."""
        return np.random.default_rng(self._seeds)

    def draw_seed(self) -> int:
        """Return another seed for a kernel's dice."""
        self._drawn += 1
        return hash((*self._seeds, self._drawn)) % 2**63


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
