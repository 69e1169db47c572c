"""The decorators that compile a function with Numba and keep its machine code. Such a function is called a kernel.

Numba copies a callee into each caller and optimizes it again there, and gives every function a wrapper for calls from
Python. Both cost compile time, so a kernel's decorator says who calls it: Python (`kernel`, `lean_kernel`), other
kernels (`inner_kernel`, `inline_kernel`), or many of both (`shared_kernel`, `allocating_kernel`). Of these, only a
`kernel` and an `allocating_kernel` may allocate arrays. A `generic_kernel` is compiled only where a kernel calls it.

Numba's cache notices a change to a kernel's own file, but not to a kernel that it calls in another. So each module's
cache lives in a folder named after its source and the source of all that it imports from here. Each kind of processor
has folders of its own, so that machines which share a home never read or overwrite each other's code. The cache only
saves time: a kernel whose file is damaged is compiled again, and one that cannot be saved is still used.
"""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import io
import logging
import os
import pickle
import re
import tempfile
from collections.abc import Callable, Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import caching, cgutils, event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin, register_jitable, type_callable

PACKAGE_PARENT = Path(__file__).parents[2]

# Parsing each module would slow every start. What this matches by mistake, as in a docstring, does no harm.
_IMPORT = re.compile(r"(?:from +([\w.]+) +import|import)(?:_module)?\b *(\([^)]*\)|[^;\n]*)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_Function = TypeVar("_Function", bound=Callable[..., Any])
FAST_MATH = ("contract", "reassoc")  # only fusing and reordering: infinities must keep their meaning

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FULL = numba.config.OPT  # type: ignore[attr-defined]
_LIGHT = type(_FULL)(1)
_RESOLVE = "komo_ros_resolve"
_shared: dict[str, Any] = {}


@functools.cache
def cache_home() -> Path:
    """Return the user's cache folder, or where that is not writable a copy of it, which lasts for this process."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        (root := Path(home) / "komo_ros").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        copy = Path(home)
        with contextlib.suppress(OSError):
            copy = Path(_scratch_folder().name)  # Numba reads no cache that it cannot write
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
def _source_file(module: str) -> Path | None:
    """Return the file of one of this package's modules, and None for any other name."""
    if module.partition(".")[0] != "komo_ros":
        return None
    if (parent := _source_file(module.rpartition(".")[0])) and parent.name != "__init__.py":
        return None  # a name within a module, as most are
    stem = PACKAGE_PARENT.joinpath(*module.split("."))
    return next((path for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()), None)


@functools.cache
def _scanned(path: Path) -> tuple[bytes, set[Path]]:
    """Return the hash of a source file, and the files of this package that it imports, anywhere and in any form."""
    source, package = path.read_text("utf-8"), ".".join(path.parent.relative_to(PACKAGE_PARENT).parts)
    modules = set()
    for origin, listed in _IMPORT.findall(re.sub(r"#.*|\\\n", " ", source)):
        for name in re.findall(r"[\w.]+|\*", listed):
            with contextlib.suppress(ImportError):
                if origin:
                    modules |= {base := resolve_name(origin, package), f"{base}.{name}"}
                else:  # `import a.b` gives access to `a` too
                    modules |= {resolve_name(name, package).rsplit(".", up)[0] for up in range(name.count(".") + 1)}
    return hashlib.sha256(source.encode()).digest(), set(filter(None, map(_source_file, modules)))


@functools.cache
def _digest(module: str) -> str:
    """Return a hash of a module's source and of all that it imports from this package, directly or not."""
    files: set[Path] = set()
    new = set(filter(None, [_source_file(module)]))
    while new:
        files |= new
        new = set().union(*(_scanned(path)[1] for path in new)) - files
    return hashlib.sha256(b"".join(_scanned(path)[0] for path in sorted(files, key=str))).hexdigest()[:16]


def cache_folder(module: str | None = None) -> Path:
    """Return the folder of this processor's kernels, or of those of one module."""
    return cache_home() / "komo_ros" / processor() / (_digest(module) if module else "")


def _is_intact(path: str) -> bool:
    content = Path(path).read_bytes()
    return hashlib.sha256(content[:-_CHECKSUM_BYTES]).digest() == content[-_CHECKSUM_BYTES:]


@functools.cache
def _warn_unsaved(cause: str | None) -> None:
    message = f"cannot save kernels in {cache_folder()} ({cause}), so the next start will compile them again"
    logging.getLogger("komo_ros").warning(message)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Numba's files, each ending in a checksum: garbled machine code would load, and then crash or give wrong values.

    A data file also says which signature it is for. The index is written first, so after a failed save, or two at once,
    it may name the file of another.
    """

    def load(self, key: Any) -> Any:
        label, data = super().load(key) or (None, None)
        return data if label == (self._version, key) else None

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._version, key), data))

    def _load_index(self) -> Any:
        with contextlib.suppress(OSError, ImportError, AttributeError):  # it may name a class that has since moved
            if _is_intact(self._index_path):
                return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None

    @contextlib.contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        yield (content := io.BytesIO())
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())


class _Cache(caching.FunctionCache):
    """The cache of one function, in the folder of its module."""

    def __init__(self, function: Callable[..., Any]) -> None:
        config: Any = numba.config
        configured, config.CACHE_DIR = config.CACHE_DIR, str(folder := cache_folder(function.__module__))
        try:
            super().__init__(function)
        finally:
            config.CACHE_DIR = configured
        if not Path(self.cache_path).is_relative_to(folder):  # Numba's second choice would outlast a changed import
            raise RuntimeError(f"{folder} cannot be written")
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_unsaved(error.strerror)


def jitted(function: Callable[..., Any], *, cache: bool = False, **options: Any) -> Any:
    """Return Numba's dispatcher for a function."""
    dispatcher = numba.njit(function, fastmath=set(FAST_MATH), **_OPTIONS, **options)
    if cache:
        try:
            vars(dispatcher)["_cache"] = _Cache(function)
        except RuntimeError:  # which is also what Numba raises if it can write nowhere
            _warn_unsaved("no folder can be made there")
    return dispatcher


class _CompileNotice(event.Listener):
    """Says once that kernels are being compiled. Numba sends no such event when it loads one from the cache."""

    given = False

    def __init__(self) -> None:
        self.listeners: list[Callable[[], object]] = []

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("komo_ros."):
            self.given = True
            logging.getLogger("komo_ros").warning("compiling kernels; this takes about a minute, once")
            for listener in self.listeners:
                listener()

    def on_end(self, compilation: Any) -> None:
        """Do nothing."""


NOTICE = _CompileNotice()
event.register("numba:compile", NOTICE)


def known_to_kernels(function: Callable[..., Any], result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let kernels call a function, given how to find its result's type and how to emit the call."""

    def typer(*arguments: Any) -> Any:
        return result(arguments)

    vars(typer)["pysig"] = inspect.signature(function)
    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.VarArg(types.Any))(emit)  # type: ignore[attr-defined]


def _compiled(dispatcher: Any, arguments: tuple[Any, ...]) -> Any:
    """Compile for these argument types. An inner kernel is optimized lightly, since each caller does so again."""
    config: Any = numba.config
    with global_compiler_lock:
        configured, config.OPT = config.OPT, _LIGHT if dispatcher.targetoptions.get("no_cpython_wrapper") else _FULL
        try:
            dispatcher.compile(tuple(arguments))
        finally:
            config.OPT = configured
    return dispatcher.overloads[tuple(arguments)]


def _linked(function: _Function, **options: Any) -> _Function:
    dispatcher = jitted(function, no_cpython_wrapper=True, _nrt=False, **options)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = _compiled(dispatcher, signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, arguments)

    known_to_kernels(function, lambda arguments: _compiled(dispatcher, arguments).signature.return_type, emit)
    return function


@functools.cache
def _address(pickled: bytes) -> int:
    name, arguments = pickle.loads(pickled)
    callee = _compiled(_shared[name], arguments)
    return int(callee.library.get_pointer_to_function(callee.fndesc.llvm_func_name))


_resolve = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)(
    lambda start, size: _address(ctypes.string_at(start, size))
)
binding.add_symbol(_RESOLVE, cast(int, ctypes.cast(_resolve, ctypes.c_void_p).value))


def _call_by_address(name: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a call that asks Python for the callee's address the first time, as a dynamic linker's stub does."""
    module, pointer, pickled = builder.module, cgutils.voidptr_t, pickle.dumps((name, tuple(signature.args)))
    slot = cgutils.add_global_variable(module, pointer, "address")
    slot.linkage, slot.initializer = "internal", pointer(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        resolve = cgutils.get_or_insert_function(module, ir.FunctionType(pointer, [pointer, cgutils.intp_t]), _RESOLVE)
        text = cgutils.global_constant(module, "callee", cgutils.make_bytearray(pickled))
        builder.store(builder.call(resolve, [builder.bitcast(text, pointer), cgutils.intp_t(len(pickled))]), slot)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            context.call_conv.return_user_exc(builder, RuntimeError, (f"the kernel {name} could not be loaded",))
    kind = context.call_conv.get_function_type(signature.return_type, signature.args)
    callee = builder.bitcast(builder.load(slot), kind.as_pointer())
    status, result = context.call_conv.call_function(builder, callee, signature.return_type, signature.args, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and that may allocate arrays."""
    return cast(_Function, jitted(function, cache=True, _nrt=True))


def lean_kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, without reference counting: it may not allocate or return arrays."""
    return cast(_Function, jitted(function, cache=True, _nrt=False))


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call. It may not allocate arrays."""
    return _linked(function)


def inline_kernel(function: _Function) -> _Function:
    """Compile an inner kernel so small that it is always merged into its caller."""
    return _linked(function, forceinline=True)


def generic_kernel(function: _Function) -> _Function:
    """Leave a function as it is for Python, and compile it into each kernel that calls it, which must allocate.

    It may be given functions to call: any from Python, and from a kernel those that kernels can call.
    """
    return cast(_Function, register_jitable(fastmath=set(FAST_MATH), error_model="numpy")(function))


def shared_kernel(function: _Function) -> _Function:
    """Compile a large function once for all callers, be they Python or kernels. It may not allocate arrays."""
    return _shared_as(function, lean_kernel(function))


def allocating_kernel(function: _Function) -> _Function:
    """Compile a shared kernel that may allocate and return arrays. Only kernels that may do so too can call it."""
    return _shared_as(function, kernel(function))


def _shared_as(function: _Function, dispatcher: Any) -> _Function:
    name = f"{function.__module__}.{function.__name__}"
    _shared[name] = dispatcher
    emit = functools.partial(_call_by_address, name)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:  # Numba would copy a bare dispatcher into each caller
        return dispatcher(*arguments)

    known_to_kernels(
        call, lambda arguments: _compiled(dispatcher, arguments).signature.return_type, lambda *parts: emit(*parts)
    )
    return cast(_Function, call)
