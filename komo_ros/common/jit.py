"""The decorators that compile kernels, and the place where their machine code is kept.

Numba notices a change to a kernel's own file, but not to a kernel that it calls in another. So each
module's cache lives in a folder named after its source and the source of all that it imports from here.
"""

import functools
import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(rb"^from (komo_ros[\w.]*) import", re.MULTILINE)
_PACKAGE_PARENT = Path(__file__).parents[2]


@functools.cache
def _cache_root() -> Path:
    """Return the user's cache folder, or one that lasts for this process where that is not writable."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(home) / "komo_ros"
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return Path(_scratch_folder().name)
    return root


@functools.cache
def _scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="komo_ros-")


@functools.cache
def _digest(module: str) -> str:
    path = _PACKAGE_PARENT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.exists() else b""
    if b"kernel" not in source:
        return ""
    imported = "".join(_digest(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()[:16]


class _Notice(event.Listener):
    """Says once that kernels are being compiled. Numba sends no such event when it loads one from the cache."""

    _given = False

    def on_start(self, compilation: Any) -> None:
        if not self._given and compilation.data["dispatcher"].py_func.__module__.startswith("komo_ros."):
            self._given = True
            logging.getLogger("komo_ros").warning("compiling kernels; this takes a minute or two, once")

    def on_end(self, compilation: Any) -> None:
        """Do nothing."""


event.register("numba:compile", _Notice())


def _compile(function: _Function, **options: Any) -> _Function:
    config: Any = numba.config
    configured = config.CACHE_DIR
    config.CACHE_DIR = str(_cache_root() / _digest(function.__module__))
    try:
        # Only reordering and fusing are allowed: infinities must keep their meaning.
        common = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}, "no_cfunc_wrapper": True}
        return cast(_Function, numba.njit(function, cache=True, **common, **options))
    finally:
        config.CACHE_DIR = configured


def kernel(function: _Function) -> _Function:
    """Compile a function that may allocate arrays."""
    return _compile(function, _nrt=True)


def lean_kernel(function: _Function) -> _Function:
    """Compile a function that neither allocates nor returns arrays, and so needs no reference counts."""
    return _compile(function, _nrt=False)


def inline_kernel(function: _Function) -> _Function:
    """Compile a lean kernel so small that it is always merged into its caller."""
    return _compile(function, _nrt=False, forceinline=True)
