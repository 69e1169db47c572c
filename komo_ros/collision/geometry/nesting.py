"""The one case that the distance of surfaces cannot show: a body inside a closed mesh."""

from komo_ros.collision.geometry.box_tree import MOST_DEPTH
from komo_ros.collision.geometry.convex import POINTS, box_distance
from komo_ros.collision.geometry.handle import pool_at, walls_at
from komo_ros.collision.geometry.point_queries import is_inside, is_within
from komo_ros.common.arrays import IntArray, Record
from komo_ros.common.jit import inner_kernel
from komo_ros.common.vectors import Transform, apply, row


@inner_kernel
def lies_inside(inner: Record, outer: Record, T_outer_inner: Transform, stack: IntArray) -> bool:
    """Return whether any piece of one shape is within another, given their handles and that their surfaces are apart.

    `stack` has room for twice `MOST_DEPTH`.
    """
    own, pool, walls, scratch = pool_at(inner), pool_at(outer), walls_at(outer.walls), stack[MOST_DEPTH:]
    for probe in range(inner.probes, inner.probes + inner.probe_count):
        if is_inside(pool, walls, apply(T_outer_inner, row(own.points, probe)), scratch):
            return True
    stack[0], size = 0, 1 if len(walls) and not inner.probe_count else 0
    while size:
        size -= 1
        node = own.nodes[stack[size]]
        on_shape = row(own.points, node.first) if node.kind == POINTS and not node.child else row(node.box, 3)
        point = apply(T_outer_inner, on_shape)
        if box_distance(pool.nodes[0], point) > node.radius:
            continue
        if node.child and is_within(pool, 0, point, node.radius, scratch):
            stack[size], stack[size + 1], size = node.child, node.child + 1, size + 2
        elif is_inside(pool, walls, point, scratch):  # no wall parts the node, so one point speaks for it
            return True
    return False
