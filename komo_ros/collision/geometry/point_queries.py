"""Queries of a point against one shape's tree: how near it is, and whether it is inside (by ray casting).

The containment test of two shapes is built on them. It covers the one collision that the distance between surfaces
cannot show: a shape wholly inside a closed mesh.

What is inside must not depend on how the mesh was exported. A set of triangles is a *closed surface* if it uses each
edge an even number of times. A mesh may hold many, which may overlap and share faces, among repeated triangles, fins
and loose sheets. We draw 60 of them at random, and give each triangle one *surface bit* for each that it is in. A point
is enclosed just if a ray from it crosses some closed surface an odd number of times: but for a chance of 2^-60, just if
the exclusive or of the bits along the ray is not zero.

The hashing and union-find that this needs are kernels, since SciPy's connected components hold the interpreter's lock.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from komo_ros.collision.geometry.convex import (
    CYLINDER,
    POINTS,
    BvhNodes,
    blend,
    box_distance,
    bvh_at,
    on_triangle,
    surface_bits_at,
)
from komo_ros.collision.geometry.obb_tree import MOST_DEPTH
from komo_ros.collision.geometry.tuning import TUNING
from komo_ros.common.arrays import Array, IntArray, Record
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, lean_kernel, shared_kernel
from komo_ros.jit.vectors import (
    Transform,
    Vector,
    apply,
    apply_back,
    cross,
    dot,
    load,
    norm,
    rotate_back,
    row,
    scale,
    sub,
)

FRONT, BACK = 1, 2  # the two lowest bits: the side of the triangle that the file gives as the outside, if any

_SEAM_WIDTH, _SEAM_ANGLE = 2e-6, 1e-3  # metres and radians within which loose edges count as joined
_MOST_LOOSE = 100_000  # a mesh with more loose edges than this is not searched for seams
_NEAR_SLOTS = 8  # of the hash table, which are tried in a row before the hash is used

_RAYS = 24
_CLOSE = 1e-7  # metres; a ray this near to an edge tells nothing, and triangles this near each other coincide
_OVERESTIMATE = 1.1  # the most factor by which `_distance_to` is too large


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


@inner_kernel
def _leaf_distance(bvh: BvhNodes, node: Record, point: Vector) -> float:
    if node.kind == CYLINDER:
        across = max(norm((point[0], point[1], 0.0)) - node.half[0], 0.0)
        return norm((across, 0.0, max(abs(point[2]) - node.half[2], 0.0)))
    if node.kind == POINTS and node.count == 3:
        a, b, c = row(bvh.points, node.first), row(bvh.points, node.first + 1), row(bvh.points, node.first + 2)
        a, b, c = sub(a, point), sub(b, point), sub(c, point)
        return norm(blend(a, b, c, on_triangle(a, b, c)))
    return box_distance(node, point)


@inline_kernel
def _push_children(bvh: BvhNodes, node: Record, point: Vector, stack: IntArray, size: int) -> int:
    """Put the nearer child on top, and return the stack's size."""
    swap = box_distance(bvh.nodes[node.child], point) > box_distance(bvh.nodes[node.child + 1], point)
    stack[size], stack[size + 1] = node.child + (not swap), node.child + swap
    return size + 2


@shared_kernel
def is_within(bvh: BvhNodes, root: int, point: Vector, distance: float, stack: IntArray) -> bool:
    """Return whether a leaf under `root` is within `distance` of a point. `stack` has room for `MOST_DEPTH`."""
    stack[0], size = root, 1
    while size:
        size -= 1
        node = bvh.nodes[stack[size]]
        if box_distance(node, point) <= distance:
            if norm(sub(point, row(node.box, 3))) + node.radius <= distance:
                return True
            if node.child:
                size = _push_children(bvh, node, point, stack, size)
            elif _leaf_distance(bvh, node, point) <= distance:
                return True
    return False


@inline_kernel
def _ray_meets_box(node: Record, point: Vector, direction: Vector) -> bool:
    start, along, enter, leave = apply_back(load(node.box), point), rotate_back(load(node.box), direction), 0.0, np.inf
    for k in range(3):
        rate = 1.0 / (along[k] if along[k] != 0.0 else 1e-100)
        middle, half = -start[k] * rate, (node.half[k] + _CLOSE) * abs(rate)
        enter, leave = max(enter, middle - half), min(leave, middle + half)
    return enter <= leave


@inner_kernel
def _cast(
    bvh: BvhNodes, surface_bits: IntArray, point: Vector, direction: Vector, stack: IntArray
) -> tuple[bool, bool, int, int]:
    """Cast a ray through the triangles that belong to closed surfaces.

    Return whether it kept clear of their edges, and whether it left a closed surface. Then its winding number, and the
    side from which it met the nearest triangle (1 or -1); both are 0 if a triangle has no known outside.
    """
    stack[0], size, crossed, winding, nearest, side, sided = 0, 1, 0, 0, np.inf, 0, True
    while size:
        size -= 1
        node = bvh.nodes[stack[size]]
        if not _ray_meets_box(node, point, direction):
            continue
        if node.child:
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
            continue
        bits = surface_bits[node.first // 3]
        a, b, c = row(bvh.points, node.first), row(bvh.points, node.first + 1), row(bvh.points, node.first + 2)
        a, ab, bc, ca = sub(a, point), sub(b, a), sub(c, b), sub(a, c)
        u, v, w = dot(direction, cross(a, ab)), dot(direction, cross(sub(b, point), bc)), dot(direction, cross(a, ca))
        doubt = _CLOSE * max(norm(ab), norm(bc), norm(ca))
        if not bits or (min(u, v, w) < -doubt and max(u, v, w) > doubt):
            continue
        if min(abs(u) / norm(ab), abs(v) / norm(bc), abs(w) / norm(ca)) <= 0.1 * _CLOSE:
            return False, False, 0, 0
        at = dot(a, cross(ab, bc)) / (u + v + w)
        if at > 0.0 and (min(u, v, w) > 0.0 or max(u, v, w) < 0.0):
            turn = (1 if u > 0.0 else -1) * (1 if bits & FRONT else -1)
            crossed, winding, sided = crossed ^ bits, winding + turn, sided and bits & (FRONT | BACK) != 0
            side = turn if at < nearest - _CLOSE else side if at > nearest + _CLOSE or turn == side else 0
            nearest = min(nearest, at)
    return True, crossed & ~(FRONT | BACK) != 0, winding * sided, side * sided


@shared_kernel
def is_inside(bvh: BvhNodes, surface_bits: IntArray, point: Vector, stack: IntArray) -> bool:
    """Return whether a point is in the solid that a mesh's closed surfaces bound. In doubt, it is.

    An enclosed point is inside, unless all rays agree in showing it a cavity: none has a winding number, and all meet
    the same side of their nearest triangle.
    """
    if not len(surface_bits) or not box_distance(bvh.nodes[0], point) <= 0.0:
        return False
    escapes, enclosures, seen = 0, 0, 0
    for ray in range(_RAYS):
        height, angle = 2.0 * ((0.31 + 0.7548776662 * ray) % 1.0) - 1.0, 0.7 + 3.5804128 * ray
        direction = scale((np.cos(angle), np.sin(angle), 0.0), np.sqrt(1.0 - height * height))
        clear, enclosed, winding, side = _cast(bvh, surface_bits, point, (direction[0], direction[1], height), stack)
        escapes, enclosures = escapes + (clear and not enclosed), enclosures + enclosed
        if escapes >= enclosures + 2:  # one might have slipped through a seam
            return False
        if enclosed and enclosures >= 2 and (winding != 0 or side * seen < 0):
            return True
        seen = side if enclosed and side and not winding else seen
    return seen == 0


@shared_kernel
def _distance_to(bvh: BvhNodes, root: int, point: Vector, enough: float, stack: IntArray) -> float:
    """Estimate the distance to the elements under `root`: at most a tenth too large, unless it is below `enough`."""
    stack[0], size, nearest = root, 1, np.inf
    while size and nearest > enough:
        size -= 1
        node = bvh.nodes[stack[size]]
        if _OVERESTIMATE * box_distance(node, point) < nearest:
            if node.child:
                size = _push_children(bvh, node, point, stack, size)
            else:
                nearest = min(nearest, _leaf_distance(bvh, node, point))
    return nearest


@kernel
def furthest_sample(bvh: BvhNodes, root: int, samples: Array, surface_bits: IntArray) -> float:
    """Estimate the largest distance from any sample outside the solid to the elements under `root`."""
    stack, furthest = np.empty(MOST_DEPTH, np.int64), 0.0
    for s in range(len(samples)):
        if not is_inside(bvh, surface_bits, row(samples, s), stack):
            furthest = max(furthest, _distance_to(bvh, root, row(samples, s), max(furthest, 1e-6), stack))
    return furthest


@kernel
def depths(bvh: BvhNodes, surface_bits: IntArray, points: Array) -> Array:
    """Return at least how far each point is from the surface, as a negative number unless it is inside the solid."""
    stack, out = np.empty(MOST_DEPTH, np.int64), np.empty(len(points))
    for s in range(len(points)):
        distance = _distance_to(bvh, 0, row(points, s), 1e-7, stack) / _OVERESTIMATE
        out[s] = distance if is_inside(bvh, surface_bits, row(points, s), stack) else -distance
    return out


@inner_kernel
def lies_inside(inner: Record, outer: Record, T_outer_inner: Transform, stack: IntArray) -> bool:
    """Return whether any piece of one shape is inside another, given that their surfaces are apart.

    Both are records with `ADDRESSES`. `stack` has room for twice `MOST_DEPTH`.
    """
    own, bvh = bvh_at(inner), bvh_at(outer)
    surface_bits, scratch = surface_bits_at(outer.surface_bits), stack[MOST_DEPTH:]
    for piece in range(inner.piece_points, inner.piece_points + inner.piece_count):
        if is_inside(bvh, surface_bits, apply(T_outer_inner, row(own.points, piece)), scratch):
            return True
    stack[0], size = 0, 1 if len(surface_bits) and not inner.piece_count else 0
    while size:
        size -= 1
        node = own.nodes[stack[size]]
        on_shape = row(own.points, node.first) if node.kind == POINTS and not node.child else row(node.box, 3)
        point = apply(T_outer_inner, on_shape)
        if box_distance(bvh.nodes[0], point) > node.radius:
            continue
        if node.child and is_within(bvh, 0, point, node.radius, scratch):
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
        elif is_inside(bvh, surface_bits, point, scratch):  # no surface cuts the node, so one point decides
            return True
    return False
