"""A ring's monitors, of which the last sends each bunch back to the start of the route.

The bunch's origin moves on by one revolution and its particles' times go back by as much, so they stay as precise as
they were on the first turn. Bunches go round until the run's last step.
"""

from typing import Any

import numpy as np

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import total
from sympim_mpi.kernel.layout import SAMPLES_PER_OCTAVE, Arrays
from sympim_mpi.kernel.monitor import measure
from sympim_mpi.kernel.pool import (
    ID_ROW,
    WEIGHT_ROW,
    allreduce,
    bunch_energy,
    column,
    fill_last_group,
    group_at,
    read_six,
    write_six,
)
from sympim_mpi.kernel.radiation import damp_and_excite
from sympim_mpi.kernel.thick.layout import WIDTH

# Odd numbers without a pattern in their bits, so that no two pairs of a slot and a turn give neighbouring keys.
_PER_SLOT, _PER_TURN = np.uint64(0xD6E8FEB86659FD93), np.uint64(0xA0761D6478BD642F)


@inline
def _is_recorded(m: Arrays, turn: int) -> bool:
    """By default, pairs of successive turns, whose spacing doubles whenever the number of turns has."""
    spacing = 2
    while turn >= 2 * SAMPLES_PER_OCTAVE * spacing:
        spacing *= 2
    is_recorded: bool = turn & (spacing - 1) < 2 or (m.ring.every > 0 and (turn + 1) % m.ring.every == 0)
    return is_recorded


@inline
def _begin_turn(m: Arrays, rows: Any, stride: int, key: Any) -> float:
    """For one particle or a group. Returns Σ w × the energy that damping and excitation have taken."""
    rows[2 * stride] -= m.ring.turn_time
    if not m.ring.damps:
        return 0.0
    before = read_six(rows, stride)
    after = damp_and_excite(m, before, key, rows[ID_ROW * stride])
    write_six(rows, stride, after)
    taken: float = total(rows[WEIGHT_ROW * stride] * (before[5] - after[5]))
    return taken


@kernel
def go_round(m: Arrays, place: int) -> None:
    """Take a bunch past a monitor, and put it on its next leg."""
    bunch, ring = m.bunches[place], m.ring
    turn = bunch.passes if ring.monitors == 1 else bunch.passes // ring.monitors
    if _is_recorded(m, turn):
        measure(m, place)
    for item in range(2 * m.setup.probes):
        m.currents[2 * m.setup.probes * place + item] = 0.0
    bunch.passes += 1
    if not m.legs[bunch.leg].final:
        bunch.leg += 1
        return
    bunch.leg, bunch.origin = 0, bunch.origin + ring.steps
    key, taken = ring.key + np.uint64(bunch.slot) * _PER_SLOT + np.uint64(turn) * _PER_TURN, 0.0
    if bunch.count == 1:
        taken = _begin_turn(m, column(m, place, 0), m.setup.stride, key)
    else:
        for first in range(0, bunch.count, WIDTH):
            rows, stride = group_at(m, place, first)
            taken += _begin_turn(m, rows, stride, key)
        fill_last_group(m, place)
    if ring.damps:
        m.sums[0] = taken
        allreduce(m, m.sums, m.totals, 1, m.mpi.sum)
        m.state.radiated += bunch_energy(m, place, m.totals[0])
