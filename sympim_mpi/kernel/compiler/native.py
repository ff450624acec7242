"""How compiled code reaches the `Arrays`, and MPI.

A kernel gets one pointer, to a table of where the arrays begin and end, and reads `m.cells[i].centre` as Python
would. Passing the arrays themselves would cost more than a step of a small bunch does. Indices may not be
negative. They are checked only with SYMPIM_MPI_CHECK_BOUNDS=1.
"""

import operator
from typing import Any

import numba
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
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.compiler.jit import CHECK_BOUNDS
from sympim_mpi.kernel.compiler.lanes import HALF_LANES, LANES, Native, native_model
from sympim_mpi.kernel.thick import layout as field_layout

_WORD = ir.IntType(64)
# A buffer is an address. If bounds are checked, its array's first and last address follow, and the error to raise.
_BUFFER = ir.LiteralStructType([_WORD.as_pointer()] + [_WORD, _WORD, callconv.excinfo_ptr_t] * CHECK_BOUNDS)


class _BufferType(Native):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(_BUFFER, f"buffer({element})")


register_model(_BufferType)(native_model)
_ARRAYS = Native(_WORD.as_pointer(), "arrays")


def _buffer_of(name: str) -> _BufferType:
    dtype = layout.ARRAYS[name]
    vectors = {field_layout.LANES: LANES, field_layout.HALF_LANES: HALF_LANES}
    return _BufferType(vectors[dtype] if dtype in vectors else numba.from_dtype(dtype))


@infer_getattr
class _ArraysAttributes(AttributeTemplate):
    key = _ARRAYS

    def generic_resolve(self, arrays: Any, name: str) -> Any:
        return _buffer_of(name).element if name in layout.SINGLE_RECORDS else _buffer_of(name)


@lower_getattr_generic(_ARRAYS)
def _read_attribute(context: Any, builder: Any, kind: Any, table: Any, name: str) -> Any:
    def listed(offset: int) -> Any:
        address = builder.load(builder.gep(table, [_WORD(list(layout.ARRAYS).index(name) + offset)]))
        # The table does not change during a call, so the compiler may keep what it has read.
        address.set_metadata("invariant.load", builder.module.add_metadata([]))
        return address

    begin = listed(0)
    if name in layout.SINGLE_RECORDS:  # a record is a pointer to its data
        return builder.inttoptr(begin, context.get_value_type(_buffer_of(name).element))
    members = [builder.inttoptr(begin, _WORD.as_pointer())]
    if CHECK_BOUNDS:
        message = f'The compiled loop reached outside its array "{name}". This is a fault in the program.'
        error = context.call_conv.build_excinfo_struct(BoundsError, (message,), None, None)
        members += [begin, listed(len(layout.ARRAYS)), context.get_python_api(builder).serialize_object(error)]
    return cgutils.make_anonymous_struct(builder, members, _BUFFER)


def _element(context: Any, builder: Any, kind: Any, buffer: Any, index: Any) -> Any:
    pointer = builder.bitcast(builder.extract_value(buffer, 0), context.get_data_type(kind.element).as_pointer())
    return builder.gep(pointer, [index], inbounds=not CHECK_BOUNDS)


def _checked(context: Any, builder: Any, kind: Any, buffer: Any, index: Any, count: Any = None) -> Any:
    """The address of an element. If bounds are checked, it must lie in its array, or `count` elements must."""
    pointer = _element(context, builder, kind, buffer, index)
    if CHECK_BOUNDS:
        begin, end, error = (builder.extract_value(buffer, member) for member in (1, 2, 3))
        first, last = (builder.ptrtoint(own, _WORD) for own in (pointer, builder.gep(pointer, [count or _WORD(1)])))
        outside = builder.or_(builder.icmp_signed("<", first, begin), builder.icmp_signed(">", last, end))
        with builder.if_then(outside, likely=False):
            builder.store(error, context.call_conv._get_excinfo_argument(builder.function))
            builder.ret(callconv.RETCODE_USEREXC)
    return pointer


def _indexes(buffer: Any, index: Any) -> bool:
    return isinstance(buffer, _BufferType) and isinstance(index, types.Integer)


type_callable(operator.getitem)(lambda _: lambda a, i: a.element if _indexes(a, i) else None)
type_callable(operator.setitem)(lambda _: lambda a, i, value: types.none if _indexes(a, i) else None)
type_callable(operator.add)(lambda _: lambda a, i: a if _indexes(a, i) else None)


def _indexed(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, ...]:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return context, builder, signature.args[0], values[0], index


@lower_builtin(operator.add, _BufferType, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _element(*_indexed(context, builder, signature, values))
    return builder.insert_value(values[0], builder.bitcast(pointer, _WORD.as_pointer()), 0)


@lower_builtin(operator.getitem, _BufferType, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _checked(*_indexed(context, builder, signature, values))
    return context.unpack_value(builder, signature.args[0].element, pointer, align=8)


@lower_builtin(operator.setitem, _BufferType, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = signature.args[0].element
    value = context.cast(builder, values[2], signature.args[2], element)
    context.pack_value(builder, element, value, _checked(*_indexed(context, builder, signature, values)), align=8)
    return context.get_dummy_value()


@intrinsic
def arrays_at(context: Any, address: Any) -> Any:
    """The `Arrays` whose table of addresses starts there."""
    return _ARRAYS(address), lambda _, builder, __, values: builder.inttoptr(values[0], _WORD.as_pointer())


@intrinsic
def as_lanes(context: Any, numbers: Any) -> Any:
    """A buffer of numbers, read a group at a time."""
    return _BufferType(LANES)(numbers), lambda _, __, ___, values: values[0]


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
    context: Any, address: Any, sent: Any, received: Any, count: Any, kind: Any, operation: Any, comm: Any
) -> Any:
    """MPI_Allreduce. A handle is an int in MPICH and a pointer in Open MPI; either travels in one register."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        buffers = [_checked(context, builder, signature.args[n], values[n], _WORD(0), values[3]) for n in (1, 2)]
        return _call(builder, ir.IntType(32), values[0], [*buffers, *values[3:]])

    return types.int32(address, sent, received, types.intp, kind, operation, comm), emit


@intrinsic
def call_wtime(context: Any, address: Any) -> Any:
    """MPI_Wtime, in seconds."""
    return types.float64(address), lambda _, builder, __, values: _call(builder, ir.DoubleType(), values[0], [])
