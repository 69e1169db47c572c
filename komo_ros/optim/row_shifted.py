"""Jacobians whose rows each touch a few neighbouring columns."""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.jit import inline_kernel, kernel, lean_kernel
from komo_ros.optim.banded import Banded, zeros


class RowShifted(NamedTuple):
    """A matrix of M rows and `columns + B` columns. Row i holds `values[i]` from column `shifts[i]` on.

    `border` holds B dense last columns, and may have none. Values past `columns` must be zero.
    """

    values: Array  # (M, W)
    shifts: IntArray  # (M,)
    columns: int
    border: Array  # (M, B)

    @staticmethod
    def from_dense(matrix: Array) -> "RowShifted":
        """Store a dense matrix, keeping only the span of each row that is not zero."""
        rows, columns = matrix.shape
        used = matrix != 0
        shifts = used.argmax(axis=1)
        width = int(np.where(used.any(axis=1), columns - used[:, ::-1].argmax(axis=1) - shifts, 1).max(initial=1))
        padded = np.hstack([matrix, np.zeros((rows, width))])
        values = np.take_along_axis(padded, shifts[:, None] + np.arange(width), axis=1)
        return RowShifted(np.ascontiguousarray(values), shifts.astype(np.int64), columns, np.zeros((rows, 0)))

    def to_dense(self) -> Array:
        """Return the whole matrix, for checks on small problems."""
        rows, width = self.values.shape
        padded = np.zeros((rows, self.columns + width))
        np.put_along_axis(padded, self.shifts[:, None] + np.arange(width), self.values, axis=1)
        return np.hstack([padded[:, : self.columns], self.border])

    def dot(self, x: Array) -> Array:
        """Return J x."""
        out = np.empty(len(self.values))
        multiply_rows(compress(self), _sized(x, self.columns + self.border.shape[1]), out)
        return out

    def transpose_dot(self, y: Array) -> Array:
        """Return J' y."""
        return _transpose_dot(self, _sized(y, len(self.values)))

    def gram(self, weights: Array | None = None) -> Banded:
        """Return J' diag(weights) J."""
        return _gram(self, np.ones(len(self.values)) if weights is None else _sized(weights, len(self.values)))


def _sized(vector: Array, length: int) -> Array:
    return np.array(vector, dtype=float).reshape(length)


class Compressed(NamedTuple):
    """The entries of a `RowShifted` that are not zero. Most rows are limits that touch one joint."""

    starts: IntArray
    columns: IntArray
    entries: Array


@kernel
def compress(matrix: RowShifted) -> Compressed:
    """Drop the zeros."""
    values, shifts, size, border = matrix
    starts = np.empty(len(values) + 1, np.int64)
    columns = np.empty(values.size + border.size + 1, np.int64)
    entries = np.empty(len(columns))
    count = starts[0] = 0
    for i in range(len(values)):
        for k in range(min(values.shape[1], size - shifts[i])):
            if values[i, k] != 0.0:
                columns[count], entries[count] = shifts[i] + k, values[i, k]
                count += 1
        for b in range(border.shape[1]):
            if border[i, b] != 0.0:
                columns[count], entries[count] = size + b, border[i, b]
                count += 1
        starts[i + 1] = count
    return Compressed(starts, columns, entries)


@lean_kernel
def multiply_rows(rows: Compressed, x: Array, out: Array) -> None:
    """Write J x to `out`."""
    for i in range(len(out)):
        total = 0.0
        for k in range(np.uint64(rows.starts[i]), np.uint64(rows.starts[i + 1])):
            total += rows.entries[k] * x[np.uint64(rows.columns[k])]
        out[i] = total


@inline_kernel
def add_row(rows: Compressed, i: int, factor: float, out: Array) -> None:
    """Add `factor` times row i to `out`."""
    for k in range(rows.starts[i], rows.starts[i + 1]):
        out[rows.columns[k]] += factor * rows.entries[k]


@inline_kernel
def add_outer_product(rows: Compressed, i: int, weight: float, matrix: Banded) -> None:
    """Add `weight` times the outer product of row i to `matrix`."""
    size, first = len(matrix.band), rows.starts[i]
    for k in range(first, rows.starts[i + 1]):
        column, scaled = rows.columns[k], weight * rows.entries[k]
        if column < size:
            for j in range(first, k + 1):
                matrix.band[rows.columns[j], column - rows.columns[j]] += scaled * rows.entries[j]
        else:
            for j in range(first, k + 1):
                matrix.border[column - size, rows.columns[j]] += scaled * rows.entries[j]


@kernel
def _transpose_dot(matrix: RowShifted, y: Array) -> Array:
    rows, out = compress(matrix), np.zeros(matrix.columns + matrix.border.shape[1])
    for i in range(len(y)):
        add_row(rows, i, y[i], out)
    return out


@kernel
def _gram(matrix: RowShifted, weights: Array) -> Banded:
    rows, out = compress(matrix), zeros(matrix.columns, matrix.values.shape[1], matrix.border.shape[1])
    for i in range(len(weights)):
        add_outer_product(rows, i, weights[i], out)
    return out
