"""How compiled code reaches the arrays of a `Arrays`, and MPI.

A kernel gets one pointer, to a table of the arrays' addresses, and reads `machine.cells[i].start` as Python
would. Passing the arrays themselves would cost more than a step of a small bunch does. Indices are not
checked, and may not be negative.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from sympim_mpi.kernel import field_layout, layout
from sympim_mpi.kernel.compiler.lanes import HALF_LANES, LANES

_WORD = ir.IntType(64)


class _BufferType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"buffer({element})")


class _ArraysType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="machine")


@register_model(_BufferType)
class _BufferModel(models.PrimitiveModel):
    def __init__(self, manager: Any, buffer: _BufferType) -> None:
        super().__init__(manager, buffer, manager.lookup(buffer.element).get_data_type().as_pointer())


@register_model(_ArraysType)
class _ArraysModel(models.PrimitiveModel):
    def __init__(self, manager: Any, machine: _ArraysType) -> None:
        super().__init__(manager, machine, _WORD.as_pointer())


def _buffer_of(name: str) -> _BufferType:
    dtype = layout.ARRAYS[name]
    vectors = {field_layout.LANES: LANES, field_layout.HALF_LANES: HALF_LANES}
    return _BufferType(vectors[dtype] if dtype in vectors else numba.from_dtype(dtype))


@infer_getattr
class _ArraysAttributes(AttributeTemplate):
    key = _ArraysType

    def generic_resolve(self, machine: Any, name: str) -> Any:
        return _buffer_of(name).element if name in layout.SINGLE_RECORDS else _buffer_of(name)


@lower_getattr_generic(_ArraysType)
def _read_attribute(context: Any, builder: Any, kind: Any, table: Any, name: str) -> Any:
    address = builder.load(builder.gep(table, [_WORD(list(layout.ARRAYS).index(name))]))
    # The table does not change during a call, so the compiler may keep what it has read.
    address.set_metadata("invariant.load", builder.module.add_metadata([]))
    # A record is a pointer to its data, so this serves single records too.
    return builder.inttoptr(address, context.get_value_type(_buffer_of(name)))


def _indexes(buffer: Any, index: Any) -> bool:
    return isinstance(buffer, _BufferType) and isinstance(index, types.Integer)


type_callable(operator.getitem)(lambda _: lambda a, i: a.element if _indexes(a, i) else None)
type_callable(operator.setitem)(lambda _: lambda a, i, value: types.none if _indexes(a, i) else None)
type_callable(operator.add)(lambda _: lambda a, i: a if _indexes(a, i) else None)


@lower_builtin(operator.add, _BufferType, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(values[0], [index], inbounds=True)


@lower_builtin(operator.getitem, _BufferType, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _offset(context, builder, signature, values)
    return context.unpack_value(builder, signature.args[0].element, pointer, align=8)


@lower_builtin(operator.setitem, _BufferType, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = signature.args[0].element
    value = context.cast(builder, values[2], signature.args[2], element)
    context.pack_value(builder, element, value, _offset(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@intrinsic
def arrays_at(context: Any, address: Any) -> Any:
    """The machine whose table of addresses starts there."""
    return _ArraysType()(address), lambda _, builder, __, values: builder.inttoptr(values[0], _WORD.as_pointer())


@intrinsic
def as_lanes(context: Any, numbers: Any) -> Any:
    """A buffer of numbers, read sixteen at a time."""
    pointer = LANES.llvm.as_pointer()
    return _BufferType(LANES)(numbers), lambda _, builder, __, values: builder.bitcast(values[0], pointer)


@intrinsic
def prefetch(context: Any, numbers: Any) -> Any:
    """Start to load a cache line for writing. Any address will do."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [values[0], *(ir.IntType(32)(flag) for flag in (1, 3, 1))]  # to write, to keep, data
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
    signature = types.int32(address, sent, received, types.intp, kind, operation, comm)
    return signature, lambda _, builder, __, values: _call(builder, ir.IntType(32), values[0], values[1:])


@intrinsic
def call_wtime(context: Any, address: Any) -> Any:
    """MPI_Wtime, in seconds."""
    return types.float64(address), lambda _, builder, __, values: _call(builder, ir.DoubleType(), values[0], [])
