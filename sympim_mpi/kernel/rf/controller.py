"""What a generator does at an event: it follows its schedules and its feedback, up to the amplifier's limit."""

from math import inf, sqrt
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.rf.layout import FEED_FORWARD, MICROPHONICS, PULSE, SCHEDULES, PortArrays


@inline
def square(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@inline
def _piece(rf: PortArrays, port: Any, control: Any, schedule: int) -> Any:
    return rf.pieces[port.first_piece[schedule] + control.piece[schedule]]


@inline
def _end(rf: PortArrays, port: Any, control: Any, schedule: int) -> float:
    end: float = _piece(rf, port, control, schedule).end + control.cycle[schedule] * port.period[schedule]
    return end


@inline
def _next_sample(port: Any, control: Any) -> float:
    time: float = control.closed_at + (control.samples + 1) * port.sample_time if control.closed else inf
    return time


@inline
def set_point(rf: PortArrays, port: Any, control: Any, time: Any) -> tuple[Any, Any]:
    """The real and the imaginary voltage that are wanted at times within the present piece of the pulse."""
    piece = _piece(rf, port, control, PULSE)
    late = time - _end(rf, port, control, PULSE) if piece.slope != 0j else 0.0 * time
    return piece.set_point.real + piece.slope.real * late, piece.set_point.imag + piece.slope.imag * late


@inline
def _sample(port: Any, control: Any, line: Any) -> None:
    """The mean error of one interval sets the correction that is held over the interval one delay later."""
    line[control.samples % port.line_length].error = control.error * (1.0 / port.sample_time)
    control.samples += 1
    control.error = 0j
    older, newer = line[control.samples % port.line_length], line[(control.samples + 1) % port.line_length]
    error = newer.error + port.older_share * (older.error - newer.error)
    added = error * port.sample_time
    # An integrator that went on pushing a saturated amplifier would overshoot long afterwards.
    if control.saturated and (error * control.wave.conjugate()).real > 0.0:
        added = 0j
    control.correction = port.gain * (error + port.integral_rate * (control.integral + 0.5 * added))
    control.integral += added


@inline
def _switch_loop(port: Any, control: Any, line: Any, closed: int, now: float) -> None:
    """Each pulse starts with a loop that remembers nothing."""
    control.closed, control.closed_at, control.samples = closed, now, 0
    control.error = control.integral = control.correction = 0j
    for index in range(port.line_length):
        line[index].error = 0j


@kernel
def act(rf: PortArrays, port: Any, control: Any, line: Any, now: float) -> None:
    """Set the wave and the detuning that hold from now to the next event."""
    if _next_sample(port, control) <= now:
        _sample(port, control, line)
    control.next_event = inf
    for schedule in range(SCHEDULES):
        while _end(rf, port, control, schedule) <= now:
            control.piece[schedule] += 1
            if control.piece[schedule] == port.pieces[schedule]:
                control.piece[schedule] = 0
                control.cycle[schedule] += 1
        control.next_event = min(control.next_event, _end(rf, port, control, schedule))
    pulse = _piece(rf, port, control, PULSE)
    if port.gain != 0.0 and pulse.on != control.closed:
        _switch_loop(port, control, line, pulse.on, now)
    control.next_event = min(control.next_event, _next_sample(port, control))
    control.detuning = _piece(rf, port, control, MICROPHONICS).value.real
    wave = pulse.value + _piece(rf, port, control, FEED_FORWARD).value + control.correction if pulse.on else 0j
    control.saturated = square(wave) > port.largest_wave**2
    control.wave = wave * (port.largest_wave / sqrt(square(wave))) if control.saturated else wave
    control.peak_power = max(control.peak_power, 0.5 * square(control.wave))
