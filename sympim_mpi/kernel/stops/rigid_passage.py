"""The passage of passage.py, for bunches of one particle and couplings that depend on x and y alone.

Such a bunch is its own sum, and no other rank needs to know of it. So all happens in the kick, for the eight bunches of
a parcel at once. Only one leg may end in the cavity, since the parcels of two would not be in order.
"""

from typing import Any

from scipy.constants import c

from sympim_mpi.kernel import recurrence
from sympim_mpi.kernel.compiler.jit import kernel
from sympim_mpi.kernel.compiler.lanes import highest, lane_numbers, spread, where
from sympim_mpi.kernel.compiler.views import lane_at, record_at
from sympim_mpi.kernel.layout import StopArrays
from sympim_mpi.kernel.modes import advance_modes
from sympim_mpi.kernel.parcels import Parcel, points, set_points, weights
from sympim_mpi.kernel.recurrence import (
    ARRIVALS,
    BunchRun,
    arrivals_in,
    begin_run,
    first_event,
    met_in,
    take_mode,
    wake_in,
)
from sympim_mpi.kernel.stops import Room, passage
from sympim_mpi.kernel.stops.passage import VALUES


def room(variant: int, modes: int) -> Room:
    return Room(scratch=recurrence.SCRATCH)


@kernel
def kick(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    modes, label, count = arrays.modes, parcel.label, arrays.beam.pool.lanes_taken
    reference = record_at(arrays.values, stop.values, VALUES)
    cavity = modes.cavities[reference.cavity]
    arrivals, wake, met = arrivals_in(arrays.scratch), wake_in(arrays.scratch), met_in(arrays.scratch)
    arrivals.tick = 2.0 * label.due
    arrivals.first = arrivals.last = label.head - (label.due - label.origin) * arrays.constants.step
    x, y, time, ux, uy, kinetic = points(parcel, 0)
    dx, dy, weight = x - reference.x, y - reference.y, weights(parcel, 0)
    response = -arrays.constants.rest_voltage * abs(label.charge) * weight  # −N mc²

    gain = dux = duy = spread(0.0)
    begin = 0
    while begin < count:
        end = first_event(modes, cavity, arrivals.tick, arrivals.first, begin, count)
        if end == begin:
            arrival = lane_at(arrays.scratch, begin, ARRIVALS)
            advance_modes(modes, cavity, int(arrival.tick), arrival.first, True)
            end = first_event(modes, cavity, arrivals.tick, arrivals.first, begin + 1, count)
        run, is_in_run = BunchRun(arrays.scratch, begin, end, True), (lane_numbers() >= begin) & (lane_numbers() < end)
        begin_run(cavity, run)
        for mode in range(cavity.first_mode, cavity.last_mode):
            g = passage.coupling_of_mode(arrays, stop, mode - cavity.first_mode)
            real = g.real + g.real_x * dx + g.real_y * dy
            imaginary = g.imaginary + g.imaginary_x * dx + g.imaginary_y * dy
            wake.left_p = wake.work_p = response * real
            wake.left_x = wake.work_x = -response * imaginary
            take_mode(modes, mode, run)
            half = 0.5 * modes.loaded[mode]
            met_p = where(is_in_run, met.free_p + met.steady_p + half * wake.left_p, 0.0)
            met_x = where(is_in_run, met.free_x + met.steady_x + half * wake.left_x, 0.0)
            gain += real * met_p - imaginary * met_x
            dux -= c * modes.per_omega[mode] * (g.real_x * met_x + g.imaginary_x * met_p)
            duy -= c * modes.per_omega[mode] * (g.real_y * met_x + g.imaginary_y * met_p)
        begin = end
    set_points(parcel, 0, (x, y, time, ux + dux, uy + duy, kinetic + gain))
    weight, energy = where(lane_numbers() < count, weight, 0.0), kinetic - reference.kinetic + 0.5 * gain
    passage.note_range(reference, cavity, highest(weight * (dx * dx + dy * dy)), highest(weight * energy * energy))
