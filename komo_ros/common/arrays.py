"""Names for the array types in signatures, and read-only arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
IntArray = NDArray[np.int64]
LaneArray = NDArray[Any]  # of single precision, whose last axis is lanes
Records = NDArray[Any]  # a structured array, whose fields a kernel reads by name
Record = Any  # one element of such an array


def read_only(array: Records) -> Records:
    """Forbid writing through an array, and return it."""
    array.setflags(write=False)
    return array
