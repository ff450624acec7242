"""The field's own map: each mode rotates, decays and follows its generator, exactly, over any time.

Modes are worked on sixteen at a time, like particles. Only the few that have a generator need more.
"""

from math import cos, expm1, isfinite, pi, sin, tan
from typing import Any, TypeAlias

import numpy as np

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Mask, first_lanes, total, where
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.field_layout import WIDTH
from sympim_mpi.kernel.layout import MESSAGE_HEAD, Arrays

Four: TypeAlias = tuple[Any, Any, Any, Any]  # the rows of a table of modes, for one mode or sixteen


@inline
def turns_after(ticks: int, turns: int, turns_low: float) -> float:
    """The phase after that many ticks, in turns between about −½ and ½; the product wraps at whole turns."""
    return float(np.int64(np.uint64(ticks) * turns)) * 2.0**-64 + ticks * turns_low


@inline
def one_mode(m: Arrays, table: Any, index: int) -> Four:
    row = m.setup.modes + WIDTH
    return table[index], table[row + index], table[2 * row + index], table[3 * row + index]


@inline
def _set_one_mode(m: Arrays, table: Any, index: int, values: Four) -> None:
    row = m.setup.modes + WIDTH
    table[index], table[row + index], table[2 * row + index], table[3 * row + index] = values


@inline
def _read(m: Arrays, table: Any, first: int) -> Four:
    row, start = m.setup.modes + WIDTH, table + first
    return as_lanes(start)[0], as_lanes(start + row)[0], as_lanes(start + 2 * row)[0], as_lanes(start + 3 * row)[0]


@inline
def _replace(start: Any, own: Mask, values: Any) -> None:
    """The other lanes belong to the next cavity."""
    as_lanes(start)[0] = where(own, values, as_lanes(start)[0])


@inline
def _write(m: Arrays, table: Any, first: int, own: Mask, values: Four) -> None:
    row, start = m.setup.modes + WIDTH, table + first
    _replace(start, own, values[0])
    _replace(start + row, own, values[1])
    _replace(start + 2 * row, own, values[2])
    _replace(start + 3 * row, own, values[3])


@kernel
def _plan_flow(m: Arrays, flows: Any, index: int, ticks: int) -> None:
    mode = m.modes[index]
    if mode.omega == 0.0:
        # Gauss's law: a static mode holds the charge that the latest step laid down, if it laid any.
        _set_one_mode(m, flows, index, (0.0, 0.0, 1.0 if ticks <= 2 else 0.0, 0.0))
        return
    half_turns = 2.0 * turns_after(ticks, mode.turns, mode.turns_low)
    whole = np.rint(half_turns)
    angle, decay = pi * (half_turns - whole), expm1(-0.5 * mode.rate * ticks * m.setup.step)
    _set_one_mode(m, flows, index, (tan(0.5 * angle), sin(angle), 1.0 if whole == 0.0 else -1.0, decay))


@inline
def _free_motion(amplitude: Four, flow: Four) -> Four:
    p, x, dissipated, supplied = amplitude
    tangent, sine, sign, decay = flow
    dissipated -= 0.5 * (p * p + x * x) * decay * (2.0 + decay)
    # Three shears, whose determinant is 1 whatever their round-off.
    p -= tangent * x
    x += sine * p
    p -= tangent * x
    return sign * (p + decay * p), sign * (x + decay * x), dissipated, supplied


@kernel
def _steady_state(mode: Any, tick: int) -> complex:
    angle = 2.0 * pi * turns_after(tick, mode.drive, mode.drive_low)
    steady: complex = mode.steady * complex(cos(angle), sin(angle))
    return steady


@kernel
def _driven_motion(m: Arrays, flows: Any, index: int, since: int) -> None:
    """What differs from the generator's steady state moves freely."""
    mode, flow = m.modes[index], one_mode(m, flows, index)
    time, before, after = (
        0.5 * (m.work.tick - since) * m.setup.step,
        _steady_state(mode, since),
        _steady_state(mode, m.work.tick),
    )
    p, x, dissipated, supplied = one_mode(m, m.amplitudes, index)
    free = complex(p, x) - before
    # The free part beats with the steady one like ∫ e^{λt} dt, where λ = −1/τ − i slip.
    beat, decay = mode.slip * time, flow[3]
    change = complex(decay * cos(beat) - 2.0 * sin(0.5 * beat) ** 2, -(1.0 + decay) * sin(beat))
    cross = before.conjugate() * free * change * complex(-mode.rate, mode.slip) * (1.0 / (mode.rate**2 + mode.slip**2))
    held = (before.real**2 + before.imag**2) * mode.rate * time
    dissipated += held + 2.0 * mode.rate * cross.real
    supplied += held + mode.rate * cross.real + mode.slip * cross.imag
    p, x, dissipated, supplied = _free_motion((free.real, free.imag, dissipated, supplied), flow)
    _set_one_mode(m, m.present, index, (p + after.real, x + after.imag, dissipated, supplied))
    m.strengths[index] = one_mode(m, m.couplings, index)[1] * (x + after.imag)
    mode.push = (after * complex(mode.rate, mode.slip)).imag / mode.omega


@kernel
def rotate_modes(m: Arrays, cavity: Any) -> None:
    """Set the cavity's `present` amplitudes to those at the epoch's tick. The stored ones do not change."""
    cavity.epoch = m.work.epoch
    ticks = m.work.tick - cavity.tick
    flows = m.step_flows if ticks == 2 else m.other_flows
    if ticks != (cavity.step_ticks if ticks == 2 else cavity.other_ticks):
        for index in range(cavity.first_mode, cavity.last_mode):
            _plan_flow(m, flows, index, ticks)
        if ticks == 2:
            cavity.step_ticks = ticks
        else:
            cavity.other_ticks = ticks
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        own = first_lanes(cavity.last_mode - first)
        present = _free_motion(_read(m, m.amplitudes, first), _read(m, flows, first))
        _write(m, m.present, first, own, present)
        per_p, per_x, _, _ = _read(m, m.couplings, first)
        _replace(m.strengths + first, own, per_p * present[0] + per_x * present[1])
    for index in range(cavity.first_mode, cavity.last_driven):
        if m.modes[index].driven:
            _driven_motion(m, flows, index, cavity.tick)


@inline
def bring_up_to_date(m: Arrays, cavity: Any) -> None:
    if cavity.epoch != m.work.epoch:
        rotate_modes(m, cavity)


@inline
def kick_modes(m: Arrays) -> bool:
    """Rotate each cavity that any rank's particles are in, and add ΔP. Returns whether all stays finite."""
    kicks = MESSAGE_HEAD + m.setup.cavities
    check = 0.0
    for number in range(m.setup.cavities):
        if m.reply[MESSAGE_HEAD + number] == 0.0:
            continue
        m.message[MESSAGE_HEAD + number] = 0.0
        cavity = m.cavities[number]
        bring_up_to_date(m, cavity)
        cavity.tick = m.work.tick
        # Generator and load also move Q, and so do work on the beam's current ΔP/h.
        for index in range(cavity.first_mode, cavity.last_driven):
            p, x, dissipated, supplied = one_mode(m, m.present, index)
            _set_one_mode(
                m, m.present, index, (p, x, dissipated, supplied - m.reply[kicks + index] * m.modes[index].push)
            )
        for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
            own, kick = first_lanes(cavity.last_mode - first), as_lanes(m.reply + (kicks + first))[0]
            _replace(m.message + (kicks + first), own, 0.0)
            p, x, dissipated, supplied = _read(m, m.present, first)
            _, _, memory, loss_angle = _read(m, m.couplings, first)
            p = memory * p + kick
            _write(m, m.amplitudes, first, own, (p, x, dissipated - kick * x * loss_angle, supplied))
            check += total(where(own, p * p, 0.0))
    return isfinite(check)
