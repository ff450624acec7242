"""Running sums of a stored bunch's arrival and of its variance, which the monitors hand on with their rows.

Quantum excitation shakes a bunch's centre by more than a gap in the fill shifts it. The few turns on record would not
average that out, and these sums over many do.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import spread
from sympim_mpi.kernel.compiler.views import add_four, record_at
from sympim_mpi.kernel.layout import StopArrays
from sympim_mpi.kernel.parcels import Parcel, points, weights
from sympim_mpi.kernel.points import TIME
from sympim_mpi.kernel.records import integer, numbers_in, plain_record, real, record
from sympim_mpi.kernel.slices import moments_of
from sympim_mpi.kernel.stops import Room

VALUES = record(
    passes=integer("a bunch is counted once while it passes so many monitors"),
    monitors=integer("in one turn"),
    time=real("s", "the design particle's arrival, from which the sums count"),
)
MOMENTS = plain_record("weight time square unused")


def room(variant: int, modes: int) -> Room:
    return Room(slice_moments=numbers_in(MOMENTS), shares_slices=True)


@inline
def is_idle(arrays: StopArrays, stop: Any, passes: int) -> bool:
    values = record_at(arrays.values, stop.values, VALUES)
    return bool(passes % values.passes >= values.monitors)


@kernel
def add_moments(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    design_time = record_at(arrays.values, stop.values, VALUES).time
    weight = time = square = zero = spread(0.0)
    for group in range(parcel.groups):
        late = points(parcel, group)[TIME] - design_time
        weight += weights(parcel, group)
        time += weights(parcel, group) * late
        square += weights(parcel, group) * late * late
    add_four(moments_of(arrays, stop, parcel.label.moments, 0, MOMENTS), "weight", (weight, time, square, zero))


@kernel
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    sums = moments_of(arrays, stop, moments, 0, MOMENTS)
    if bunch.total and sums.weight:
        centre = sums.time / sums.weight
        bunch.tallies += 1
        bunch.time_sum += centre
        bunch.variance_sum += sums.square / sums.weight - centre * centre
