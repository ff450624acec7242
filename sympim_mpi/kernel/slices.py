"""How every stop cuts a bunch into slices of equal length in arrival time, and where it keeps their figures."""

from typing import Any, NamedTuple

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes, larger, rounded_down, rounded_up, smaller, where
from sympim_mpi.kernel.compiler.views import record_at
from sympim_mpi.kernel.layout import StopArrays

FINEST_SLICE = 1e-3  # of the longest slice that resolves a stop; particles closer than this arrive together


class Slicing(NamedTuple):
    rate: Lanes  # 1/s, one over a slice's length
    last: Lanes  # the number of the last slice


@inline
def count_slices(stop: Any, duration: Any) -> Any:
    """For a bunch that takes that long to arrive; as a float."""
    needed = duration * stop.slice_rate
    wanted = larger(needed, smaller(needed * (1.0 / FINEST_SLICE), stop.usual_slices))
    return smaller(larger(rounded_up(wanted), 1.0), stop.slice_room)


@inline
def slicing_of(stop: Any, label: Any) -> Slicing:
    duration = label.tail - label.head
    count = count_slices(stop, duration)
    return Slicing(where(count > 1.0, count / duration, 0.0), count - 1.0)


@inline
def slice_at(slicing: Slicing, delay: Lanes) -> Lanes:
    """The slice of the particles that arrive that long after the head."""
    return smaller(larger(rounded_down(delay * slicing.rate), 0.0), slicing.last)


@inline
def moments_of(arrays: StopArrays, stop: Any, start: Any, number: Any, dtype: Any) -> Any:
    """Those of one slice, or of one in each lane, of the bunch whose moments start there."""
    return record_at(arrays.moments, (start + stop.slices) + number * stop.slice_size, dtype)


@inline
def kick_of(arrays: StopArrays, stop: Any, start: Any, number: Any, dtype: Any) -> Any:
    """The same for the kicks."""
    return record_at(arrays.kicks, (start + stop.kicks) + number * stop.kick_size, dtype)
