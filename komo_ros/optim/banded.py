"""Cholesky factorization of symmetric matrices that are banded, but for a few dense last rows.

The last rows belong to variables that every step shares, such as the duration. They keep a solve linear in
the number of steps. The factorisation is compiled here, since it runs many times inside one compiled step.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import generic_kernel, inline_kernel, inner_kernel, lean_kernel, shared_kernel
from komo_ros.jit.simd import LANES, item, lane_sum, lanes_from, plus_times, set_item, set_lanes_from, times, two_lanes
from komo_ros.jit.vectors import inner


class Banded(NamedTuple):
    """The upper triangle of a symmetric matrix of N + B rows.

    One that is to be factorised comes from `zeros`, which ends each row with `LANES` more zeros and adds the scratch.
    """

    band: Array  # (N, W): band[i, k] is entry (i, i + k)
    border: Array  # (B, N + B): border[b, j] is entry (j, N + b), for j <= N + b
    scratch: Array = np.zeros(0)


@generic_kernel
def zeros(columns: int, width: int, shared: int) -> Banded:
    """Return a zero matrix of `columns + shared` rows."""
    length = columns + shared + LANES
    return Banded(np.zeros((columns, width + LANES)), np.zeros((shared, length)), np.zeros(length))


@shared_kernel
def reset(matrix: Banded, diagonal: float) -> None:
    """Make the matrix a multiple of the identity."""
    for i in range(len(matrix.band)):
        for k in range(matrix.band.shape[1]):
            matrix.band[i, k] = 0.0
        matrix.band[i, 0] = diagonal
    for b in range(len(matrix.border)):
        for j in range(matrix.border.shape[1]):
            matrix.border[b, j] = 0.0
        matrix.border[b, len(matrix.band) + b] = diagonal


@lean_kernel
def multiply(band: Array, x: Array, out: Array) -> None:
    """Write the product of a matrix that has no border with `x` to `out`."""
    size, width = band.shape
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(size):
        total = band[i, 0] * x[i]
        for k in range(1, min(width, size - i)):
            total += band[i, k] * x[i + k]
            out[i + k] += band[i, k] * x[i]
        out[i] += total


@inner_kernel
def _forward(factor: Banded, x: Array, count: int) -> None:
    """Solve with the transposed factor's first `count` rows, in place. `x` is as long as the scratch."""
    band, border, _ = factor
    size, width = len(band), band.shape[1] - LANES
    for i in range(0, size - 1, 2):  # each step waits for the stores of the last, so it takes two rows
        first = item(x, i) * item(band, (i, 0))
        second = (item(x, i + 1) - first * item(band, (i, 1))) * item(band, (i + 1, 0))
        for k in range(1, min(width, size - i - 1), LANES):
            rest = plus_times(lanes_from(x, i + 1 + k), -first, lanes_from(band, (i, k + 1)))
            set_lanes_from(x, i + 1 + k, plus_times(rest, -second, lanes_from(band, (i + 1, k))))
        x[i], x[i + 1] = first, second
    if size & 1:
        x[size - 1] *= band[size - 1, 0]
    for i in range(size, count):
        x[i] = (x[i] - inner(x[:i], border[i - size])) * border[i - size, i]


@inline_kernel
def _factorize_two(matrix: Array, band: Array, i: int, ups: Array) -> bool:
    """Write rows `i` and `i + 1` of the factor, if there is a second. Return whether their pivots are positive.

    They gather what the rows above take from them, so that their sums stay in registers. The second is kept one SIMD
    lane later than it is stored, so both use the same loads. Its first lane is then the zero that ends row `i`.
    Joints that no collision couples take nothing from each other, so the rows that do are first listed in `ups`.
    """
    stride, has_second = band.shape[1], i + 1 < len(band)
    width, second_at, first_scale, second_scale, between = stride - LANES, has_second * (stride - 1), 0.0, 0.0, 0.0
    begin = end = 0
    for up in range(min(i, width - 1), 0, -1):
        set_item(ups, end, float(up))
        end += (item(band, (i - up, up)) != 0.0) | (item(band, (i - up, up + 1)) != 0.0)
    for k in range(0, width + 1, LANES):
        while begin < end and item(ups, begin) > width - 1 - k:
            begin += 1
        first, second = lanes_from(matrix, (i, k)), lanes_from(matrix, (i, second_at + k))
        for listed in range(begin, end):
            up = int(item(ups, listed))
            above = lanes_from(band, (i - up, up + k))
            first = plus_times(first, -item(band, (i - up, up)), above)
            second = plus_times(second, -item(band, (i - up, up + 1)), above)
        if k == 0:
            first_scale = 1.0 / np.sqrt(two_lanes(first)[0])
            between = first_scale * two_lanes(first)[1]
            second_scale = 1.0 / np.sqrt(two_lanes(second)[1] - between * between) if has_second else 1.0
        first = times(first, first_scale)
        set_lanes_from(band, (i, second_at + k), times(plus_times(second, -between, first), second_scale))
        set_lanes_from(band, (i, k), first)
        set_item(band, (i, stride - 1), 0.0)
    set_item(band, (i + has_second, 0), second_scale)
    set_item(band, (i, 0), first_scale)
    return bool(first_scale < np.inf and second_scale < np.inf)


@shared_kernel
def factorize(matrix: Banded, factor: Banded, first: int) -> bool:
    """Write the Cholesky factor, with its diagonal inverted. Return False if the matrix is not positive definite.

    The two may be the same. If they are not, the band's rows before `first` may be kept from the last call.
    """
    band, border, scratch = factor
    size = len(band)
    for i in range(first & ~1, size, 2):
        if not _factorize_two(matrix.band, band, i, scratch):
            return False
    for b in range(len(border)):
        for j in range(border.shape[1]):
            border[b, j] = matrix.border[b, j]
        _forward(factor, border[b], size + b)
        pivot = border[b, size + b] - inner(border[b, : size + b], border[b])
        if not pivot > 0.0:
            return False
        border[b, size + b] = 1.0 / np.sqrt(pivot)
    return True


@shared_kernel
def substitute(factor: Banded, right: Array) -> None:
    """Overwrite a right-hand side with the solution, given the factor from `factorize`."""
    band, border, x = factor
    size, width = len(band), band.shape[1] - LANES
    for i in range(len(x)):
        x[i] = right[i] if i < len(right) else 0.0
    _forward(factor, x, len(right))
    for i in range(len(right) - 1, size - 1, -1):
        right[i] = x[i] * border[i - size, i]
        for j in range(i):
            x[j] -= right[i] * border[i - size, j]
    for i in range(size - 1, -1, -1):
        total = times(lanes_from(band, (i, 1)), lanes_from(x, i + 1))
        for k in range(1 + LANES, min(width, size - i), LANES):
            total = plus_times(total, lanes_from(band, (i, k)), lanes_from(x, i + k))
        right[i] = x[i] = (item(x, i) - lane_sum(total)) * item(band, (i, 0))


@shared_kernel
def solve_in_place(matrix: Banded, right: Array) -> bool:
    """Overwrite the matrix with its factor and a right-hand side with the solution, if it is positive definite."""
    is_definite = factorize(matrix, matrix, np.int64(0))  # type: ignore[arg-type]
    if is_definite:
        substitute(matrix, right)
    return is_definite
