"""A monitor puts a row of each bunch's moments on record. In a ring it does so on some turns only."""

from math import inf, nan, sqrt
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, binary_exponent, spread, where
from sympim_mpi.kernel.compiler.views import add_four, record_at, set_four
from sympim_mpi.kernel.layout import BUNCH_ROW, StopArrays
from sympim_mpi.kernel.parcels import Parcel, over_the_bunch, points, weights
from sympim_mpi.kernel.points import weighted_sum
from sympim_mpi.kernel.queue import substep_of
from sympim_mpi.kernel.records import integer, numbers_in, plain_record, record
from sympim_mpi.kernel.slices import moments_of
from sympim_mpi.kernel.stops import Room

VALUES = record(
    monitors=integer("in one turn of a ring; 0 if the route does not close"),
    every=integer("turns between further rows, or 0"),
    samples_per_octave=integer("pairs of turns that are recorded while the number of turns doubles; a power of 2"),
)
# The sums are taken about the centre, and along the tilt du/dx of each ellipse, so that they lose no digits.
FRAME = plain_record("x y time ux  uy kinetic tilt_x tilt_y")
MOMENTS = plain_record("weight x y time  ux uy kinetic unused  xx yy tt uxux  uyuy kk xux yuy")
FIRST_PROBE_COLUMN = numbers_in(BUNCH_ROW)


def room(variant: int, modes: int) -> Room:
    return Room(slice_moments=numbers_in(MOMENTS), shares_slices=True, frame=numbers_in(FRAME))


@inline
def _is_sampled(values: Any, turn: int) -> bool:
    """Pairs of successive turns, whose spacing doubles whenever the number of turns has."""
    octaves = binary_exponent(float(turn)) - binary_exponent(float(values.samples_per_octave))
    return bool(turn & ((1 << max(octaves, 1)) - 1) < 2)


@kernel
def is_idle(arrays: StopArrays, stop: Any, passes: int) -> bool:
    values = record_at(arrays.values, stop.values, VALUES)
    if values.monitors == 0:
        return False
    turn = passes // values.monitors
    return not (_is_sampled(values, turn) or (values.every > 0 and (turn + 1) % values.every == 0))


@inline
def _tilt(x: Lanes, u: Lanes, square: Lanes, product: Lanes) -> Lanes:
    """About du/dx, from the means of x, u, x² and x u; −∞ where the particles are too close together to tell."""
    variance = square - x * x
    return where(variance > 1e-10 * square, (product - x * u) / variance, -inf)


@kernel
def locate(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    zero = spread(0.0)
    sums = products = nothing = zero, zero, zero, zero, zero, zero
    for group in range(parcel.groups):
        point = points(parcel, group)
        x, y, _, ux, uy, _ = point
        sums = weighted_sum(sums, weights(parcel, group), point)
        products = weighted_sum(products, weights(parcel, group), (spread(1.0), x * x, x * ux, y * y, y * uy, zero))
    weight, xx, xux, yy, yuy, _ = over_the_bunch(arrays.beam, products)
    is_known, share = weight > 0.0, 1.0 / weight
    x, y, time, ux, uy, kinetic = weighted_sum(nothing, share, over_the_bunch(arrays.beam, sums))
    frame = record_at(arrays.moments, parcel.label.moments + stop.moments, FRAME)
    x, y, time = where(is_known, x, -inf), where(is_known, y, -inf), where(is_known, time, -inf)
    ux, uy, kinetic = where(is_known, ux, -inf), where(is_known, uy, -inf), where(is_known, kinetic, -inf)
    set_four(frame, "x", (x, y, time, ux))
    set_four(frame, "uy", (uy, kinetic, _tilt(x, ux, share * xx, share * xux), _tilt(y, uy, share * yy, share * yuy)))


@inline
def _or_level(tilt: Any) -> Any:
    return where(tilt > -inf, tilt, 0.0)


@kernel
def add_moments(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    frame = record_at(arrays.moments, parcel.label.moments + stop.moments, FRAME)
    centre = frame.x, frame.y, frame.time, frame.ux, frame.uy, frame.kinetic
    tilt_x, tilt_y = _or_level(frame.tilt_x), _or_level(frame.tilt_y)
    weight = with_x = with_y = zero = spread(0.0)
    sums = squares = zero, zero, zero, zero, zero, zero
    for group in range(parcel.groups):
        point = points(parcel, group)
        w = weights(parcel, group)
        x, y, time = point[0] - centre[0], point[1] - centre[1], point[2] - centre[2]
        ux, uy = point[3] - centre[3] - tilt_x * x, point[4] - centre[4] - tilt_y * y
        kinetic = point[5] - centre[5]
        weight += w
        sums = weighted_sum(sums, w, (x, y, time, ux, uy, kinetic))
        squares = weighted_sum(squares, w, (x * x, y * y, time * time, ux * ux, uy * uy, kinetic * kinetic))
        with_x += w * x * ux
        with_y += w * y * uy
    moments = moments_of(arrays, stop, parcel.label.moments, 0, MOMENTS)
    add_four(moments, "weight", (weight, sums[0], sums[1], sums[2]))
    add_four(moments, "ux", (sums[3], sums[4], sums[5], zero))
    add_four(moments, "xx", (squares[0], squares[1], squares[2], squares[3]))
    add_four(moments, "uyuy", (squares[4], squares[5], with_x, with_y))


@inline
def _rms(mean_square: float, mean: float) -> float:
    variance = mean_square - mean * mean
    return 0.0 if variance < 0.0 else sqrt(variance)


@inline
def _emittance(x: float, u: float, xx: float, uu: float, xu: float, tilt: float) -> float:
    """From the means in the tilted frame."""
    xx, uu, xu = xx - x * x, uu - u * u, xu - x * u
    area = xx * uu - xu * xu  # which a tilt does not change
    # The root of round-off would give a bunch on a line an emittance of 1e-8 of σ_x σ_u.
    return sqrt(area) if area > 1e-14 * (area + (xu + tilt * xx) ** 2) and area > 0.0 else 0.0


@kernel
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    """Append the row, with the bunch's currents at the probes since the last monitor."""
    constants, history = arrays.constants, arrays.history
    frame = record_at(arrays.moments, moments + stop.moments, FRAME)
    sums = moments_of(arrays, stop, moments, 0, MOMENTS)
    share = 1.0 / sums.weight if bunch.total and sums.weight else nan
    x, y, time = share * sums.x, share * sums.y, share * sums.time
    ux, uy, kinetic = share * sums.ux, share * sums.uy, share * sums.kinetic
    tilt_x, tilt_y = _or_level(frame.tilt_x), _or_level(frame.tilt_y)

    start = history.buffers.bunch_rows * (FIRST_PROBE_COLUMN + 2 * constants.probes)
    row = record_at(history.bunch_rows, start, BUNCH_ROW)
    row.slot, row.passes = bunch.slot, bunch.passes
    row.charge_C = sums.weight * abs(bunch.charge) if bunch.total else 0.0
    row.x_m, row.y_m = frame.x + x, frame.y + y
    row.px_eV = (frame.ux + (ux + tilt_x * x)) * constants.rest_energy
    row.py_eV = (frame.uy + (uy + tilt_y * y)) * constants.rest_energy
    lag = arrays.route.legs[stop.leg].lag
    row.time_s = constants.delay + bunch.origin * constants.step + (frame.time + time - lag)
    row.kinetic_energy_eV = (frame.kinetic + kinetic) * constants.rest_energy
    row.sigma_x_m, row.sigma_y_m = _rms(share * sums.xx, x), _rms(share * sums.yy, y)
    row.sigma_t_s = _rms(share * sums.tt, time)
    row.energy_spread_eV = _rms(share * sums.kk, kinetic) * constants.rest_energy
    row.emittance_x_m = _emittance(x, ux, share * sums.xx, share * sums.uxux, share * sums.xux, tilt_x)
    row.emittance_y_m = _emittance(y, uy, share * sums.yy, share * sums.uyuy, share * sums.yuy, tilt_y)
    for item in range(2 * constants.probes):
        current = arrays.beam.currents[2 * constants.probes * bunch.place + item]
        history.bunch_rows[start + FIRST_PROBE_COLUMN + item] = current * abs(bunch.charge)

    values, note = record_at(arrays.values, stop.values, VALUES), history.notes[history.buffers.bunch_rows]
    note.substep = substep_of(bunch)
    note.is_sampled = values.monitors > 0 and _is_sampled(values, bunch.passes // values.monitors)
    note.tallies, note.time_sum, note.variance_sum = bunch.tallies, bunch.time_sum, bunch.variance_sum
    history.buffers.bunch_rows += 1
