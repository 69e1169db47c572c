"""The life of a node's process. SIGINT or SIGTERM ends it with status 0, promptly, whatever it is doing.

rclpy is imported late, once the signals are taken care of.
"""

import contextlib
import functools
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
from komo_ros.ros.tuning import TUNING

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _ToRos(logging.Handler):
    def __init__(self, logger: Any) -> None:
        super().__init__(logging.WARNING)
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        self._logger.warning(self.format(record))


def helper_options(namespace: str, clock_topic: str) -> dict[str, Any]:
    """Return the options of a node that serves another. It knows no remapping, so give it names that are resolved."""
    return {
        "namespace": namespace,
        "cli_args": ["--ros-args", "-r", f"/clock:={clock_topic}"],
        "use_global_arguments": False,
        "start_parameter_services": False,
    }


class Process:
    """The main thread only waits for a signal. Another one imports, builds the `node`, and spins its `executor`."""

    def __init__(self, name: str, **node_options: Any) -> None:
        self.name, self._node_options = name, node_options
        self.node: Any = None
        self.executor: Any = None
        self.on_shutdown: list[Callable[[], None]] = []  # called last to first, while the nodes still spin
        self.on_tick: list[Callable[[], None]] = []  # what the node's one slow timer calls, such as for feedback
        self.cancel_services: dict[str, Callable[[Any, Any], Any]] = {}  # of its actions; the control process has them
        self.is_shutting_down = False
        self._status, self._ending = 0, False
        self._side: Any = None  # the executor of the side thread
        self._side_thread = threading.Thread(target=lambda: self._spin(self._side), name="side", daemon=True)

    def end(self) -> None:
        """End the process, from any thread, as a signal does."""
        os.kill(os.getpid(), signal.SIGTERM)

    def fail(self, error: Exception) -> None:
        """End the process, from any thread: with status 2 for bad input, and 1 otherwise."""
        expected = isinstance(error, KomoError | ImportError)
        print(f"{self.name}: {error if expected else ''.join(traceback.format_exception(error))}", file=sys.stderr)
        self._status = 2 if expected else 1
        self.end()

    @functools.cached_property
    def side_node(self) -> Any:
        """A hidden node with `helper_options` and its own thread, for what must not wait behind a large message."""
        import rclpy
        from rclpy.executors import SingleThreadedExecutor

        side_node = rclpy.create_node(
            f"_{self.node.get_name()}_side",
            **helper_options(self.node.get_namespace(), self.node.resolve_topic_name("/clock")),
            enable_rosout=False,
            parameter_overrides=[self.node.get_parameter("use_sim_time")],
        )
        self._side = SingleThreadedExecutor()
        self._side.add_node(side_node)
        return side_node

    def start_side_thread(self) -> None:
        """Let the second node spin, once all that it serves has been made."""
        self._side_thread.start()

    def _spin(self, executor: Any) -> None:
        while not self._ending:
            try:
                executor.spin_once()
            except Exception as error:  # such as an answer to a client that has gone
                self.node.get_logger().error(f"a callback failed: {error!r}", throttle_duration_sec=1.0)

    def _serve(self, build: Callable[[Any, "Process"], object]) -> None:
        try:
            import rclpy
            from rclpy.executors import SingleThreadedExecutor
            from rclpy.signals import SignalHandlerOptions
        except ImportError as error:
            raise ImportError(f"{error}; source ROS 2, or start this through ./run") from None
        try:
            rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
            self.node = node = rclpy.create_node(
                self.name, automatically_declare_parameters_from_overrides=True, **self._node_options
            )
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
        self._spin(self.executor)
        if self._side_thread.is_alive():
            self._side.create_task(lambda: None)
            self._side_thread.join()
        if self._side is not None:
            self.side_node.destroy_node()
        node.destroy_node()
        rclpy.shutdown()

    def run(self, build: Callable[[Any, "Process"], object]) -> NoReturn:
        """Call `build(node, process)`, and spin until a signal comes."""

        def serve() -> None:
            try:
                self._serve(build)
            except Exception as error:
                if not self._ending:
                    self.fail(error)

        # After a product of large arrays, NumPy's own threads would spin on the cores that the control loop needs.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # every later thread inherits this
        sys.setswitchinterval(TUNING.switch_interval)
        gc.set_threshold(TUNING.gc_threshold)
        thread = threading.Thread(target=serve, name="executor", daemon=True)
        thread.start()
        signal.sigwait(_SIGNALS)
        self.is_shutting_down = True
        for callback in self.on_shutdown[::-1]:
            callback()
        self._ending = True
        if self.executor is not None and thread.is_alive():
            with contextlib.suppress(Exception):  # it may be shutting down already
                self.executor.create_task(lambda: None)  # a wake alone does not end spin_once
            thread.join(TUNING.shutdown_leave_time)
        sys.stdout.flush()
        os._exit(self._status)  # a compiler or a mesh loader may still be running
