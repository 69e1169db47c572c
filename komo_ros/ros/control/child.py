"""The control process as a child of the planner's. This imports little, so that the two load side by side."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence

from komo_ros.ros.base.process import Process
from komo_ros.ros.tuning import TUNING

_OF_THE_NODE = ("-p", "--param", "--params-file", "-r", "--remap")


def _process_arguments(arguments: Sequence[str]) -> Iterator[str]:
    """Yield the ROS arguments that are about a process, as for logging and security, and not about its node."""
    words = iter(arguments)
    for word in words:
        if word in _OF_THE_NODE:
            next(words, None)
        else:
            yield word


class ControlChild:
    """It is started at once, and ended with the planner. `sockets` are this side's ends of the channel.

    It has a session of its own. So whatever a terminal does to the planner's process group, such as to suspend it or to
    hang up, the control process lives to stop the robot.
    """

    def __init__(self, process: Process) -> None:
        node = process.node
        self._names = [node.get_name(), node.get_namespace(), node.resolve_topic_name("/clock")]
        self.start()
        process.on_shutdown.append(self._end)

    @property
    def pid(self) -> int:
        """The id of the latest process."""
        return self._child.pid

    def start(self) -> None:
        """Start a process."""
        ours, theirs = zip(socket.socketpair(), socket.socketpair(), strict=True)
        numbers = [each.fileno() for each in theirs]
        arguments = [*self._names, *map(str, numbers), *_process_arguments(sys.argv[1:])]
        with theirs[0], theirs[1]:
            self._child = subprocess.Popen(
                [sys.executable, "-m", "komo_ros.ros.control", *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=numbers,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"},  # the same code
                start_new_session=True,
            )
        self.sockets = ours

    def kill(self) -> str:
        """Return how the process has ended, once it has."""
        self._child.kill()
        status = self._child.wait()
        return (
            f"died of signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"ended with status {status}"
        )

    def _end(self) -> None:
        self._child.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):  # it ends by itself once the robot rests
            self._child.wait(TUNING.shutdown_leave_time)
