"""The control process, which only `link.ControlLink` starts: `NAME NAMESPACE CLOCK SOCKET SOCKET ROS_ARGUMENTS...`."""

import socket
import sys
from typing import Any

from komo_ros.ros.base.process import Process, helper_options

name, namespace, clock, *sockets = sys.argv[1:6]


def _build(_: Any, process: Process) -> object:
    from komo_ros.ros.control.server import ControlServer  # slow, so it waits until signals are taken care of

    return ControlServer(process, name, [socket.socket(fileno=int(each)) for each in sockets])


Process(f"{name}_reflex", **helper_options(namespace, clock)).run(_build)
