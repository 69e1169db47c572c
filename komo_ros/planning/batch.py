"""Many requests on any executor. Workers get the robot as data, so they need not see its files."""

import hashlib
import itertools
import pickle
import queue
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import NamedTuple

from komo_ros.common import checks
from komo_ros.common.errors import Status
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request, Result

_TRIES = 4  # of a request whose worker fails
_MOST_KEPT = 4
_LOCK = threading.Lock()
_planners: dict[str, Planner] = {}  # in a worker, by digest


def _plan_in_worker(digest: str, pickled: bytes | None, request: Request) -> Result | None:
    """Return None if this worker has yet to be sent the planner."""
    with _LOCK:
        if digest not in _planners:
            if pickled is None:
                return None
            if len(_planners) == _MOST_KEPT:
                del _planners[next(iter(_planners))]
            _planners[digest] = pickle.loads(pickled)
        planner = _planners[digest]
    return planner.plan(request)


class _Sent(NamedTuple):
    number: int
    request: Request
    failures: int = 0
    with_planner: bool = False


def plan_batch(
    planner: Planner, requests: Iterable[Request], executor: Executor | None = None, *, in_flight: int = 64
) -> Iterator[tuple[int, Result]]:
    """Yield each request's index with its result, once, as they finish. Results are those of a serial run.

    `requests` is read only `in_flight` ahead, which should be at least twice the number of workers. A request
    whose worker keeps failing gets INTERNAL_ERROR.
    """
    numbered = enumerate(requests)
    if executor is None:
        yield from ((number, planner.plan(request)) for number, request in numbered)
        return
    in_flight = checks.integer(in_flight, "in_flight", 1, 10**7)
    pickled = pickle.dumps(planner)
    digest = hashlib.sha256(pickled).hexdigest()
    running: dict[Future[Result | None], _Sent] = {}
    finished: queue.SimpleQueue[Future[Result | None]] = queue.SimpleQueue()

    def send(sent: _Sent) -> None:
        try:
            future = executor.submit(_plan_in_worker, digest, pickled if sent.with_planner else None, sent.request)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        running[future] = sent
        future.add_done_callback(finished.put)

    try:
        while True:
            for number, request in itertools.islice(numbered, in_flight - len(running)):
                send(_Sent(number, request))
            if not running:
                return
            future = finished.get()
            sent = running.pop(future)
            error = "it was cancelled" if future.cancelled() else future.exception()
            if error is None and (result := future.result()) is not None:
                yield sent.number, result
            elif sent.failures < _TRIES - 1 or error is None:
                send(sent._replace(failures=sent.failures + (error is not None), with_planner=True))
            else:
                yield (
                    sent.number,
                    Result(status=Status.INTERNAL_ERROR, message=f"the executor failed {_TRIES} times: {error!r}"),
                )
    finally:
        for future in running:
            future.cancel()
