"""A bunch-by-bunch feedback. It sees a bunch's centre alone, and gives every particle the same kick:

point −= G (centre − design)
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import kernel
from sympim_mpi.kernel.compiler.lanes import spread
from sympim_mpi.kernel.compiler.views import add_four
from sympim_mpi.kernel.layout import StopArrays
from sympim_mpi.kernel.parcels import Parcel, points, set_points, weights
from sympim_mpi.kernel.points import matrix_times, subtracted, weighted_sum
from sympim_mpi.kernel.records import numbers_in, plain_record
from sympim_mpi.kernel.slices import kick_of, moments_of
from sympim_mpi.kernel.stops import Room

VALUES = plain_record("x y time ux uy kinetic")  # of the design particle; the rows of G follow
MOMENTS = KICK = plain_record("x y time ux  uy kinetic weight unused")
_MATRIX = numbers_in(VALUES)


def room(variant: int, modes: int) -> Room:
    return Room(slice_moments=numbers_in(MOMENTS), slice_kick=numbers_in(KICK))


@kernel
def add_moments(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    weight = zero = spread(0.0)
    sums = zero, zero, zero, zero, zero, zero
    for group in range(parcel.groups):
        apart = subtracted(points(parcel, group), arrays.values + stop.values)
        sums = weighted_sum(sums, weights(parcel, group), apart)
        weight += weights(parcel, group)
    moments = moments_of(arrays, stop, parcel.label.moments, 0, MOMENTS)
    add_four(moments, "x", (sums[0], sums[1], sums[2], sums[3]))
    add_four(moments, "uy", (sums[4], sums[5], weight, zero))


@kernel
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    if bunch.count:
        sums, taken = moments_of(arrays, stop, moments, 0, MOMENTS), kick_of(arrays, stop, kicks, 0, KICK)
        share = 1.0 / sums.weight if sums.weight else 0.0
        centre = (
            share * sums.x,
            share * sums.y,
            share * sums.time,
            share * sums.ux,
            share * sums.uy,
            share * sums.kinetic,
        )
        gains = arrays.values + (stop.values + _MATRIX)
        taken.x, taken.y, taken.time, taken.ux, taken.uy, taken.kinetic = matrix_times(gains, centre)


@kernel
def kick(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    taken = kick_of(arrays, stop, parcel.label.kicks, 0, KICK)
    change = taken.x, taken.y, taken.time, taken.ux, taken.uy, taken.kinetic
    for group in range(parcel.groups):
        set_points(parcel, group, subtracted(points(parcel, group), change))
        parcel.label.given -= weights(parcel, group) * change[5]
