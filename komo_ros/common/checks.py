"""Checks of single values. Python calls, files and ROS messages all pass through these."""

import contextlib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown

_MOST = sizes.MAGNITUDE


@contextlib.contextmanager
def prefixed(where: str) -> Iterator[None]:
    """Put `where` before the message of an `InvalidInput` that the block raises."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"{where}: {error}") from None


def number(value: object, what: str, low: float = -sizes.MAGNITUDE, high: float = sizes.MAGNITUDE) -> float:
    """Return `value` as a float in [low, high]. Text, booleans and NaN are refused."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise InvalidInput(f"{what} must be a number, not {reprlib.repr(value)}")
    real: Any = value
    if not low <= real <= high:
        raise InvalidInput(f"{what} must be a number from {low:g} to {high:g}, not {reprlib.repr(value)}")
    return float(real)


def integer(value: object, what: str, low: int, high: int) -> int:
    """Return `value` as an int in [low, high]. A whole float will do, as YAML and JSON read `1e3` or `4.0`."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InvalidInput(f"{what} must be a whole number from {low:,} to {high:,}, not {reprlib.repr(value)}")
    return int(value)


def positive(value: object, what: str) -> float:
    """Return `value` as a float above zero."""
    result = number(value, what)
    if result <= 0:
        raise InvalidInput(f"{what} must be positive, not {result:g}")
    return result


def text(value: object, what: str) -> str:
    """Return `value`, which must be a string that is not empty."""
    if not isinstance(value, str) or not value:
        raise InvalidInput(f"{what} must be a name, not {reprlib.repr(value)}")
    return value


def flag(value: object, what: str) -> bool:
    """Return a boolean of a ROS file. ROS reads YAML 1.1, in which words such as `yes` and `off` are booleans too."""
    word = str(value).lower()
    if word not in ("true", "yes", "y", "on", "1", "false", "no", "n", "off", "0"):
        raise InvalidInput(f"{what} must be true or false, not '{word[:100]}'")
    return word in ("true", "yes", "y", "on", "1")


def vector(value: object, length: int, what: str) -> tuple[float, ...]:
    """Return `value` as a tuple of `length` finite floats."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(items, (list, tuple)) or len(items) != length:
        raise InvalidInput(f"{what} must be a list of {length} numbers, not {reprlib.repr(value)}")
    for item in items:
        if type(item) is not float or not -_MOST <= item <= _MOST:
            return tuple([number(item, what) for item in items])
    return tuple(items)


def unit(value: object, length: int, what: str) -> tuple[float, ...]:
    """Return an axis or a quaternion scaled to length one. Zero is refused."""
    items = vector(value, length, what)
    norm = math.hypot(*items)
    if norm < 1e-9:
        raise InvalidInput(f"{what} must not be zero")
    return tuple([item / norm for item in items])


def array(value: object, what: str, largest: float = sizes.MAGNITUDE) -> Array:
    """Return a copy of `value` as an array of finite floats."""
    try:
        raw = np.asarray(value)
    except ValueError:
        raw = np.asarray(None)
    if raw.dtype.kind not in "iuf":
        raise InvalidInput(f"{what} must be numbers in rows of equal length, not {reprlib.repr(value)}")
    result = np.array(raw, dtype=np.float64, order="C")
    if not (np.abs(result) <= largest).all():
        raise InvalidInput(f"{what} must be finite and at most {largest:g} in size")
    return result


def mapping(
    value: object, what: str, keys: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """Return `value` as a dict that has the `required` keys, and none outside `keys` if given.

    `what` is empty where the caller puts a name before the message.
    """
    if type(value) is not dict and not isinstance(value, Mapping):
        raise InvalidInput(f"{what or 'it'} must be a mapping of names to values, not {reprlib.repr(value)}")
    for key in value:
        if keys is None:
            text(key, f"a key of {what or 'it'}")
        elif key not in keys:
            raise InvalidInput((f"{what}: " if what else "") + unknown("key", key, keys))
    for key in required:
        if key not in value:
            raise InvalidInput(f"{what or 'it'} lacks '{key}'")
    return dict(value)
