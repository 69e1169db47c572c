"""The convex nodes of a bounding volume hierarchy (BVH), and their support function.

Every shape is a tree of these. A node encloses all that is beneath it, and a leaf is exact. A node is a convex *core*
grown by a rounding radius. The support point of a large hull is found by hill climbing (Cameron, "Enhancing GJK",
1997).

A kernel reaches a tree through a small record of its addresses, so no tree is ever copied. Whoever keeps such a record
must keep the tree alive.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inline_kernel, inner_kernel
from komo_ros.jit.vectors import Vector, apply, apply_back, dot, load, norm, rotate_back, row

BOX, CYLINDER, ORIENTED_BOX, POINTS, HULL = range(5)
GRID = 6  # cells along an edge of the cube map that gives hill climbing its first vertex
TABLE = 6 * GRID * GRID
_ROUNDING = 4e-15  # of a height along a direction, as a fraction of the lengths in it

NODE = np.dtype(
    [
        ("box", "f8", (4, 3)),  # the pose of a bounding box in the shape's frame; the identity for a primitive
        ("half", "f8", (3,)),  # its half lengths
        ("rounding", "f8"),  # the node is its core grown by this; a sphere's core is a point
        ("radius", "f8"),  # of a sphere about the box's centre that holds the node
        ("hull_error", "f8"),  # about how far the node reaches past the true shape; no guarantee rests on it
        ("kind", "i4"),
        ("child", "i4"),  # the first of two, or 0 for a leaf
        ("first", "i4"),  # POINTS and HULL: where its vertices are among the tree's points
        ("count", "i4"),
        ("adjacency", "i4"),  # HULL: where its cube map, each vertex's offset and the neighbours start
        ("witness", "i4"),  # one of the tree's points that is on the shape, beneath this node
    ],
    align=True,
)

MOST_PARTS = 16  # subtrees that the broad phase may treat as geometries of their own
_ENDLESS = 1 << 40  # the length of an array at an address: a tree's own indices say where it ends

ADDRESSES = [
    ("nodes", "i8"),
    ("points", "i8"),
    ("adjacency", "i8"),
    ("surface_bits", "i8"),  # 0 unless the shape is a mesh that encloses a volume
    ("piece_points", "i8"),  # where among the points there is one of each connected piece of a mesh
    ("piece_count", "i8"),  # 0 if the pieces are too many to list
]
BVH_REF = np.dtype([*ADDRESSES, ("part_count", "i8"), ("parts", "i8", (MOST_PARTS,))])


class BvhNodes(NamedTuple):
    """The arrays of one shape's tree. Its root is node 0."""

    nodes: Records
    points: Array
    adjacency: NDArray[np.int32]


@inline_kernel
def _cell(d: Vector) -> int:
    """Return the cell of the cube map of directions that `d` points into."""
    x, y, z = abs(d[0]), abs(d[1]), abs(d[2])
    if x >= y and x >= z:
        face, main, u, v = 0, d[0], d[1], d[2]
    elif y >= z:
        face, main, u, v = 2, d[1], d[2], d[0]
    else:
        face, main, u, v = 4, d[2], d[0], d[1]
    if not abs(main) > 0.0 or math.isnan(u + v):
        return 0
    factor = 0.4999 * GRID / abs(main)
    return ((face + (main < 0.0)) * GRID + int(u * factor + 0.5 * GRID)) * GRID + int(v * factor + 0.5 * GRID)


def cell_directions() -> Array:
    """Return the direction at the middle of each cell, (TABLE, 3)."""
    middles = (np.arange(GRID) + 0.5) / GRID * 2 - 1
    return np.array(
        [np.roll([sign, u, v], axis) for axis in range(3) for sign in (1, -1) for u in middles for v in middles]
    )


@inline_kernel
def _scan(bvh: BvhNodes, node: Record, d: Vector) -> Vector:
    best, height = node.first, -np.inf
    for i in range(node.first, node.first + node.count):
        value = dot(row(bvh.points, i), d)
        if value > height:
            best, height = i, value
    return row(bvh.points, best)


@inline_kernel
def _neighbours(adjacency: NDArray[np.int32], vertex: Any) -> range:
    """Return where in a hull's adjacency lists the neighbours of a vertex are."""
    return range(np.uint64(adjacency[np.uint64(TABLE) + vertex]), np.uint64(adjacency[np.uint64(TABLE + 1) + vertex]))


@inner_kernel
def _is_summit(adjacency: NDArray[np.int32], points: Array, top: Any, d: Vector, level: float) -> bool:
    """Return whether `top` and at most two of its neighbours reach `level`, and no vertex next to those does."""
    second = third = top
    for k in _neighbours(adjacency, top):
        if dot(row(points, adjacency[k]), d) >= level:
            if third != top:
                return False
            second, third = np.uint64(adjacency[k]), second
    for vertex in (second, third):
        for k in _neighbours(adjacency, vertex):
            other: Any = np.uint64(adjacency[k])
            if other != top and other != second and other != third and dot(row(points, other), d) >= level:
                return False
    return True


@inline_kernel
def _climb(bvh: BvhNodes, node: Record, d: Vector) -> Vector:
    """Return a hull's support point, by walking along edges for as long as that leads further along `d`.

    On a convex hull the vertices above any level are connected, so a vertex with only lower ones around it is the
    furthest. Rounding can hide a gain along a level edge or face; on a plateau, all vertices are compared.
    """
    adjacency, points = bvh.adjacency[node.adjacency :], bvh.points[node.first :]
    best: Any = np.uint64(adjacency[np.uint64(_cell(d))])
    height = dot(row(points, best), d)
    while True:
        here, rival, highest = best, best, -np.inf
        for k in _neighbours(adjacency, here):
            neighbour: Any = np.uint64(adjacency[k])
            value = dot(row(points, neighbour), d)
            if value > highest:
                rival, highest = neighbour, value
        if not highest > height:
            break
        best, height = rival, highest
    top = row(points, best)
    level = height - _ROUNDING * (abs(top[0]) + abs(top[1]) + abs(top[2]) + node.radius)
    return top if highest < level or _is_summit(adjacency, points, best, d, level) else _scan(bvh, node, d)


@inline_kernel
def _corner(half: Array, d: Vector) -> Vector:
    return math.copysign(half[0], d[0]), math.copysign(half[1], d[1]), math.copysign(half[2], d[2])


@inner_kernel
def support(bvh: BvhNodes, node: Record, d: Vector) -> Vector:
    """Return the point of the node's core that is furthest along the unit vector `d`, in the shape's frame."""
    if node.kind == HULL:
        return _climb(bvh, node, d)
    if node.kind == BOX:
        return _corner(node.half, d)
    if node.kind == CYLINDER:
        across = math.sqrt(d[0] * d[0] + d[1] * d[1])
        factor = node.half[0] / across if across > 1e-150 else 0.0
        return d[0] * factor, d[1] * factor, math.copysign(node.half[2], d[2])
    if node.kind == ORIENTED_BOX:
        return apply(load(node.box), _corner(node.half, rotate_back(load(node.box), d)))
    return _scan(bvh, node, d)


@inline_kernel
def box_distance(node: Record, point: Vector) -> float:
    """Return a lower bound on the distance from a point, in the shape's frame, to the node."""
    p = point if node.kind <= CYLINDER else apply_back(load(node.box), point)
    outside = max(abs(p[0]) - node.half[0], 0.0), max(abs(p[1]) - node.half[1], 0.0), max(abs(p[2]) - node.half[2], 0.0)
    return norm(outside) - node.rounding


def _viewer(dtype: Any, *row: int) -> Callable[[int], Any]:
    """Return a kernel's way to see an array at an address. At address zero it is empty.

    Numba's own `carray` needs reference counts.
    """
    kind = types.Array(from_dtype(np.dtype(dtype)), 1 + len(row), "C")
    strides = np.empty((1, *row), dtype).strides

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, size = context.make_array(kind)(context, builder), functools.partial(context.get_constant, types.intp)
        length = builder.select(builder.icmp_signed("==", arguments[0], size(0)), size(0), size(_ENDLESS))
        context.populate_array(
            array,
            data=builder.inttoptr(arguments[0], array.data.type),
            shape=[length, *map(size, row)],
            strides=list(map(size, strides)),
            itemsize=size(strides[-1]),
            meminfo=None,
        )
        return array._getvalue()  # noqa: SLF001

    def view(typing_context: Any, address: Any) -> Any:
        return kind(types.int64), emit

    return intrinsic(view)


_nodes_at, _points_at, _adjacency_at = _viewer(NODE), _viewer(np.float64, 3), _viewer(np.int32)
surface_bits_at = _viewer(np.int64)


@inline_kernel
def bvh_at(ref: Record) -> BvhNodes:
    """Return the tree that a record with the `ADDRESSES` points to."""
    return BvhNodes(_nodes_at(ref.nodes), _points_at(ref.points), _adjacency_at(ref.adjacency))
