"""The beam and the modes between two steps, when both stand at one time.

The stored state lacks the last half rotation and half kick. They are made here on a copy, so that looking at
a run never changes it.
"""

from typing import Any

from sympim_mpi.kernel.carrying import write_report
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, some, total, where
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.compiler.views import record_at
from sympim_mpi.kernel.joining import EXTENT_SIZE
from sympim_mpi.kernel.layout import HISTORY_ROW, SECTION, RunArrays
from sympim_mpi.kernel.ledger import balance
from sympim_mpi.kernel.messages import allreduce
from sympim_mpi.kernel.modes import bring_up_to_date, port_time
from sympim_mpi.kernel.parcels import (
    begin_report,
    coordinates_in,
    ids,
    mark_as_lost,
    parcel_of,
    points,
    report_losses,
    weights,
)
from sympim_mpi.kernel.points import at_instant, coast, kinetic_of
from sympim_mpi.kernel.pool import energy_per_kinetic
from sympim_mpi.kernel.queue import occupied_legs
from sympim_mpi.kernel.records import numbers_in
from sympim_mpi.kernel.rf.layout import PORT_ROW
from sympim_mpi.kernel.rf.ports import describe_port
from sympim_mpi.kernel.thick.block import Coordinates
from sympim_mpi.kernel.thick.layout import FieldArrays, Z
from sympim_mpi.kernel.thick.spans import begin_epoch, find_near
from sympim_mpi.kernel.thick.step import add_potential, kick_by_space_charge
from sympim_mpi.kernel.thick.walls import is_lost
from sympim_mpi.kernel.traffic import REPORT_SIZE, book_losses

FIRST_MODE_COLUMN = numbers_in(HISTORY_ROW)


@kernel
def _synchronised(fields: FieldArrays, bunch: Any, leg: Any, particles: Coordinates) -> tuple[Coordinates, Lanes]:
    """The coordinates with mechanical momenta, and γ − 1."""
    find_near(fields, bunch.place, leg.section, particles[Z])
    particles = add_potential(fields, kick_by_space_charge(fields, particles, 0.5), -1.0)
    return particles, kinetic_of(particles[3], particles[4], particles[5])


@kernel
def write_column(run: RunArrays, place: int, row: int) -> None:
    """Fill `column` with one coordinate of a bunch, whose momenta are mechanical.

    A bunch that has left is shown as it was then, and one in an arc as it will be when it is due.
    """
    bunch, constants = run.beam.bunches[place], run.constants
    leg, parcel = run.route.legs[bunch.leg], parcel_of(run.beam, bunch)
    step = run.state.clock if leg.straight and place != run.beam.pool.kept else bunch.due
    begin_epoch(run.fields, 2 * run.state.clock)
    for group in range(parcel.groups):
        particles = points(parcel, group)
        if leg.end == SECTION:
            particles, kinetic = _synchronised(run.fields, bunch, leg, particles)
            if step < bunch.due:
                path = (step - bunch.due) * constants.light_step / (1.0 + kinetic)
                particles = coast(constants.solenoid, particles, path)
        else:
            now = (step - bunch.origin) * constants.step - leg.lag
            particles = at_instant(constants.solenoid, particles, leg.position, now)
        as_lanes(run.column)[group] = particles[row]


@inline
def _stepped_energy(run: RunArrays) -> float:
    """Collective."""
    beam, energy = run.beam, run.message
    energy[0] = 0.0
    for position in range(run.queue.traffic.active):
        bunch = beam.bunches[run.queue.active[position]]
        leg, parcel = run.route.legs[bunch.leg], parcel_of(beam, bunch)
        for group in range(parcel.groups):
            kinetic = _synchronised(run.fields, bunch, leg, coordinates_in(parcel, group))[1]
            energy[0] += total(weights(parcel, group) * kinetic) * energy_per_kinetic(beam, bunch)
    allreduce(run.mpi, energy, min(1, run.queue.traffic.active), run.mpi.sum)
    joined: float = energy[0]
    return joined


@kernel
def record_row(run: RunArrays) -> None:
    """Append the ledger and the modes' energies to the history."""
    modes, counts, ledger, history = run.modes, run.modes.counts, run.ledger, run.history
    begin_epoch(run.fields, 2 * run.state.clock)
    start = history.buffers.rows * (FIRST_MODE_COLUMN + counts.modes + PORT_ROW * counts.ports)
    history.buffers.rows += 1
    row, energies = record_at(history.rows, start, HISTORY_ROW), history.rows + (start + FIRST_MODE_COLUMN)
    row.time_s = run.constants.delay + run.state.clock * run.constants.step
    # A bunch still counts as beam in the step in which it leaves, so a single pass ends with its energy shown.
    waiting = balance(ledger.waiting_energy) if len(occupied_legs(run.queue)) else 0.0
    row.beam_energy_J = _stepped_energy(run) + waiting + balance(ledger.leaving)
    row.injected_energy_J = balance(ledger.injected)
    row.extracted_energy_J = balance(ledger.extracted)
    row.lost_energy_J = balance(ledger.lost_energy)
    row.radiated_energy_J = balance(ledger.radiated)
    row.short_range_energy_J = balance(ledger.to_wakes)
    row.dissipated_energy_J = row.supplied_energy_J = 0.0
    for number in range(counts.cavities):
        bring_up_to_date(modes, modes.cavities[number])
    for number in range(counts.modes):
        mode = modes.indices[number]
        energies[number] = 0.5 * (modes.present_p[mode] ** 2 + modes.present_x[mode] ** 2)
        row.dissipated_energy_J += modes.present_dissipated[mode]
        row.supplied_energy_J += modes.present_supplied[mode]
    for number in range(counts.ports):
        now = port_time(modes, modes.rf.ports[number], modes.epoch.tick, 0.0)
        describe_port(modes.rf, number, now, energies + (counts.modes + PORT_ROW * number))


@kernel
def note_loads(fields: FieldArrays, step: int) -> None:
    """Called once a period, which gives each load's power without the ripple that it has within a period."""
    modes = fields.modes
    begin_epoch(fields, 2 * step)
    for number in range(modes.counts.cavities):
        cavity, load = modes.cavities[number], 0.0
        bring_up_to_date(modes, cavity)
        for mode in range(cavity.first_mode, cavity.last_mode):
            load += modes.present_dissipated[mode]
        cavity.period_load = load - cavity.load
        cavity.load = load


@kernel
def remove_lost(run: RunArrays, bunch: Any) -> None:
    """Take the particles that the latest step has lost out of their bunch, with the momenta that they have now."""
    fields, beam = run.fields, run.beam
    leg, parcel = run.route.legs[bunch.leg], parcel_of(beam, bunch)
    begin_epoch(fields, 2 * run.state.clock)
    begin_report(beam)
    for group in range(parcel.groups):
        particles = coordinates_in(parcel, group)
        find_near(fields, bunch.place, leg.section, particles[Z])
        lost = is_lost(fields, leg, particles) | (ids(parcel, group) < 0.0)
        if some(lost):
            mark_as_lost(parcel, group, lost)
            particles, kinetic = _synchronised(fields, bunch, leg, particles)
            report_losses(parcel.label, where(lost, weights(parcel, group), 0.0), particles[3], particles[4], kinetic)
    write_report(beam, bunch, parcel.label, parcel.currents, 1)
    sums = beam.reports + (bunch.place * beam.pool.report_size + EXTENT_SIZE)
    allreduce(run.mpi, sums, REPORT_SIZE - EXTENT_SIZE, run.mpi.sum)
    book_losses(run, bunch)
