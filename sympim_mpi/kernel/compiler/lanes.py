"""`Lanes`: one quantity of a group of particles, as a Numba type that lives in vector registers.

Kernels read like scalar code, and do not depend on the compiler's choosing to vectorise them. The width is the same
on every processor, so sums run in the same order everywhere. All but the last few functions take plain numbers too,
so that one kernel can serve a group and a lone particle.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sympim_mpi.kernel.records import WIDTH

Lanes: TypeAlias = Any  # the types exist only in compiled code; these names serve annotations
Mask: TypeAlias = Any
Emit: TypeAlias = Callable[..., Any]  # takes LLVM's builder and the operands, and returns the result


class Native(types.Type):
    """A Numba type that is one value of LLVM."""

    def __init__(self, llvm: Any, name: str) -> None:
        self.llvm = llvm
        super().__init__(name=name)


def native_model(manager: Any, kind: Native) -> Any:
    return models.PrimitiveModel(manager, kind, kind.llvm)


register_model(Native)(native_model)
LANES = Native(ir.VectorType(ir.DoubleType(), WIDTH), "lanes")
HALF_LANES = Native(ir.VectorType(ir.DoubleType(), WIDTH // 2), "half_lanes")
WORDS = Native(ir.VectorType(ir.IntType(64), WIDTH), "words")  # unsigned, for hashing
MASK = Native(ir.VectorType(ir.IntType(1), WIDTH), "mask")


def pick(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Those lanes of two vectors that stand end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


def halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    return [pick(builder, vector, vector, range(first, first + half)) for first in (0, half)]


def _on_vectors(emit: Emit) -> Callable[..., Any]:
    """A code generator that first spreads plain numbers over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number, vector = (types.uint64, WORDS) if WORDS in signature.args else (types.float64, LANES)
        operands = []
        for kind, value in zip(signature.args, values, strict=True):
            if not isinstance(kind, Native):
                value = context.cast(builder, value, kind, number)
                value = builder.insert_element(vector.llvm(ir.Undefined), value, ir.IntType(32)(0))
                value = pick(builder, value, value, [0] * WIDTH)
            operands.append(value)
        return emit(builder, *operands)

    return lower


def _either(emit: Emit, *kinds: Any, of_group: Any = LANES, alone: Any = types.float64) -> Any:
    """An intrinsic's signature and code, whose result is `of_group` if any argument is a vector, and else `alone`."""
    if any(isinstance(kind, Native) for kind in kinds):
        return of_group(*kinds), _on_vectors(emit)
    plain = (kind if kind in (types.boolean, types.uint64) else types.float64 for kind in kinds)
    return alone(*plain), lambda _, builder, __, values: emit(builder, *values)


def _fusing(name: str) -> Emit:
    """Arithmetic in which a * b + c may become one instruction; nothing is reordered."""
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparing(sign: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _choosing(sign: str) -> Emit:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _calling(name: str) -> Emit:
    def emit(builder: Any, *values: Any) -> Any:
        each = values[0].type
        suffix = f"v{each.count}f64" if isinstance(each, ir.VectorType) else "f64"
        kind = ir.FunctionType(each, [each] * len(values))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), values)

    return emit


def _binary(operand: Native, result: Native, **emits: Emit) -> None:
    """Define operators, by their names in the module `operator`."""

    def typer(a: Any, b: Any) -> Any:
        fit = all(kind == operand or isinstance(kind, types.Integer | types.Float) for kind in (a, b))
        return result if fit and operand in (a, b) else None

    for name, emit in emits.items():
        type_callable(getattr(operator, name))(lambda _: typer)
        for kinds in ((operand, operand), (operand, types.Number), (types.Number, operand)):
            lower_builtin(getattr(operator, name), *kinds)(_on_vectors(emit))


def _unary(function: Any, operand: Native, emit: Emit) -> None:
    type_callable(function)(lambda _: lambda a: operand if a == operand else None)
    lower_builtin(function, operand)(_on_vectors(emit))


def _reduction(combine: Emit, result: Any = types.float64) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        if not isinstance(vector.type, ir.VectorType):
            return vector
        while vector.type.count > 1:
            vector = combine(builder, *halves(builder, vector))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return intrinsic(lambda _, a: _either(emit, a, of_group=result, alone=result))


def _recast(of_group: Native, alone: Any) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        return builder.bitcast(a, of_group.llvm if isinstance(a.type, ir.VectorType) else of_group.llvm.element)

    return intrinsic(lambda _, a: _either(emit, a, of_group=of_group, alone=alone))


_add, _subtract, _multiply, _Builder = _fusing("fadd"), _fusing("fsub"), _fusing("fmul"), ir.IRBuilder
_binary(LANES, LANES, add=_add, sub=_subtract, mul=_multiply, truediv=_Builder.fdiv)
_binary(LANES, LANES, iadd=_add, isub=_subtract, imul=_multiply)
_binary(LANES, MASK, lt=_comparing("<"), gt=_comparing(">"), ge=_comparing(">="), le=_comparing("<="))
_binary(MASK, MASK, and_=_Builder.and_, or_=_Builder.or_)
_binary(WORDS, WORDS, add=_Builder.add, mul=_Builder.mul, xor=_Builder.xor, and_=_Builder.and_)
_binary(WORDS, WORDS, rshift=_Builder.lshr, lshift=_Builder.shl)
_unary(operator.neg, LANES, _Builder.fneg)
_unary(operator.invert, MASK, _Builder.not_)
_unary(abs, LANES, _calling("fabs"))

sqrt = intrinsic(lambda _, a: _either(_calling("sqrt"), a))
rounded = intrinsic(lambda _, a: _either(_calling("rint"), a))  # to the nearest whole number
rounded_down = intrinsic(lambda _, a: _either(_calling("floor"), a))
rounded_up = intrinsic(lambda _, a: _either(_calling("ceil"), a))
fused = intrinsic(lambda _, a, b, c: _either(_calling("fma"), a, b, c))  # a * b + c, rounded only once
smaller = intrinsic(lambda _, a, b: _either(_choosing("<"), a, b))
larger = intrinsic(lambda _, a, b: _either(_choosing(">"), a, b))
where = intrinsic(lambda _, mask, a, b: _either(_Builder.select, mask, a, b))
as_bits, from_bits = _recast(WORDS, types.uint64), _recast(LANES, types.float64)  # the same 64 bits
total, lowest, highest = _reduction(_add), _reduction(_choosing("<")), _reduction(_choosing(">"))
some = _reduction(_Builder.or_, types.boolean)  # whether a mask holds in any lane
spread = intrinsic(lambda _, number: (LANES(number), _on_vectors(lambda _, a: a)))  # the same in every lane
lane_numbers = intrinsic(lambda _: (LANES(), lambda *_: LANES.llvm([float(lane) for lane in range(WIDTH)])))


@intrinsic
def shifted(context: Any, a: Any, first: Any) -> Any:
    """Each lane's value in the next lane, with that number in the first."""
    return LANES(a, first), _on_vectors(
        lambda builder, a, first: pick(builder, first, a, range(WIDTH - 1, 2 * WIDTH - 1))
    )


@intrinsic
def lane_of(context: Any, a: Any, lane: Any) -> Any:
    return types.float64(a, types.intp), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def running_total(context: Any, a: Any) -> Any:
    """In each lane, its own value plus those of all lanes before it."""

    def emit(builder: Any, sums: Any) -> Any:
        zeros, shift = LANES.llvm([0.0] * WIDTH), 1
        while shift < WIDTH:
            sums = builder.fadd(sums, pick(builder, zeros, sums, range(WIDTH - shift, 2 * WIDTH - shift)))
            shift *= 2
        return sums

    return LANES(a), _on_vectors(emit)


@intrinsic
def add_product(context: Any, sums: Any, a: Any, b: Any) -> Any:
    """Add a * b to sums that are half as wide, which halves the traffic to memory."""

    def emit(builder: Any, sums: Any, a: Any, b: Any) -> Any:
        for left, right in zip(halves(builder, a), halves(builder, b), strict=True):
            sums = _calling("fmuladd")(builder, left, right, sums)
        return sums

    return HALF_LANES(sums, a, b), _on_vectors(emit)


@intrinsic
def add_neighbours(context: Any, a: Any, b: Any) -> Any:
    """The sum of each two neighbouring lanes: those of a, and then those of b."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return _add(builder, *(pick(builder, a, b, range(first, 2 * WIDTH, 2)) for first in (0, 1)))

    return LANES(a, b), _on_vectors(emit)


@intrinsic
def binary_exponent(context: Any, number: Any) -> Any:
    """Of a plain number, as its bits hold it: ⌊log₂ |number|⌋ + 1023."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        return builder.and_(builder.lshr(builder.bitcast(values[0], word), word(52)), word(0x7FF))

    return types.int64(types.float64), emit


@intrinsic
def as_rounded(context: Any, number: Any) -> Any:
    """A plain number, which the compiler may not fuse with the product that it came from."""
    return types.float64(types.float64), lambda _, builder, __, values: _calling("arithmetic.fence")(builder, *values)
