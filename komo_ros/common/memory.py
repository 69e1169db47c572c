"""Keeping a process's peak memory down."""

import ctypes


def release_freed_memory() -> None:
    """Have glibc give back what arrays of middling size left behind, which larger ones cannot reuse."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
