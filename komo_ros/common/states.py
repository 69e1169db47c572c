"""Configurations in kernels, which have no array arithmetic without allocating."""

import math

from komo_ros.common.arrays import Array
from komo_ros.common.jit import inline_kernel


@inline_kernel
def mix(a: Array, b: Array, share: float, out: Array) -> None:
    """Write the state at a share of the way from `a` to `b`."""
    for j in range(len(out)):
        out[j] = a[j] + share * (b[j] - a[j])


@inline_kernel
def assign(out: Array, a: Array) -> None:
    """Copy `a` to `out`."""
    for j in range(len(out)):
        out[j] = a[j]


@inline_kernel
def inner(a: Array, b: Array) -> float:
    """Return the scalar product over the length of `a`."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inline_kernel
def apart(a: Array, b: Array) -> float:
    """Return the distance between two states."""
    total = 0.0
    for j in range(len(a)):
        total += (a[j] - b[j]) ** 2
    return math.sqrt(total)
