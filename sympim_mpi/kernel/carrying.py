"""What a rank does with the particles that it holds of a bunch: kick, transport, report, and sum the moments."""

from math import inf
from typing import Any

from scipy.constants import c

from sympim_mpi.kernel import dispatch
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import (
    highest,
    lane_numbers,
    larger,
    lowest,
    smaller,
    some,
    spread,
    sqrt,
    total,
    where,
)
from sympim_mpi.kernel.compiler.native import as_lanes, as_numbers, prefetch
from sympim_mpi.kernel.compiler.views import lane_at, lanes_at, record_at, set_four
from sympim_mpi.kernel.elements import AT_REST, headroom, lose_stopped, transport
from sympim_mpi.kernel.layout import (
    LABEL,
    PARTICLE_ROWS,
    SECTION,
    SPLIT,
    BeamArrays,
    RunArrays,
    StopArrays,
)
from sympim_mpi.kernel.parcels import (
    LABEL_SIZE,
    Parcel,
    begin_report,
    ids,
    parcel_in_tray,
    parcel_of,
    part_of,
    points,
    weights,
)
from sympim_mpi.kernel.points import uz_squared
from sympim_mpi.kernel.pool import copy_particle, drop_marked
from sympim_mpi.kernel.records import WIDTH, plain_record
from sympim_mpi.kernel.slices import count_slices
from sympim_mpi.kernel.traffic import (
    book_arrival,
    book_plain_arrivals,
    report_of,
    reported_currents,
)

BLOCK = 16  # groups that take a leg's elements together, and so stay in the first cache
_FOUR = plain_record("first second third fourth")


@inline
def moments_start(beam: BeamArrays, place: int) -> int:
    start: int = place * beam.pool.moment_room
    return start


@kernel
def _ask_stops(arrays: StopArrays, leg: Any, passes: int) -> None:
    """Which of them ignore the bunches that have passed so many monitors. One that sums no moments always does."""
    leg.asked_passes, leg.is_silent = passes + 1, 1
    for number in range(leg.first_stop, leg.last_stop):
        stop = arrays.stops[number]
        stop.is_idle = stop.slice_size == 0 or dispatch.is_idle(arrays, stop, passes)
        leg.is_silent &= stop.is_idle


@inline
def leg_ignores(arrays: StopArrays, leg: Any, bunch: Any) -> bool:
    """Whether all stops of a leg ignore a bunch. One that has lost all its particles is put on record in any case."""
    if leg.asked_passes != bunch.passes + 1:
        _ask_stops(arrays, leg, bunch.passes)
    return bool(leg.is_silent and bunch.total)


@inline
def stop_ignores(arrays: StopArrays, stop: Any, bunch: Any) -> bool:
    """The same for one stop."""
    all_silent = leg_ignores(arrays, arrays.route.legs[stop.leg], bunch)
    return bool(all_silent or stop.slice_size == 0 or (stop.is_idle and bunch.total))


# One parcel


@inline
def _note_plain_arrival(parcel: Parcel) -> bool:
    """As `_note_arrival`, at the end of a leg without a section. Returns False if a particle has stopped."""
    label = parcel.label
    first, last, energy = label.first_arrival, label.last_arrival, label.kinetic
    least, check = spread(inf), spread(0.0)
    for group in range(parcel.groups):
        point = points(parcel, group)
        x, y, time, _, _, kinetic = point
        first, last = smaller(time, first), larger(time, last)
        least = smaller(headroom(point), least)
        energy += weights(parcel, group) * kinetic
        check += x + y + time
    if some(least < AT_REST):
        return False
    label.first_arrival, label.last_arrival, label.kinetic = first, last, energy + 0.0 * check
    return True


@kernel
def _note_arrival(leg: Any, parcel: Parcel) -> None:
    """Report when the first particle touches the stop, when the last is there, and the energy that arrives."""
    lose_stopped(parcel)
    label = parcel.label
    for group in range(parcel.groups):
        point = points(parcel, group)
        x, y, time, _, _, kinetic = point
        touch = time - leg.lead_in * (1.0 + kinetic) / (c * sqrt(uz_squared(point)))
        is_lost = ids(parcel, group) < 0.0
        label.first_arrival = smaller(where(is_lost, inf, touch), label.first_arrival)
        label.last_arrival = larger(where(is_lost, -inf, time), label.last_arrival)
        label.kinetic += weights(parcel, group) * kinetic
        label.kinetic += 0.0 * (x + y + touch)  # so that what is not finite shows


@inline
def _fetch_next(block: Parcel) -> None:
    """Have the pool's following block brought into the cache meanwhile."""
    for row in range(PARTICLE_ROWS):
        for group in range(BLOCK, BLOCK + block.groups):
            prefetch(block.rows + (row * block.stride + group))


@kernel
def _carry(arrays: StopArrays, departure: Any, parcel: Parcel) -> None:
    """Kick a parcel at the end of a leg, and take it along the next."""
    leg = arrays.route.legs[departure.following]
    begin_report(arrays.beam)
    for first in range(0, parcel.groups, BLOCK):
        block = part_of(parcel, first, BLOCK)
        if not arrays.beam.pool.are_rigid:
            _fetch_next(block)
        for stop in range(departure.first_stop, departure.last_stop):
            dispatch.kick(arrays, arrays.stops[stop], block)
        transport(arrays.route, leg.first_element, leg.last_element, block)
        if leg.end == SECTION or some(block.label.lost > 0.0) or not _note_plain_arrival(block):
            _note_arrival(leg, block)


@inline
def write_report(beam: BeamArrays, bunch: Any, label: Any, currents: Any, stride: int) -> None:
    """From the label of a bunch's own parcel, or from its lane of the label of a group."""
    report = report_of(beam, bunch)
    report.head, report.tail = lowest(label.first_arrival), highest(label.last_arrival)
    report.kinetic, report.radiated, report.given = total(label.kinetic), total(label.radiated), total(label.given)
    report.to_wakes = total(label.to_wakes)
    report.lost = report.lost_kinetic = report.lost_ux = report.lost_uy = 0.0
    if total(label.lost) > 0.0:
        report.lost, report.lost_kinetic = drop_marked(beam, bunch), total(label.lost_kinetic)
        report.lost_ux, report.lost_uy = total(label.lost_ux), total(label.lost_uy)
    for item in range(2 * beam.constants.probes):
        reported_currents(beam, bunch)[item] = total(currents[item * stride])


# One bunch of many particles


@inline
def _label_parcel(beam: BeamArrays, bunch: Any) -> Parcel:
    parcel = parcel_of(beam, bunch)
    label = parcel.label
    label.slot, label.passes, label.charge = spread(bunch.slot), spread(bunch.passes), spread(bunch.charge)
    label.due, label.origin = spread(bunch.due), spread(bunch.origin)
    label.head, label.tail = spread(bunch.head), spread(bunch.tail)
    label.moments, label.kicks = spread(moments_start(beam, bunch.place)), spread(0.0)
    return parcel


@kernel
def sum_moments(arrays: StopArrays, bunch: Any, locates: bool, adds: bool) -> None:
    """Of this rank's part of a bunch, at the stops for which it waits."""
    leg, start = arrays.route.legs[bunch.leg], moments_start(arrays.beam, bunch.place)
    parcel = _label_parcel(arrays.beam, bunch)
    for number in range(leg.first_stop, leg.last_stop):
        stop = arrays.stops[number]
        if stop_ignores(arrays, stop, bunch):
            continue
        if locates:
            dispatch.locate(arrays, stop, parcel)
        if adds:
            # Whole groups of slices, since some stops read them so.
            count = min(stop.slice_room, (int(count_slices(stop, bunch.tail - bunch.head)) + WIDTH - 1) & -WIDTH)
            slices = as_lanes(arrays.moments + (start + stop.totals))
            for group in range((stop.totals_size + count * stop.slice_size + WIDTH - 1) // WIDTH):
                slices[group] = spread(0.0)
            dispatch.add_moments(arrays, stop, parcel)


@kernel
def condense(arrays: StopArrays, bunch: Any) -> None:
    leg = arrays.route.legs[bunch.leg]
    for number in range(leg.first_stop, leg.last_stop):
        dispatch.condense(arrays, arrays.stops[number], bunch, moments_start(arrays.beam, bunch.place))


@inline
def send_alone(arrays: StopArrays, bunch: Any, departure: Any, moves: bool) -> None:
    beam = arrays.beam
    if bunch.owner != SPLIT and bunch.owner != beam.mpi.rank:
        return
    report = report_of(beam, bunch)
    if moves:
        parcel = _label_parcel(beam, bunch)
        _carry(arrays, departure, parcel)
        write_report(beam, bunch, parcel.label, parcel.currents, 1)
        bunch.head, bunch.tail = report.head, report.tail
    else:
        report.head, report.tail = bunch.head, bunch.tail
    sum_moments(arrays, bunch, True, bunch.owner != SPLIT)
    if bunch.owner != SPLIT:
        condense(arrays, bunch)


# Rigid bunches, of one particle each. No rank needs another for these.


@inline
def _label_lanes(beam: BeamArrays, line: Any) -> bool:
    """Lanes beyond the group's bunches repeat its last. Returns whether the bunches fill neighbouring columns."""
    count, first = line.gathered, beam.bunches[line.group[0]].first
    are_neighbours = count == WIDTH
    for lane in range(WIDTH):
        bunch, label = beam.bunches[line.group[min(lane, count - 1)]], lane_at(beam.label, lane, LABEL)
        label.slot, label.passes, label.charge = bunch.slot, bunch.passes, bunch.charge
        label.due, label.origin, label.head = bunch.due, bunch.origin, bunch.head
        label.moments = bunch.place
        are_neighbours &= bunch.first == first + lane
    labels = lanes_at(beam.label, LABEL)
    labels.tail = labels.head
    labels.kicks = labels.moments * beam.pool.kick_room
    labels.moments = where(lane_numbers() < count, labels.moments, beam.pool.places) * beam.pool.moment_room
    beam.pool.lanes_taken = count
    return bool(are_neighbours)


@inline
def _sum_lanes(arrays: StopArrays, line: Any, parcel: Parcel) -> None:
    beam, zero = arrays.beam, spread(0.0)
    leg = arrays.route.legs[beam.bunches[line.group[0]].leg]
    all_silent = True
    for lane in range(line.gathered):
        all_silent &= leg_ignores(arrays, leg, beam.bunches[line.group[lane]])
    if all_silent:
        return
    for number in range(leg.first_stop, leg.last_stop):
        stop = arrays.stops[number]
        dispatch.locate(arrays, stop, parcel)
        for first in range(stop.totals, stop.slices + stop.slice_size, 4):
            set_four(record_at(arrays.moments, parcel.label.moments + first, _FOUR), "first", (zero, zero, zero, zero))
        dispatch.add_moments(arrays, stop, parcel)


@kernel
def send_together(run: RunArrays, line: Any, departure: Any, moves: bool) -> None:
    """The group of bunches that a line has gathered, each in one lane."""
    arrays, beam, stride = run.stops, run.beam, run.beam.pool.stride
    parcel, tray = parcel_in_tray(beam), as_numbers(beam.tray)
    is_in_pool = _label_lanes(beam, line)
    if is_in_pool:
        rows = as_lanes(beam.particles + beam.bunches[line.group[0]].first)
        parcel = Parcel(rows, stride // WIDTH, parcel.groups, parcel.label, parcel.currents)
    else:
        for lane in range(WIDTH):
            column = beam.bunches[line.group[min(lane, line.gathered - 1)]].first
            copy_particle(beam.particles + column, stride, tray + lane, WIDTH)
    if moves:
        _carry(arrays, departure, parcel)
        parcel.label.head = parcel.label.tail = parcel.label.first_arrival
    _sum_lanes(arrays, line, parcel)
    if moves and not is_in_pool:
        for lane in range(line.gathered):
            copy_particle(tray + lane, WIDTH, beam.particles + beam.bunches[line.group[lane]].first, stride)
    if moves and not book_plain_arrivals(run, line, run.route.legs[departure.following], parcel.label):
        for lane in range(line.gathered):
            bunch, currents = beam.bunches[line.group[lane]], as_numbers(beam.label + LABEL_SIZE) + lane
            write_report(beam, bunch, lane_at(beam.label, lane, LABEL), currents, WIDTH)
            book_arrival(run, bunch)
    line.gathered = 0
