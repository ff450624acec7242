"""What happens to a bunch as a whole: it is made, is entered in the ledger and a line, is stepped, and leaves."""

from math import floor, inf, isfinite
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, larger, rounded_down, rounded_up, smaller, some
from sympim_mpi.kernel.compiler.native import as_lanes, as_numbers
from sympim_mpi.kernel.compiler.views import lane_at, record_at
from sympim_mpi.kernel.layout import (
    ID_ROW,
    LABEL,
    MONITOR,
    NEVER,
    NONE,
    NOT_FINITE,
    OVERDUE,
    PROFILE_POINT,
    REPORT,
    SECTION,
    SUBSTEP_BITS,
    SUBSTEPS,
    TOO_FEW_SLICES,
    WEIGHT_ROW,
    BeamArrays,
    QueueArrays,
    RunArrays,
)
from sympim_mpi.kernel.ledger import credit, sums_of, with_term
from sympim_mpi.kernel.parcels import coordinates_in, parcel_in_tray, parcel_of, points, set_coordinates_in, set_points
from sympim_mpi.kernel.points import add_solenoid, at_instant, at_plane
from sympim_mpi.kernel.pool import (
    copy_particle,
    energy_per_kinetic,
    fill_last_group,
    free_place,
    read_six,
    take_place,
)
from sympim_mpi.kernel.queue import enqueue, is_before, substep_of
from sympim_mpi.kernel.records import WIDTH, numbers_in

ROUND_OFF = 1e-6  # of a step, by which a bunch may be overdue
REPORT_SIZE, _POINT_SIZE = numbers_in(REPORT), numbers_in(PROFILE_POINT)


@inline
def give_up(state: Any, status: int) -> None:
    """Make the loop return after this event. The graver reason stays."""
    state.status = max(state.status, status)


@inline
def report_of(beam: BeamArrays, bunch: Any) -> Any:
    return record_at(beam.reports, bunch.place * beam.pool.report_size, REPORT)


@inline
def reported_currents(beam: BeamArrays, bunch: Any) -> Any:
    return beam.reports + (bunch.place * beam.pool.report_size + REPORT_SIZE)


@inline
def add_currents(beam: BeamArrays, bunch: Any, currents: Any) -> None:
    for item in range(2 * beam.constants.probes):
        beam.currents[2 * beam.constants.probes * bunch.place + item] += currents[item]


@inline
def clear_currents(beam: BeamArrays, bunch: Any) -> None:
    for item in range(2 * beam.constants.probes):
        beam.currents[2 * beam.constants.probes * bunch.place + item] = 0.0


@inline
def _in_profile(beam: BeamArrays, profile: int, time: Lanes) -> Lanes:
    """The arrival of particles that have those times in the template."""
    source = beam.source
    along = (time - source.profile_start) * source.profile_rate
    number = smaller(larger(rounded_down(along), 0.0), source.profile_points - 2)
    point = record_at(beam.profiles, _POINT_SIZE * (profile * source.profile_points + number), PROFILE_POINT)
    return point.time + (along - number) * point.rise


@kernel
def make_bunch(run: RunArrays) -> int:
    """The next one of the schedule, as a copy of the template. Returns its place."""
    beam, source, constants = run.beam, run.beam.source, run.constants
    planned = beam.schedule[source.next_scheduled]
    source.next_scheduled += 1
    run.state.next_slot = planned.slot + 1
    bunch = beam.bunches[take_place(beam, planned.owner)]
    bunch.slot, bunch.origin, bunch.charge = planned.slot, planned.origin, planned.charge
    bunch.count, bunch.total = planned.count, source.macroparticles
    bunch.leg, bunch.due = source.leg, planned.step
    bunch.fraction = bunch.passes = bunch.inside = 0
    bunch.energy = bunch.lost_kinetic = bunch.lost_ux = bunch.lost_uy = 0.0
    clear_currents(beam, bunch)
    credit(run.ledger.injected, source.kinetic * energy_per_kinetic(beam, bunch))

    template, stride = as_lanes(beam.template + planned.first), source.stride // WIDTH
    parcel = parcel_in_tray(beam) if beam.pool.are_rigid else parcel_of(beam, bunch)
    for group in range(parcel.groups):
        x, y, z, ux, uy, uz = read_six(template + group, stride)
        x, y, time, ux, uy, kinetic = at_plane(
            constants.solenoid, (x + planned.x, y + planned.y, z, ux, uy, uz), 0.0, 0.0
        )
        if source.profiles:
            time = _in_profile(beam, planned.number % source.profiles, time)
        set_points(parcel, group, (x, y, time + planned.delay * constants.step, ux, uy, kinetic))
        for row in (WEIGHT_ROW, ID_ROW):
            parcel.rows[row * parcel.stride + group] = template[row * stride + group]
    if beam.pool.are_rigid:
        copy_particle(as_numbers(beam.tray), WIDTH, beam.particles + bunch.first, beam.pool.stride)
    else:
        fill_last_group(beam, bunch)
    place: int = bunch.place
    return place


@kernel
def book_losses(run: RunArrays, bunch: Any) -> None:
    """Enter those of its joined report in the ledger."""
    report = report_of(run.beam, bunch)
    bunch.total -= int(report.lost)
    bunch.lost_kinetic += report.lost_kinetic
    bunch.lost_ux += report.lost_ux
    bunch.lost_uy += report.lost_uy
    run.state.lost += int(report.lost)
    credit(run.ledger.lost_energy, report.lost_kinetic * energy_per_kinetic(run.beam, bunch))


@kernel
def _wait_for_section(run: RunArrays, bunch: Any) -> None:
    """Turn the bunch's points into its coordinates at the step when its head is about to touch the fields."""
    state, constants = run.state, run.constants
    arrival = bunch.head / constants.step
    if arrival + ROUND_OFF < state.clock - bunch.origin:
        if state.status < OVERDUE:
            state.culprit = bunch.leg
        give_up(state, OVERDUE)
        return
    bunch.due, bunch.fraction = max(state.clock, bunch.origin + floor(arrival)), 0
    bunch.entered = run.route.legs[bunch.leg].position
    now = (bunch.due - bunch.origin) * constants.step
    parcel = parcel_of(run.beam, bunch)
    for group in range(parcel.groups):
        particles = at_instant(constants.solenoid, points(parcel, group), bunch.entered, now)
        set_coordinates_in(parcel, group, add_solenoid(constants.solenoid, particles, 1.0))


@inline
def _substeps_after_origin(leg: Any, head: Any, tail: Any, step: float) -> Any:
    """A monitor waits for the step in which the tail comes, and any other stop for the head's substep."""
    return rounded_up(tail / step) * SUBSTEPS if leg.end == MONITOR else rounded_down(head / step * SUBSTEPS)


@inline
def _substep_at_stop(bunch: Any, leg: Any, after_origin: float) -> int:
    """No real bunch beats a leg's least time. One that did would wait its turn, but be kicked at its true time."""
    return max((bunch.origin << SUBSTEP_BITS) + int(after_origin), substep_of(bunch) + int(leg.least_substeps))


@inline
def _wait_until(queue: QueueArrays, bunch: Any, substep: int) -> None:
    bunch.due, bunch.fraction = substep >> SUBSTEP_BITS, substep & (SUBSTEPS - 1)
    enqueue(queue, bunch)


@kernel
def book_arrival(run: RunArrays, bunch: Any) -> None:
    """Enter a bunch's joined report in the ledger, and put the bunch in the line at the end of its leg."""
    beam, ledger, legs = run.beam, run.ledger, run.route.legs
    report, per_kinetic = report_of(beam, bunch), energy_per_kinetic(beam, bunch)
    bunch.head, bunch.tail = report.head, report.tail
    credit(ledger.waiting_energy, -bunch.energy)
    bunch.energy = report.kinetic * per_kinetic
    credit(ledger.waiting_energy, bunch.energy)
    if report.given != 0.0:
        credit(ledger.injected, report.given * per_kinetic)
    if report.radiated != 0.0:
        credit(ledger.radiated, report.radiated * per_kinetic)
    if report.to_wakes != 0.0:
        credit(ledger.to_wakes, report.to_wakes * per_kinetic)
    if report.lost != 0.0:
        book_losses(run, bunch)
    add_currents(beam, bunch, reported_currents(beam, bunch))

    leg, step = legs[bunch.leg], run.constants.step
    if bunch.total == 0:  # nothing is left of it, which the next monitor puts on record
        while legs[bunch.leg].end != MONITOR:
            bunch.leg += 1
        substep = substep_of(bunch) + 1
    elif not (isfinite(bunch.energy) and abs(bunch.head) + abs(bunch.tail) < step * (NEVER / SUBSTEPS)):
        give_up(run.state, NOT_FINITE)
        return
    elif leg.end == SECTION:
        _wait_for_section(run, bunch)
        substep = substep_of(bunch)
    else:
        if bunch.tail - bunch.head > leg.longest_bunch:
            give_up(run.state, TOO_FEW_SLICES)
        substep = _substep_at_stop(bunch, leg, _substeps_after_origin(leg, bunch.head, bunch.tail, step))
    _wait_until(run.queue, bunch, substep)


@inline
def book_plain_arrivals(run: RunArrays, line: Any, leg: Any, label: Any) -> bool:
    """The same for the rigid bunches that a line has gathered, from their label; unless one needs more than that."""
    beam, ledger, step = run.beam, run.ledger, run.constants.step
    is_plain = (abs(label.kinetic) < inf) & (abs(label.head) < 0.5 * step * (NEVER / SUBSTEPS)) & (label.lost <= 0.0)
    if run.constants.probes or some(~is_plain) or some(abs(label.given) + abs(label.to_wakes) > 0.0):
        return False
    per_kinetic = run.constants.rest_voltage * abs(label.charge)
    label.kinetic *= per_kinetic
    label.radiated *= per_kinetic
    label.last_arrival = _substeps_after_origin(leg, label.head, label.head, step)
    waiting, radiated = sums_of(ledger.waiting_energy), sums_of(ledger.radiated)
    for lane in range(line.gathered):
        bunch, report = beam.bunches[line.group[lane]], lane_at(beam.label, lane, LABEL)
        waiting = with_term(with_term(waiting, -bunch.energy), report.kinetic)
        radiated = with_term(radiated, report.radiated)
        bunch.head = bunch.tail = report.head
        bunch.energy = report.kinetic
        _wait_until(run.queue, bunch, _substep_at_stop(bunch, leg, report.last_arrival))
    ledger.waiting_energy.total, ledger.waiting_energy.rest = waiting
    ledger.radiated.total, ledger.radiated.rest = radiated
    return True


@inline
def enter_section(queue: QueueArrays, ledger: Any, bunch: Any) -> None:
    """List a bunch among those that are stepped, oldest first, so that sums have one order however it got there."""
    active, position = queue.active, queue.traffic.active
    while position > 0 and queue.beam.bunches[active[position - 1]].slot > bunch.slot:
        active[position] = active[position - 1]
        position -= 1
    active[position] = bunch.place
    queue.traffic.active += 1
    bunch.inside = 1
    credit(ledger.waiting_energy, -bunch.energy)


@kernel
def leave_section(beam: BeamArrays, bunch: Any, step: int, plane: float) -> None:
    """Turn a bunch's coordinates at that step into its points at that plane."""
    bunch.inside = 0
    bunch.energy = 0.0  # it does not count as waiting yet
    bunch.due, bunch.fraction = step, 0
    now, solenoid = (step - bunch.origin) * beam.constants.step, beam.constants.solenoid
    parcel = parcel_of(beam, bunch)
    for group in range(parcel.groups):
        mechanical = add_solenoid(solenoid, coordinates_in(parcel, group), -1.0)
        set_points(parcel, group, at_plane(solenoid, mechanical, now, plane))


@inline
def leave_route(run: RunArrays, bunch: Any) -> None:
    """The particles of the last bunch to leave are kept, and the other's place is freed."""
    beam, kept = run.beam, run.beam.pool.kept
    credit(run.ledger.waiting_energy, -bunch.energy)
    credit(run.ledger.leaving, bunch.energy)
    latest = beam.bunches[bunch.place if kept == NONE else kept]
    if is_before(substep_of(bunch), bunch.slot, substep_of(latest), latest.slot):
        kept = bunch.place
    else:
        beam.pool.kept = bunch.place
    if kept != NONE:
        free_place(beam, kept)
