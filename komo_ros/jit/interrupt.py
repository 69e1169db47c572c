"""Lets a deadline or a cancel end a kernel that is still running.

A kernel asks `is_interrupted` every few milliseconds. On a yes it returns at once, with a meaningless answer, and the
`Interruptible` block around it raises in place of returning. (An exception inside a kernel would leak its arrays.)
"""

import ctypes
import itertools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, cast

from llvmlite import binding
from numba.core import types

_SYMBOL = "komo_ros_is_interrupted"
_NEVER: Iterator[bool] = itertools.repeat(False)
_answers = ContextVar("answers", default=_NEVER)

# ctypes swallows what a callback raises, a KeyboardInterrupt too. This one runs no Python outside the `try` of `_poll`.
_callback = ctypes.CFUNCTYPE(ctypes.c_int32)(map(next, iter(_answers.get, None)).__next__)
binding.add_symbol(_SYMBOL, cast(int, ctypes.cast(_callback, ctypes.c_void_p).value))
is_interrupted: Callable[[], int] = cast(Any, types.ExternalFunction)(_SYMBOL, types.int32())


def _poll(check: Callable[[], None], raised: list[BaseException]) -> Iterator[bool]:
    try:
        while True:
            yield False
            check()
    except GeneratorExit:
        raise
    except BaseException as error:
        raised.append(error)


class Interruptible:
    """A block in which this thread's kernels call `check`. What that raises ends the block, so keep no result of it."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._raised: list[BaseException] = []
        self._answers = itertools.chain(_poll(check, self._raised), itertools.repeat(True))

    def __enter__(self) -> None:
        next(self._answers)
        self._token = _answers.set(self._answers)

    def __exit__(self, *_: object) -> None:
        _answers.reset(self._token)
        if self._raised:
            raise self._raised.pop() from None
