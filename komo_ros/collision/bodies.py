"""Shapes as the kernels read them. A body points to the tree of its shape, so no tree is ever copied."""

from collections.abc import Sequence

import numpy as np

from komo_ros.collision.geometry.box_tree import MOST_DEPTH
from komo_ros.collision.geometry.convex import CYLINDER, NODE
from komo_ros.collision.geometry.handle import ADDRESSES, HANDLE, MOST_PARTS, pool_at, walls_at
from komo_ros.collision.geometry.outline import pose_of
from komo_ros.collision.geometry.point_queries import is_inside, is_within
from komo_ros.collision.geometry.preparation import Pause, prepared
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.common.jit import inner_kernel, kernel
from komo_ros.common.vectors import Transform, apply_back, compose, load, row, store
from komo_ros.description.shapes import Mesh, PointCloud, Shape

BODY = np.dtype(
    [
        ("pose", "f8", (4, 3)),  # of the shape, in its carrier's frame
        ("box", "f8", (4, 3)),  # of its bounding box, likewise
        ("half", "f8", (3,)),  # of that box, rounding included
        ("radius", "f8"),
        ("carrier", "i8"),
        ("root", "i8"),  # the node that is this body: all of its shape, or a part
        ("owner", "i8"),  # the number of its shape
        *ADDRESSES,
        ("in_scene", "?"),
        ("leads", "?"),  # whether it is the first body of its shape
    ],
    align=True,
)
_PRIMITIVE = bytes(HANDLE.itemsize)
_MOST_BALLS = 16  # with more, it costs more to look for parts that are out of reach than to keep them


class _Memory(bytearray):
    """Holds bodies, and keeps alive what they point to."""

    pointed_to: object


@inner_kernel
def _fill_primitive(node: Record, shape: Record) -> None:
    node.kind, node.rounding = shape.kind, shape.rounding
    for k in range(3):
        node.box[k, k], node.half[k] = 1.0, shape.half[k]
    across = node.half[0] ** 2 + (0.0 if node.kind == CYLINDER else node.half[1] ** 2)
    node.radius = np.sqrt(across + node.half[2] ** 2) + node.rounding


@inner_kernel
def _matters(handle: Record, part: int, T: Transform, balls: Array, stack: IntArray) -> bool:
    """Return whether a part of a fixed mesh or cloud meets a ball, or may help to enclose one."""
    for b in range(len(balls)):
        if is_within(pool_at(handle), part, apply_back(T, row(balls, b)), balls[b, 3], stack):
            return True
    for b in range(len(balls) if part == handle.parts[0] else 0):
        if is_inside(pool_at(handle), walls_at(handle.walls), apply_back(T, row(balls, b)), stack):
            return True
    return False


@kernel
def _fill(
    bodies: Records, primitives: Records, shapes: tuple[Records, Records, IntArray], links: int, balls: Array
) -> int:
    (outlines, handles, mounts), count, stack = shapes, 0, np.empty(MOST_DEPTH, np.int64)
    for i in range(len(outlines)):
        handle, T, first = handles[i], pose_of(outlines[i]), count
        if not handle.nodes:
            _fill_primitive(primitives[i], outlines[i])
        for part in range(max(handle.part_count, 1) if i >= links else 1):
            root, body = handle.parts[part] if i >= links else 0, bodies[count]
            culls = handle.nodes and i >= len(mounts) and len(balls) <= _MOST_BALLS
            if culls and not _matters(handle, root, T, balls, stack):
                continue
            body.nodes = handle.nodes or np.int64(primitives[i:].ctypes.data)
            body.points, body.links, body.walls = handle.points, handle.links, handle.walls
            body.probes, body.probe_count = handle.probes, handle.probe_count
            body.carrier, body.root, body.owner = mounts[i] if i < len(mounts) else 0, root, i
            node = pool_at(body).nodes[root]
            body.radius, body.in_scene, body.leads = node.radius, i >= links, count == first
            for k in range(3):
                body.half[k] = node.half[k] + node.rounding
            store(body.pose, T)
            store(body.box, compose(T, load(node.box)))
            count += 1
    return count


def make_bodies(
    shapes: Sequence[Shape], outlines: Records, mounts: IntArray, *, links: int, balls: Array, pause: Pause
) -> Records:
    """Return the bodies of shapes, once these are prepared. The first are on the carriers `mounts`, the rest fixed.

    The first `links` shapes are one body each. Any other that is far from convex becomes several, of which a fixed
    shape keeps those that meet the `balls`. Only the returned array, and views of it, keep the trees alive.
    """
    trees = [prepared(shape, pause) if isinstance(shape, (Mesh, PointCloud)) else None for shape in shapes]
    handles = np.frombuffer(bytearray().join([tree.handle if tree else _PRIMITIVE for tree in trees]), HANDLE)
    split = len(trees) - links - trees[links:].count(None)
    memory, primitives = _Memory(BODY.itemsize * (len(trees) + MOST_PARTS * split)), np.zeros(len(trees), NODE)
    memory.pointed_to, bodies = (trees, primitives), np.frombuffer(memory, BODY)
    return bodies[: _fill(bodies, primitives, (outlines, handles, mounts), links, balls)]
