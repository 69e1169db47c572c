"""Many requests on any executor. Workers get the robot as data, so they need not see its files."""

import hashlib
import itertools
import pickle
import queue
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import NamedTuple

from komo_ros.collision.scene import Scene, index_of
from komo_ros.common import checks
from komo_ros.common.errors import Status
from komo_ros.planning.parcels import Parcel, pack, unpack
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result
from komo_ros.planning.watch import in_batch

_TRIES = 4  # of a request whose worker fails
_PATIENCE = 2.0  # seconds without a result, after which Dask is asked whether it still takes work
_MOST_KEPT = 4
_MANY_THINGS = 100  # a scene of primitives with more is worth keeping too
_LOCK = threading.Lock()
_planners: dict[str, Planner] = {}  # in a worker, by digest


def _plan_in_worker(digest: str, pickled: bytes | None, request: Request, parcel: Parcel | None) -> Result | None:
    """Return None if this worker has yet to be sent the planner, or a shape of the scene in the parcel."""
    with _LOCK:
        if digest not in _planners:
            if pickled is None:
                return None
            if len(_planners) == _MOST_KEPT:
                del _planners[next(iter(_planners))]
            _planners[digest] = pickle.loads(pickled)
        planner = _planners[digest]
    if parcel is not None:
        if (scene := unpack(parcel)) is None:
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
        self._last: tuple[Scene, Parcel] | None = None
        self._sent: weakref.WeakSet[object] = weakref.WeakSet()

    def arguments(self, sent: _Sent) -> tuple[Request, Parcel | None]:
        request = sent.request
        if not isinstance(request, Request) or not (
            (index := index_of(request.scene)).has_complex_shapes or len(index.names) > _MANY_THINGS
        ):
            return request, None
        if self._last is None or self._last[0] is not request.scene:
            self._last = request.scene, pack(request.scene)
        parcel = self._last[1]
        enclosed = {key: shape for key, shape in parcel.enclosed.items() if sent.in_full or shape not in self._sent}
        self._sent.update(enclosed.values())
        return replace(request, scene=Scene()), parcel._replace(enclosed=enclosed)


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
            future = finished.get(timeout=_PATIENCE if type(executor).__module__.startswith("distributed.") else None)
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
                elif sent.failures < _TRIES - 1 or error is None:
                    send(sent._replace(failures=sent.failures + (error is not None), in_full=True))
                else:
                    message = f"the executor failed {_TRIES} times: {error!r}"
                    yield sent.number, Result(status=Status.INTERNAL_ERROR, message=message)
    finally:
        for future in running:
            future.cancel()
