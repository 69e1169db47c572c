"""Many shapes in one pool of convex nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.convex import BOX, CYLINDER, NODE, Pool
from komo_ros.collision.hull_tree import hull_tree
from komo_ros.common.arrays import Array, IntArray, Records
from komo_ros.common.jit import lean_kernel
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape, Sphere


class Solids(NamedTuple):
    """Body i is the tree under `roots[i]`, and is all or part of shape `owners[i]`."""

    pool: Pool
    roots: IntArray
    owners: IntArray


def _primitive(shape: Box | Sphere | Cylinder | Capsule) -> tuple[float, ...]:
    """Return the kind, the core's half lengths and the rounding."""
    if isinstance(shape, Box):
        return BOX, shape.size[0] / 2, shape.size[1] / 2, shape.size[2] / 2, 0.0
    if isinstance(shape, Cylinder):
        return CYLINDER, shape.radius, shape.radius, shape.height / 2, 0.0
    return BOX, 0.0, 0.0, shape.height / 2 if isinstance(shape, Capsule) else 0.0, shape.radius


@lean_kernel
def _fill_primitives(nodes: Records, table: Array) -> None:
    for i in range(len(table)):
        node = nodes[i]
        node.kind, node.rounding = int(table[i, 0]), table[i, 4]
        for k in range(3):
            node.box[k, k], node.half[k] = 1.0, table[i, 1 + k]
        across = node.half[0] ** 2 + (0.0 if node.kind == CYLINDER else node.half[1] ** 2)
        node.radius = np.sqrt(across + node.half[2] ** 2) + node.rounding


def compile_shapes(shapes: Sequence[Shape], *, in_parts: bool) -> Solids:
    """Pool the shapes. With `in_parts`, one that is far from convex becomes several bodies."""
    primitives = {i: _primitive(shape) for i, shape in enumerate(shapes) if not isinstance(shape, Mesh | PointCloud)}
    trees = {shape: hull_tree(shape) for shape in shapes if isinstance(shape, Mesh | PointCloud)}
    nodes = np.zeros(len(primitives) + sum(len(tree.pool.nodes) for tree in trees.values()), NODE)
    _fill_primitives(nodes, np.array(list(primitives.values()), dtype=float).reshape(-1, 5))
    points, links, bases, base = [np.zeros((0, 3))], [np.zeros(0, np.int32)], {}, len(primitives)
    for shape, tree in trees.items():
        block = nodes[base : base + len(tree.pool.nodes)]
        block.view(np.uint8)[:] = tree.pool.nodes.view(np.uint8)
        block["child"] += base * (block["child"] > 0)
        block["first"] += sum(map(len, points))
        block["links"] += sum(map(len, links))
        points.append(tree.pool.points)
        links.append(tree.pool.links)
        bases[shape], base = base, base + len(block)
    bodies = list(enumerate(primitives))
    for i, solid in enumerate(shapes):
        if isinstance(solid, Mesh | PointCloud):
            bodies += [(bases[solid] + part, i) for part in (trees[solid].parts if in_parts else (0,))]
    roots, owners = np.array(bodies, np.int64).reshape(-1, 2).T.copy()
    return Solids(Pool(nodes, np.concatenate(points), np.concatenate(links)), roots, owners)
