"""What is known of each shape: its bounding box at once, and its bounding volume hierarchy once that is built.

The tree of a mesh or a cloud is built ("prepared") once, in a thread of its own, and lasts as long as the shape. So a
request can stop waiting at its deadline, the next one finds the work done, and no shape waits for another.
"""

import atexit
import functools
import os
import struct
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh import ConvexBvh, cloud_tree, mesh_tree
from komo_ros.collision.geometry.convex import BOX, CYLINDER, ORIENTED_BOX
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Shape, Sphere
from komo_ros.jit.simd import simd_function
from komo_ros.jit.vectors import Transform

CancelCheck = Callable[[], None]  # called every few milliseconds of a wait, which it may end by raising

POLL = 2e-3  # seconds between two such calls

# A placed shape as it is known without a tree: a primitive exactly, and anything else by its bounding box.
SHAPE_BOUNDS = np.dtype(
    [
        ("kind", "i8"),  # of a convex node; ORIENTED_BOX stands for a mesh or a cloud
        ("half", "f8", (3,)),
        ("rounding", "f8"),
        ("center", "f8", (3,)),  # of the box, whose axes are the shape's
        ("matrix", "f8", (4, 4)),  # of the shape, in its body's frame
    ]
)
_IDENTITY = np.eye(4)
_CORE = struct.Struct("=q7d")
_BOUNDS: "weakref.WeakKeyDictionary[Shape, bytes]" = weakref.WeakKeyDictionary()


class _Unwanted(Exception):
    """The shape is gone, or the process is ending."""


class _Preparation(threading.Thread):
    """Builds one tree. It holds the shape's arrays but not the shape, and gives up once the shape is gone."""

    def __init__(self, shape: Mesh | PointCloud) -> None:
        super().__init__(name="komo-prepare", daemon=True)
        self.tree: ConvexBvh | None = None
        self.error: BaseException = _Unwanted()
        self.wanted, self._shape = True, weakref.ref(shape)
        if isinstance(shape, Mesh):
            self._build = functools.partial(mesh_tree, shape.vertices, shape.faces)
        else:
            self._build = functools.partial(cloud_tree, shape.points, shape.radius)

    def _check_cancel(self) -> None:
        time.sleep(0)  # another thread may have the interpreter now, and need not wait for its turn
        if not self.wanted or self._shape() is None:
            raise _Unwanted

    def run(self) -> None:
        try:
            self.tree = self._build(self._check_cancel)
        except Exception as error:
            self.error = error.with_traceback(None)


_lock = threading.Lock()
_preparations: "weakref.WeakKeyDictionary[Mesh | PointCloud, _Preparation]" = weakref.WeakKeyDictionary()


def never_cancelled() -> None:
    """Wait for as long as it takes."""


def is_prepared(shape: Mesh | PointCloud) -> bool:
    """Return whether the shape's tree is ready."""
    work = _preparations.get(shape)
    return work is not None and work.tree is not None


def begin_preparing(shape: Mesh | PointCloud) -> _Preparation:
    """Start the work on a shape, unless it is under way or done, and do not wait for it."""
    with _lock:
        work = _preparations.get(shape)
        if work is None or (not work.is_alive() and work.tree is None):  # it failed, or a fork left its thread behind
            work = _preparations[shape] = _Preparation(shape)
            work.start()
    return work


def prepared(shape: Mesh | PointCloud, check_cancel: CancelCheck = never_cancelled) -> ConvexBvh:
    """Return the shape's tree, once it is ready."""
    work = _preparations.get(shape)
    if work is not None and work.tree is not None:
        return work.tree
    check_cancel()
    work = begin_preparing(shape)
    while work.is_alive():
        work.join(None if check_cancel is never_cancelled else POLL)
        check_cancel()
    if work.tree is None:
        raise work.error
    return work.tree


@atexit.register
def _finish() -> None:
    """End the threads, since the interpreter's own way to do so is not safe inside a library's C++."""
    running = [thread for thread in threading.enumerate() if isinstance(thread, _Preparation)]
    for work in running:
        work.wanted = False
    for work in running:
        if work.is_alive():
            work.join()


os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def _core(shape: Shape) -> bytes:
    if isinstance(shape, Box):
        return _CORE.pack(BOX, shape.size[0] / 2, shape.size[1] / 2, shape.size[2] / 2, 0, 0, 0, 0)
    if isinstance(shape, Cylinder):
        return _CORE.pack(CYLINDER, shape.radius, shape.radius, shape.height / 2, 0, 0, 0, 0)
    if isinstance(shape, (Sphere, Capsule)):
        return _CORE.pack(BOX, 0, 0, shape.height / 2 if isinstance(shape, Capsule) else 0, shape.radius, 0, 0, 0)
    if shape not in _BOUNDS:
        points, rounding = (shape.vertices, 0.0) if isinstance(shape, Mesh) else (shape.points, shape.radius)
        low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
        _BOUNDS[shape] = _CORE.pack(ORIENTED_BOX, *(high - low) / 2, rounding, *(high + low) / 2)
    return _BOUNDS[shape]


class PreparedShape(NamedTuple):
    """A shape with all that is known of it, for a process that must not do that work again."""

    shape: Mesh | PointCloud
    tree: ConvexBvh
    bounds: bytes

    @staticmethod
    def of(shape: Mesh | PointCloud) -> "PreparedShape":
        """Return a shape once it is prepared."""
        return PreparedShape(shape, prepared(shape), _core(shape))

    def adopted(self) -> Mesh | PointCloud:
        """Return the shape, which now counts as prepared in this process too."""
        work = _Preparation(self.shape)
        work.tree = self.tree
        with _lock:
            _preparations[self.shape], _BOUNDS[self.shape] = work, self.bounds
        return self.shape


def packed_bounds(shape: Shape, T_body_shape: Array) -> bytes:
    """Return the SHAPE_BOUNDS of a shape at a pose, as bytes, which `joined` turns into records."""
    return _core(shape) + np.asarray(T_body_shape, np.float64).tobytes()


def bounding_box(shape: Shape) -> Record:
    """Return the SHAPE_BOUNDS of a shape in its own frame."""
    return np.frombuffer(packed_bounds(shape, _IDENTITY), SHAPE_BOUNDS)[0]


def joined(records: Iterable[bytes], dtype: np.dtype[np.void]) -> Records:
    """Return an array of records that are given as bytes. Bytes, unlike records, are joined at the speed of a copy."""
    return np.frombuffer(bytearray().join(records), dtype)


@simd_function
def pose_of(record: Record) -> Transform:
    """Return the pose in a record of SHAPE_BOUNDS."""
    T = record.matrix
    return (
        (T[0, 0], T[1, 0], T[2, 0]),
        (T[0, 1], T[1, 1], T[2, 1]),
        (T[0, 2], T[1, 2], T[2, 2]),
        (T[0, 3], T[1, 3], T[2, 3]),
    )
