"""How compiled code reaches a `Structure` and its arrays, and MPI.

A kernel gets one pointer for each structure, and reads `fields.cells[i].centre` as Python would. Passing the arrays
themselves would cost more than a step of a small bunch does. Indices may not be negative. They are checked only with
SYMPIM_MPI_CHECK_BOUNDS=1.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    register_model,
    type_callable,
)

from sympim_mpi.base.errors import BoundsError
from sympim_mpi.kernel import records
from sympim_mpi.kernel.compiler.jit import CHECK_BOUNDS
from sympim_mpi.kernel.compiler.lanes import HALF_LANES, LANES, Native, native_model
from sympim_mpi.kernel.layout import RunArrays

_WORD = ir.IntType(64)
# A buffer is an address. If bounds are checked, its array's first and last address follow, and the error to raise.
BUFFER = ir.LiteralStructType([_WORD.as_pointer()] + [_WORD, _WORD, callconv.excinfo_ptr_t] * CHECK_BOUNDS)


class BufferType(Native):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(BUFFER, f"buffer({element})")


class _StructureType(Native):
    def __init__(self, structure: type[records.Structure]) -> None:
        self.structure = structure
        super().__init__(_WORD.as_pointer(), structure.__name__)


register_model(BufferType)(native_model)
register_model(_StructureType)(native_model)


def _type_of(member: records.Member) -> Any:
    if not isinstance(member.kind, np.dtype):
        return _StructureType(member.kind)
    vectors = {records.LANES: LANES, records.HALF_LANES: HALF_LANES}
    element = vectors[member.kind] if member.kind in vectors else numba.from_dtype(member.kind)
    return BufferType(element) if member.is_array else element


@infer_getattr
class _Members(AttributeTemplate):
    key = _StructureType

    def generic_resolve(self, kind: _StructureType, name: str) -> Any:
        return _type_of(kind.structure.members[name])


@lower_getattr_generic(_StructureType)
def _read_member(context: Any, builder: Any, kind: _StructureType, table: Any, name: str) -> Any:
    members = kind.structure.members

    def listed(column: int) -> Any:
        address = builder.load(builder.gep(table, [_WORD(2 * list(members).index(name) + column)]))
        # The table does not change during a call, so the compiler may keep what it has read.
        address.set_metadata("invariant.load", builder.module.add_metadata([]))
        return address

    begin = listed(0)
    if not members[name].is_array:  # a record is a pointer to its data, and a structure one to its table
        return builder.inttoptr(begin, context.get_value_type(_type_of(members[name])))
    parts = [builder.inttoptr(begin, _WORD.as_pointer())]
    if CHECK_BOUNDS:
        message = f'The compiled loop reached outside its array "{name}". This is a fault in the program.'
        error = context.call_conv.build_excinfo_struct(BoundsError, (message,), None, None)
        parts += [begin, listed(1), context.get_python_api(builder).serialize_object(error)]
    return cgutils.make_anonymous_struct(builder, parts, BUFFER)


def _element(context: Any, builder: Any, kind: Any, buffer: Any, index: Any) -> Any:
    pointer = builder.bitcast(builder.extract_value(buffer, 0), context.get_data_type(kind.element).as_pointer())
    return builder.gep(pointer, [index], inbounds=not CHECK_BOUNDS)


def checked(context: Any, builder: Any, kind: Any, buffer: Any, index: Any, count: Any = None) -> Any:
    """The address of an element. If bounds are checked, it must lie in its array, or `count` elements must."""
    pointer = _element(context, builder, kind, buffer, index)
    if CHECK_BOUNDS:
        begin, end, error = (builder.extract_value(buffer, member) for member in (1, 2, 3))
        first = builder.ptrtoint(pointer, _WORD)
        last = builder.ptrtoint(builder.gep(pointer, [count or _WORD(1)]), _WORD)
        outside = builder.or_(builder.icmp_signed("<", first, begin), builder.icmp_signed(">", last, end))
        with builder.if_then(outside, likely=False):
            builder.store(error, context.call_conv._get_excinfo_argument(builder.function))
            builder.ret(callconv.RETCODE_USEREXC)
    return pointer


def _indexes(buffer: Any, index: Any) -> bool:
    return isinstance(buffer, BufferType) and isinstance(index, types.Integer)


type_callable(operator.getitem)(lambda _: lambda a, i: a.element if _indexes(a, i) else None)
type_callable(operator.setitem)(lambda _: lambda a, i, value: types.none if _indexes(a, i) else None)
type_callable(operator.add)(lambda _: lambda a, i: a if _indexes(a, i) else None)


def _indexed(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, ...]:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return context, builder, signature.args[0], values[0], index


@lower_builtin(operator.add, BufferType, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _element(*_indexed(context, builder, signature, values))
    return builder.insert_value(values[0], builder.bitcast(pointer, _WORD.as_pointer()), 0)


@lower_builtin(operator.getitem, BufferType, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = checked(*_indexed(context, builder, signature, values))
    return context.unpack_value(builder, signature.args[0].element, pointer, align=8)


@lower_builtin(operator.setitem, BufferType, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = signature.args[0].element
    value = context.cast(builder, values[2], signature.args[2], element)
    context.pack_value(builder, element, value, checked(*_indexed(context, builder, signature, values)), align=8)
    return context.get_dummy_value()


@intrinsic
def run_at(context: Any, address: Any) -> Any:
    """The `RunArrays` whose table of addresses starts there."""
    signature = _StructureType(RunArrays)(address)
    return signature, lambda _, builder, __, values: builder.inttoptr(values[0], _WORD.as_pointer())


@intrinsic
def as_lanes(context: Any, numbers: Any) -> Any:
    """A buffer of numbers, read a group at a time."""
    return BufferType(LANES)(numbers), lambda _, __, ___, values: values[0]


@intrinsic
def as_numbers(context: Any, groups: Any) -> Any:
    """A buffer of groups or of records, read a number at a time."""
    return BufferType(types.float64)(groups), lambda _, __, ___, values: values[0]


@intrinsic
def prefetch(context: Any, numbers: Any) -> Any:
    """Start to load a cache line for writing. Any address will do."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.extract_value(values[0], 0)
        arguments = [address, *(ir.IntType(32)(flag) for flag in (1, 3, 1))]  # to write, to keep, data
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments)
        return context.get_dummy_value()

    return types.none(numbers), emit


def _call(builder: Any, result: Any, address: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


@intrinsic
def call_allreduce(
    context: Any, address: Any, in_place: Any, numbers: Any, count: Any, kind: Any, operation: Any, comm: Any
) -> Any:
    """MPI_Allreduce. A handle is an int in MPICH and a pointer in Open MPI; either travels in one register."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        buffer = checked(context, builder, signature.args[2], values[2], _WORD(0), values[3])
        return _call(builder, ir.IntType(32), values[0], [values[1], buffer, *values[3:]])

    return types.int32(address, in_place, numbers, types.intp, kind, operation, comm), emit


@intrinsic
def call_wtime(context: Any, address: Any) -> Any:
    """MPI_Wtime, in seconds."""
    return types.float64(address), lambda _, builder, __, values: _call(builder, ir.DoubleType(), values[0], [])
