"""The beam and the modes between two steps, when both stand at one time.

The stored state lacks the last half rotation and half kick. They are made here on a copy, so that looking at
a run never changes it.
"""

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, lane, some, sqrt, total, where
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.field_layout import WIDTH
from sympim_mpi.kernel.layout import HISTORY_COLUMNS, Arrays
from sympim_mpi.kernel.modes import bring_up_to_date, one_mode
from sympim_mpi.kernel.pool import ROWS, allreduce, column, fill_last_group, load_group
from sympim_mpi.kernel.push import is_lost
from sympim_mpi.kernel.spans import begin_epoch, find_near
from sympim_mpi.kernel.step import Coordinates, add_potential, kick_by_space_charge

FIRST_MODE_COLUMN = len(HISTORY_COLUMNS)
IMBALANCE = 1.05  # of the fullest rank over the mean, above which particles are shared out again


@kernel
def _synchronised(m: Arrays, place: int, phase: Coordinates) -> tuple[Coordinates, Lanes]:
    """The phase with mechanical momenta, and γ − 1."""
    find_near(m, place, phase[2])
    phase = add_potential(m, kick_by_space_charge(m, phase, 0.5), -1.0)
    square = phase[3] * phase[3] + phase[4] * phase[4] + phase[5] * phase[5]
    return phase, square / (1.0 + sqrt(1.0 + square))


@inline
def bunch_energy(m: Arrays, place: int, kinetic: float) -> float:
    """Joules, from Σ w (γ − 1)."""
    energy: float = kinetic * m.setup.rest_energy * abs(m.bunches[place].charge)
    return energy


@kernel
def write_momenta(m: Arrays, place: int, axis: int) -> None:
    """Fill `momenta` with one component of a bunch's mechanical momenta."""
    begin_epoch(m, 2 * m.state.step)
    for first in range(0, m.bunches[place].count, WIDTH):
        phase, _ = _synchronised(m, place, load_group(m, place, first)[0])
        as_lanes(m.momenta + first)[0] = phase[3 + axis]


@kernel
def record_row(m: Arrays) -> None:
    """Append the ledger and the modes' energies to the history."""
    state = m.state
    begin_epoch(m, 2 * state.step)
    here, in_arcs = 0.0, 0.0
    for position in range(state.flying):
        place = m.order[position]
        if m.bunches[place].due > state.step:
            in_arcs += m.bunches[place].energy
            continue
        for first in range(0, m.bunches[place].count, WIDTH):
            phase, weight = load_group(m, place, first)
            here += bunch_energy(m, place, total(weight * _synchronised(m, place, phase)[1]))
    m.sums[0] = here
    allreduce(m, m.sums, m.totals, 1, m.mpi.sum)
    row = m.history + m.work.rows * (FIRST_MODE_COLUMN + m.setup.modes)
    m.work.rows += 1
    dissipated, supplied = 0.0, 0.0
    for number in range(m.setup.cavities):
        bring_up_to_date(m, m.cavities[number])
    for index in range(m.setup.modes):
        p, x, to_load, from_generator = one_mode(m, m.present, index)
        row[FIRST_MODE_COLUMN + index] = 0.5 * (p * p + x * x)
        dissipated += to_load
        supplied += from_generator
    row[0] = m.setup.delay + state.step * m.setup.step
    # A bunch still counts as beam in the step in which it leaves, so a single pass ends with its energy shown.
    row[1] = m.totals[0] + in_arcs + state.leaving
    row[2], row[3], row[4] = state.injected, state.extracted, state.lost_energy
    row[5], row[6] = dissipated, supplied


@kernel
def note_loads(m: Arrays) -> None:
    """Called once a period, which gives each load's power without the ripple that it has within a period."""
    begin_epoch(m, 2 * m.state.step)
    for number in range(m.setup.cavities):
        cavity, load = m.cavities[number], 0.0
        bring_up_to_date(m, cavity)
        for index in range(cavity.first_mode, cavity.last_mode):
            load += one_mode(m, m.present, index)[2]
        cavity.load, cavity.period_load = load, load - cavity.load


@kernel
def remove_lost(m: Arrays) -> None:
    """Move lost particles from their bunches to the ledger, and note whether the ranks are still even."""
    begin_epoch(m, 2 * m.state.step)
    stride, held = m.setup.stride, 0
    for position in range(m.work.active):
        place = m.active[position]
        bunch, sums = m.bunches[place], m.sums + (1 + 4 * position)
        sums[0], sums[1], sums[2], kept = 0.0, 0.0, 0.0, 0
        for first in range(0, bunch.count, WIDTH):
            phase, weight = load_group(m, place, first)
            find_near(m, place, phase[2])
            lost, members = is_lost(m, phase), min(WIDTH, bunch.count - first)
            if some(lost):
                weight = where(lost, weight, 0.0)
                phase, kinetic = _synchronised(m, place, phase)
                sums[0] += total(weight * kinetic)
                sums[1] += total(weight * phase[3])
                sums[2] += total(weight * phase[4])
            elif kept == first:
                kept += members
                continue
            for member in range(members):
                if not lane(lost, member):
                    source, target = column(m, place, first + member), column(m, place, kept)
                    for row in range(ROWS):
                        target[row * stride] = source[row * stride]
                    kept += 1
        sums[3] = bunch.count - kept
        bunch.count = kept
        held += kept
        fill_last_group(m, place)
    m.sums[0] = held
    allreduce(m, m.sums, m.totals, 1 + 4 * m.work.active, m.mpi.sum)
    for position in range(m.work.active):
        place = m.active[position]
        bunch, totals = m.bunches[place], m.totals + (1 + 4 * position)
        bunch.lost_kinetic += totals[0]
        bunch.lost_ux += totals[1]
        bunch.lost_uy += totals[2]
        m.state.lost_energy += bunch_energy(m, place, totals[0])
        m.state.lost += int(totals[3])
    mean = m.totals[0] / m.mpi.size
    allreduce(m, m.sums, m.totals, 1, m.mpi.max)
    # The evenest deal still leaves a rank up to one particle of each bunch above the mean.
    m.work.unbalanced = m.totals[0] > max(IMBALANCE * mean, mean + m.work.active)
