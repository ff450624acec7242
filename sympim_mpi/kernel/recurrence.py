"""A cavity's modes from bunch to bunch, where what a bunch leaves in them does not depend on what it meets.

Each lane holds one bunch, in order of arrival. All else is worked out for the lanes at once, and only

    a_k = M_k a_{k−1} + (what bunch k leaves, and what a generator adds)

is taken in turn. Sums over the bunches are made in their order too, so no bit depends on how they are grouped.
Complex numbers are pairs of their real and imaginary parts.
"""

from math import inf, pi
from typing import Any, NamedTuple, TypeAlias

from sympim_mpi.kernel.angles import cosine_and_sine, exp_less_one, turns_after
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import (
    Lanes,
    fused,
    lane_numbers,
    larger,
    lowest,
    shifted,
    spread,
    where,
)
from sympim_mpi.kernel.compiler.views import lane_at, lanes_at
from sympim_mpi.kernel.layout import NONE
from sympim_mpi.kernel.mode_layout import ModeArrays
from sympim_mpi.kernel.modes import free_factors, moved_freely, port_time
from sympim_mpi.kernel.records import numbers_in, plain_record
from sympim_mpi.kernel.rf.coupled import vector
from sympim_mpi.kernel.rf.layout import DETUNINGS, INLET, VOLTS_IMAGINARY, VOLTS_REAL, WALL_RATES
from sympim_mpi.kernel.rf.ports import FLOW, meet_bunch, pass_bunch, voltage_errors, wanted_voltage

Pair: TypeAlias = tuple[Any, Any]

# When each bunch's first and last slice come, in seconds after its tick; and when the latest slice before them came.
ARRIVALS = plain_record("tick first last tick_before last_before")
# What a bunch leaves in an empty mode, at its last slice. If it meets the amplitude A at its first, it gives the mode
# the energy A·work + own_work. Behind a generator with the steady state s, that is (A − s)·work + s·kicks + own_work,
# where the kicks are the sum of its deposits in a frame that turns with the generator.
WAKE = plain_record("left_p left_x work_p work_x  own_work kicks_p kicks_x spare")
MET = plain_record("free_p free_x steady_p steady_x")  # A − s, and s
CHAIN = plain_record("p_from_p p_from_x x_from_p x_from_x added_p added_x")
_WAKE_AT = numbers_in(ARRIVALS)
_MET_AT = _WAKE_AT + numbers_in(WAKE)
_GAP_AT = _MET_AT + numbers_in(MET)
_WITHIN_AT = _GAP_AT + numbers_in(FLOW)
_CHAIN_AT = _WITHIN_AT + numbers_in(FLOW)
SCRATCH = _CHAIN_AT + numbers_in(CHAIN)


class BunchRun(NamedTuple):
    """Bunches that follow each other through a cavity, with no event of a controller between them."""

    scratch: Any  # groups, SCRATCH of them
    begin: int  # the first one's lane
    end: int  # one past the last one's
    are_rigid: bool  # whether each is one particle, whose wake is its deposit


@inline
def arrivals_in(scratch: Any) -> Any:
    return lanes_at(scratch, ARRIVALS)


@inline
def wake_in(scratch: Any) -> Any:
    return lanes_at(scratch + _WAKE_AT, WAKE)


@inline
def met_in(scratch: Any) -> Any:
    return lanes_at(scratch + _MET_AT, MET)


@inline
def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _over(a: Pair, turn: Pair) -> Pair:
    """a times the conjugate of a number, which is a over it if its size is 1."""
    return a[0] * turn[0] + a[1] * turn[1], a[1] * turn[0] - a[0] * turn[1]


@inline
def _dot(a: Pair, b: Pair) -> Any:
    return a[0] * b[0] + a[1] * b[1]


@inline
def first_event(modes: ModeArrays, cavity: Any, tick: Lanes, offset: Lanes, begin: int, end: int) -> int:
    """The first of those lanes whose time lies beyond the next event of a controller; or `end`."""
    first = float(end)
    for number in range(cavity.first_port, cavity.last_port):
        is_beyond = port_time(modes, modes.rf.ports[number], tick, offset) >= modes.rf.controls[number].next_event
        first = min(first, lowest(where(is_beyond & (lane_numbers() >= begin), lane_numbers(), inf)))
    return int(first)


@inline
def begin_run(cavity: Any, run: BunchRun) -> None:
    """Each mode must now be taken through it. The cavity's time becomes that of its end."""
    arrivals, is_first = arrivals_in(run.scratch), lane_numbers() <= run.begin
    arrivals.tick_before = where(is_first, float(cavity.tick), shifted(arrivals.tick, 0.0))
    arrivals.last_before = where(is_first, cavity.offset, shifted(arrivals.last, 0.0))
    final = lane_at(run.scratch, run.end - 1, ARRIVALS)
    cavity.tick, cavity.offset = int(final.tick), final.last


@inline
def _recur(modes: ModeArrays, mode: int, run: BunchRun, from_p: Pair, from_x: Pair, added: Pair) -> Pair:
    """Given M by what it makes of a unit p and of a unit x. Returns what the bunch before each has left."""
    chain = lanes_at(run.scratch + _CHAIN_AT, CHAIN)
    (chain.p_from_p, chain.x_from_p), (chain.p_from_x, chain.x_from_x) = from_p, from_x
    chain.added_p, chain.added_x = added
    p, x = modes.p[mode], modes.x[mode]
    before_p, before_x = spread(p), spread(x)
    for lane in range(run.begin, run.end):
        link, is_later = lane_at(run.scratch + _CHAIN_AT, lane, CHAIN), lane_numbers() > lane
        p, x = (
            fused(link.p_from_p, p, fused(link.p_from_x, x, link.added_p)),
            fused(link.x_from_p, p, fused(link.x_from_x, x, link.added_x)),
        )
        before_p, before_x = where(is_later, p, before_p), where(is_later, x, before_x)
    modes.p[mode], modes.x[mode] = p, x
    return before_p, before_x


@inline
def _add_in_order(sums: Any, mode: int, run: BunchRun, terms: Lanes) -> None:
    """Through the spare field of the wake."""
    wake_in(run.scratch).spare = terms
    total = sums[mode]
    for lane in range(run.begin, run.end):
        total += lane_at(run.scratch + _WAKE_AT, lane, WAKE).spare
    sums[mode] = total


@inline
def _shortfall(wake: Any, met: Any, undisturbed: Pair) -> Lanes:
    """What the bunch gives a mode, less what its wake adds to the mode's energy. The loads have taken that."""
    work = _dot((met.free_p, met.free_x), (wake.work_p, wake.work_x)) + wake.own_work
    work += _dot((met.steady_p, met.steady_x), (wake.kicks_p, wake.kicks_x))
    halfway = undisturbed[0] + 0.5 * wake.left_p, undisturbed[1] + 0.5 * wake.left_x
    return work - _dot(halfway, (wake.left_p, wake.left_x))


@inline
def _free_mode(modes: ModeArrays, mode: int, run: BunchRun) -> None:
    arrivals, wake, met = arrivals_in(run.scratch), wake_in(run.scratch), met_in(run.scratch)
    skew, stretch, damping, is_loaded = modes.skew[mode], modes.stretch[mode], modes.damping[mode], modes.loaded[mode]
    rates = modes.turns[mode], modes.turns_low[mode], modes.ringing[mode], damping
    ticks, step, zero, one = arrivals.tick - arrivals.tick_before, modes.constants.step, spread(0.0), spread(1.0)
    gap = within = free_factors(rates, ticks, arrivals.first - arrivals.last_before, step)
    from_p, from_x = moved_freely(one, zero, gap, skew, stretch), moved_freely(zero, one, gap, skew, stretch)
    if not run.are_rigid:
        within = free_factors(rates, zero, arrivals.last - arrivals.first, step)
        from_p = moved_freely(from_p[0], from_p[1], within, skew, stretch)
        from_x = moved_freely(from_x[0], from_x[1], within, skew, stretch)
    left = is_loaded * wake.left_p, is_loaded * wake.left_x
    before = _recur(modes, mode, run, (from_p[0], from_p[1]), (from_x[0], from_x[1]), left)

    p, x, dissipated = moved_freely(before[0], before[1], gap, skew, stretch)
    met.free_p, met.free_x = p, x
    met.steady_p = met.steady_x = zero
    if not is_loaded:  # a generator holds it, and makes up for the bunch's work
        _add_in_order(modes.supplied, mode, run, -_dot((p, x), (wake.work_p, wake.work_x)))
    if damping > 0.0:
        if not run.are_rigid:
            p, x, in_bunch = moved_freely(p, x, within, skew, stretch)
            dissipated += in_bunch + is_loaded * _shortfall(wake, met, (p, x))
        _add_in_order(modes.dissipated, mode, run, dissipated)


class _Circuit(NamedTuple):
    """A port of one mode under a constant wave: db/dt = λb + κs, with λ = iω − rate."""

    coupling: float  # κ
    wall_rate: float
    rate: float
    omega: float
    wave: Pair  # s
    inverse: Pair  # 1/λ
    steady: Pair  # −κs/λ


@inline
def _circuit_of(modes: ModeArrays, number: int) -> _Circuit:
    rf = modes.rf
    port, control = rf.ports[number], rf.controls[number]
    coupling, wall_rate = vector(rf, port, INLET)[0], vector(rf, port, WALL_RATES)[0]
    rate = wall_rate + 0.5 * coupling * coupling
    omega = vector(rf, port, DETUNINGS)[0] + control.detuning
    per_square = 1.0 / (rate * rate + omega * omega)
    inverse, wave = (-rate * per_square, -omega * per_square), (control.wave.real, control.wave.imag)
    return _Circuit(
        coupling, wall_rate, rate, omega, wave, inverse, _times(inverse, (-coupling * wave[0], -coupling * wave[1]))
    )


@inline
def _frames(port: Any, tick: Lanes, offset: Lanes) -> Pair:
    """a/b at those times."""
    turn = cosine_and_sine(turns_after(tick, port.drive, port.drive_low) + port.omega * (0.5 / pi) * offset)
    return _times(turn, (port.orientation.real, port.orientation.imag))


@inline
def _change(circuit: _Circuit, port: Any, span: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """e^{λt} − 1, and ∫|e^{λt}|² dt."""
    decay = exp_less_one(-circuit.rate * larger(span, -port.longest_back))
    cosine, sine = cosine_and_sine(span * (circuit.omega * (0.25 / pi)))
    twice_sine = 2.0 * (1.0 + decay) * sine
    return decay - twice_sine * sine, twice_sine * cosine, decay * (2.0 + decay) * (-0.5 / circuit.rate)


@inline
def _flow(circuit: _Circuit, field: Pair, change: Any, span: Lanes) -> tuple[Pair, Pair, Lanes]:
    """b after a span, ∫b dt, and ∫|b|² dt."""
    steady = circuit.steady
    free = field[0] - steady[0], field[1] - steady[1]
    moved = _times(free, (change[0], change[1]))
    of_free = _times(moved, circuit.inverse)
    squares = _dot(steady, steady) * span + 2.0 * _dot(of_free, steady) + _dot(free, free) * change[2]
    integral = steady[0] * span + of_free[0], steady[1] * span + of_free[1]
    return (field[0] + moved[0], field[1] + moved[1]), integral, squares


@inline
def _note_flow(flow: Any, circuit: _Circuit, span: Lanes, integral: Pair, squares: Lanes) -> Lanes:
    """Returns what the loads have taken."""
    flow.span = span
    flow.probed_real, flow.probed_imaginary = integral
    flow.forward = 0.5 * _dot(circuit.wave, circuit.wave) * span
    flow.source = circuit.coupling * _dot(integral, circuit.wave)
    flow.walls = circuit.wall_rate * squares
    flow.reflected = 0.5 * circuit.coupling * circuit.coupling * squares - flow.source + flow.forward
    return circuit.rate * squares


@inline
def _port_mode(modes: ModeArrays, mode: int, run: BunchRun) -> None:
    rf, number = modes.rf, modes.port_of[mode]
    port, circuit = rf.ports[number], _circuit_of(modes, number)
    arrivals, wake, met = arrivals_in(run.scratch), wake_in(run.scratch), met_in(run.scratch)
    span = 0.5 * (arrivals.tick - arrivals.tick_before) * modes.constants.step + (arrivals.first - arrivals.last_before)
    duration = arrivals.last - arrivals.first
    frame_before = _frames(port, arrivals.tick_before, arrivals.last_before)
    first_frame = last_frame = _frames(port, arrivals.tick, arrivals.first)
    gap = within = _change(circuit, port, span)
    change = gap[0], gap[1]
    if not run.are_rigid:
        last_frame, within = _frames(port, arrivals.tick, arrivals.last), _change(circuit, port, duration)
        both = _times(change, (within[0], within[1]))
        change = gap[0] + within[0] + both[0], gap[1] + within[1] + both[1]
    turn = _times((1.0 + change[0], change[1]), _over(last_frame, frame_before))
    driven = _times(_times(change, circuit.steady), last_frame)
    before = _recur(modes, mode, run, turn, (-turn[1], turn[0]), (wake.left_p - driven[0], wake.left_x - driven[1]))

    field, integral, squares = _flow(circuit, _over(before, frame_before), gap, span)
    steady = _times(first_frame, circuit.steady)
    amplitude = _times(first_frame, field)
    met.free_p, met.free_x = amplitude[0] - steady[0], amplitude[1] - steady[1]
    met.steady_p, met.steady_x = steady
    flow = lanes_at(run.scratch + _GAP_AT, FLOW)
    dissipated = _note_flow(flow, circuit, span, integral, squares)
    supplied = flow.source
    flow.end = port_time(modes, port, arrivals.tick, arrivals.first)
    flow.energy_before, flow.energy_after = 0.5 * _dot(before, before), 0.5 * _dot(field, field)
    volts = vector(rf, port, VOLTS_REAL)[0], vector(rf, port, VOLTS_IMAGINARY)[0]
    voltage, wanted = _times(field, volts), wanted_voltage(rf, port, rf.controls[number], flow.end)
    (flow.voltage_real, flow.voltage_imaginary), (flow.wanted_real, flow.wanted_imaginary) = voltage, wanted
    flow.amplitude_error, flow.phase_error, flow.smallness = voltage_errors(*voltage, *wanted)
    if not run.are_rigid:
        # The bunch's own field w follows dw/dt = λw between its kicks, and the energy balance gives its part of |b|².
        field, integral, squares = _flow(circuit, field, within, duration)
        shortfall = _shortfall(wake, met, _times(last_frame, field))
        left, kicks = _over((wake.left_p, wake.left_x), last_frame), _over((wake.kicks_p, wake.kicks_x), first_frame)
        of_wake = _times((left[0] - kicks[0], left[1] - kicks[1]), circuit.inverse)
        squares += (shortfall + circuit.coupling * _dot(of_wake, circuit.wave)) * (1.0 / circuit.rate)
        flow = lanes_at(run.scratch + _WITHIN_AT, FLOW)
        dissipated += _note_flow(flow, circuit, duration, (integral[0] + of_wake[0], integral[1] + of_wake[1]), squares)
        supplied += flow.source
        flow.end = port_time(modes, port, arrivals.tick, arrivals.last)
        flow.to_beam = -shortfall
        flow.energy_after = 0.5 * _dot(field, field)
    _add_in_order(modes.dissipated, mode, run, dissipated)
    _add_in_order(modes.supplied, mode, run, supplied)

    for lane in range(run.begin, run.end):
        meet_bunch(rf, number, lane_at(run.scratch + _GAP_AT, lane, FLOW))
        if not run.are_rigid:
            pass_bunch(rf, number, lane_at(run.scratch + _WITHIN_AT, lane, FLOW))


@kernel
def take_mode(modes: ModeArrays, mode: int, run: BunchRun) -> None:
    """Through a run of bunches, whose WAKE in this mode is in the scratch. It leaves there what they have MET."""
    if modes.port_of[mode] == NONE:
        _free_mode(modes, mode, run)
    else:
        _port_mode(modes, mode, run)
