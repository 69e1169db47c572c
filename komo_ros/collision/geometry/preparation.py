"""Each mesh or cloud is prepared once, in a thread of its own, and its tree lasts as long as the shape.

So a request can stop waiting at its deadline, the next one finds the work done, and no shape waits for another.
"""

import atexit
import functools
import os
import threading
import time
import weakref
from collections.abc import Callable

from komo_ros.collision.geometry.hull_tree import HullTree, cloud_tree, mesh_tree
from komo_ros.description.shapes import Mesh, PointCloud

Pause = Callable[[], None]  # called every few milliseconds of a wait, which it may end by raising

POLL = 2e-3  # seconds


class _Unwanted(Exception):
    """The shape is gone, or the process is ending."""


class _Preparation(threading.Thread):
    """It holds a shape's arrays but not the shape, and gives up once nobody else does."""

    def __init__(self, shape: Mesh | PointCloud) -> None:
        super().__init__(name="komo-prepare", daemon=True)
        self.tree: HullTree | None = None
        self.error: BaseException = _Unwanted()
        self.wanted, self._shape = True, weakref.ref(shape)
        if isinstance(shape, Mesh):
            self._build = functools.partial(mesh_tree, shape.vertices, shape.faces)
        else:
            self._build = functools.partial(cloud_tree, shape.points, shape.radius)

    def _pause(self) -> None:
        time.sleep(0)  # another thread may have the interpreter now, and need not wait for its turn
        if not self.wanted or self._shape() is None:
            raise _Unwanted

    def run(self) -> None:
        try:
            self.tree = self._build(self._pause)
        except Exception as error:
            self.error = error.with_traceback(None)


_lock = threading.Lock()
_preparations: "weakref.WeakKeyDictionary[Mesh | PointCloud, _Preparation]" = weakref.WeakKeyDictionary()


def no_pause() -> None:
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


def prepared(shape: Mesh | PointCloud, pause: Pause = no_pause) -> HullTree:
    """Return the shape's tree, once it is ready."""
    work = _preparations.get(shape)
    if work is not None and work.tree is not None:
        return work.tree
    pause()
    work = begin_preparing(shape)
    while work.is_alive():
        work.join(None if pause is no_pause else POLL)
        pause()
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
