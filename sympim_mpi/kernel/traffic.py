"""Who is where when: bunches are made when due, measured at the exit, sent round arcs, and dropped."""

from math import cos, floor, inf, isfinite, sin, sqrt
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.layout import (
    ARC_SHORT,
    BUNCH_COLUMNS,
    MOMENTS,
    NEVER,
    NOT_FINITE,
    PAUSED,
    POOL_FULL,
    SCHEDULE_EMPTY,
    Arrays,
)
from sympim_mpi.kernel.observe import bunch_energy, note_loads
from sympim_mpi.kernel.pool import WEIGHT_ROW, allreduce, column, fill_last_group, read_coordinates, write_coordinates
from sympim_mpi.kernel.step import Coordinates

FIRST_PROBE_COLUMN = len(BUNCH_COLUMNS)


@kernel
def _coast(m: Arrays, phase: Coordinates, path: float) -> Coordinates:
    """Move with no cavity's field for path = c Δt/γ, on a helix in a solenoid. Momenta are mechanical."""
    x, y, z, ux, uy, uz = phase
    half_angle = m.setup.solenoid * path
    if half_angle == 0.0:
        return x + path * ux, y + path * uy, z + path * uz, ux, uy, uz
    turn = complex(cos(half_angle), -sin(half_angle))
    middle = complex(ux, uy) * turn
    chord, end = middle * (path * sin(half_angle) / half_angle), middle * turn
    return x + chord.real, y + chord.imag, z + path * uz, end.real, end.imag, uz


@inline
def _add_solenoid(m: Arrays, phase: Coordinates, sign: float) -> Coordinates:
    x, y, z, ux, uy, uz = phase
    return x, y, z, ux - sign * m.setup.solenoid * y, uy + sign * m.setup.solenoid * x, uz


@inline
def _square(phase: Coordinates) -> float:
    square: float = phase[3] * phase[3] + phase[4] * phase[4] + phase[5] * phase[5]
    return square


@kernel
def _launch(m: Arrays, phase: Coordinates, steps: float) -> Coordinates:
    """The stored form of a particle that will have these coordinates after that many steps."""
    return _add_solenoid(m, _coast(m, phase, -steps * m.setup.light_step / sqrt(1.0 + _square(phase))), 1.0)


@kernel
def _at_exit(m: Arrays, particle: Any) -> tuple[Coordinates, float, float]:
    """A particle at the exit plane; how many steps ago it was there; and γ − 1."""
    phase = _add_solenoid(m, read_coordinates(particle, m.setup.stride), -1.0)
    gamma = sqrt(1.0 + _square(phase))
    path = (phase[2] - m.setup.exit) / phase[5]
    return _coast(m, phase, -path), path * gamma / m.setup.light_step, _square(phase) / (1.0 + gamma)


@kernel
def list_active(m: Arrays) -> None:
    """List the bunches that are not in an arc, and find when the next of the others is due."""
    m.work.active, m.work.next_return = 0, NEVER
    for position in range(m.state.flying):
        place = m.order[position]
        if m.bunches[place].due <= m.state.step:
            m.active[m.work.active] = place
            m.work.active += 1
        else:
            m.work.next_return = min(m.work.next_return, m.bunches[place].due)


@kernel
def admit(m: Arrays) -> int:
    """Bring in the bunches that are due at this step, from the arcs and from the source."""
    setup, state = m.setup, m.state
    if m.work.next_return <= state.step:
        list_active(m)
    while m.work.next_scheduled < setup.scheduled:
        planned = m.schedule[m.work.next_scheduled]
        if planned.step > state.step:
            return PAUSED
        if state.flying + (state.kept >= 0) == setup.slots:
            return POOL_FULL
        place = m.order[state.flying]
        bunch = m.bunches[place]
        bunch.slot, bunch.lap, bunch.origin, bunch.due = planned.slot, 0, planned.origin, state.step
        bunch.count, bunch.charge = setup.template_count, planned.charge
        bunch.energy, bunch.lost_kinetic, bunch.lost_ux, bunch.lost_uy = 0.0, 0.0, 0.0, 0.0
        for item in range(2 * setup.probes):
            m.currents[2 * setup.probes * place + item] = 0.0
        for number in range(bunch.count):
            source, particle = m.template + number, column(m, place, number)
            x, y, z, ux, uy, uz = read_coordinates(source, setup.template_stride)
            phase = x + planned.x, y + planned.y, z, ux, uy, uz
            write_coordinates(particle, setup.stride, _launch(m, phase, planned.origin - state.step + planned.delay))
            for row in (WEIGHT_ROW, WEIGHT_ROW + 1):
                particle[row * setup.stride] = source[row * setup.template_stride]
        fill_last_group(m, place)
        state.injected += bunch_energy(m, place, setup.template_energy)
        if setup.continuous:
            note_loads(m)
        state.flying += 1
        state.next_slot = planned.slot + 1
        m.work.next_scheduled += 1
        m.active[m.work.active] = place
        m.work.active += 1
    return SCHEDULE_EMPTY


@kernel
def _measure(m: Arrays, place: int) -> tuple[float, float]:
    """Append a row of the bunch's moments at the exit plane. Returns Σ w, and its energy in J."""
    setup, bunch = m.setup, m.bunches[place]
    sums, totals, means = m.sums, m.totals, m.six
    for item in range(6):
        means[item] = 0.0
    # Means of x, y, u_x, u_y, time and energy come first, so that the spreads about them lose no digits.
    weight = kinetic = 0.0
    for about_means in (False, True):
        for item in range(MOMENTS):
            sums[item] = 0.0
        for number in range(bunch.count):
            particle = column(m, place, number)
            phase, ago, energy = _at_exit(m, particle)
            w = particle[WEIGHT_ROW * setup.stride]
            values = phase[0], phase[1], phase[3], phase[4], -ago, energy
            for item in range(6):
                sums[item] += w * (values[item] - means[item])
                sums[6 + item] += w * (values[item] - means[item]) ** 2
            for item in range(2):
                sums[12 + item] += w * (values[item] - means[item]) * (values[item + 2] - means[item + 2])
            sums[14] += w
        allreduce(m, sums, totals, MOMENTS, m.mpi.sum)
        if not about_means:
            weight, kinetic = totals[14], totals[5]
            for item in range(6):
                means[item] = totals[item] / weight
    row = m.bunch_history + m.work.bunch_rows * (FIRST_PROBE_COLUMN + 2 * setup.probes)
    m.work.bunch_rows += 1
    row[0], row[1], row[2] = bunch.slot, bunch.lap, weight * abs(bunch.charge)
    row[3], row[4], row[5], row[6] = (
        means[0],
        means[1],
        means[2] * setup.rest_energy,
        means[3] * setup.rest_energy,
    )
    row[7], row[8] = setup.delay + (m.state.step + means[4]) * setup.step, means[5] * setup.rest_energy
    row[11], row[12] = sqrt(totals[10] / weight) * setup.step, sqrt(totals[11] / weight) * setup.rest_energy
    for item in range(2):
        row[9 + item] = sqrt(totals[6 + item] / weight)
        product = totals[6 + item] * totals[8 + item]
        area = product - totals[12 + item] ** 2
        # The root of round-off would give a bunch on a line an emittance of 1e-8 of σ_x σ_u.
        row[13 + item] = sqrt(area) / weight if area > 1e-14 * product else 0.0
    for item in range(2 * setup.probes):
        row[FIRST_PROBE_COLUMN + item] = m.currents[2 * setup.probes * place + item] * abs(bunch.charge)
        m.currents[2 * setup.probes * place + item] = 0.0
    return weight, bunch_energy(m, place, kinetic)


@kernel
def _through_arc(m: Arrays, place: int, particle: Any) -> tuple[Coordinates, float]:
    """A particle at z = 0 after the arc, and when it is there, in steps after the next pass's origin."""
    bunch = m.bunches[place]
    arc = m.arcs[bunch.lap]
    phase, ago, _ = _at_exit(m, particle)
    x, y, _, ux, uy, uz = phase
    step_travel = m.setup.light_step * arc.momentum / sqrt(1.0 + arc.momentum**2)
    late = (m.state.step - bunch.origin - arc.exit_time) - ago
    momentum = sqrt(_square(phase))
    before = x, ux / uz, y, uy / uz, -late * step_travel, momentum / arc.momentum - 1.0
    after = m.six
    for row in range(6):
        after[row] = 0.0
        for item in range(6):
            after[row] += m.matrices[arc.matrix + 6 * row + item] * before[item]
    momentum += arc.momentum * (after[5] - before[5])
    uz = momentum / sqrt(1.0 + after[1] ** 2 + after[3] ** 2)
    return (after[0], after[2], 0.0, uz * after[1], uz * after[3], uz), arc.time - after[4] / step_travel


@kernel
def _recirculate(m: Arrays, place: int, energy: float) -> bool:
    """Send the bunch round its arc, to wait just upstream of the entrance. Returns whether there was time."""
    setup, bunch = m.setup, m.bunches[place]
    earliest, kinetic = inf, 0.0
    for number in range(bunch.count):
        particle = column(m, place, number)
        phase, arrival = _through_arc(m, place, particle)
        gamma = sqrt(1.0 + _square(phase))
        earliest = min(earliest, arrival + setup.entrance * gamma / (phase[5] * setup.light_step))
        kinetic += particle[WEIGHT_ROW * setup.stride] * _square(phase) / (1.0 + gamma)
    m.sums[0] = -earliest
    allreduce(m, m.sums, m.totals, 1, m.mpi.max)
    origin = bunch.origin + m.arcs[bunch.lap].steps
    if not m.state.step - origin <= -m.totals[0] < NEVER:
        return False
    due = origin + floor(-m.totals[0])
    for number in range(bunch.count):
        particle = column(m, place, number)
        phase, arrival = _through_arc(m, place, particle)
        write_coordinates(particle, setup.stride, _launch(m, phase, origin - due + arrival))
    fill_last_group(m, place)
    m.sums[0] = kinetic
    allreduce(m, m.sums, m.totals, 1, m.mpi.sum)
    bunch.lap, bunch.origin, bunch.due = bunch.lap + 1, origin, due
    bunch.energy = bunch_energy(m, place, m.totals[0])
    m.state.injected += bunch.energy - energy  # a 6 × 6 matrix may change δ
    return True


@kernel
def leave(m: Arrays, place: int) -> int:
    """A bunch has cleared the last cavity: it goes into its next arc, or out of the run."""
    state, bunch = m.state, m.bunches[place]
    weight, energy = _measure(m, place)
    if not isfinite(energy):
        return NOT_FINITE
    if bunch.lap + 1 < m.setup.passes and weight > 0.0:
        return PAUSED if _recirculate(m, place, energy) else ARC_SHORT
    bunch.energy, bunch.due = energy, state.step
    state.leaving += energy
    # Its particles stay, as the last bunch, and the place of the previous such bunch is freed.
    state.flying -= 1
    found = False
    for position in range(m.setup.slots - 1):
        found = found or m.order[position] == place
        if found:
            m.order[position] = m.order[position + 1]
    m.order[m.setup.slots - 1] = place
    state.kept = place
    return PAUSED
