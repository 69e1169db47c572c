"""Preparing the meshes, and compiling or loading every kernel, before the first request's clock starts.

Numba compiles on one core. So if there is anything to compile, a second process takes half of the exercises.
"""

import contextlib
import gc
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from komo_ros.collision.geometry.exact import build_ahead
from komo_ros.collision.geometry.preparation import prepared
from komo_ros.common.jit import NOTICE
from komo_ros.common.kernel_cache import PACKAGE_PARENT, cache_home
from komo_ros.description.model import Robot
from komo_ros.description.shapes import Mesh
from komo_ros.planning import exercises

MakePlanner = Callable[[Robot], Any]

_LOCK = threading.RLock()
_begun = False
_HELPER = "from komo_ros.planning import planner, warm_up; warm_up.help_out(planner.Planner)"


def help_out(make_planner: MakePlanner) -> None:
    """Do the second process's exercises."""
    global _begun
    _begun = NOTICE.given = True
    gc.disable()
    exercises.second_half(make_planner)


@contextlib.contextmanager
def _with_helper() -> Iterator[None]:
    """Start the second process at the first compilation, and wait for it. Whatever it fails to do is done here."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        path = os.pathsep.join([str(PACKAGE_PARENT), *filter(None, sys.path)])
        variables = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache_home())}
        with contextlib.suppress(OSError):
            quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            helpers.append(subprocess.Popen([sys.executable, "-c", _HELPER], env=variables, **quiet))

    if len(os.sched_getaffinity(0)) > 1 and os.path.basename(sys.executable).startswith("python"):
        NOTICE.listeners.append(start)
    try:
        yield
        for helper in helpers:
            helper.wait()
    finally:
        NOTICE.listeners.clear()
        for helper in helpers:
            helper.kill()
            helper.wait()


def _exercise(make_planner: MakePlanner) -> None:
    with _with_helper():
        exercises.first_half(make_planner)
    exercises.second_half(make_planner)


def _compile_kernels(make_planner: MakePlanner) -> None:
    """Pass through all kernels. Only the first call in a process does anything."""
    global _begun
    with _LOCK:
        if _begun:
            return
        _begun, collecting = True, gc.isenabled()
        gc.disable()  # the compiler's objects last, and walking them again and again takes a tenth of its time
        try:
            _exercise(make_planner)
        finally:
            if collecting:
                gc.enable()


def warm_up(robot: Robot, make_planner: MakePlanner) -> None:
    """Have the kernels, and then the robot's meshes on several cores, since most of that work needs no interpreter."""
    _compile_kernels(make_planner)
    meshes = {part.shape for link in robot.links for part in link.collisions if isinstance(part.shape, Mesh)}
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as threads:
        list(threads.map(prepared, sorted(meshes, key=lambda mesh: -len(mesh.faces))))
    for mesh in meshes:
        build_ahead(mesh)
