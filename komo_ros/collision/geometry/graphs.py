"""Equal rows and connected components, outside the interpreter's lock, which SciPy's components hold throughout."""

import numpy as np
from numpy.typing import NDArray

from komo_ros.common.arrays import IntArray
from komo_ros.common.jit import inline_kernel, lean_kernel

_AT_HOME = 8  # slots


@lean_kernel
def _first_equal(rows: IntArray, spacing: int, table: NDArray[np.int32], firsts: IntArray) -> None:
    """`table` is a hash table of row numbers plus one, whose length is a power of two.

    With a `spacing`, a row first tries the slots from that times its last entry on.
    """
    for i in range(len(rows)):
        code = 0
        for k in range(rows.shape[1]):
            code = (code ^ rows[i, k]) * 0x2545F4914F6CDD1D
            code ^= code >> 32
        firsts[i] = code  # a loop of its own lets the processor wait for many slots at once
    for i in range(len(rows)):
        code, tries, firsts[i] = firsts[i], 0 if spacing else _AT_HOME, -1
        while firsts[i] < 0:
            slot = spacing * rows[i, rows.shape[1] - 1] + tries if tries < _AT_HOME else code + tries * (code >> 32 | 1)
            slot &= len(table) - 1
            if not table[slot]:
                table[slot] = i + 1
            other, same = table[slot] - 1, True
            for k in range(rows.shape[1]):
                same &= rows[other, k] == rows[i, k]
            tries, firsts[i] = tries + 1, other if same else -1


def first_equal(rows: IntArray, vertices: int = 0) -> IntArray:
    """Return for each row the number of the first that equals it.

    If each row ends with the number of one of so many `vertices`, neighbours in a mesh stay neighbours in memory.
    """
    firsts, table = np.empty(len(rows), np.int64), np.zeros(2 << len(rows).bit_length(), np.int32)
    _first_equal(np.ascontiguousarray(rows), len(table) // vertices if vertices else 0, table, firsts)
    return firsts


@inline_kernel
def _find(parents: IntArray, flips: NDArray[np.bool_], i: int) -> tuple[int, bool]:
    flipped = False
    while parents[i] != i:
        flips[i] ^= flips[parents[i]]
        parents[i] = parents[parents[i]]
        flipped, i = flipped ^ flips[i], parents[i]
    return i, flipped


@lean_kernel
def _join(a: IntArray, b: IntArray, opposed: NDArray[np.bool_], parents: IntArray, flips: NDArray[np.bool_]) -> None:
    for e in range(len(a)):
        (i, first), (j, second) = _find(parents, flips, a[e]), _find(parents, flips, b[e])
        if i != j:
            parents[max(i, j)], flips[max(i, j)] = min(i, j), first ^ second ^ opposed[e]
    for i in range(len(parents)):
        parents[i], flips[i] = _find(parents, flips, i)


def components(
    count: int, a: IntArray, b: IntArray, opposed: NDArray[np.bool_] | None = None
) -> tuple[IntArray, NDArray[np.bool_]]:
    """Return for each of `count` items the first item of its component, given the edges from `a` to `b`.

    Also return whether it faces the other way than that item, given the edges whose ends are `opposed`.
    """
    firsts, flips = np.arange(count), np.zeros(count, bool)
    opposed = np.zeros(len(a), bool) if opposed is None else opposed
    _join(np.ascontiguousarray(a), np.ascontiguousarray(b), opposed, firsts, flips)
    return firsts, flips
