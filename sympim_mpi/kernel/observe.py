"""The beam and the modes between two steps, when both stand at one time.

The stored state lacks the last half rotation and half kick. They are made here on a copy, so that looking at
a run never changes it.
"""

from sympim_mpi.kernel.compiler.jit import kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, some, total, where
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.layout import (
    HELD,
    HISTORY_COLUMNS,
    LOST_KINETIC,
    LOST_UX,
    LOST_UY,
    SECTION,
    TRANSPORT_CURRENTS,
    Arrays,
)
from sympim_mpi.kernel.losses import book_losses, drop_marked, is_lost
from sympim_mpi.kernel.modes import bring_up_to_date, port_time
from sympim_mpi.kernel.points import at_instant, coast, kinetic_of
from sympim_mpi.kernel.pool import ID_ROW, LOST_ID, allreduce, bunch_energy, fill_last_group, group_at, load_group
from sympim_mpi.kernel.rf.layout import PORT_ROW
from sympim_mpi.kernel.rf.ports import describe_port
from sympim_mpi.kernel.thick.block import Coordinates
from sympim_mpi.kernel.thick.layout import WIDTH
from sympim_mpi.kernel.thick.spans import begin_epoch, find_near
from sympim_mpi.kernel.thick.step import add_potential, kick_by_space_charge

FIRST_MODE_COLUMN = len(HISTORY_COLUMNS)


@kernel
def _synchronised(m: Arrays, place: int, particles: Coordinates) -> tuple[Coordinates, Lanes]:
    """The coordinates with mechanical momenta, and γ − 1."""
    find_near(m, place, m.legs[m.bunches[place].leg].section, particles[2])
    particles = add_potential(m, kick_by_space_charge(m, particles, 0.5), -1.0)
    return particles, kinetic_of(particles[3], particles[4], particles[5])


@kernel
def write_column(m: Arrays, place: int, row: int) -> None:
    """Fill `column` with one coordinate of a bunch, whose momenta are mechanical.

    A bunch that has left is shown as it was then, and one in an arc as it will be when it is due.
    """
    bunch = m.bunches[place]
    leg = m.legs[bunch.leg]
    step = m.state.step if leg.straight and place != m.work.kept else bunch.due
    begin_epoch(m, 2 * m.state.step)
    fill_last_group(m, place)
    for first in range(0, bunch.count, WIDTH):
        particles = load_group(m, place, first)[0]
        if leg.stop == SECTION:
            particles, kinetic = _synchronised(m, place, particles)
            if step < bunch.due:
                particles = coast(m, particles, (step - bunch.due) * m.setup.light_step / (1.0 + kinetic))
        else:
            particles = at_instant(m, particles, leg.position, (step - bunch.origin) * m.setup.step - leg.lag)
        as_lanes(m.column + first)[0] = particles[row]


@kernel
def record_row(m: Arrays) -> None:
    """Append the ledger and the modes' energies to the history."""
    state = m.state
    begin_epoch(m, 2 * state.step)
    m.sums[0] = m.totals[0] = 0.0
    for position in range(m.work.active):
        place = m.active[position]
        for first in range(0, m.bunches[place].count, WIDTH):
            particles, weight = load_group(m, place, first)
            m.sums[0] += bunch_energy(m, place, total(weight * _synchronised(m, place, particles)[1]))
    if m.work.active:
        allreduce(m, m.sums, m.totals, 1, m.mpi.sum)
    row = m.history + m.work.rows * (FIRST_MODE_COLUMN + m.setup.modes + PORT_ROW * m.setup.ports)
    m.work.rows += 1
    dissipated, supplied = 0.0, 0.0
    for number in range(m.setup.cavities):
        bring_up_to_date(m, m.cavities[number])
    for number in range(m.setup.modes):
        index = m.mode_places[number]
        row[FIRST_MODE_COLUMN + number] = 0.5 * (m.present_p[index] ** 2 + m.present_x[index] ** 2)
        dissipated += m.present_dissipated[index]
        supplied += m.present_supplied[index]
    for number in range(m.setup.ports):
        now = port_time(m, m.ports[number], m.work.tick, 0.0)
        describe_port(m, number, now, row + (FIRST_MODE_COLUMN + m.setup.modes + PORT_ROW * number))
    row[0] = m.setup.delay + state.step * m.setup.step
    # A bunch still counts as beam in the step in which it leaves, so a single pass ends with its energy shown.
    row[1] = m.totals[0] + state.waiting_energy + state.leaving
    row[2], row[3], row[4] = state.injected, state.extracted, state.lost_energy
    row[5], row[6], row[7] = dissipated, supplied, state.radiated


@kernel
def note_loads(m: Arrays) -> None:
    """Called once a period, which gives each load's power without the ripple that it has within a period."""
    begin_epoch(m, 2 * m.state.step)
    for number in range(m.setup.cavities):
        cavity, load = m.cavities[number], 0.0
        bring_up_to_date(m, cavity)
        for index in range(cavity.first_mode, cavity.last_mode):
            load += m.present_dissipated[index]
        cavity.load, cavity.period_load = load, load - cavity.load


@kernel
def remove_lost(m: Arrays, place: int) -> None:
    """Take the particles that the latest step has lost out of their bunch, with the momenta that they have now."""
    begin_epoch(m, 2 * m.state.step)
    bunch = m.bunches[place]
    leg = m.legs[bunch.leg]
    for item in range(TRANSPORT_CURRENTS):
        m.sums[item] = 0.0
    for first in range(0, bunch.count, WIDTH):
        (particles, weight), (rows, stride) = load_group(m, place, first), group_at(m, place, first)
        find_near(m, place, leg.section, particles[2])
        lost = is_lost(m, leg, particles) | (rows[ID_ROW * stride] < 0.0)
        if some(lost):
            weight, rows[ID_ROW * stride] = where(lost, weight, 0.0), where(lost, LOST_ID, rows[ID_ROW * stride])
            particles, kinetic = _synchronised(m, place, particles)
            m.sums[LOST_KINETIC] += total(weight * kinetic)
            m.sums[LOST_UX] += total(weight * particles[3])
            m.sums[LOST_UY] += total(weight * particles[4])
    drop_marked(m, place)
    m.sums[HELD] = bunch.count
    allreduce(m, m.sums, m.totals, TRANSPORT_CURRENTS, m.mpi.sum)
    book_losses(m, place)
