"""What a request held is freed with its answer. The node's full collections are rare, so no cycle may wait for one."""

import asyncio
import gc
import threading
import weakref

import pytest

from komo_ros.common.errors import Failure, Status
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.supervisor.request import ActiveRequests


class Payload:
    pass


@pytest.fixture
def no_collections():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("ending", [Status.SUCCESS, Status.INVALID_REQUEST, Status.CANCELLED, Status.BUSY])
def test_an_answered_request_leaves_no_cycle(no_collections, ending):
    requests, worker, go_on, idle = (
        ActiveRequests(),
        WorkerThread("test", 4, lambda: None),
        threading.Event(),
        threading.Event(),
    )

    async def serve(payload):
        def work():
            go_on.wait()
            if ending == Status.INVALID_REQUEST:
                raise Failure(ending, "refused")
            return payload

        for _ in range(5 * (ending == Status.BUSY)):
            worker.submit(go_on.wait)
        pending, status = worker.run(work, active := requests.open()), Status.SUCCESS
        if ending == Status.CANCELLED:
            active.cancel("not wanted")
        go_on.set()
        worker.catch_up()
        worker.submit(idle.set)  # by then its thread has let go of the work
        assert idle.wait(30)
        try:
            await pending
        except Failure as error:
            status = error.status
        requests.close(active)
        return status

    watched = weakref.ref(payload := Payload())
    assert asyncio.run(serve(payload)) == ending
    del payload
    assert watched() is None
