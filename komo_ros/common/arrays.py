"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
IntArray = NDArray[np.int64]
Records = NDArray[Any]  # a structured array, whose fields a kernel reads by name
Record = Any  # one element of such an array
