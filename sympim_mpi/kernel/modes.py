"""The field's own map: each mode rotates, decays and follows its port, exactly, over any time.

A cavity's amplitudes stand at a time of its own: the latest at which a particle kicked them. `move_modes` takes a
copy of them to any other time. Modes are worked on in groups, like particles.
"""

from math import cos, exp, expm1, isfinite, pi, sin, sqrt
from typing import Any

from sympim_mpi.kernel.angles import cosine_and_sine, turns_after
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, spread, total, where
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.layout import MESSAGE_HEAD, Arrays
from sympim_mpi.kernel.rf.coupled import vector
from sympim_mpi.kernel.rf.layout import INLET
from sympim_mpi.kernel.rf.ports import commit_port, field_of, move_port
from sympim_mpi.kernel.thick.layout import WIDTH

# Where bunches overlap, or the head of a long one comes early, modes are run backwards, and a decay becomes a growth.
LARGEST_GROWTH = 1.0  # e-folds


@inline
def group_of(values: Any, first: int) -> Lanes:
    return as_lanes(values + first)[0]


@inline
def set_group(values: Any, first: int, group: Lanes) -> None:
    as_lanes(values + first)[0] = group


@inline
def _set_present(m: Arrays, first: int, p: Lanes, x: Lanes, decay: Lanes, dissipated: Lanes) -> None:
    """From amplitudes that have rotated, and have yet to decay by the factor 1 + decay."""
    dissipated -= 0.5 * (p * p + x * x) * decay * (2.0 + decay)
    set_group(m.present_p, first, p + decay * p)
    set_group(m.present_x, first, x + decay * x)
    set_group(m.present_dissipated, first, dissipated)
    set_group(m.present_supplied, first, group_of(m.supplied, first))


@inline
def _free_step(m: Arrays, cavity: Any) -> None:
    """One step's rotation, as three shears, whose determinant is 1 whatever their round-off."""
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        p, x, tangent = group_of(m.mode_p, first), group_of(m.mode_x, first), group_of(m.step_tangent, first)
        p -= tangent * x
        x += group_of(m.step_sine, first) * p
        p -= tangent * x
        sign = group_of(m.step_sign, first)
        _set_present(m, first, sign * p, sign * x, group_of(m.step_decay, first), group_of(m.dissipated, first))


@inline
def _decay(exponent: Lanes, largest: float) -> Lanes:
    """exp(exponent) − 1, by a series for a small part of it, which is then doubled."""
    halvings, scale = 0, 1.0
    while largest * scale > 2.0**-5 and halvings < 200:
        halvings, scale = halvings + 1, 0.5 * scale
    y = where(exponent > LARGEST_GROWTH, LARGEST_GROWTH, exponent) * scale
    square = y * y
    low = (1 / 2 + y * (1 / 6)) + square * (1 / 24 + y * (1 / 120))
    high = (1 / 720 + y * (1 / 5040)) + square * (1 / 40320)
    y += square * (low + square * square * high)
    for _ in range(halvings):
        y *= 2.0 + y
    return y


@inline
def _free_motion(m: Arrays, cavity: Any, ticks: int, beyond: float) -> None:
    """Over that many ticks and seconds beyond. A circuit obeys dp/dt = −ωx − 2p/τ and dx/dt = ωp."""
    time = 0.5 * ticks * m.setup.step + beyond
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        turns = turns_after(ticks, group_of(m.turns, first), group_of(m.turns_low, first))
        cosine, sine = cosine_and_sine(m, turns + beyond * group_of(m.ringing, first))
        p, x, skew = group_of(m.mode_p, first), group_of(m.mode_x, first), group_of(m.skew, first)
        if ticks > 2:  # Gauss's law: a curl-free mode holds the charge that the latest step laid down, if it laid any
            p *= group_of(m.resonant, first)
        stretch = group_of(m.stretch, first)
        new_p, new_x = cosine * p - sine * (skew * p + stretch * x), cosine * x + sine * (skew * x + stretch * p)
        to_resistor = where(skew > 0.0, 0.5 * (p * p + x * x - new_p * new_p - new_x * new_x), 0.0)
        decay = _decay(-time * group_of(m.damping, first), abs(time) * cavity.fastest_decay)
        _set_present(m, first, new_p, new_x, decay, group_of(m.dissipated, first) + to_resistor)


@kernel
def _overdamped_motion(m: Arrays, cavity: Any, time: float) -> None:
    """A circuit with Q ≤ ½ does not ring. It has the two rates 1/τ ± κ."""
    for index in range(cavity.first_mode, cavity.last_mode):
        if m.ringing[index] == 0.0:
            omega, damping, p, x = m.omega[index], m.damping[index], m.mode_p[index], m.mode_x[index]
            kappa = max(sqrt(damping * damping - omega * omega), 1e-8 * damping)
            span = max(time, -LARGEST_GROWTH / (damping + kappa))
            slow, apart = exp((kappa - damping) * span), expm1(-2.0 * kappa * span)
            even, odd = slow * (1.0 + 0.5 * apart), -0.5 * slow * apart / kappa
            new_p, new_x = even * p - odd * (damping * p + omega * x), even * x + odd * (omega * p + damping * x)
            m.present_p[index], m.present_x[index] = new_p, new_x
            m.present_dissipated[index] = m.dissipated[index] + 0.5 * (p * p + x * x - new_p * new_p - new_x * new_x)


@inline
def _frame(port: Any, motion: Any, tick: int, offset: float) -> complex:
    """a/b for the modes of a port at that time. A step begins where the one before ended, so the latest is kept."""
    if tick != motion.tick or offset != motion.offset or motion.frame == 0j:
        angle = 2.0 * pi * turns_after(tick, port.drive, port.drive_low) + port.omega * offset
        motion.tick, motion.offset, motion.frame = tick, offset, port.orientation * complex(cos(angle), sin(angle))
    frame: complex = motion.frame
    return frame


@inline
def port_time(m: Arrays, port: Any, tick: int, offset: float) -> float:
    time: float = port.clock_start + (0.5 * tick * m.setup.step + offset)
    return time


@kernel
def _port_motion(m: Arrays, cavity: Any, number: int, tick: int, offset: float) -> None:
    """The modes behind a port move with it, in place of their free motion. The first one keeps the ledger of all."""
    port, motion = m.ports[number], m.port_motions[number]
    members, field = m.port_members + port.members, field_of(m, port)
    back = _frame(port, motion, cavity.tick, cavity.offset).conjugate()
    for own in range(port.count):
        amplitude = complex(m.mode_p[members[own]], m.mode_x[members[own]]) * back
        field[own], field[port.size + own] = amplitude.real, amplitude.imag
    span = 0.5 * (tick - cavity.tick) * m.setup.step + (offset - cavity.offset)
    lost, supplied, wave = move_port(m, number, port_time(m, port, cavity.tick, cavity.offset), span)
    frame = _frame(port, motion, tick, offset)
    for own in range(port.count):
        index, amplitude = members[own], complex(field[own], field[port.size + own]) * frame
        m.present_p[index], m.present_x[index] = amplitude.real, amplitude.imag
        m.present_dissipated[index] = m.dissipated[index]
    m.present_dissipated[members[0]] += lost
    m.present_supplied[members[0]] += supplied
    motion.wave = wave * frame


@kernel
def move_modes(m: Arrays, cavity: Any, tick: int, offset: float) -> None:
    """Set the cavity's present amplitudes to those `offset` seconds after that tick. The stored ones stay."""
    ticks, beyond = tick - cavity.tick, offset - cavity.offset
    if ticks == 2 and cavity.thick:
        _free_step(m, cavity)
    else:
        _free_motion(m, cavity, ticks, beyond)
        if cavity.overdamped:
            _overdamped_motion(m, cavity, 0.5 * ticks * m.setup.step + beyond)
    for number in range(cavity.first_port, cavity.last_port):
        _port_motion(m, cavity, number, tick, offset)


@inline
def commit_time(m: Arrays, cavity: Any, tick: int, offset: float) -> None:
    """Make the time to which the modes have just been moved the cavity's own. `commit_group` must follow for each."""
    cavity.tick, cavity.offset = tick, offset
    for number in range(cavity.first_port, cavity.last_port):
        commit_port(m, number, port_time(m, m.ports[number], tick, offset))


@inline
def bring_up_to_date(m: Arrays, cavity: Any) -> None:
    """Make the present amplitudes, and the strengths of their fields, those at the epoch's tick."""
    if cavity.epoch != m.work.epoch:
        cavity.epoch = m.work.epoch
        move_modes(m, cavity, m.work.tick, 0.0)
        for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
            static = group_of(m.strength_per_p, first) * group_of(m.present_p, first)
            set_group(m.strengths, first, static + group_of(m.strength_per_x, first) * group_of(m.present_x, first))


@inline
def commit_group(m: Arrays, first: int, p: Lanes, x: Lanes, to_load: Lanes, from_generator: Lanes) -> None:
    """Store a group's amplitudes after a kick, with what the kick has added to the present ledger."""
    set_group(m.mode_p, first, p)
    set_group(m.mode_x, first, x)
    set_group(m.dissipated, first, group_of(m.present_dissipated, first) + to_load)
    set_group(m.supplied, first, group_of(m.present_supplied, first) + from_generator)


@inline
def kick_modes(m: Arrays) -> bool:
    """Rotate each thick cavity that any rank's particles are in, and add ΔP. Returns whether all stays finite."""
    kicks, check = m.reply + m.setup.kicks_at, spread(0.0)
    for number in range(m.setup.thick_cavities):
        if m.reply[MESSAGE_HEAD + number] == 0.0:
            continue
        m.message[MESSAGE_HEAD + number] = 0.0
        cavity = m.cavities[number]
        bring_up_to_date(m, cavity)
        commit_time(m, cavity, m.work.tick, 0.0)
        for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
            kick, loaded = group_of(kicks, first), group_of(m.loaded, first)
            p, x = group_of(m.present_p, first), group_of(m.present_x, first)
            # Generator and load also move Q, and so do work on the beam's current ΔP/h.
            to_load = -kick * x * group_of(m.damping, first) * group_of(m.per_omega, first)
            holding = (loaded - 1.0) * kick * p
            p = group_of(m.resonant, first) * p + loaded * kick
            commit_group(m, first, p, x, to_load, holding)
            check += p * p
        for port_number in range(cavity.first_port, cavity.last_port):
            port = m.ports[port_number]
            index = m.port_members[port.members]
            if m.damping[index] > 0.0:  # in a chain, the ports' and the neighbours' shares of dQ/dt cancel
                push = vector(m, port, INLET)[0] * m.port_motions[port_number].wave.imag * m.per_omega[index]
                m.supplied[index] -= kicks[index] * push
        for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
            set_group(m.message + m.setup.kicks_at, first, spread(0.0))
    return isfinite(total(check))
