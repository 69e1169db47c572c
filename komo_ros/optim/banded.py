"""Symmetric matrices that are banded, but for a few dense last rows.

The last rows belong to variables that every step shares, such as the duration. They keep a solve linear in
the number of steps. The factorisation is compiled here, since it runs many times inside one compiled step.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.jit import inline_kernel, kernel, lean_kernel


class Banded(NamedTuple):
    """The upper triangle of a symmetric matrix of N + B rows."""

    band: Array  # (N, W): band[i, k] is entry (i, i + k)
    border: Array  # (B, N + B): border[b, j] is entry (j, N + b), for j <= N + b


@kernel
def zeros(columns: int, width: int, shared: int) -> Banded:
    """Return a zero matrix of `columns + shared` rows."""
    return Banded(np.zeros((columns, width)), np.zeros((shared, columns + shared)))


@lean_kernel
def add_diagonal(matrix: Banded, value: float) -> None:
    """Add `value` times the identity."""
    for i in range(len(matrix.band)):
        matrix.band[i, 0] += value
    for b in range(len(matrix.border)):
        matrix.border[b, len(matrix.band) + b] += value


@lean_kernel
def multiply(matrix: Banded, x: Array, out: Array) -> None:
    """Write `matrix @ x` to `out`."""
    band, border = matrix
    size, width = band.shape
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(size):
        total = band[i, 0] * x[i]
        for k in range(1, min(width, size - i)):
            total += band[i, k] * x[i + k]
            out[i + k] += band[i, k] * x[i]
        out[i] += total
    for b in range(len(border)):
        out[size + b] += border[b, size + b] * x[size + b]
        for j in range(size + b):
            out[size + b] += border[b, j] * x[j]
            out[j] += border[b, j] * x[size + b]


@inline_kernel
def _subtract_scaled(target: Array, factor: float, source: Array) -> None:
    for k in range(len(source)):
        target[k] -= factor * source[k]


@inline_kernel
def dot(a: Array, b: Array) -> float:
    """Return the scalar product over the length of `a`."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@lean_kernel
def _forward(factor: Banded, x: Array, count: int) -> None:
    """Solve with the transposed factor's first `count` rows, in place."""
    band, border = factor
    size, width = band.shape
    for i in range(size):
        x[i] /= band[i, 0]
        _subtract_scaled(x[i + 1 :], x[i], band[i, 1 : min(width, size - i)])
    for i in range(size, count):
        x[i] = (x[i] - dot(x[:i], border[i - size])) / border[i - size, i]


@lean_kernel
def factorize(matrix: Banded) -> bool:
    """Overwrite the matrix with its Cholesky factor. Return False if it is not positive definite."""
    band, border = matrix
    size, width = band.shape
    for i in range(size):
        if not band[i, 0] > 0.0:
            return False
        row = band[i, : min(width, size - i)]
        scale = 1.0 / np.sqrt(row[0])
        for k in range(len(row)):
            row[k] *= scale
        for k in range(1, len(row)):
            if row[k] != 0.0:
                _subtract_scaled(band[i + k], row[k], row[k:])
    for b in range(len(border)):
        _forward(matrix, border[b], size + b)
        pivot = border[b, size + b] - dot(border[b, : size + b], border[b])
        if not pivot > 0.0:
            return False
        border[b, size + b] = np.sqrt(pivot)
    return True


@lean_kernel
def substitute(factor: Banded, x: Array) -> None:
    """Overwrite the right-hand side `x` with the solution, given the factor from `factorize`."""
    band, border = factor
    size, width = band.shape
    _forward(factor, x, len(x))
    for i in range(len(x) - 1, size - 1, -1):
        x[i] /= border[i - size, i]
        _subtract_scaled(x, x[i], border[i - size, :i])
    for i in range(size - 1, -1, -1):
        x[i] = (x[i] - dot(band[i, 1 : min(width, size - i)], x[i + 1 :])) / band[i, 0]
