"""How the ranks join what they have found."""

from typing import Any

import numpy as np

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import binary_exponent, from_bits, rounded
from sympim_mpi.kernel.compiler.native import call_allreduce, call_wtime
from sympim_mpi.kernel.layout import BINS

_BIN_BITS = 40  # which leaves 13 bits to carry into, for 8,192 ranks


@kernel
def allreduce(mpi: Any, numbers: Any, count: int, operation: int) -> None:
    """Join the ranks' numbers, in place. After a failure, MPI is left alone."""
    if mpi.size > 1 and count > 0 and mpi.error == 0:
        started = call_wtime(mpi.wtime)
        mpi.error = call_allreduce(mpi.allreduce, mpi.in_place, numbers, count, mpi.double, operation, mpi.comm)
        mpi.time += call_wtime(mpi.wtime) - started
        mpi.calls += 1
        mpi.numbers += count


@inline
def write_in_bins(bins: Any, value: float) -> None:
    """Cut a number into parts whose sums over the ranks are exact.

    MPI adds three or more ranks in an order that may depend on the message's length, and so on where a batch was cut.
    Each part is a whole multiple of a power 2^(40n), and goes into the bin n mod 3.
    """
    highest = max(3, binary_exponent(value) // _BIN_BITS)
    for number in range(highest, highest - BINS, -1):
        unit = from_bits(np.uint64(_BIN_BITS * number) << np.uint64(52))
        part = unit * rounded(value / unit)
        bins[number % BINS] = part
        value -= part


@inline
def read_from_bins(bins: Any) -> float:
    value: float = bins[0] + bins[1] + bins[2]
    return value
