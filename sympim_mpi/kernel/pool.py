"""Access to the pool, in which each bunch has one place: eight rows, as in a table of macroparticles."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes
from sympim_mpi.kernel.compiler.native import as_lanes, call_allreduce, call_wtime, prefetch
from sympim_mpi.kernel.field_layout import WIDTH
from sympim_mpi.kernel.layout import Arrays
from sympim_mpi.kernel.step import Coordinates

WEIGHT_ROW, ROWS = 6, 8


@inline
def column(m: Arrays, place: int, particle: int) -> Any:
    """Where a particle's first coordinate is; the others follow at intervals of `stride`."""
    return m.pool + (place * m.setup.capacity + particle)


@inline
def read_coordinates(rows: Any, stride: int) -> Coordinates:
    return rows[0], rows[stride], rows[2 * stride], rows[3 * stride], rows[4 * stride], rows[5 * stride]


@inline
def write_coordinates(rows: Any, stride: int, phase: Coordinates) -> None:
    rows[0], rows[stride], rows[2 * stride], rows[3 * stride], rows[4 * stride], rows[5 * stride] = phase


@inline
def load_group(m: Arrays, place: int, first: int) -> tuple[Coordinates, Lanes]:
    """Coordinates and weights of the group that starts with that particle."""
    rows, stride = as_lanes(column(m, place, first)), m.setup.stride // WIDTH
    return read_coordinates(rows, stride), rows[WEIGHT_ROW * stride]


@inline
def request_group(m: Arrays, place: int, first: int) -> None:
    """Fetch a later group from memory while this one is pushed."""
    start = column(m, place, first)
    for row in range(WEIGHT_ROW + 1):
        prefetch(start + row * m.setup.stride)
        prefetch(start + (row * m.setup.stride + WIDTH // 2))


@inline
def store_group(m: Arrays, place: int, first: int, phase: Coordinates) -> None:
    write_coordinates(as_lanes(column(m, place, first)), m.setup.stride // WIDTH, phase)


@kernel
def fill_last_group(m: Arrays, place: int) -> None:
    """Pad with weightless copies of the last particle. They go where it goes, so no kernel needs a mask."""
    count, stride = m.bunches[place].count, m.setup.stride
    for spare in range(-count % WIDTH):
        copy = column(m, place, count + spare)
        write_coordinates(copy, stride, read_coordinates(column(m, place, count - 1), stride))
        copy[WEIGHT_ROW * stride] = 0.0


@inline
def allreduce(m: Arrays, sent: Any, received: Any, count: int, operation: int) -> None:
    """Join the ranks' values. On a single rank the two buffers are one."""
    mpi = m.mpi
    if mpi.size > 1:
        started = call_wtime(mpi.wtime)
        call_allreduce(mpi.allreduce, sent, received, count, mpi.double, operation, mpi.comm)
        m.work.allreduce_time += call_wtime(mpi.wtime) - started
