"""Which triangles of a mesh enclose a volume, however the mesh was exported.

A set of triangles is a closed surface if it uses each edge an even number of times. A mesh may hold many, which may
overlap and share faces, among repeated triangles, fins and loose sheets. We draw 60 of them at random, and give each
triangle one *surface bit* for each that it is in. A point is enclosed just if a ray from it crosses some closed surface
an odd number of times: but for a chance of 2^-60, just if the exclusive or of the bits along the ray is not zero.

The hashing and union-find that this needs are kernels, since SciPy's connected components hold the interpreter's lock.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from komo_ros.collision.geometry.tuning import TUNING
from komo_ros.common.arrays import Array, IntArray
from komo_ros.jit.decorators import inline_kernel, lean_kernel

FRONT, BACK = 1, 2  # the two lowest bits: the side of the triangle that the file gives as the outside, if any

_SEAM_WIDTH, _SEAM_ANGLE = 2e-6, 1e-3  # metres and radians within which loose edges count as joined
_MOST_LOOSE = 100_000  # a mesh with more loose edges than this is not searched for seams
_NEAR_SLOTS = 8  # of the hash table, which are tried in a row before the hash is used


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
        code, tries, firsts[i] = firsts[i], 0 if spacing else _NEAR_SLOTS, -1
        while firsts[i] < 0:
            near = spacing * rows[i, rows.shape[1] - 1] + tries
            slot = (near if tries < _NEAR_SLOTS else code + tries * (code >> 32 | 1)) & (len(table) - 1)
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


def _distinct(faces: IntArray, vertices: int) -> tuple[IntArray, IntArray]:
    """Return one of each triangle that has three corners, and 1, -1 or 0: how most of its copies are wound."""
    a, b, c = faces.T
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    twins = first_equal(np.column_stack([low, a + b + c - low - high, high]), vertices)
    winding = np.sign(a - b) * np.sign(b - c) * np.sign(c - a)
    kept = np.flatnonzero((twins == np.arange(len(faces))) & (winding != 0))
    return kept, np.sign(np.bincount(twins, winding)[kept]).astype(np.int64) * winding[kept]


def _seams(vertices: Array, starts: IntArray, ends: IntArray) -> tuple[NDArray[np.bool_], IntArray]:
    """Find the loose edges that lie along each other, as at a T-junction or where rounding keeps corners apart.

    Return which edges are in such a seam, and for their starts and then their ends a label of the point and line.
    """
    count, points = len(starts), vertices[np.r_[starts, ends]]
    directions = np.roll(points, count, axis=0) - points
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    lines = directions[:, [0, 1, 2, 0, 0, 1]] * directions[:, [0, 1, 2, 1, 2, 2]]
    tree = cKDTree(np.hstack([points / _SEAM_WIDTH, lines / _SEAM_ANGLE]), balanced_tree=False)
    a, b = tree.query_pairs(1.0, np.inf, output_type="ndarray").T
    chains = components(count, a % count, b % count)[0]
    # The rim of a finely divided hole also runs straight on at each corner, but it never turns back.
    turns_back = np.bincount(chains[a % count], (directions[a] * directions[b]).sum(axis=1) > 0, count) > 0
    return turns_back[chains], components(2 * count, a, b)[0]


def _draw(labels: IntArray, patches: IntArray, bits: IntArray, check_cancel: Callable[[], None]) -> None:
    """Change the random bits of patches, so that those with the same label have an exclusive or of zero.

    It is Gaussian elimination over GF(2), with each equation stored as the set of its unknowns.
    """
    order = np.argsort(labels, kind="stable")
    patches, breaks = patches[order], np.flatnonzero(np.diff(labels[order], prepend=-1, append=-1))
    pivots: dict[int, tuple[int, ...]] = {}
    for i in range(len(breaks) - 1):
        if not i % TUNING.equations_per_check:
            check_cancel()
        equation: set[int] = set()
        for patch in patches[breaks[i] : breaks[i + 1]].tolist():
            equation ^= {patch}
        while equation and (last := max(equation)) in pivots:
            equation.symmetric_difference_update(pivots[last])
        if equation:
            pivots[last] = tuple(equation)
    for last in np.sort(np.fromiter(pivots, np.int64)):
        bits[last] = 0
        bits[last] = np.bitwise_xor.reduce(bits[list(pivots[last])])


def closed_surface_bits(vertices: Array, faces: IntArray, check_cancel: Callable[[], None]) -> IntArray:
    """Return each triangle's surface bits, or zero if it encloses nothing. Equal corners must have one number."""
    (kept, windings), result = _distinct(faces, len(vertices)), np.zeros(len(faces), np.int64)
    starts = faces.take(kept, axis=0)
    starts, ends, sides = starts.ravel(), starts.take([1, 2, 0], axis=1).ravel(), np.empty((starts.size, 2), np.int64)
    np.minimum(starts, ends, out=sides[:, 0])
    np.maximum(starts, ends, out=sides[:, 1])
    edges = first_equal(sides, len(vertices))
    del sides
    uses = np.bincount(edges)[edges]
    # Two triangles that have an edge to themselves are in the same closed surfaces: they are in one patch.
    second = np.flatnonzero((uses == 2) & (edges != np.arange(len(edges))))
    first = edges[second]
    patches, flips = components(len(kept), first // 3, second // 3, starts[first] == starts[second])

    bits = np.random.default_rng(0).integers(1, 1 << 60, len(kept)) << 2
    loose, forks = np.flatnonzero(uses == 1), np.flatnonzero(uses > 2)
    labels, unknowns = edges[forks], patches[forks // 3]
    if 0 < len(loose) <= _MOST_LOOSE:
        sealed, seam_labels = _seams(vertices, starts[loose], ends[loose])
        labels = np.r_[labels, len(edges) + seam_labels[np.tile(sealed, 2)]]
        unknowns, loose = np.r_[unknowns, np.tile(patches[loose[sealed] // 3], 2)], loose[~sealed]
    bits[patches[loose // 3]] = 0
    unknown = bits[unknowns] != 0
    _draw(labels[unknown], unknowns[unknown], bits, check_cancel)

    # Exported triangles often disagree on the outside, so each patch goes by its majority.
    facing = np.where(flips, -1, 1)
    outside = np.bincount(patches, facing * windings)[patches] * facing * np.abs(windings)
    bits = bits[patches]
    result[kept] = (bits + FRONT * (outside > 0) + BACK * (outside < 0)) * (bits != 0)
    return result
