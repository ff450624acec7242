"""The field's own map: each mode rotates, decays and follows its port, exactly, over any time.

A cavity's amplitudes stand at a time of its own: the latest at which a particle kicked them. `move_modes` takes a
copy of them to any other time. Modes are worked on in groups, like particles.
"""

from math import exp, expm1, isfinite, pi, sqrt
from typing import Any

from sympim_mpi.kernel.angles import cosine_and_sine, exp_less_one, turns_after
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, smaller, spread, total, where
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.mode_layout import ModeArrays
from sympim_mpi.kernel.records import WIDTH
from sympim_mpi.kernel.rf.coupled import vector
from sympim_mpi.kernel.rf.layout import INLET
from sympim_mpi.kernel.rf.ports import commit_port, field_of, move_port

# Where bunches overlap, or the head of a long one comes early, modes are run backwards, and a decay becomes a growth.
LARGEST_GROWTH = 1.0  # e-folds


@inline
def group_of(values: Any, first: int) -> Lanes:
    return as_lanes(values + first)[0]


@inline
def set_group(values: Any, first: int, group: Lanes) -> None:
    as_lanes(values + first)[0] = group


@inline
def _decayed(p: Lanes, x: Lanes, decay: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The amplitudes times 1 + decay, and the energy that this takes."""
    return p + decay * p, x + decay * x, -0.5 * (p * p + x * x) * decay * (2.0 + decay)


@inline
def _set_present(modes: ModeArrays, first: int, moved: tuple[Lanes, Lanes, Lanes]) -> None:
    p, x, dissipated = moved
    set_group(modes.present_p, first, p)
    set_group(modes.present_x, first, x)
    set_group(modes.present_dissipated, first, group_of(modes.dissipated, first) + dissipated)
    set_group(modes.present_supplied, first, group_of(modes.supplied, first))


@inline
def _free_step(modes: ModeArrays, cavity: Any) -> None:
    """One step's rotation, as three shears, whose determinant is 1 whatever their round-off."""
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        p, x = group_of(modes.p, first), group_of(modes.x, first)
        tangent = group_of(modes.step_tangent, first)
        p -= tangent * x
        x += group_of(modes.step_sine, first) * p
        p -= tangent * x
        sign = group_of(modes.step_sign, first)
        _set_present(modes, first, _decayed(sign * p, sign * x, group_of(modes.step_decay, first)))


@inline
def rotated(p: Any, x: Any, cosine: Any, sine: Any, skew: Any, stretch: Any) -> tuple[Any, Any]:
    """Free motion without its decay. A circuit obeys dp/dt = −ωx − 2p/τ and dx/dt = ωp."""
    return cosine * p - sine * (skew * p + stretch * x), cosine * x + sine * (skew * x + stretch * p)


@inline
def free_factors(rates: Any, ticks: Any, beyond: Any, step: float) -> tuple[Lanes, Lanes, Lanes]:
    """cos, sin and decay − 1 over that many ticks and seconds beyond. The lanes may hold modes, or times."""
    turns, turns_low, ringing, damping = rates
    cosine, sine = cosine_and_sine(turns_after(ticks, turns, turns_low) + beyond * ringing)
    return cosine, sine, exp_less_one(smaller(-(0.5 * ticks * step + beyond) * damping, LARGEST_GROWTH))


@inline
def moved_freely(p: Lanes, x: Lanes, factors: Any, skew: Any, stretch: Any) -> tuple[Lanes, Lanes, Lanes]:
    """The amplitudes after the motion with those factors, and what the load has taken."""
    cosine, sine, decay = factors
    new_p, new_x = rotated(p, x, cosine, sine, skew, stretch)
    to_resistor = where(skew + spread(0.0) > 0.0, 0.5 * (p * p + x * x - new_p * new_p - new_x * new_x), 0.0)
    new_p, new_x, decayed = _decayed(new_p, new_x, decay)
    return new_p, new_x, to_resistor + decayed


@inline
def _free_motion(modes: ModeArrays, cavity: Any, ticks: int, beyond: float) -> None:
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        turns, turns_low = group_of(modes.turns, first), group_of(modes.turns_low, first)
        rates = turns, turns_low, group_of(modes.ringing, first), group_of(modes.damping, first)
        factors = free_factors(rates, float(ticks), beyond, modes.constants.step)
        p, x = group_of(modes.p, first), group_of(modes.x, first)
        if cavity.thick and ticks > 2:
            # Gauss's law: a curl-free mode holds the charge that the latest step laid down, if it laid any.
            p *= group_of(modes.resonant, first)
        skew, stretch = group_of(modes.skew, first), group_of(modes.stretch, first)
        _set_present(modes, first, moved_freely(p, x, factors, skew, stretch))


@kernel
def _overdamped_motion(modes: ModeArrays, cavity: Any, time: float) -> None:
    """A circuit with Q ≤ ½ does not ring. It has the two rates 1/τ ± κ."""
    for mode in range(cavity.first_mode, cavity.last_mode):
        if modes.ringing[mode] == 0.0:
            omega, damping = modes.omega[mode], modes.damping[mode]
            kappa = max(sqrt(damping * damping - omega * omega), 1e-8 * damping)
            span = max(time, -LARGEST_GROWTH / (damping + kappa))
            slow = exp((kappa - damping) * span)
            apart = expm1(-2.0 * kappa * span)
            even, odd = slow * (1.0 + 0.5 * apart), -0.5 * slow * apart / kappa
            p, x = modes.p[mode], modes.x[mode]
            new_p, new_x = even * p - odd * (damping * p + omega * x), even * x + odd * (omega * p + damping * x)
            modes.present_p[mode], modes.present_x[mode] = new_p, new_x
            lost = 0.5 * (p * p + x * x - new_p * new_p - new_x * new_x)
            modes.present_dissipated[mode] = modes.dissipated[mode] + lost


@inline
def _frame(port: Any, motion: Any, tick: int, offset: float) -> complex:
    """a/b for the modes of a port at that time. A motion begins where the one before ended, so the latest is kept."""
    if tick != motion.tick or offset != motion.offset or motion.frame == 0j:
        turns = turns_after(float(tick), port.drive, port.drive_low) + port.omega * (0.5 / pi) * offset
        cosine, sine = cosine_and_sine(turns)
        motion.tick, motion.offset = tick, offset
        motion.frame = port.orientation * complex(cosine, sine)
    frame: complex = motion.frame
    return frame


@inline
def port_time(modes: ModeArrays, port: Any, tick: Any, offset: Any) -> Any:
    return port.clock_start + (0.5 * tick * modes.constants.step + offset)


@inline
def _port_motion(modes: ModeArrays, cavity: Any, number: int, tick: int, offset: float) -> None:
    """The modes behind a port move with it, in place of their free motion. The first one keeps the ledger of all."""
    rf = modes.rf
    port, motion = rf.ports[number], rf.motions[number]
    members = rf.modes + port.members
    field = field_of(rf, port)
    back = _frame(port, motion, cavity.tick, cavity.offset).conjugate()
    for member in range(port.count):
        amplitude = complex(modes.p[members[member]], modes.x[members[member]]) * back
        field[member], field[port.size + member] = amplitude.real, amplitude.imag
    span = 0.5 * (tick - cavity.tick) * modes.constants.step + (offset - cavity.offset)
    lost, supplied, wave = move_port(rf, number, port_time(modes, port, cavity.tick, cavity.offset), span)
    frame = _frame(port, motion, tick, offset)
    for member in range(port.count):
        mode = members[member]
        amplitude = complex(field[member], field[port.size + member]) * frame
        modes.present_p[mode], modes.present_x[mode] = amplitude.real, amplitude.imag
        modes.present_dissipated[mode] = modes.dissipated[mode]
    modes.present_dissipated[members[0]] += lost
    modes.present_supplied[members[0]] += supplied
    motion.wave = wave * frame


@kernel
def move_modes(modes: ModeArrays, cavity: Any, tick: int, offset: float) -> None:
    """Set the cavity's present amplitudes to those `offset` seconds after that tick. The stored ones stay."""
    ticks = tick - cavity.tick
    beyond = offset - cavity.offset
    if ticks == 2 and cavity.thick:
        _free_step(modes, cavity)
    else:
        _free_motion(modes, cavity, ticks, beyond)
        if cavity.overdamped:
            _overdamped_motion(modes, cavity, 0.5 * ticks * modes.constants.step + beyond)
    for number in range(cavity.first_port, cavity.last_port):
        _port_motion(modes, cavity, number, tick, offset)


@inline
def commit_time(modes: ModeArrays, cavity: Any, tick: int, offset: float, is_kicked: bool) -> None:
    """Make the time to which the modes have just been moved the cavity's own. `commit_group` must follow for each."""
    cavity.tick, cavity.offset = tick, offset
    for number in range(cavity.first_port, cavity.last_port):
        commit_port(modes.rf, number, port_time(modes, modes.rf.ports[number], tick, offset), is_kicked)


@inline
def commit_group(modes: ModeArrays, first: int, p: Lanes, x: Lanes, to_load: Lanes, from_generator: Lanes) -> None:
    """Store a group's amplitudes after a kick, with what the kick has added to the present ledger."""
    set_group(modes.p, first, p)
    set_group(modes.x, first, x)
    set_group(modes.dissipated, first, group_of(modes.present_dissipated, first) + to_load)
    set_group(modes.supplied, first, group_of(modes.present_supplied, first) + from_generator)


@kernel
def advance_modes(modes: ModeArrays, cavity: Any, tick: int, offset: float, is_kicked: bool) -> None:
    """Take the stored amplitudes to that time."""
    move_modes(modes, cavity, tick, offset)
    commit_time(modes, cavity, tick, offset, is_kicked)
    zero = spread(0.0)
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        commit_group(modes, first, group_of(modes.present_p, first), group_of(modes.present_x, first), zero, zero)


@inline
def bring_up_to_date(modes: ModeArrays, cavity: Any) -> None:
    """Make the present amplitudes, and the strengths of their fields, those at the epoch's tick."""
    if cavity.epoch != modes.epoch.number:
        cavity.epoch = modes.epoch.number
        move_modes(modes, cavity, modes.epoch.tick, 0.0)
        for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
            static = group_of(modes.strength_per_p, first) * group_of(modes.present_p, first)
            strength = static + group_of(modes.strength_per_x, first) * group_of(modes.present_x, first)
            set_group(modes.strengths, first, strength)


@inline
def kick_modes(modes: ModeArrays, is_met: Any, delta_p: Any) -> bool:
    """Rotate each thick cavity that any rank's particles are in, and add ΔP. Returns whether all stays finite.

    It leaves both arrays empty for the next step.
    """
    rf, check = modes.rf, spread(0.0)
    for number in range(modes.counts.thick_cavities):
        if is_met[number] == 0.0:
            continue
        is_met[number] = 0.0
        cavity = modes.cavities[number]
        bring_up_to_date(modes, cavity)
        commit_time(modes, cavity, modes.epoch.tick, 0.0, True)
        for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
            kick = group_of(delta_p, first)
            loaded = group_of(modes.loaded, first)
            p, x = group_of(modes.present_p, first), group_of(modes.present_x, first)
            # Generator and load also move Q, and so do work on the beam's current ΔP/h.
            to_load = -kick * x * group_of(modes.damping, first) * group_of(modes.per_omega, first)
            holding = (loaded - 1.0) * kick * p
            p = group_of(modes.resonant, first) * p + loaded * kick
            commit_group(modes, first, p, x, to_load, holding)
            check += p * p
        for port_number in range(cavity.first_port, cavity.last_port):
            port = rf.ports[port_number]
            mode = rf.modes[port.members]
            if modes.damping[mode] > 0.0:  # in a chain, the ports' and the neighbours' shares of dQ/dt cancel
                push = vector(rf, port, INLET)[0] * rf.motions[port_number].wave.imag * modes.per_omega[mode]
                modes.supplied[mode] -= delta_p[mode] * push
        for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
            set_group(delta_p, first, spread(0.0))
    return isfinite(total(check))
