"""Many requests on any executor.

Workers get the robot as data, so they need not see its files. They keep the planner, and the meshes and clouds of a
scene, for the requests that follow.
"""

import hashlib
import io
import itertools
import pickle
import queue
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any, NamedTuple

from komo_ros.collision.scene import Scene, index_of
from komo_ros.common import checks, sizes
from komo_ros.common.errors import Status
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.planning.base.context import in_batch
from komo_ros.planning.base.request import Request, Result
from komo_ros.planning.planner import Planner
from komo_ros.planning.tuning import REQUESTS

_Bulky = Mesh | PointCloud
_shapes_lock, _planners_lock = threading.Lock(), threading.Lock()
_digests: "weakref.WeakKeyDictionary[_Bulky, str]" = weakref.WeakKeyDictionary()
_shapes: "weakref.WeakValueDictionary[str, _Bulky]" = weakref.WeakValueDictionary()  # all that this process has
_scenes: OrderedDict[str, tuple[Scene, int]] = OrderedDict()  # in a worker, with their sizes; the latest used is last
_planners: dict[str, Planner] = {}  # in a worker, by digest


class SerializedScene(NamedTuple):
    """A pickled scene that names its meshes and clouds by digest, and those of them that are enclosed."""

    scene: bytes
    needed: tuple[str, ...]
    enclosed: dict[str, _Bulky]


def _digest(shape: _Bulky) -> str:
    if shape not in _digests:
        arrays = (shape.vertices, shape.faces) if isinstance(shape, Mesh) else (shape.points,)
        content = hashlib.sha256(repr((len(arrays[0]), getattr(shape, "radius", None))).encode())
        for array in arrays:
            content.update(array.data)
        _digests[shape] = content.hexdigest()
    with _shapes_lock:
        _shapes.setdefault(_digests[shape], shape)  # a worker that is a thread of this process needs no copy
    return _digests[shape]


class ShapePickler(pickle.Pickler):
    """Leaves meshes and clouds out. `shapes` has them, by the key that stands in their place."""

    def __init__(self, file: io.BytesIO, key: Callable[[_Bulky], Any]) -> None:
        super().__init__(file, protocol=5)  # which keeps an array read-only
        self._key, self.shapes = key, dict[Any, _Bulky]()

    def persistent_id(self, thing: Any) -> Any:
        if not isinstance(thing, (Mesh, PointCloud)):
            return None
        self.shapes[key := self._key(thing)] = thing
        return key


class ShapeUnpickler(pickle.Unpickler):
    """Puts the shapes back that a `ShapePickler` has left out."""

    def __init__(self, data: bytes, shapes: Mapping[Any, _Bulky]) -> None:
        super().__init__(io.BytesIO(data))
        self._shapes = shapes

    def persistent_load(self, key: Any) -> _Bulky:
        return self._shapes[key]


def pack(scene: Scene) -> SerializedScene:
    """Return a scene with all its shapes enclosed."""
    packer = ShapePickler(file := io.BytesIO(), _digest)
    packer.dump(scene)
    return SerializedScene(file.getvalue(), tuple(packer.shapes), packer.shapes)


def unpack(serialized: SerializedScene) -> Scene | None:
    """Return the scene, with the shapes that this process has already, or None if one is neither here nor enclosed."""
    key = hashlib.sha256(serialized.scene).hexdigest()
    with _shapes_lock:
        if key not in _scenes:
            shapes = {}
            for digest in serialized.needed:
                if (shape := _shapes.get(digest, serialized.enclosed.get(digest))) is None:
                    return None
                shapes[digest] = _shapes[digest] = shape
            size = sum(len(shape.faces if isinstance(shape, Mesh) else shape.points) for shape in shapes.values())
            _scenes[key] = ShapeUnpickler(serialized.scene, shapes).load(), size
        _scenes.move_to_end(key)
        while len(_scenes) > (
            REQUESTS.kept_scenes if sum(size for _, size in _scenes.values()) <= sizes.TRIANGLES else 1
        ):
            _scenes.popitem(last=False)
        return _scenes[key][0]


def _plan_in_worker(
    digest: str, pickled: bytes | None, request: Request, serialized: SerializedScene | None
) -> Result | None:
    """Return None if this worker has yet to be sent the planner, or a shape of the scene."""
    with _planners_lock:
        if digest not in _planners:
            if pickled is None:
                return None
            if len(_planners) == REQUESTS.kept_planners:
                del _planners[next(iter(_planners))]
            _planners[digest] = pickle.loads(pickled)
        planner = _planners[digest]
    if serialized is not None:
        if (scene := unpack(serialized)) is None:
            return None
        request = replace(request, scene=scene)
    before = in_batch.set(True)
    try:
        return planner.plan(request)
    finally:
        in_batch.reset(before)


class _Sent(NamedTuple):
    number: int
    request: Request
    failures: int = 0
    in_full: bool = False  # with the planner and all shapes


class _Packing:
    """Keeps the bulk of a scene out of its requests: a shape travels when it is new, or when a worker lacks it."""

    def __init__(self) -> None:
        self._last: tuple[Scene, SerializedScene] | None = None
        self._sent: weakref.WeakSet[object] = weakref.WeakSet()

    def arguments(self, sent: _Sent) -> tuple[Request, SerializedScene | None]:
        request = sent.request
        if not isinstance(request, Request) or not (
            (index := index_of(request.scene)).has_complex_shapes or len(index.names) > REQUESTS.many_obstacles
        ):
            return request, None
        if self._last is None or self._last[0] is not request.scene:
            self._last = request.scene, pack(request.scene)
        serialized = self._last[1]
        enclosed = {key: shape for key, shape in serialized.enclosed.items() if sent.in_full or shape not in self._sent}
        self._sent.update(enclosed.values())
        return replace(request, scene=Scene()), serialized._replace(enclosed=enclosed)


def plan_batch(
    planner: Planner, requests: Iterable[Request], executor: Executor | None = None, *, in_flight: int = 64
) -> Iterator[tuple[int, Result]]:
    """Yield each request's index with its result, once, as they finish. Results are those of a serial run.

    `requests` is read only `in_flight` ahead, which should be at least twice the number of workers. A request
    whose worker keeps failing, or whose executor is lost, gets INTERNAL_ERROR.
    """
    numbered = enumerate(requests)
    if executor is None:
        yield from ((number, planner.plan(request)) for number, request in numbered)
        return
    in_flight = checks.integer(in_flight, "in_flight", 1, 10**7)
    pickled = pickle.dumps(planner)
    digest = hashlib.sha256(pickled).hexdigest()
    packing = _Packing()
    patience = REQUESTS.dask_patience if type(executor).__module__.startswith("distributed.") else None
    running: dict[Future[Result | None], _Sent] = {}
    finished: queue.SimpleQueue[Future[Result | None]] = queue.SimpleQueue()
    loss: Exception | None = None  # with which the executor has refused any more work

    def send(sent: _Sent) -> None:
        try:
            if loss is not None:
                raise loss.with_traceback(None)
            future = executor.submit(
                _plan_in_worker, digest, pickled if sent.in_full else None, *packing.arguments(sent)
            )
        except Exception as error:
            future = Future()
            future.set_exception(error)
        running[future] = sent
        future.add_done_callback(finished.put)

    def ended() -> list[tuple[Future[Result | None], object]]:
        """Return the futures not to wait for any longer, each with its error, if any.

        When Dask loses its scheduler it cancels most futures, but never ends those whose results it was fetching.
        """
        nonlocal loss
        try:
            future = finished.get(timeout=patience)
        except queue.Empty:
            try:
                executor.submit(str, uuid.uuid4().hex)  # Dask answers a call that it has seen with the same future
            except Exception as error:
                loss = error
                return [(each, error) for each in running]
            return []
        if future not in running:
            return []
        return (
            [(each, "it was cancelled") for each in running] if future.cancelled() else [(future, future.exception())]
        )

    try:
        while True:
            for number, request in itertools.islice(numbered, in_flight - len(running)):
                send(_Sent(number, request, in_full=number == 0))
            if not running:
                return
            for future, error in ended():
                sent = running.pop(future)
                if error is None and (result := future.result()) is not None:
                    yield sent.number, result
                elif sent.failures < REQUESTS.worker_tries - 1 or error is None:
                    send(sent._replace(failures=sent.failures + (error is not None), in_full=True))
                else:
                    message = f"the executor failed {REQUESTS.worker_tries} times: {error!r}"
                    yield sent.number, Result(status=Status.INTERNAL_ERROR, message=message)
    finally:
        for future in running:
            future.cancel()
