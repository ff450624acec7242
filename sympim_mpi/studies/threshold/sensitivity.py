"""What a threshold hangs on: how it changes with the return time and the mode at fault, and which modes drive it.

All follows from the root's two vectors. A small change δT of the system moves the root by δs = −left δT right, and
the current that brings it back to the axis differs by −Re δs / Re (ds/dI).
"""

from dataclasses import replace
from math import nan, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop, Part
from sympim_mpi.studies.threshold.roots import Root

_NUDGE = 1e-5  # rad, of the highest resonance


class Sensitivity(NamedTuple):
    """Slopes of the threshold, in A. The optics, the RF phases and R/Q stay as they are."""

    per_ps_of_return_time_A: float  # with every return later by that much; not a number if there is none
    per_MHz_of_frequency_A: float  # of the mode at fault
    per_percent_of_q_A: float


def sensitivity(root: Root, resonance: int) -> Sensitivity:
    """For the mode of that resonance."""
    part, loop = root.part, root.part.loop
    station = loop.machine.route.stations[loop.cavity[resonance]]
    frequency = station.frequencies[loop.mode[resonance]]
    is_of_mode = np.repeat(loop.first_resonance[part.resonances] == loop.first_resonance[resonance], loop.passes)
    poles = np.repeat(loop.poles[part.resonances], loop.passes)

    # At a fixed Q the pole goes as f. At a fixed R/Q, so do a kick and a wake; for m ≥ 2 each goes as f^m.
    power = max(1, station.cavity.modes[loop.mode[resonance]].azimuthal)
    by_coupling = power * (_drives(root) + _echoes(root))[is_of_mode].sum()
    by_log_frequency = _of_poles(root, poles * is_of_mode) - root.current * by_coupling
    by_log_q = _of_poles(root, -poles.real * is_of_mode + 0j)
    by_time = _of_return_time(root) if loop.passes > 1 else nan
    return Sensitivity(1e-12 * by_time, 1e6 * by_log_frequency / frequency, 0.01 * by_log_q)


def drive_by_mode(root: Root) -> dict[int, float]:
    """By each mode's first resonance, the share of the drive that its kicks supply. One that damps has less than 0."""
    modes, which = np.unique(root.part.loop.first_resonance[root.part.resonances], return_inverse=True)
    drives = np.bincount(np.repeat(which, root.part.loop.passes), _drives(root))
    return dict(zip(modes.tolist(), drives.tolist(), strict=True))


def _drives(root: Root) -> Reals:
    """For each unknown, by what share of itself the threshold falls for each share by which its kick is stronger."""
    drives: Reals = (root.left @ root.part.gain(root.s) * root.right).real / root.slope.real
    return drives


def _echoes(root: Root) -> Reals:
    """The same for the wake that is left in each unknown."""
    echoes = np.zeros(len(root.right))
    echoes[root.part.previous] = (root.left * (root.part.gain(root.s) @ root.right)).real / root.slope.real
    return echoes


def _of_poles(root: Root, changes: Amplitudes) -> float:
    """The change of the current, if the pole of each unknown moves by that much."""
    shift = complex((root.left * root.part.gaps * changes) @ root.right)
    return -shift.real / root.slope.real


def _of_return_time(root: Root) -> float:
    """dI/dt, in A/s."""
    part, loop = root.part, root.part.loop
    poles = np.repeat(loop.poles[part.resonances], loop.passes)
    laps = _laps(loop)[loop.order[loop.cavity[part.resonances]]].ravel()
    delay = _NUDGE / max(np.abs(poles).max(), 2 * pi / loop.slot)

    def delayed(time: float) -> Part:
        longer = time * (laps - laps[part.previous])
        return replace(part, times=part.times + time * laps, gaps=part.gaps + longer, turns=part.turns + poles * longer)

    later, sooner = (delayed(time).linearise(root.s, root.current)[0] for time in (delay, -delay))
    shift = -complex(root.left @ (later - sooner) @ root.right) / (2 * delay)
    return -shift.real / root.slope.real


def _laps(loop: BreakupLoop) -> NDArray[np.int_]:
    """For each passage, the returns before it. The beam has returned when it meets a cavity of this lap again."""
    laps = []
    lap = 0
    met: set[int] = set()
    for response in loop.responses:
        if response.station.number in met:
            lap += 1
            met.clear()
        met.add(response.station.number)
        laps.append(lap)
    return np.array(laps)
