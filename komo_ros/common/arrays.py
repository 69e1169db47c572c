"""The array types of signatures, and memory management that keeps large inputs from stalling other threads."""

import contextlib
import ctypes
import gc
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.tuning import TUNING

Array = NDArray[np.float64]
IntArray = NDArray[np.int64]
LaneArray = NDArray[Any]  # single precision, with the SIMD lanes as its last axis
Records = NDArray[Any]  # a structured array, whose fields a kernel reads by name
Record = Any  # one element of such an array

_NEVER = 2**30  # as a threshold of the garbage collector


def read_only(array: Records) -> Records:
    """Forbid writing through an array, and return it."""
    array.setflags(write=False)
    return array


class GradualList(list[Any]):
    """A list that is freed in pieces. Freeing a million objects at once holds the interpreter's lock for 0.1 s."""

    def __del__(self) -> None:
        while self:
            del self[-TUNING.freed_at_once :]


@contextlib.contextmanager
def no_full_collections() -> Iterator[None]:
    """Put off the garbage collector's walks through all objects, during which no other thread runs."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


def release_freed_memory() -> None:
    """Have glibc give back what arrays of middling size left behind, which larger ones cannot reuse."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
