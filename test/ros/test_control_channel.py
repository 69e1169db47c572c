"""The channel between the node's two processes: nothing blocks a sender, and no small message waits for bulk."""

import contextlib
import queue
import socket
import threading

import numpy as np
import pytest

from komo_ros.common.arrays import read_only
from komo_ros.ros.control.channel import Channel, _frame

CLOSED = "closed"


def opened(sockets, before=lambda message: None):
    """Return one end, and the queue of what it hears."""
    heard = queue.SimpleQueue()
    return Channel(sockets, lambda message: (before(message), heard.put(message)), lambda: heard.put(CLOSED)), heard


@pytest.fixture
def ends():
    ours, theirs = zip(socket.socketpair(), socket.socketpair(), strict=True)
    yield ours, theirs
    for each in ours:
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("count", [0, 5, 100_000])
def test_arrays_keep_the_type_that_kernels_were_compiled_for(ends, count):
    records = np.ones(count, np.dtype([("flag", "?"), ("value", "f8")], align=True))
    sent = [np.arange(3.0 * count).reshape(-1, 3), read_only(records), read_only(np.arange(count))]
    opened(ends[0])[0].send(sent, bulk=True)
    for new, old in zip(opened(ends[1])[1].get(timeout=30), sent, strict=True):
        assert np.array_equal(new, old) and new.flags.aligned and new.flags.writeable == old.flags.writeable
        assert new.dtype.isalignedstruct == old.dtype.isalignedstruct


def test_a_stalled_peer_blocks_no_sender_and_loses_nothing(ends):
    ours, payload = opened(ends[0])[0], np.zeros(10_000)
    for number in range(500):  # far more than a socket holds
        ours.send((number, payload))
    heard = opened(ends[1])[1]
    assert [heard.get(timeout=30)[0] for _ in range(500)] == list(range(500))


def test_a_stop_passes_bulk_that_is_stuck(ends):
    go_on = threading.Event()
    ours, heard = opened(ends[0])[0], opened(ends[1], lambda message: isinstance(message, str) or go_on.wait())[1]
    for _ in range(3):
        ours.send(np.zeros(10**6), bulk=True)
    ours.send("stop")
    assert heard.get(timeout=30) == "stop"
    go_on.set()
    assert [len(heard.get(timeout=30)) for _ in range(3)] == [10**6] * 3


@pytest.mark.parametrize("cut", [1, 100, 200_000])
def test_a_peer_that_dies_in_mid_message_is_reported_after_its_whole_ones(ends, cut):
    first, second = b"".join(_frame("whole")), b"".join(_frame(np.zeros(10**5)))
    heard = opened(ends[0])[1]
    ends[1][0].sendall(first + second[:cut])
    for each in ends[1]:
        each.close()
    assert [heard.get(timeout=30) for _ in range(2)] == ["whole", CLOSED]
