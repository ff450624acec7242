"""`Lanes`: one quantity of a group of particles, as a Numba type that lives in vector registers.

Kernels read like scalar code, and do not depend on the compiler's choosing to vectorise them. The width is
the same on every processor, so sums run in the same order everywhere. `sqrt`, `where`, `some`, `total`, `lowest`
and `highest` take plain numbers too, so that one function can serve a group and a lone particle.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sympim_mpi.kernel.field_layout import WIDTH

Lanes: TypeAlias = Any  # the types exist only in compiled code; these names serve annotations
Mask: TypeAlias = Any

_INDEX = ir.IntType(32)
_FUSE = ("contract",)  # a * b + c may become one instruction; nothing is reordered


class VectorType(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.llvm = ir.VectorType(element, width)
        super().__init__(name=f"{element}x{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


LANES = VectorType(ir.DoubleType(), WIDTH)
HALF_LANES = VectorType(ir.DoubleType(), WIDTH // 2)
MASK = VectorType(ir.IntType(1), WIDTH)


def _shuffle(builder: Any, vector: Any, indices: list[int], second: Any = None) -> Any:
    return builder.shuffle_vector(vector, second or vector, ir.Constant(ir.VectorType(_INDEX, len(indices)), indices))


def _halves(builder: Any, vector: Any) -> tuple[Any, Any]:
    indices = list(range(vector.type.count))
    middle = len(indices) // 2
    return _shuffle(builder, vector, indices[:middle]), _shuffle(builder, vector, indices[middle:])


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, VectorType):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(LANES.llvm, ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generator for `emit(builder, *vectors)`, with plain numbers spread over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_widen(context, builder, kind, value) for kind, value in pairs))

    return lower


def _either(deciding: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic that gives lanes if its `deciding` argument is a vector, and a plain number otherwise."""
    if isinstance(deciding, VectorType):
        return LANES(*kinds), _lowering(emit)
    plain = (kind if kind == types.boolean else types.float64 for kind in kinds)
    return types.float64(*plain), lambda _, builder, __, values: emit(builder, *values)


def _binary(functions: list[Any], operand: VectorType, result: VectorType, emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        fit = all(kind == operand or isinstance(kind, types.Integer | types.Float) for kind in (a, b))
        return result if fit and operand in (a, b) else None

    for function in functions:
        type_callable(function)(lambda context: typer)
        for kinds in ((operand, operand), (operand, types.Number), (types.Number, operand)):
            lower_builtin(function, *kinds)(_lowering(emit))


def _unary(function: Any, operand: VectorType, result: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a: result if a == operand else None)
    lower_builtin(function, operand)(_lowering(emit))


def _native(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        each = values[0].type
        kind = ir.FunctionType(each, [each] * len(values))
        suffix = f"v{each.count}f64" if isinstance(each, ir.VectorType) else "f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), values)

    return emit


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FUSE)


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b, flags=_FUSE)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _compare(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


_binary([operator.add, operator.iadd], LANES, LANES, _add)
_binary([operator.sub, operator.isub], LANES, LANES, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_binary([operator.mul, operator.imul], LANES, LANES, _multiply)
_binary([operator.truediv], LANES, LANES, lambda builder, a, b: builder.fdiv(a, b))
_binary([operator.lt], LANES, MASK, _compare("<"))
_binary([operator.gt], LANES, MASK, _compare(">"))
_binary([operator.ge], LANES, MASK, _compare(">="))
_binary([operator.and_], MASK, MASK, lambda builder, a, b: builder.and_(a, b))
_binary([operator.or_], MASK, MASK, lambda builder, a, b: builder.or_(a, b))
_unary(operator.neg, LANES, LANES, lambda builder, a: builder.fneg(a))
_unary(operator.invert, MASK, MASK, lambda builder, a: builder.not_(a))
_unary(abs, LANES, LANES, _native("fabs"))


@intrinsic
def spread(context: Any, number: Any) -> Any:
    """The same number in every lane."""
    return LANES(number), _lowering(lambda builder, a: a)


@intrinsic
def sqrt(context: Any, a: Any) -> Any:
    return _either(a, (a,), _native("sqrt"))


@intrinsic
def rounded(context: Any, a: Any) -> Any:
    """To the nearest whole number."""
    return _either(a, (a,), _native("rint"))


@intrinsic
def clamp(context: Any, a: Any, low: Any, high: Any) -> Any:
    def emit(builder: Any, a: Any, low: Any, high: Any) -> Any:
        return _smaller(builder, _larger(builder, a, low), high)

    return LANES(a, low, high), _lowering(emit)


@intrinsic
def where(context: Any, mask: Any, a: Any, b: Any) -> Any:
    return _either(mask, (mask, a, b), lambda builder, mask, a, b: builder.select(mask, a, b))


@intrinsic
def hashed(context: Any, key: Any, numbers: Any, first: Any, count: Any) -> Any:
    """`count` bits, from bit `first` on, of the hash of beam/random.py, for whole numbers below 2⁵²."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, word = values[1].type, ir.IntType(64)
        words = ir.VectorType(word, WIDTH) if numbers == LANES else word

        def each(value: Any) -> Any:
            value = word(value) if isinstance(value, int) else value
            if numbers != LANES:
                return value
            return _shuffle(builder, builder.insert_element(words(ir.Undefined), value, _INDEX(0)), [0] * WIDTH)

        # Added to 2⁵², a whole number stands in a float's lowest bits, which is faster than a conversion.
        exponent = each(0x4330000000000000)
        large = builder.bitcast(exponent, real)
        bits = builder.xor(builder.bitcast(builder.fadd(values[1], large), words), exponent)
        bits = builder.add(each(values[0]), builder.mul(bits, each(0x9E3779B97F4A7C15)))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = builder.mul(builder.xor(bits, builder.lshr(bits, each(shift))), each(factor))
        mask = builder.sub(builder.shl(word(1), values[3]), word(1))
        bits = builder.and_(builder.lshr(bits, each(values[2])), each(mask))
        return builder.fsub(builder.bitcast(builder.or_(bits, exponent), real), large)

    return numbers(types.uint64, numbers, types.int64, types.int64), lower


@intrinsic
def first_lanes(context: Any, count: Any) -> Any:
    """The mask of that many lanes, or of all."""
    numbers = ir.Constant(LANES.llvm, [float(n) for n in range(WIDTH)])
    return MASK(count), _lowering(lambda builder, count: builder.fcmp_ordered("<", numbers, count))


@intrinsic
def some(context: Any, mask: Any) -> Any:
    """Whether the mask holds in any lane."""
    if mask == types.boolean:
        return types.boolean(mask), lambda _, __, ___, values: values[0]
    bits = ir.IntType(WIDTH)
    emit = _lowering(lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0)))
    return types.boolean(mask), emit


@intrinsic
def lane(context: Any, mask: Any, index: Any) -> Any:
    """Whether the mask holds in one lane."""
    return types.boolean(mask, index), lambda _, builder, __, values: builder.extract_element(*values)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        while vector.type.count > 1:
            vector = combine(builder, *_halves(builder, vector))
        return builder.extract_element(vector, _INDEX(0))

    def plain(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0]

    return intrinsic(lambda context, a: (types.float64(a), plain if a == types.float64 else _lowering(emit)))


total = _reduction(_add)
lowest = _reduction(_smaller)
highest = _reduction(_larger)


@intrinsic
def add_product(context: Any, sums: Any, a: Any, b: Any) -> Any:
    """Add a * b to sums that are half as wide, which halves the traffic to memory."""

    def emit(builder: Any, sums: Any, a: Any, b: Any) -> Any:
        for left, right in zip(_halves(builder, a), _halves(builder, b), strict=True):
            sums = _native("fmuladd")(builder, left, right, sums)
        return sums

    return HALF_LANES(sums, a, b), _lowering(emit)


@intrinsic
def totals(context: Any, sums: Any) -> Any:
    """The total of each of WIDTH such sums, one in each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, values[0])
        while len(vectors) > 1:  # join neighbours; and then add neighbouring lanes, unless that was the last join
            joined = []
            for a, b in zip(vectors[::2], vectors[1::2], strict=True):
                lanes = list(range(2 * a.type.count))
                if len(vectors) == 2:
                    return _shuffle(builder, a, lanes, b)
                joined.append(_add(builder, _shuffle(builder, a, lanes[::2], b), _shuffle(builder, a, lanes[1::2], b)))
            vectors = joined

    return LANES(sums), emit


@intrinsic
def no_sums(context: Any) -> Any:
    return HALF_LANES(), lambda *_: ir.Constant(HALF_LANES.llvm, None)
