"""How a kernel finds a shape's tree without a copy of it: a small record of addresses.

Whoever keeps a handle must keep the tree that it was made from.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.extending import intrinsic

from komo_ros.collision.geometry.convex import NODE, Pool
from komo_ros.common.arrays import Record
from komo_ros.common.jit import inline_kernel

MOST_PARTS = 16
_ENDLESS = 1 << 40  # a tree's own indices say where its arrays end

ADDRESSES = [
    ("nodes", "i8"),
    ("points", "i8"),
    ("links", "i8"),
    ("walls", "i8"),  # 0 unless the shape is a mesh that encloses a volume
    ("probes", "i8"),  # the first of the points that stand for the connected pieces
    ("probe_count", "i8"),  # 0 if the pieces are too many to list
]
HANDLE = np.dtype([*ADDRESSES, ("part_count", "i8"), ("parts", "i8", (MOST_PARTS,))])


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


_nodes_at, _points_at, _links_at = _viewer(NODE), _viewer(np.float64, 3), _viewer(np.int32)
walls_at = _viewer(np.int64)


@inline_kernel
def pool_at(handle: Record) -> Pool:
    """Return the tree that a record with the `ADDRESSES` points to."""
    return Pool(_nodes_at(handle.nodes), _points_at(handle.points), _links_at(handle.links))
