"""The decorators that compile a function with Numba. Such a function is called a kernel.

Numba copies a callee into each caller and optimizes it again there, and gives every function a wrapper for calls from
Python. Both cost compile time, so a kernel's decorator says who calls it: Python (`kernel`, `lean_kernel`), other
kernels (`inner_kernel`, `inline_kernel`), or many of both (`shared_kernel`). Only a `kernel` may allocate arrays.
"""

import ctypes
import functools
import inspect
import logging
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils, event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin, type_callable

from komo_ros.jit.cache import jitted

_Function = TypeVar("_Function", bound=Callable[..., Any])
FAST_MATH = ("contract", "reassoc")  # only fusing and reordering: infinities must keep their meaning

_FULL = numba.config.OPT  # type: ignore[attr-defined]
_LIGHT = type(_FULL)(1)
_RESOLVE = "komo_ros_resolve"
_shared: dict[str, Any] = {}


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


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    return jitted(function, nogil=True, error_model="numpy", fastmath=set(FAST_MATH), **options)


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
    dispatcher = _compile(function, no_cpython_wrapper=True, _nrt=False, **options)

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
    return cast(_Function, _compile(function, cache=True, _nrt=True))


def lean_kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, without reference counting: it may not allocate or return arrays."""
    return cast(_Function, _compile(function, cache=True, _nrt=False))


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call. It may not allocate arrays."""
    return _linked(function)


def inline_kernel(function: _Function) -> _Function:
    """Compile an inner kernel so small that it is always merged into its caller."""
    return _linked(function, forceinline=True)


def shared_kernel(function: _Function) -> _Function:
    """Compile a large function once for all callers, be they Python or kernels. It may not allocate arrays."""
    name = f"{function.__module__}.{function.__name__}"
    dispatcher = _shared[name] = lean_kernel(function)
    emit = functools.partial(_call_by_address, name)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:  # Numba would copy a bare dispatcher into each caller
        return dispatcher(*arguments)

    known_to_kernels(
        call, lambda arguments: _compiled(dispatcher, arguments).signature.return_type, lambda *parts: emit(*parts)
    )
    return cast(_Function, call)
