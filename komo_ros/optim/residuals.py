"""Residuals with their Jacobian, as the solver reads them. Each row keeps only the entries that it has.

Most rows of a motion problem are limits, which touch one joint at a few steps: evenly spaced columns.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.jit.decorators import generic_kernel, inline_kernel, lean_kernel, shared_kernel
from komo_ros.jit.simd import item, set_item
from komo_ros.jit.vectors import inner
from komo_ros.optim.banded import Banded

KEY_BITS = 44  # of the names within one block of rows

ROW = np.dtype(
    [
        ("value", "f8"),
        ("key", "i8"),  # rises from row to row
        ("start", "i8"),  # of its entries
        ("count", "i4"),
        ("first", "i4"),  # the column of its first entry
        ("stride", "i4"),
        ("mode", "i2"),
        ("step", "i2"),
    ]
)


class SparseResiduals(NamedTuple):
    """R residuals of `columns + B` variables."""

    rows: Records
    entries: Array
    border: Array  # (R or more, B): the last columns, which any row may touch
    columns: int
    width: int  # that no row's entries span more than
    filled: IntArray  # the rows and entries that have been written


@generic_kernel
def blank(rows: int, entries: int, columns: int, width: int, shared: int) -> SparseResiduals:
    """Return empty arrays to write rows to."""
    return SparseResiduals(
        np.empty(rows, ROW), np.empty(entries), np.zeros((rows, shared)), columns, width, np.zeros(2, np.int64)
    )


@generic_kernel
def written(out: SparseResiduals) -> SparseResiduals:
    """Return the rows that have been written."""
    rows, entries = out.rows[: out.filled[0]], out.entries[: out.filled[1]]
    return SparseResiduals(rows, entries, out.border, out.columns, out.width, out.filled)


class VariableIndex(NamedTuple):
    """Where the states of a path are among the variables."""

    variables: IntArray  # for each state, the number of the free state that it is, or -1; equal ones are neighbours
    slopes: Array  # (P, n, B): of the first states, by the shared variables, if those move them
    lead: int  # the states before step zero
    shared: int = 0  # the first shared variable that is this path's


class RowWriter(NamedTuple):
    """A function that writes rows, with bounds on how many rows and entries, and on how many states a row reads."""

    rows: int
    entries: int
    width: int
    write: Callable[[SparseResiduals, VariableIndex, int], object]  # given the key to count from
    blocks: int = 1  # of keys that it takes


def gathered(
    sources: Sequence[tuple[RowWriter, VariableIndex]], states: int, dimension: int, shared: int
) -> SparseResiduals:
    """Return the rows of all sources, in their order."""
    rows = entries = key = 0
    width = 1
    for source, _ in sources:
        rows, entries, width = rows + source.rows, entries + source.entries, max(width, source.width)
    sizes.require_at_most(entries, sizes.MATRIX_ENTRIES, "entries in the Jacobian")
    out = blank(rows, entries, states * dimension, min(width, states) * dimension, shared)
    for source, index in sources:
        source.write(out, index, key << KEY_BITS)
        key += source.blocks
    return written(out)


@inline_kernel
def put(out: SparseResiduals, index: VariableIndex, step: int, block: Array, joint: int, factor: float) -> Record:
    """Add a row whose Jacobian is `factor` times `block`, and return it for the caller to give a value, key and mode.

    The block (W, m) is by the last W states of `step`: by all their joints, or if m is one, by that `joint`.
    """
    (width, size), r, at = block.shape, out.filled[0], out.filled[1]
    row, last, n = out.rows[r], -1, index.slopes.shape[1]
    row.start, row.first, row.stride, row.step = at, 0, n if size == 1 else 1, step
    for w in range(width):
        state = index.lead + step - width + 1 + w
        variable = item(index.variables, state) if state < len(index.variables) else -1
        if variable < 0:
            for b in range(index.slopes.shape[2] if state < len(index.slopes) else 0):
                for j in range(size):
                    out.border[r, b] += factor * block[w, j] * index.slopes[state, joint + j, b]
        elif variable == last:
            for j in range(size):
                out.entries[at - size + j] += factor * block[w, j]
        else:
            if last < 0:
                row.first = variable * n + joint
            for j in range(size):
                set_item(out.entries, at + j, factor * block[w, j])
            at, last = at + size, variable
    row.count, out.filled[0], out.filled[1] = at - row.start, r + 1, at
    return row


@inline_kernel
def _short_product(entries: Array, row: Record, x: Array) -> float:
    total = item(entries, row.start) * item(x, row.first)
    for k in range(1, 4):
        if k < row.count:
            total += item(entries, row.start + k) * item(x, row.first + k * row.stride)
    return float(total)


@inline_kernel
def row_product(linear: SparseResiduals, i: int, x: Array) -> float:
    """Return one entry of J x."""
    row, total = linear.rows[i], 0.0
    if 0 < row.count <= 4:  # as a limit's is; a loop would take longer to start than to run
        total = _short_product(linear.entries, row, x)
    elif row.stride == 1:
        total = inner(linear.entries[row.start : row.start + row.count], x[row.first :])
    else:
        for k in range(row.count):
            total += item(linear.entries, row.start + k) * item(x, row.first + k * row.stride)
    if linear.border.shape[1] == 1:
        return float(total + item(linear.border, (i, 0)) * item(x, linear.columns))
    return total + inner(linear.border[i], x[linear.columns :])


@lean_kernel
def multiply_rows(linear: SparseResiduals, x: Array, out: Array) -> None:
    """Write J x to `out`."""
    for i in range(len(out)):
        out[i] = row_product(linear, i, x)


@shared_kernel
def add_rows(linear: SparseResiduals, factors: Array, out: Array) -> None:
    """Add J' `factors` to `out`."""
    for i in range(len(factors)):
        if factors[i] != 0.0:
            row = linear.rows[i]
            for k in range(row.count):
                column = row.first + k * row.stride
                set_item(out, column, item(out, column) + factors[i] * item(linear.entries, row.start + k))
    for b in range(linear.border.shape[1]):
        total = 0.0
        for i in range(len(factors)):
            total += factors[i] * linear.border[i, b]
        out[linear.columns + b] += total


@shared_kernel
def add_gram(linear: SparseResiduals, weights: Array, matrix: Banded) -> None:
    """Add J' diag(weights) J to a matrix."""
    for i in range(len(weights)):
        if weights[i] == 0.0:
            continue
        row = linear.rows[i]
        entries, first, stride = linear.entries[row.start : row.start + row.count], row.first, row.stride
        for k in range(len(entries)):
            scaled, line, rest = weights[i] * entries[k], matrix.band[first + k * stride], entries[k:]
            if stride == 1:
                for j in range(len(rest) if scaled != 0.0 else 0):
                    line[j] += scaled * rest[j]
            else:
                for j in range(len(rest)):
                    set_item(line, j * stride, item(line, j * stride) + scaled * rest[j])
        for b in range(linear.border.shape[1]):
            scaled, line = weights[i] * linear.border[i, b], matrix.border[b]
            if scaled != 0.0:
                for k in range(len(entries)):
                    line[first + k * stride] += scaled * entries[k]
                for other in range(b + 1):
                    line[linear.columns + other] += scaled * linear.border[i, other]
