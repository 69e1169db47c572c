"""SIMD for kernels: branch-free arithmetic that is written once, for single numbers and for vectors of 16 lanes.

A `simd_function` is traced, not compiled on its own. Where a kernel calls one, it is run on `Traced` values, whose
operators emit LLVM instructions into the caller. That costs the compiler next to nothing. LLVM lowers a vector to
whatever the processor has: AVX-512, AVX2 or NEON. An index in such a function must not be negative.

The functions after `simd_function` are what traced code can do besides arithmetic.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import models, register_model

from komo_ros.jit.decorators import FAST_MATH, known_to_kernels

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Tuple: Any = types.BaseTuple  # type: ignore[attr-defined]
LANES = 16
ALL_LANES = (1 << LANES) - 1
Number = Any  # a float, or a SIMD vector

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(7)]


class Float16x(types.Type):
    """The Numba type of a SIMD vector: sixteen floats of one precision."""

    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Float16x({item})")


@register_model(Float16x)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Float16x) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.item).get_value_type(), LANES))


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Emit a shuffle: the vector that consists of these lanes of another."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


class Traced:
    """A number, a SIMD vector, an array or a record, as a `simd_function` sees it. `kind` is its Numba type."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context, self.builder, self.kind, self.value = context, builder, kind, value

    def like(self, kind: Any, value: Any) -> "Traced":
        """Return another value of the same kernel."""
        return Traced(self.context, self.builder, kind, value)

    def converted(self, other: Any, kind: Any) -> Any:
        """Emit a constant or a traced value as one of this kind. A number is copied to all lanes."""
        if isinstance(kind, Float16x) and getattr(other, "kind", None) != kind:
            blank = self.context.get_value_type(kind)(ir.Undefined)
            first = self.builder.insert_element(blank, self.converted(other, kind.item), ir.IntType(32)(0))
            return _shuffle(self.builder, first, [0] * LANES)
        if isinstance(other, Traced):
            return self.context.cast(self.builder, other.value, other.kind, kind)
        return self.context.get_constant_generic(self.builder, kind, other)

    def alike(self, *operands: Any) -> tuple[Any, list[Any]]:
        """Return the kind that an operation on these has, and each of them as that kind."""
        kinds = [getattr(each, "kind", types.float64 if isinstance(each, float) else types.int64) for each in operands]
        whole = all(isinstance(kind, types.Integer) for kind in kinds)
        wider = (kind for kind in kinds if isinstance(kind, Float16x | types.Complex))
        kind = next(wider, types.int64 if whole else types.float64)
        return kind, [self.converted(each, kind) for each in operands]

    def _apply(self, name: str, a: Any, b: Any) -> "Traced":
        kind, values = self.alike(a, b)
        if isinstance(kind, types.Complex):
            (p, q), (r, s) = (
                [self.like(types.float64, self.builder.extract_value(z, k)) for k in (0, 1)] for z in values
            )
            parts = {"add": (p + r, q + s), "sub": (p - r, q - s), "mul": (p * r - q * s, p * s + q * r)}[name]
            return self.like(kind, cgutils.pack_struct(self.builder, [part.value for part in parts]))
        if kind == types.int64:
            return self.like(kind, getattr(self.builder, name)(*values))
        return self.like(kind, getattr(self.builder, f"f{name}")(*values, flags=FAST_MATH))

    def __add__(self, other: Any) -> "Traced":
        return self._apply("add", self, other)

    def __sub__(self, other: Any) -> "Traced":
        return self._apply("sub", self, other)

    def __rsub__(self, other: Any) -> "Traced":
        return self._apply("sub", other, self)

    def __mul__(self, other: Any) -> "Traced":
        return self._apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Traced":
        return self._apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Traced":
        return self._apply("div", other, self)

    def __neg__(self) -> "Traced":
        if self.kind == types.int64 or isinstance(self.kind, types.Complex):
            return self * -1
        return self.like(self.kind, self.builder.fneg(self.value, flags=FAST_MATH))

    def __bool__(self) -> bool:
        raise TypeError("a simd_function cannot branch")

    __radd__, __rmul__ = __add__, __mul__

    def __getattr__(self, name: str) -> "Traced":
        """Return a field of a record."""
        read = self.context.get_getattr(self.kind, name)
        return self.like(self.kind.typeof(name), read(self.context, self.builder, self.kind, self.value, name))

    def address(self, index: Any, lanes: bool = False) -> tuple[Any, Any]:
        """Return the kind and the address of an array's item. An index that is one short means the last axis' lanes."""
        indices = [self.converted(each, types.intp) for each in (index if isinstance(index, tuple) else (index,))]
        if len(indices) == self.kind.ndim - 1:
            lanes, indices = True, [*indices, cgutils.intp_t(0)]
        array = self.context.make_array(self.kind)(self.context, self.builder, self.value)
        pointer = cgutils.get_item_pointer(self.context, self.builder, self.kind, array, indices)
        kind = Float16x(self.kind.dtype) if lanes else self.kind.dtype
        return kind, self.builder.bitcast(pointer, self.context.get_value_type(kind).as_pointer())

    def read(self, index: Any, lanes: bool = False) -> "Traced":
        """Return an array's item, or the lanes from there on."""
        kind, pointer = self.address(index, lanes)
        return self.like(kind, self.builder.load(pointer, align=1))

    def write(self, index: Any, value: Any, lanes: bool = False) -> None:
        """Set an array's item, or the lanes from there on."""
        kind, pointer = self.address(index, lanes)
        self.builder.store(self.converted(value, kind), pointer, align=1)

    __getitem__, __setitem__ = read, write


def _traced(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _Tuple):
        return tuple(_traced(context, builder, part, builder.extract_value(value, i)) for i, part in enumerate(kind))
    return Traced(context, builder, kind, value)


def _emitted(context: Any, builder: Any, result: Any) -> tuple[Any, Any]:
    if isinstance(result, tuple):
        kinds, values = zip(*(_emitted(context, builder, part) for part in result), strict=True)
        kind = _Tuple.from_types(kinds)
        return kind, context.make_tuple(builder, kind, values)
    if isinstance(result, Traced):
        return result.kind, result.value
    if result is None:
        return types.none, context.get_dummy_value()
    return types.float64, context.get_constant(types.float64, result)


def simd_function(function: _Function) -> _Function:
    """Let kernels call a branch-free function of numbers, SIMD vectors, arrays, records and tuples of those."""
    results: dict[tuple[Any, ...], Any] = {}

    def run(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any]:
        arguments = [_traced(context, builder, *each) for each in zip(kinds, values, strict=True)]
        return _emitted(context, builder, function(*arguments))

    def result(kinds: tuple[Any, ...]) -> Any:
        if kinds not in results:  # trace into a throwaway function to find the type
            context = cpu_target.target_context.subtarget(enable_nrt=False)
            scrap = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in kinds])
            body = ir.Function(ir.Module(), scrap, "scrap")
            results[kinds] = run(context, ir.IRBuilder(body.append_basic_block()), kinds, body.args)[0]
        return results[kinds]

    known_to_kernels(
        function, result, lambda context, builder, called, values: run(context, builder, called.args, values)[1]
    )
    return function


def _intrinsic(name: str, *operands: Traced) -> Traced:
    first = operands[0]
    kind, values = first.alike(*operands)
    suffix = f"v{LANES}f{kind.item.bitwidth}" if isinstance(kind, Float16x) else "f64"
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    function = cgutils.get_or_insert_function(first.builder.module, signature, f"llvm.{name}.{suffix}")
    return first.like(kind, first.builder.call(function, values))


def root(a: Number) -> Number:
    """Return the square root."""
    return _intrinsic("sqrt", a)


def size(a: Number) -> Number:
    """Return the absolute value."""
    return _intrinsic("fabs", a)


def _chosen(comparison: str, a: Number, b: Number) -> Number:
    kind, values = a.alike(a, b)
    return a.like(kind, a.builder.select(a.builder.fcmp_ordered(comparison, *values), *values))


@simd_function
def larger(a: Number, b: Number) -> Number:
    return _chosen(">", a, b)


@simd_function
def smaller(a: Number, b: Number) -> Number:
    return _chosen("<", a, b)


def _series(coefficients: list[float], x: Number) -> Number:
    return coefficients[0] + x * _series(coefficients[1:], x) if len(coefficients) > 1 else coefficients[0]


@simd_function
def cosine_and_sine(angle: Number) -> tuple[Number, Number]:
    """Return both. For a SIMD vector they come from a Taylor series of the half angle, good to single precision.

    A complex angle must be a real one with a tiny imaginary step, as for a complex-step derivative.
    """
    if isinstance(angle.kind, types.Complex):
        real = angle.like(types.float64, angle.builder.extract_value(angle.value, 0))
        cosine, sine = cosine_and_sine(real)
        return cosine - (angle - real) * sine, sine + (angle - real) * cosine
    if not isinstance(angle.kind, Float16x):
        return _intrinsic("cos", angle), _intrinsic("sin", angle)
    half = 0.5 * angle - math.pi * _intrinsic("rint", angle * (0.5 / math.pi))
    cosine, sine = _series(_COSINE, half * half), half * _series(_SINE, half * half)
    return 1.0 - 2.0 * sine * sine, 2.0 * sine * cosine


@simd_function
def below(a: Number, b: Number) -> int:
    """Return a bit for each lane in which `a` is less than `b`."""
    bits = a.builder.bitcast(a.builder.fcmp_ordered("<", *a.alike(a, b)[1]), ir.IntType(LANES))
    return a.like(types.int64, a.builder.zext(bits, ir.IntType(64)))


def following(a: Number) -> Number:
    """Return in each lane the value of the next. The last keeps its own."""
    return a.like(a.kind, _shuffle(a.builder, a.value, [*range(1, LANES), LANES - 1]))


def over_lanes(join: Callable[[Number, Number], Number], a: Number) -> Number:
    """Reduce the lanes with `join`, and return the result in every lane."""
    for half in (8, 4, 2, 1):
        a = join(a, a.like(a.kind, _shuffle(a.builder, a.value, [lane ^ half for lane in range(LANES)])))
    return a


@simd_function
def lane_sum(a: Number) -> float:
    """Return the sum of all lanes."""
    return a.like(a.kind.item, a.builder.extract_element(over_lanes(operator.add, a).value, ir.IntType(32)(0)))


@simd_function
def two_lanes(a: Number) -> tuple[float, ...]:
    """Return the first two lanes."""
    return tuple(a.like(a.kind.item, a.builder.extract_element(a.value, ir.IntType(32)(lane))) for lane in (0, 1))


@simd_function
def first_lane(bits: Any) -> int:
    """Return the number of the lowest bit that is set, or 64."""
    return bits.like(types.int64, bits.builder.cttz(bits.value, cgutils.false_bit))


@simd_function
def last_lane(bits: Any) -> int:
    """Return the number of the highest bit that is set."""
    return 63 - bits.like(types.int64, bits.builder.ctlz(bits.value, cgutils.false_bit))


@simd_function
def item(array: Any, index: Any) -> Number:
    """Return a number of an array, or the lanes of its last axis if the index is one short."""
    return array[index]


@simd_function
def set_item(array: Any, index: Any, value: Number) -> None:
    """Write what `item` reads."""
    array[index] = value


@simd_function
def lanes_from(array: Any, index: Any) -> Number:
    """Return the 16 numbers that begin at an index. The array must have them."""
    return array.read(index, True)


@simd_function
def set_lanes_from(array: Any, index: Any, value: Number) -> None:
    """Write what `lanes_from` reads."""
    array.write(index, value, True)


@simd_function
def times(a: Number, b: Number) -> Number:
    """Return a b. Kernels have no operators for SIMD vectors."""
    return a * b


@simd_function
def plus_times(a: Number, b: Number, c: Number) -> Number:
    """Return a + b c."""
    return a + b * c
