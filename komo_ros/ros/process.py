"""The life of a node's process. SIGINT or SIGTERM ends it with status 0, promptly, whatever it is doing."""

import contextlib
import gc
import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from komo_ros.common.errors import KomoError

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE = 0.7  # seconds for the node's last words, and as many again for leaving the network


class _ToRos(logging.Handler):
    def __init__(self, logger: Any) -> None:
        super().__init__(logging.WARNING)
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        self._logger.warning(self.format(record))


class Process:
    """The main thread only waits for a signal. Another one imports, builds the node, and spins."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.executor: Any = None
        self.last_words: Callable[[float], None] = lambda _: None  # gets its seconds; the node still spins meanwhile
        self._status, self._ending = 0, False

    def fail(self, error: Exception) -> None:
        """End the process, from any thread: with status 2 for bad input, and 1 otherwise."""
        expected = isinstance(error, KomoError | ImportError)
        print(f"{self.name}: {error if expected else ''.join(traceback.format_exception(error))}", file=sys.stderr)
        self._status = 2 if expected else 1
        os.kill(os.getpid(), signal.SIGTERM)

    def _spin(self, build: Callable[[Any, "Process"], object]) -> None:
        try:
            import rclpy
            from rclpy.executors import SingleThreadedExecutor
            from rclpy.signals import SignalHandlerOptions
        except ImportError as error:
            raise ImportError(f"{error}; source ROS 2, or start this through ./run") from None
        try:
            rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
            node = rclpy.create_node(self.name)
        except Exception as error:
            raise KomoError(f"ROS cannot start with these arguments: {error}") from None
        logging.getLogger("komo_ros").addHandler(_ToRos(node.get_logger()))
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(node)
        try:
            build(node, self)
        except Exception as error:
            self.fail(error)
            self._ending = True
        while not self._ending:
            try:
                self.executor.spin_once()
            except Exception as error:  # such as an answer to a client that has gone
                node.get_logger().error(f"a callback failed: {error!r}", throttle_duration_sec=1.0)
        node.destroy_node()
        rclpy.shutdown()

    def run(self, build: Callable[[Any, "Process"], object]) -> NoReturn:
        """Call `build(node, process)`, and spin until a signal comes."""

        def serve() -> None:
            try:
                self._spin(build)
            except Exception as error:
                if not self._ending:
                    self.fail(error)

        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # every later thread inherits this
        sys.setswitchinterval(1e-3)  # so that callbacks do not wait long for a thread that plans
        gc.set_threshold(10_000)  # a message is hundreds of objects, nearly all of which are freed without a collection
        thread = threading.Thread(target=serve, name="executor", daemon=True)
        thread.start()
        signal.sigwait(_SIGNALS)
        self.last_words(_GRACE)
        self._ending = True
        if self.executor is not None and thread.is_alive():
            with contextlib.suppress(Exception):  # it may be shutting down already
                self.executor.create_task(lambda: None)  # a wake alone does not end spin_once
            thread.join(_GRACE)
        sys.stdout.flush()
        os._exit(self._status)  # a compiler or a mesh loader may still be running
