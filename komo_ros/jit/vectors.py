"""Small helpers for kernels, in which NumPy's array arithmetic would allocate.

Three-vectors and rigid transforms are tuples, which stay in registers. Their numbers may be SIMD vectors, and so may
those of an array that has one more axis. Joint states are arrays that are written in place. The state of the random
generator is one number in an array, so a search can pause or move to another thread.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inline_kernel
from komo_ros.jit.simd import root, simd_function

Vector = tuple[float, float, float]
Transform = tuple[Vector, Vector, Vector, Vector]  # the x, y and z axes, then the origin
RngState = NDArray[np.uint64]

ZERO = (0.0, 0.0, 0.0)


def pack(matrix: Array) -> Array:
    """Return homogeneous transforms (..., 4, 4) in the layout of `Transform`, (..., 4, 3)."""
    return matrix[..., :3, :].swapaxes(-1, -2)


@simd_function
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@simd_function
def sub(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@simd_function
def scale(a: Vector, s: float) -> Vector:
    return a[0] * s, a[1] * s, a[2] * s


@simd_function
def add_scaled(a: Vector, b: Vector, s: float) -> Vector:
    return a[0] + b[0] * s, a[1] + b[1] * s, a[2] + b[2] * s


@simd_function
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@simd_function
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@simd_function
def norm(a: Vector) -> float:
    return root(dot(a, a))


@simd_function
def vector(array: Array) -> Vector:
    return array[0], array[1], array[2]


@simd_function
def row(array: Array, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@simd_function
def set_row(array: Array, i: int, a: Vector) -> None:
    array[i, 0], array[i, 1], array[i, 2] = a


@simd_function
def load(array: Array) -> Transform:
    return row(array, 0), row(array, 1), row(array, 2), row(array, 3)


@simd_function
def store(array: Array, T: Transform) -> None:
    for i in range(4):
        set_row(array, i, T[i])


@simd_function
def rotate(T: Transform, a: Vector) -> Vector:
    return add_scaled(add_scaled(scale(T[0], a[0]), T[1], a[1]), T[2], a[2])


@simd_function
def rotate_back(T: Transform, a: Vector) -> Vector:
    return dot(T[0], a), dot(T[1], a), dot(T[2], a)


@simd_function
def apply(T: Transform, point: Vector) -> Vector:
    return add(rotate(T, point), T[3])


@simd_function
def apply_back(T: Transform, point: Vector) -> Vector:
    return rotate_back(T, sub(point, T[3]))


@simd_function
def compose(T_a_b: Transform, T_b_c: Transform) -> Transform:
    """Return T_a_c."""
    return rotate(T_a_b, T_b_c[0]), rotate(T_a_b, T_b_c[1]), rotate(T_a_b, T_b_c[2]), apply(T_a_b, T_b_c[3])


@simd_function
def relative(T_a_b: Transform, T_a_c: Transform) -> Transform:
    """Return T_b_c."""
    return (
        rotate_back(T_a_b, T_a_c[0]),
        rotate_back(T_a_b, T_a_c[1]),
        rotate_back(T_a_b, T_a_c[2]),
        apply_back(T_a_b, T_a_c[3]),
    )


@inline_kernel
def mix(a: Array, b: Array, fraction: float, out: Array) -> None:
    """Interpolate: write the state at a `fraction` of the way from `a` to `b`."""
    for j in range(len(out)):
        out[j] = a[j] + fraction * (b[j] - a[j])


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
    """Return the Euclidean distance between two states."""
    total = 0.0
    for j in range(len(a)):
        total += (a[j] - b[j]) ** 2
    return math.sqrt(total)


class Rng:
    """All of a request's random choices. NumPy's generator is slow to make, and a plain move needs none."""

    def __init__(self, seed: int, round_number: int = 0) -> None:
        self._seeds, self._drawn = (seed, round_number), 0

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        """NumPy's generator, for Python code."""
        return np.random.default_rng(self._seeds)

    def draw_seed(self) -> int:
        """Return another seed for a kernel's generator."""
        self._drawn += 1
        return hash((*self._seeds, self._drawn)) % 2**63


def rng_state_from(seed: int) -> RngState:
    """Return a generator's state."""
    return np.array([seed], np.uint64)


@inline_kernel
def uniform(rng_state: RngState) -> float:
    """Return the next number in [0, 1), by SplitMix64 (Steele, Lea and Flood, 2014)."""
    rng_state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits: Any = (rng_state[0] ^ (rng_state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
