"""Jacobians whose rows each touch a few neighbouring columns."""

from typing import NamedTuple

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.jit.decorators import lean_kernel
from komo_ros.optim.banded import Banded, zeros
from komo_ros.optim.residuals import ROW, SparseResiduals, add_gram, add_rows, multiply_rows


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
        multiply_rows(compressed(self), _sized(x, self.columns + self.border.shape[1]), out)
        return out

    def transpose_dot(self, y: Array) -> Array:
        """Return J' y."""
        out = np.zeros(self.columns + self.border.shape[1])
        add_rows(compressed(self), _sized(y, len(self.values)), out)
        return out

    def gram(self, weights: Array | None = None) -> Banded:
        """Return J' diag(weights) J."""
        (rows, width), shared = self.values.shape, self.border.shape[1]
        out = zeros(self.columns, width, shared)
        add_gram(compressed(self), np.ones(rows) if weights is None else _sized(weights, rows), out)
        return Banded(out.band[:, :width].copy(), out.border[:, : self.columns + shared].copy())


def _sized(vector: Array, length: int) -> Array:
    return np.array(vector, dtype=float).reshape(length)


@lean_kernel
def _compress(values: Array, shifts: IntArray, out: SparseResiduals) -> int:
    at = 0
    for i in range(len(values)):
        first, last, stride = -1, -1, 0
        for k in range(min(values.shape[1], out.columns - shifts[i])):
            if values[i, k] != 0.0:
                first, last = k if first < 0 else first, k
                gap = k - first
                while gap and stride != 1:  # Euclid
                    stride, gap = gap, stride % gap
        row, stride = out.rows[i], max(stride, 1)
        row.start, row.first, row.stride = at, shifts[i] + first if first >= 0 else 0, stride
        for k in range(max(first, 0), last + 1, stride):
            out.entries[at], at = values[i, k], at + 1
        row.count = at - row.start
    return at


def compressed(matrix: RowShifted) -> SparseResiduals:
    """Drop the zeros. The rows still lack their values, keys and modes."""
    values, shifts, border = (
        np.require(part, kind, ["C", "W"])
        for part, kind in ((matrix.values, float), (matrix.shifts, np.int64), (matrix.border, float))
    )
    rows, filled = np.zeros(len(values), ROW), np.zeros(2, np.int64)
    out = SparseResiduals(rows, np.empty(values.size), border, int(matrix.columns), values.shape[1], filled)
    return out._replace(entries=out.entries[: _compress(values, shifts, out)])


@lean_kernel
def _expand(linear: SparseResiduals, values: Array) -> None:
    for i in range(len(values)):
        row = linear.rows[i]
        for k in range(row.count):
            values[i, k * row.stride] = linear.entries[row.start + k]


def expanded(linear: SparseResiduals) -> RowShifted:
    """Return the Jacobian with its zeros."""
    count = len(linear.rows)
    sizes.require_at_most(count * linear.width, sizes.MATRIX_ENTRIES, "entries in the Jacobian")
    _expand(linear, values := np.zeros((count, linear.width)))
    return RowShifted(values, linear.rows["first"].astype(np.int64), linear.columns, linear.border[:count])
