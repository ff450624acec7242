"""A port's modes in time. The incident wave is constant between the controller's events, so the motion is exact.

`move_port` works on a copy, and `commit_port` makes that copy the state. The way from one commit to any later time
always leads through the same events, so nothing depends on when a run is looked at, or on how it is cut into calls.
"""

from math import atan2, cos, expm1, floor, sin
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import sqrt
from sympim_mpi.kernel.records import plain_record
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
    PortArrays,
)

# The share of a slot by which its window opens before its bunch. No step or bunch falls on so odd a fraction.
WINDOW_LEAD = 0.3183098861837907
SMALL_CHANGE = 2.0**-9  # rad and e-folds, up to which short series are exact to round-off
STALE = 1.5  # intervals after a reading, by when the beam counts as off
# What has flowed through a port of one mode in a span of time without an event, and how the port stands at its end.
FLOW = plain_record(
    "span end forward reflected walls source probed_real probed_imaginary to_beam "
    "energy_before energy_after voltage_real voltage_imaginary "
    "wanted_real wanted_imaginary amplitude_error phase_error smallness"
)
FIRST_POWER, FLOW_COUNT = len(PORT_COLUMNS), len(FLOWS)


@inline
def field_of(rf: PortArrays, port: Any) -> Any:
    """The amplitudes b that `move_port` works on: `size` real parts, and then the imaginary ones."""
    return rf.fields + port.field


@inline
def _control_now(rf: PortArrays, number: int) -> Any:
    return rf.controls_ahead[number] if rf.motions[number].past_event else rf.controls[number]


@inline
def _energy(port: Any, field: Any) -> float:
    squares = 0.0
    for index in range(port.count):
        squares += field[index] * field[index] + field[port.size + index] * field[port.size + index]
    return 0.5 * squares


@inline
def _voltage(rf: PortArrays, port: Any) -> complex:
    field, voltage = field_of(rf, port), 0j
    for index in range(port.count):
        volts = complex(vector(rf, port, VOLTS_REAL)[index], vector(rf, port, VOLTS_IMAGINARY)[index])
        voltage += volts * complex(field[index], field[port.size + index])
    return voltage


@inline
def _free_change(rate: float, omega: float, span: float, longest_back: float) -> tuple[complex, float]:
    """e^{λt} − 1 for λ = iω − rate, and e^{−rate t} − 1."""
    exponent = -rate * max(span, -longest_back)
    half_angle = 0.5 * omega * span
    if abs(exponent) + abs(half_angle) < SMALL_CHANGE:
        decay = exponent * (1.0 + exponent * (1 / 2 + exponent * (1 / 6 + exponent * (1 / 24 + exponent * (1 / 120)))))
        angle_squared = half_angle * half_angle
        sine = half_angle * (1.0 - angle_squared * (1 / 6 - angle_squared * (1 / 120)))
        cosine = 1.0 - angle_squared * (1 / 2 - angle_squared * (1 / 24))
    else:
        decay = expm1(exponent)
        sine, cosine = sin(half_angle), cos(half_angle)
    twice_sine = 2.0 * (1.0 + decay) * sine
    return complex(decay - twice_sine * sine, twice_sine * cosine), decay


@inline
def _one_mode_motion(rf: PortArrays, port: Any, motion: Any, wave: complex, detuning: float, span: float) -> Integrals:
    """What differs from the wave's steady state moves freely, as e^{λt}."""
    field = field_of(rf, port)
    coupling = vector(rf, port, INLET)[0]
    wall_rate = vector(rf, port, WALL_RATES)[0]
    rate = wall_rate + 0.5 * coupling * coupling
    omega = vector(rf, port, DETUNINGS)[0] + detuning
    if detuning != motion.detuning or motion.energy_time == 0.0:
        motion.detuning = detuning
        motion.inverse = complex(-rate, -omega) * (1.0 / (rate * rate + omega * omega))
        motion.energy_time = 0.5 / rate
    factor, decay = _free_change(rate, omega, span, port.longest_back)
    steady = -coupling * wave * motion.inverse
    free = complex(field[0], field[1]) - steady
    change = free * factor
    field[0] += change.real
    field[1] += change.imag
    of_free = change * motion.inverse
    free_squares = square(free) * (-decay * (2.0 + decay) * motion.energy_time)
    squares = square(steady) * span + 2.0 * (steady.conjugate() * of_free).real + free_squares
    integral = steady * span + of_free
    return 0.5 * coupling * coupling * squares, 0.0, wall_rate * squares, coupling * integral, integral


@inline
def _flow(rf: PortArrays, port: Any, motion: Any, control: Any, start: float, span: float) -> None:
    """Advance the field through a time without an event, and note in `motion` what has flowed."""
    wave = control.wave
    if port.count == 1:
        integrals = _one_mode_motion(rf, port, motion, wave, control.detuning, span)
    else:
        integrals = coupled_motion(rf, port, field_of(rf, port), wave, control.detuning, max(span, -port.longest_back))
    emitted, output, walls, emitted_wave, motion.probed = integrals
    forward, source, energies = 0.5 * square(wave) * span, (wave.conjugate() * emitted_wave).real, motion.energies
    energies[FORWARD], energies[SOURCE], energies[OUTPUT], energies[WALLS] = forward, source, output, walls
    energies[REFLECTED] = emitted - source + forward  # ∫|κ·b − s|²/2
    motion.saturated_time, motion.error = span if control.saturated else 0.0, 0j
    if control.closed:
        measured = vector(rf, port, VOLTS_REAL)[0] * motion.probed
        real, imaginary = set_point(rf, port, control, start + 0.5 * span)
        motion.error = complex(real, imaginary) * span - measured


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
def _pass_events(rf: PortArrays, number: int, since: float, until: float) -> None:
    """Take the field, and the twin of the controller, to the last event before a time."""
    port, motion = rf.ports[number], rf.motions[number]
    field, line = field_of(rf, port), rf.delay_lines_ahead + port.line
    if motion.ahead and motion.ahead_time <= until:
        _copy(field + 2 * port.size, field, 2 * port.size)
    else:
        motion.ahead, motion.ahead_time = 1, since
        rf.controls_ahead[number] = rf.controls[number]
        _copy(rf.delay_lines + port.line, line, port.line_length)
    control = rf.controls_ahead[number]
    while control.next_event <= until:
        if control.next_event > motion.ahead_time:
            _flow(rf, port, motion, control, motion.ahead_time, control.next_event - motion.ahead_time)
            _book(control, motion)
            motion.ahead_time = control.next_event
        act(rf, port, control, line, motion.ahead_time)
    _copy(field, field + 2 * port.size, 2 * port.size)


@inline
def move_port(rf: PortArrays, number: int, since: float, span: float) -> tuple[float, float, complex]:
    """Advance the port's field from the time of its latest commit. A span below 0 goes back under the same wave.

    Returns the energy that the modes have lost to their loads, the source's work, and the incident wave.
    """
    port, motion, control = rf.ports[number], rf.motions[number], rf.controls[number]
    motion.kicked, motion.past_event = _energy(port, field_of(rf, port)), control.next_event <= since + span
    lost, source, before = 0.0, 0.0, control.energies
    if motion.past_event:
        _pass_events(rf, number, since, since + span)
        control, since, span = rf.controls_ahead[number], motion.ahead_time, since + span - motion.ahead_time
        source = control.energies[SOURCE] - before[SOURCE]
        lost = _lost(control.energies) - _lost(before)
    _flow(rf, port, motion, control, since, span)
    return lost + _lost(motion.energies), source + motion.energies[SOURCE], control.wave


@inline
def _lost(energies: Any) -> float:
    lost: float = energies[REFLECTED] - energies[FORWARD] + energies[SOURCE] + energies[OUTPUT] + energies[WALLS]
    return lost


@kernel
def commit_port(rf: PortArrays, number: int, now: float, is_kicked: bool) -> None:
    """Make the latest motion the state. If the beam kicks the modes next, the motion after this will find that."""
    port, motion, meter = rf.ports[number], rf.motions[number], rf.meters[number]
    if motion.past_event:
        rf.controls[number] = rf.controls_ahead[number]
        _copy(rf.delay_lines_ahead + port.line, rf.delay_lines + port.line, port.line_length)
    motion.ahead = motion.past_event = 0
    control = rf.controls[number]
    _book(control, motion)
    _note_kick(port, control, meter, motion.kicked, _energy(port, field_of(rf, port)), now)
    if is_kicked and now >= meter.next_window:
        voltage, (real, imaginary) = _voltage(rf, port), wanted_voltage(rf, port, control, now)
        _read_meter(port, control, meter, now, voltage)
        _note_errors(
            meter, voltage, complex(real, imaginary), voltage_errors(voltage.real, voltage.imag, real, imaginary)
        )


@inline
def _note_kick(port: Any, control: Any, meter: Any, kicked: float, stored: float, now: float) -> None:
    """Given the modes' energy after the latest kick, and now before the next."""
    if meter.readings == 0:
        if meter.waited == 0:
            meter.initial = meter.stored = kicked
        meter.waited = 1
        meter.origin = meter.next_window = now - WINDOW_LEAD * port.slot_time
    control.energies[BEAM] += meter.stored - kicked
    meter.stored = stored


@inline
def _mean_powers(control: Any, earlier: Any, powers: Any, interval: float) -> None:
    """Since those earlier accounts, which then become the present ones."""
    if interval > 0.0:
        rate = 1.0 / interval
        for account in range(ACCOUNTS):
            powers[account] = (control.energies[account] - earlier[account]) * rate
    for account in range(ACCOUNTS):
        earlier[account] = control.energies[account]


@inline
def voltage_errors(real: Any, imaginary: Any, wanted_real: Any, wanted_imaginary: Any) -> tuple[Any, Any, Any]:
    """In amplitude, relative; in phase, by a series; and a figure that is above 0 if that series holds."""
    per_square = 1.0 / (wanted_real * wanted_real + wanted_imaginary * wanted_imaginary)
    along, across = real * wanted_real + imaginary * wanted_imaginary, imaginary * wanted_real - real * wanted_imaginary
    tangent = across / along
    t2 = tangent * tangent
    t4 = t2 * t2
    series = (1.0 - t2 * (1 / 3)) + t4 * ((1 / 5 - t2 * (1 / 7)) + t4 * ((1 / 9 - t2 * (1 / 11)) + t4 * (1 / 13)))
    return sqrt((real * real + imaginary * imaginary) * per_square) - 1.0, tangent * series, along - 16.0 * abs(across)


@inline
def wanted_voltage(rf: PortArrays, port: Any, control: Any, time: Any) -> tuple[Any, Any]:
    """To which the errors refer; 0 if there is none."""
    if port.gain == 0.0:
        return port.design_voltage.real + 0.0 * time, port.design_voltage.imag + 0.0 * time
    return set_point(rf, port, control, time)


@inline
def _note_errors(meter: Any, voltage: complex, wanted: complex, errors: tuple[float, float, float]) -> None:
    if wanted == 0j:
        return
    amplitude, phase, smallness = errors
    if not smallness > 0.0:
        ratio = voltage * wanted.conjugate()
        phase = atan2(ratio.imag, ratio.real)
    meter.errors += 1
    meter.amplitude_squares += amplitude * amplitude
    meter.phase_squares += phase * phase
    if abs(amplitude) > abs(meter.amplitude_peak):
        meter.amplitude_peak = amplitude
    if abs(phase) > abs(meter.phase_peak):
        meter.phase_peak = phase


@inline
def _read_meter(port: Any, control: Any, meter: Any, now: float, voltage: complex) -> None:
    slot = floor((now - meter.origin) / port.slot_time)
    meter.interval = now - meter.time if meter.readings else 0.0
    _mean_powers(control, meter.energies, meter.powers, meter.interval)
    rate = 1.0 / meter.interval if meter.interval > 0.0 else 0.0
    meter.mean_probed = complex(rate * control.probed.real, rate * control.probed.imag)
    control.probed = 0j
    if now < meter.origin + port.train_time:
        meter.voltage = voltage
        if slot >= meter.next_cycle:
            in_cycle = now - meter.cycle_time if meter.readings else 0.0
            _mean_powers(control, meter.cycle_energies, meter.train_powers, in_cycle)
            meter.cycle_time = now
            meter.next_cycle = (slot // port.cycle + 1) * port.cycle
        elif slot < port.cycle:  # no cycle is whole yet
            _copy(meter.powers, meter.train_powers, ACCOUNTS)
    meter.readings += 1
    meter.time = now
    meter.next_window = meter.origin + (slot + 1) * port.slot_time


@inline
def book_flow(rf: PortArrays, number: int, flow: Any) -> None:
    """Add a FLOW to the accounts."""
    port, control = rf.ports[number], rf.controls[number]
    energies, probed = control.energies, complex(flow.probed_real, flow.probed_imaginary)
    energies[FORWARD] += flow.forward
    energies[REFLECTED] += flow.reflected
    energies[WALLS] += flow.walls
    energies[SOURCE] += flow.source
    control.probed += probed
    if control.saturated:
        control.saturated_time += flow.span
    if control.closed:
        real, imaginary = set_point(rf, port, control, flow.end - 0.5 * flow.span)
        control.error += complex(real, imaginary) * flow.span - vector(rf, port, VOLTS_REAL)[0] * probed


@inline
def meet_bunch(rf: PortArrays, number: int, flow: Any) -> None:
    """As `commit_port`, for the FLOW from one bunch to the next."""
    port, control, meter, motion = rf.ports[number], rf.controls[number], rf.meters[number], rf.motions[number]
    motion.ahead = motion.past_event = 0
    book_flow(rf, number, flow)
    _note_kick(port, control, meter, flow.energy_before, flow.energy_after, flow.end)
    if flow.end >= meter.next_window:
        voltage, wanted = (
            complex(flow.voltage_real, flow.voltage_imaginary),
            complex(flow.wanted_real, flow.wanted_imaginary),
        )
        _read_meter(port, control, meter, flow.end, voltage)
        _note_errors(meter, voltage, wanted, (flow.amplitude_error, flow.phase_error, flow.smallness))


@inline
def pass_bunch(rf: PortArrays, number: int, flow: Any) -> None:
    """For the FLOW from a bunch's first slice to its last, whose end is as if its wake had yet to be added."""
    book_flow(rf, number, flow)
    rf.controls[number].energies[BEAM] += flow.to_beam
    rf.meters[number].stored = flow.energy_after


@kernel
def describe_port(rf: PortArrays, number: int, now: float, row: Any) -> None:
    """Write a port's part of a history row, after it has been moved to that time."""
    port, motion, meter, control = rf.ports[number], rf.motions[number], rf.meters[number], _control_now(rf, number)
    field, voltage = field_of(rf, port), _voltage(rf, port)
    row[0], row[1], row[2], row[3] = voltage.real, voltage.imag, control.detuning, _energy(port, field)
    row[4] = meter.initial if meter.readings or meter.waited else motion.kicked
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
        emitted, output = vector(rf, port, INLET)[0] * complex(field[0], field[1]), 0j
        powers[WALLS] = 2.0 * vector(rf, port, WALL_RATES)[0] * row[3]
    else:
        emitted, output = losses(rf, port, field, rf.scratch, True)
        powers[WALLS] = 0.0
        for index in range(2 * port.size):
            powers[WALLS] += field[index] * rf.scratch[index]
    powers[FORWARD], powers[REFLECTED] = 0.5 * square(control.wave), 0.5 * square(emitted - control.wave)
    powers[OUTPUT] = 0.5 * square(output)
