"""Records that lie in an array of plain numbers, as messages must, and that are read by the names of their fields.

    record_at(numbers, 12, MOMENTS).weight         one record, which starts at that number
    record_at(numbers, starts, MOMENTS).weight     for starts in `Lanes`, that field of each lane's own record
    lanes_at(groups, LABEL).head                   a record whose every field is a group
    lane_at(groups, 3, LABEL).head                 one lane of it

Records that are read by lanes are fetched four fields at a time, so their fields come in fours.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, lower_setattr_generic, register_model

from sympim_mpi.kernel.compiler.lanes import LANES, Native, halves, native_model, pick
from sympim_mpi.kernel.compiler.native import BUFFER, BufferType, checked
from sympim_mpi.kernel.records import WIDTH

_WORD, _INTEGER = ir.IntType(64), ir.IntType(32)
_FOUR = ir.VectorType(ir.DoubleType(), 4)
_NUMBERS = BufferType(types.float64)
_STARTS = ir.ArrayType(_INTEGER, WIDTH)


class _Scattered(Native):
    """A record for each lane: the buffer, and where in it each one starts."""

    def __init__(self, record: Any) -> None:
        self.names = list(record.fields)
        super().__init__(ir.LiteralStructType([BUFFER, _STARTS]), f"scattered({','.join(self.names)})")


class _Interleaved(Native):
    """A record whose fields are whole groups, read as such or in one lane."""

    def __init__(self, record: Any, field: Any) -> None:
        self.names, self.field = list(record.fields), field
        super().__init__(BUFFER, f"interleaved({field}: {','.join(self.names)})")


register_model(_Scattered)(native_model)
register_model(_Interleaved)(native_model)


def _address(context: Any, builder: Any, buffer: Any, start: Any, kind: Any, count: int) -> Any:
    return builder.bitcast(checked(context, builder, _NUMBERS, buffer, start, _WORD(count)), kind.as_pointer())


@intrinsic
def record_at(context: Any, numbers: Any, start: Any, dtype: Any) -> Any:
    record = dtype.dtype

    def of_each_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Through memory, which is faster than to take each lane out of its register.
        starts = builder.fptosi(values[1], ir.VectorType(_INTEGER, WIDTH))
        memory = cgutils.alloca_once(builder, starts.type)
        builder.store(starts, memory)
        # An empty piece of assembly hides where the address comes from, so the compiler has to read the memory.
        hidden = ir.FunctionType(_INTEGER.as_pointer(), [memory.type])
        numbers = builder.asm(hidden, "", "=r,0", [memory], side_effect=False)
        each = [builder.load(builder.gep(numbers, [_WORD(lane)])) for lane in range(WIDTH)]
        return cgutils.make_anonymous_struct(builder, [values[0], cgutils.pack_array(builder, each)])

    def of_one(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _address(context, builder, values[0], values[1], context.get_data_type(record), record.size // 8)

    if start == LANES:
        return _Scattered(record)(numbers, start, dtype), of_each_lane
    return record(numbers, types.intp, dtype), of_one


@intrinsic
def lanes_at(context: Any, groups: Any, dtype: Any) -> Any:
    return _Interleaved(dtype.dtype, LANES)(groups, dtype), lambda _, __, ___, values: values[0]


@intrinsic
def lane_at(context: Any, groups: Any, lane: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_value(values[0], builder.gep(builder.extract_value(values[0], 0), [values[1]]), 0)

    return _Interleaved(dtype.dtype, types.float64)(groups, types.intp, dtype), emit


@infer_getattr
class _InterleavedFields(AttributeTemplate):
    key = _Interleaved

    def generic_resolve(self, kind: _Interleaved, name: str) -> Any:
        return kind.field if name in kind.names else None


@infer_getattr
class _ScatteredFields(AttributeTemplate):
    key = _Scattered

    def generic_resolve(self, kind: _Scattered, name: str) -> Any:
        return LANES if name in kind.names else None


def _field(context: Any, builder: Any, kind: _Interleaved, buffer: Any, name: str) -> Any:
    start, count = _WORD(WIDTH * kind.names.index(name)), WIDTH if kind.field == LANES else 1
    return _address(context, builder, buffer, start, context.get_value_type(kind.field), count)


@lower_getattr_generic(_Interleaved)
def _read_field(context: Any, builder: Any, kind: _Interleaved, buffer: Any, name: str) -> Any:
    return builder.load(_field(context, builder, kind, buffer, name), align=8)


@lower_setattr_generic(_Interleaved)
def _write_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, values[1], given, kind.field)
    builder.store(value, _field(context, builder, kind, values[0], name), align=8)


def _fours(context: Any, builder: Any, records: Any, first: int) -> list[Any]:
    """In each lane's record, the address of the four fields that start with that one."""
    buffer, starts = (builder.extract_value(records, member) for member in (0, 1))
    each = (builder.zext(builder.extract_value(starts, lane), _WORD) for lane in range(WIDTH))
    return [_address(context, builder, buffer, builder.add(start, _WORD(first)), _FOUR, 4) for start in each]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Of four groups, each taken as two rows of four: those of two 4 × 4 matrices side by side."""
    even, odd = [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15]
    front, back = [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]
    upper, lower = ([pick(builder, rows[top], rows[top + 1], lanes) for lanes in (even, odd)] for top in (0, 2))
    return [pick(builder, upper[column], lower[column], lanes) for lanes in (front, back) for column in (0, 1)]


@lower_getattr_generic(_Scattered)
def _gather_field(context: Any, builder: Any, kind: _Scattered, records: Any, name: str) -> Any:
    """The compiler shares the loads among the fields of one four."""
    four, field = divmod(kind.names.index(name), 4)
    loaded = [builder.load(address, align=8) for address in _fours(context, builder, records, 4 * four)]
    return _transposed(builder, [pick(builder, loaded[row], loaded[4 + row], range(WIDTH)) for row in range(4)])[field]


def _scattering(is_added: bool) -> Any:
    def scatter(context: Any, records: Any, first_field: Any, groups: Any) -> Any:
        if not isinstance(first_field, types.StringLiteral):
            return None

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            addresses = _fours(context, builder, values[0], records.names.index(first_field.literal_value))
            rows = [halves(builder, row) for row in _transposed(builder, cgutils.unpack_tuple(builder, values[2]))]
            for lane, address in enumerate(addresses):
                four = rows[lane % 4][lane // 4]
                builder.store(
                    builder.fadd(builder.load(address, align=8), four) if is_added else four, address, align=8
                )
            return context.get_dummy_value()

        return types.none(records, first_field, groups), emit

    return numba.extending.intrinsic(prefer_literal=True)(scatter)


# (records, "field", (a, b, c, d)): for the four fields that start with that one. Lanes may share a record.
add_four = _scattering(is_added=True)
set_four = _scattering(is_added=False)
