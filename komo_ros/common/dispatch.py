"""Calling a kernel without waiting for Numba to work out the types of its arguments.

For a named tuple of arrays that takes Numba several microseconds, which adds up to a twelfth of a plan. Arguments with
a fingerprint that was seen before go straight to the machine code that Numba chose then.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.extending import intrinsic

from komo_ros.common.kernel_cache import jitted

_MOST_FINGERPRINTS = 32  # of one kernel
_PLAIN = (bool, int, float, np.bool_, np.int32, np.int64, np.float64, type(None))  # the class alone gives the type
_MIXER = 0x2545F4914F6CDD1D

# Where an object keeps its class, and an array its rank, dtype and flags. C extensions have these compiled in.
_HEAD, _NDARRAY = object.__basicsize__, id(np.ndarray)
_CLASS, _RANK, _DTYPE, _FLAGS = _HEAD - 8, _HEAD + 8, _HEAD + 40, _HEAD + 48
_IS_KNOWN_MACHINE = sys.maxsize == 2**63 - 1 and sys.byteorder == "little"
_TYPED_FLAGS = 0x0503  # both kinds of contiguous, aligned and writeable
_IS_TUPLE = 1 << 26

_External: Any = types.ExternalFunction
_class_flags = _External("PyType_GetFlags", types.int64(types.int64))
_tuple_size = _External("PyTuple_Size", types.int64(types.int64))
_tuple_item = _External("PyTuple_GetItem", types.int64(types.int64, types.int64))


def _word_typer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[0], values[0].type.as_pointer()))

    return types.int64(types.int64), emit


_word: Any = intrinsic(_word_typer)  # the eight bytes at an address


@functools.partial(jitted, cache=True, _nrt=False, nogil=False)
def _fingerprint(address: int, ndarray: int) -> int:
    """Return a hash of all that decides the type of the object at an address, given the address of the array class."""
    kind = _word(address + _CLASS)
    code = kind * _MIXER
    if kind == ndarray:
        code = (code ^ _word(address + _DTYPE)) * _MIXER
        return int((code ^ (_word(address + _RANK) & 0xFF) << 16 ^ _word(address + _FLAGS) & _TYPED_FLAGS) * _MIXER)
    for i in range(_tuple_size(address) if _class_flags(kind) & _IS_TUPLE else 0):
        code = (code ^ code >> 29 ^ _fingerprint(_tuple_item(address, i), ndarray)) * _MIXER
    return int(code ^ code >> 31)


def _kinds(value: object) -> Iterator[object]:
    """Yield the classes and dtypes whose addresses are in a fingerprint, and None for a type that it cannot tell."""
    if isinstance(value, tuple):
        yield type(value)
        for part in value:
            yield from _kinds(part)
    else:
        yield value.dtype if type(value) is np.ndarray else type(value) if type(value) in _PLAIN else None


def quickly(dispatcher: Any) -> Callable[..., Any]:
    """Return a function that does what Numba's dispatcher does."""
    entries: dict[int, Any] = {}
    kept: list[object] = []  # so that nothing else gets an address that a fingerprint holds

    def entry_for(arguments: tuple[Any, ...]) -> Any:
        kept.extend(kinds := list(_kinds(arguments)))
        if any(kind is None for kind in kinds):
            return dispatcher
        compiled = dispatcher.overloads.get(tuple(map(numba.typeof, arguments)))
        return compiled.entry_point if compiled else dispatcher

    @functools.wraps(dispatcher.py_func)
    def call(*arguments: Any, **named: Any) -> Any:
        if named or not _IS_KNOWN_MACHINE:
            return dispatcher(*arguments, **named)
        code = _fingerprint(id(arguments), _NDARRAY)
        if code in entries:
            return entries[code](*arguments)
        result = dispatcher(*arguments)
        if len(entries) < _MOST_FINGERPRINTS:
            entries[code] = entry_for(arguments)
        return result

    return call
