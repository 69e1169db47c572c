"""What formulas can do besides arithmetic. All of it takes single numbers or lanes, unless it is about lanes."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from komo_ros.common.tracing import LANES, Lanes, Traced, formula, picked

ALL_LANES = (1 << LANES) - 1
Number = Any  # a float, or lanes

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(7)]


def _intrinsic(name: str, *operands: Traced) -> Traced:
    first = operands[0]
    kind, values = first.alike(*operands)
    suffix = f"v{LANES}f{kind.item.bitwidth}" if isinstance(kind, Lanes) else "f64"
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    function = cgutils.get_or_insert_function(first.builder.module, signature, f"llvm.{name}.{suffix}")
    return first.like(kind, first.builder.call(function, values))


def root(a: Number) -> Number:
    return _intrinsic("sqrt", a)


def size(a: Number) -> Number:
    return _intrinsic("fabs", a)


def _chosen(comparison: str, a: Number, b: Number) -> Number:
    kind, values = a.alike(a, b)
    return a.like(kind, a.builder.select(a.builder.fcmp_ordered(comparison, *values), *values))


@formula
def larger(a: Number, b: Number) -> Number:
    return _chosen(">", a, b)


@formula
def smaller(a: Number, b: Number) -> Number:
    return _chosen("<", a, b)


def _series(coefficients: list[float], x: Number) -> Number:
    return coefficients[0] + x * _series(coefficients[1:], x) if len(coefficients) > 1 else coefficients[0]


@formula
def cosine_and_sine(angle: Number) -> tuple[Number, Number]:
    """Of lanes they are good to single precision: the half angle is within a quarter turn, where a series is short.

    A complex angle must be a real one with a tiny imaginary step, as for a derivative.
    """
    if isinstance(angle.kind, types.Complex):
        real = angle.like(types.float64, angle.builder.extract_value(angle.value, 0))
        cosine, sine = cosine_and_sine(real)
        return cosine - (angle - real) * sine, sine + (angle - real) * cosine
    if not isinstance(angle.kind, Lanes):
        return _intrinsic("cos", angle), _intrinsic("sin", angle)
    half = 0.5 * angle - math.pi * _intrinsic("rint", angle * (0.5 / math.pi))
    cosine, sine = _series(_COSINE, half * half), half * _series(_SINE, half * half)
    return 1.0 - 2.0 * sine * sine, 2.0 * sine * cosine


@formula
def below(a: Number, b: Number) -> int:
    """Return a bit for each lane in which `a` is less than `b`."""
    bits = a.builder.bitcast(a.builder.fcmp_ordered("<", *a.alike(a, b)[1]), ir.IntType(LANES))
    return a.like(types.int64, a.builder.zext(bits, ir.IntType(64)))


def following(a: Number) -> Number:
    """Return in each lane the value of the next. The last keeps its own."""
    return a.like(a.kind, picked(a.builder, a.value, [*range(1, LANES), LANES - 1]))


def over_lanes(join: Callable[[Number, Number], Number], a: Number) -> Number:
    """Return in every lane what comes of joining them all."""
    for half in (8, 4, 2, 1):
        a = join(a, a.like(a.kind, picked(a.builder, a.value, [lane ^ half for lane in range(LANES)])))
    return a


@formula
def lane_sum(a: Number) -> float:
    """Return the sum of all lanes."""
    return a.like(a.kind.item, a.builder.extract_element(over_lanes(operator.add, a).value, ir.IntType(32)(0)))


@formula
def two_lanes(a: Number) -> tuple[float, ...]:
    """Return the first two lanes."""
    return tuple(a.like(a.kind.item, a.builder.extract_element(a.value, ir.IntType(32)(lane))) for lane in (0, 1))


@formula
def first_lane(bits: Any) -> int:
    """Return the number of the lowest bit that is set, or 64."""
    return bits.like(types.int64, bits.builder.cttz(bits.value, cgutils.false_bit))


@formula
def last_lane(bits: Any) -> int:
    """Return the number of the highest bit that is set."""
    return 63 - bits.like(types.int64, bits.builder.ctlz(bits.value, cgutils.false_bit))


@formula
def item(array: Any, index: Any) -> Number:
    """Return a number of an array, or the lanes of its last axis if the index is one short."""
    return array[index]


@formula
def set_item(array: Any, index: Any, value: Number) -> None:
    """Write what `item` reads."""
    array[index] = value


@formula
def lanes_from(array: Any, index: Any) -> Number:
    """Return the 16 numbers that begin at an index. The array must have them."""
    return array.read(index, True)


@formula
def set_lanes_from(array: Any, index: Any, value: Number) -> None:
    """Write what `lanes_from` reads."""
    array.write(index, value, True)


@formula
def times(a: Number, b: Number) -> Number:
    """Kernels have no operators for lanes."""
    return a * b


@formula
def plus_times(a: Number, b: Number, c: Number) -> Number:
    """Return a + b c."""
    return a + b * c
