"""The private channel between the planner's process and the control process: pickled objects on inherited sockets.

Only those two processes hold the sockets, and nothing listens. So nobody else can send what is unpickled here.
"""

import contextlib
import pickle
import queue
import socket
import threading
from collections.abc import Callable, Sequence

import numpy as np

from komo_ros.ros.tuning import TUNING

_Frame = list[bytes | memoryview]


def _frame(message: object) -> _Frame:
    """Large arrays follow the pickle as they are, since no other thread could run while they were copied into it."""
    arrays: list[memoryview] = []

    def is_inline(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= TUNING.large_array:
            arrays.append(raw)
        return raw.nbytes < TUNING.large_array

    body = pickle.dumps(message, protocol=5, buffer_callback=is_inline)
    return [pickle.dumps((body, [each.nbytes for each in arrays])), *arrays]


class Channel:
    """One end. The first socket is for small messages and the second for bulk, so that no stop waits behind a mesh.

    Each keeps the order of its own messages, and has a thread that calls `on_message`. `on_close` is called once, when
    the other end has gone and its last small message has been taken.
    """

    def __init__(
        self, sockets: Sequence[socket.socket], on_message: Callable[[object], None], on_close: Callable[[], None]
    ) -> None:
        self._sockets, self._on_message = sockets, on_message
        self._unsent = [queue.SimpleQueue[_Frame]() for _ in sockets]
        for own, unsent, closed in zip(sockets, self._unsent, (on_close, self._hang_up), strict=True):
            threading.Thread(target=self._write, args=(own.dup(), unsent), name="writer", daemon=True).start()
            threading.Thread(target=self._read, args=(own, unsent, closed), name="reader", daemon=True).start()

    def send(self, message: object, *, bulk: bool = False) -> None:
        """From any thread: queue a message, whose arrays must not change afterwards. This never blocks."""
        self._unsent[bulk].put(_frame(message))

    def _hang_up(self) -> None:
        """Without bulk the channel is of no use. Small messages that have come can still be read."""
        with contextlib.suppress(OSError):
            self._sockets[0].shutdown(socket.SHUT_RDWR)

    def _write(self, own: socket.socket, unsent: "queue.SimpleQueue[_Frame]") -> None:
        with own, contextlib.suppress(OSError):  # the reader reports that the other end has gone
            while frame := unsent.get():
                while frame:
                    own.sendall(frame.pop(0))

    def _read(self, own: socket.socket, unsent: "queue.SimpleQueue[_Frame]", closed: Callable[[], None]) -> None:
        try:
            with own, own.makefile("rb") as stream, contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                while True:
                    body, sizes = pickle.load(stream)
                    arrays = [np.empty(size, np.uint8).data for size in sizes]
                    if [stream.readinto(each) for each in arrays] != sizes:
                        return
                    self._on_message(pickle.loads(body, buffers=arrays))
                    del body, arrays
        finally:
            unsent.put([])
            closed()
