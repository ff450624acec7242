"""A port's modes in time. The incident wave is constant between the controller's events, so the motion is exact.

`move_port` works on a copy, and `commit_port` makes that copy the state. The way from one commit to any later time
always leads through the same events, so nothing depends on when a run is looked at, or on how it is cut into calls.
"""

from math import atan2, cos, expm1, floor, sin, sqrt
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.layout import Arrays
from sympim_mpi.kernel.rf.controller import act, set_point, square
from sympim_mpi.kernel.rf.coupled import Integrals, coupled_motion, losses, vector
from sympim_mpi.kernel.rf.layout import (
    ACCOUNTS,
    BEAM,
    DETUNINGS,
    FLOWS,
    FORWARD,
    INLET,
    OUTPUT,
    PORT_COLUMNS,
    REFLECTED,
    SOURCE,
    VOLTS_IMAGINARY,
    VOLTS_REAL,
    WALL_RATES,
    WALLS,
)

# The share of a slot by which its window opens before its bunch. No step or bunch falls on so odd a fraction.
WINDOW_LEAD = 0.3183098861837907
STALE = 1.5  # intervals after a reading, by when the beam counts as off
FIRST_POWER, FLOW_COUNT = len(PORT_COLUMNS), len(FLOWS)


@inline
def field_of(m: Arrays, port: Any) -> Any:
    """The amplitudes b that `move_port` works on: `size` real parts, and then the imaginary ones."""
    return m.port_fields + port.field


@inline
def _control_now(m: Arrays, number: int) -> Any:
    return m.controls_ahead[number] if m.port_motions[number].past_event else m.controls[number]


@inline
def _energy(port: Any, field: Any) -> float:
    squares = 0.0
    for index in range(port.count):
        squares += field[index] * field[index] + field[port.size + index] * field[port.size + index]
    return 0.5 * squares


@kernel
def _voltage(m: Arrays, port: Any) -> complex:
    field, voltage = field_of(m, port), 0j
    for index in range(port.count):
        volts = complex(vector(m, port, VOLTS_REAL)[index], vector(m, port, VOLTS_IMAGINARY)[index])
        voltage += volts * complex(field[index], field[port.size + index])
    return voltage


@inline
def _one_mode_motion(m: Arrays, port: Any, motion: Any, wave: complex, detuning: float, span: float) -> Integrals:
    """What differs from the wave's steady state moves freely, as e^{λt}."""
    field, coupling, wall_rate = field_of(m, port), vector(m, port, INLET)[0], vector(m, port, WALL_RATES)[0]
    if span != motion.span or detuning != motion.detuning or motion.inverse == 0j:
        rate, omega = wall_rate + 0.5 * coupling * coupling, vector(m, port, DETUNINGS)[0] + detuning
        decay, sine, cosine = (
            expm1(-rate * max(span, -port.longest_back)),
            sin(0.5 * omega * span),
            cos(0.5 * omega * span),
        )
        motion.span, motion.detuning = span, detuning
        motion.change = complex(decay - 2.0 * (1.0 + decay) * sine * sine, 2.0 * (1.0 + decay) * sine * cosine)
        motion.inverse = complex(-rate, -omega) * (1.0 / (rate * rate + omega * omega))
        motion.squares = -decay * (2.0 + decay) / (2.0 * rate)
    steady = -coupling * wave * motion.inverse
    free = complex(field[0], field[1]) - steady
    change = free * motion.change
    field[0] += change.real
    field[1] += change.imag
    of_free = change * motion.inverse
    squares = square(steady) * span + 2.0 * (steady.conjugate() * of_free).real + square(free) * motion.squares
    integral = steady * span + of_free
    return 0.5 * coupling * coupling * squares, 0.0, wall_rate * squares, coupling * integral, integral


@kernel
def _flow(m: Arrays, port: Any, motion: Any, control: Any, start: float, span: float) -> None:
    """Advance the field through a time without an event, and note in `motion` what has flowed."""
    wave = control.wave
    if port.count == 1:
        integrals = _one_mode_motion(m, port, motion, wave, control.detuning, span)
    else:
        integrals = coupled_motion(m, port, field_of(m, port), wave, control.detuning, max(span, -port.longest_back))
    emitted, output, walls, emitted_wave, motion.probed = integrals
    forward, source, energies = 0.5 * square(wave) * span, (wave.conjugate() * emitted_wave).real, motion.energies
    energies[FORWARD], energies[SOURCE], energies[OUTPUT], energies[WALLS] = forward, source, output, walls
    energies[REFLECTED] = emitted - source + forward  # ∫|κ·b − s|²/2
    motion.saturated_time, motion.error = span if control.saturated else 0.0, 0j
    if control.closed:
        measured = vector(m, port, VOLTS_REAL)[0] * motion.probed
        motion.error = set_point(m, port, control, start + 0.5 * span) * span - measured


@inline
def _book(control: Any, motion: Any) -> None:
    for account in range(ACCOUNTS):
        control.energies[account] += motion.energies[account]
    control.error += motion.error
    control.probed += motion.probed
    control.saturated_time += motion.saturated_time


@inline
def _copy(source: Any, target: Any, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


@kernel
def _pass_events(m: Arrays, number: int, since: float, until: float) -> None:
    """Take the field, and the twin of the controller, to the last event before a time."""
    port, motion = m.ports[number], m.port_motions[number]
    field, line = field_of(m, port), m.delay_lines_ahead + port.line
    if motion.ahead and motion.ahead_time <= until:
        _copy(field + 2 * port.size, field, 2 * port.size)
    else:
        motion.ahead, motion.ahead_time = 1, since
        m.controls_ahead[number] = m.controls[number]
        _copy(m.delay_lines + port.line, line, port.line_length)
    control = m.controls_ahead[number]
    while control.next_event <= until:
        if control.next_event > motion.ahead_time:
            _flow(m, port, motion, control, motion.ahead_time, control.next_event - motion.ahead_time)
            _book(control, motion)
            motion.ahead_time = control.next_event
        act(m, port, control, line, motion.ahead_time)
    _copy(field, field + 2 * port.size, 2 * port.size)


@kernel
def move_port(m: Arrays, number: int, since: float, span: float) -> tuple[float, float, complex]:
    """Advance the port's field from the time of its latest commit. A span below 0 goes back under the same wave.

    Returns the energy that the modes have lost to their loads, the source's work, and the incident wave.
    """
    port, motion, control = m.ports[number], m.port_motions[number], m.controls[number]
    motion.kicked, motion.past_event = _energy(port, field_of(m, port)), control.next_event <= since + span
    lost, source, before = 0.0, 0.0, control.energies
    if motion.past_event:
        _pass_events(m, number, since, since + span)
        control, since, span = m.controls_ahead[number], motion.ahead_time, since + span - motion.ahead_time
        source = control.energies[SOURCE] - before[SOURCE]
        lost = _lost(control.energies) - _lost(before)
    _flow(m, port, motion, control, since, span)
    return lost + _lost(motion.energies), source + motion.energies[SOURCE], control.wave


@inline
def _lost(energies: Any) -> float:
    lost: float = energies[REFLECTED] - energies[FORWARD] + energies[SOURCE] + energies[OUTPUT] + energies[WALLS]
    return lost


@kernel
def commit_port(m: Arrays, number: int, now: float) -> None:
    """Make the latest motion the state. The beam kicks the modes next, which the motion after this will find."""
    port, motion, meter = m.ports[number], m.port_motions[number], m.meters[number]
    if motion.past_event:
        m.controls[number] = m.controls_ahead[number]
        _copy(m.delay_lines_ahead + port.line, m.delay_lines + port.line, port.line_length)
    motion.ahead = motion.past_event = 0
    control = m.controls[number]
    _book(control, motion)
    if meter.readings == 0:
        meter.initial = meter.stored = motion.kicked
        meter.origin = meter.next_window = now - WINDOW_LEAD * port.slot_time
    control.energies[BEAM] += meter.stored - motion.kicked
    meter.stored = _energy(port, field_of(m, port))
    if now >= meter.next_window:
        _read_meter(m, port, control, meter, now)


@inline
def _mean_powers(control: Any, earlier: Any, powers: Any, interval: float) -> None:
    """Since those earlier accounts, which then become the present ones."""
    for account in range(ACCOUNTS):
        if interval > 0.0:
            powers[account] = (control.energies[account] - earlier[account]) / interval
        earlier[account] = control.energies[account]


@kernel
def _read_meter(m: Arrays, port: Any, control: Any, meter: Any, now: float) -> None:
    slot, voltage = floor((now - meter.origin) / port.slot_time), _voltage(m, port)
    meter.interval = now - meter.time if meter.readings else 0.0
    _mean_powers(control, meter.energies, meter.powers, meter.interval)
    meter.mean_probed, control.probed = control.probed * (1.0 / meter.interval) if meter.interval > 0.0 else 0j, 0j
    if now < meter.origin + port.train_time:
        meter.voltage = voltage
        if slot >= meter.next_cycle:
            _mean_powers(
                control, meter.cycle_energies, meter.train_powers, now - meter.cycle_time if meter.readings else 0.0
            )
            meter.cycle_time, meter.next_cycle = now, (slot // port.cycle + 1) * port.cycle
        elif slot < port.cycle:  # no cycle is whole yet
            _copy(meter.powers, meter.train_powers, ACCOUNTS)
    meter.readings, meter.time, meter.next_window = meter.readings + 1, now, meter.origin + (slot + 1) * port.slot_time
    wanted = set_point(m, port, control, now) if port.gain != 0.0 else port.design_voltage
    if wanted != 0j:
        ratio = voltage * wanted.conjugate() * (1.0 / square(wanted))
        amplitude, phase = sqrt(square(ratio)) - 1.0, atan2(ratio.imag, ratio.real)
        meter.errors += 1
        meter.amplitude_squares += amplitude * amplitude
        meter.phase_squares += phase * phase
        if abs(amplitude) > abs(meter.amplitude_peak):
            meter.amplitude_peak = amplitude
        if abs(phase) > abs(meter.phase_peak):
            meter.phase_peak = phase


@kernel
def describe_port(m: Arrays, number: int, now: float, row: Any) -> None:
    """Write a port's part of a history row, after it has been moved to that time."""
    port, motion, meter, control = m.ports[number], m.port_motions[number], m.meters[number], _control_now(m, number)
    field, voltage = field_of(m, port), _voltage(m, port)
    row[0], row[1], row[2], row[3] = voltage.real, voltage.imag, control.detuning, _energy(port, field)
    row[4] = meter.initial if meter.readings else motion.kicked
    row[5], row[6] = control.saturated_time + motion.saturated_time, control.peak_power
    powers, energies = row + FIRST_POWER, row + (FIRST_POWER + FLOW_COUNT)
    for account in range(FLOW_COUNT):
        energies[account] = control.energies[account] + motion.energies[account]
        powers[account] = meter.powers[account]
    if meter.readings:
        energies[BEAM] += meter.stored - motion.kicked
    if now - meter.time >= STALE * meter.interval:
        powers[BEAM] = 0.0
    elif 0.0 < meter.interval < port.filling_time:
        return  # rows come with the bunches, so they would always meet the same point of the ripple between two
    if port.count == 1:
        emitted, output = vector(m, port, INLET)[0] * complex(field[0], field[1]), 0j
        powers[WALLS] = 2.0 * vector(m, port, WALL_RATES)[0] * row[3]
    else:
        emitted, output = losses(m, port, field, m.port_scratch, True)
        powers[WALLS] = 0.0
        for index in range(2 * port.size):
            powers[WALLS] += field[index] * m.port_scratch[index]
    powers[FORWARD], powers[REFLECTED] = 0.5 * square(control.wave), 0.5 * square(emitted - control.wave)
    powers[OUTPUT] = 0.5 * square(output)
