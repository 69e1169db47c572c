"""Where the kernels' machine code is kept.

Numba notices a change to a kernel's own file, but not to a kernel that it calls in another. So each module's cache
lives in a folder named after its source and the source of all that it imports from here. Each kind of processor has
folders of its own, so that machines which share a home never read or overwrite each other's code.
"""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

PACKAGE_PARENT = Path(__file__).parents[2]

_IMPORT = re.compile(rb"^from (komo_ros[\w.]*) import", re.MULTILINE)
_COMPILED = re.compile(rb"kernel|formula")


@functools.cache
def cache_home() -> Path:
    """Return the user's cache folder, or where that is not writable a copy of it, which lasts for this process."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        (root := Path(home) / "komo_ros").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        copy = Path(_scratch_folder().name)  # Numba reads no cache that it cannot write
        with contextlib.suppress(OSError):
            for path in Path(home, "komo_ros", processor()).rglob("*.nb?"):
                (target := copy / path.relative_to(home)).parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(path.read_bytes())
        return copy
    return Path(home)


@functools.cache
def _scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="komo_ros-")


@functools.cache
def processor() -> str:
    """Return a name for the instructions that the compiler may use."""
    name, features = (getattr(numba.config, setting) for setting in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    digest = hashlib.sha256(f"{binding.get_process_triple()} {features}".encode()).hexdigest()
    return f"{name or binding.get_host_cpu_name()}-{digest[:8]}"


@functools.cache
def _digest(module: str) -> str:
    path = PACKAGE_PARENT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.exists() else b""
    if not _COMPILED.search(source):
        return ""
    imported = "".join(_digest(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()[:16]


def cache_folder(module: str | None = None) -> Path:
    """Return the folder of this processor's kernels, or of those of one module."""
    return cache_home() / "komo_ros" / processor() / (_digest(module) if module else "")


def jitted(function: Callable[..., Any], **options: Any) -> Any:
    """Return Numba's dispatcher for a function. If it has a cache, that is in the folder of its module."""
    config: Any = numba.config
    configured, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder(function.__module__))
    try:
        return numba.njit(function, no_cfunc_wrapper=True, **options)
    finally:
        config.CACHE_DIR = configured
