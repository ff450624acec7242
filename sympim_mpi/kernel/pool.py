"""Access to the pool, in which each bunch has one place: eight rows, as in a table of macroparticles.

A bunch in a section, or waiting for one, has coordinates with canonical momenta in its first six rows. Any other has
the points at which its particles reach the plane of its next stop.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes
from sympim_mpi.kernel.compiler.native import as_lanes, call_allreduce, call_wtime, prefetch
from sympim_mpi.kernel.layout import MPI_FAILED, Arrays
from sympim_mpi.kernel.thick.block import Coordinates
from sympim_mpi.kernel.thick.layout import WIDTH

WEIGHT_ROW, ID_ROW, ROWS = 6, 7, 8
LOST_ID = -1.0  # marks a particle until it is taken out of its bunch


@inline
def column(m: Arrays, place: int, particle: int) -> Any:
    """Where a particle's first coordinate is; the others follow at intervals of `stride`."""
    return m.pool + (place * m.setup.capacity + particle)


@inline
def group_at(m: Arrays, place: int, first: int) -> tuple[Any, int]:
    """The same for the group that starts with that particle, and the interval between its rows."""
    return as_lanes(column(m, place, first)), m.setup.stride // WIDTH


@inline
def read_six(rows: Any, stride: int) -> Coordinates:
    return rows[0], rows[stride], rows[2 * stride], rows[3 * stride], rows[4 * stride], rows[5 * stride]


@inline
def write_six(rows: Any, stride: int, values: Coordinates) -> None:
    rows[0], rows[stride], rows[2 * stride], rows[3 * stride], rows[4 * stride], rows[5 * stride] = values


@inline
def load_group(m: Arrays, place: int, first: int) -> tuple[Coordinates, Lanes]:
    """Coordinates and weights of the group that starts with that particle."""
    rows, stride = group_at(m, place, first)
    return read_six(rows, stride), rows[WEIGHT_ROW * stride]


@inline
def request_group(rows: Any, stride: int) -> None:
    """Fetch a later group from memory while this one is pushed."""
    for row in range(WEIGHT_ROW + 1):
        prefetch(rows + row * stride)


@kernel
def fill_last_group(m: Arrays, place: int) -> None:
    """Pad with weightless copies of the last particle. They go where it goes, so no kernel needs a mask."""
    count, stride = m.bunches[place].count, m.setup.stride
    for spare in range(-count % WIDTH):
        copy = column(m, place, count + spare)
        write_six(copy, stride, read_six(column(m, place, count - 1), stride))
        copy[WEIGHT_ROW * stride] = 0.0


@inline
def bunch_energy(m: Arrays, place: int, kinetic: float) -> float:
    """Joules, from Σ w (γ − 1)."""
    energy: float = kinetic * m.setup.rest_voltage * abs(m.bunches[place].charge)
    return energy


@inline
def allreduce(m: Arrays, sent: Any, received: Any, count: int, operation: int) -> None:
    """Join the ranks' values. On a single rank the two buffers are one. After a failure, MPI is left alone."""
    mpi = m.mpi
    if mpi.size > 1 and m.work.status != MPI_FAILED:
        started = call_wtime(mpi.wtime)
        code = call_allreduce(mpi.allreduce, sent, received, count, mpi.double, operation, mpi.comm)
        m.work.allreduce_time += call_wtime(mpi.wtime) - started
        if code != 0:
            m.work.status, m.work.culprit = MPI_FAILED, code


@inline
def give_up(m: Arrays, status: int) -> None:
    """Make the loop return after this event. The graver reason stays."""
    m.work.status = max(m.work.status, status)
